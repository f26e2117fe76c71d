"""The tables of the anchored recipe's distribution of events, in plain NumPy.

The rule of `qrjax.model.next_event.pull` holds for sizes as for types: a size's odds grow as the
exponential of its push times the pull. A distribution of sizes must be drawn with one load, so it
is tabulated here for a few bands of the pull, and balanced so that the bands average to the fitted
distribution.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import ClassVar

import numpy as np
from jaxtyping import Float64, Int64
from numpy.typing import ArrayLike

from qrjax.errors import QrjaxError
from qrjax.market.component import Component, refuse_ignored
from qrjax.market.tables import Tables
from qrjax.model.events import ACTIVE_DEPTH, MAX_SHARES, N_EVENTS, PAIRS
from qrjax.model.next_event.history import (
    CONTEXTS,
    EVEN,
    HASTY_EVEN,
    HASTY_ODD,
    ODD,
    EvenWeights,
    QueueScale,
)
from qrjax.model.next_event.order_flow import (
    BUCKETS,
    COLUMNS,
    CONTEXT_STEP,
    LEAP_SPREADS,
    REST,
    SWEEP,
    WHOLE,
    FromOrderFlow,
    TypeWeights,
    bucket_edges,
)
from qrjax.model.next_event.pull import BAND_EDGES, IMBALANCE, NEWS_EVEN, NEWS_ODD, USUAL_PULL, Pull
from qrjax.model.next_event.reactions import LEAST_HASTE, SCORES, Reactions
from qrjax.model.numerics.pytree import as_array
from qrjax.model.numerics.random import AliasTable

ADD_PAIRS = [0, 1]
CANCEL_PAIRS = [2, 3]
BEST_CANCEL_PAIR = CANCEL_PAIRS[0]
TRADE_PAIR = 4
CREATE_PAIR = 5
REMOVES = np.isin(np.arange(PAIRS), [*CANCEL_PAIRS, TRADE_PAIR])

MICRO_PRICE = -np.eye(len(ODD))[IMBALANCE] / 2
"""The weights of the forecast under which the best guess is the micro-price."""

SIZE_TERMS = ("share of the queue", "root", "whole queue", "sweep", "remainder")
"""The names of the inputs of a size's news."""

SHAPES: dict[str, tuple[int, ...]] = {
    "typical_queues": (ACTIVE_DEPTH,),
    "top_queues": (ACTIVE_DEPTH,),
    "context": (2 * CONTEXTS, N_EVENTS),
    "even": (PAIRS, len(EVEN + HASTY_EVEN)),
    "odd": (PAIRS, len(ODD + HASTY_ODD)),
    "wait_context": (CONTEXTS,),
    "wait_even": (len(EVEN),),
    "wait_top": (),
    "sizes": (PAIRS, 2, BUCKETS, COLUMNS),
    "shares": (PAIRS, COLUMNS),
    "wait_limits": (2,),
}
NEWS_SHAPES: dict[str, tuple[int, ...]] = {
    "forecast": (len(ODD),),
    "forecast_limit": (),
    "news_even": (PAIRS, len(NEWS_EVEN)),
    "news_odd": (PAIRS, len(NEWS_ODD)),
    "size_news": (PAIRS, len(SIZE_TERMS)),
}
REACTION_SHAPES: dict[str, tuple[int, ...]] = {
    "prompt_context": (CONTEXTS,),
    "prompt_even": (len(EVEN),),
    "quick_context": (CONTEXTS,),
    "quick_even": (len(EVEN),),
    "hastes": (SCORES,),
    "reaction_unit": (),
    "leaps": (LEAP_SPREADS,),
}

