"""Fit and score the twelve Madrid stocks: python benchmarks/panel.py [PART]... [SYMBOL]...

The parts are scores, depth, bands, built and audits. The first three read the vendors' samples, and
all but the first use the fits that ship as donors. A symbol such as MSFT or BAC names another one.
"""

import sys
import warnings
from collections import Counter
from collections.abc import Sequence
from unittest.mock import patch

import numpy as np
import pandas as pd
from common import header, row, sample

import qrjax
from qrjax.calibration.building import build as building
from qrjax.calibration.building.donors import donors, open_donor
from qrjax.data import Dataset, open_days
from qrjax.data.table import (
    ASK_QUEUES,
    BID_QUEUES,
    columns_of,
    mid_prices,
    split_days,
    trading_time,
)
from qrjax.execution.cost.result import Cost
from qrjax.studies.validation.scorecard import Scorecard, ScorecardLine

MADRID = ("LOG", "ACX", "BBVA", "UNI", "REP", "ACS", "TEF", "FER", "BKT", "ITX", "IDR", "SLR")
"""They are in the order of their spreads."""
ORDERS = ("1% by TWAP", "1% passively", "10% by TWAP", "10% passively")


def real_spread(days: Dataset) -> float:
    spreads = []
    waits = []
    for day in days.days:
        columns = columns_of(day.load())
        spreads.append(columns["ask_price"] - columns["bid_price"])
        waits.append(np.diff(columns["time_ns"], prepend=0) * ~columns["after_gap"])
    return np.average(np.concatenate(spreads), weights=np.concatenate(waits))


def simulated_spread(market: qrjax.Market) -> float:
    """It is measured on whole paths, apart from the code that tunes it."""
    recorded = qrjax.simulate(market, "1h", 256, record="30s", seed=5).recorded
    return np.mean(recorded["ask_price"] - recorded["bid_price"])


def markout(line: ScorecardLine) -> str:
    """The band holds 95% of samples of the data's size, so a quarter of it is a standard error."""
    return f"{line.real:.2f}, {line.simulated:.2f} ± {(line.high - line.low) / 4:.2f}"


def differing(validation: Scorecard) -> list[str]:
    return [name for name, line in validation.statistics.items() if line.verdict == "differs"]


def scores(symbols: Sequence[str]) -> None:
    header(
        "Stock",
        "Spread",
        "Lines that differ",
        "Front markout",
        "Back markout",
        "Held out: spread",
        "Held out: lines",
    )
    counts = []
    lines = Counter()
    for symbol in symbols:
        days = sample(symbol)
        market = qrjax.fit(days)
        validation = qrjax.validate(market, days)
        odd = open_days(days, blocks="odd")
        of_even = qrjax.fit(open_days(days, blocks="even"))
        held_out = qrjax.validate(of_even, odd)
        counts.append([len(differing(validation)), len(differing(held_out))])
        lines.update(differing(validation))
        row(
            symbol,
            f"{real_spread(days):.2f}, {simulated_spread(market):.2f}",
            counts[-1][0],
            markout(validation.statistics["front_markout"]),
            markout(validation.statistics["back_markout"]),
            f"{real_spread(odd):.2f}, {simulated_spread(of_even):.2f}",
            counts[-1][1],
        )
    in_sample, out_of_sample = np.median(counts, axis=0)
    row("Median", "", f"{in_sample:g}", "", "", "", f"{out_of_sample:g}")
    print("\nThe lines that differ most often:", lines.most_common(8))


def depth(symbols: Sequence[str]) -> None:
    """Show how much the queues behind the two that have adds and cancels matter."""
    header("Stock", "Volume beyond level 2", "Beyond level 4", "Levels 3 and 4, over the real ones")
    for symbol in symbols:
        real = sample(symbol).to_frame()
        simulated = qrjax.simulate(donor_of(symbol), "1h", 64, record="events").to_frame()
        trades = real[real["kind"] == "trade"]
        queues = np.where(trades[["side"]] > 0, trades[list(ASK_QUEUES)], trades[list(BID_QUEUES)])
        beyond = np.maximum(trades[["filled"]].to_numpy() - queues.cumsum(1), 0)
        shares = beyond.sum(0) / trades["filled"].sum()
        deep = [*BID_QUEUES[2:], *ASK_QUEUES[2:]]
        ratio = simulated[deep].mean(axis=None) / real[deep].mean(axis=None)
        row(symbol, f"{shares[1]:.1%}", f"{shares[3]:.1%}", f"{ratio:.2f}")


