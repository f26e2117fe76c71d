"""Running commands in a fresh process, for their time and peak memory, and printing tables."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

VENDORS = Path(os.environ.get("QRJAX_SAMPLES") or Path(__file__).resolve().parents[1] / "samples")
"""The folder of vendors' samples: see docs/samples.md."""
MSFT_HOUR = VENDORS / "msft-hour"
SAMPLES = {
    "MSFT": (MSFT_HOUR, "America/New_York", "all"),
    "INTC": (VENDORS / "intc-open", "America/New_York", "09:31-09:45"),
    **{
        x: (VENDORS / "shanghai" / x, "Asia/Shanghai", "all")
        for x in ("600961", "601825", "600761")
    },
}
"""The folder, the zone and the hours of each."""


class Finished(NamedTuple):
    output: str
    seconds: float
    megabytes: float

    @property
    def json(self) -> Any:
        return json.loads(self.output)

    @property
    def rate(self) -> float:
        """Events a second, without start-up and compilation."""
        return self.json["events"] / self.json["seconds"]


def run(command: Sequence[object]) -> Finished:
    started = time.perf_counter()
    process = subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True)
    output = process.stdout.read() if process.stdout else ""
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"Failed: {command}")
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return Finished(output, time.perf_counter() - started, usage.ru_maxrss / unit)


def command(line: str, *more: object) -> Finished:
    """Run `qrjax LINE MORE... --json`."""
    return run([sys.executable, "-m", "qrjax", *line.split(), *more, "--json"])


def sample(name: str) -> Any:
    """One of `SAMPLES`, BAC or a Madrid stock, as a dataset."""
    from qrjax.data import open_days

    if name == "BAC":
        return bac()
    if name not in SAMPLES:
        return open_days(sorted((VENDORS / "madrid").glob(f"*_{name}_*")))
    folder, zone, hours = SAMPLES[name]
    return open_days(folder, hours=hours, tz=zone)


def bac(*days: int) -> Any:
    """Those of the five days of BAC's best quotes, counted from 0, or all."""
    from qrjax.data import open_days

    quotes, trades = (
        sorted((VENDORS / "bac-top-of-book" / x).iterdir()) for x in ("quotes", "trades")
    )
    chosen = days or range(len(quotes))
    return open_days(
        [quotes[i] for i in chosen], trades=[trades[i] for i in chosen], hours="09:30-16:00"
    )


def header(*names: str) -> None:
    print("\n| " + " | ".join(names) + " |\n" + "|---" * len(names) + "|", flush=True)


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
