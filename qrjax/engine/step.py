"""One change to the market: its pending event happens or an order arrives, and the next is drawn.

`advance.py` decides which is due, and calls the functions here in the order in which they stand.
"""

import dataclasses
import operator
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from qrjax.kernel.branches import when
from qrjax.model.book import Book, Edit, Event, Queues, apply_event
from qrjax.model.events import KINDS, TRADE
from qrjax.model.influences.feedback import Impact, signed_root
from qrjax.model.influences.protocol import Change, OwnTrade, Start
from qrjax.model.influences.recorded_day import RecordedPrice
from qrjax.model.influences.time_of_day import Period
from qrjax.model.next_event.clocks import SHORTEST_WAIT
from qrjax.model.next_event.protocol import Happened, event_type
from qrjax.model.next_event.tables import FromTables
from qrjax.model.numerics import Flag, Int, Scalar
from qrjax.model.numerics.pytree import cast_like, lookup, select, strong
from qrjax.model.numerics.random import Bits, Stream, random_bits, uniform
from qrjax.model.numerics.time import Time
from qrjax.model.numerics.wide import Wide
from qrjax.model.parameters import Parameters
from qrjax.model.projection import Memory

_WAITS_AT_START = 64


class Pending(NamedTuple):
    """The market's next event, which is always drawn in advance."""

    outcome: Int
    """Its type and its size, as `NextEvent` draws them."""
    state: Int
    """The projected state that it was drawn in."""
    due: Time


class Reserve(NamedTuple):
    """Draws that few steps need. They are made ahead, and again only when a step finds them used.

    Draw number n serves depletion number n, so a path is the same however often they are made.
    """

    queues: Queues
    """The queues that come into view when a best queue next empties."""
    number: Int
    """The depletion that `queues` are for."""
    ahead: dict[str, PyTree]
    """`Influence.ahead` of each influence that has any."""


class Order(NamedTuple):
    """An agent's change to the book."""

    arrives: Flag
    """Whether it reaches the book in this step. Where it does not, it has no shares."""
    time: Time
    edit: Edit
    own: OwnTrade
    """What it trades."""
    root: Scalar
    """What it adds to the paper's flow of ε √V."""

    @classmethod
    def none(cls) -> "Order":
        zero = jnp.int32(0)
        return cls(
            arrives=jnp.bool_(False),
            time=Time(zero, zero),
            edit=Edit(side=zero, depth=zero, shares=zero, unfilled=zero),
            own=OwnTrade.none(),
            root=jnp.float32(0),
        )


class World(NamedTuple):
    """The market's side of a path."""

    key: Bits
    time: Time
    """The time of the last change to the book."""
    period: Period | None
    """The period of the day at `time`. Looking it up in every step would take a tenth longer."""
    book: Book
    memory: Memory
    """What the features of `Parameters.projection` remember."""
    pooled: Int
    """Own signed shares that the features have yet to see."""
    recall: PyTree
    """What `Parameters.events` remembers."""
    influences: dict[str, PyTree]
    """The state of each of `Parameters.influences`."""
    since_event: Scalar
    """The seconds from the last market event to `time`, which own orders move on."""
    pending: Pending
    draws: Int
    """The number of events that were drawn. It is the counter of the next draw's random bits."""
    reserve: Reserve
    depletions: Int
    """The number of times that a best queue has emptied."""
    counts: tuple[Int, ...]
    """The numbers of the market's adds, cancels, trades and creates."""
    volume: Wide
    """The shares that the market's own orders have traded."""
    scores: PyTree
    """The sum over its draws of what `Parameters.scored` gives, if there is that."""

    @property
    def alpha(self) -> Scalar:
        """The signal's value, or 0 without one."""
        signal = self.influences.get("signal")
        return jnp.zeros_like(self.since_event) if signal is None else signal.alpha


class _Conditions(NamedTuple):
    """What the next draw is conditioned on."""

    state: Int
    seen: PyTree
    """What `Parameters.events` sees."""
    bias: Scalar | None


