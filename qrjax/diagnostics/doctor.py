"""What this installation runs on, and how fast."""

import time
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

import jax

from qrjax._host.cache import cache_folder, entries
from qrjax._host.compiled_code import kept_code_folder
from qrjax._host.display import Displayed, Lines
from qrjax._host.files import writable
from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import Duration
from qrjax._host.json_values import Fields, json_object
from qrjax._host.workers import available_cores
from qrjax.errors import QrjaxError
from qrjax.kernel.backends import named_backend
from qrjax.kernel.machine import this_processor
from qrjax.studies.simulation import simulate

_PRESETS = ("msft-2012", "msft-2012-anchored")
_PATHS_A_WORKER = {True: 1024, False: 65_536}
"""On a CPU, and on an accelerator."""


@dataclass(frozen=True, repr=False)
class Checkup(Displayed):
    """The result of `doctor`."""

    versions: dict[str, str]
    """Of qrjax, JAX, jaxlib and llvmlite."""
    devices: list[str]
    """Those that JAX finds on this machine."""
    cores: int
    """That this process may use."""
    backend: str
    """The one that runs the studies here, in words."""
    compiled_code_folder: str | None
    """None if compiled code is lost when the process ends."""
    cache_folder: str
    """Where days of data and compiled code are kept."""
    cache_bytes: int
    """How much is there."""
    cache_fault: str | None
    """Why nothing can be written there."""
    events_per_second: dict[str, float]
    """Of `simulate` on each preset, without compilation."""
    seconds_to_ready: dict[str, float]
    """To trace the code of each, and to compile or load it."""

    def to_dict(self) -> Fields:
        """Give the findings as the plain values that `qrjax doctor --json` prints."""
        return json_object(vars(self))

    def _display(self) -> tuple[str, Lines]:
        kept = self.compiled_code_folder
        return ", ".join(" ".join(pair) for pair in self.versions.items()), [
            ("devices", f"{', '.join(self.devices)}; {self.cores} cores"),
            ("back end", self.backend),
            (
                "compiled code",
                f"kept in {kept}" if kept else "not kept",
            ),
            (
                "cache",
                self.cache_fault or f"{self.cache_bytes / 1e6:,.1f} MB in {self.cache_folder}",
            ),
            *((name, self._speed(name)) for name in self.events_per_second),
        ]

    def _speed(self, preset: str) -> str:
        rate, ready = self.events_per_second[preset], self.seconds_to_ready[preset]
        return f"{rate / 1e6:.1f} million events/s, after {ready:.1f} s to get ready"


def doctor(benchmark: Duration = "5s") -> Checkup:
    """Say what this installation runs on, and time both MSFT presets.

    Args:
        benchmark: About how long to time them for in all, or 0 for no timing.

    Returns:
        The devices, the back end, the cache and the speed.
    """
    seconds = arguments.seconds("benchmark", benchmark, allow_zero=True)
    devices = jax.local_devices()
    is_cpu = devices[0].platform == "cpu"
    paths = _PATHS_A_WORKER[is_cpu] * (available_cores() if is_cpu else len(devices))
    timed = {name: _timed(name, paths, seconds / len(_PRESETS)) for name in _PRESETS if seconds}
    return Checkup(
        versions={name: version(name) for name in ("qrjax", "jax", "jaxlib", "llvmlite")},
        devices=[f"{device.device_kind} {device.id}" for device in devices],
        cores=available_cores(),
        backend=_backend(devices[0].platform),
        compiled_code_folder=str(kept) if (kept := kept_code_folder()) else None,
        cache_folder=str(cache_folder()),
        cache_bytes=sum(entry.bytes for entry in entries(cache_folder())),
        cache_fault=_fault(cache_folder()),
        events_per_second={name: rate for name, (rate, _) in timed.items()},
        seconds_to_ready={name: first for name, (_, first) in timed.items()},
    )


def _backend(platform: str) -> str:
    processor = this_processor()
    if platform != "cpu" or named_backend(None) == "plain" or not processor.is_supported:
        return "plain"
    return f"the kernel, with {processor.lanes} lanes on {processor.name}"


def _fault(folder: Path) -> str | None:
    try:
        writable(folder / "file")
    except QrjaxError as error:
        return f"{error} Nothing is kept until QRJAX_CACHE names a writable folder."
    return None


def _timed(preset: str, paths: int, seconds: float) -> tuple[float, float]:
    """A short run tells how long the paths of the timed one must be."""
    started = time.perf_counter()
    trial = simulate(preset, 60, paths)
    ready = time.perf_counter() - started - trial.seconds
    run = simulate(preset, 60 * seconds / trial.seconds, paths)
    return run.events / run.seconds, ready
