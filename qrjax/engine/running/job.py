"""What a study asks the driver to run, how, and what comes back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypedDict

import jax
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
    """Whether to show a progress bar."""
    threads: int | None
    """The number of host threads. By default each core has one, or each accelerator."""
    block_size: int | None
    """The number of paths that a thread takes at a time."""
    scheduler: Scheduler
    """A Dask scheduler's address or a client, to run on a cluster."""
    checkpoint: PathLike | None
    """A folder in which progress is kept. The same call then resumes where it stopped."""
    devices: Sequence[jax.Device] | None
    """Which of `jax.local_devices()` to run on. By default it is all of them."""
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
    """Some paths to run, and what to keep of them."""

    label: str
    """What the progress bar says. In a checkpoint's name it also stands for `summarise`."""
    batch: Batch
    paths: int
    """The number of paths of each point of the batch."""
    seed: int
    summarise: Callable[[Path, range], Any]
    """It is given a block of finished paths and their lanes. `total` needs a `Summary` of it."""
    settings: tuple[object, ...] = ()
    """The numbers and texts that `summarise` also depends on, for a checkpoint's name."""
    rows_a_path: float = 0
    """The rows that a path's log is expected to keep. The more, the fewer paths run at a time."""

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
