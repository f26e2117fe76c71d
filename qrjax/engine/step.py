"""One step of the market: its pending event happens or an order arrives, and the next is drawn."""

import dataclasses
import operator
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from qrjax.kernel.branches import when
from qrjax.model.book import Book, Edit, Event, Int, Queues, apply_event
from qrjax.model.events import KINDS, TRADE
from qrjax.model.influences.feedback import signed_root
from qrjax.model.influences.protocol import Change, Occurrence, OwnTrade, Scalar, Start
from qrjax.model.influences.recorded_day import RecordedPrice
from qrjax.model.next_event.clocks import SHORTEST_WAIT
from qrjax.model.next_event.protocol import event_type
from qrjax.model.next_event.tables import FromTables
from qrjax.model.numerics.pytree import cast_like, lookup, select, strong
from qrjax.model.numerics.random import Bits, Stream, random_bits, uniform
from qrjax.model.numerics.time import Time
from qrjax.model.numerics.wide import Wide
from qrjax.model.parameters import Parameters
from qrjax.model.projection import Memory

Flag = Bool[Array, ""]

WAITS_AT_START = 64


class Pending(NamedTuple):
    """The market's next event, already drawn: its outcome, the state it came from, its time."""

    outcome: Int
    state: Int
    due: Time


class Reserve(NamedTuple):
    """Queues drawn ahead for the next time that a best queue empties, and each `Influence.ahead`.

    Few steps need them, so they are drawn only when one does. Draw number n serves depletion number
    n, so a path is the same however often they are drawn again.
    """

    queues: Queues
    number: Int
    ahead: dict[str, Any]


class Outlook(NamedTuple):
    """What the next draw depends on: the projected state, what `NextEvent` sees, and the bias."""

    state: Int
    seen: Any
    bias: Scalar | None


class Order(NamedTuple):
    """An agent's change to the book. Where it does not `arrive`, it has no shares."""

    arrives: Flag
    time: Time
    edit: Edit
    own: OwnTrade
    root: Scalar
    """What it adds to the paper's flow of ε √V."""

    @classmethod
    def none(cls) -> "Order":
        zero = jnp.int32(0)
        edit = Edit(zero, zero, zero, zero)
        return cls(jnp.bool_(False), Time(zero, zero), edit, OwnTrade.none(), jnp.float32(0))


class World(NamedTuple):
    """The market's side of a path. `time` is that of the last change to it."""

    key: Bits
    time: Time
    book: Book
    memory: Memory
    pooled: Int
    """Own signed shares that the features have yet to see."""
    recall: Any
    """The memory of `Parameters.events`."""
    influences: dict[str, Any]
    """The state of each of `Parameters.influences`."""
    carried: Scalar
    """Seconds from the last market event to `time`, which own orders move on."""
    pending: Pending
    draws: Int
    reserve: Reserve
    depletions: Int
    counts: tuple[Int, ...]
    volume: Wide
    log_probability: Any

    @property
    def alpha(self) -> Scalar:
        """The signal's value, or 0 without one."""
        forecast = self.influences.get("signal")
        return forecast.alpha if forecast else jnp.zeros_like(self.carried)


def start(params: Parameters, key: Bits) -> World:
    """A path at time zero: a stationary book, no past flow, and a wait that is under way."""
    word, _ = random_bits(key, 0, Stream.START)
    index = (word % jnp.uint32(len(params.starts.bid_price))).astype(jnp.int32)
    book, zero = jax.tree.map(lambda column: lookup(column, index), params.starts), jnp.int32(0)
    now = Time(zero, zero)
    book = book._replace(bids=params.sized(book.bids, now), asks=params.sized(book.asks, now))
    params, beginning = params.at(now), Start(key, index, book, params.time_of_day)
    world = World(
        key=key,
        time=now,
        book=book,
        memory=strong(params.projection.init()),
        pooled=zero,
        recall=params.events.init(),
        influences={name: part.init(beginning) for name, part in params.influences.items()},
        carried=jnp.float32(0),
        pending=Pending(zero, zero, now),
        draws=zero,
        reserve=Reserve((), zero, {}),
        depletions=zero,
        counts=(zero,) * len(KINDS),
        volume=Wide.zero(),
        log_probability=None if params.scored is None else jnp.float32(0),
    )
    world = world._replace(reserve=_reserve(params, world))
    state, *_ = outlook = _look(params, world)
    outcome, world = _draw_outcome(params, world, outlook, jnp.bool_(True))
    wait = _paced(params, world, outlook, _rest_of_a_wait(params, key, outlook))
    return world._replace(pending=Pending(outcome, state, world.time.after(wait)))


