"""Whether each device draws paths with the CPU's distribution, and how fast."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypedDict

import jax
import numpy as np

from qrjax._host.display import Displayed, Lines
from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import Duration
from qrjax._host.json_values import Fields, json_object
from qrjax.experiment.accounts import Columns, PerPath
from qrjax.experiment.estimates import mean_of
from qrjax.model.events import KINDS
from qrjax.studies.simulation import simulate
from qrjax.studies.strategies.trading import trade

if TYPE_CHECKING:
    import pandas as pd

_MOST_ERRORS = 4.0
"""A mean may be so many standard errors off. By chance, one in 16,000 is further."""
_PATHS_TO_FILL = 65_536
"""An accelerator runs at least so many paths. The first of them are those that the CPU ran."""


class DeviceRow(TypedDict):
    """How one study on one device compares with the same study on the CPU."""

    run: str
    """The study, in words."""
    device: str
    events_per_second: float
    cpu_events_per_second: float
    same_paths: float
    """The share of paths on which every figure equals the CPU's."""
    figure: str
    """The name of the figure whose mean is furthest from the CPU's."""
    errors: float
    """How far that is, in standard errors."""
    passed: bool


@dataclass(frozen=True, repr=False)
class DeviceCheck(Displayed):
    """What `qrjax.check_devices` found."""

    rows: list[DeviceRow]
    """A row for each study and device."""
    has_accelerator: bool
    """Whether JAX found an accelerator. Without one, the CPU was compared with itself."""

    @property
    def passed(self) -> bool:
        """Whether every mean is within four standard errors of the CPU's."""
        return all(row["passed"] for row in self.rows)

    def to_dict(self) -> Fields:
        """Give the findings as the plain values that `qrjax check-devices --json` prints."""
        return json_object({"passed": self.passed, **vars(self)})

    def to_frame(self) -> "pd.DataFrame":
        """Give the `rows` as a table."""
        import pandas as pd

        return pd.DataFrame(self.rows)

    def _display(self) -> tuple[str, Lines]:
        lines = [(f"{row['device']}: {row['run']}", _describe(row)) for row in self.rows]
        if not self.has_accelerator:
            lines.append(("note", "JAX finds no accelerator. For a GPU, install the cuda extra"))
        outcome = "passed" if self.passed else "FAILED"
        return f"Devices against the CPU: {outcome}", lines


def _describe(row: DeviceRow) -> str:
    speed = row["events_per_second"] / 1e6
    cpu_speed = row["cpu_events_per_second"] / 1e6
    parts = [
        "passed" if row["passed"] else "FAILED",
        f"{speed:.1f} million events/s, the CPU {cpu_speed:.1f}",
        f"{row['same_paths']:.1%} of paths the same",
    ]
    if row["errors"] > 0:
        parts.append(f"{row['figure']} is {row['errors']:.1f} standard errors off")
    return "; ".join(parts)


class _Sample(NamedTuple):
    """What one study gave on one device."""

    figures: Columns
    """The figures that are compared, with a value for each path."""
    events_per_second: float


def _simulate(market: str, duration: float, paths: int, device: jax.Device) -> _Sample:
    result = simulate(market, duration, paths, devices=[device])
    figures = {name: result.final[name] for name in (*KINDS, "volume", "mid_change")}
    figures["squared mid_change"] = figures["mid_change"] ** 2
    return _Sample(figures, events_per_second=result.events / result.seconds)


def _make_markets(duration: float, paths: int, device: jax.Device) -> _Sample:
    result = trade("msft-2012-anchored", "market-maker", duration, paths, devices=[device])
    figures = {name: result.final[name] for name in ("events", "volume", "position", "pnl")}
    return _Sample(figures, events_per_second=figures["events"].sum() / result.seconds)


_STUDIES: dict[str, Callable[[float, int, jax.Device], _Sample]] = {
    "simulate, the paper's recipe": partial(_simulate, "msft-2012"),
    "simulate, anchored": partial(_simulate, "msft-2012-anchored"),
    "a market maker, anchored": _make_markets,
}


def check_devices(duration: Duration = "2min", paths: int = 2048) -> DeviceCheck:
    """Run three studies on each of JAX's devices and on the CPU, and compare their paths.

    A device may round differently, and a path then goes its own way. So the test is of means: each
    figure's paired difference must be within four standard errors of zero. Speeds leave out
    compilation.

        assert qrjax.check_devices().passed

    Args:
        duration: The length of each path.
        paths: How many paths are compared. An accelerator is timed on at least 65,536.

    Returns:
        A verdict and a speed for each device and study.
    """
    seconds = arguments.seconds("duration", duration)
    paths = arguments.count("paths", paths, least=32)
    devices = jax.local_devices()
    cpu = jax.local_devices(backend="cpu")[0]

    rows = []
    for name, study in _STUDIES.items():
        reference = study(seconds, paths, cpu)
        for device in devices:
            device_paths = paths if device.platform == "cpu" else max(paths, _PATHS_TO_FILL)
            sample = study(seconds, device_paths, device)
            rows.append(_compare(name, device, sample=sample, reference=reference))
    return DeviceCheck(rows, has_accelerator=devices[0].platform != "cpu")


def _compare(study: str, device: jax.Device, *, sample: _Sample, reference: _Sample) -> DeviceRow:
    """Compare a device's sample with the CPU's, on those paths that both ran."""
    gaps = {}
    for name, on_cpu in reference.figures.items():
        on_device = sample.figures[name][: len(on_cpu)]
        gaps[name] = on_device.astype(np.float64) - on_cpu
    is_same = np.all([gap == 0 for gap in gaps.values()], axis=0)
    errors = {name: _errors_from_zero(gap) for name, gap in gaps.items()}
    furthest = max(errors, key=lambda name: errors[name])
    return DeviceRow(
        run=study,
        device=f"{device.device_kind} {device.id}",
        events_per_second=float(sample.events_per_second),
        cpu_events_per_second=float(reference.events_per_second),
        same_paths=float(np.mean(is_same)),
        figure=furthest,
        errors=errors[furthest],
        passed=errors[furthest] <= _MOST_ERRORS,
    )


def _errors_from_zero(gaps: PerPath) -> float:
    """Say how many standard errors the mean gap is from zero. NaN counts as infinitely many."""
    mean = mean_of(gaps)
    errors = abs(mean.value) / max(mean.stderr, 1e-12)  # equal paths have no error at all
    return np.inf if np.isnan(errors) else errors
