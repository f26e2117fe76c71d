"""What to keep of a path. The choice decides the memory used, and never the path."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from qrjax.engine.step import Flag, World, pending_event
from qrjax.model.book import Book, Event, Int
from qrjax.model.parameters import Parameters
from qrjax.model.pytree import lookup, pytree, select, static
from qrjax.model.time import Time


class Transition(NamedTuple):
    """One step as a recorder sees it. `book` is the book before the event."""

    book: Book
    event: Event
    fired: Flag
    time: Time
    agent: Any
    after_turn: Flag
    """Whether the agent has had a turn since the step before."""


class Recording(NamedTuple):
    """`values` holds a row for each of `length` records, as far as it has room."""

    values: Any
    length: Int


@pytree
class Recorder:
    """Keeps nothing, at no cost, so that only the final state remains."""

    rounds_per_turn: ClassVar[int] = 4

    def init(self, params: Parameters, world: World, agent: Any) -> Any:
        return ()

    def alarm(self, record: Any) -> Time:
        """When it next wants to look. Nothing later happens until it has."""
        return Time.never()

    def row(self, transition: Transition) -> Any:
        """What `update` needs of one step."""
        return ()

    def update(
        self, record: Any, params: Parameters, world: World, agent: Any, rows: Any, reached: Flag
    ) -> Any:
        """Take in a round's rows. `reached` says that the path stands at the alarm."""
        return record


def _book(world: World, agent: Any) -> Book:
    return world.book


@pytree
class TimeGrid(Recorder):
    """Keeps `view(world, agent_state)`, by default the book, at each of a list of times."""

    times: Time
    view: Callable[[World, Any], Any] = static(_book)
    rounds_per_turn: ClassVar[int] = 1

    @classmethod
    def at(cls, seconds: ArrayLike, view: Callable[[World, Any], Any] = _book) -> "TimeGrid":
        """A grid at the given times, which must not decrease."""
        return cls(Time.of(seconds), view)

    def init(self, params: Parameters, world: World, agent: Any) -> Recording:
        return _empty(self.view(world, agent), len(self.times.seconds))

    def alarm(self, record: Recording) -> Time:
        return time_at(self.times, record.length)

    def update(
        self,
        record: Recording,
        params: Parameters,
        world: World,
        agent: Any,
        rows: Any,
        reached: Flag,
    ) -> Recording:
        index = jnp.where(reached, record.length, len(self.times.seconds))
        values = _write(record.values, index, self.view(world, agent))
        return Recording(values, record.length + jnp.int32(reached))


@pytree
class Log(Recorder):
    """Keeps the first `capacity` rows for which `row` returns (True, values).

    The recording's length goes on past the capacity, which shows that rows were left out.
    """

    capacity: int = static()
    rows_per_step: ClassVar[int] = 1
    rounds_per_turn: ClassVar[int] = 1

    def init(self, params: Parameters, world: World, agent: Any) -> Recording:
        event, no = pending_event(params, world), jnp.bool_(False)
        _, row = self.row(Transition(world.book, event, no, world.time, agent, no))
        return _empty(jax.tree.map(lambda x: x.ravel()[0], row), self.capacity)

    def update(
        self,
        record: Recording,
        params: Parameters,
        world: World,
        agent: Any,
        rows: Any,
        reached: Flag,
    ) -> Recording:
        keep, values = jax.tree.map(jnp.ravel, rows)
        total = record.length + jnp.cumsum(keep, dtype=jnp.int32)
        index = jnp.where(keep, total - 1, self.capacity)
        return Recording(_write(record.values, index, values), total[-1])

    def page(self, record: Any) -> Any:
        """The part of its record that the host empties."""
        return record

    def with_page(self, record: Any, page: Any) -> Any:
        return page


@pytree
class LogWithGrid(Log):
    """A log and a time grid in one run. Its record is the pair of theirs."""

    log: Log  # type: ignore[misc]  # mypy takes `static()` for a default
    grid: TimeGrid  # type: ignore[misc]
    rows_per_step: ClassVar[int] = 2

    def init(self, params: Parameters, world: World, agent: Any) -> Any:
        return self.log.init(params, world, agent), self.grid.init(params, world, agent)

    def alarm(self, record: Any) -> Time:
        return self.grid.alarm(record[1])

    def row(self, transition: Transition) -> Any:
        return self.log.row(transition)

    def update(self, record: Any, *turn: Any) -> Any:
        return self.log.update(record[0], *turn), self.grid.update(record[1], *turn)

    def page(self, record: Any) -> Any:
        return record[0]

    def with_page(self, record: Any, page: Any) -> Any:
        return page, record[1]


class EventRow(NamedTuple):
    time: Time
    event: Event
    book: Book


@pytree
class EveryEvent(Log):
    """Keeps the market's first `capacity` events, each with its time and the book before it."""

    def row(self, transition: Transition) -> tuple[Flag, EventRow]:
        return transition.fired, EventRow(transition.time, transition.event, transition.book)


def time_at(times: Time, index: Int) -> Time:
    """Entry `index` of a list of times, and never once the list has run out."""
    last = len(times.seconds) - 1
    time = Time(*(lookup(part, jnp.minimum(index, last)) for part in times))
    return select(index > last, Time.never(), time)


def _empty(row: Any, length: int) -> Recording:
    values = jax.tree.map(lambda x: jnp.zeros_like(x, shape=(length, *jnp.shape(x))), row)
    return Recording(values, jnp.int32(0))


def _write(values: Any, index: Int, row: Any) -> Any:
    return jax.tree.map(lambda column, x: column.at[index].set(x, mode="drop"), values, row)
