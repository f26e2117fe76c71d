"""Two tasks that come ready-made. Each is also an example of how to write one."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float32

from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import Duration
from qrjax.market.loading import load
from qrjax.market.market import Market
from qrjax.model.book import Int
from qrjax.model.events import ASK, BID, MAX_SHARES
from qrjax.model.influences.protocol import Scalar
from qrjax.trading.learning.environment import TradingEnv
from qrjax.trading.learning.task import Step
from qrjax.trading.races import NoRace
from qrjax.trading.strategy import Action, Quote, View
from qrjax.trading.venue import Venue

_TAKES, _RESTS = (0, 0, 0, 1, 3), (0, 1, 4, 1, 1)
"""For each action of the execution task, in slices."""


def market_making(
    market: Market | PathLike,
    duration: Duration = "5min",
    *,
    order_shares: int | None = None,
    max_position: int | None = None,
    risk_aversion: float = 0.0,
    without_luck: bool = False,
    **options: Any,
) -> TradingEnv:
    """An environment in which the agent chooses on which sides to quote at the best price.

    The actions are 0 for neither side, 1 for the bid, 2 for the ask and 3 for both. An observation
    has the position over its limit; the imbalance; whether the spread is wide; the log of each of
    the first two queues a side over the mean best queue; the others' net trades since the last
    decision; and for each own quote whether it is at the best price, and the share of that queue in
    front of it.

    Args:
        market: A market, a model file or a preset's name.
        duration: The length of an episode.
        order_shares: The size of a quote; by default the market's median order.
        max_position: In shares; by default ten quotes.
        risk_aversion: The currency that a second at the full position costs. It falls with the
            square of the position.
        without_luck: Reward each fill at once with its `Step.edge`. An episode's mean reward stays
            as it is, and a learner meets far less noise.
        **options: `step` or `events`, `venue` and the rest of `TradingEnv`. By default the agent
            decides every 10 events.

    Returns:
        The environment. Its reward is the change of the P&L in currency, less the cost of risk.
        At the end, the position is closed by a market order.
    """
    market = load(market)
    size = arguments.count("order_shares", order_shares or market.mes[0], most=MAX_SHARES)
    most = arguments.count("max_position", max_position or 10 * size, most=MAX_SHARES)
    aversion, depth = arguments.not_negative("risk_aversion", risk_aversion), market.depth

    def observe(view: View) -> Float32[Array, "12"]:
        places = (*_place(view, 0, BID), *_place(view, 1, ASK))
        return jnp.stack(
            [jnp.float32(x) for x in (view.position / most, *_cues(view, 1, depth), *places)]
        )

    def act(action: Int, view: View) -> Action:
        def quote(side: int, bit: int) -> Quote:
            room = jnp.clip(most + side * view.position, 0, size)
            return Quote(view.book.price(side), -side * room * (action >> bit & 1))  # type: ignore[arg-type]

        return Action(quotes=(quote(BID, 0), quote(ASK, 1)))

    def reward(step: Step) -> Scalar:
        risk = (step.after.position / most) ** 2 * (step.after.time - step.before.time)
        edge = step.edge - step.is_last * step.after.position * step.gap
        return (edge if without_luck else step.pnl) - step.closing - aversion * risk

    timing: dict[str, Any] = {} if "step" in options else {"events": 10}
    task: dict[str, Any] = {"observe": observe, "act": act, "reward": reward, "slots": 2}
    task |= {"actions": 4} | timing
    return TradingEnv(market, duration, **task | options)


def execution(
    market: Market | PathLike,
    shares: int,
    duration: Duration = "10min",
    *,
    side: str = "buy",
    step: Duration = "1s",
    without_luck: bool = False,
    venue: Venue | None = None,
    **options: Any,
) -> TradingEnv:
    """An environment in which the agent works an order with limit orders and market orders.

    A *slice* is what a TWAP would trade in one step, and at least one median order. The actions
    are 0 to wait, 1 and 2 to rest one slice or four at the best quote, and 3 and 4 to take one
    slice or three, and rest one. The last step takes what is left.

    An observation has the shares and the time that are left as fractions, and ten times their
    difference; then the book and the own quote as in `market_making`, as if the order were a buy.

    Args:
        market: A market, a model file or a preset's name.
        shares: The order's size, above zero.
        duration: How long it may take.
        side: "buy" or "sell".
        step: The time between decisions.
        without_luck: Reward each fill with its edge, as in `market_making`.
        venue: Fees, latency and races. By default there are none, as in `qrjax.costs`.
        **options: `rivals` and the rest of `TradingEnv`.

    Returns:
        The environment. Its rewards add up to minus the cost against the arrival mid, in ticks a
        share and after fees. Anything left at the end is bought or sold by a market order, which
        no latency or race stops.
    """
    market, sign = load(market), arguments.direction(side)
    total = arguments.unsigned_shares("shares", shares, MAX_SHARES)
    duration, step = arguments.seconds("duration", duration), arguments.seconds("step", step)
    part = max(round(total * step / duration), market.mes[0])
    depth, tick = market.depth, market.tick_value

    def observe(view: View) -> Float32[Array, "12"]:
        left, time = 1 - sign * view.position / total, 1 - view.time / duration
        values = left, time, 10 * (left - time), *_cues(view, sign, depth), *_place(view, 0, -sign)
        return jnp.stack([jnp.float32(x) for x in values])

    def act(action: Int, view: View) -> Action:
        left = jnp.maximum(total - sign * view.position, 0)
        is_last = view.time + 1.01 * step > duration
        take, rest = (
            part * sum(n * (action == i) for i, n in enumerate(x)) for x in (_TAKES, _RESTS)
        )
        take = jnp.where(is_last, left, jnp.minimum(take, left))
        quote = Quote(view.book.price(-sign), sign * jnp.minimum(rest, left - take))  # type: ignore[arg-type]
        return Action(take=sign * take, quotes=(quote,))

    def reward(x: Step) -> Scalar:
        """Against a paper portfolio that had the whole order at once."""
        left = x.is_last * (total - sign * x.after.position)
        if without_luck and market.anchor and not market.day:
            gain = x.edge + sign * left * x.gap
        else:
            gain = x.pnl - sign * total * tick * (x.after.book.mid - x.before.book.mid)
        return (gain - x.closing) / (total * tick)

    def is_over(view: View) -> Any:
        return sign * view.position >= total

    venue = venue or Venue(race=NoRace())
    if isinstance(venue, Venue):
        venue = dataclasses.replace(venue, max_position=min(venue.max_position, total))
    task: dict[str, Any] = {
        "observe": observe,
        "act": act,
        "reward": reward,
        "is_over": is_over,
        "final_position": sign * total,
        "slots": 1,
        "latency": 0.0,
    }
    return TradingEnv(
        market, duration, actions=len(_TAKES), step=step, venue=venue, **task | options
    )


def _cues(view: View, sign: int, depth: float) -> list[Scalar]:
    """Of the book and the trades. With a `sign` of −1 they are those of its mirror image."""
    book, flow = view.book, (view.market.bought - view.market.sold) / depth
    queues = [
        jnp.log((x[i] + 0.02 * depth) / depth)
        for x in (book.bids, book.asks)[::sign]
        for i in (0, 1)
    ]
    return [
        sign * book.imbalance,
        book.spread > 1,
        *queues,
        sign * jnp.sign(flow) * jnp.sqrt(abs(flow)),
    ]


def _place(view: View, slot: int, side: int) -> tuple[Any, Any]:
    book, order = view.book, view.orders[slot]
    price, queue = (book.ask_price, book.asks[0]) if side == ASK else (book.bid_price, book.bids[0])
    is_best = (order.shares != 0) & (order.price == price)
    return is_best, jnp.where(is_best, view.ahead[slot] / queue, 1)
