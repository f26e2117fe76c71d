"""What to keep of a path. The choice decides the memory used, and never the path."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike

from qrjax.engine.step import Flag, World
from qrjax.kernel.branches import when
from qrjax.kernel.loop import Entry
from qrjax.model.book import Book, Event, Int
from qrjax.model.numerics.pytree import lookup, padded, pytree, select, static
from qrjax.model.numerics.time import NEVER, Time


class Transition(NamedTuple):
    """One step as a recorder sees it. `book` is the book before the event."""

    book: Book
    event: Event
    fired: Flag
    time: Time
    agent: Any


class Recording(NamedTuple):
    """`values` holds a row for each of `length` records, as far as it has room."""

    values: Any
    length: Int


class Look(NamedTuple):
    """The next time of a grid, and its number."""

    number: Int
    time: Time


@pytree
class Recorder:
    """Keeps nothing, at no cost, so that only the final state remains.

    Others keep a log of steps, a grid of times, or one of each. The back end holds the rows, so a
    path carries no more than its place in a grid.
    """

    @property
    def parts(self) -> Sequence["Log | TimeGrid"]:
        """Those that keep rows, with any log first."""
        return ()

    def init(self) -> Any:
        return ()

    def alarm(self, state: Any) -> Time:
        """When it next wants to look. Nothing later happens until it has."""
        return Time.never()

    def look(self, state: Any, world: World, agent: Any, is_due: Flag) -> tuple[Any, list[Entry]]:
        """Its next state, and the entry for any grid."""
        return state, []

    def log(self, transition: Transition) -> list[Entry]:
        """The entry for any log."""
        return []

    def record(self, recordings: Sequence[Any]) -> Any:
        """A finished path's `record`, from what each of its `parts` has kept."""
        return recordings[0] if len(recordings) == 1 else tuple(recordings)

    def padded(self) -> "Recorder":
        """The same in a shape that others share, so that they share compiled code."""
        return self


def _book(world: World, agent: Any) -> Book:
    return world.book


@pytree
class TimeGrid(Recorder):
    """Keeps `view(world, agent_state)`, by default the book, at each of a list of times."""

    times: Time
    view: Callable[[World, Any], Any] = static(_book)

    @classmethod
    def at(cls, seconds: ArrayLike, view: Callable[[World, Any], Any] = _book) -> "TimeGrid":
        """A grid at the given times, which must not decrease."""
        return cls(Time.of(seconds), view)

    @property
    def capacity(self) -> int:
        return self.times.seconds.shape[-1]

    @property
    def parts(self) -> Sequence["TimeGrid"]:
        return (self,)

    def init(self) -> Look:
        return self._at(jnp.int32(0))

    def alarm(self, state: Look) -> Time:
        return state.time

    def look(self, state: Look, world: World, agent: Any, is_due: Flag) -> tuple[Look, list[Entry]]:
        following = when(is_due, lambda: self._at(state.number + jnp.int32(is_due)), state)
        return following, [Entry(is_due, self.view(world, agent))]

    def padded(self) -> "TimeGrid":
        return TimeGrid(Time(*map(padded, self.times, NEVER)), self.view)

    def _at(self, number: Int) -> Look:
        return Look(number, time_at(self.times, number))


@pytree
class Log(Recorder):
    """Keeps the first `capacity` rows for which `row` returns (True, values).

    The recording's length goes on past the capacity, which shows that rows were left out. A study
    empties the log before that, and so keeps every row.
    """

    capacity: int = static()

    @property
    def parts(self) -> Sequence["Log | TimeGrid"]:
        return (self,)

    def row(self, transition: Transition) -> tuple[Flag, Any]:
        raise NotImplementedError("A log needs a `row` method.")

    def log(self, transition: Transition) -> list[Entry]:
        return [Entry(*self.row(transition))]


@pytree
class LogWithGrid(Recorder):
    """A log and a time grid in one run. Its record is the pair of theirs."""

    steps: Log
    grid: TimeGrid

    @property
    def parts(self) -> Sequence[Log | TimeGrid]:
        return self.steps, self.grid

    def init(self) -> Look:
        return self.grid.init()

    def alarm(self, state: Look) -> Time:
        return self.grid.alarm(state)

    def look(self, state: Look, world: World, agent: Any, is_due: Flag) -> tuple[Look, list[Entry]]:
        return self.grid.look(state, world, agent, is_due)

    def log(self, transition: Transition) -> list[Entry]:
        return self.steps.log(transition)

    def padded(self) -> "LogWithGrid":
        return LogWithGrid(self.steps, self.grid.padded())


class EventRow(NamedTuple):
    time: Time
    event: Event
    book: Book


@pytree
class EveryEvent(Log):
    """Keeps the market's first `capacity` events, each with its time and the book before it."""

    def row(self, transition: Transition) -> tuple[Flag, Any]:
        return transition.fired, EventRow(transition.time, transition.event, transition.book)


def time_at(times: Time, index: Int) -> Time:
    """Entry `index` of a list of times, and never once the list has run out."""
    last = len(times.seconds) - 1
    time = Time(*(lookup(part, jnp.minimum(index, last)) for part in times))
    return select(index > last, Time.never(), time)
