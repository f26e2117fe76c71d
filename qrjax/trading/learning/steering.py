"""A path whose first trader is steered from outside the loop, one decision at a time.

Its agent is a `Crowd`, in which any further traders are rivals who run their own strategies.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from qrjax.engine.advance import advance
from qrjax.engine.path import PackedPath
from qrjax.engine.setup import Path, Setup
from qrjax.engine.step import World, sized
from qrjax.kernel.loop import Stepped, shapes_of
from qrjax.kernel.rows import Rows, packed, unpacked
from qrjax.model.book import Queues, reindex
from qrjax.model.events import ASK, BID
from qrjax.model.influences.fair_price import FairPrice
from qrjax.model.numerics import Flag, Int, Scalar
from qrjax.model.numerics.pytree import pytree
from qrjax.model.parameters import Parameters
from qrjax.trading.crowd import Crowd
from qrjax.trading.resting import Orders, others_queues
from qrjax.trading.strategy import View
from qrjax.trading.trader import Decision, Desk, HasSizes, Trader, VisibleMarket


@pytree
class SteeredTrader(Trader):
    """A trader that carries out a given decision when it wakes, and does not call its strategy."""

    decision: Decision | None = None

    _checkpoint_label = "steered"

    def keeps_tape(self, desk: Desk, params: HasSizes, world: VisibleMarket) -> bool:
        return True  # the caller may read any of the view

    def decide(self, desk: Desk, view: View, awake: Flag) -> Decision:
        assert self.decision is not None
        return self.decision


def steer_first(crowd: Crowd) -> Crowd:
    """Return the crowd with its first trader steered."""
    first, *rivals = crowd.traders
    return Crowd((SteeredTrader(**vars(first)), *rivals))


def steered_trader(setup: Setup) -> SteeredTrader:
    trader = _crowd(setup).traders[0]
    assert isinstance(trader, SteeredTrader)
    return trader


def steered_desk(path: Path) -> Desk:
    return path.agent.seats[0].desk


def _crowd(setup: Setup) -> Crowd:
    assert isinstance(setup.agent, Crowd)
    return setup.agent


class Pause(NamedTuple):
    """A path that waits for the steered trader's next decision, or has ended."""

    path: Path
    view: View
    """What that trader sees."""

    @classmethod
    def of(cls, setup: Setup, packed_path: PackedPath) -> "Pause":
        path = packed_path.unpack()
        desk, world = path.agent.seen_from(0, path.world)
        desk = desk._replace(alarm=desk.alarm.earliest(setup.horizon))
        return cls(path, steered_trader(setup).view(desk, setup.params, world))


def carry_out(
    decision: Decision, setup: Setup, path: PackedPath, *, calls_before: Int, backend: str | None
) -> PackedPath:
    """Run a path through the decision that is due, and on until the next one or its end.

    `calls_before` is the steered desk's count of calls in that path.
    """
    # Each array that XLA passes to the kernel has a fixed cost, so these go as one row of words.
    passed = (decision, calls_before)
    shapes = shapes_of(passed)

    def step(arguments: tuple[Setup, Rows], path: Path) -> Stepped:
        setup, row = arguments
        decision, calls_before = unpacked(row, shapes)
        return _advance_until_asked(_with_decision(setup, decision), path, calls_before)

    return path.run(step, (setup, packed(passed, xp=jnp)), backend=backend)


def _with_decision(setup: Setup, decision: Decision) -> Setup:
    told = dataclasses.replace(steered_trader(setup), decision=decision)
    rivals = _crowd(setup).traders[1:]
    return setup._replace(agent=Crowd((told, *rivals)))


def _advance_until_asked(setup: Setup, path: Path, calls_before: Int) -> Stepped:
    """Take the engine's step, and stop if the next one would wake the steered trader again."""
    stepped = advance(setup, path)
    path = stepped.state
    desk = steered_desk(path)

    # The kernel may put a turn off, so the given decision need not come in the first step.
    has_decided = desk.calls > calls_before
    is_before_rivals = ~desk.alarm.is_after(setup.agent.alarm(path.agent))
    is_before_market = path.world.pending.due.is_after(desk.alarm)
    is_asked = has_decided & ~desk.has_work & is_before_rivals & is_before_market
    return Stepped(path, stepped.has_ended | is_asked)


class FairPriceTerms(NamedTuple):
    """How the steered trader's account stands to the fair price, in currency."""

    pnl: Scalar
    """What the fair price's moves have given the account since the start."""
    gap: Scalar
    """The fair price less the mid, for one share."""


def fair_price_terms(setup: Setup, path: Path) -> FairPriceTerms:
    """Work them out for a path. Both are zero in a market that draws no fair price."""
    fair_price = setup.params.fair_price
    if not isinstance(fair_price, FairPrice):
        return FairPriceTerms(pnl=jnp.float32(0), gap=jnp.float32(0))
    walk = path.world.influences["fair_price"]
    seat = path.agent.seats[0]
    tick_value = steered_trader(setup).tick_value
    gain = -seat.paid.add_product(-seat.desk.account.position, walk.level).to_float()
    # The bias is counted from the micro-price, which lies half the imbalance above the mid.
    gap = fair_price.bias(walk, path.book) + path.book.imbalance / 2
    return FairPriceTerms(
        pnl=jnp.float32(fair_price.unit * tick_value * gain), gap=jnp.float32(tick_value * gap)
    )


def closing_cost(setup: Setup, path: Path, shares: Int) -> Scalar:
    """Return the currency that an episode's last market order pays beyond the mid, with its fee.

    No latency or race keeps these signed `shares` from trading.
    """
    trader = steered_trader(setup)
    ticks = sweep_cost(setup.params, path.world, steered_desk(path).orders, shares)
    return jnp.float32(trader.tick_value * ticks + trader.taker_fee * jnp.float32(jnp.abs(shares)))


class _SweepState(NamedTuple):
    left: Int
    """The shares still to take."""
    price: Int
    """The price of the first of `queues`, in ticks beyond the best price at the start."""
    queues: Queues
    depletions: Int
    """The world's count of emptied queues, which decides those that come into view next."""
    paid: Scalar
    """What was paid beyond the best price, in ticks times shares."""


def sweep_cost(params: Parameters, world: World, own: Orders, shares: Int) -> Scalar:
    """Return what a market order of signed `shares` pays beyond the mid, in ticks times shares.

    It takes one queue after another, without the sender's `own` resting orders, and meets the same
    hidden queues as it would in the engine's step. Nothing follows it, so only its cost is worked
    out, which is far less to compile than the step.
    """
    zero = jnp.int32(0)

    def take_a_queue(sweep: _SweepState) -> _SweepState:
        taken = jnp.minimum(sweep.left, sweep.queues[0])
        hidden = sized(params.queues.draw(world.key, sweep.depletions), world.period)
        emptied = (zero, *sweep.queues[1:])
        price, queues = reindex(ASK, sweep.price, emptied, zero, zero, hidden)
        return _SweepState(
            left=sweep.left - taken,
            price=price,
            queues=queues,
            depletions=sweep.depletions + 1,
            paid=sweep.paid + jnp.float32(taken) * jnp.float32(sweep.price),
        )

    side = jnp.where(shares > 0, jnp.int32(ASK), BID)
    size = jnp.abs(shares)
    start = _SweepState(
        left=size,
        price=zero,
        queues=others_queues(own, world.book, side),
        depletions=world.depletions,
        paid=jnp.float32(0),
    )
    end = jax.lax.while_loop(lambda sweep: sweep.left > 0, take_a_queue, start)
    return end.paid + jnp.float32(size) * jnp.float32(world.book.spread) / 2
