"""Speed beside the yardstick and an earlier release: python benchmarks/ratios.py [--against DIR]

DIR is a checkout of that release. Each side has a process of its own, they take turns, and every
figure is the median of three turns. Rates leave out compilation.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import jax.numpy as jnp
import numpy as np
import yardstick
from common import SAMPLES, header, row, sample

import qrjax

PAPER, ANCHORED, TURNS = "msft-2012", "msft-2012-anchored", 3
THIN = " on 600961"


class Taker(qrjax.Strategy):
    def update(self, state: Any, view: qrjax.View) -> tuple[Any, qrjax.Action]:
        wanted = jnp.where(view.book.imbalance > 0, 100, -100)
        return state, qrjax.Action(take=wanted - view.position)


class Network(qrjax.Strategy):
    first: np.ndarray
    second: np.ndarray

    def update(self, state: Any, view: qrjax.View) -> tuple[Any, qrjax.Action]:
        book = view.book
        inputs = jnp.array([book.imbalance, view.position / 100, book.spread, view.signal])
        output = jnp.tanh(inputs @ self.first) @ self.second
        return state, qrjax.Action(take=jnp.where(output > 0, 100, -100) - view.position)


def cases(folder: Path) -> dict[str, Callable[[], Any]]:
    weights = np.random.default_rng(0).normal(size=(5, 16)).astype(np.float32)

    def impact(market: Any, paths: int) -> Callable[[], Any]:
        return lambda: qrjax.impact(market, paths=paths, baseline=False).curve

    def trade(strategy: Any) -> Callable[[], Any]:
        return lambda: qrjax.trade(PAPER, strategy, "30min", 2048)

    runs = {
        "`simulate`": lambda: qrjax.simulate(PAPER, "1h", 4096),
        "`impact`": impact(PAPER, 4096),
        "`trade`, a one-line taker": trade(Taker()),
        "`trade`, the imbalance strategy": trade("imbalance"),
        "`trade`, the market maker": trade("market-maker"),
        "`trade`, a 4-16-1 network": trade(Network(first=weights[:4], second=weights[4])),
        "`simulate`, anchored": lambda: qrjax.simulate(ANCHORED, "30min", 2048),
        "`impact`, anchored": impact(ANCHORED, 2048),
    }
    for name, label, paths in (("paper", "", 16_384), ("anchored", ", anchored", 4096)):
        if (model := folder / f"{name}.qrjax").exists():
            runs[f"`impact`{THIN}{label}"] = impact(model, paths)
    return runs


def answer(market: str) -> dict[str, float]:
    started = time.perf_counter()
    curve = qrjax.impact(market, paths=10**7, until_stderr=0.03, baseline=False).curve
    return {"seconds": time.perf_counter() - started, "paths": curve.paths}


def serve(folder: Path) -> None:
    """Run each case that is named on stdin, or find the time to an answer on a market."""
    runs = cases(folder)
    for name in map(str.strip, sys.stdin):
        if name in runs:
            result = runs[name]()
            events = result.final["events"].sum() if "trade" in name else result.events
            print(float(events / result.seconds), flush=True)
        else:
            print(json.dumps(answer(name)), flush=True)


def side(checkout: Path, folder: Path, *flags: str) -> Callable[[str], Any]:
    process = subprocess.Popen(
        [sys.executable, __file__, "--serve", folder, *flags],
        env=os.environ | {"PYTHONPATH": str(checkout), "QRJAX_CACHE": str(folder)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )

    def ask(name: str) -> Any:
        print(name, file=process.stdin, flush=True)
        return json.loads(process.stdout.readline())

    return ask


def rates(now: Any, then: Any, folder: Path) -> None:
    header("Run", "Million events/s", "× yardstick", "× the earlier release", "× on MSFT")
    for name in cases(folder):
        earlier = None if THIN in name and "anchored" in name else then  # it may not read the fit
        on_msft = name.replace(THIN, "") if THIN in name else None
        turns = [
            (
                now(name),
                yardstick.events_per_second(),
                earlier(name) if earlier else np.nan,
                now(on_msft) if on_msft else np.nan,
            )
            for _ in range(TURNS)
        ]
        rate, *others = np.array(turns).T
        unit, *ratios = (median(rate / other) for other in others)
        cells = ("" if np.isnan(x) else f"{x:.2f}" for x in ratios)
        row(name, f"{median(rate) / 1e6:.1f}", f"{unit:.0f}", *cells)


def answers(here: Path, then: Any, folder: Path) -> None:
    header("The paper's metaorder to ± 0.03 ticks", "Paths", "Seconds")

    def show(label: str, results: list[dict[str, float]]) -> None:
        row(label, f"{results[0]['paths']:,}", f"{median(x['seconds'] for x in results):.1f}")

    side(here, folder, "--keep")(ANCHORED)
    fresh = [side(here, folder) for _ in range(TURNS)]
    show("Anchored, the first call of a process", [ask(ANCHORED) for ask in fresh])
    show("Anchored, a later call", [ask(ANCHORED) for ask in fresh])
    kept = [side(here, folder, "--keep")(ANCHORED) for _ in range(TURNS)]
    show("Anchored, the first call with `keep_compiled`", kept)
    if then:
        show(f"`{PAPER}` in the earlier release", [then(PAPER) for _ in range(TURNS)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path)
    parser.add_argument("--serve", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--keep", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", qrjax.QrjaxWarning)
    if arguments.serve:
        if arguments.keep:
            qrjax.keep_compiled()
        return serve(arguments.serve)
    with tempfile.TemporaryDirectory() as name:
        folder, here = Path(name), Path(__file__).resolve().parents[1]
        if SAMPLES["600961"][0].is_dir():
            for recipe in ("paper", "anchored"):
                thin = qrjax.fit(sample("600961"), recipe=recipe)
                # With some feedback, as the preset has, so that both run the same step.
                (thin if thin.anchor else thin.with_impact(0.01)).save(folder / f"{recipe}.qrjax")
        then = side(arguments.against, folder) if arguments.against else None
        rates(side(here, folder), then, folder)
        answers(here, then, folder)


if __name__ == "__main__":
    main()
