"""Position and cash, exact to the share and the tick."""

from typing import NamedTuple

import jax.numpy as jnp

from qrjax.model.book import Book, Int
from qrjax.model.impact import Scalar
from qrjax.model.wide import Wide


class Account(NamedTuple):
    """Cash is in ticks times shares. Fees follow from the two volumes, on the host."""

    position: Int
    cash: Wide
    origin: Int
    entry: Scalar
    """The open position's average price, in ticks from `origin`, where float32 is precise."""
    made: Wide
    taken: Wide
    sent: Wide
    """Shares of all orders, filled or not."""
    orders: Int
    races: Int
    races_lost: Int
    roots: Scalar
    """Σ √V over its market orders, as the paper's feedback counted them."""
    largest_quote: Int

    @classmethod
    def open(cls, book: Book) -> "Account":
        zero, none, wide = jnp.int32(0), jnp.float32(0), Wide.zero()
        return cls(zero, wide, book.bid_price, none, wide, wide, wide, zero, zero, zero, none, zero)

    def fill(self, shares: Int, price: Int, *, maker: bool) -> "Account":
        """Book signed shares at a price. Zero shares change nothing."""
        position = self.position + shares
        opened = jnp.where(self.position * jnp.sign(shares) >= 0, shares, 0)
        opened = jnp.where(jnp.sign(position) * self.position < 0, position, opened)
        share = jnp.float32(opened) / jnp.float32(jnp.where(position == 0, 1, position))
        return self._replace(
            position=position,
            cash=self.cash.add_product(-shares, price),
            entry=self.entry + share * (jnp.float32(price - self.origin) - self.entry),
            made=self.made.add(jnp.abs(shares)) if maker else self.made,
            taken=self.taken if maker else self.taken.add(jnp.abs(shares)),
        )

    def pnl(self, book: Book) -> Scalar:
        """Marked to the mid, before fees."""
        at_bid = self.cash.add_product(self.position, book.bid_price).to_float()
        return at_bid + jnp.float32(self.position) * jnp.float32(book.spread) / 2
