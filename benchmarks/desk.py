"""The tables and figures of docs/costs.md, real-days.md and strategies.md.

python benchmarks/desk.py [PART ...], from schedules, participation, passive, imbalance, makers,
days and policy. It needs the vendors' samples, and writes the figures into docs/.
"""

import sys
import warnings
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import SAMPLES, header, row, sample

import qrjax
from qrjax._host.inputs.arguments import show_duration
from qrjax.data.table import columns_of, mid_prices, trading_time
from qrjax.experiment.accounts import Columns, without_luck
from qrjax.experiment.estimates import Estimate, ratio_of
from qrjax.model import ASK, BID, CANCEL, TRADE
from qrjax.trading import MarketMaker, NoRace

DOCS = Path(__file__).parents[1] / "docs"
ANCHORED, PAPER = qrjax.load("msft-2012-anchored"), qrjax.load("msft-2012")
HORIZONS = (1, 10, 60)


@cache
def thin() -> qrjax.Market:
    return qrjax.fit(sample("600961"), name="600961")


def draw(result: Any, name: str) -> None:
    result.plot().savefig(DOCS / name, dpi=80)


def schedules() -> None:
    header("Market", "Order", "Risk aversion", "Cost", "Risk", "TWAP's cost", "TWAP's risk", "Gain")
    for market, share, minutes, aversion in (
        (ANCHORED, 0.1, 10, 0),
        (ANCHORED, 0.1, 10, 0.01),
        (ANCHORED, 0.01, 2, 0),
        (ANCHORED, 0.01, 2, 0.01),
        (thin(), 0.1, 30, 0),
        (thin(), 0.1, 30, 0.01),
    ):
        shares = int(round(share * market.volume_per_hour, -4))
        best = qrjax.schedule(market, shares, 60 * minutes, aversion)
        figures = [
            text
            for x in (best.cost, best.twap)
            for text in (f"{x.bps.value:.2f}", f"{x.deviation_bps.value:.1f}")
        ]
        row(market.name, f"{shares:,} in {minutes} min", aversion, *figures, f"{best.gain_bps:.2f}")
        if (market, minutes, aversion) == (ANCHORED, 10, 0.01):
            draw(best, "schedule.png")


def participation() -> None:
    rates = (0.05, 0.1, 0.3)
    header("Share of volume traded, at a stated", *(f"{x:.0%}" for x in rates))
    for market in (ANCHORED, thin()):
        shares, names = round(0.03 * market.volume_per_hour), [f"pov:{x}" for x in rates]
        row(
            market.name,
            *(f"{x.participation:.1%}" for x in qrjax.costs(market, shares, "3h", names, 128)),
        )
    names = "twap,vwap,pov,almgren-chriss,passive"
    draw(qrjax.costs(ANCHORED, "6k,20k,60k", "2min,10min", names, 128), "costs.png")


def shadow_fills(table: pd.DataFrame) -> np.ndarray:
    """Rows of time and markouts, for one share that always joins the back of each best queue.

    It changes nothing in the table, so the same rule serves real and simulated events.
    """
    x = {name: column.tolist() for name, column in columns_of(table).items()}
    fills = []
    for side, name in ((BID, "bid"), (ASK, "ask")):
        price, ahead = None, 0.0
        for i, (best, queue) in enumerate(zip(x[f"{name}_price"], x[f"{name}_1"], strict=True)):
            if best != price:
                price, ahead = best, queue
            if (x["side"][i], x["level"][i]) != (side, 1):
                continue
            if x["kind"][i] == CANCEL:
                ahead *= 1 - min(x["size"][i] / queue, 1)
            elif x["kind"][i] == TRADE and (ahead := ahead - x["size"][i]) < 0:
                fills.append((x["time_ns"][i], side, best))
                price = None
    times, sides, prices = np.array(fills).T
    mids = np.add(x["bid_price"], x["ask_price"]) / 2
    later = np.searchsorted(
        x["time_ns"], np.add.outer(times, np.multiply(HORIZONS, 10**9)), "right"
    )
    edges = sides[:, None] * (prices[:, None] - mids[np.minimum(later, len(mids) - 1)])
    return np.column_stack([times, edges])


