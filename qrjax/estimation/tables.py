"""The first two steps of every recipe: count the data, and estimate a market's tables from that."""

from dataclasses import dataclass
from typing import TypedDict

import numpy as np
from jaxtyping import Float64, Int64

from qrjax import __version__
from qrjax._host.workers import Scheduler
from qrjax.data import Dataset
from qrjax.data.dataset import period_of
from qrjax.data.table import Columns, columns_of
from qrjax.errors import QrjaxError, warn
from qrjax.estimation.counts import Counts, count_days, queue_histogram, require_enough
from qrjax.estimation.days import sample_table
from qrjax.estimation.distributions import (
    Conditioning,
    describe_thin_cells,
    event_distributions,
    mean_waits,
    queue_distributions,
    wait_histograms,
)
from qrjax.estimation.observations import in_units
from qrjax.estimation.waiting_times import find_latency, fit_mixtures
from qrjax.market.tables import MAX_PRICE, Latency
from qrjax.model.events import ASK, BID, MAX_SHARES
from qrjax.model.projection import Projection

Shares = Int64[np.ndarray, " queues"]

COMPONENTS = 5
"""The paper's mixtures of log waiting times have so many Gaussians."""

_BORROWED = (
    "the data shows only the best quotes. Each queue behind them is drawn from the sizes of those "
    "that came into view, and has no adds or cancels until it is the best"
)
_SAMPLE_EVENTS = 1_000_000
_FEWEST_REVEALED = 20
_FLICKER = 20
"""A quote that comes back within so many events was never out of view."""


@dataclass(frozen=True, kw_only=True)
class FitSettings:
    """The arguments of `qrjax.fit` that every recipe heeds, after their checks."""

    recipe: str
    wide_spread_events: bool = False
    components: int = COMPONENTS
    name: str | None = None
    multiplier: float | None = None
    scheduler: Scheduler = None
    progress: bool = False


@dataclass(frozen=True)
class CountedData:
    """A dataset that was found good enough to fit, with what a first pass over it gave."""

    days: Dataset
    settings: FitSettings
    counts: Counts
    """These are by the paper's states, without any feature."""
    revealed: Shares | None
    """If the data shows only the best quotes, the queues that came into view behind them."""

    def counts_by(self, conditioning: Conditioning) -> Counts:
        """Return the counts by other states, which may take another pass over the data."""
        if conditioning == Conditioning(wide_spread_events=self.settings.wide_spread_events):
            return self.counts
        return count_days(
            self.days,
            conditioning.projection,
            conditioning.wide_spread_events,
            self.settings.scheduler,
            self.settings.progress,
        )


class MarketFields(TypedDict):
    """The fields of a `Market` that counting gives. A recipe adds the rest."""

    name: str
    tick: float
    price: int
    mes: tuple[int, ...]
    multiplier: float | None
    lot: float
    projection: Projection
    probabilities: Float64[np.ndarray, "states events"]
    sizes: Float64[np.ndarray, "states events 50"]
    mean_waits: Float64[np.ndarray, "states events"]
    wait_histograms: Float64[np.ndarray, "42 events bins"]
    mixtures: Float64[np.ndarray, "42 events components 3"]
    queue_sizes: Int64[np.ndarray, "levels support"]
    queue_probabilities: Float64[np.ndarray, "levels support"]
    latency: Latency
    provenance: dict[str, object]


def count_data(days: Dataset, settings: FitSettings) -> CountedData:
    """Count a dataset, and refuse it if it is too small or would give a wrong market."""
    if days.biases:
        raise QrjaxError("\n".join(["A market fitted to this data would be wrong.", *days.biases]))
    if days.lot != 1 and days.lot == settings.multiplier:
        warn(
            f"The lot and the multiplier are both {days.lot:g}, and money counts both. Leave the "
            "multiplier out if it only stands for the lot."
        )
    counts = count_days(
        days, Projection(), settings.wide_spread_events, settings.scheduler, settings.progress
    )
    require_enough(counts, days)
    revealed = _revealed_queues(days) if days.top_only else None
    return CountedData(days, settings, counts, revealed)


