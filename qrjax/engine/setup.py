"""What decides a path, and what there is of it so far."""

from collections.abc import Iterator
from types import NoneType
from typing import Any, NamedTuple

import jax

from qrjax.engine.agent import Agent
from qrjax.engine.record import Recorder
from qrjax.engine.step import World
from qrjax.model.book import Book, Int
from qrjax.model.numerics.time import Time
from qrjax.model.numerics.wide import Wide
from qrjax.model.parameters import Parameters


class Setup(NamedTuple):
    """All that decides a path, save its key."""

    params: Parameters
    horizon: Time
    agent: Agent = Agent()
    recorder: Recorder = Recorder()


class Path(NamedTuple):
    """A path so far: the market, the agent's state and what was recorded."""

    first_book: Book
    world: World
    agent: Any
    record: Any
    """While the path runs, this is the recorder's own state."""

    @property
    def book(self) -> Book:
        return self.world.book

    @property
    def mid_change(self) -> jax.Array:
        """In ticks, since the start."""
        return self.book.mid - self.first_book.mid

    @property
    def counts(self) -> tuple[Int, ...]:
        """The market's adds, cancels, trades and creates."""
        return self.world.counts

    @property
    def volume(self) -> Wide:
        """The shares traded by the market's own orders."""
        return self.world.volume


def has_user_classes(tree: Any, params: Any) -> bool:
    """Whether any class in it is from outside qrjax."""
    parts = [*classes(jax.tree.structure(tree)), *map(type, params.projection.features)]
    return any(map(is_user_class, parts))


def is_user_class(part: type) -> bool:
    return part.__module__.split(".")[0] != "qrjax" and part not in (tuple, list, dict, NoneType)


def classes(structure: Any) -> Iterator[type]:
    if (node := structure.node_data()) is not None:
        yield node[0]
        for child in structure.children():
            yield from classes(child)
