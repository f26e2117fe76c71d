"""The agent that works one order with a strategy, notes where its cost arises, and then stops."""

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
    """Sums over fills of their signed shares times something."""

    desk: Desk
    twice_spread: Wide
    """Times twice the price's distance from the mid just before."""
    outside: Scalar
    """Times where the price would have been without the order, in ticks from the first bid."""
    law: Scalar
    """Times the impact law's part of the price, in ticks."""
    taken_value: Wide
    """Of unsigned shares times the price, for fills that took liquidity."""
    last_fill: Time
    last_outside: Scalar
    """Where the price would be now without the order. It is no sum."""

    def noted(self, fill: Fill, passive: Flag, params: Parameters, world: World) -> "Ledger":
        outside = outside_move(params, world, fill.time, self.desk.account.origin)
        held = world.influences.get("law")

        def booked() -> Ledger:
            shares = jnp.float32(fill.shares)
            distance = 2 * fill.price - fill.twice_mid
            taken = jnp.where(passive, 0, jnp.abs(fill.shares))
            return self._replace(
                twice_spread=self.twice_spread.add_product(fill.shares, distance),
                outside=self.outside + shares * outside,
                law=self.law + shares * held.impact if held else self.law,
                taken_value=self.taken_value.add_product(taken, fill.price),
                last_fill=select(fill.shares == 0, self.last_fill, fill.time),
            )

        return when(fill.shares != 0, booked, self)._replace(last_outside=outside)


@pytree
class Broker(Overseer):
    shares: Int
    """Signed. The path ends when the position is this."""

    _checkpoint_label = "broker"

    def init(self, params: Parameters, world: World) -> Ledger:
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
        """Once it is done, an alarm in the past holds the market still."""
        return select(self.is_done(state), Time(jnp.int32(-1), jnp.int32(0)), state.desk.alarm)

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
        return state.noted(fill, fired, params, before), after
