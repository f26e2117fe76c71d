"""One step of the market: the pending event happens, and the next one is drawn."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from qrjax.model.book import Book, Event, Int, Queues, apply_event
from qrjax.model.clocks import SHORTEST_WAIT
from qrjax.model.events import KINDS
from qrjax.model.fusion import materialise
from qrjax.model.impact import Flow, Scalar, signed_root
from qrjax.model.parameters import Parameters, event_type
from qrjax.model.projection import Memory
from qrjax.model.pytree import lookup, select
from qrjax.model.random import Bits, Stream, random_bits
from qrjax.model.time import Time
from qrjax.model.wide import Wide

Flag = Bool[Array, ""]


class Pending(NamedTuple):
    """The market's next event, already drawn: its outcome, the state it came from, its time."""

    outcome: Int
    state: Int
    due: Time


class Reserve(NamedTuple):
    """Queues drawn ahead for the next time that a best queue empties.

    One event in a hundred needs them, so they are drawn once a round and not once a step. Draw
    number n serves depletion number n, which keeps a path free of how its steps are grouped.
    """

    queues: Queues
    number: Int


class World(NamedTuple):
    """The market's side of a path. `time` is that of the last change to it."""

    key: Bits
    time: Time
    book: Book
    memory: Memory
    flow: Flow
    pending: Pending
    draws: Int
    reserve: Reserve
    depletions: Int
    counts: tuple[Int, ...]
    volume: Wide
    log_probability: Any

    @property
    def has_reserve(self) -> Flag:
        return self.reserve.number == self.depletions


def start(params: Parameters, key: Bits) -> World:
    """A path at time zero: a stationary book, no past flow, and its first event pending."""
    word, _ = random_bits(key, 0, Stream.START)
    index = (word % jnp.uint32(len(params.starts.bid_price))).astype(jnp.int32)
    zero = jnp.int32(0)
    world = World(
        key=key,
        time=Time(zero, zero),
        book=jax.tree.map(lambda column: lookup(column, index), params.starts),
        memory=params.projection.init(),
        flow=() if params.impact is None else params.impact.init(),
        pending=Pending(zero, zero, Time(zero, zero)),
        draws=zero,
        reserve=Reserve(params.queues.draw(key, zero), zero),
        depletions=zero,
        counts=(zero,) * len(KINDS),
        volume=Wide.zero(),
        log_probability=None if params.scored is None else jnp.float32(0),
    )
    return draw_next(params, world, jnp.bool_(True))


def refill(params: Parameters, world: World) -> World:
    queues = params.queues.draw(world.key, world.depletions)
    return world._replace(reserve=Reserve(queues, world.depletions))


def happen(params: Parameters, world: World, event: Event, fires: Flag) -> World:
    """Apply a market event at the pending time. Where it does not fire, its size must be zero."""
    book = world.book
    time = materialise(select(fires, world.pending.due, world.time))
    wait, filled = materialise((time.since(world.time), book.filled(event)))
    memory = params.projection.update(world.memory, book, event, wait)
    return world._replace(
        time=time,
        book=materialise(apply_event(book, event, world.reserve.queues)),
        memory=select(fires, memory, world.memory),
        flow=_flow_after(params, world.flow, wait, signed_root(event.side, filled, params.mes[0])),
        depletions=world.depletions + jnp.int32(book.depleted_by(event)),
        counts=tuple(n + jnp.int32(fires & (event.kind == k)) for k, n in enumerate(world.counts)),
        volume=world.volume.add(filled),
    )


def draw_next(params: Parameters, world: World, where: Flag) -> World:
    """Draw the next event and its waiting time from the state that the world is in."""
    state = materialise(params.projection.state(world.memory, world.book, params.mes))
    bits = materialise(random_bits(world.key, world.draws, Stream.WAIT))
    outcome, world = _draw_outcome(params, world, state, where)
    wait = materialise(params.clock.wait(state, event_type(outcome), bits))
    due = world.time.after(jnp.maximum(wait, SHORTEST_WAIT))
    return world._replace(pending=select(where, Pending(outcome, state, due), world.pending))


def intervene(
    params: Parameters, world: World, now: Time, book: Book, trade: Scalar, where: Flag
) -> World:
    """Let an agent's order take effect at `now`: it left `book` and adds `trade` to the flow.

    If the projected state is as it was, the pending event stands. If not, the event is drawn again
    from the new state, and what is left of the wait is scaled by the ratio of the two states' mean
    waits. That is exact for the exponential clock. Starting a new wait would speed up the other
    clocks, since a wait that is under way tends to be a long one.
    """
    now = materialise(select(where, now, world.time))
    flow = _flow_after(params, world.flow, materialise(now.since(world.time)), trade)
    world = world._replace(time=now, book=book, flow=flow)

    old = world.pending
    state = materialise(params.projection.state(world.memory, book, params.mes))
    changed = where & (state != old.state)
    outcome, world = _draw_outcome(params, world, state, changed)
    pace = materialise(lookup(params.mean_wait, state)) / lookup(params.mean_wait, old.state)
    due = now.after(materialise(jnp.maximum(old.due.since(now) * pace, SHORTEST_WAIT)))
    return world._replace(pending=select(changed, Pending(outcome, state, due), old))


def _draw_outcome(params: Parameters, world: World, state: Int, where: Flag) -> tuple[Int, World]:
    bias = None if params.impact is None else materialise(params.impact.bias(world.flow))
    bits = materialise(random_bits(world.key, world.draws, Stream.EVENT))
    outcome = materialise(params.events.draw(state, bias, bits))
    if params.scored is not None:
        # Every draw counts, also one that an own order supersedes: it chose the waiting time.
        term = params.events.log_tilt(state, params.scored.bias(world.flow), outcome)
        world = world._replace(log_probability=jnp.where(where, term, 0) + world.log_probability)
    return outcome, world._replace(draws=world.draws + jnp.int32(where))


def _flow_after(params: Parameters, flow: Flow, elapsed: Scalar, trade: Scalar) -> Flow:
    if params.impact is None:
        return flow
    return materialise(params.impact.update(flow, elapsed, materialise(trade)))
