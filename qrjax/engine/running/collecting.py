"""The host's side of a recorder. It empties the back end's logs after every call.

So the back end holds one page for each path of a call, whatever the length of the record.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from qrjax.engine.record import Log, Recording, TimeGrid
from qrjax.kernel import loop
from qrjax.kernel.rows import Rows, unpacked, words_of

Arrays = dict[str, np.ndarray]


class Collector:
    """The rows that one part of a recorder has kept of each of some paths."""

    def __init__(self, part: Log | TimeGrid, row: Any, paths: int) -> None:
        self._part = part
        self._row = row
        self._nothing = np.zeros((0, words_of(row)), np.uint32)
        self._pages: list[list[Rows]] = [[] for _ in range(paths)]

    def take(self, log: loop.Log, paths: Int[np.ndarray, " paths"]) -> None:
        """Empty a log that holds the rows of these paths."""
        places = np.flatnonzero(log.lengths)
        counts = np.asarray(log.lengths)[places]
        # One large copy for all paths: fresh memory is far cheaper in large pieces.
        parts = [log.rows[place, :count] for place, count in zip(places, counts, strict=True)]
        self._share_out(np.concatenate([self._nothing, *parts]), paths[places], counts)
        log.lengths[:] = 0

    def whole(self) -> Any:
        """A log as a list with the rows of each path, and a grid as a `Recording` of all."""
        if isinstance(self._part, Log):
            return _Joined(self._pages, self._nothing, self._row)
        grid = np.zeros((len(self._pages), self._part.capacity, words_of(self._row)), np.uint32)
        counts = self._counts()
        for path, pages in enumerate(self._pages):
            np.concatenate([self._nothing, *pages], out=grid[path, : counts[path]])
        values = jax.tree.map(np.ascontiguousarray, unpacked(grid, self._row))
        return Recording(values, counts)  # type: ignore[arg-type]

    def held(self, name: str) -> Arrays:
        """What has been taken so far, for a checkpoint."""
        rows = np.concatenate([self._nothing, *(page for pages in self._pages for page in pages)])
        return {f"{name}.rows": rows, f"{name}.counts": self._counts()}

    def restore(self, name: str, held: Arrays) -> None:
        self._share_out(held[f"{name}.rows"], np.arange(len(self._pages)), held[f"{name}.counts"])

    def _counts(self) -> Int[np.ndarray, " paths"]:
        return np.array([sum(map(len, pages)) for pages in self._pages], np.int32)

    def _share_out(
        self, rows: Rows, paths: Int[np.ndarray, " n"], counts: Int[np.ndarray, " n"]
    ) -> None:
        """The `rows` are those of one path after those of another."""
        ends = counts.cumsum()
        for path, count, end in zip(paths.tolist(), counts.tolist(), ends.tolist(), strict=True):
            self._pages[path].append(rows[end - count : end])


class _Joined(Sequence[Any]):
    """A path's pages are joined when it is asked for, so that few are held twice at a time."""

    def __init__(self, pages: list[list[Rows]], nothing: Rows, row: Any) -> None:
        self._pages = pages
        self._nothing = nothing
        self._row = row

    def __len__(self) -> int:
        return len(self._pages)

    def __getitem__(self, index: Any) -> Any:
        return unpacked(np.concatenate([self._nothing, *self._pages[index]]), self._row)
