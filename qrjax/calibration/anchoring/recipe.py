"""The anchored recipe: from data to an order flow under a pull, a fair price and an impact law.

`docs/notes-anchored-fit.md` gives the reasons behind its steps.
"""

import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Int64

from qrjax.calibration.anchoring.correction import correct
from qrjax.calibration.anchoring.intraday import IntradayProfile
from qrjax.calibration.anchoring.targets import Targets
from qrjax.calibration.order_flow.clustering import Events, at_mean_pace, fit_spells, rescale_spells
from qrjax.calibration.order_flow.news import fit_news
from qrjax.calibration.order_flow.sample import describe_events
from qrjax.calibration.order_flow.sizes import fit_sizes
from qrjax.calibration.order_flow.weights import fit_types, fit_waits
from qrjax.calibration.tuning.anchor_settings import (
    anchor_of,
    initial_anchor,
    widen_linear_part,
    with_anchor,
)
from qrjax.calibration.tuning.pilot_runs import START_BOOKS, run_paths
from qrjax.calibration.tuning.session import with_session
from qrjax.data import Dataset
from qrjax.data.table import ASK_QUEUES, BID_QUEUES, DEEPER_QUEUES, micro_prices
from qrjax.engine.record import Log, Transition
from qrjax.engine.setup import Path, Setup
from qrjax.estimation.counts import Counts, count
from qrjax.estimation.days import sample_table
from qrjax.estimation.observations import observe
from qrjax.estimation.start_books import book_rows, with_mirror_images
from qrjax.estimation.tables import MarketFields, Shares
from qrjax.market.anchor import Spells
from qrjax.market.market import Market
from qrjax.market.order_flow import OrderFlow, queue_scale
from qrjax.model.events import ACTIVE_DEPTH, MAX_SHARES, TRADE
from qrjax.model.influences.fair_price import TERMS
from qrjax.model.influences.impact_law import HOUR
from qrjax.model.numerics import Flag
from qrjax.model.numerics.pytree import pytree
from qrjax.model.numerics.time import Time
from qrjax.model.projection import Projection

_SAMPLE_EVENTS = 400_000
"""The order flow's few hundred weights are well known from this many events."""
_TOP_QUANTILE = 0.98
"""Adds fall off beyond this quantile of the queue."""
_PROMPT_WAIT = 0.03
"""A wait under this share of the data's mean is a prompt reaction, which no pace stretches."""
_LONGEST_WAIT = 3.0
"""No simulated wait is more than so many times the data's longest."""

_FREE = ("trades", "cancels_1", "cancels_2", "trade_sizes", "add_sizes", "whole_queues")
"""These adjustments leave the forecasts of a newly fitted order flow as they are."""

_PATHS_FOR_WAITS = 128
_EVENTS_FOR_WAITS = 12_000
_CONSTANT_PACE = Spells(
    half_lives=(HOUR,) * TERMS, deviations=(0.0,) * TERMS, limits=(0.0, 0.0), agitation=0.0
)
"""Unlike None, it shares the compiled code of a market whose activity clusters."""


