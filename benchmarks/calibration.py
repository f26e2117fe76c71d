"""For docs/feedback.md: python benchmarks/calibration.py [speed|coverage|bias|presets]"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from common import command, header, row
from scipy.optimize import minimize_scalar

import qrjax
from qrjax.data import open_days
from qrjax.estimation.observations import observe
from qrjax.model.influences.decay_kernel import PAPER_HALF_LIVES, nnls_weights, rates_of
from qrjax.model.influences.feedback import log_tilt
from qrjax.studies import square_root_target

RATES = rates_of(PAPER_HALF_LIVES).astype(np.float32)


@jax.jit
def flow_before_each_event(weights: jax.Array, waits: jax.Array, roots: jax.Array) -> jax.Array:
    def step(flow: jax.Array, event: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return flow * jnp.exp(-RATES * event[0]) + event[1], jnp.sum(weights * flow)

    return jax.lax.scan(step, jnp.zeros(len(RATES)), (waits, roots))[1]


@jax.jit
def gain(m: float, phi: jax.Array, bid: jax.Array, ask: jax.Array, side: jax.Array) -> jax.Array:
    return log_tilt(m * phi, jnp.where(phi > 0, bid, ask), side).sum()


def seconds_a_grid_point(file: Path, market: qrjax.Market) -> float:
    """The paper's method, compiled and with all data in memory: NNLS, recursion, Brent over m."""
    days = [
        observe(day.load(), market.projection, market.mes, False) for day in open_days(file).days
    ]
    side = np.concatenate([day.columns["side"] * (day.columns["kind"] == 2) for day in days])
    filled = np.concatenate([day.columns["filled"] for day in days])
    waits = np.nan_to_num(np.concatenate([day.wait for day in days]), nan=1e9)
    bid, ask = market.probabilities[np.concatenate([day.state for day in days]), 8:10].T
    waits, roots, bid, ask = map(
        jnp.float32, (waits, side * np.sqrt(filled / market.mes[0]), bid, ask)
    )
    side, times = jnp.int32(side), []
    for tau, beta in ((50, 1.5), (10, 1), (30, 2), (100, 1.5), (300, 3), (200, 0.8)):
        started = time.perf_counter()
        phi = flow_before_each_event(jnp.float32(nnls_weights(tau, beta)), waits, roots)
        minimize_scalar(
            lambda m, phi=phi: -float(gain(m, phi, bid, ask, side)),
            bounds=(0, 0.2),
            options={"xatol": 1e-4},
        )
        times.append(time.perf_counter() - started)
    return float(np.mean(times[1:]))


def speed() -> None:
    with tempfile.TemporaryDirectory() as name:
        file = Path(name) / "days.parquet"
        command("simulate msft-2012 --duration 5.5h --paths 64 -o", file)
        result = command("fit-impact --model msft-2012 --no-cache", file)
        grid = 2500 * seconds_a_grid_point(file, qrjax.load("msft-2012"))
    fit = result.json
    header(f"{fit['events']:,} events", "Time", "Peak memory")
    row("`fit-impact`, the whole command", f"{result.seconds:.0f} s", f"{result.megabytes:,.0f} MB")
    row(
        "A 50 × 50 grid, from 5 of its points",
        f"{grid:,.0f} s: {grid / result.seconds:.0f} times as long",
        "",
    )
    print(
        *(f"{name} = {fit[name]:.4g} ± {fit['stderr'][name]:.2g}" for name in fit["stderr"]),
        sep=", ",
    )


def coverage(repeats: int = 80) -> None:
    truth, market = {"tau": 3.0, "beta": 1.5, "m": 0.25}, qrjax.load("msft-2012")
    fits = [
        qrjax.fit_impact(
            qrjax.simulate(
                market.with_impact(**truth), "5min", 32, record="events", seed=seed
            ).to_frame(),
            market,
        )
        for seed in range(repeats)
    ]
    header(
        f"{repeats} fits of {fits[0].events:,} events",
        "Truth",
        "Mean estimate",
        "Covered",
        "Covered, by day",
    )
    for name, value in truth.items():
        errors = np.array([fit.estimates[name] - value for fit in fits])
        stderrs = (
            [fit.stderr[name] for fit in fits],
            [(fit.robust_stderr or {})[name] for fit in fits],
        )
        shares = (f"{np.mean(np.abs(errors) < 1.96 * np.array(x)):.0%}" for x in stderrs)
        row(
            f"`{name}`",
            value,
            f"{value + errors.mean():.3f} ± {errors.std() / repeats**0.5:.3f}",
            *shares,
        )


def bias() -> None:
    """m when the tables are counted on the same data, with the kernel held at the truth."""
    header("True τ", "True m", "True tables", "Counted tables", "With the trade rate refitted")
    for tau, m in ((50.0, 0.02), (3.0, 0.25)):
        truth = qrjax.load("msft-2012").with_impact(m, tau=tau)
        days = open_days(qrjax.simulate(truth, "1h", 64, record="events").to_frame())
        counted, fixed = qrjax.fit(days, recipe="paper"), {"tau": tau, "beta": 1.5}
        fits = (
            qrjax.fit_impact(days, market, fixed=fixed, refit_trade_rate=refit)
            for market, refit in ((truth, False), (counted, False), (counted, True))
        )
        row(f"{tau:g} s", m, *(f"{x.estimates['m']:.4f} ± {x.stderr['m']:.4f}" for x in fits))


def presets() -> None:
    header("Preset", "m", "Paths", "Peak, ticks", "Left at 60 min", "Exponent", "Distance, rms")
    for name, paths in (("msft-2012", 32_768), ("pfe-like", 131_072)):
        study = qrjax.impact(name, paths=paths, seed=1)
        for m, curve in zip((study.market.m_plus, 0), study.curves.values(), strict=True):
            gap = curve.mean / curve.peak.value - square_root_target(curve.times, 600)
            figures = (f"{x:.2f}" for x in (curve.peak, curve.left, curve.exponent))
            row(
                study.market.label,
                f"{m:.4g}",
                f"{curve.paths:,}",
                *figures,
                f"{np.sqrt(np.mean(gap**2)):.3f}",
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", qrjax.QrjaxWarning)
    for part in (speed, coverage, bias, presets):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
