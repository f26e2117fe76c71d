"""The check and the table of a GPU: python benchmarks/gpu.py [--paths N]

It compares each device's paths with the CPU's, and fails if they differ. It then times each run on
the first device, beside the CPU's kernel. With no GPU, the CPU's plain back end stands in for one.
"""

import argparse
import sys
import time
from collections.abc import Callable
from statistics import median
from typing import Any

import jax
from common import header, row

import qrjax
from qrjax.engine import simulate_path
from qrjax.trading import market_making

PAPER, ANCHORED = "msft-2012", "msft-2012-anchored"
SECONDS = 120
MOST_ON_THE_CPU = 4096

Call = Callable[[], Any]
"""It does the work once, and returns how many events that had."""


def mean_events(paths: int) -> float:
    return paths * qrjax.load(ANCHORED).events_per_hour * SECONDS / 3600


def simulation(market: str) -> Callable[..., Call]:
    return lambda paths, **where: lambda: qrjax.simulate(market, SECONDS, paths, **where).events


def order(paths: int, **where: Any) -> Call:
    events = mean_events(paths)
    return lambda: qrjax.costs(ANCHORED, 10_000, SECONDS, "twap", paths, **where) and events


def maker(paths: int, **where: Any) -> Call:
    def run() -> Any:
        return qrjax.trade(ANCHORED, "market-maker", SECONDS, paths, **where).final["events"].sum()

    return run


def own_vmap(paths: int, devices: list[Any], backend: str) -> Call:
    params = qrjax.load(ANCHORED).parameters()
    keys = jax.device_put(jax.random.split(jax.random.key(0), paths), devices[0])
    run = jax.jit(jax.vmap(lambda key: simulate_path(params, key, SECONDS, backend=backend).counts))
    return lambda: sum(float(x.sum()) for x in run(keys))


def environment(paths: int, devices: list[Any], backend: str) -> Call:
    env = market_making(ANCHORED, "5min", step="1s", backend=backend)
    keys = jax.device_put(jax.random.split(jax.random.key(0), paths), devices[0])
    events = mean_events(paths)

    @jax.jit
    @jax.vmap
    def run(key: jax.Array) -> jax.Array:
        def step(state: Any, _: None) -> tuple[Any, jax.Array]:
            return env.step(key, state, 3)[1:3]

        return jax.lax.scan(step, env.reset(key)[1], length=SECONDS)[1].sum()

    return lambda: run(keys).block_until_ready().size and events


RUNS: dict[str, Callable[..., Call]] = {
    "The paper's recipe: `simulate`": simulation(PAPER),
    "`simulate`": simulation(ANCHORED),
    "`costs`": order,
    "`trade`, the market maker": maker,
    "Your own `jit(vmap(simulate_path))`": own_vmap,
    "`market_making`, in steps of 1 s": environment,
}


def measured(call: Call) -> tuple[float, float]:
    """The seconds to get ready, and the events a second as the median of three runs."""
    seconds = []
    for _ in range(4):
        started = time.perf_counter()
        events = call()
        seconds.append(time.perf_counter() - started)
    run = median(seconds[1:])
    return seconds[0] - run, events / run


def main() -> None:
    device = jax.local_devices()[0]
    cpu = jax.local_devices(backend="cpu")[0]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", type=int, default=64 if device == cpu else 65_536)
    paths = parser.parse_args().paths

    check = qrjax.check_devices()
    print(f"JAX {jax.__version__}, {paths:,} paths of {SECONDS} s\n{check}")
    header("Run", "Ready, s", f"Million events a second on {device.device_kind}", "× the kernel")
    for name, prepared in RUNS.items():
        ready, rate = measured(prepared(paths, devices=[device], backend="plain"))
        ratio = ""
        # Under a user's own `jit`, the kernel serves only where the CPU is JAX's default.
        if device == cpu or prepared not in (own_vmap, environment):
            on_cpu = prepared(min(paths, MOST_ON_THE_CPU), devices=[cpu], backend="kernel")
            ratio = f"{rate / measured(on_cpu)[1]:.2g}"
        row(name, f"{ready:.0f}", f"{rate / 1e6:.3g}", ratio)
    sys.exit(not check.passed)


if __name__ == "__main__":
    main()
