"""What to keep of a path. The choice decides the memory used, and never the path."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Int32, PyTree

from qrjax.engine.step import World
from qrjax.kernel.branches import when
from qrjax.kernel.loop import Entry
from qrjax.model.book import Book, Event
from qrjax.model.numerics import Flag, Int
from qrjax.model.numerics.pytree import lookup, padded, pytree, select, static
from qrjax.model.numerics.time import NEVER, Time

GridView = Callable[[World, PyTree], PyTree]
"""What to keep at a time of a grid, from the world and the agent's state."""


class Transition(NamedTuple):
    """One step as a log sees it."""

    before: World
    after: World
    """The market after the step, before it draws its next event."""
    event: Event
    fired: Flag
    """Whether the market's `event` took place in this step."""
    agent: PyTree
    """The agent's state after the step."""


class Recording(NamedTuple):
    """The rows that a recorder has kept of a path. A finished path has it as its `record`.

    path = simulate_path(params, key, 60.0, recorder=TimeGrid.at([0, 30, 60]))
    path.record.values.bid_price  # at each of the three times
    """

    values: PyTree
    """The rows, along the first axis of each array, as far as the recorder has room for them."""
    length: Int32[Array | np.ndarray, "*paths"]
    """The number of rows, with those for which there was no room."""


class Look(NamedTuple):
    """The next time of a grid, and its number."""

    number: Int
    time: Time


@pytree
class Recorder:
    """A recorder that keeps nothing, at no cost, so that only the final state remains.

    Others keep a log of steps, a grid of times, or one of each. The back end holds the rows, so a
    path carries no more than its place in a grid.
    """

    @property
    def parts(self) -> Sequence["Log | TimeGrid"]:
        """The recorders in it that keep rows, with any log first."""
        return ()

    def init(self) -> PyTree:
        """Return the state at the start of a path."""
        return ()

    def alarm(self, state: PyTree) -> Time:
        """When it next wants to look. Nothing later happens until it has."""
        return Time.never()

    def look(
        self, state: PyTree, world: World, agent: PyTree, is_due: Flag
    ) -> tuple[PyTree, list[Entry]]:
        """Return its next state, and the entry for any grid."""
        return state, []

    def log(self, transition: Transition) -> list[Entry]:
        """Return the entry for any log."""
        return []

    def record(self, recordings: Sequence[PyTree]) -> PyTree:
        """Make a finished path's `record` from what each of its `parts` has kept."""
        return recordings[0] if len(recordings) == 1 else tuple(recordings)

    def padded(self) -> "Recorder":
        """The same recorder in a shape that others share, so that they share compiled code."""
        return self


def _book(world: World, agent: PyTree) -> Book:
    return world.book


@pytree
class TimeGrid(Recorder):
    """A recorder that looks at a path at each of a list of times. Make one with `TimeGrid.at`."""

    times: Time
    view: GridView = static(_book)

    @classmethod
    def at(cls, seconds: ArrayLike, view: GridView = _book) -> "TimeGrid":
        """Make a grid, as in `TimeGrid.at([0, 30, 60], lambda world, agent: world.book.mid)`.

        Args:
            seconds: The times since the start of the path, which must not decrease.
            view: A function of the market's state and the agent's, whose result is kept. By default
                it is the book.
        """
        return cls(Time.of(seconds), view)

    @property
    def capacity(self) -> int:
        return self.times.seconds.shape[-1]

    @property
    def parts(self) -> Sequence["TimeGrid"]:
        return (self,)

    def init(self) -> Look:
        return self._look_number(jnp.int32(0))

    def alarm(self, state: Look) -> Time:
        return state.time

    def look(
        self, state: Look, world: World, agent: PyTree, is_due: Flag
    ) -> tuple[Look, list[Entry]]:
        # `when` may run the work for a path whose look is not due, which must then stay at it.
        following = when(is_due, lambda: self._look_number(state.number + jnp.int32(is_due)), state)
        return following, [Entry(keep=is_due, row=self.view(world, agent))]

    def padded(self) -> "TimeGrid":
        return TimeGrid(padded_times(self.times), self.view)

    def _look_number(self, number: Int) -> Look:
        return Look(number, time_at(self.times, number))


@pytree
class Log(Recorder):
    """A recorder that keeps a row for some steps. A subclass says for which, and what is in it."""

    capacity: int = static()
    """It keeps the first so many rows. A study empties the log before that, and so keeps all."""

    _checkpoint_ignores = ("capacity",)

    @property
    def parts(self) -> Sequence["Log"]:
        return (self,)

    def row(self, transition: Transition) -> tuple[Flag, PyTree]:
        """Return whether to keep a row for this step, and the row."""
        raise NotImplementedError("A log needs a `row` method.")

    def log(self, transition: Transition) -> list[Entry]:
        keep, row = self.row(transition)
        return [Entry(keep, row)]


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

    def look(
        self, state: Look, world: World, agent: PyTree, is_due: Flag
    ) -> tuple[Look, list[Entry]]:
        return self.grid.look(state, world, agent, is_due)

    def log(self, transition: Transition) -> list[Entry]:
        return self.steps.log(transition)

    def padded(self) -> "LogWithGrid":
        return LogWithGrid(self.steps, self.grid.padded())


class EventRow(NamedTuple):
    """A market event, with its time and the book that it met."""

    time: Time
    event: Event
    book: Book


@pytree
class EveryEvent(Log):
    """A recorder that keeps the market's first `capacity` events, each with its time and book.

    path = simulate_path(params, key, 60.0, recorder=EveryEvent(capacity=4096))
    path.record.values.event.size[: path.record.length]
    """

    _checkpoint_label = "events"

    def row(self, transition: Transition) -> tuple[Flag, PyTree]:
        event = transition.event._replace(level=jnp.maximum(transition.event.level, 0))
        return transition.fired, EventRow(transition.after.time, event, transition.before.book)


def time_at(times: Time, index: Int) -> Time:
    """Read entry `index` of a list of times, which is never once the list has run out."""
    last = len(times.seconds) - 1
    within = jnp.minimum(index, last)
    time = Time(lookup(times.seconds, within), lookup(times.nanoseconds, within))
    return select(index > last, Time.never(), time)


def padded_times(times: Time) -> Time:
    """Pad a list of times with ones that never come, so that runs share compiled code."""
    seconds, nanoseconds = NEVER
    return Time(padded(times.seconds, seconds), padded(times.nanoseconds, nanoseconds))
