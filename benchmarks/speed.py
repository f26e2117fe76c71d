"""The paper's recipe beside another engine: millions of events a second, and their agreement.

--peer is a command that runs another engine on the parameters exported to {folder}, with
multiplier {m}, for {paths} paths of {seconds} s on {threads} threads. It prints its events a
second: a bare number, or JSON with `events_per_second` and any of the statistics compared here.
"""

import argparse
import os
import shlex
import statistics
import tempfile
import warnings
from pathlib import Path
from typing import Any

import jax
from common import command, header, row, run

import qrjax
from qrjax.calibration import export_parameters


def agreement(peer: Any, folder: Path) -> None:
    """Both engines read the exported files, so both have their cap on queues."""
    from qrjax.calibration import import_parameters

    market = import_parameters(folder).with_impact(qrjax.load("msft-2012").m_plus)
    ours, theirs = qrjax.simulate(market, 600, 16_384), peer(600, 16_384)
    figures = {
        name: getattr(ours, name)
        for name in ("events_per_hour", "mid_change_mean", "mid_change_std")
    }
    header("16,384 paths of 10 min", "qrjax", "The peer")
    for name, estimate in (figures | ours.event_shares).items():
        if name in theirs:
            row(f"`{name}`", f"{estimate.value:.5g} ± {estimate.stderr:.2g}", f"{theirs[name]:.5g}")


def by_paths(peer: Any) -> None:
    """The two take turns, three times."""
    header("Paths", "Each of", "qrjax", "The authors' engine", "Ratio")
    for paths, seconds in ((1, 36_000), (32, 36_000), (100, 3600), (4096, 3600)):
        line, theirs = f"simulate msft-2012 --duration {seconds}s --paths {paths}", min(paths, 200)
        turns = [(command(line).rate, peer(seconds, theirs)["events_per_second"]) for _ in range(3)]
        rates = (f"{statistics.median(x) / 1e6:.1f}" for x in zip(*turns, strict=True))
        ratio = statistics.median(a / b for a, b in turns)
        row(f"{paths:,}", f"{seconds // 3600} h", *rates, f"{ratio:.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", required=True)
    arguments = parser.parse_args()
    # The commands run in processes of their own, which share any GPU with this one.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    print(f"JAX {jax.__version__} on {jax.local_devices()}, {os.cpu_count()} cores")

    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings():
        warnings.simplefilter("ignore", qrjax.QrjaxWarning)
        scratch, market = Path(name), qrjax.load("msft-2012")
        export_parameters(market, folder := scratch / "parameters")

        def run_peer(seconds: float, paths: int) -> dict[str, float]:
            threads = min(paths, os.cpu_count() or 1)
            values = {
                "folder": folder,
                "m": market.m_plus,
                "seconds": seconds,
                "paths": paths,
                "threads": threads,
            }
            answer = run([word.format(**values) for word in shlex.split(arguments.peer)]).json
            return answer if isinstance(answer, dict) else {"events_per_second": answer}

        by_paths(run_peer)
        agreement(run_peer, folder)


if __name__ == "__main__":
    main()
