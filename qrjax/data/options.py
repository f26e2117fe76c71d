"""The choices that decide which events a file gives: as the user states them, and as parsed."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import TypedDict

import numpy as np
from jaxtyping import Int

from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax._host.inputs.zones import NEW_YORK
from qrjax._host.workers import Scheduler
from qrjax.data.hours import DAY, SECOND, WHOLE_DAY, Hours
from qrjax.data.tally import SourceLog
from qrjax.errors import QrjaxError

PRICE_UNIT = 10**9
"""Prices and ticks are held as integers, this many to one unit of currency."""

TOO_FINE = "finer than 1e-9, the smallest step of a price that qrjax holds"
RESCALE = "Multiply the prices by 1e6, and give --multiplier 1e-6 so that money keeps its unit."

USUAL_TICK = PRICE_UNIT // 100

Roles = tuple[tuple[str, str], ...]
"""The user's (role, column) pairs. An empty name says that no column plays the role.

A pair such as ("keep:cond", "@|F") gives the values of a column in the rows that count.
"""


class ReadOptions(TypedDict, total=False):
    """What every function that reads market data passes on to `open_days`, which explains each."""

    symbol: str | None
    publisher: int | str | None
    tick: float | str | None
    tz: str | None
    hours: str | None
    skip_damaged: bool
    cache: bool | PathLike
    scheduler: Scheduler
    progress: bool
    blocks: str | None
    trades: object
    columns: Mapping[str, str | None] | str | None
    lot: float | str | None


@dataclass
class TradeFiles:
    """Trades that came in tables of their own, kept on disk by date for the books to find."""

    files: dict[int, list[Path]] = field(default_factory=dict)
    """By days since 1970. Each has a row of times, of prices, of sizes and of sequence numbers."""
    log: SourceLog = field(default_factory=SourceLog)
    venues: set[str] = field(default_factory=set)
    """The venues of the trades that count."""
    are_lit: bool = True
    """Whether every table marked its auctions and its prints off the book, which are left out."""
    unsorted_venues: str | None = None
    """A column of venues that no known layout or option sorts into lit books and others."""

    def near(self, first: int, last: int) -> list[Path]:
        """List the files that may hold trades within a second of a span of UTC nanoseconds."""
        days = range((first - SECOND) // DAY, (last + SECOND) // DAY + 1)
        return [path for day in sorted(self.files) if day in days for path in self.files[day]]

    def between(self, first: int, last: int) -> Int[np.ndarray, "4 n"]:
        """Load the trades after `first` and up to `last`, in time order."""
        pieces = [np.zeros((4, 0), np.int64)]
        for path in self.near(first, last):
            try:
                trades = np.load(path, mmap_mode="r")
            except (OSError, ValueError):
                raise QrjaxError(f"The cached trades {path} are gone. Try again.") from None
            start, stop = np.searchsorted(trades[0], [first, last], "right")
            pieces.append(trades[:, start:stop])
        trades = np.concatenate(pieces, axis=1)
        return trades[:, np.argsort(trades[0], kind="stable")]


@dataclass(frozen=True)
class Options:
    """All that a reader is told besides its source. Its `repr` is part of the cache's key."""

    hours: Hours
    symbol: str | None = None
    publisher: str | None = None
    """A number or a venue's name."""
    tick: int | None = None
    """In price units."""
    columns: Roles = ()
    lot: float = 1.0
    trades: TradeFiles | None = field(default=None, repr=False, compare=False)

    @classmethod
    def parse(
        cls, *, symbol: object, publisher: object, tick: object, columns: Roles, lot: object
    ) -> "Options":
        """Check the user's values. All hours are read, until the data has been seen."""
        return cls(
            hours=Hours(NEW_YORK, WHOLE_DAY),
            symbol=None if symbol is None else str(symbol).strip(),
            publisher=None if publisher is None else str(publisher).strip(),
            tick=None if tick is None else parse_tick(tick),
            columns=columns,
            lot=1.0 if lot is None else _parse_lot(lot),
        )

    @property
    def has_lit_trades(self) -> bool:
        """Whether there are separate trades, all of which are known to be on the book."""
        return self.trades is not None and self.trades.are_lit

    def wants(self, symbol: str) -> bool:
        return self.symbol is None or self.symbol.casefold() == symbol.casefold()


def parse_tick(tick: object) -> int:
    """Read a tick size such as 0.01 or "1/64", in price units."""
    text = str(tick)
    try:
        value = float(Fraction(text)) if "/" in text else float(text)
        units = round(value * PRICE_UNIT)
    except (ValueError, ArithmeticError):
        value = 0.0
        units = 0
    if 0 < value < 1e-4 and abs(value * PRICE_UNIT - units) > 1e-6:
        raise QrjaxError(f"--tick {tick!r} is {TOO_FINE}. {RESCALE}")
    if not 0 < units <= 10**6 * PRICE_UNIT:
        raise QrjaxError(
            f"The tick {tick!r} is not a usable price step. "
            "Give --tick a positive number such as 0.01, 0.25 or 1/64."
        )
    return units


def tick_name(tick: int) -> str:
    """Write a price or a tick that is in price units as a plain decimal."""
    return f"{tick / PRICE_UNIT:.9f}".rstrip("0").rstrip(".")


def _parse_lot(lot: object) -> float:
    with suppress(ValueError):
        lot = float(str(lot))
    return arguments.positive("--lot", lot)
