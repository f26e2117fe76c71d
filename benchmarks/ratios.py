"""Speed beside an earlier release: python benchmarks/ratios.py [--against DIR] [WORD ...]

DIR is a checkout of that release. Each row runs in a new process for each side. The sides take
turns, and every figure is their median. Words choose the rows whose names hold one of them.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import header, row

import qrjax
from qrjax.engine import simulate_path
from qrjax.trading import ExecutionEnv, market_making

PAPER, ANCHORED = "msft-2012", "msft-2012-anchored"
TURNS = 3

Call = Callable[[], Any]
"""It does the work once, and returns how many events that had, if it can tell."""

ORDER = """
import qrjax
print(qrjax.costs("msft-2012-anchored", 50_000, "5min", "twap,pov,passive", side="sell"))
"""
README = """
import qrjax
market = qrjax.build(
    price=27, tick=0.01, daily_volume="30M", daily_volatility="1.6%", depth=8000, profile="us"
)
costs = qrjax.costs(market, 300_000, "6.5h", "vwap,twap", paths=128)
print(costs)
costs.plot().savefig("cost.png")
"""
STRATEGY = """
import jax.numpy as jnp, qrjax
class Taker(qrjax.Strategy):
    def update(self, state, view):
        wanted = jnp.where(view.book.imbalance > 0, 100, -100)
        return state, qrjax.Action(take=wanted - view.position)