def start(params: Parameters, key: Bits) -> World:
    """Start a path with a stationary book, no past flow, and a wait that is under way."""
    zero = jnp.int32(0)
    now = Time(zero, zero)
    word, _ = random_bits(key, 0, Stream.START)
    number = (word % jnp.uint32(len(params.starts.bid_price))).astype(jnp.int32)
    book = jax.tree.map(lambda column: lookup(column, number), params.starts)
    period = None if params.time_of_day is None else params.time_of_day.at(now.seconds)
    book = book._replace(bids=sized(book.bids, period), asks=sized(book.asks, period))
    params = params.during(period)
    beginning = Start(key, number, book, params.time_of_day)

    # The reserve and the pending event are drawn from a world, so they begin as placeholders.
    world = World(
        key=key,
        time=now,
        period=period,
        book=book,
        memory=strong(params.projection.init()),
        pooled=zero,
        recall=params.events.init(),
        influences={name: part.init(beginning) for name, part in params.influences.items()},
        since_event=jnp.float32(0),
        pending=Pending(outcome=zero, state=zero, due=now),
        draws=zero,
        reserve=Reserve(queues=(), number=zero, ahead={}),
        depletions=zero,
        counts=(zero,) * len(KINDS),
        volume=Wide.zero(),
        scores=None if params.scored is None else params.scored(lambda _: jnp.float32(0)),
    )
    world = world._replace(reserve=_draw_reserve(params, world))
    conditions = _conditions(params, world)
    outcome, world = _draw_outcome(params, world, conditions, is_used=jnp.bool_(True))
    wait = _paced(params, world, conditions, _draw_rest_of_a_wait(params, key, conditions))
    return world._replace(pending=Pending(outcome, conditions.state, due=now.after(wait)))


def pending_event(params: Parameters, world: World) -> Event:
    """The market's next event in shares, as it would meet the present book."""
    params = params.during(world.period)
    return params.events.event(world.pending.outcome, world.book, params.mes)


def with_reserve(params: Parameters, world: World, event: Event, is_turn: Flag) -> World:
    """Renew the reserve if it lacks what `event` may need, or an agent whose turn it is."""
    reserve = world.reserve
    may_deplete = is_turn | world.book.depleted_by(event)
    is_short = may_deplete & (reserve.number != world.depletions)
    for name, ahead in reserve.ahead.items():
        influence = params.influences[name]
        is_short |= ~influence.reaches(world.influences[name], ahead, world.pending.due)
    return world._replace(reserve=when(is_short, lambda: _draw_reserve(params, world), reserve))


