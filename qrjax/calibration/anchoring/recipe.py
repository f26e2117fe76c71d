"""The anchored recipe: from data to an order flow under a pull, a fair price and an impact law.

`docs/notes-anchored-fit.md` gives the reasons behind its steps.
"""

import dataclasses
from functools import partial

import numpy as np
from jaxtyping import Int64

from qrjax.calibration.anchoring.correction import correct, correct_roughly
from qrjax.calibration.anchoring.dynamics import tune_dynamics
from qrjax.calibration.anchoring.intraday import IntradayProfile
from qrjax.calibration.anchoring.targets import Targets
from qrjax.calibration.order_flow.news import fit_news
from qrjax.calibration.order_flow.quickening import Quickening
from qrjax.calibration.order_flow.sample import describe_events
from qrjax.calibration.order_flow.sizes import fit_leaps, fit_sizes
from qrjax.calibration.order_flow.waits import fit_reactions, fit_slow_waits
from qrjax.calibration.order_flow.weights import fit_types
from qrjax.calibration.tuning.anchor_settings import (
    initial_anchor,
    with_supported_law,
)
from qrjax.calibration.tuning.pilot_runs import START_BOOKS
from qrjax.calibration.tuning.session import with_session
from qrjax.data import Dataset
from qrjax.data.table import ASK_QUEUES, BID_QUEUES, DEEPER_QUEUES, Columns, columns_of
from qrjax.estimation.counts import Counts
from qrjax.estimation.days import sample_table
from qrjax.estimation.observations import observe
from qrjax.estimation.start_books import book_rows, with_mirror_images
from qrjax.estimation.tables import MarketFields, Shares
from qrjax.market.market import Market
from qrjax.market.order_flow import OrderFlow, queue_scale
from qrjax.model.events import ACTIVE_DEPTH, MAX_SHARES
from qrjax.model.projection import Projection

_SAMPLE_EVENTS = 400_000
"""The order flow's few hundred weights are well known from this many events."""
_TOP_QUANTILE = 0.98
"""Adds fall off beyond this quantile of the queue."""
_PROMPT_WAIT = 0.1
"""A wait under this share of the data's mean is a prompt reaction, which no pace stretches."""

_FREE = (
    "trades",
    "cancels_1",
    "cancels_2",
    "trade_sizes",
    "add_sizes",
    "creates",
    "whole_queues",
    "leaps",
)
"""These adjustments leave the forecasts of a newly fitted order flow as they are. So does that of
the pull, which only the last correction has: it can only rise, so each further one would add noise.
"""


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
        self._columns = columns_of(table)

        queues = [_queues(self._columns, level) for level in range(ACTIVE_DEPTH)]
        self._typical_queues = np.array([np.exp(np.log(sizes).mean()) for sizes in queues])
        self._top_queues = np.array([np.quantile(sizes, _TOP_QUANTILE) for sizes in queues])

        self._waits = observe(table, Projection(), days.mes, wide_spread_events=True).wait
        self._prompt = _PROMPT_WAIT * np.nanmean(self._waits)
        scale = queue_scale(self._typical_queues, self._top_queues)
        self._sample = describe_events(table, days.mes, scale, self._prompt)
        self._slow = fit_slow_waits(self._sample, days.mes, self._prompt)

    def with_own_waits(self, counts: Counts) -> Counts:
        """Give `counts` the waits that the clock has to draw."""
        own = self._slow.counts
        return counts._replace(timed=own.timed, seconds=own.seconds, waits=own.waits)

    def market(self, fields: MarketFields, targets: Targets, progress: bool) -> Market:
        """Fit the anchored market, given the `fields` of `Market` that every recipe counts."""
        market = self._untuned_market(fields, targets)
        roughly = partial(correct_roughly, wanted=targets.moments, free=_FREE)
        market = tune_dynamics(market, self._columns, self._paces, roughly, progress)
        quickening = Quickening()
        while (quicker := quickening.next_round(market)) is not None:
            market = roughly(quicker)
        market = correct(market, targets.moments, (*_FREE, "pull"), progress=progress)
        if self._profile:
            market = with_session(market, self._profile.session)
        return with_supported_law(market)

    def _untuned_market(self, fields: MarketFields, targets: Targets) -> Market:
        sample = self._sample
        flow = OrderFlow(
            typical_queues=self._typical_queues,
            top_queues=self._top_queues,
            **fit_types(sample),
            **fit_reactions(sample, self._prompt),
            **self._slow.tables,
            **fit_sizes(sample, self._mes),
            **fit_news(sample, self._mes[0], self._typical_queues[0]),
            leaps=fit_leaps(sample),
            wait_limits=np.array([self._prompt, np.nanmax(self._waits)]),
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


def _queues(columns: Columns, level: int) -> Int64[np.ndarray, " 2*events"]:
    """Return a level's queues on both sides, with one share more so that each has a log."""
    both = np.append(columns[BID_QUEUES[level]], columns[ASK_QUEUES[level]])
    return np.minimum(both + 1, MAX_SHARES)
