"""The tables of the anchored recipe's distribution of events, in plain NumPy."""

from dataclasses import dataclass
from typing import Any, ClassVar, cast

import numpy as np
from jaxtyping import Float64, Int64

from qrjax._host.display import Lines
from qrjax.errors import QrjaxError
from qrjax.market.component import Component
from qrjax.market.size_news import SIZE_TERMS, news_by_size, sizes_by_band
from qrjax.market.tables import Tables
from qrjax.model.events import ACTIVE_DEPTH, MAX_SHARES, N_EVENTS, PAIRS
from qrjax.model.next_event.history import BURST, CONTEXTS, EVEN, ODD, QueueScale
from qrjax.model.next_event.order_flow import (
    BUCKETS,
    COLUMNS,
    CONTEXT_STEP,
    SWEEP,
    FromOrderFlow,
    TypeWeights,
    WaitWeights,
)
from qrjax.model.next_event.pull import IMBALANCE, NEWS_EVEN, NEWS_ODD, USUAL_PULL, Pull
from qrjax.model.numerics.pytree import as_array
from qrjax.model.numerics.random import AliasTable

ADD_PAIRS, CANCEL_PAIRS, TRADE_PAIR, CREATE_PAIR = [0, 1], [2, 3], 4, 5
REMOVES = np.isin(np.arange(PAIRS), [*CANCEL_PAIRS, TRADE_PAIR])
MICRO_PRICE = -np.eye(len(ODD))[IMBALANCE] / 2
"""The forecast that makes it the best guess."""

