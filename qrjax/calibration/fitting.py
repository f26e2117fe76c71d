"""From order book data to a market."""

import warnings
from typing import Any, Unpack

import numpy as np
import pandas as pd

from qrjax import __version__
from qrjax._host import arguments
from qrjax.calibration.counts import Counts
from qrjax.calibration.day_counts import count_days
from qrjax.calibration.reading import ReadOptions
from qrjax.calibration.settling import settled
from qrjax.calibration.tables import ENOUGH, estimate_tables, queue_laws, thin_cells
from qrjax.calibration.timing import find_latency, fit_mixtures, total_bic
from qrjax.data import Dataset, open_days
from qrjax.errors import QrjaxError, QrjaxWarning
from qrjax.market.checks import MAX_PRICE
from qrjax.market.market import Market
from qrjax.model.events import ASK_TRADE, BID_TRADE
from qrjax.model.projection import Projection

FEWEST_EVENTS, FEWEST_TRADES = 1000, 10


def fit(
    data: Any,
    *,
    components: int = 5,
    name: str | None = None,
    **options: Unpack[ReadOptions],
) -> Market:
    """Estimate a market from order book data. Its impact feedback is off until you set it.

    Args:
        data: Files, folders, globs or frames, as `qrjax.data.open_days` takes them.
        components: Gaussians in each mixture of log waiting times.
        name: What results call the market; by default the symbol.
        options: `symbol`, `hours`, `progress` and the rest of `qrjax.data.open_days`.
    """
    components = arguments.count("components", components, most=15)
    days = open_days(data, **options)
    projection = Projection()
    raw = count_days(
        days, projection, False, options.get("executor"), options.get("progress", False)
    )
    _require_enough(raw, days)
    counts = raw.pooled_with_mirror(projection)
    tables = estimate_tables(counts, False)
    queue_sizes, queue_probabilities = queue_laws(counts)
    events, hours = raw.events.sum(), raw.seconds.sum() / 3600
    thin, cells = thin_cells(counts, False)

    market = settled(
        name=str(name or days.symbol or "unnamed"),
        tick=days.tick,
        price=int(np.clip(round(raw.totals[0] / events), -MAX_PRICE, MAX_PRICE)),
        mes=days.mes,
        **tables._asdict(),
        mixtures=fit_mixtures(tables.wait_histograms, tables.mean_waits, components),
        queue_sizes=queue_sizes,
        queue_probabilities=queue_probabilities,
        latency=find_latency(raw.waits.sum((0, 1))),
        provenance={
            "recipe": "paper",
            "sources": list(days.sources),
            "days": f"{len(days.days)}, from {days.days[0].day} to {days.days[-1].day}",
            "events": int(events),
            "trades": days.account.trades,
            "observed_events_per_hour": round(events / hours),
            "thin_cells": f"{thin} of {cells} had under {ENOUGH} observations and borrowed",
            "warnings": list(days.notes),
            "qrjax_version": __version__,
        },
    )
    if abs(market.events_per_hour * hours / events - 1) > 0.1:
        warnings.warn(
            f"The fitted market makes {market.events_per_hour:,.0f} events an hour, but the data "
            f"had {events / hours:,.0f}. The model does not describe this data well: validate it "
            "before you use it.",
            QrjaxWarning,
            stacklevel=2,
        )
    return market


def mixture_bic(
    data: Any, *, most_components: int = 8, **options: Unpack[ReadOptions]
) -> pd.DataFrame:
    """BIC of the waiting-time mixtures, summed over cells, for 1 to `most_components` Gaussians.

    `delta_bic` is against one component. Thin cells are left out; mirror images count once.
    """
    ks = range(1, arguments.count("most_components", most_components, most=15) + 1)
    days, projection = open_days(data, **options), Projection()
    raw = count_days(
        days, projection, False, options.get("executor"), options.get("progress", False)
    )
    _require_enough(raw, days)
    cells = raw.pooled_with_mirror(projection).waits[:, ::2]
    cells = cells[cells[..., 1:].sum(-1) >= ENOUGH]
    bic = np.array([total_bic(cells, k) for k in ks])
    return pd.DataFrame({"components": ks, "bic": bic, "delta_bic": bic - bic[0]})


def _require_enough(counts: Counts, days: Dataset) -> None:
    events = int(counts.events.sum())
    trades = int(counts.events[:, [BID_TRADE, ASK_TRADE]].sum())
    if events < FEWEST_EVENTS or trades < FEWEST_TRADES or not counts.seconds.sum():
        raise QrjaxError(
            f"Too little data to fit: the model can use {events:,} events, {trades:,} of them "
            f"trades, over {counts.seconds.sum():,.0f} s ({days.account.events:,} were read; it "
            "keeps creates and events at a one-tick spread). It needs at least "
            f"{FEWEST_EVENTS:,} events and {FEWEST_TRADES} trades. Give more days, or a wider "
            "window with --hours."
        )