def estimate_tables(
    data: CountedData, conditioning: Conditioning, counts: Counts, timing: Counts | None = None
) -> MarketFields:
    """Estimate a market's tables.

    Args:
        data: What the market is fitted to.
        conditioning: The states of the tables.
        counts: The data's counts by those states.
        timing: The same counts with other waits, if the clock is to be fitted to those. The latency
            and the provenance still describe the data's own.
    """
    days = data.days
    pooled = (timing or counts).pooled_with_mirror(conditioning.projection)
    if data.revealed is not None:
        deeper = [queue_histogram(in_units(data.revealed, unit)) for unit in days.mes[1:]]
        pooled = pooled._replace(queues=np.array([pooled.queues[0], *deeper]))
    events = event_distributions(pooled.sizes, conditioning)
    histograms = wait_histograms(pooled)
    queues = queue_distributions(pooled)
    mean_bid = round(counts.bid_sum / counts.events.sum())
    thin_cells = describe_thin_cells(pooled, conditioning.wide_spread_events)
    return MarketFields(
        name=str(data.settings.name or days.symbol or "unnamed"),
        tick=days.tick,
        price=int(np.clip(mean_bid, -MAX_PRICE, MAX_PRICE)),
        mes=days.mes,
        multiplier=data.settings.multiplier,
        lot=days.lot,
        projection=conditioning.projection,
        probabilities=events.probabilities,
        sizes=events.sizes,
        mean_waits=mean_waits(pooled, conditioning.projection),
        wait_histograms=histograms,
        mixtures=fit_mixtures(histograms, data.settings.components),
        queue_sizes=queues.sizes,
        queue_probabilities=queues.probabilities,
        latency=find_latency(counts.waits.sum((0, 1))),
        provenance=_provenance(data, counts, thin_cells),
    )


def _provenance(data: CountedData, counts: Counts, thin_cells: str) -> dict[str, object]:
    days = data.days
    provenance: dict[str, object] = {
        "recipe": data.settings.recipe,
        "sources": list(days.sources),
        "days": len(days.days),
        "period": period_of(days),
        "hours": days.account.hours,
    }
    if days.blocks:
        provenance["blocks"] = days.blocks
    if days.clock_step:
        provenance["clock_step_s"] = days.clock_step
    if days.top_only:
        provenance["borrowed"] = _BORROWED
    events = counts.events.sum()
    return provenance | {
        "events": int(events),
        "trades": days.account.trades,
        "observed_events_per_hour": round(3600 * events / counts.seconds.sum()),
        "thin_cells": thin_cells,
        "warnings": list(days.notes),
        "qrjax_version": __version__,
    }


def _revealed_queues(days: Dataset) -> Shares:
    """Find what stands in for the queues that a feed of best quotes does not show.

    Such a feed has no events behind the best quotes, so the model has none either. It does show
    each queue that becomes the best one, and all deeper queues are drawn from those.
    """
    table = sample_table(days, _SAMPLE_EVENTS)
    columns = columns_of(table)
    queues = np.concatenate([_revealed_on_side(columns, BID), _revealed_on_side(columns, ASK)])
    if np.count_nonzero(queues) < _FEWEST_REVEALED:  # then a best queue is the nearest thing known
        queues = table[["bid_1", "ask_1"]].to_numpy().ravel()
    return np.minimum(queues, MAX_SHARES // 2)


def _revealed_on_side(columns: Columns, side: int) -> Shares:
    """Give the shares one tick behind each best queue that went: 0 if the price went further."""
    name = "ask" if side == ASK else "bid"
    ticks_outward = side * np.diff(columns[f"{name}_price"])
    ticks_outward[columns["after_gap"][1:]] = 0
    moves = np.flatnonzero(ticks_outward)
    follows_inward_move = (ticks_outward[moves[:-1]] < 0) & (np.diff(moves) < _FLICKER)
    is_flicker = np.append(False, follows_inward_move)
    retreats = moves[(ticks_outward[moves] > 0) & ~is_flicker]
    return np.where(ticks_outward[retreats] == 1, columns[f"{name}_1"][retreats + 1], 0)
