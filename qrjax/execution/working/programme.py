"""The agent that works several orders in one book, or any order that meets a close.

The orders are traders of a `Crowd`, so each meets the others' impact. At a close the agent holds
the auction, and then lets the night pass. Both move the price at once, which a book cannot follow.
So the book stays where it is, and its prices from then on stand for ones that are a *shift* higher.

Prices count in ticks from the first bid.
"""

import dataclasses
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int32

from qrjax.engine.agent import Agent
from qrjax.engine.step import Order, World, outside_move
from qrjax.execution.working.strategies import Timed
from qrjax.kernel.branches import when
from qrjax.model.book import Event
from qrjax.model.influences.fair_price import FairPrice
from qrjax.model.influences.protocol import OwnTrade
from qrjax.model.numerics import Flag, Int, Scalar
from qrjax.model.numerics.pytree import lookup, pytree, select
from qrjax.model.numerics.random import Noise, Stream
from qrjax.model.numerics.time import Time
from qrjax.model.parameters import Parameters
from qrjax.trading.account import Fill
from qrjax.trading.crowd import Crowd, CrowdState
from qrjax.trading.trader import Desk

MOST_DAYS = 30


class Terms(NamedTuple):
    """What the agent knows of one order, beside the trader who works it in the book."""

    shares: Int
    """Its signed size, with what goes to auctions."""
    start: Time
    end: Time
    limit: Int
    """Its worst price in an auction."""
    due_at_close: Int32[Array, " days"]
    """The signed shares that it should have traded in auctions, by the end of each day."""


class Closes(NamedTuple):
    """When the market closes, and what happens then."""

    first: Time
    day: Int
    """The seconds of trading from one close to the next."""
    auction_volume: Scalar
    """The shares that others trade in an auction."""
    auction_seconds: Scalar
    """The time in which the book trades as many. To the impact law, an auction lasts so long."""
    nights: Int
    """The number of closes after which trading goes on."""
    night_seconds: Scalar
    """The seconds of trading that a night counts as."""


class Prices(NamedTuple):
    """What the cost of a fill is split by, at one moment."""

    outside: Scalar
    """Where the price would be without the orders."""
    fair: Scalar
    """The move of a drawn fair price from the first mid."""
    law: Scalar
    """The impact law's part of the price."""


class Books(NamedTuple):
    """The sums over one order's fills, and over the market's trades while it is open."""

    position: Int
    """The signed shares that it has traded in the book."""
    closed: Int
    """Those that it has traded in auctions."""
    beside_account: Scalar
    """What it paid that its trader's account lacks: the shift, and the auctions' prices."""
    spread: Scalar
    """The sum of signed shares times the price's distance from the mid just before."""
    at_fills: Prices
    """The sums of signed shares times each of the prices."""
    last: Prices
    """The prices when it was last open, at which unfilled shares are marked."""
    last_fill: Time
    volume: Scalar
    value: Scalar
    """The sum of all trades' shares times their prices."""

    def with_fill(self, shares: Int, time: Time, prices: Prices) -> "Books":
        weight = jnp.float32(shares)
        sums = (total + weight * price for total, price in zip(self.at_fills, prices, strict=True))
        return self._replace(
            at_fills=Prices._make(sums), last_fill=select(shares == 0, self.last_fill, time)
        )

    def with_trade(self, shares: Scalar, price: Scalar) -> "Books":
        return self._replace(volume=self.volume + shares, value=self.value + shares * price)


class Progress(NamedTuple):
    """A programme's state."""

    crowd: CrowdState
    books: tuple[Books, ...]
    shift: Scalar
    closes: Int
    """The number of closes so far."""
    is_closing: Flag
    """Whether this step is a close."""

    @property
    def origin(self) -> Int:
        return self.crowd.desks[0].account.origin


