"""The agent that works one order with a strategy, books where its cost arises, and then stops."""

from typing import NamedTuple

import jax.numpy as jnp

from qrjax.engine.step import Order, World, outside_move
from qrjax.kernel.branches import when
from qrjax.model.book import Event
from qrjax.model.numerics import Flag, Int, Scalar
from qrjax.model.numerics.pytree import pytree, select
from qrjax.model.numerics.time import Time
from qrjax.model.numerics.wide import Wide
from qrjax.model.parameters import Parameters
from qrjax.trading.account import Fill, Tape
from qrjax.trading.overseers import Overseer
from qrjax.trading.trader import Desk


class Ledger(NamedTuple):
    """A broker's state: that of its trader, and the sums over its fills that split their cost.

    The *outside price* is where the price would be without the order, in ticks from the first bid.
    """

    desk: Desk
    twice_spread: Wide
    """The sum of signed shares times twice the price's distance from the mid just before."""
    outside: Scalar
    """The sum of signed shares times the outside price."""
    law: Scalar
    """The sum of signed shares times the impact law's part of the price, in ticks."""
    taken_value: Wide
    """The sum of unsigned shares times the price, over the fills that took liquidity."""
    last_fill: Time
    """The time of the latest fill."""
    last_outside: Scalar
    """The outside price at the latest step, at which unfilled shares are marked."""

    def noted(self, fill: Fill, passive: Flag, params: Parameters, world: World) -> "Ledger":
        """Book a step's fill, which may have no shares. `world` is the market just before it."""
        outside = outside_move(params, world, fill.time, self.desk.account.origin)
        law_state = world.influences.get("law")

        def with_fill() -> Ledger:
            shares = jnp.float32(fill.shares)
            twice_distance = 2 * fill.price - fill.twice_mid
            taken = jnp.where(passive, 0, jnp.abs(fill.shares))
            return self._replace(
                twice_spread=self.twice_spread.add_product(fill.shares, twice_distance),
                outside=self.outside + shares * outside,
                law=self.law + shares * law_state.impact if law_state else self.law,
                taken_value=self.taken_value.add_product(taken, fill.price),
                last_fill=select(fill.shares == 0, self.last_fill, fill.time),
            )

        ledger = when(fill.shares != 0, with_fill, self)
        return ledger._replace(last_outside=outside)


@pytree
class Broker(Overseer):
    """An agent that runs its trader until an order is done, and keeps a `Ledger` of the fills."""

    shares: Int
    """The order's signed size. The path ends when the position reaches it."""

    _checkpoint_label = "broker"

    def init(self, params: Parameters, world: World) -> Ledger:
        # The market's VWAP needs the tape, whether or not the strategy reads it.
        desk = self.trader.init(params, world)._replace(tape=Tape.blank(world.book))
        zero = jnp.float32(0)
        return Ledger(
            desk=desk,
            twice_spread=Wide.zero(),
            outside=zero,
            law=zero,
            taken_value=Wide.zero(),
            last_fill=world.time,
            last_outside=zero,
        )

    def is_done(self, state: Ledger) -> Flag:
        return state.desk.account.position == self.shares

    def alarm(self, state: Ledger) -> Time:
        # Once the order is done, an alarm in the past holds the market still.
        in_the_past = Time(jnp.int32(-1), jnp.int32(0))
        return select(self.is_done(state), in_the_past, state.desk.alarm)

    def wake(self, state: Ledger, params: Parameters, world: World, awake: Flag) -> Ledger:
        return super().wake(state, params, world, awake & ~self.is_done(state))

    def act(
        self, state: Ledger, params: Parameters, world: World, awake: Flag
    ) -> tuple[Ledger, Order]:
        return super().act(state, params, world, awake & ~self.is_done(state))

    def observe(
        self,
        state: Ledger,
        params: Parameters,
        before: World,
        after: World,
        event: Event,
        fired: Flag,
    ) -> tuple[Ledger, World]:
        state, after = super().observe(state, params, before, after, event, fired)
        fill = Fill.of(after.time, before.book, state.desk.traded, fired)
        # A fill that comes with an event of the market is that of a resting order.
        return state.noted(fill, passive=fired, params=params, world=before), after
