"""The anchored recipe: from data to an order flow under a pull, a fair price and an impact law."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from qrjax.calibration.anchoring.adjustments import FOR_A_FIT
from qrjax.calibration.anchoring.anchor import anchored, bearing, first_anchor
from qrjax.calibration.anchoring.evidence import Evidence
from qrjax.calibration.anchoring.rhythm import Rhythm
from qrjax.calibration.anchoring.spells import clustered
from qrjax.calibration.building.shaping import with_session
from qrjax.calibration.order_flow.clustering import at_mean_pace
from qrjax.calibration.order_flow.news import fit_news
from qrjax.calibration.order_flow.sample import sample_of
from qrjax.calibration.order_flow.sizes import fit_sizes
from qrjax.calibration.order_flow.weights import fit_types, fit_waits
from qrjax.data import Dataset
from qrjax.data.table import ASK_QUEUES, BID_QUEUES, DEEPER_QUEUES, micro_prices
from qrjax.estimation.bounded_sample import sample_table
from qrjax.estimation.counts import Counts, count
from qrjax.estimation.observations import observe
from qrjax.estimation.stationary_state import book_rows, with_mirror_images
from qrjax.estimation.top_of_book import Shares
from qrjax.market.market import Market
from qrjax.market.order_flow import OrderFlow, queue_scale
from qrjax.model.events import ACTIVE_DEPTH, MAX_SHARES
from qrjax.model.projection import Projection

_SAMPLE_EVENTS = 400_000
"""The order flow's few hundred weights are well known from this many."""
_TOP_QUANTILE = 0.98
_PROMPT, _LONGEST = 0.03, 3.0
"""As multiples of the data's mean wait, and of its longest."""
_STARTS = 1024


class FlowSample:
    """The events that an order flow is fitted to."""

    def __init__(
        self, days: Dataset, revealed: Shares | None = None, rhythm: Rhythm | None = None
    ) -> None:
        """Data that shows only the best quotes comes with the queues that were `revealed`."""
        table, self._mes = sample_table(days, _SAMPLE_EVENTS), days.mes
        self._rhythm = rhythm
        if revealed is not None:  # an input that never changes gets no weight
            table = table.assign(**dict.fromkeys(DEEPER_QUEUES, int(revealed.mean())))
        queues = [_queues(table, level) for level in range(ACTIVE_DEPTH)]
        self._typical = np.array([np.exp(np.log(x).mean()) for x in queues])
        self._top = np.array([np.quantile(x, _TOP_QUANTILE) for x in queues])
        self._waits = observe(table, Projection(), days.mes, wide_spread_events=True).wait
        self._prompt = _PROMPT * np.nanmean(self._waits)
        self._paces = rhythm.paces(table) if rhythm else 1.0
        sample = sample_of(table, days.mes, queue_scale(self._typical, self._top), self._prompt)
        # The clock and the weights describe waits at the mean pace. Clustering adds the rest.
        steady = at_mean_pace(self._waits, self._prompt)
        self._sample = sample._replace(observed=dataclasses.replace(sample.observed, wait=steady))

    def with_own_waits(self, counts: Counts) -> Counts:
        """`counts` with the waits of events that are drawn freely. A sequel has no wait."""
        observed = self._sample.observed.where(~self._sample.is_remainder)
        own = count(observed, Projection(), self._mes)
        return counts._replace(timed=own.timed, seconds=own.seconds, waits=own.waits)

    def market(self, fields: dict[str, Any], evidence: Evidence, progress: bool) -> Market:
        """The anchored market, given the `fields` that every recipe counts."""
        sample, wanted = self._sample, evidence.behaviour
        flow = OrderFlow(
            typical_queues=self._typical,
            top_queues=self._top,
            **fit_types(sample),
            **fit_waits(sample, fields["mean_waits"]),
            **fit_sizes(sample, self._mes),
            **fit_news(sample, self._mes[0], self._typical[0]),
            wait_limits=np.array([self._prompt, _LONGEST * np.nanmax(self._waits)]),
        )
        books = book_rows(sample.books)
        books = with_mirror_images(books[np.linspace(0, len(books) - 1, _STARTS).astype(int)])
        anchor = first_anchor(evidence.volatility, wanted, len(books), flow)
        anchor = dataclasses.replace(
            anchor,
            volatility_stderr=evidence.volatility_stderr,
            observed=evidence.variances,
        )
        rates = {name: getattr(wanted, name) for name in ("events_per_hour", "volume_per_hour")}
        market = Market(**fields, **rates, start_books=books, anchor=anchor, order_flow=flow)
        prices = micro_prices(sample.observed.columns)
        market = clustered(market, self._waits * self._paces, prices)
        market = anchored(market, wanted, FOR_A_FIT, progress)
        if self._rhythm:
            market = with_session(market, self._rhythm.session)
        return bearing(market)


def _queues(table: pd.DataFrame, level: int) -> np.ndarray:
    both = table[[BID_QUEUES[level], ASK_QUEUES[level]]].to_numpy().ravel()
    return np.minimum(both + 1, MAX_SHARES)
