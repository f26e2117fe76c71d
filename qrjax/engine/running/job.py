"""What a study asks the driver to run, how, and what comes back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypedDict

import numpy as np

from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax._host.workers import Scheduler
from qrjax.engine.running.batch import Batch
from qrjax.engine.setup import Path
from qrjax.errors import QrjaxError

MAX_PATHS = 100_000_000


class RunOptions(TypedDict, total=False):
    """How a study runs. None of these changes its result."""

    progress: bool
    """Show a progress bar."""
    threads: int | None
    """Host threads; by default one a core, or one a device on accelerators."""
    block_size: int | None
    """Paths that a thread takes at a time."""
    scheduler: Scheduler
    """A Dask scheduler's address or a client, to run on a cluster."""
    checkpoint: PathLike | None
    """A folder in which progress is kept. The same call then resumes where it stopped."""
    devices: Sequence[Any] | None
    """Those of `jax.local_devices()` to run on; by default all."""
    backend: str | None
    """Either "kernel" or "plain". By default a CPU takes the kernel if that can lower the step.
    The two may round a last digit apart, and then draw other paths of the same distribution."""


@dataclass
class Summary:
    """What is kept of some paths: `sums` add up, and `rows` are joined."""

    sums: dict[str, Any] = field(default_factory=dict)
    rows: dict[str, list[np.ndarray]] = field(default_factory=dict)

    def add(self, other: "Summary") -> None:
        for name, value in other.sums.items():
            self.sums[name] = self.sums.get(name, 0) + value
        for name, parts in other.rows.items():
            self.rows.setdefault(name, []).extend(parts)

    def columns(self) -> dict[str, np.ndarray]:
        return {name: np.concatenate(parts) for name, parts in self.rows.items()}


@dataclass(frozen=True)
class Job:
    """`paths` paths of each point of a batch. `summarise` gets a finished block and its lanes."""

    label: str
    batch: Batch
    paths: int
    seed: int
    summarise: Callable[[Path, range], Any]
    settings: tuple[Any, ...] = ()
    """What else `summarise` depends on. It is part of a checkpoint's name."""
    rows_a_path: float = 0
    """That its log is expected to keep. The more, the fewer paths are run at a time."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "paths", arguments.count("paths", self.paths, most=MAX_PATHS))
        object.__setattr__(self, "seed", arguments.count("seed", self.seed, 0, 2**32 - 1))
        if self.lanes > MAX_PATHS:
            raise QrjaxError(
                f"{self.batch.points:,} points of {self.paths:,} paths are over the limit of "
                f"{MAX_PATHS:,} paths a run. Use fewer of either."
            )

    @property
    def lanes(self) -> int:
        return self.paths * self.batch.points