@pytree
class Programme(Agent[Progress]):
    """Orders in one market. Each trader's strategy is `Timed`."""

    crowd: Crowd
    orders: tuple[Terms, ...]
    closes: Closes | None
    """It is None if no order meets a close."""

    @property
    def acts_often(self) -> bool:
        return self.crowd.acts_often

    def padded(self) -> "Programme":
        return dataclasses.replace(self, crowd=self.crowd.padded())

    def init(self, params: Parameters, world: World) -> Progress:
        none = jnp.int32(0)
        zero = jnp.float32(0)
        no_prices = Prices(outside=zero, fair=zero, law=zero)
        blank = Books(
            position=none,
            closed=none,
            beside_account=zero,
            spread=zero,
            at_fills=no_prices,
            last=no_prices,
            last_fill=world.time,
            volume=zero,
            value=zero,
        )
        return Progress(
            crowd=self.crowd.init(params, world),
            books=tuple(blank._replace(last_fill=order.start) for order in self.orders),
            shift=zero,
            closes=none,
            is_closing=jnp.bool_(False),
        )

    def is_done(self, state: Progress) -> Flag:
        pairs = zip(self.orders, state.books, strict=True)
        return reduce(jnp.logical_and, [_is_filled(order, books) for order, books in pairs])

    def alarm(self, state: Progress) -> Time:
        # Once all is done, an alarm in the past holds the market still.
        in_the_past = Time(jnp.int32(-1), jnp.int32(0))
        alarm = self.crowd.alarm(state.crowd).earliest(self._next_close(state))
        return select(self.is_done(state), in_the_past, alarm)

    def rest(self, state: Progress) -> Progress:
        return state._replace(crowd=self.crowd.rest(state.crowd))

    def admit(self, state: Progress, world: World, event: Event) -> Event:
        return self.crowd.admit(state.crowd, world, event)

    def filled_by(self, state: Progress, world: World, event: Event) -> OwnTrade:
        return self.crowd.filled_by(state.crowd, world, event)

    def wake(self, state: Progress, params: Parameters, world: World, awake: Flag) -> Progress:
        awake &= ~self.is_done(state)
        is_close_next = self._is_close_next(state)
        crowd = self.crowd if self.closes is None else _with_shifted_limits(self.crowd, state.shift)
        return state._replace(
            crowd=crowd.wake(state.crowd, params, world, awake & ~is_close_next),
            is_closing=awake & is_close_next,
        )

    def act(
        self, state: Progress, params: Parameters, world: World, awake: Flag
    ) -> tuple[Progress, Order]:
        awake &= ~self.is_done(state) & ~self._is_close_next(state)
        crowd, order = self.crowd.act(state.crowd, params, world, awake)
        return state._replace(crowd=crowd), order

    def observe(
        self,
        state: Progress,
        params: Parameters,
        before: World,
        after: World,
        event: Event,
        fired: Flag,
    ) -> tuple[Progress, World]:
        crowd, after = self.crowd.observe(state.crowd, params, before, after, event, fired)
        state = state._replace(crowd=crowd)
        state = state._replace(books=self._booked(state, params, before, after.time, event, fired))
        if self.closes is None:
            return state, after

        unchanged = (state.books, state.shift, after.influences)

        def close() -> tuple[tuple[Books, ...], Scalar, dict]:
            closed, world = self._auction(state, params, after)
            closed, world = self._night(closed, params, world)
            changed = (closed.books, closed.shift, world.influences)
            return select(state.is_closing, changed, unchanged)

        books, shift, influences = when(state.is_closing, close, unchanged)
        state = state._replace(
            books=books,
            shift=shift,
            closes=state.closes + jnp.int32(state.is_closing),
            is_closing=jnp.bool_(False),
        )
        return state, after._replace(influences=influences)

    def _next_close(self, state: Progress) -> Time:
        if self.closes is None:
            return Time.never()
        first = self.closes.first
        return first._replace(seconds=first.seconds + state.closes * self.closes.day)

    def _is_close_next(self, state: Progress) -> Flag:
        """Whether the close comes before all that any trader has to do."""
        return self.crowd.alarm(state.crowd).is_after(self._next_close(state))

    def _booked(
        self,
        state: Progress,
        params: Parameters,
        before: World,
        time: Time,
        event: Event,
        fired: Flag,
    ) -> tuple[Books, ...]:
        """Enter a step in each order's books."""
        prices = _prices(state, params, before, time)
        desks = state.crowd.desks
        taken = jnp.where(fired, 0, sum(desk.traded for desk in desks))
        traded = before.book.filled(event) + jnp.abs(taken)
        side = jnp.where(fired, event.side, jnp.sign(taken))
        are_open = [
            _is_open(x, books, time) for x, books in zip(self.orders, state.books, strict=True)
        ]

        def with_trade(books: Books, desk: Desk, is_open: Flag) -> Books:
            # A resting order is filled by the market's event, or else by another of the orders.
            passive = fired | (desk.traded == 0)
            fill = Fill.of(time, before.book, desk.account.position - books.position, passive)
            shares = jnp.float32(fill.shares)
            books = books.with_fill(fill.shares, time, prices)._replace(
                position=desk.account.position,
                beside_account=books.beside_account + shares * state.shift,
                spread=books.spread + shares * jnp.float32(2 * fill.price - fill.twice_mid) / 2,
            )
            price = jnp.float32(before.book.price(side) - state.origin) + state.shift
            return books.with_trade(jnp.float32(jnp.where(is_open, traded, 0)), price)

        def with_trades() -> tuple[Books, ...]:
            return tuple(map(with_trade, state.books, desks, are_open))

        booked = when(traded > 0, with_trades, state.books)
        return tuple(
            books._replace(last=select(is_open, prices, books.last))
            for books, is_open in zip(booked, are_open, strict=True)
        )

    def _auction(self, state: Progress, params: Parameters, world: World) -> tuple[Progress, World]:
        """Fill what is due at one price, which has the whole impact of those shares."""
        assert self.closes is not None
        closes = self.closes
        time = self._next_close(state)
        prices = _prices(state, params, world, time)
        day = jnp.minimum(state.closes, MOST_DAYS - 1)
        pairs = list(zip(self.orders, state.books, strict=True))
        are_open = [_is_open(order, books, time) for order, books in pairs]

        def after_trading(shares: list[Int]) -> tuple[Progress, World]:
            own = OwnTrade(sum(shares, jnp.int32(0)), self.crowd.traders[0].self_impact)
            return _after_a_stretch(state, params, world, own, closes.auction_seconds)

        # An order stays out if the price, with all orders in, would be beyond its limit.
        due = [lookup(order.due_at_close, day) - books.closed for order, books in pairs]
        _, with_all = after_trading(due)
        price_with_all = prices.outside + with_all.influences["law"].impact
        fills = []
        for order, shares, is_open in zip(self.orders, due, are_open, strict=True):
            beyond = jnp.sign(shares) * (price_with_all - jnp.float32(order.limit - state.origin))
            fills.append(jnp.where(is_open & (beyond <= 0), shares, 0))

        closed, world = after_trading(fills)
        prices = prices._replace(law=world.influences["law"].impact)
        price = prices.outside + prices.law
        volume = closes.auction_volume + sum(jnp.float32(jnp.abs(shares)) for shares in fills)
        all_books = []
        for books, shares, is_open in zip(state.books, fills, are_open, strict=True):
            books = books.with_fill(shares, time, prices)._replace(
                closed=books.closed + shares,
                beside_account=books.beside_account + jnp.float32(shares) * price,
            )
            all_books.append(books.with_trade(jnp.where(is_open, volume, 0), price))
        return closed._replace(books=tuple(all_books)), world

    def _night(self, state: Progress, params: Parameters, world: World) -> tuple[Progress, World]:
        """Let impact decay and the price jump, unless the programme ends at this close."""
        assert self.closes is not None
        assert isinstance(params.fair_price, FairPrice)
        seconds = jnp.where(state.closes < self.closes.nights, self.closes.night_seconds, 0)
        state, world = _after_a_stretch(state, params, world, OwnTrade.none(), seconds)
        # A normal number with an exponential variance has Laplace's tails, as news at night does.
        noise = Noise(world.key, state.closes, Stream.NIGHT)
        deviation = params.fair_price.deviation * jnp.sqrt(-jnp.log(noise.uniform()) * seconds)
        return state._replace(shift=state.shift + deviation * noise.normal(1)), world


