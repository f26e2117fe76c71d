"""A run's progress on disk, in npz files that are named after the job.

One holds the summary of its first lanes, and any later release reads it. Paths that run together
also end together, so a `Snapshot` beside it holds those of each task that is under way.
"""

import dataclasses
import os
import re
import time
import warnings
import zipfile
import zlib
from collections import namedtuple
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from qrjax._host.files import PathLike, atomic_path, writable
from qrjax.engine.running.collecting import Arrays
from qrjax.engine.running.job import Job, Summary
from qrjax.engine.running.program import own_code
from qrjax.engine.setup import node_classes
from qrjax.errors import QrjaxError, QrjaxWarning, warn
from qrjax.kernel.fingerprint import digest
from qrjax.kernel.kept import SOURCE
from qrjax.model.next_event.order_flow import FromOrderFlow
from qrjax.model.parameters import Parameters

FORMAT_VERSION = 1
_SECONDS_BETWEEN_SAVES = 2.0
_DAMAGE = (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile, zlib.error)
_NOT_IDENTIFYING = ("mean_trade", "projection")
_ONLY_SHOWN = ("tick_value", "maker_fee", "taker_fee")
"""A trader's terms, which only a user's own strategy can read."""
_STORED_NAMES = {
    "FromTables": "EventLaw",
    "FromPulledTables": "PulledLaw",
    "FromOrderFlow": "FlowLaw",
    "QueueSizes": "QueueLaw",
}
"""What these classes are called in the digests of stored checkpoints."""


class Progress(NamedTuple):
    lanes: int
    seconds: float
    summary: Summary


class _Pacing:
    """When a file is next saved. Saving takes at most a twentieth of the time."""

    def __init__(self) -> None:
        self._due = time.monotonic() + _SECONDS_BETWEEN_SAVES

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def _saved(self, started: float) -> None:
        self._due = started + max(_SECONDS_BETWEEN_SAVES, 20 * (time.monotonic() - started))


class Snapshot(_Pacing):
    """The state of one task's unfinished paths, as the engine holds it."""

    def __init__(self, path: Path, write: Callable[[Path, Arrays], None]) -> None:
        super().__init__()
        self._path = path
        self._write = write

    def load(self) -> Arrays:
        """Nothing if it is missing or damaged. Its paths then run from their start."""
        with suppress(*_DAMAGE), np.load(self._path) as file:
            return dict(file)
        return {}

    def save(self, state: Arrays) -> None:
        started = time.monotonic()
        self._write(self._path, state)
        self._saved(started)


