"""Two tasks that come ready-made. Each is also an example of how to write one."""

import dataclasses
from functools import partial
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float32

from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import Duration
from qrjax.market.loading import load
from qrjax.market.market import Market
from qrjax.model.events import ASK, BID, MAX_SHARES
from qrjax.model.numerics import Flag, Int, Scalar
from qrjax.trading.learning.environment import TradingEnv
from qrjax.trading.learning.task import LAST_STEP_SLACK, Step
from qrjax.trading.races import NoRace
from qrjax.trading.strategy import Action, Quote, View
from qrjax.trading.venue import Venue

# For each action of the execution task, the slices that it takes and those that it rests.
_SLICES_TAKEN = (0, 0, 0, 1, 3)
_SLICES_RESTED = (0, 1, 4, 1, 1)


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
    """Make an environment in which the agent chooses on which sides to quote at the best price.

    The actions are 0 for neither side, 1 for the bid, 2 for the ask and 3 for both. An observation
    has the position over its limit; the imbalance; whether the spread is wide; the log of each of
    the first two queues a side over the mean best queue; the others' net trades since the last
    decision; and for each own quote whether it is at the best price, and the share of that queue in
    front of it.

        env = market_making("msft-2012-anchored", "5min", venue=qrjax.Venue(maker_fee=-0.002))

    Args:
        market: A market, a model file or a preset's name.
        duration: The length of an episode.
        order_shares: The size of a quote; by default the market's median order.
        max_position: The largest position in shares; by default ten quotes.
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
    limit = arguments.count("max_position", max_position or 10 * size, most=MAX_SHARES)
    aversion = arguments.not_negative("risk_aversion", risk_aversion)
    depth = market.depth

    def observe(view: View) -> Float32[Array, "12"]:
        values = [
            view.position / limit,
            *_market_features(view, depth, direction=1),
            *_quote_features(view, slot=0, side=BID),
            *_quote_features(view, slot=1, side=ASK),
        ]
        return jnp.stack([jnp.float32(value) for value in values])

    def act(action: Int, view: View) -> Action:
        quotes_bid = (action == 1) | (action == 3)
        quotes_ask = (action == 2) | (action == 3)
        bid_shares = jnp.where(quotes_bid, jnp.clip(limit - view.position, 0, size), 0)
        ask_shares = jnp.where(quotes_ask, jnp.clip(limit + view.position, 0, size), 0)
        bid = Quote(view.book.bid_price, bid_shares)
        ask = Quote(view.book.ask_price, -ask_shares)
        return Action(quotes=(bid, ask))

    def reward(step: Step) -> Scalar:
        if without_luck:
            # Edges value the position at the fair price, whereas it is closed from the mid.
            gain = step.edge - step.is_last * step.after.position * step.gap
        else:
            gain = step.pnl
        risk = (step.after.position / limit) ** 2 * (step.after.time - step.before.time)
        return gain - step.closing - aversion * risk

    if "step" not in options:
        options.setdefault("events", 10)
    make = partial(TradingEnv, observe=observe, act=act, actions=4, reward=reward, slots=2)
    return make(market, duration, **options)  # which may replace any of those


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
    """Make an environment in which the agent works an order with limit orders and market orders.

    A *slice* is what a TWAP would trade in one step, and at least one median order. The actions
    are 0 to wait, 1 and 2 to rest one slice or four at the best quote, and 3 and 4 to take one
    slice or three, and rest one. The last step takes what is left.

    An observation has the shares and the time that are left as fractions, and ten times their
    difference; then the book and the own quote as in `market_making`, as if the order were a buy.

        env = execution("msft-2012-anchored", 10_000, "2min", side="sell")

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
    market = load(market)
    direction = arguments.direction(side)
    total = arguments.unsigned_shares("shares", shares, MAX_SHARES)
    seconds = arguments.seconds("duration", duration)
    step_seconds = arguments.seconds("step", step)
    slice_shares = max(round(total * step_seconds / seconds), market.mes[0])
    resting_side = BID if direction > 0 else ASK
    depth = market.depth
    tick_value = market.tick_value
    draws_fair_price = market.anchor is not None and market.day is None

    def observe(view: View) -> Float32[Array, "12"]:
        shares_left = 1 - direction * view.position / total
        time_left = 1 - view.time / seconds
        values = [
            shares_left,
            time_left,
            10 * (shares_left - time_left),
            *_market_features(view, depth, direction),
            *_quote_features(view, slot=0, side=resting_side),
        ]
        return jnp.stack([jnp.float32(value) for value in values])

    def act(action: Int, view: View) -> Action:
        left = jnp.maximum(total - direction * view.position, 0)
        is_last = view.time + LAST_STEP_SLACK * step_seconds > seconds
        take = jnp.minimum(slice_shares * jnp.int32(_SLICES_TAKEN)[action], left)
        take = jnp.where(is_last, left, take)
        rest = jnp.minimum(slice_shares * jnp.int32(_SLICES_RESTED)[action], left - take)
        price = view.book.bid_price if resting_side == BID else view.book.ask_price
        return Action(take=direction * take, quotes=(Quote(price, direction * rest),))

    def reward(step: Step) -> Scalar:
        """Return the gain over a paper portfolio that had the whole order at once."""
        if without_luck and draws_fair_price:
            # The shares that the closing order trades have an edge too, from the mid.
            unfilled = step.is_last * (total - direction * step.after.position)
            gain = step.edge + direction * unfilled * step.gap
        else:
            mid_change = step.after.book.mid - step.before.book.mid
            gain = step.pnl - direction * total * tick_value * mid_change
        return (gain - step.closing) / (total * tick_value)

    def is_over(view: View) -> Flag:
        return direction * view.position >= total

    if venue is None:
        venue = Venue(race=NoRace())
    if isinstance(venue, Venue):  # anything else is refused by the environment
        venue = dataclasses.replace(venue, max_position=min(venue.max_position, total))
    make = partial(
        TradingEnv,
        observe=observe,
        act=act,
        actions=len(_SLICES_TAKEN),
        reward=reward,
        is_over=is_over,
        final_position=direction * total,
        slots=1,
        latency=0.0,
    )
    return make(market, seconds, step=step_seconds, venue=venue, **options)


def _market_features(view: View, depth: float, direction: int) -> list[Array]:
    """Describe the book and the others' trades, mirrored if the `direction` is −1."""
    book = view.book
    sides = [book.bids, book.asks] if direction > 0 else [book.asks, book.bids]
    queues = [*sides[0][:2], *sides[1][:2]]
    flow = (view.market.bought - view.market.sold) / depth
    return [
        direction * book.imbalance,
        book.spread > 1,
        *(jnp.log((queue + 0.02 * depth) / depth) for queue in queues),  # finite for an empty one
        direction * jnp.sign(flow) * jnp.sqrt(jnp.abs(flow)),
    ]


def _quote_features(view: View, slot: int, side: int) -> list[Array]:
    """Say whether a slot's order is at the best price, and what share of that queue is ahead."""
    order = view.orders[slot]
    best_price = view.book.bid_price if side == BID else view.book.ask_price
    best_queue = view.book.bids[0] if side == BID else view.book.asks[0]
    is_at_best = (order.shares != 0) & (order.price == best_price)
    return [is_at_best, jnp.where(is_at_best, view.ahead[slot] / best_queue, 1)]
