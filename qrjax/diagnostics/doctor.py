"""What this installation runs on, and how fast."""

import time
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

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
_PATHS_A_CORE = 1024
_PATHS_AN_ACCELERATOR = 65_536
_PILOT_DURATION = 60
"""A first run has paths of so many seconds, and tells how long those of the timed run must be."""


@dataclass(frozen=True, repr=False)
class Checkup(Displayed):
    """What `qrjax.doctor` found."""

    versions: dict[str, str]
    """The versions of qrjax, JAX, jaxlib and llvmlite."""
    devices: list[str]
    """The devices that JAX finds on this machine."""
    cores: int
    """The number of cores that this process may use."""
    backend: str
    """The back end that runs the studies here, in words."""
    compiled_code_folder: str | None
    """Where compiled code is kept, or None if it is lost when the process ends."""
    cache_folder: str
    """Where days of data and compiled code are kept."""
    cache_bytes: int
    """The size of what is in that folder."""
    cache_fault: str | None
    """Why nothing can be written to that folder, or None if all is well."""
    events_per_second: dict[str, float]
    """The speed of `simulate` on each preset, without compilation."""
    seconds_to_ready: dict[str, float]
    """The time that it took to trace each preset's code, and to compile or load it."""

    def to_dict(self) -> Fields:
        """Give the findings as the plain values that `qrjax doctor --json` prints."""
        return json_object(vars(self))

    def _display(self) -> tuple[str, Lines]:
        title = ", ".join(f"{name} {number}" for name, number in self.versions.items())
        code_folder = self.compiled_code_folder
        cache = f"{self.cache_bytes / 1e6:,.1f} MB in {self.cache_folder}"
        lines = [
            ("devices", f"{', '.join(self.devices)}; {self.cores} cores"),
            ("back end", self.backend),
            ("compiled code", f"kept in {code_folder}" if code_folder else "not kept"),
            ("cache", self.cache_fault or cache),
        ]
        for preset, rate in self.events_per_second.items():
            ready = self.seconds_to_ready[preset]
            speed = f"{rate / 1e6:.1f} million events/s, after {ready:.1f} s to get ready"
            lines.append((preset, speed))
        return title, lines


def doctor(benchmark: Duration = "5s") -> Checkup:
    """Say what this installation runs on, and time both MSFT presets.

    Args:
        benchmark: About how long to time them for in all, or 0 for no timing.

    Returns:
        The devices, the back end, the cache and the speed.

    >>> list(doctor(benchmark=0).versions)
    ['qrjax', 'jax', 'jaxlib', 'llvmlite']
    """
    seconds = arguments.seconds("benchmark", benchmark, allow_zero=True)
    devices = jax.local_devices()
    is_cpu = devices[0].platform == "cpu"
    paths = _PATHS_A_CORE * available_cores() if is_cpu else _PATHS_AN_ACCELERATOR * len(devices)
    timings = {}
    if seconds > 0:
        timings = {name: _time_preset(name, paths, seconds / len(_PRESETS)) for name in _PRESETS}

    code_folder = kept_code_folder()
    cache = cache_folder()
    return Checkup(
        versions={name: version(name) for name in ("qrjax", "jax", "jaxlib", "llvmlite")},
        devices=[f"{device.device_kind} {device.id}" for device in devices],
        cores=available_cores(),
        backend=_describe_backend(is_cpu),
        compiled_code_folder=str(code_folder) if code_folder else None,
        cache_folder=str(cache),
        cache_bytes=sum(entry.bytes for entry in entries(cache)),
        cache_fault=_why_unwritable(cache),
        events_per_second={name: timing.events_per_second for name, timing in timings.items()},
        seconds_to_ready={name: timing.seconds_to_ready for name, timing in timings.items()},
    )


def _describe_backend(is_cpu: bool) -> str:
    processor = this_processor()
    if not is_cpu or named_backend(None) == "plain" or not processor.is_supported:
        return "plain"
    return f"the kernel, with {processor.lanes} lanes on {processor.name}"


def _why_unwritable(folder: Path) -> str | None:
    try:
        writable(folder / "file")
    except QrjaxError as error:
        return f"{error} Nothing is kept until QRJAX_CACHE names a writable folder."
    return None


class _Timing(NamedTuple):
    events_per_second: float
    seconds_to_ready: float


def _time_preset(preset: str, paths: int, seconds: float) -> _Timing:
    """Simulate a preset for about so many `seconds` of wall time."""
    started = time.perf_counter()
    pilot = simulate(preset, _PILOT_DURATION, paths)
    seconds_to_ready = time.perf_counter() - started - pilot.seconds
    timed = simulate(preset, _PILOT_DURATION * seconds / pilot.seconds, paths)
    return _Timing(timed.events / timed.seconds, seconds_to_ready)
