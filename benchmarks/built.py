"""Markets from stated figures, from best quotes, and under stress: python benchmarks/built.py
[PART]...

The parts are figures, stress, halves, top, days, basket and audits. Those from
halves to days read vendors' samples. Figures are measured from whole paths, apart from the code
that tunes them.
"""

import os
import sys
import tempfile
import time
import warnings
from itertools import cycle, islice
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from common import MSFT_HOUR, bac, command, header, row, sample

import qrjax
from qrjax.calibration.building.donors import Donor, donors, open_donor
from qrjax.calibration.building.stated import StatedFigures
from qrjax.data import open_days
from qrjax.data.table import Seconds, columns_of, mid_prices
from qrjax.market.session import Session

REAL = {
    "MSFT": (25.6, 2.0e6, 7_700),
    "INTC": (54, 2.4e6, 1_400),
    "600961": (15, 7.9e6, 28_800),
    "601825": (1.0, 1.3e6, 231_000),
    "BAC": (5.0, 6.4e6, 77_000),
}
OTHERS = {
    "the README's": (16.94, 4.615e6, 8_000),
    "a quiet stock": (3, 5e5, 12_000),
    "a thin stock": (30, 2e6, 2_800),
    "a future": (40, 6e4, 40),
}
"""σ in ticks and V in shares, both of an hour, and D."""
ASSETS = {
    "the README's stock": (27, 0.01, 30e6, 0.016, 8000, "09:30-16:00"),
    "a quiet future": (4800, 0.25, 58e3, 0.0015, 39, "09:30-16:00"),
    "an index future": (5200, 0.25, 1.4e6, 0.011, 28, "18:00-17:00"),
    "a metal future": (2100, 0.1, 190e3, 0.009, 6, "18:00-17:00"),
    "a grain future": (450, 0.25, 140e3, 0.014, 95, "08:30-13:20"),
    "a short rate future": (95, 0.005, 300e3, 0.0005, 20_000, "17:00-16:00"),
    "a cheap stock": (2.4, 0.01, 45e6, 0.02, 900_000, "09:30-16:00"),
    "a steady stock": (8, 0.01, 60e6, 0.01, 50_000, "09:30-16:00"),
    "a stock that trades little": (11, 0.01, 250e3, 0.022, 1300, "09:30-16:00"),
    "a $500 stock at a coarse tick": (500, 0.2, 3e6, 0.015, 600, "09:30-16:00"),
}
"""Made-up figures: price, tick, daily volume, daily volatility, depth and hours."""
ORDERS = ("1% by TWAP", "1% passively", "10% by TWAP", "10% passively")


def built(volatility: float, volume: float, depth: float, **more: Any) -> qrjax.Market:
    daily = {"daily_volume": 6.5 * volume, "daily_volatility": volatility * 6.5**0.5 / 3000}
    return qrjax.build(price=30, tick=0.01, depth=depth, **daily, **more)


def shown(market: qrjax.Market) -> np.ndarray:
    """σ, V and D, over steps of about 8,000 events."""
    step = 8000 * 3600 / market.events_per_hour
    run = qrjax.simulate(market, 6 * step, 512, record=step, seed=5)
    grid = {name: np.reshape(x, (run.paths, -1)) for name, x in run.recorded.items()}
    depth = (grid["bid_1"] + grid["ask_1"])[:, 1:].mean() / 2
    variance = np.mean(np.diff(grid["mid"]) ** 2) * 3600 / step
    return np.array([variance**0.5, run.final["volume"].mean() * 600 / step, depth])


def priced(market: qrjax.Market, volume: float) -> np.ndarray:
    """The four `ORDERS` over 10 minutes in ticks, and then the law's part of each."""
    sizes = [round(0.01 * volume), round(0.1 * volume)]
    costs = qrjax.costs(market, sizes, "10min", ["twap", "passive"], 512)
    return np.array([[x.ticks.value, market.law.y * x.law_ticks] for x in costs]).T


def compared(name: str, found: np.ndarray, full: np.ndarray) -> None:
    books = [x[0] - x[1] for x in (found, full)]
    error = np.abs(books[0] - books[1]) / np.maximum(np.abs(books[0]), 0.5)
    row(name, *(f"{x:.2f}" for x in found[0] / full[0]), f"{error.max():.2f}")


def figures() -> None:
    header("Figures of", "σ² D / V", "σ", "V", "D", "Seconds")
    names = ("price", "tick", "daily_volume", "daily_volatility", "depth", "hours")
    built(*REAL["MSFT"])
    for name, values in ASSETS.items():
        started = time.perf_counter()
        market = qrjax.build(**dict(zip(names, values, strict=True)))  # type: ignore[arg-type]
        seconds = time.perf_counter() - started
        stated = StatedFigures(*values[:5]).figures((market.session or Session()).seconds)
        ratios = (f"{x:.2f}" for x in shown(market) / stated)
        row(name, f"{stated.fragility:.2f}", *ratios, f"{seconds:.1f}")


