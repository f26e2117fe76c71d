"""All that only the model files of earlier releases need.

Format 1 holds the tables alone. Format 2 adds the optional parts, 3 an order flow's news and a lot,
and 4 an order flow's reactions and the impact law's half-lives, with Y as published studies define
it. A field that a file lacks takes its default, so only two parts need more than that.
"""

import re
from dataclasses import dataclass, field, replace
from typing import ClassVar

import jax
import numpy as np
from jaxtyping import Float64

from qrjax._host.display import Lines
from qrjax.market.anchor import Anchor
from qrjax.market.archive import Entries
from qrjax.market.component import Component
from qrjax.market.order_flow import MICRO_PRICE, NEWS_SHAPES, REACTION_SHAPES, SHAPES, OrderFlow
from qrjax.market.tables import Tables
from qrjax.model.events import N_EVENTS, PAIRS
from qrjax.model.influences.impact_law import ImpactLaw
from qrjax.model.next_event.history import CONTEXTS, EVEN, ODD
from qrjax.model.next_event.pull import IMBALANCE, NEWS_EVEN


def old_components(entries: Entries) -> dict[str, Component]:
    """Restore those parts of a market that a file holds in an earlier format."""
    parts: dict[str, Component] = {}
    if "anchor" in entries and "half_lives" not in entries["anchor"]:
        anchor = Anchor.restored(entries["anchor"])
        parts["anchor"] = _with_published_y(anchor, entries["volume_per_hour"])
    flow = entries.get("order_flow")
    if flow is not None and REACTION_SHAPES.keys().isdisjoint(flow):
        has_news = not NEWS_SHAPES.keys().isdisjoint(flow)
        kind = OrderFlowWithoutReactions if has_news else OrderFlowWithoutNews
        parts["order_flow"] = kind.restored(flow)
    return parts


# The impact law of formats 2 and 3. Its Y is that of one order, with an hour's σ: a tenth of an
# hour's volume in 10 minutes.

_HALF_LIVES = (60.0, 600.0, 6000.0, 60_000.0)
_ORDER_SHARE = 0.1
_ORDER_SECONDS = 600.0

_NOTED_STDERR = re.compile(r"(?<=past orders) \(± ([\d.e+-]+)[^)]*\)")
"""Format 2 has a fitted Y's standard error only in the words of its basis."""


def _with_published_y(stored: Anchor, volume: float) -> Anchor:
    """The anchor with the same impact for every order, and with Y as `ImpactLaw` defines it."""
    anchor = replace(stored, half_lives=_HALF_LIVES)
    law = anchor.law(volume)._replace(y=1.0)
    with jax.enable_x64(True), jax.core.eval_context():  # so that no path changes by a rounding
        peak = float(jax.jit(ImpactLaw.steady_peak)(law, _ORDER_SHARE * law.volume, _ORDER_SECONDS))
    factor = law.volatility * _ORDER_SHARE**law.exponent / peak

    stderr = anchor.y_stderr
    noted = _NOTED_STDERR.search(anchor.basis)
    if noted and stderr is None:
        stderr = float(noted[1])
    return replace(
        anchor,
        y=factor * anchor.y,
        y_stderr=factor * stderr if stderr else None,
        basis=_NOTED_STDERR.sub("", anchor.basis),
    )


# The order flows of formats 3 and 2. They weigh only the first of today's inputs.

_EVEN_INPUTS = EVEN.index("recent emptying") + 1
_ODD_INPUTS_OF_3 = ODD.index("recent moves") + 1
_SHAPES_OF_3 = (SHAPES | NEWS_SHAPES) | {
    "context": (CONTEXTS, N_EVENTS),
    "even": (PAIRS, _EVEN_INPUTS),
    "odd": (PAIRS, _ODD_INPUTS_OF_3),
    "wait_even": (EVEN.index("unbroken run") + 1,),
    "forecast": (_ODD_INPUTS_OF_3,),
    "news_even": (PAIRS, NEWS_EVEN.index("cue²") + 1),
}
_SHAPES_OF_2 = {name: _SHAPES_OF_3[name] for name in SHAPES} | {
    "odd": (PAIRS, ODD.index("trade signs") + 1),
    "wait_even": (_EVEN_INPUTS,),
}


def _no_weights() -> Float64[np.ndarray, "pairs 0"]:
    return np.zeros((PAIRS, 0))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OrderFlowWithoutReactions(OrderFlow):
    """An order flow whose clock draws every wait, and whose creates go only a tick inside."""

    prompt_context: np.ndarray = field(default_factory=_no_weights)
    prompt_even: np.ndarray = field(default_factory=_no_weights)
    quick_context: np.ndarray = field(default_factory=_no_weights)
    quick_even: np.ndarray = field(default_factory=_no_weights)
    hastes: np.ndarray = field(default_factory=_no_weights)
    reaction_unit: np.ndarray = field(default_factory=_no_weights)
    leaps: np.ndarray = field(default_factory=_no_weights)

    has_reactions: ClassVar[bool] = False
    _shapes: ClassVar[dict[str, tuple[int, ...]]] = _SHAPES_OF_3


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OrderFlowWithoutNews(OrderFlowWithoutReactions):
    """An order flow whose best guess is the micro-price, and in which no event has news.

    The pull acts through its fixed pushes alone.
    """

    # Under so wide a limit this forecast gives the micro-price, to the last bit.
    forecast: np.ndarray = field(default_factory=lambda: MICRO_PRICE[: IMBALANCE + 1])
    forecast_limit: np.ndarray = field(default_factory=lambda: np.array(2.0**20))
    news_even: np.ndarray = field(default_factory=_no_weights)
    news_odd: np.ndarray = field(default_factory=_no_weights)
    size_news: np.ndarray = field(default_factory=_no_weights)

    has_news: ClassVar[bool] = False
    _usual_pull: ClassVar[float] = 0.0
    _shapes: ClassVar[dict[str, tuple[int, ...]]] = _SHAPES_OF_2

    def lines(self, tables: Tables) -> Lines:
        advice = "of format 2, which lets strategies forecast the price too well. Fit it again."
        return [("order flow", advice)]

    def _sizes_under(self, pull: float, mes: int) -> Float64[np.ndarray, "*rows columns"]:
        return self.sizes