_PULL = NormalDist(0, 1.3)
"""Its deviation exceeds 1, since the news of single events lacks some of the price's variance."""
_STRONGEST_PUSH = 3.0
_BALANCINGS = 12


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OrderFlow(Component):
    """`market.order_flow`. A *pair* is two neighbours of `EVENT_TYPES`: one event, on either side.

    `qrjax.model.next_event.history` lists the contexts and the inputs, and
    `qrjax.model.next_event.pull` explains the forecast and the news.
    """

    typical_queues: Float64[np.ndarray, " levels"]
    """The shares of a typical queue, against which queues are measured."""
    top_queues: Float64[np.ndarray, " levels"]
    """The shares beyond which a queue is outside the data, and adds to it fall off."""
    context: Float64[np.ndarray, "2*contexts events"]
    """The term of each type's log weight that depends on the last event. Reactions come second."""
    even: Float64[np.ndarray, "pairs even"]
    """The weights of that log on the even inputs."""
    odd: Float64[np.ndarray, "pairs odd"]
    """The weights of that log on the odd inputs, for the ask. The bid has their negatives."""
    wait_context: Float64[np.ndarray, " contexts"]
    """The term of the log of the factor on the clock's waits that depends on the last event."""
    wait_even: Float64[np.ndarray, " even"]
    """The weights of that log on the even inputs."""
    wait_top: Float64[np.ndarray, ""]
    """The most that this log may be."""
    sizes: Float64[np.ndarray, "pairs 2 buckets columns"]
    """For an order and for a sequel, by the queue that it meets: the probability of each column."""
    shares: Int64[np.ndarray, "pairs columns"]
    """The shares that each column stands for."""
    wait_limits: Float64[np.ndarray, "2"]
    """`FromOrderFlow.prompt` and `FromOrderFlow.longest`, in seconds."""
    forecast: Float64[np.ndarray, " odd"]
    """The weights of the linear forecast of the mid, in ticks."""
    forecast_limit: Float64[np.ndarray, ""]
    """The ticks from the mid at which the best guess levels off."""
    news_even: Float64[np.ndarray, "pairs news_even"]
    """The weights of a type's news, in ticks, on `NEWS_EVEN`."""
    news_odd: Float64[np.ndarray, "pairs news_odd"]
    """The weights of a type's news, in ticks, on `NEWS_ODD`."""
    size_news: Float64[np.ndarray, "pairs size_terms"]
    """The weights of what a size adds to that news, in ticks, on `SIZE_TERMS`."""
    prompt_context: Float64[np.ndarray, " contexts"]
    """The term of the log odds of a reaction that depends on the last event."""
    prompt_even: Float64[np.ndarray, " even"]
    """The weights of those log odds on the even inputs."""
    quick_context: Float64[np.ndarray, " contexts"]
    """The term of the log odds that a reaction is among the quicker half."""
    quick_even: Float64[np.ndarray, " even"]
    """The weights of those log odds on the even inputs."""
    hastes: Float64[np.ndarray, " scores"]
    """A reaction's haste, at each step of its score."""
    reaction_unit: Float64[np.ndarray, ""]
    """The seconds against which a haste is measured, which a slower market keeps."""
    leaps: Float64[np.ndarray, " spreads"]
    """The chance at each spread that a create betters the best price by more than a tick."""

    made_by: ClassVar[str] = "qrjax.fit"

    # Only the flows of `old_formats.py` have other values of these four.
    has_news: ClassVar[bool] = True
    has_reactions: ClassVar[bool] = True
    _usual_pull: ClassVar[float] = USUAL_PULL
    _shapes: ClassVar[dict[str, tuple[int, ...]]] = SHAPES | NEWS_SHAPES | REACTION_SHAPES

    def __post_init__(self) -> None:
        for name, shape in self._shapes.items():
            value = getattr(self, name)
            table = np.array(np.nan if value is None else value)
            if table.shape != shape or not np.isfinite(table).all():
                raise QrjaxError(f"The order flow's {name} must be finite, of shape {shape}.")
            table.flags.writeable = False
            vars(self)[name] = table

        sums_to_one = (self.sizes >= 0).all() and np.allclose(self.sizes.sum(-1), 1, atol=1e-5)
        others_have_sequels = np.delete(self.sizes, TRADE_PAIR, axis=0)[..., SWEEP:].any()
        if not sums_to_one or others_have_sequels:
            raise QrjaxError("The order flow's sizes must sum to 1, and only trades have sequels.")
        for table in (self.shares, self.typical_queues, self.top_queues, self.wait_limits):
            if table.min() <= 0 or table.max() > MAX_SHARES:
                raise QrjaxError(
                    f"The order flow's sizes must be above 0, and up to {MAX_SHARES:,}."
                )
        if self.has_reactions and (self.hastes.min() < LEAST_HASTE or self.reaction_unit <= 0):
            raise QrjaxError("The order flow's hastes and their unit must be above 0.")

    def stored(self, name: str) -> dict[str, object]:
        return {f"{name}/{key}": getattr(self, key) for key in self._shapes}

    def check_changes(self, tables: Tables, changed: Sequence[str]) -> None:
        ignored = ("probabilities", "sizes")
        refuse_ignored(tables, changed, ignored, "its events come from its order_flow")

    @property
    def scale(self) -> QueueScale:
        return queue_scale(self.typical_queues, self.top_queues)

    def next_event(self, pull: float, mes: int) -> FromOrderFlow:
        """The flow as the step runs it, under an anchor's `pull` and with that first-level MES."""
        # The terms of a pair's bid and ask become the low and the high half of one word.
        steps = np.clip(np.rint(self.context / CONTEXT_STEP), -(2**15), 2**15 - 1).astype("<i2")
        words = np.ascontiguousarray(steps).view("<i4")
        prompt, longest = self.wait_limits
        return FromOrderFlow(
            scale=self.scale,
            types=TypeWeights(
                context=tuple(as_array(pair, np.int32) for pair in words.T),
                even=as_array(self.even),
                odd=as_array(self.odd),
            ),
            waits=_even_weights(self.wait_context, self.wait_even),
            sizes=AliasTable.build(self._sizes_under(pull, mes)),
            shares=as_array(self.shares.ravel(), np.int32),
            pull=self.pull(pull),
            prompt=as_array(prompt),
            slowest=as_array(self.wait_top),
            longest=as_array(longest),
            reactions=self.reactions if self.has_reactions else None,
            leaps=as_array(self.leaps) if self.has_reactions else None,
        )

    @property
    def reactions(self) -> Reactions:
        return Reactions(
            prompt=_even_weights(self.prompt_context, self.prompt_even),
            quick=_even_weights(self.quick_context, self.quick_even),
            hastes=as_array(self.hastes),
            unit=as_array(self.reaction_unit),
        )

    def pull(self, strength: float) -> Pull:
        """The best guess and the pushes, under a pull of that `strength` a tick."""
        return Pull(
            strength=as_array(strength),
            forecast=as_array(self.forecast[None]),
            limit=as_array(self.forecast_limit),
            even=as_array(strength * self.news_even),
            odd=as_array(strength * self.news_odd),
            usual=as_array(self._usual_pull),
        )

    def _sizes_under(self, pull: float, mes: int) -> Float64[np.ndarray, "*rows columns"]:
        """The distributions of sizes for each band of the pull."""
        edges = mes * bucket_edges()
        terms = size_terms(
            shares=self.shares[:, None],
            queue=(edges[:-1, None] + edges[1:, None]) / 2,
            removes=REMOVES[:, None, None],
            column=np.arange(COLUMNS),
            typical=self.typical_queues[0],
        )
        # The news is in ticks toward the event's side. A sequel has none: its first part told it.
        news = np.zeros(self.sizes.shape)
        news[:, 0] = np.einsum("pbct,pt->pbc", terms, self.size_news)
        return sizes_by_band(self.sizes, pull * news)