def _is_filled(order: Terms, books: Books) -> Flag:
    return books.position + books.closed == order.shares


def _is_open(order: Terms, books: Books, time: Time) -> Flag:
    return ~(order.start.is_after(time) | time.is_after(order.end) | _is_filled(order, books))


def _prices(state: Progress, params: Parameters, world: World, time: Time) -> Prices:
    fair = jnp.float32(0)
    if isinstance(params.fair_price, FairPrice):
        walk = world.influences["fair_price"]
        fair = walk.offset + params.fair_price.unit * jnp.float32(walk.level) + state.shift
    return Prices(
        outside=outside_move(params, world, time, state.origin) + state.shift,
        fair=fair,
        law=world.influences["law"].impact,
    )


def _after_a_stretch(
    state: Progress, params: Parameters, world: World, own: OwnTrade, seconds: Scalar
) -> tuple[Progress, World]:
    """Run the impact law over `seconds` that the book does not see, and shift by what it moves."""
    assert params.law is not None
    before = world.influences["law"]
    after = params.law.after_a_stretch(before, own, seconds, world.time, world.period)
    move = after.impact - before.impact
    # The price that the book follows is the fair price plus the impact, and stays as it was.
    walk = world.influences["fair_price"]
    influences = {"law": after, "fair_price": walk._replace(offset=walk.offset - move)}
    world = world._replace(influences=world.influences | influences)
    return state._replace(shift=state.shift + move), world


def _with_shifted_limits(crowd: Crowd, shift: Scalar) -> Crowd:
    traders = []
    for trader in crowd.traders:
        assert isinstance(trader.strategy, Timed)
        traders.append(dataclasses.replace(trader, strategy=trader.strategy.shifted(shift)))
    return Crowd(tuple(traders))
