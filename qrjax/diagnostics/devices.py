"""Whether each device draws paths with the CPU's distribution, and how fast."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from qrjax._host.display import Displayed, Lines
from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import Duration
from qrjax._host.json_values import Fields, json_object
from qrjax.experiment.accounts import Columns
from qrjax.experiment.estimates import mean_of
from qrjax.model.events import KINDS
from qrjax.studies.simulation import simulate
from qrjax.studies.strategies.trading import trade

if TYPE_CHECKING:
    import pandas as pd

_MOST_ERRORS = 4.0
"""By chance, one figure in 16,000 is further off."""
_PATHS_TO_FILL = 65_536
"""An accelerator runs so many. The first of them are those that the CPU ran."""


class _Sample(NamedTuple):
    figures: Columns
    events_per_second: float


def _simulated(market: str) -> Callable[..., _Sample]:
    def run(duration: float, paths: int, **options: Any) -> _Sample:
        result = simulate(market, duration, paths, **options)
        figures = {name: result.final[name] for name in (*KINDS, "volume", "mid_change")}
        figures["squared mid_change"] = figures["mid_change"] ** 2
        return _Sample(figures, result.events / result.seconds)

    return run


def _traded(duration: float, paths: int, **options: Any) -> _Sample:
    result = trade("msft-2012-anchored", "market-maker", duration, paths, **options)
    figures = {name: result.final[name] for name in ("events", "volume", "position", "pnl")}
    return _Sample(figures, figures["events"].sum() / result.seconds)


_RUNS = {
    "simulate, the paper's recipe": _simulated("msft-2012"),
    "simulate, anchored": _simulated("msft-2012-anchored"),
    "a market maker, anchored": _traded,
}


@dataclass(frozen=True, repr=False)
class DeviceCheck(Displayed):
    """The result of `check_devices`."""

    rows: list[dict[str, Any]]
    """For each `run` and `device`: its `events_per_second` and the CPU's, the share of
    `same_paths`, the `figure` whose mean is furthest from the CPU's, by how many standard `errors`,
    and whether it `passed`."""
    has_accelerator: bool
    """Without one, the CPU was compared with itself."""

    @property
    def passed(self) -> bool:
        """Whether every mean is within four standard errors of the CPU's."""
        return all(row["passed"] for row in self.rows)

    def to_dict(self) -> Fields:
        """Give the findings as the plain values that `qrjax check-devices --json` prints."""
        return json_object({"passed": self.passed, **vars(self)})

    def to_frame(self) -> "pd.DataFrame":
        """The `rows` as a table."""
        import pandas as pd

        return pd.DataFrame(self.rows)

    def _display(self) -> tuple[str, Lines]:
        lines = [
            (
                f"{x['device']}: {x['run']}",
                f"{'passed' if x['passed'] else 'FAILED'}; {x['events_per_second'] / 1e6:.1f} "
                f"million events/s, the CPU {x['cpu_events_per_second'] / 1e6:.1f}; "
                f"{x['same_paths']:.1%} of paths the same"
                + (f"; {x['figure']} is {x['errors']:.1f} standard errors off" * (x["errors"] > 0)),
            )
            for x in self.rows
        ]
        if not self.has_accelerator:
            lines.append(("note", "JAX finds no accelerator. For a GPU, install the cuda extra"))
        return f"Devices against the CPU: {'passed' if self.passed else 'FAILED'}", lines


def check_devices(duration: Duration = "2min", paths: int = 2048) -> DeviceCheck:
    """Run three studies on each of JAX's devices and on the CPU, and compare their paths.

    A device may round differently, and a path then goes its own way. So the test is of means: each
    figure's paired difference must be within four standard errors of zero. Speeds leave out
    compilation.

    Args:
        duration: The length of each path.
        paths: How many are compared. An accelerator is timed on at least 65,536.

    Returns:
        A verdict and a speed for each device and study.
    """
    duration, paths = arguments.seconds("duration", duration), arguments.count("paths", paths, 32)
    devices, rows = jax.local_devices(), []
    for name, run in _RUNS.items():
        reference = run(duration, paths, devices=jax.local_devices(backend="cpu")[:1])
        for device in devices:
            count = paths if device.platform == "cpu" else max(paths, _PATHS_TO_FILL)
            sample = run(duration, count, devices=[device])
            row = {"run": name, "device": f"{device.device_kind} {device.id}"}
            rows.append(row | _compared(sample, reference, paths))
    return DeviceCheck(rows, devices[0].platform != "cpu")


def _compared(sample: _Sample, reference: _Sample, paths: int) -> dict[str, Any]:
    gaps = {name: np.float64(x[:paths]) - reference.figures[name] for name, x in sample[0].items()}
    means = {name: mean_of(np.asarray(x)) for name, x in gaps.items()}
    errors = {
        name: float(np.nan_to_num(abs(x.value) / max(x.stderr, 1e-12), nan=np.inf))
        for name, x in means.items()
    }
    figure = max(errors, key=errors.__getitem__)
    return {
        "events_per_second": float(sample.events_per_second),
        "cpu_events_per_second": float(reference.events_per_second),
        "same_paths": float(np.mean(~np.any(list(gaps.values()), axis=0))),
        "figure": figure,
        "errors": errors[figure],
        "passed": errors[figure] <= _MOST_ERRORS,
    }
