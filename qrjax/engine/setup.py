"""What decides a path, and what there is of it so far."""

from collections.abc import Iterator
from types import NoneType
from typing import Any, NamedTuple

import jax
from jaxtyping import PyTree

from qrjax.engine.agent import Agent
from qrjax.engine.record import Recorder
from qrjax.engine.step import World
from qrjax.model.book import Book
from qrjax.model.numerics import Int, Scalar
from qrjax.model.numerics.time import Time
from qrjax.model.numerics.wide import Wide
from qrjax.model.parameters import Parameters


class Setup(NamedTuple):
    """All that decides a path, save its key."""

    params: Parameters
    horizon: Time
    """The path ends once nothing is due at or before this time."""
    agent: Agent = Agent()
    recorder: Recorder = Recorder()


class Path(NamedTuple):
    """One path so far. Under `vmap`, each of its arrays has an axis of paths.

    path = simulate_path(params, path_key(0, 0), 60.0)
    path.mid_change, path.book.bids[0]
    """

    first_book: Book
    """The book that it started from."""
    world: World
    """The state of the market."""
    agent: PyTree
    """The state of the agent."""
    record: PyTree
    """What the recorder kept. While the path runs, this is the recorder's own state."""

    @property
    def book(self) -> Book:
        """The book as it is now."""
        return self.world.book

    @property
    def mid_change(self) -> Scalar:
        """The move of the mid since the start, in ticks."""
        return self.book.mid - self.first_book.mid

    @property
    def counts(self) -> tuple[Int, ...]:
        """The numbers of the market's adds, cancels, trades and creates."""
        return self.world.counts

    @property
    def volume(self) -> Wide:
        """The shares traded by the market's own orders. `to_int()` gives them as a number."""
        return self.world.volume


def has_user_classes(tree: PyTree, params: Parameters) -> bool:
    """Whether any node of `tree`, or any feature of `params`, is of a class from outside qrjax."""
    features = [type(feature) for feature in params.projection.features]
    return any(is_user_class(cls) for cls in [*node_classes(tree), *features])


def is_user_class(cls: type) -> bool:
    return cls.__module__.split(".")[0] != "qrjax" and cls not in (tuple, list, dict, NoneType)


def node_classes(tree: PyTree) -> Iterator[type]:
    """The class of each node of a pytree that is no leaf, parents first."""
    unvisited: list[Any] = [jax.tree.structure(tree)]
    while unvisited:
        structure = unvisited.pop()
        node = structure.node_data()
        if node is not None:
            yield node[0]
            unvisited += reversed(structure.children())
