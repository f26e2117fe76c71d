"""From order book data to a market, by one of four recipes."""

from collections.abc import Sequence
from typing import Unpack

from qrjax._host.inputs import arguments
from qrjax.calibration.anchoring.intraday import fit_profile, flat_profile, with_close
from qrjax.calibration.anchoring.recipe import FlowSample
from qrjax.calibration.anchoring.targets import measure_targets
from qrjax.calibration.extended import fit_extended
from qrjax.calibration.forecast_edge import record_edge
from qrjax.data.opening import open_for
from qrjax.data.options import ReadOptions
from qrjax.errors import QrjaxError
from qrjax.estimation.distributions import Conditioning
from qrjax.estimation.tables import (
    COMPONENTS,
    CountedData,
    FitSettings,
    count_data,
    estimate_tables,
)
from qrjax.market.market import Market
from qrjax.model.projection import Feature
from qrjax.paper.recipe import checked_features, fit_paper, fit_total_volume

RECIPES = ("paper", "total-volume", "extended", "anchored")


def fit(
    data: object,
    *,
    recipe: str = "anchored",
    features: Sequence[Feature] = (),
    wide_spread_events: bool = False,
    components: int = COMPONENTS,
    name: str | None = None,
    multiplier: float | None = None,
    shaped: bool = True,
    **options: Unpack[ReadOptions],
) -> Market:
    """Estimate a market from order book data.

    An anchored market comes with an impact law. In the others, feedback is off until you set it.

        market = qrjax.fit("data/", symbol="MSFT")
        market.save("msft.qrjax")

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
    settings = FitSettings(
        recipe=recipe,
        wide_spread_events=bool(wide_spread_events) or recipe == "anchored",
        components=arguments.count("components", components, most=15),
        name=name,
        multiplier=None if multiplier is None else arguments.positive("multiplier", multiplier),
        scheduler=options.get("scheduler"),
        progress=options.get("progress", False),
    )
    features = checked_features(features)
    if recipe == "anchored" and features:
        raise QrjaxError(
            "The anchored recipe has inputs of its own, and takes no features. Fit your features "
            'with recipe="paper" or "extended". For costs, anchor that market with qrjax.anchor.'
        )

    counted = count_data(open_for(recipe, data, **options), settings)
    if recipe == "paper":
        return fit_paper(counted, features)
    if recipe == "total-volume":
        return fit_total_volume(counted, features)
    if recipe == "extended":
        return fit_extended(counted, features)
    return _fit_anchored(counted, shaped)


def _fit_anchored(data: CountedData, shaped: bool) -> Market:
    days = data.days
    scheduler = data.settings.scheduler
    progress = data.settings.progress

    profile = fit_profile(days, scheduler, progress) if shaped else None
    profile = profile or flat_profile(days)
    targets = measure_targets(days, scheduler, progress, profile.session if profile else None)

    sample = FlowSample(days, data.revealed, profile)
    timing = sample.with_own_waits(data.counts)
    fields = estimate_tables(data, Conditioning(wide_spread_events=True), data.counts, timing)
    market = with_close(sample.market(fields, targets, progress), days)
    return record_edge(market, days)
