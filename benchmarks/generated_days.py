"""Synthetic days of a large-tick stock in Databento's layouts, for benchmarks and tests.

An order-by-order market is run once for each of a few distinct days. Further days repeat those
under later dates, with other waiting times, so that years of files take minutes to write.
"""

import datetime as dt
import random
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

TICK = 0.01
LAST = 128
_SIZES = (100, 100, 100, 100, 200, 200, 300, 500, 37, 1000)
_SESSION_NS = 5.49 * 3600e9
_LETTER = {-1: "B", 0: "N", 1: "A"}


def write_days(
    folder: Path | str,
    days: int,
    rows: int,
    *,
    schema: str = "mbp-10",
    seed: int = 0,
    distinct: int = 2,
) -> list[Path]:
    """Write `days` parquet files of `rows` rows each, all within 10:00-15:30 New York time."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    flows = [generate(rows, schema=schema, seed=seed + n) for n in range(min(distinct, days))]
    dates = (date for date in pd.bdate_range("2022-01-03", periods=2 * days + 9) if _is_full(date))
    paths = []
    for n, date in zip(range(days), dates, strict=False):
        frame = with_times(flows[n % len(flows)], date.date(), seed=seed + n)
        paths.append(folder / f"synthetic-{date:%Y%m%d}.{schema}.parquet")
        pq.write_table(pa.Table.from_pandas(frame, preserve_index=False), paths[-1])
    return paths


def generate(rows: int, *, schema: str = "mbp-10", seed: int = 0) -> pd.DataFrame:
    """One day without times. Rows of one `sequence` number happen at one instant."""
    market = _Market(random.Random(seed), by_order=schema == "mbo")
    while len(market.rows) < rows:
        market.step()
    names = ["sequence", "action", "side", "price", "size", "flags", "order_id"]
    frame = pd.DataFrame(market.rows[:rows], columns=names)
    frame["price"] = (frame["price"] * TICK).round(2)
    frame = frame.astype({"sequence": "uint32", "size": "uint32", "flags": "uint8"})
    frame = frame.assign(publisher_id=np.uint16(2), instrument_id=np.uint32(7), symbol="SYN")
    if market.by_order:
        return frame.assign(rtype=np.uint8(160))

    books = np.array(market.books[:rows], float).reshape(-1, 2, 10, 3)
    levels = {}
    for level in range(10):
        for at, side in enumerate(("bid", "ask")):
            price, size, count = books[:, at, level].T
            levels[f"{side}_px_{level:02}"] = np.where(size > 0, (price * TICK).round(2), np.nan)
            levels[f"{side}_sz_{level:02}"] = size.astype(np.uint32)
            levels[f"{side}_ct_{level:02}"] = count.astype(np.uint32)
    return frame.drop(columns="order_id").assign(rtype=np.uint8(10), **levels)


def with_times(frame: pd.DataFrame, date: dt.date, *, seed: int = 0) -> pd.DataFrame:
    """Spread the rows over the window of `date`, in bursts and lulls."""
    rng = np.random.default_rng(seed)
    sequence = frame["sequence"].to_numpy()
    quick = rng.random(int(sequence[-1]) + 1) < 0.5
    lulls = rng.lognormal(0, 1, len(quick)) * ~quick
    waits = np.where(quick, 10 ** rng.normal(4.5, 0.3, len(quick)), 0) + 1
    waits += lulls * (_SESSION_NS - waits.sum()) / lulls.sum()
    opening = dt.datetime.combine(date, dt.time(10), ZoneInfo("America/New_York"))
    times = int(opening.timestamp()) * 10**9 + np.cumsum(waits.astype(np.int64))[sequence]
    return frame.assign(
        ts_event=pd.to_datetime(times, utc=True), ts_recv=pd.to_datetime(times + 170_000, utc=True)
    )


def _is_full(date: dt.date) -> bool:
    """Not a date on which the exchange might close early."""
    return not any(
        date.month == month and first <= date.day <= last
        for month, first, last in ((7, 2, 5), (11, 23, 29), (12, 23, 31))
    )


class _Market:
    """A plain book of orders that reports itself the way Nasdaq's feed does."""

    def __init__(self, rng: random.Random, *, by_order: bool) -> None:
        self.rng, self.by_order = rng, by_order
        self.levels: dict[int, dict[int, dict[int, int]]] = {-1: {}, 1: {}}
        self.tops = {-1: [0] * 30, 1: [0] * 30}
        self.rows: list[tuple] = []
        self.books: list[list[int]] = []
        self.sequence = self.next_id = 0
        self.report("R", 0, 0, 0, 0, 0)
        for level in range(12):
            for side, best in ((-1, 3000), (1, 3001)):
                for _ in range(3):
                    self.add(side, best + side * level, flags=0)

    def step(self) -> None:
        self.sequence += 1
        rng = self.rng
        side, dice = rng.choice((-1, 1)), rng.random()
        best, other = self.best(side), self.best(-side)
        price = best + side * min(int(rng.expovariate(0.8)), 11)
        queue = self.levels[side].get(price, {})
        if abs(best - other) > 1 and dice < 0.7:
            self.add(side, best - side)
        elif len(self.levels[side]) < 12:
            self.add(side, side * max(side * p for p in self.levels[side]) + side)
        elif dice < 0.025:
            self.trade(side, rng.choice(_SIZES) * rng.choice((1, 1, 1, 4)))
        elif dice < 0.03:
            self.report("T", 0, (best + other) / 2, 100, LAST, 0)
        elif rng.random() > len(queue) / (len(queue) + 8):
            self.add(side, price)
        elif dice < 0.15:  # a replace, of which MBP-10 shows only the add
            self.cancel(side, price, rng.choice(list(queue)), flags=0, shown=self.by_order)
            self.add(side, price + side * rng.randint(1, 2))
        else:
            self.cancel(side, price, rng.choice(list(queue)))

    def best(self, side: int) -> int:
        return self.tops[side][0]

    def add(self, side: int, price: int, flags: int = LAST) -> None:
        self.next_id += 1
        size = self.rng.choice(_SIZES)
        self.levels[side].setdefault(price, {})[self.next_id] = size
        self.refresh(side)
        self.report("A", side, price, size, flags, self.next_id)

    def cancel(
        self,
        side: int,
        price: int,
        order: int,
        size: int = 0,
        flags: int = LAST,
        shown: bool = True,
    ) -> None:
        queue = self.levels[side][price]
        size = size or queue[order]
        queue[order] -= size
        if not queue[order]:
            del queue[order]
        if not queue:
            del self.levels[side][price]
        self.refresh(side)
        if shown:
            self.report("C", side, price, size, flags, order)

    def trade(self, side: int, wanted: int) -> None:
        while wanted and len(self.levels[side]) > 8:
            price = self.best(side)
            order, size = next(iter(self.levels[side][price].items()))
            size = min(size, wanted)
            wanted -= size
            self.report("T", -side, price, size, 0, 0)
            if self.by_order:
                self.report("F", side, price, size, 0, order)
            flags = 0 if wanted else LAST
            self.cancel(side, price, order, size, flags, shown=self.by_order or not wanted)

    def refresh(self, side: int) -> None:
        levels = self.levels[side]
        top = []
        for price in sorted(levels, reverse=side < 0)[: 1 if self.by_order else 10]:
            top += (price, sum(levels[price].values()), len(levels[price]))
        self.tops[side] = top + [0] * (30 - len(top))

    def report(
        self, action: str, side: int, price: float, size: int, flags: int, order: int
    ) -> None:
        self.rows.append((self.sequence, action, _LETTER[side], price, size, flags, order))
        if not self.by_order:
            self.books.append(self.tops[-1] + self.tops[1])
