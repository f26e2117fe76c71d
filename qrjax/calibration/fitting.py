"""From order book data to a market."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import partial, reduce
from typing import Any, Unpack

import numpy as np

from qrjax import __version__
from qrjax._host.inputs import arguments
from qrjax.calibration.anchoring.intraday import fit_profile, flat_profile
from qrjax.calibration.anchoring.recipe import FlowSample
from qrjax.calibration.anchoring.targets import measure_targets
from qrjax.calibration.feature_selection import Recipe, choose_recipe
from qrjax.calibration.forecast_edge import record_edge
from qrjax.data import Dataset
from qrjax.data.opening import open_for
from qrjax.data.period import period_of
from qrjax.data.read_options import ReadOptions
from qrjax.errors import QrjaxError, warn
from qrjax.estimation.counts import QUEUE_SIZES, Counts, volume_quintiles
from qrjax.estimation.day_counts import count_days, require_enough
from qrjax.estimation.distributions import (
    ENOUGH,
    estimate_tables,
    queue_distributions,
    thin_cells,
)
from qrjax.estimation.seasons import Seasons, fit_seasons
from qrjax.estimation.stationary_state import settled
from qrjax.estimation.top_of_book import BORROWED, Shares, revealed_queues, with_queues
from qrjax.estimation.user_features import checked_features
from qrjax.estimation.waiting_times import find_latency, fit_mixtures
from qrjax.market.market import Market
from qrjax.market.tables import MAX_PRICE
from qrjax.model.projection import Feature, Projection

RECIPES = ("paper", "total-volume", "extended", "anchored")


def fit(
    data: Any,
    *,
    recipe: str = "anchored",
    features: Sequence[Feature] = (),
    wide_spread_events: bool = False,
    components: int = 5,
    name: str | None = None,
    multiplier: float | None = None,
    shaped: bool = True,
    **options: Unpack[ReadOptions],
) -> Market:
    """Estimate a market from order book data.

    An anchored market comes with an impact law. In the others, feedback is off until you set it.

    Args:
        data: Files, folders, globs or frames, as `qrjax.data.open_days` takes them.
        recipe: "anchored", for costs and strategies; "paper"; "total-volume", its variant with five
            bins of resting volume; or "extended", which adds to the paper's whatever improves the
            likelihood of held-out data.
        features: Your own additions to the state.
        wide_spread_events: Also model adds, cancels and trades at a spread above one tick.
        components: Gaussians in each mixture of log waiting times.
        name: What results call the market; by default the symbol.
        multiplier: For a future: what a contract gains, in currency, when its price rises by 1.
        shaped: With three days or more, the anchored recipe also fits the shape of the day and
            how days differ. False leaves every moment alike.
        **options: `symbol`, `hours`, `progress` and the rest of `qrjax.data.open_days`. Without
            `hours`, the anchored recipe reads the data's whole continuous session. The others read
            the paper's window, which leaves out its first and its last half hour.

    Returns:
        The fitted market, with what it was fitted to in its `provenance`.
    """
    recipe = arguments.choice("recipe", recipe, RECIPES)
    components = arguments.count("components", components, most=15)
    money: dict[str, Any] = {
        "multiplier": None if multiplier is None else arguments.positive("multiplier", multiplier)
    }
    features = checked_features(features)
    if recipe == "anchored" and features:
        raise QrjaxError(
            "The anchored recipe has inputs of its own, and takes no features. Fit your features "
            'with recipe="paper" or "extended". For costs, anchor that market with qrjax.anchor.'
        )
    bare = Recipe(wide_spread_events=bool(wide_spread_events) or recipe == "anchored")
    given = reduce(Recipe.plus, features, bare)
    days = open_for(recipe, data, **options)
    if days.biases:
        raise QrjaxError("\n".join(["A market fitted to this data would be wrong.", *days.biases]))
    show = options.get("progress", False)
    money["lot"] = days.lot
    if days.lot == money["multiplier"] != 1:
        warn(
            f"The lot and the multiplier are both {days.lot:g}, and money counts both. Leave the "
            "multiplier out if it only stands for the lot."
        )
    count = partial(count_days, days, scheduler=options.get("scheduler"), progress=show)
    counts, paces = count(Projection(), given.wide_spread_events)
    require_enough(counts, days)

    revealed = revealed_queues(days) if days.top_only else None
    fields_of = partial(_fields, components=components, days=days, revealed=revealed)
    name = str(name or days.symbol or "unnamed")
    if recipe == "anchored":
        profile = fit_profile(days, options.get("scheduler"), show) if shaped else None
        profile = profile or flat_profile(days)
        targets = measure_targets(
            days, options.get("scheduler"), show, profile.session if profile else None
        )
        sample = FlowSample(days, revealed, profile)
        fields = fields_of(counts, bare, name, sample.with_own_waits(counts))
        fields["provenance"] = _provenance(recipe, fields["provenance"], list(days.notes))
        return record_edge(sample.market(fields | money, targets, show), days)

    recipes, seasons = [given], Seasons()
    gains: dict[str, float] = {}
    if recipe == "total-volume":
        with_volume = checked_features([volume_quintiles(counts), *features])
        recipes = [reduce(Recipe.plus, with_volume, bare)]
    elif recipe == "extended":
        recipes, gains = choose_recipe(days, given, show)
        seasons, season_gains = fit_seasons(paces, bool(days.blocks))
        gains |= season_gains

    # Likelihood looks one event ahead, so a state that helps it may still run away in a long
    # simulation. The richest recipe that does not is used.
    for chosen in reversed(recipes):
        own = counts if chosen == bare else count(*chosen[:2])[0]
        market = settled(**fields_of(own, chosen, name, own))
        if not (faults := _faults(market, own)):
            break

    notes = list(days.notes)
    if faults:
        notes.append(f"The fitted market strays from its data: {faults}. Validate it before use.")
        warn(notes[-1])
    provenance = _provenance(recipe, market.provenance, notes)
    if gains:
        provenance["held_out_gains"] = ", ".join(
            f"{what} {x:+,.0f}" for what, x in gains.items()
        ).replace("+nan", "not tried (too many states)")
    if dropped := len(recipes) - 1 - recipes.index(chosen):
        provenance["dropped"] = f"the last {dropped} chosen, which made the simulation stray"
    return dataclasses.replace(
        market,
        daily_profile=seasons.profile,
        day_deviation=seasons.day_deviation,
        provenance=provenance,
        **money,
    )


def _provenance(recipe: str, counted: Mapping[str, Any], notes: list[str]) -> dict[str, Any]:
    return {"recipe": recipe, **counted, "warnings": notes, "qrjax_version": __version__}


def _fields(
    raw: Counts,
    recipe: Recipe,
    name: str,
    timing: Counts,
    *,
    components: int,
    days: Dataset,
    revealed: Shares | None,
) -> dict[str, Any]:
    """What counting gives of a market. The waits are those of `timing`."""
    counts = timing.pooled_with_mirror(recipe.projection)
    if revealed is not None:
        counts = with_queues(counts, revealed, days.mes)
    tables = estimate_tables(counts, *recipe)
    queue_sizes, queue_probabilities = queue_distributions(counts)
    events, (thin, cells) = raw.events.sum(), thin_cells(counts, recipe.wide_spread_events)
    return {
        "name": name,
        "tick": days.tick,
        "price": int(np.clip(round(raw.totals[0] / events), -MAX_PRICE, MAX_PRICE)),
        "mes": days.mes,
        "projection": recipe.projection,
        **tables._asdict(),
        "mixtures": fit_mixtures(tables.wait_histograms, components),
        "queue_sizes": queue_sizes,
        "queue_probabilities": queue_probabilities,
        "latency": find_latency(raw.waits.sum((0, 1))),
        "provenance": {
            "sources": list(days.sources),
            "days": len(days.days),
            "period": period_of(days),
            "hours": days.account.hours,
            **({"blocks": days.blocks} if days.blocks else {}),
            **({"clock_step_s": days.clock_step} if days.clock_step else {}),
            **({"borrowed": BORROWED} if days.top_only else {}),
            "events": int(events),
            "trades": days.account.trades,
            "observed_events_per_hour": round(3600 * events / raw.seconds.sum()),
            "thin_cells": f"{thin} of {cells} had under {ENOUGH} observations and borrowed",
        },
    }


def _faults(market: Market, counts: Counts) -> str:
    """How the simulated market differs grossly from the data that it was fitted to."""
    hours = counts.seconds.sum() / 3600
    best_queue = counts.queues[0] @ QUEUE_SIZES / counts.queues[0].sum() * market.mes[0]
    ratios = {
        "events": (market.events_per_hour * hours / counts.events.sum(), 1.1),
        "traded volume": (market.volume_per_hour * hours / max(counts.totals[1], 1), 1.33),
        "best queues": (market.start_books[:, 1].mean() / best_queue, 4),
    }
    return ", ".join(
        f"{ratio:.2f} times the {what}"
        for what, (ratio, most) in ratios.items()
        if not 1 / most < ratio < most
    )