def shadow_markouts(table: pd.DataFrame) -> list[Estimate]:
    """With errors from the scatter between 5-minute blocks."""
    fills = pd.concat(
        pd.DataFrame(shadow_fills(x)).assign(day=day) for day, x in table.groupby("day")
    )
    blocks = fills.groupby(["day", fills[0] // 300e9])
    return [ratio_of(blocks[i + 1].sum().to_numpy(), blocks.size().to_numpy()) for i in range(3)]


def thin_queue_markouts(table: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """At each price, the first time that |imbalance| passes 0.7: its shares, and their gains."""
    for day, rows in table.groupby("day"):
        time = trading_time(columns := columns_of(rows)) * 1e-9
        bid, ask, mid = columns["bid_1"], columns["ask_1"], mid_prices(columns)
        is_tight = columns["ask_price"] - columns["bid_price"] == 1
        side = np.sign(bid - ask) * (is_tight & (np.abs(bid - ask) > 0.7 * (bid + ask)))
        cues = np.flatnonzero(side * (time < time[-1] - max(HORIZONS)))
        stays = np.cumsum(np.diff(mid, prepend=mid[0]) != 0)
        at = cues[np.unique(3 * stays[cues] + side[cues], return_index=True)[1]]
        shares, later = (
            np.minimum(bid, ask)[at],
            (np.searchsorted(time, time[at] + h) for h in HORIZONS),
        )
        gains = [shares * (side[at] * (mid[x] - mid[at]) - 0.5) for x in later]
        yield pd.DataFrame(dict(enumerate(gains))).assign(
            shares=shares, day=day, block=time[at] // 180
        )


def imbalance() -> None:
    def edges(table: pd.DataFrame) -> list[str]:
        blocks = pd.concat(thin_queue_markouts(table)).groupby(["day", "block"]).sum()
        shares = blocks["shares"].to_numpy()
        return [f"{ratio_of(blocks[i].to_numpy(), shares):.2f}" for i in (1, 2)]

    header("Market", "After", "Real", "`anchored`", "`paper`")
    for name in SAMPLES:
        markets = (qrjax.fit(sample(name), recipe=x) for x in ("anchored", "paper"))
        runs = (qrjax.simulate(x, "1h", 32, record="events").to_frame() for x in markets)
        columns = map(edges, (sample(name).to_frame(), *runs))
        for cells in zip(("10 s", "1 min"), *columns, strict=True):
            row(name, *cells)


def passive() -> None:
    header("Markout of a passive share, in ticks", *map(show_duration, HORIZONS))
    row("The real hour", *(f"{x:.2f}" for x in shadow_markouts(sample("MSFT").to_frame())))
    for market in (ANCHORED, PAPER):
        table = qrjax.simulate(market, "1h", 8, record="events").to_frame()
        row(f"{market.name}, by the same rule", *(f"{x:.2f}" for x in shadow_markouts(table)))
        maker = MarketMaker(order_size=0.004, max_inventory=10)
        sheet = qrjax.judge(
            market, maker, "10min", 64, horizons=HORIZONS, venue=qrjax.Venue(latency=0)
        )
        row(f"{market.name}, a real order", *(f"{x:.2f}" for x in sheet.markouts["passive"]))

    header("Shares", "Algorithm", "Cost", "Of which spread", "Of which impact")
    names = ("TWAP", "Passive, 600 shown", "Passive, 5,000 shown")
    for shares in (3000, 60_000):
        costs = qrjax.costs(ANCHORED, shares, "10min", "twap,passive,passive:5k", 256)
        for cost, name in zip(costs, names, strict=True):
            parts = (f"{cost.parts_bps[part].value:.1f}" for part in ("spread", "impact"))
            row(f"{shares:,}", name, f"{cost.bps:.2f}", *parts)


def makers() -> None:
    """Ticks a share from quoting both best prices, by how the last position is valued."""

    def edge(accounts: Columns, column: str) -> str:
        pnl = without_luck(accounts, column)
        return f"{ratio_of(pnl, accounts['volume'] * ANCHORED.tick):.2f}"

    ys = [0.25, 0.5, 1.0]
    mes = ANCHORED.mes[0]
    header("Shares quoted", "Last position", *(f"Y = {y}" for y in ys))
    for shares in (300, 3000, 30_000, 10**6):
        maker = MarketMaker(order_size=shares / mes, max_inventory=10 * shares / mes)
        sweep = qrjax.sweep(ANCHORED, maker, {"y": ys}, "10min", 256, venue=qrjax.Venue(latency=0))
        for column, name in (("fair_pnl", "At the fair price"), ("pnl", "At the mid")):
            row(f"{shares:,}", name, *(edge(x, column) for x in sweep.accounts))


class Arbitrage(qrjax.Strategy):
    """Its signal is the real mid. It holds 100 shares toward it while the book is `gap` away."""

    gap: float = 1.0
    default_latency = 0.0

    def update(self, state: Any, view: qrjax.View) -> tuple[Any, qrjax.Action]:
        ahead = view.signal - view.book.mid
        keeps = jnp.where(ahead * view.position > 0, view.position, 0)
        wanted = jnp.where(jnp.abs(ahead) >= self.gap, 100 * jnp.sign(ahead), keeps)
        return state, qrjax.Action(take=wanted - view.position)


def real_day(name: str, market: qrjax.Market) -> dict[str, str]:
    table = sample(name).to_frame()
    times = trading_time(columns_of(table)) * 1e-9
    mid, seconds = (table["bid_price"] + table["ask_price"]).to_numpy() / 2, int(times[-1])
    day = qrjax.follow(market, sample(name), forecast=pd.Series(mid[1:], times[:-1]))
    run = qrjax.simulate(day, seconds, 64, record="1s")
    real = mid[np.searchsorted(times, np.arange(seconds + 1), "right")]
    gaps = run.to_frame()["mid"].to_numpy().reshape(64, -1) - real
    order = qrjax.Metaorder.twap(market)
    curves = [qrjax.impact(x, order, 256, observe="30min").curve for x in (day, market)]
    trades = qrjax.sweep(day, Arbitrage(), {"gap": [1, 2, 3]}, seconds, 64).accounts
    edges = (ratio_of(x["pnl"] / market.tick, x["volume"]) for x in trades)
    figures = {
        "Mean mid less the real one, rms": f"{np.sqrt(np.mean(gaps.mean(0) ** 2)):.2f}",
        "One path less the real mid, rms": f"{np.sqrt(np.mean(gaps**2)):.2f}",
        "Events over the real number": f"{run.events / 64 / len(table):.2f}",
        "Volume over the real one": f"{run.final['volume'].mean() / table['filled'].sum():.2f}",
    }
    for x, where in zip(curves, ("on the real day", "on a random day"), strict=True):
        figures[f"Peak impact {where}"] = f"{x.peak:.2f}"
        figures[f"Impact after 30 min {where}"] = f"{Estimate(x.mean[-1], x.stderr[-1]):.2f}"
    for gap, x in enumerate(edges, 1):
        figures[f"P&L a share of trading toward the real mid, from {gap} away"] = f"{x:.2f}"
    return figures


def days() -> None:
    columns = {"MSFT": real_day("MSFT", ANCHORED), "600961": real_day("600961", thin())}
    header("Following the day", *columns)
    for name in columns["MSFT"]:
        row(name, *(column[name] for column in columns.values()))


class Policy(qrjax.Strategy):
    """Buys in 20 steps of 30 s, and faster or slower than evenly as its weights say."""

    weights: jax.Array
    shares: int = 20_000
    wakes_on_events, default_latency, default_signal = False, 0.0, qrjax.OrnsteinUhlenbeck()

    def update(self, state: Any, view: qrjax.View) -> tuple[Any, qrjax.Action]:
        steps = jnp.maximum(jnp.rint((600 - view.time) / 30), 1)
        inputs = jnp.stack([view.signal, view.book.imbalance, jnp.float32(1)])
        share = jnp.where(steps > 1, jnp.minimum(jnp.exp(self.weights @ inputs) / steps, 1), 1)
        return state, qrjax.Action(take=share * (self.shares - view.position), wake_in=30)


def policy() -> None:
    header("Pair", "Difference in P&L", "Its error if unpaired")
    sheet = qrjax.judge(ANCHORED, MarketMaker(threshold=0.5), "10min", 256, against=MarketMaker())
    draw(sheet, "tear-sheet.png")
    traced = qrjax.trace(ANCHORED, MarketMaker(threshold=0.5), "30s")
    traced.plot().savefig(DOCS / "trace.png", dpi=80)
    signals = qrjax.trading.SignalStrategy
    other = qrjax.judge(
        ANCHORED, signals(threshold=0.4), "10min", 256, against=signals(threshold=0.6)
    )
    for name, x in (("market makers", sheet.difference), ("signal thresholds", other.difference)):
        row(f"Two {name}", f"{x.pnl:.2f}", f"{x.unpaired_stderr:.2f}")
    header("Market", "An optimised policy's gain over TWAP, ticks a share")
    for market in (ANCHORED, thin()):
        start = Policy(weights=jnp.zeros(3), shares=int(round(0.01 * market.volume_per_hour, -3)))
        found = qrjax.optimise(
            market, start, 571, objective=lambda x: x["cash"], generations=15, training_paths=16,
            audit=False, venue=qrjax.Venue(race=NoRace()),
        )  # fmt: skip
        gain = found.gain / (start.shares * market.tick)
        row(market.name, f"{gain:.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", qrjax.QrjaxWarning)
    for part in (schedules, participation, passive, imbalance, makers, days, policy):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
