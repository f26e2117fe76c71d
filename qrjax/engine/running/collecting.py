"""The host's side of a recorder. It takes the rows from the device after every call.

So the device holds one page or window a path, whatever the length of the record, and its compiled
code serves every length.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Int64

from qrjax.engine.record import WINDOW, Log, LogWithGrid, Recorder, Recording, TimeGrid

Slots = Int64[np.ndarray, " slots"]
Arrays = dict[str, np.ndarray]


def numbered(name: str, arrays: Iterable[np.ndarray]) -> Arrays:
    """A list under the names that it has in a file."""
    return {f"{name}.{i}": x for i, x in enumerate(arrays)}


def listed(name: str, arrays: Arrays) -> list[np.ndarray]:
    """The list that `numbered` was given."""
    return [x for key, x in arrays.items() if key.startswith(f"{name}.")]


class Collector:
    """For a recorder that keeps nothing, or little enough to stay on the device."""

    empties = False
    """Whether `take` leaves nothing of a path in the record, so that others can go on with it."""

    def take(self, record: Any, slots: Slots) -> Any:
        """Keep what is new, and return the record to go on with.

        The block's first lanes hold the paths numbered `slots`, and any others are filler.
        """
        return record

    def whole(self, record: Any) -> Any:
        """All that was recorded, given the paths' last records."""
        return record

    def held(self) -> Arrays:
        """What has been taken so far, for a checkpoint."""
        return {}

    def restore(self, held: Arrays) -> None:
        """Go on from what another collector `held`."""


def collector(recorder: Recorder, paths: int) -> Collector:
    if isinstance(recorder, LogWithGrid):
        return _Both(_Pages(paths), collector(recorder.grid, paths))
    if isinstance(recorder, TimeGrid):
        return _Windows(paths, len(recorder.times.seconds))
    return _Pages(paths) if isinstance(recorder, Log) else Collector()


class _Pages(Collector):
    """A log becomes a list with the rows of each path."""

    empties = True

    def __init__(self, paths: int) -> None:
        self._pages: list[list[Any]] = [[] for _ in range(paths)]
        self._tree: Any = None

    def take(self, record: Recording, slots: Slots) -> Recording:
        values, lengths = jax.tree.map(np.asarray, record)
        columns, self._tree = jax.tree.flatten(values)
        counts = lengths[: len(slots)]
        # One large copy for all lanes: fresh memory is far cheaper in large pieces.
        joined = [np.concatenate([x[lane, :n] for lane, n in enumerate(counts)]) for x in columns]
        self._share_out(joined, slots, counts)
        return record._replace(length=np.zeros_like(lengths))

    def whole(self, record: Recording) -> Sequence[Any]:
        return _Joined(self._pages, self._tree)

    def held(self) -> Arrays:
        counts = np.array([sum(len(page[0]) for page in pages) for pages in self._pages])
        columns = zip(*(page for pages in self._pages for page in pages), strict=True)
        return {"log_counts": counts} | numbered("log", map(np.concatenate, columns))

    def restore(self, held: Arrays) -> None:
        self._share_out(listed("log", held), np.arange(len(self._pages)), held["log_counts"])

    def _share_out(self, columns: list[np.ndarray], slots: Slots, counts: Slots) -> None:
        """The `columns` hold the rows of one path after those of another."""
        for slot, count, end in zip(slots, counts.tolist(), counts.cumsum().tolist(), strict=True):
            if count or not self._pages[slot]:
                self._pages[slot].append([x[end - count : end] for x in columns])


class _Joined(Sequence[Any]):
    """A path's pages are joined when it is asked for, so that few are held twice at a time."""

    def __init__(self, pages: list[list[Any]], tree: Any) -> None:
        self._pages, self._tree = pages, tree

    def __len__(self) -> int:
        return len(self._pages)

    def __getitem__(self, index: Any) -> Any:
        return self._tree.unflatten(map(np.concatenate, zip(*self._pages[index], strict=True)))


class _Windows(Collector):
    def __init__(self, paths: int, times: int) -> None:
        self._shape, self._taken = (paths, times), np.zeros(paths, np.int32)
        self._values: list[np.ndarray] = []
        self._tree: Any = None

    def take(self, record: Recording, slots: Slots) -> Recording:
        values, lengths = jax.tree.map(np.asarray, record)
        rings, self._tree = jax.tree.flatten(values)
        if not self._values:
            self._values = [np.zeros(self._shape + x.shape[2:], x.dtype) for x in rings]
        ends = lengths[: len(slots)]
        counts = ends - self._taken[slots]
        lanes = np.repeat(np.arange(len(slots)), counts)
        rows = np.arange(len(lanes)) + (ends - np.cumsum(counts))[lanes]
        for kept, ring in zip(self._values, rings, strict=True):
            kept[slots[lanes], rows] = ring[lanes, rows % WINDOW]
        self._taken[slots] = ends
        return record

    def whole(self, record: Recording) -> Recording:
        return Recording(self._tree.unflatten(self._values), record.length)

    def held(self) -> Arrays:
        return {"grid_taken": self._taken} | numbered("grid", self._values)

    def restore(self, held: Arrays) -> None:
        self._taken = held["grid_taken"]
        self._values = listed("grid", held)


class _Both(Collector):
    def __init__(self, *parts: Collector) -> None:
        self._parts = parts

    def take(self, record: Any, slots: Slots) -> Any:
        return tuple(part.take(x, slots) for part, x in zip(self._parts, record, strict=True))

    def whole(self, record: Any) -> Any:
        return tuple(part.whole(x) for part, x in zip(self._parts, record, strict=True))

    def held(self) -> Arrays:
        return {name: x for part in self._parts for name, x in part.held().items()}

    def restore(self, held: Arrays) -> None:
        for part in self._parts:
            part.restore(held)