class Checkpoint(_Pacing):
    """Does nothing without a folder. The number of paths is no part of a job's identity, so a
    finished run can be extended."""

    def __init__(self, folder: PathLike | None, job: Job, stderr: float | None) -> None:
        super().__init__()
        self._job = job
        self._earlier = 0
        self._path: Path | None = None
        self._failed = False
        if folder is None:
            return
        if not isinstance(folder, str | os.PathLike):
            raise QrjaxError(f"checkpoint must be a folder, not {folder!r:.60}.")
        if identity := _identity(job, stderr):
            self._path = writable(Path(folder, f"{identity}.npz"))
        else:
            warn(
                "No checkpoint is kept: your code calls back into Python, so a stored result "
                "could not be told from that of another version of it."
            )

    def load(self) -> Progress:
        nothing = Progress(0, 0.0, Summary())
        if self._path is None or not self._path.exists():
            return nothing
        try:
            with np.load(self._path) as file:
                stored = dict(file)
            version, lanes, seconds = (
                stored.pop(name).item() for name in ("version", "lanes", "seconds")
            )
        except _DAMAGE:
            warnings.warn(
                f"The checkpoint {self._path} is damaged, so the run starts anew.",
                QrjaxWarning,
                stacklevel=5,
            )
            return nothing
        if version > FORMAT_VERSION:
            raise QrjaxError(f"The checkpoint {self._path} has a newer format. Upgrade qrjax.")
        if lanes > self._job.lanes:  # it holds more than was asked for, and must not be lost
            self._path = None
            return nothing
        self._earlier = int(stored.get("earlier_lanes", lanes))
        if self._earlier:
            warnings.warn(
                f"The first {self._earlier:,} paths in the checkpoint {self._path} come from an "
                "earlier release, in which paths began at an event and own orders had other "
                "effects. They are used as they are. Delete the file to run them again.",
                QrjaxWarning,
                stacklevel=5,
            )
        sums = {name[5:]: x for name, x in stored.items() if name.startswith("sums.")}
        rows = {name[5:]: [x] for name, x in stored.items() if name.startswith("rows.")}
        return Progress(lanes, seconds, Summary(sums, rows))

    def save(self, progress: Progress) -> None:
        if self._path is None:
            return
        started, summary = time.monotonic(), progress.summary
        arrays: dict[str, Any] = {f"sums.{name}": x for name, x in summary.sums.items()}
        arrays |= {f"rows.{name}": x for name, x in summary.columns().items()}
        arrays |= {"version": FORMAT_VERSION, "earlier_lanes": self._earlier}
        self._write(self._path, arrays | {"lanes": progress.lanes, "seconds": progress.seconds})
        if not self._failed:
            self.drop_snapshots(before=progress.lanes)
        self._saved(started)

    def drop_snapshots(self, before: int) -> None:
        """Those of tasks that start before this lane."""
        for path, lanes in self._snapshots().items():
            if lanes.start < before:
                path.unlink(missing_ok=True)

    def snapshot(self, lanes: range) -> Snapshot | None:
        """That of the task of these lanes, whether or not it has been saved yet."""
        if self._path is None:
            return None
        # How a path is held is no stored format, so other code must not find the file.
        code = digest(repr((SOURCE, jax.__version__, jax.dtypes.canonicalize_dtype(float))), ())
        name = f"{self._path.stem}.{code[:8]}.{lanes.start}-{lanes.stop}.part"
        return Snapshot(self._path.with_name(name), self._write)

    def under_way(self) -> list[range]:
        """The lanes of each task that an earlier run left unfinished."""
        return list(self._snapshots().values())

    def _snapshots(self) -> dict[Path, range]:
        if self._path is None:
            return {}
        return {
            path: range(int(lanes[1]), int(lanes[2]))
            for path in self._path.parent.glob(f"{self._path.stem}.*.part")
            for lanes in re.finditer(r"\.(\d+)-(\d+)\.part$", path.name)
        }

    def _write(self, path: Path, arrays: dict[str, Any]) -> None:
        try:
            with atomic_path(path) as scratch, scratch.open("wb") as file:
                np.savez(file, **arrays)
        except QrjaxError as error:  # the paths in memory are worth more than their copy
            if not self._failed:
                warn(f"{error} The run goes on, and any earlier checkpoint stays as it was.")
            self._failed = True


def _identity(job: Job, stderr: float | None) -> str | None:
    """A digest of all that decides the job's paths, a user's code included; or None if opaque."""
    setup, batch = job.batch.first, job.batch.structure.unflatten(job.batch.leaves)
    leaves, structure = jax.tree.flatten_with_path(
        batch._replace(params=_identifying(batch.params))
    )
    arrays = [x for place, x in leaves if getattr(place[-1], "name", "") not in _ONLY_SHOWN]
    parts = [
        *node_classes(jax.tree.unflatten(structure, [0] * len(leaves))),
        *map(type, setup.params.projection.features),
    ]
    names = [_STORED_NAMES.get(x.__name__, x.__name__) for x in parts]
    words = [job.label, job.seed, stderr, setup.params.projection, names]
    words += [*job.settings, *[job.batch.sharing] * (job.batch.sharing != job.batch.points)]
    if code := own_code(setup):
        if code.opaque:
            return None
        words.append(code.text)
        arrays = [x for _, x in leaves] + code.constants
    return digest(repr(words), arrays)


def _identifying(params: Parameters) -> Any:
    """The parameters without what follows from the rest, or belongs to an anchor that is absent.

    Stored checkpoints are named after just these.
    """
    fields = {name: x for name, x in vars(params).items() if name not in _NOT_IDENTIFYING}
    if params.fair_price is None:
        del fields["fair_price"], fields["law"]
    if params.time_of_day is None:
        del fields["time_of_day"]
    if isinstance(flow := params.events, FromOrderFlow):
        by_pair = np.stack(flow.types.context, axis=-1)
        context: Any = by_pair.reshape(*by_pair.shape[:-2], -1)
        types = dataclasses.replace(flow.types, context=context)
        pull: Any = flow.pull if flow.has_news else flow.pull.strength
        fields["events"] = dataclasses.replace(flow, types=types, pull=pull)
    return namedtuple("Parameters", fields, module=__name__)(**fields)