def stress() -> None:
    header("Market", "Asked", "σ", "V", "D")
    for market in (qrjax.load("msft-2012-anchored"), built(*REAL["BAC"], name="BAC, built")):
        own = shown(market)
        for asked in (
            {"volatility": 2},
            {"volume": 0.5},
            {"depth": 0.5},
            {"volatility": 0.5, "volume": 2},
        ):
            ratios = shown(qrjax.stress(market, **asked)) / own  # type: ignore[arg-type]
            row(market.name, asked, *(f"{x:.2f}" for x in ratios))


def halves() -> None:
    header("Odd blocks over even", *ORDERS, "Error of the book's part")
    for name in ("MSFT", "600961"):
        fits = [
            qrjax.fit(open_days(sample(name), blocks=x), recipe="anchored") for x in ("odd", "even")
        ]
        compared(name, *(priced(x, REAL[name][1]) for x in fits))


def top() -> None:
    messages, book = (pd.read_csv(x, header=None) for x in sorted(MSFT_HOUR.glob("*.csv*")))
    changes = book.iloc[:, :4].diff().ne(0).any(axis=1)
    market = qrjax.fit(
        (messages[changes], book.iloc[:, :4][changes]), hours="all", recipe="anchored"
    )
    header("Level 1 over all levels", *ORDERS, "Error of the book's part")
    compared(
        "MSFT", *(priced(x, REAL["MSFT"][1]) for x in (market, qrjax.load("msft-2012-anchored")))
    )


def days() -> None:
    def day_figures(variances: np.ndarray, volume: float) -> list[float]:
        by_half_hour = np.sqrt([x.mean() for x in np.array_split(variances, 13, axis=1)])
        return [
            volume / 1e6,
            variances.mean() ** 0.5,
            by_half_hour[0] / np.sqrt(np.mean(by_half_hour[5:8] ** 2)),
        ]

    tables = [columns_of(day.load()) for day in bac().days]
    minutes = [
        mid_prices(x)[Seconds.of(x).rows[n : n + 23_281 : 60]] for x in tables for n in range(60)
    ]
    market = open_donor("bac-2013")
    run = qrjax.simulate(market, "6.5h", 256, record="1min")
    header(
        "BAC",
        "Daily volume, millions",
        "One-minute deviation, ticks",
        "09:30-10:00 over 12:00-13:30",
    )
    for name, mids, volume in (
        ("real", minutes, np.mean([x["filled"].sum() for x in tables])),
        ("simulated", run.recorded["mid"].reshape(run.paths, -1), run.final["volume"].mean()),
    ):
        row(name, *(f"{x:.3g}" for x in day_figures(np.diff(mids) ** 2, volume)))

    header("1% of BAC's day by", "Deviation from the day's VWAP, bps")
    for cost in qrjax.costs(market, 460_000, "6.5h", ["twap", "vwap"], 256):
        row(cost.algorithm, f"{cost.tracking_bps:.2f}")
    held_out = qrjax.validate(qrjax.fit(bac(0, 1, 2), recipe="anchored"), bac(3, 4))
    print("\nFitted on three days, on the other two:", held_out.summary)


def order_like(donor: Donor, random: np.random.Generator) -> dict[str, Any]:
    """Make an order for 1% of a day, in a market whose figures are within 35% of a donor's."""
    volatility, volume, depth, spread = np.exp(random.uniform(-0.3, 0.3, 4))
    daily_volume = 6.5 * volume * donor.figures.volume
    return {
        "side": random.choice(["buy", "sell"]),
        "shares": round(0.01 * daily_volume),
        "price": 30,
        "tick": 0.01,
        "daily_volume": daily_volume,
        "daily_volatility": volatility * donor.figures.volatility * 6.5**0.5 / 3000,
        "depth": depth * donor.figures.depth,
        "spread": 1 + spread * (donor.spread - 1),
    }


def basket() -> None:
    random = np.random.default_rng(0)
    orders = [order_like(donor, random) for donor in islice(cycle(donors()), 100)]
    header("Whole-day orders, each in its own market", "Seconds", "Megabytes")
    for count in (10, 30, 100):
        with tempfile.TemporaryDirectory() as folder, patch.dict(os.environ, QRJAX_CACHE=folder):
            file = Path(folder, "orders.csv")
            pd.DataFrame(orders[:count]).to_csv(file, index=False)
            finished = command("basket --profile us", file)
        row(count, f"{finished.seconds:.0f}", f"{finished.megabytes:.0f}")


def audits() -> None:
    header("Built from the figures of", "Checks", "Failed")
    for name, stated in (REAL | OTHERS).items():
        result = qrjax.audit(built(*stated, profile="us" if name == "the README's" else None))
        row(
            name,
            len(result.checks),
            "; ".join(f"{x.name}: {x.finding}" for x in result.checks if not x.passed),
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", qrjax.QrjaxWarning)
    qrjax.keep_compiled()
    parts = (figures, stress, halves, top, days, basket, audits)
    for part in parts:
        if part.__name__.replace("_", "-") in (sys.argv[1:] or [part.__name__.replace("_", "-")]):
            part()