def with_reserve(params: Parameters, world: World, event: Event, is_turn: Flag) -> World:
    """With all in reserve that the pending `event` may need, or an agent whose turn it is."""
    reserve = world.reserve
    may_deplete = is_turn | world.book.depleted_by(event)
    lacks = [may_deplete & (reserve.number != world.depletions)]
    for name, ahead in reserve.ahead.items():
        influence = params.influences[name]
        lacks.append(~influence.reaches(world.influences[name], ahead, world.pending.due))
    is_short = reduce(operator.or_, lacks)
    return world._replace(reserve=when(is_short, lambda: _reserve(params, world), reserve))


def _reserve(params: Parameters, world: World) -> Reserve:
    ahead = {
        name: part.ahead(world.influences[name], world.key, params.time_of_day)
        for name, part in params.influences.items()
    }
    queues = params.queues.draw(world.key, world.depletions)
    return Reserve(queues, world.depletions, {name: x for name, x in ahead.items() if x})


def pending_event(params: Parameters, world: World) -> Event:
    params = params.at(world.time)
    return params.events.event(world.pending.outcome, world.book, params.mes)


def happen(
    params: Parameters, world: World, event: Event, fires: Flag, own: OwnTrade, order: Order | None
) -> World:
    """Apply the market's event where it `fires`, and the agent's order where that arrives.

    At most one of them does, and the other has no shares. `own` is what the event fills of the
    agent's resting orders.
    """
    params, hidden = params.at(world.time), params.sized(world.reserve.queues, world.time)
    before, outcome, filled = world.book, world.pending.outcome, world.book.filled(event)
    time = select(fires, world.pending.due, world.time)
    root = signed_root(event.side, filled, params.mes[0])
    if order is None:
        book = apply_event(before, event, hidden)
    else:
        edit = select(order.arrives, order.edit, Edit.of(before, event))
        book = before.edited(edit, hidden)
        time, own = select(order.arrives, (order.time, order.own), (time, own))
        root += order.root
        world = _show_features(params, world, order.own.shares)

    elapsed = time.since(world.time)
    wait = elapsed + world.carried
    memory = cast_like(params.projection.update(world.memory, before, event, wait), world.memory)
    recall = params.events.remember(world.recall, outcome, before, event, book, wait)
    depleted = (book.bid_price < before.bid_price) | (book.ask_price > before.ask_price)
    is_new = fires & ~params.events.continues(outcome)
    counts = tuple(n + jnp.int32(is_new & (event.kind == k)) for k, n in enumerate(world.counts))

    ahead = world.reserve.ahead
    occurrence = Occurrence(fires, sum(counts, jnp.int32(0)), wait)
    change = Change(world.key, time, elapsed, book, root, own, occurrence, params.time_of_day)
    return world._replace(
        time=time,
        book=book,
        memory=select(fires, memory, world.memory),
        recall=select(fires, recall, world.recall),
        influences={
            name: part.update(world.influences[name], change._replace(ahead=ahead.get(name)))
            for name, part in params.influences.items()
        },
        carried=jnp.where(fires, 0, wait),
        depletions=world.depletions + jnp.int32(depleted),
        counts=counts,
        volume=world.volume.add(filled),
    )


def draw_next(params: Parameters, world: World, fired: Flag, order: Order | None) -> World:
    """Draw the next event and its waiting time from the state that the world is in.

    After an order that left the projected state as it was, the pending event stands. After any
    other it is drawn again, and what is left of its wait is scaled by the ratio of the two states'
    mean waits. That is exact for the exponential clock. Starting a new wait would speed up the
    other clocks, since a wait that is under way tends to be a long one.
    """
    params = params.at(world.time)
    old, outlook = world.pending, _look(params, world)
    anew = fired if order is None else fired | order.arrives & (outlook.state != old.state)
    bits = random_bits(world.key, world.draws, Stream.WAIT)
    outcome, world = _draw_outcome(params, world, outlook, anew)
    drawn = params.clock.wait(outlook.state, event_type(outcome), bits)
    wait = _paced(params, world, outlook, drawn)
    if order is not None:

        def rescaled() -> Scalar:
            scale = lookup(params.mean_wait, outlook.state) / lookup(params.mean_wait, old.state)
            return jnp.maximum(old.due.since(world.time) * scale, SHORTEST_WAIT)

        wait = jnp.where(fired, wait, when(anew & ~fired, rescaled, wait))
    new = Pending(outcome, outlook.state, world.time.after(wait))
    return world._replace(pending=select(anew, new, old))