_SHAPES: dict[str, tuple[int, ...]] = {
    "typical_queues": (ACTIVE_DEPTH,),
    "top_queues": (ACTIVE_DEPTH,),
    "context": (CONTEXTS, N_EVENTS),
    "even": (PAIRS, len(EVEN)),
    "odd": (PAIRS, ODD.index("trade signs") + 1),
    "wait_context": (CONTEXTS,),
    "wait_even": (len(EVEN),),
    "sizes": (PAIRS, 2, BUCKETS, COLUMNS),
    "shares": (PAIRS, COLUMNS),
    "wait_top": (),
    "wait_limits": (2,),
}
"""Of an order flow without news, as format 2 has it. It weighs only the first inputs."""
_WITH_NEWS = _SHAPES | {
    "odd": (PAIRS, len(ODD)),
    "wait_even": (len(EVEN + BURST),),
    "forecast": (len(ODD),),
    "forecast_limit": (),
    "news_even": (PAIRS, len(NEWS_EVEN)),
    "news_odd": (PAIRS, len(NEWS_ODD)),
    "size_news": (PAIRS, len(SIZE_TERMS)),
}
_NO_NEWS = (MICRO_PRICE[: IMBALANCE + 1], 2.0**20, np.zeros((PAIRS, 0)), np.zeros((PAIRS, 0)), 0)
"""Under so wide a limit the best guess is the micro-price, to the last bit."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OrderFlow(Component):
    """`market.order_flow`. A *pair* is two neighbours of `EVENT_TYPES`: one event, on either side.

    `qrjax.model.next_event.history` lists the contexts and the inputs, and
    `qrjax.model.next_event.pull` explains the forecast and the news.
    """

    typical_queues: Float64[np.ndarray, " levels"]
    top_queues: Float64[np.ndarray, " levels"]
    """In shares. Beyond the top, adds fall off."""
    context: Float64[np.ndarray, "contexts events"]
    even: Float64[np.ndarray, "pairs even"]
    odd: Float64[np.ndarray, "pairs odd"]
    wait_context: Float64[np.ndarray, " contexts"]
    wait_even: Float64[np.ndarray, " even+burst"]
    wait_top: Float64[np.ndarray, ""]
    sizes: Float64[np.ndarray, "pairs 2 buckets columns"]
    """For an order and for a sequel, by the queue that it meets: the probability of each column."""
    shares: Int64[np.ndarray, "pairs columns"]
    wait_limits: Float64[np.ndarray, "2"]
    """In seconds: `FromOrderFlow.prompt` and `FromOrderFlow.longest`."""
    forecast: Float64[np.ndarray, " odd"] | None = None
    forecast_limit: Float64[np.ndarray, ""] | None = None
    news_even: Float64[np.ndarray, "pairs news_even"] | None = None
    news_odd: Float64[np.ndarray, "pairs news_odd"] | None = None
    size_news: Float64[np.ndarray, "pairs size_terms"] | None = None
    """These five are in ticks. Without them the best guess is the micro-price, no event has news,
    and the pull acts through its fixed pushes alone."""

    made_by: ClassVar[str] = "qrjax.fit"

    def __post_init__(self) -> None:
        for name, shape in (_WITH_NEWS if self.has_news else _SHAPES).items():
            value = getattr(self, name)
            vars(self)[name] = table = np.array(np.nan if value is None else value)
            table.flags.writeable = False
            if table.shape != shape or not np.isfinite(table).all():
                raise QrjaxError(f"The order flow's {name} must be finite, of shape {shape}.")
        sums_to_one = (self.sizes >= 0).all() and np.allclose(self.sizes.sum(-1), 1, atol=1e-5)
        if not sums_to_one or np.delete(self.sizes, TRADE_PAIR, 0)[..., SWEEP:].any():
            raise QrjaxError("The order flow's sizes must sum to 1, and only trades have sequels.")
        positive = (self.shares, self.typical_queues, self.top_queues, self.wait_limits)
        if not all(((x > 0) & (x <= MAX_SHARES)).all() for x in positive):
            raise QrjaxError(f"The order flow's sizes must be above 0, and up to {MAX_SHARES:,}.")

    @property
    def has_news(self) -> bool:
        return any(getattr(self, name) is not None for name in _WITH_NEWS.keys() - _SHAPES)

    @property
    def scale(self) -> QueueScale:
        return queue_scale(self.typical_queues, self.top_queues)

    def lines(self, tables: Tables) -> Lines:
        advice = "of format 2, which lets strategies forecast the price too well. Fit it again."
        return [] if self.has_news else [("order flow", advice)]

    def next_event(self, pull: float, mes: int) -> FromOrderFlow:
        steps = np.clip(np.rint(self.context / CONTEXT_STEP), -(2**15), 2**15 - 1).astype("<i2")
        words = np.ascontiguousarray(steps).view("<i4")
        context = tuple(as_array(pair, np.int32) for pair in words.T)
        return FromOrderFlow(
            scale=self.scale,
            types=TypeWeights(context, as_array(self.even), as_array(self.odd)),
            waits=WaitWeights(as_array(self.wait_context), as_array(self.wait_even[None])),
            sizes=AliasTable.build(self._tilted_sizes(pull, mes)),
            shares=as_array(self.shares.ravel(), np.int32),
            pull=self.pull(pull),
            prompt=as_array(self.wait_limits[0]),
            slowest=as_array(self.wait_top),
            longest=as_array(self.wait_limits[1]),
        )

    def pull(self, strength: float) -> Pull:
        news = (self.forecast, self.forecast_limit, self.news_even, self.news_odd, USUAL_PULL)
        forecast, limit, even, odd, usual = cast(Any, news if self.has_news else _NO_NEWS)
        fields = (strength, forecast[None], limit, strength * even, strength * odd, usual)
        return Pull(*map(as_array, fields))

    def _tilted_sizes(self, pull: float, mes: int) -> Float64[np.ndarray, "*rows columns"]:
        if self.size_news is None:
            return self.sizes
        news = news_by_size(self.size_news, self.shares, REMOVES, mes, self.typical_queues[0])
        return sizes_by_band(self.sizes, pull * news)


def queue_scale(
    typical: Float64[np.ndarray, " levels"], top: Float64[np.ndarray, " levels"]
) -> QueueScale:
    return QueueScale(tuple(map(as_array, typical)), tuple(map(as_array, np.log(top / typical))))