class FlowSample:
    """The events that an order flow is fitted to."""

    def __init__(
        self,
        days: Dataset,
        revealed: Shares | None = None,
        profile: IntradayProfile | None = None,
    ) -> None:
        """Data that shows only the best quotes comes with the queues that were `revealed`."""
        table = sample_table(days, _SAMPLE_EVENTS)
        if revealed is not None:  # an input that never changes gets no weight
            table = table.assign(**dict.fromkeys(DEEPER_QUEUES, int(revealed.mean())))
        self._mes = days.mes
        self._profile = profile
        self._paces = profile.paces(table) if profile else 1.0

        queues = [_queues(table, level) for level in range(ACTIVE_DEPTH)]
        self._typical_queues = np.array([np.exp(np.log(sizes).mean()) for sizes in queues])
        self._top_queues = np.array([np.quantile(sizes, _TOP_QUANTILE) for sizes in queues])
        scale = queue_scale(self._typical_queues, self._top_queues)

        self._waits = observe(table, Projection(), days.mes, wide_spread_events=True).wait
        self._prompt = _PROMPT_WAIT * np.nanmean(self._waits)
        sample = describe_events(table, days.mes, scale, self._prompt)
        # The clock and the weights describe waits at the mean pace. Clustering adds the rest.
        steady = at_mean_pace(self._waits, self._prompt)
        self._sample = sample._replace(observed=dataclasses.replace(sample.observed, wait=steady))

    def with_own_waits(self, counts: Counts) -> Counts:
        """Give `counts` the waits of the events that are drawn freely. A sequel has no wait."""
        observed = self._sample.observed.where(~self._sample.is_remainder)
        own = count(observed, Projection(), self._mes)
        return counts._replace(timed=own.timed, seconds=own.seconds, waits=own.waits)

    def market(self, fields: MarketFields, targets: Targets, progress: bool) -> Market:
        """Fit the anchored market, given the `fields` of `Market` that every recipe counts."""
        market = self._untuned_market(fields, targets)
        # What the intraday profile explains of the waits must not count as clustering too.
        waits = self._waits * self._paces
        market = _fit_clustering(market, waits, micro_prices(self._sample.observed.columns))
        market = correct(market, targets.moments, _FREE, progress=progress)
        if self._profile:
            market = with_session(market, self._profile.session)
        return widen_linear_part(market)

    def _untuned_market(self, fields: MarketFields, targets: Targets) -> Market:
        sample = self._sample
        flow = OrderFlow(
            typical_queues=self._typical_queues,
            top_queues=self._top_queues,
            **fit_types(sample),
            **fit_waits(sample, fields["mean_waits"]),
            **fit_sizes(sample, self._mes),
            **fit_news(sample, self._mes[0], self._typical_queues[0]),
            wait_limits=np.array([self._prompt, _LONGEST_WAIT * np.nanmax(self._waits)]),
        )

        real_books = book_rows(sample.books)
        evenly_spaced = np.linspace(0, len(real_books) - 1, START_BOOKS).astype(int)
        books = with_mirror_images(real_books[evenly_spaced])

        anchor = initial_anchor(
            volatility=targets.volatility.value,
            events_per_hour=targets.moments.events_per_hour,
            volume_per_hour=targets.moments.volume_per_hour,
            books=len(books),
            has_news=flow.has_news,
        )
        anchor = dataclasses.replace(
            anchor, volatility_stderr=targets.volatility.stderr, observed=targets.variances
        )
        return Market(
            **fields,
            events_per_hour=targets.moments.events_per_hour,
            volume_per_hour=targets.moments.volume_per_hour,
            start_books=books,
            anchor=anchor,
            order_flow=flow,
        )


def _queues(table: pd.DataFrame, level: int) -> Int64[np.ndarray, " 2*events"]:
    """Return a level's queues on both sides, with one share more so that each has a log."""
    both = table[[BID_QUEUES[level], ASK_QUEUES[level]]].to_numpy().ravel()
    return np.minimum(both + 1, MAX_SHARES)


def _fit_clustering(market: Market, waits: Events, prices: Events) -> Market:
    """Make a market's activity cluster as that of the data's `waits` and `prices` does.

    The order flow makes bursts of its own, and follows the pace only in part. So the clustering is
    sized by simulation, until blocks of simulated events vary as those of the data do.
    """
    interval = anchor_of(market).interval
    market = with_anchor(market, spells=_CONSTANT_PACE)
    for seed in (0, 1):  # the first run may be far from the wanted event rate
        steady_waits = _simulate_waits(market, seed)
        factor = HOUR / market.events_per_hour / steady_waits.mean()
        market = dataclasses.replace(market, mean_waits=market.mean_waits * factor)

    spells = fit_spells(waits, prices, interval, steady_waits)
    if spells is None:
        return with_anchor(market, spells=None)
    for seed in (2, 3):
        simulated_waits = _simulate_waits(with_anchor(market, spells=spells), seed)
        spells = rescale_spells(spells, interval, waits, simulated_waits, steady_waits)
    return with_anchor(market, spells=spells)


@pytree
class _EventTimes(Log):
    """Keeps the time of each event, and whether it is a trade."""

    _checkpoint_label = "event times"

    def row(self, transition: Transition) -> tuple[Flag, tuple[Time, Flag]]:
        return transition.fired, (transition.time, transition.event.kind == TRADE)


def _simulate_waits(market: Market, seed: int) -> Events:
    """Return the seconds before each event of some paths, one path after another."""
    setup = Setup(
        params=market.parameters().without_agent(),
        horizon=Time.of(_EVENTS_FOR_WAITS * HOUR / market.events_per_hour),
        recorder=_EventTimes(capacity=2048),
    )
    return run_paths(
        setup, _waits_of, paths=_PATHS_FOR_WAITS, seed=seed, rows_a_path=_EVENTS_FOR_WAITS
    )


def _waits_of(block: Path) -> Events:
    waits = []
    for times, is_trade in block.record:
        nanoseconds = np.diff(times.to_ns(), prepend=0)
        continues_a_sweep = is_trade & (nanoseconds == 0)  # which the data counts as one event
        waits.append(nanoseconds[~continues_a_sweep])
    return 1e-9 * np.concatenate(waits)