print(qrjax.trade("msft-2012-anchored", Taker(), "5min", 512))
"""
ENVIRONMENT = """
import jax, qrjax.trading
env = qrjax.trading.market_making("msft-2012-anchored", step="1s")
keys = jax.random.split(jax.random.key(0), 256)
seen, state = jax.jit(jax.vmap(env.reset))(keys)
print(jax.jit(jax.vmap(env.step, (0, 0, None)))(keys, state, 3)[2].mean())
"""
PROGRAMS = {
    "A first answer: the README's example": README,
    "A first answer: an order by three algorithms": ORDER,
    "A first answer: a strategy of your own": STRATEGY,
    "A first answer: a step of an environment": ENVIRONMENT,
}


class Network(qrjax.Strategy):
    first: np.ndarray
    second: np.ndarray

    def update(self, state: Any, view: qrjax.View) -> tuple[Any, qrjax.Action]:
        book = view.book
        inputs = jnp.array([book.imbalance, view.position / 100, book.spread, view.signal])
        output = jnp.tanh(inputs @ self.first) @ self.second
        return state, qrjax.Action(take=jnp.where(output > 0, 100, -100) - view.position)


class DeepNetwork(qrjax.Strategy):
    """It wakes once a second."""

    wakes_on_events = False
    layers: tuple[np.ndarray, ...]

    def update(self, state: Any, view: qrjax.View) -> tuple[Any, qrjax.Action]:
        book = view.book
        x = jnp.array([book.imbalance, view.position / 100, book.spread, view.signal])
        for layer in self.layers:
            x = jnp.tanh(x @ layer)
        wanted = jnp.where(x[0] > 0, 100, -100)
        return state, qrjax.Action(take=wanted - view.position, wake_in=1.0)


def own_vmap() -> Call:
    params, keys = qrjax.load(ANCHORED).parameters(), jax.random.split(jax.random.key(0), 1024)
    run = jax.jit(jax.vmap(lambda key: sum(simulate_path(params, key, 120.0).counts)))
    return lambda: run(keys).sum()


def environment(steps: int = 30) -> Call:
    env = ExecutionEnv.create(ANCHORED, 5000, steps, steps)

    def step(state: Any, _: None) -> tuple[Any, None]:
        return jax.vmap(lambda x: env.step(x, env.twap_action(x))[0])(state), None

    first, _ = jax.jit(jax.vmap(env.reset))(jax.random.split(jax.random.key(0), 1024))
    run = jax.jit(lambda x: sum(jax.lax.scan(step, x, length=steps)[0].world.counts))
    return lambda: run(first).sum()


def quoting(markets: int = 1024, steps: int = 60) -> Call:
    env = market_making(ANCHORED, "5min", step="1s")

    def step(carry: tuple[Any, Any], key: jax.Array) -> tuple[tuple[Any, Any], Any]:
        seen, state = carry
        action = jnp.int32(seen[:, 1] > -0.3) + 2 * (seen[:, 1] < 0.3)
        keys = jax.random.split(key, markets)
        seen, state, reward, _, _ = jax.vmap(env.step)(keys, state, action)
        return (seen, state), reward

    first = jax.jit(jax.vmap(env.reset))(jax.random.split(jax.random.key(0), markets))
    keys = jax.random.split(jax.random.key(1), steps)
    run = jax.jit(lambda first: jax.lax.scan(step, first, keys))
    return lambda: jax.block_until_ready(run(first)) and None


def simulation(*given: Any, **options: Any) -> Callable[[], Call]:
    return lambda: lambda: qrjax.simulate(*given, **options).events


def impact(market: str, paths: int) -> Call:
    return lambda: qrjax.impact(market, paths=paths, baseline=False).curve.events


def trading(market: str, strategy: Any, paths: int = 1024) -> Call:
    return lambda: qrjax.trade(market, strategy, "10min", paths).final["events"].sum()


def deep_network() -> Call:
    normal = np.random.default_rng(0).normal
    shapes = [(4, 256), (256, 256), (256, 1)]
    layers = tuple(np.float32(normal(size=x) / x[0] ** 0.5) for x in shapes)
    return trading(ANCHORED, DeepNetwork(layers=layers), paths=64)


def order(market: Any, shares: int, seconds: float, algorithm: str, paths: int) -> Call:
    """Its events are those that the market has on average."""
    events = qrjax.load(market).events_per_hour * seconds / 3600 * paths
    return lambda: qrjax.costs(market, shares, seconds, algorithm, paths=paths) and events


def validation() -> Call:
    qrjax.simulate(PAPER, "20min", 1, output="day.parquet")
    return lambda: qrjax.validate(ANCHORED, "day.parquet", paths=128) and None


def whole_day() -> Call:
    return order(qrjax.stress(ANCHORED, profile="us"), 300_000, 23_400, "vwap", 16)


WEIGHTS = np.random.default_rng(0).normal(size=(5, 16)).astype(np.float32)
CASES: dict[str, Callable[[], Call]] = {
    "The paper's recipe: `simulate`": simulation(PAPER, "30min", 2048),
    "The paper's recipe: `simulate`, one path": simulation(PAPER, "30h", 1),
    "The paper's recipe: `impact`": partial(impact, PAPER, 1024),
    "The paper's recipe: the market maker": partial(trading, PAPER, "market-maker"),
    "`simulate`, 2,048 paths of 10 minutes": simulation(ANCHORED, "10min", 2048),
    "`simulate`, 1,024 paths of 2 minutes": simulation(ANCHORED, "2min", 1024),
    "`impact`": partial(impact, ANCHORED, 512),
    "`costs`, 1,024 paths of 10 minutes": partial(order, ANCHORED, 50_000, 600, "twap", 1024),
    "`costs`, a whole day on 16 paths": whole_day,
    "`trade`, the market maker": partial(trading, ANCHORED, "market-maker"),
    "`trade`, a 4-16-1 network": partial(
        trading, ANCHORED, Network(first=WEIGHTS[:4], second=WEIGHTS[4])
    ),
    "`trade`, a 4-256-256-1 network once a second": deep_network,
    "Your own `jit(vmap(simulate_path))`, 1,024 paths of 2 minutes": own_vmap,
    "`ExecutionEnv.step`, 1,024 markets, steps of 1 s": environment,
    "`market_making`, 1,024 markets, 60 steps of 1 s": quoting,
    "Events kept in memory": simulation(ANCHORED, "5min", 512, record="events"),
    "Events written to parquet": simulation(ANCHORED, "5min", 256, output="events.parquet"),
    "Events written to LOBSTER files": simulation(ANCHORED, "2min", 16, lobster="lobster"),
    "`validate`, 128 paths against 20 minutes": validation,
}


def serve(name: str) -> None:
    """Time a case for each line of stdin. Its first call, which compiles, is left out."""
    (call := CASES[name]())()
    print("ready", flush=True)
    for _ in sys.stdin:
        started = time.perf_counter()
        events = float(call() or "nan")
        print(time.perf_counter() - started, events, flush=True)


def settings(checkout: Path, cache: str) -> dict[str, str]:
    own = {"PYTHONPATH": str(checkout.resolve()), "QRJAX_CACHE": cache}
    return os.environ | own | {"PYTHONDONTWRITEBYTECODE": ""}  # an installation has its bytecode


def server(checkout: Path, folder: str, name: str) -> Any:
    return subprocess.Popen(
        [sys.executable, Path(__file__).resolve(), "--serve", name],
        cwd=(own := tempfile.mkdtemp(dir=folder)),
        env=settings(checkout, own),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def timed(process: Any) -> list[float]:
    print(file=process.stdin, flush=True)
    return list(map(float, process.stdout.readline().split()))


def rates(checkouts: list[Path], folder: str, names: list[str]) -> None:
    header("Run", "Seconds", "Million events a second", "× the earlier release")
    for name in names:
        with ExitStack() as stack:
            sides = [stack.enter_context(server(x, folder, name)) for x in checkouts]
            for process in sides:
                process.stdout.readline()
            seconds, events = np.array([[*map(timed, sides)] for _ in range(TURNS)]).T
        speeds = np.nan_to_num(events, nan=1) / seconds
        rate = "" if np.isnan(events[0, 0]) else f"{median(speeds[0]) / 1e6:.3g}"
        ratio = f"{median(speeds[0] / speeds[1]):.2f}" if sides[1:] else ""
        row(name, f"{median(seconds[0]):.2f}", rate, ratio)


def first_answers(checkouts: list[Path], folder: str, names: list[str]) -> None:
    """From the start of Python to its end."""

    def seconds(checkout: Path, cache: str, program: str) -> float:
        started = time.perf_counter()
        command, env = [sys.executable, "-c", program], settings(checkout, cache)
        subprocess.run(command, cwd=folder, env=env, check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - started

    def turn(program: str) -> list[list[float]]:
        """For each side: with an empty cache, and then with that cache."""
        sides = [partial(seconds, x, tempfile.mkdtemp(dir=folder), program) for x in checkouts]
        return [[side(), side()] for side in sides]

    header("Program", "Empty cache, s", "A later process, s", "× the earlier release")
    for name in names:
        ours, *earlier = np.median([turn(PROGRAMS[name]) for _ in range(TURNS)], 0)
        ratios = "; ".join(f"{ratio:.1f}" for theirs in earlier for ratio in theirs / ours)
        row(name, *(f"{x:.1f}" for x in ours), ratios)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--against", type=Path)
    parser.add_argument("--serve", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", qrjax.QrjaxWarning)
    if arguments.serve:
        return serve(arguments.serve)
    checkouts = [Path(__file__).resolve().parents[1], *filter(None, [arguments.against])]
    with tempfile.TemporaryDirectory() as folder:
        for measure, names in ((rates, CASES), (first_answers, PROGRAMS)):
            if chosen := [name for name in names if any(x in name for x in arguments.words)]:
                measure(checkouts, folder, chosen)


if __name__ == "__main__":
    main()