def outside_move(params: Parameters, world: World, now: Time, origin: Int) -> Scalar:
    """Where an anchored market would be without the agent, in ticks from the first bid; else 0."""
    if (fair := params.fair_price) is None:
        return jnp.float32(0)
    target = _bias(params.without_agent(), world) + world.book.micro_price(origin)
    if isinstance(fair, RecordedPrice):
        return target - world.influences["day"].price + fair.mids.at(now)
    return target


def _look(params: Parameters, world: World) -> Outlook:
    state = params.projection.state(world.memory, world.book, params.mes)
    seen = params.events.see(state, world.book, params.mes, world.recall)
    return Outlook(state, seen, _bias(params, world))


def _bias(params: Parameters, world: World) -> Any:
    biases = [x.bias(world.influences[name], world.book) for name, x in params.influences.items()]
    return _combined(operator.add, biases)


def _draw_outcome(
    params: Parameters, world: World, outlook: Outlook, where: Flag
) -> tuple[Int, World]:
    bits = random_bits(world.key, world.draws, Stream.EVENT)
    outcome = params.events.draw(outlook.seen, outlook.bias, bits)
    if params.scored is not None:
        world = _scored(params, world, outlook.state, outcome, where)
    return outcome, world._replace(draws=world.draws + jnp.int32(where))


def _paced(params: Parameters, world: World, outlook: Outlook, drawn: Scalar) -> Scalar:
    paces = [x.pace(world.influences[name], world.time) for name, x in params.influences.items()]
    return params.events.wait(outlook.seen, outlook.bias, drawn, _combined(operator.mul, paces))


def _combined(operation: Any, terms: list[Any]) -> Any:
    """None if no influence has a term, so that what is switched off costs nothing."""
    present = [term for term in terms if term is not None]
    return reduce(operation, present) if present else None


def _scored(params: Parameters, world: World, state: Int, outcome: Int, where: Flag) -> World:
    """Every draw counts, also one that an own order supersedes: it chose the waiting time."""
    assert isinstance(params.events, FromTables), "only the paper's feedback has a score"
    bias = _bias(dataclasses.replace(params, impact=params.scored), world)
    term = params.events.log_tilt(state, bias, outcome)
    return world._replace(log_probability=jnp.where(where, term, 0) + world.log_probability)


def _rest_of_a_wait(params: Parameters, key: Bits, outlook: Outlook) -> Scalar:
    """The time from a random moment, within a run of the state's waits, until the next one ends.

    Such a moment tends to fall in a long wait, whereas many whole waits last only microseconds.
    """

    def after_wait(end: Scalar, number: Int) -> tuple[Scalar, Scalar]:
        outcome = params.events.draw(
            outlook.seen, None, random_bits(key, number, Stream.FIRST_TYPE)
        )
        bits = random_bits(key, number, Stream.FIRST_WAIT)
        end += jnp.float32(params.clock.wait(outlook.state, event_type(outcome), bits))
        return end, end

    numbers = jnp.arange(WAITS_AT_START, dtype=jnp.int32)
    last, ends = jax.lax.scan(after_wait, jnp.float32(0), numbers)
    moment = uniform(random_bits(key, 0, Stream.START)[1]) * last
    return jnp.where(ends >= moment, ends, last).min() - moment


def _show_features(params: Parameters, world: World, taken: Int) -> World:
    """Pool own signed shares, and show them once they amount to a trade or empty a queue."""
    if not params.projection.features:
        return world
    side, pooled = jnp.sign(taken), world.pooled + taken
    queue, trades = world.book.queues(side)[0], jnp.float32(side * pooled) / params.mean_trade
    empties = jnp.abs(taken) >= queue
    shown = empties | (trades >= 1)
    size = jnp.where(empties, queue, jnp.minimum(side * pooled, queue - 1))
    event = Event(jnp.int32(TRADE), side, jnp.int32(1), size)
    memory = params.projection.update_own(world.memory, world.book, event, trades)
    memory = select(shown, cast_like(memory, world.memory), world.memory)
    return world._replace(memory=memory, pooled=jnp.where(shown, 0, pooled))
