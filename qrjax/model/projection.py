"""Φ: the state that events are conditioned on. Estimation and simulation both call it."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int64, PyTree

from qrjax.model.book import Book, Event
from qrjax.model.numerics import Int, Scalar

IMBALANCE_BINS = 21
BASE_STATES = 2 * IMBALANCE_BINS
"""The paper's states: 21 imbalance bins at a spread of one tick, then 21 at a wider spread."""

Memory = tuple[PyTree, ...]
"""What each feature of a projection remembers of the past."""

FEATURE_CLASSES: dict[str, type["Feature"]] = {}
"""Every feature defined so far, by name. A model file can name these and nothing else."""


def ceil_divide(a: Int, b: Int) -> Int:
    """Return ⌈a / b⌉, exactly for quotients below 2^21.

    Processors have no vector integer division, so a float guess is put right with integers.
    """
    guess = (jnp.float32(a) / jnp.float32(b) + 0.5).astype(jnp.int32)
    return guess + (guess * b < a).astype(jnp.int32)


def imbalance_bin(bid: Int, ask: Int) -> Int:
    """The bin, from -10 to 10, of the imbalance of two queues. Bins round away from zero."""
    magnitude = ceil_divide(10 * jnp.abs(bid - ask), bid + ask)
    return jnp.where(bid < ask, -magnitude, magnitude)


class Feature(ABC):
    """One more coordinate of the state, beside imbalance and spread.

    Write it as a frozen dataclass, in `jax.numpy`, for one book. A feature that depends on the past
    keeps a memory through `init` and `update`. A model file stores the name of the class and its
    fields, so the class must have been defined before the file is loaded.

        @dataclass(frozen=True)
        class DeepBook(qrjax.Feature):
            shares: int
            mirror = (0, 1)

            def value(self, memory, book, mes):
                return book.bids[1] + book.asks[1] > self.shares

        market = qrjax.fit("data/", recipe="paper", features=[DeepBook(20_000)])
    """

    def __init_subclass__(cls) -> None:
        FEATURE_CLASSES[cls.__name__] = cls

    @property
    @abstractmethod
    def mirror(self) -> tuple[int, ...]:
        """For each value 0, 1, ..., the value that it takes when bid and ask change places."""

    @abstractmethod
    def value(self, memory: PyTree, book: Book, mes: tuple[Int, ...]) -> Int:
        """Return the feature's value, from 0 to `len(mirror) - 1`.

        Args:
            memory: What `init` or the last `update` returned.
            book: The book that the next event will meet.
            mes: The median event size of each level, in shares.
        """

    def init(self) -> PyTree:
        """Return the memory at the start of a day or a path. It must not favour a side."""
        return ()

    def update(self, memory: PyTree, book: Book, event: Event, wait: Scalar) -> PyTree:
        """Return the memory after a market event.

        Args:
            memory: The memory before it.
            book: The book that it met.
            event: The event.
            wait: The seconds since the event before it.
        """
        return memory

    def update_own(self, memory: PyTree, book: Book, event: Event, trades: Scalar) -> PyTree:
        """Return the memory after trades of your own.

        Small ones are pooled until they amount to one trade, or empty a queue. So by default they
        count as one event, as a market trade of any size does.

        Args:
            memory: The memory before them.
            book: The book that they met.
            event: The pooled trades, as one.
            trades: Their size, in the market's mean trades.
        """
        return self.update(memory, book, event, jnp.float32(0))


@dataclass(frozen=True)
class Projection:
    """Imbalance and spread, refined by any number of features. With none it is the paper's.

    States are numbered so that dropping the last feature is an integer division.
    """

    features: tuple[Feature, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of values of the spread, of the imbalance and of each feature."""
        return (2, IMBALANCE_BINS, *(len(feature.mirror) for feature in self.features))

    @property
    def size(self) -> int:
        """The number of states."""
        return math.prod(self.shape)

    @property
    def mirror(self) -> Int64[np.ndarray, " states"]:
        """For each state, the state with bid and ask exchanged."""
        spreads = (0, 1)
        imbalances = range(IMBALANCE_BINS)[::-1]
        features = [feature.mirror for feature in self.features]
        states = np.arange(self.size).reshape(self.shape)
        return states[np.ix_(spreads, imbalances, *features)].ravel()

    def init(self) -> Memory:
        return tuple(feature.init() for feature in self.features)

    def update(self, memory: Memory, book: Book, event: Event, wait: Scalar) -> Memory:
        pairs = zip(self.features, memory, strict=True)
        return tuple(feature.update(own, book, event, wait) for feature, own in pairs)

    def update_own(self, memory: Memory, book: Book, event: Event, trades: Scalar) -> Memory:
        pairs = zip(self.features, memory, strict=True)
        return tuple(feature.update_own(own, book, event, trades) for feature, own in pairs)

    def state(self, memory: Memory, book: Book, mes: tuple[Int, ...]) -> Int:
        """The number of the state that a book is in."""
        bid = ceil_divide(book.bids[0], mes[0])
        ask = ceil_divide(book.asks[0], mes[0])
        state = imbalance_bin(bid, ask) + 10 + jnp.int32(book.spread > 1) * IMBALANCE_BINS
        for feature, own in zip(self.features, memory, strict=True):
            size = len(feature.mirror)
            # Tables are read without a check of the index, and a user's feature may stray.
            value = jnp.clip(jnp.int32(feature.value(own, book, mes)), 0, size - 1)
            state = state * size + value
        return state