def block_scatter(table: pd.DataFrame) -> np.ndarray:
    """Give the deviation between 10-minute blocks of the log of their events and volatility."""
    columns = columns_of(table)
    seconds = trading_time(columns) / 1e9
    blocks = int(seconds[-1] // 600)
    rows = np.searchsorted(seconds, 10.0 * np.arange(60 * blocks + 1))
    events = np.diff(rows[::60])
    moves = np.diff(mid_prices(columns)[rows]).reshape(blocks, 60)
    logs = np.log([events + 1, np.sqrt(np.sum(moves**2, axis=1) + 0.25)])
    return logs.std(1, ddof=1)


def bands(symbols: Sequence[str]) -> None:
    """A model could match every line by wide bands. Its blocks would then vary too much."""
    header("Stock", "Scatter of events, over the real", "Of volatility")
    for symbol in symbols:
        market = donor_of(symbol)
        days = qrjax.simulate(market, market.anchor.day, 16, record="events").to_frame()
        simulated = np.mean([block_scatter(day) for day in split_days(days)], axis=0)
        row(symbol, *(f"{x:.2f}" for x in simulated / block_scatter(sample(symbol).to_frame())))


def built_without(full: qrjax.Market, spread: float | None) -> qrjax.Market:
    """Build a market from the figures of a donor, which is left out of the donors."""
    hours = full.anchor.day / 3600
    price = (full.price + 0.5) * full.tick
    others = [donor for donor in donors() if donor.name != full.name]
    with patch.object(building, "donors", lambda: others):
        return qrjax.build(
            price=price,
            tick=full.tick,
            daily_volume=hours * full.volume_per_hour,
            daily_volatility=full.law.volatility * hours**0.5 * full.tick / price,
            depth=full.depth,
            spread=spread,
            hours=str(full.session) if full.session else None,
        )


def priced(market: qrjax.Market, volume: float) -> list[Cost]:
    """Price the four `ORDERS`, which take those shares of an hour's volume over an hour."""
    sizes = [round(0.01 * volume), round(0.1 * volume)]
    return list(qrjax.costs(market, sizes, "1h", ["twap", "passive"], 256))


def is_covered(fitted: list[Cost], built: list[Cost]) -> bool:
    pairs = zip(fitted, built, strict=True)
    return all(own.range_bps.low <= full.bps.value <= own.range_bps.high for full, own in pairs)


def built(symbols: Sequence[str]) -> None:
    """Each error is the built market's cost less the fit's, over the fit's cost by TWAP."""
    header("Stock", "Donor", *ORDERS, "In the range", "Estimated spread", "In that range")
    for symbol in symbols:
        full = donor_of(symbol)
        volume = full.volume_per_hour
        fitted = priced(full, volume)
        market = built_without(full, full.spread)
        costs = priced(market, volume)
        by_twap = [fitted[0], fitted[0], fitted[2], fitted[2]]
        errors = [
            (own.ticks.value - cost.ticks.value) / twap.ticks.value
            for own, cost, twap in zip(costs, fitted, by_twap, strict=True)
        ]
        of_five = built_without(full, None)
        row(
            symbol,
            market.provenance["borrowed"].split()[4].rstrip(","),
            *(f"{error:+.1%}" for error in errors),
            "yes" if is_covered(fitted, costs) else "no",
            f"{of_five.spread:.2f} for {full.spread:.2f}",
            "yes" if is_covered(fitted, priced(of_five, volume)) else "no",
        )


def donor_of(symbol: str) -> qrjax.Market:
    (name,) = [donor.name for donor in donors() if donor.name.startswith(f"{symbol.lower()}-")]
    return open_donor(name)


def audits(symbols: Sequence[str]) -> None:
    header("Stock", "Y", "Checks", "Failed")
    for symbol in symbols:
        market = donor_of(symbol)
        checks = qrjax.audit(market).checks
        failed = [f"{check.name}: {check.finding}" for check in checks if not check.passed]
        row(symbol, market.law.y, len(checks), "; ".join(failed))


if __name__ == "__main__":
    warnings.simplefilter("ignore", qrjax.QrjaxWarning)
    qrjax.keep_compiled()
    parts = {part.__name__: part for part in (scores, depth, bands, built, audits)}
    chosen = [word for word in sys.argv[1:] if word not in parts]
    for name in [word for word in sys.argv[1:] if word in parts] or parts:
        parts[name](chosen or MADRID)