def _even_weights(
    context: Float64[np.ndarray, " contexts"], even: Float64[np.ndarray, " even"]
) -> EvenWeights:
    return EvenWeights(context=as_array(context), even=as_array(even[None]))


def queue_scale(
    typical: Float64[np.ndarray, " levels"], top: Float64[np.ndarray, " levels"]
) -> QueueScale:
    return QueueScale(
        typical=tuple(as_array(shares) for shares in typical),
        top=tuple(as_array(log) for log in np.log(top / typical)),
    )


def size_terms(
    shares: ArrayLike, queue: ArrayLike, removes: ArrayLike, column: ArrayLike, typical: float
) -> Float64[np.ndarray, "*orders terms"]:
    """Work out the `SIZE_TERMS` of orders of so many `shares` that each meet a `queue`.

    An order's `column` counts only where it is one of those that take the whole queue.
    """
    column = np.asarray(column)
    size = np.where(removes, np.minimum(shares, queue), shares).astype(float)
    terms = np.broadcast_arrays(
        size / (size + queue),
        np.sqrt(size / typical),
        np.logical_and(column >= WHOLE, removes),
        column == SWEEP,
        column == REST,
    )
    return np.stack(terms, axis=-1, dtype=float)


def bands() -> tuple[Float64[np.ndarray, " bands"], Float64[np.ndarray, " bands"]]:
    """The chance of each band of the pull, and the mean pull within it."""
    edges = (-np.inf, *BAND_EDGES, np.inf)
    chances = np.diff([_PULL.cdf(edge) for edge in edges])
    means = -_PULL.variance * np.diff([_PULL.pdf(edge) for edge in edges]) / chances
    return chances, means


def sizes_by_band(
    sizes: Float64[np.ndarray, "*rows columns"], pushes: Float64[np.ndarray, "*rows columns"]
) -> Float64[np.ndarray, "*rows bands columns"]:
    """Tilt `sizes` for each band, so that each band's row sums to 1 and together they give `sizes`.

    Sinkhorn's iteration meets the two conditions in turn.
    """
    chances, pulls = bands()
    pushes = np.clip(pushes, -_STRONGEST_PUSH, _STRONGEST_PUSH)
    tilts = np.exp(pushes[..., None, :] * pulls[:, None])
    column_factors = sizes.astype(float)
    for _ in range(_BALANCINGS):
        band_factors = chances / np.einsum("...bc,...c->...b", tilts, column_factors)
        column_factors = sizes / np.einsum("...bc,...b->...c", tilts, band_factors)
    distributions = tilts * column_factors[..., None, :]
    return distributions / distributions.sum(-1, keepdims=True)
