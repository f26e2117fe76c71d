"""One step of the market: the pending event happens, and the next one is drawn."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from qrjax.model.book import Book, Event, Int, Queues, apply_event
from qrjax.model.clocks import SHORTEST_WAIT
from qrjax.model.events import KINDS, TRADE
from qrjax.model.fusion import materialise
from qrjax.model.impact import Flow, Impact, Scalar, signed_root
from qrjax.model.parameters import Parameters, event_type
from qrjax.model.projection import Memory
from qrjax.model.pytree import cast_like, lookup, select, strong
from qrjax.model.random import Bits, Noise, Stream, random_bits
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
    """The market's side of a path. `time` is that of the last change to it.

    `carried` is the seconds from the last market event to `time`, which own orders move on.
    """

    key: Bits
    day: Any
    time: Time
    book: Book
    memory: Memory
    flow: Flow
    signal: Any
    alpha: Scalar
    carried: Scalar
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
    signal, alpha = (), jnp.float32(0)
    if params.signal is not None:
        signal = strong(params.signal.init(Noise(key, zero, Stream.SIGNAL)))
        alpha = jnp.float32(params.signal.value(signal))
    world = World(
        key=key,
        day=params.activity and params.activity.init(Noise(key, zero, Stream.ACTIVITY)),
        time=Time(zero, zero),
        book=jax.tree.map(lambda column: lookup(column, index), params.starts),
        memory=strong(params.projection.init()),
        flow=() if params.impact is None else params.impact.init(),
        signal=signal,
        alpha=alpha,
        carried=jnp.float32(0),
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
    elapsed, filled = materialise((time.since(world.time), book.filled(event)))
    wait = elapsed + world.carried
    world = world._replace(
        time=time,
        book=materialise(apply_event(book, event, world.reserve.queues)),
        memory=_remember(params, world, event, wait, fires),
        flow=_flow_after(
            params, world.flow, elapsed, signed_root(event.side, filled, params.mes[0])
        ),
        carried=jnp.where(fires, 0, world.carried),
        depletions=world.depletions + jnp.int32(book.depleted_by(event)),
        counts=tuple(n + jnp.int32(fires & (event.kind == k)) for k, n in enumerate(world.counts)),
        volume=world.volume.add(filled),
    )
    if params.signal is None:
        return world
    noise = Noise(world.key, sum(world.counts, jnp.int32(0)), Stream.SIGNAL)
    moved = cast_like(params.signal.update(world.signal, wait, world.book, noise), world.signal)
    signal = materialise(select(fires, moved, world.signal))
    return world._replace(signal=signal, alpha=jnp.float32(params.signal.value(signal)))


def draw_next(params: Parameters, world: World, where: Flag) -> World:
    """Draw the next event and its waiting time from the state that the world is in."""
    state = materialise(params.projection.state(world.memory, world.book, params.mes))
    bits = materialise(random_bits(world.key, world.draws, Stream.WAIT))
    outcome, world = _draw_outcome(params, world, state, where)
    wait = materialise(params.clock.wait(state, event_type(outcome), bits))
    if params.activity is not None:
        wait = materialise(wait / params.activity.rate(world.day, world.time))
    due = world.time.after(jnp.maximum(wait, SHORTEST_WAIT))
    return world._replace(pending=select(where, Pending(outcome, state, due), world.pending))


def intervene(
    params: Parameters, world: World, now: Time, book: Book, taken: Int, trade: Scalar, where: Flag
) -> World:
    """Let an agent's order take effect at `now`: it left `book`, having traded signed `taken`
    shares, and adds `trade` to the flow.

    If the projected state is as it was, the pending event stands. If not, the event is drawn again
    from the new state, and what is left of the wait is scaled by the ratio of the two states' mean
    waits. That is exact for the exponential clock. Starting a new wait would speed up the other
    clocks, since a wait that is under way tends to be a long one.
    """
    now = materialise(select(where, now, world.time))
    elapsed = materialise(now.since(world.time))
    own_trade = Event(jnp.int32(TRADE), jnp.sign(taken), jnp.int32(1), jnp.abs(taken))
    depleted = (book.bid_price < world.book.bid_price) | (book.ask_price > world.book.ask_price)
    world = world._replace(
        time=now,
        book=book,
        memory=_remember(params, world, own_trade, jnp.float32(0), taken != 0),
        flow=_flow_after(params, world.flow, elapsed, trade),
        carried=world.carried + elapsed,
        depletions=world.depletions + jnp.int32(depleted),
    )

    old = world.pending
    state = materialise(params.projection.state(world.memory, book, params.mes))
    changed = where & (state != old.state)
    outcome, world = _draw_outcome(params, world, state, changed)
    pace = materialise(lookup(params.mean_wait, state)) / lookup(params.mean_wait, old.state)
    due = now.after(materialise(jnp.maximum(old.due.since(now) * pace, SHORTEST_WAIT)))
    return world._replace(pending=select(changed, Pending(outcome, state, due), old))


def _draw_outcome(params: Parameters, world: World, state: Int, where: Flag) -> tuple[Int, World]:
    bias = _bias(params, params.impact, world)
    bits = materialise(random_bits(world.key, world.draws, Stream.EVENT))
    outcome = materialise(params.events.draw(state, bias, bits))
    if params.scored is not None:
        # Every draw counts, also one that an own order supersedes: it chose the waiting time.
        term = params.events.log_tilt(state, _bias(params, params.scored, world), outcome)
        world = world._replace(log_probability=jnp.where(where, term, 0) + world.log_probability)
    return outcome, world._replace(draws=world.draws + jnp.int32(where))


def _bias(params: Parameters, impact: Impact | None, world: World) -> Any:
    """b = m φ − λ α, or None if there is neither feedback nor a signal."""
    terms = [] if impact is None else [impact.bias(world.flow)]
    if params.signal is not None:
        terms.append(-jnp.float32(params.signal.strength) * world.alpha)
    return materialise(sum(terms[1:], terms[0])) if terms else None


def _remember(params: Parameters, world: World, event: Event, wait: Scalar, where: Flag) -> Memory:
    memory = cast_like(
        params.projection.update(world.memory, world.book, event, wait), world.memory
    )
    return materialise(select(where, memory, world.memory))


def _flow_after(params: Parameters, flow: Flow, elapsed: Scalar, trade: Scalar) -> Flow:
    if params.impact is None:
        return flow
    return materialise(params.impact.update(flow, elapsed, materialise(trade)))
