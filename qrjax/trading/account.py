"""What a trader records of trades: its own account, its fills, and the tape of the others."""

from typing import NamedTuple

import jax.numpy as jnp

from qrjax.engine.record import Log, Transition
from qrjax.model.book import Book, Event
from qrjax.model.numerics import Flag, Int, Scalar
from qrjax.model.numerics.pytree import pytree, select
from qrjax.model.numerics.time import Time
from qrjax.model.numerics.wide import Wide
from qrjax.trading.outbox import FARTHEST_PRICE
from qrjax.trading.strategy import Quote, Trades


class TradingAccount(NamedTuple):
    """A trader's position and cash, exact to the share and the tick.

    It holds no fees, since they follow from the two volumes.
    """

    position: Int
    cash: Wide
    """The cash, in ticks times shares."""
    origin: Int
    """The first bid. Floats count prices from here, where float32 is precise."""
    entry: Scalar
    """The open position's average price, in ticks from `origin`."""
    made: Wide
    """The shares filled while they rested."""
    taken: Wide
    """The shares filled by taking liquidity."""
    sent: Wide
    """The shares of all orders, filled or not."""
    orders: Int
    """The number of those orders."""
    races: Int
    """How often a market event arrived before an order that takes."""
    races_lost: Int
    """How often nothing of the order then got through."""

    # The rest serves the checks that follow a run, which warn of orders outside a market's range.
    roots: Scalar
    """Σ √V over the market orders, as the paper's feedback counted them."""
    largest_quote: Int
    """The shares of the largest order that has rested."""
    stray_price: Int
    """The last price that was sent far from the first bid, as one in currency would be; or 0."""

    @classmethod
    def open(cls, book: Book) -> "TradingAccount":
        zero = jnp.int32(0)
        return cls(
            position=zero,
            cash=Wide.zero(),
            origin=book.bid_price,
            entry=jnp.float32(0),
            made=Wide.zero(),
            taken=Wide.zero(),
            sent=Wide.zero(),
            orders=zero,
            races=zero,
            races_lost=zero,
            roots=jnp.float32(0),
            largest_quote=zero,
            stray_price=zero,
        )

    def count_sent(self, orders: tuple[Quote, ...]) -> "TradingAccount":
        """Count orders that are being sent. One of zero shares changes nothing."""
        account = self
        for price, shares in orders:
            is_sent = shares != 0
            has_limit = jnp.abs(price) < FARTHEST_PRICE
            is_far = 3 * jnp.abs(price - self.origin) > jnp.abs(self.origin)
            account = account._replace(
                sent=account.sent.add(jnp.abs(shares)),
                orders=account.orders + jnp.int32(is_sent),
                stray_price=jnp.where(is_sent & has_limit & is_far, price, account.stray_price),
            )
        return account

    def fill(self, shares: Int, price: Int, passive: Flag | bool) -> "TradingAccount":
        """Book signed shares at a price. Zero shares change nothing."""
        position = self.position + shares

        # Only shares that open a position move its average price. A fill through zero closes the
        # old position, and opens all of the new one.
        adds = self.position * jnp.sign(shares) >= 0
        reverses = jnp.sign(position) * self.position < 0
        opened = jnp.where(adds, shares, 0)
        opened = jnp.where(reverses, position, opened)
        weight = jnp.float32(opened) / jnp.float32(jnp.where(position == 0, 1, position))
        return self._replace(
            position=position,
            cash=self.cash.add_product(-shares, price),
            entry=self.entry + weight * (jnp.float32(price - self.origin) - self.entry),
            made=select(passive, self.made.add(jnp.abs(shares)), self.made),
            taken=select(passive, self.taken, self.taken.add(jnp.abs(shares))),
        )

    def pnl(self, book: Book) -> Scalar:
        """Return the P&L in ticks times shares, marked to the mid and before fees."""
        at_bid = self.cash.add_product(self.position, book.bid_price).to_float()
        return at_bid + jnp.float32(self.position) * jnp.float32(book.spread) / 2


class Fill(NamedTuple):
    """What a trader traded in one step."""

    time: Time
    price: Int
    shares: Int
    """The signed shares, which are 0 if it traded nothing."""
    twice_mid: Int
    """Twice the mid just before, which is a whole number of ticks."""

    @classmethod
    def of(cls, time: Time, book: Book, shares: Int, passive: Flag) -> "Fill":
        """Price a fill from the `book` before it, since every fill is at a best price."""
        is_at_ask = (shares > 0) != passive
        return cls(
            time=time,
            price=jnp.where(is_at_ask, book.ask_price, book.bid_price),
            shares=shares,
            twice_mid=book.bid_price + book.ask_price,
        )


@pytree
class EveryFill(Log):
    """A recorder that keeps a trader's first `capacity` fills, each with whether it was passive.

    Orders that one trade fills count as one fill.

        path = simulate_path(params, key, 60.0, agent=trader, recorder=EveryFill(1000))
        fills, passive = path.record.values
    """

    _checkpoint_label = "fills"

    def row(self, transition: Transition) -> tuple[Flag, tuple[Fill, Flag]]:
        shares = transition.agent.traded
        passive = transition.fired  # only a market event can fill a resting order
        return shares != 0, (
            Fill.of(transition.after.time, transition.before.book, shares, passive),
            passive,
        )


class Tape(NamedTuple):
    """The running totals of the others' trades, from which a strategy's `Trades` are made."""

    value: Wide
    """Σ shares · price since the start. The other fields are those of `Trades`."""
    bought: Int
    sold: Int
    last_price: Int
    last_shares: Int

    @classmethod
    def blank(cls, book: Book) -> "Tape":
        zero = jnp.int32(0)
        return cls(Wide.zero(), bought=zero, sold=zero, last_price=book.bid_price, last_shares=zero)

    def after(self, book: Book, event: Event) -> "Tape":
        """Add what an event trades when it meets the `book`."""
        shares = event.side * book.filled(event)
        price = book.price(event.side)
        return Tape(
            value=self.value.add_product(jnp.abs(shares), price),
            bought=self.bought + jnp.maximum(shares, 0),
            sold=self.sold - jnp.minimum(shares, 0),
            last_price=jnp.where(shares == 0, self.last_price, price),
            last_shares=jnp.where(shares == 0, self.last_shares, shares),
        )

    def mark_seen(self) -> "Tape":
        """Restart the totals that count from the strategy's last call."""
        return self._replace(bought=jnp.int32(0), sold=jnp.int32(0))

    def trades(self, volume: Wide) -> Trades:
        """Return what a strategy sees, given the `volume` that the market keeps itself."""
        shares = volume.to_float()
        mean_price = self.value.to_float() / jnp.maximum(shares, 1)
        return Trades(
            volume=shares,
            vwap=jnp.where(shares > 0, mean_price, jnp.float32(self.last_price)),
            bought=self.bought,
            sold=self.sold,
            last_price=self.last_price,
            last_shares=self.last_shares,
        )