def happen(
    params: Parameters, world: World, event: Event, fires: Flag, own: OwnTrade, order: Order | None
) -> World:
    """Apply the market's event where it `fires`, and the agent's order where that arrives.

    At most one of them does, and the other has no shares. `own` is what the event fills of the
    agent's resting orders.
    """
    params = params.during(world.period)
    hidden = sized(world.reserve.queues, world.period)
    before = world.book
    outcome = world.pending.outcome
    filled = before.filled(event)
    time = select(fires, world.pending.due, world.time)
    root = signed_root(event.side, filled, params.mes[0])
    if order is None:
        book = apply_event(before, event, hidden)
    else:
        book = before.edited(select(order.arrives, order.edit, Edit.of(before, event)), hidden)
        time = select(order.arrives, order.time, time)
        own = select(order.arrives, order.own, own)
        root += order.root
        world = _show_own_trades(params, world, order.own.shares)

    elapsed = time.since(world.time)
    wait = elapsed + world.since_event
    memory = cast_like(params.projection.update(world.memory, before, event, wait), world.memory)
    bits = random_bits(world.key, world.draws, Stream.RECALL)
    happened = Happened(book=before, event=event, after=book, wait=wait)
    recall = params.events.remember(world.recall, outcome, happened, bits)
    is_depleted = (book.bid_price < before.bid_price) | (book.ask_price > before.ask_price)
    is_counted = fires & ~params.events.continues(outcome)
    counts = tuple(
        count + jnp.int32(is_counted & (event.kind == kind))
        for kind, count in enumerate(world.counts)
    )

    period = _period_at(params, world, time)
    change = Change(
        key=world.key,
        time=time,
        elapsed=elapsed,
        book=book,
        root=root,
        own=own,
        is_event=fires,
        events=sum(counts, jnp.int32(0)),
        wait=wait,
        period=period,
    )
    influences = {}
    for name, influence in params.influences.items():
        ahead = world.reserve.ahead.get(name)
        influences[name] = influence.update(world.influences[name], change._replace(ahead=ahead))

    return world._replace(
        time=time,
        period=period,
        book=book,
        memory=select(fires, memory, world.memory),
        recall=select(fires, recall, world.recall),
        influences=influences,
        since_event=jnp.where(fires, 0, wait),
        depletions=world.depletions + jnp.int32(is_depleted),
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
    params = params.during(world.period)
    old = world.pending
    conditions = _conditions(params, world)
    is_new = fired
    if order is not None:
        is_new |= order.arrives & (conditions.state != old.state)

    wait_bits = random_bits(world.key, world.draws, Stream.WAIT)
    outcome, world = _draw_outcome(params, world, conditions, is_used=is_new)
    drawn = params.clock.wait(conditions.state, event_type(outcome), wait_bits)
    wait = _paced(params, world, conditions, drawn)

    def rest_of_the_old_wait() -> Scalar:
        scale = lookup(params.mean_wait, conditions.state) / lookup(params.mean_wait, old.state)
        return jnp.maximum(old.due.since(world.time) * scale, SHORTEST_WAIT)

    if order is not None:
        wait = jnp.where(fired, wait, when(is_new & ~fired, rest_of_the_old_wait, wait))
    new = Pending(outcome, conditions.state, due=world.time.after(wait))
    return world._replace(pending=select(is_new, new, old))


def outside_move(params: Parameters, world: World, now: Time, origin: Int) -> Scalar:
    """Where an anchored market would be without the agent, in ticks from `origin`; else 0."""
    bias = _bias(params.without_agent(), world) if params.fair_price else None
    if bias is None:
        return jnp.float32(0)
    target = bias + world.book.micro_price(origin)
    if isinstance(params.fair_price, RecordedPrice):
        # A recorded target runs ahead of the book, so the mean mid takes its place.
        return target - world.influences["day"].price + params.fair_price.mids.at(now)
    return target


def sized(queues: Queues, period: Period | None) -> Queues:
    """Scale the `queues` of an average moment to the depth that the market has in a period."""
    if period is None:
        return queues
    return tuple(period.sized(queue) for queue in queues)


def _period_at(params: Parameters, world: World, time: Time) -> Period | None:
    """The period of the day at `time`, which is nearly always the one that the world is in."""
    day = params.time_of_day
    if day is None:
        return None
    is_new = day.periods_passed(time.seconds) != day.periods_passed(world.time.seconds)
    return when(is_new, lambda: day.at(time.seconds), world.period)


def _conditions(params: Parameters, world: World) -> _Conditions:
    state = params.projection.state(world.memory, world.book, params.mes)
    seen = params.events.see(state, world.book, params.mes, world.recall)
    return _Conditions(state, seen, _bias(params, world))


def _bias(params: Parameters, world: World) -> Scalar | None:
    influences = params.influences.items()
    terms = [influence.bias(world.influences[name], world.book) for name, influence in influences]
    return _combined(operator.add, terms)


def _paced(params: Parameters, world: World, conditions: _Conditions, drawn: Scalar) -> Scalar:
    """The wait that the seconds `drawn` by the clock make at the market's present pace."""
    influences = params.influences.items()
    factors = [influence.pace(world.influences[name], world.time) for name, influence in influences]
    pace = _combined(operator.mul, factors)
    return params.events.wait(conditions.seen, conditions.bias, drawn, pace)


def _combined(
    operation: Callable[[Scalar, Scalar], Scalar], terms: list[Scalar | None]
) -> Scalar | None:
    """Combine the terms that there are. With none it is None, so what is off costs nothing."""
    present = [term for term in terms if term is not None]
    return reduce(operation, present) if present else None


def _draw_reserve(params: Parameters, world: World) -> Reserve:
    ahead = {}
    for name, influence in params.influences.items():
        drawn = influence.ahead(world.influences[name], world.key, params.time_of_day)
        if drawn is not None:
            ahead[name] = drawn
    queues = params.queues.draw(world.key, world.depletions)
    return Reserve(queues, number=world.depletions, ahead=ahead)


def _draw_outcome(
    params: Parameters, world: World, conditions: _Conditions, is_used: Flag
) -> tuple[Int, World]:
    """Draw an outcome, and count it where it `is_used`. So idling uses up no random numbers."""
    bits = random_bits(world.key, world.draws, Stream.EVENT)
    outcome = params.events.draw(conditions.seen, conditions.bias, bits)
    world = world._replace(draws=world.draws + jnp.int32(is_used))
    if params.scored is None:
        return outcome, world

    # Every draw is scored, also one that an own order supersedes: it chose the waiting time.
    def log_probability(impact: Impact) -> Scalar:
        bias = _bias(dataclasses.replace(params, impact=impact), world)
        assert isinstance(params.events, FromTables), "only the paper's feedback has a score"
        assert bias is not None
        return jnp.where(is_used, params.events.log_tilt(conditions.state, bias, outcome), 0)

    scores = jax.tree.map(operator.add, params.scored(log_probability), world.scores)
    return outcome, world._replace(scores=scores)


def _draw_rest_of_a_wait(params: Parameters, key: Bits, conditions: _Conditions) -> Scalar:
    """Draw the time from a random moment, within a run of the state's waits, until one ends.

    Such a moment tends to fall in a long wait, whereas many whole waits last only microseconds.
    """

    def add_wait(end: Scalar, number: Int) -> tuple[Scalar, Scalar]:
        type_bits = random_bits(key, number, Stream.FIRST_TYPE)
        outcome = params.events.draw(conditions.seen, None, type_bits)
        wait_bits = random_bits(key, number, Stream.FIRST_WAIT)
        end += jnp.float32(params.clock.wait(conditions.state, event_type(outcome), wait_bits))
        return end, end

    numbers = jnp.arange(_WAITS_AT_START, dtype=jnp.int32)
    last_end, ends = jax.lax.scan(add_wait, jnp.float32(0), numbers)
    _, word = random_bits(key, 0, Stream.START)
    moment = uniform(word) * last_end
    return jnp.where(ends >= moment, ends, last_end).min() - moment


def _show_own_trades(params: Parameters, world: World, taken: Int) -> World:
    """Pool own signed shares, and show them to the features once they are a trade's worth.

    Shares that empty a queue are shown at once.
    """
    if not params.projection.features:
        return world
    side = jnp.sign(taken)
    pooled = world.pooled + taken
    queue = world.book.queues(side)[0]
    trades = jnp.float32(side * pooled) / params.mean_trade
    empties = jnp.abs(taken) >= queue
    is_shown = empties | (trades >= 1)
    # A pool that is larger than the queue must not look as if it had emptied it.
    size = jnp.where(empties, queue, jnp.minimum(side * pooled, queue - 1))
    event = Event(kind=jnp.int32(TRADE), side=side, level=jnp.int32(1), size=size)
    memory = params.projection.update_own(world.memory, world.book, event, trades)
    memory = select(is_shown, cast_like(memory, world.memory), world.memory)
    return world._replace(memory=memory, pooled=jnp.where(is_shown, 0, pooled))
