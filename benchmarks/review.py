"""Test the review on real days: python benchmarks/review.py [PART]... [SYMBOL]...

The parts are risk, brokers and speed. They read the vendors' samples, and use the fits that ship as
donors.
"""

import sys
import time
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from common import header, row, sample
from panel import MADRID, donor_of
from real_fills import CHILDREN, ORDER_SECONDS, twaps

import qrjax


def risk(symbols: Sequence[str]) -> None:
    header("Stock", "Orders", "Inside the 90% band", "Inside the middle half")
    ranks = {}
    for symbol in symbols:
        days = sample(symbol)
        review = qrjax.tca(twaps(days, shares=CHILDREN), days, donor_of(symbol))
        ranks[symbol] = review.to_frame()["percentile"].dropna()
    of_madrid = [ranks[symbol] for symbol in symbols if symbol in MADRID]
    if of_madrid:
        ranks["All of Madrid"] = pd.concat(of_madrid)
    for name, percentiles in ranks.items():
        distance = np.abs(percentiles - 50)
        row(name, len(distance), f"{np.mean(distance <= 45):.1%}", f"{np.mean(distance <= 25):.1%}")


def brokers(symbols: Sequence[str]) -> None:
    """Give orders to two brokers at random, many times over. Then make the second 1 bp worse."""
    header("Stock", "Orders", "An equal broker is singled out", "One who is 1 bp worse is found")
    for symbol in symbols:
        days = sample(symbol)
        fills = twaps(days, shares=CHILDREN, every=len(days.days) * 6)
        review = qrjax.tca(fills.assign(broker=""), days, donor_of(symbol), by=["side"], paths=64)
        orders = review._orders
        verdicts = []
        for seed in range(400):
            is_second = np.random.default_rng(seed).random(len(orders)) < 0.5
            for worse_by in (0, 1):
                changed = orders.assign(
                    broker=np.where(is_second, "B", "A"),
                    slippage_bps=orders["slippage_bps"] + worse_by * is_second,
                )
                trial = replace(review, _orders=changed)
                verdicts.append(trial.by("broker")["verdict"].iloc[1])
        equal = np.mean(np.array(verdicts[::2]) != "within luck")
        row(
            symbol,
            len(orders),
            f"{equal:.1%}",
            f"{np.mean(np.array(verdicts[1::2]) == 'worse'):.0%}",
        )


def speed(symbols: Sequence[str]) -> None:
    header("Stock", "Orders", "Paths of each", "Seconds")
    for symbol in symbols:
        days = sample(symbol)
        market = donor_of(symbol)
        seconds = len(days.days) * (market.anchor.day - 2 * ORDER_SECONDS)
        fills = twaps(days, shares=5000, every=seconds / 1000)
        started = time.perf_counter()
        review = qrjax.tca(fills, days, market)
        elapsed = time.perf_counter() - started
        row(symbol, len(review.rows), review.assumptions["paths"], f"{elapsed:.0f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", qrjax.QrjaxWarning)
    qrjax.keep_compiled()
    parts = {"risk": (risk, (*MADRID, "BAC")), "brokers": (brokers, ("BBVA", "BAC"))}
    parts["speed"] = (speed, ("BBVA", "BAC"))
    chosen = [word for word in sys.argv[1:] if word not in parts]
    for name in [word for word in sys.argv[1:] if word in parts] or parts:
        part, usual = parts[name]
        part(chosen or usual)
