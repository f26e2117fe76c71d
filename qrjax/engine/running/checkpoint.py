"""A run's progress on disk, in npz files that are named after the job.

One holds the summary of its first lanes, and any later release reads it. Paths that run together
also end together, so a `Snapshot` beside it holds those of each task that is under way.
"""

import os
import re
import time
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from qrjax._host.files import PathLike, atomic_path, writable
from qrjax.engine.running.job import Job, Summary
from qrjax.engine.running.naming import job_name
from qrjax.engine.running.old_checkpoints import count_earlier_lanes, old_name
from qrjax.errors import QrjaxError, warn
from qrjax.kernel.fingerprint import digest
from qrjax.kernel.kept import SOURCE

FORMAT_VERSION = 1
_SECONDS_BETWEEN_SAVES = 2.0
_DAMAGE = (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile, zlib.error)

Arrays = dict[str, np.ndarray]


class Progress(NamedTuple):
    """The summary of a job's first `lanes`, and the `seconds` that they took."""

    lanes: int
    seconds: float
    summary: Summary


class _Pacing:
    """A file that is saved now and then, so that saving takes at most a twentieth of the time."""

    def __init__(self) -> None:
        self._due = time.monotonic() + _SECONDS_BETWEEN_SAVES

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    @contextmanager
    def _saving(self) -> Iterator[None]:
        started = time.monotonic()
        yield
        self._due = started + max(_SECONDS_BETWEEN_SAVES, 20 * (time.monotonic() - started))


class Snapshot(_Pacing):
    """The state of one task's paths, as the engine holds it."""

    def __init__(self, path: Path, write: Callable[[Path, Arrays], None]) -> None:
        super().__init__()
        self._path = path
        self._write = write
        self.final_state: Callable[[], Arrays] | None = None
        """Set once the paths have ended. It is saved only if the run stops before they count."""

    def load(self) -> Arrays:
        """Read it. One that is missing or damaged is empty, and its paths run from their start."""
        with suppress(*_DAMAGE), np.load(self._path) as file:
            return dict(file)
        return {}

    def save(self, state: Arrays) -> None:
        with self._saving():
            self._write(self._path, state)


class Checkpoint(_Pacing):
    """The files of one job in a `folder`. Without a folder it keeps nothing.

    The number of paths is no part of their name, so a finished run can be extended.
    """

    def __init__(self, folder: PathLike | None, job: Job, stderr: float | None) -> None:
        super().__init__()
        self._lanes = job.lanes
        self._path = None if folder is None else _path_for(folder, job, stderr)
        self._earlier_lanes = 0
        self._has_failed = False
        self._uncounted: dict[range, Snapshot] = {}

    def load(self) -> Progress:
        nothing = Progress(lanes=0, seconds=0.0, summary=Summary())
        if self._path is None or not self._path.exists():
            return nothing
        try:
            with np.load(self._path) as file:
                stored = dict(file)
            version = stored["version"].item()
            lanes = stored["lanes"].item()
            seconds = stored["seconds"].item()
        except _DAMAGE:
            warn(f"The checkpoint {self._path} is damaged, so the run starts anew.")
            return nothing
        if version > FORMAT_VERSION:
            raise QrjaxError(f"The checkpoint {self._path} has a newer format. Upgrade qrjax.")
        if lanes > self._lanes:  # it holds more than was asked for, and must not be lost
            self._path = None
            return nothing
        self._earlier_lanes = count_earlier_lanes(self._path, stored)

        summary = Summary()
        for key, array in stored.items():
            group, _, name = key.partition(".")
            if group == "sums":
                summary.sums[name] = array
            elif group == "rows":
                summary.rows[name] = [array]
        return Progress(lanes, seconds, summary)

    def save(self, progress: Progress) -> None:
        if self._path is None:
            return
        with self._saving():
            summary = progress.summary
            entries = {f"sums.{name}": total for name, total in summary.sums.items()}
            entries |= {f"rows.{name}": column for name, column in summary.columns().items()}
            entries |= {
                "version": FORMAT_VERSION,
                "lanes": progress.lanes,
                "seconds": progress.seconds,
                "earlier_lanes": self._earlier_lanes,
            }
            self._write(self._path, entries)
            if not self._has_failed:
                self.drop_snapshots(before=progress.lanes)

    def snapshot(self, lanes: range) -> Snapshot | None:
        """The snapshot of the task of these lanes, whether or not it has been saved yet."""
        if self._path is None:
            return None
        # How a path is held is no stored format, so other code must not find the file.
        code = digest(repr((SOURCE, jax.__version__, jax.dtypes.canonicalize_dtype(float))), ())
        name = f"{self._path.stem}.{code[:8]}.{lanes.start}-{lanes.stop}.part"
        self._uncounted[lanes] = Snapshot(self._path.with_name(name), self._write)
        return self._uncounted[lanes]

    def counted(self, lanes: range) -> None:
        """Let go of a task whose paths are in the summary now."""
        self._uncounted.pop(lanes, None)

    def save_ended_tasks(self) -> None:
        """Keep the tasks that ended ahead of an earlier one, since summaries are added in order."""
        for snapshot in list(self._uncounted.values()):
            if snapshot.final_state is not None:
                snapshot.save(snapshot.final_state())

    def under_way(self) -> list[range]:
        """List the lanes of each task that an earlier run left unfinished."""
        return list(self._snapshots().values())

    def drop_snapshots(self, before: int) -> None:
        """Delete the snapshots of the tasks that start `before` a lane."""
        for path, lanes in self._snapshots().items():
            if lanes.start < before:
                path.unlink(missing_ok=True)

    def _snapshots(self) -> dict[Path, range]:
        if self._path is None:
            return {}
        snapshots = {}
        for path in self._path.parent.glob(f"{self._path.stem}.*.part"):
            lanes = re.search(r"\.(\d+)-(\d+)\.part$", path.name)
            if lanes:
                snapshots[path] = range(int(lanes[1]), int(lanes[2]))
        return snapshots

    def _write(self, path: Path, entries: Mapping[str, Any]) -> None:
        try:
            with atomic_path(path) as scratch, scratch.open("wb") as file:
                np.savez(file, **entries)
        except QrjaxError as error:  # the paths in memory are worth more than their copy
            if not self._has_failed:
                warn(f"{error} The run goes on, and any earlier checkpoint stays as it was.")
            self._has_failed = True


def _path_for(folder: PathLike, job: Job, stderr: float | None) -> Path | None:
    """Choose a job's file. One that an earlier release left keeps its name."""
    if not isinstance(folder, str | os.PathLike):
        raise QrjaxError(f"checkpoint must be a folder, not {folder!r:.60}.")
    name = job_name(job, stderr)
    if name is None:
        warn(
            "No checkpoint is kept: your code calls back into Python, so a stored result "
            "could not be told from that of another version of it."
        )
        return None
    path = writable(Path(folder, f"{name}.npz"))
    earlier = None if path.exists() else old_name(job, stderr)
    if earlier and path.with_stem(earlier).exists():
        return path.with_stem(earlier)
    return path
