"""Event tables that qrjax stored, or that a user built from another vendor's data."""

import datetime as dt
import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Int

from qrjax._host.inputs.zones import time_zone
from qrjax.data.events.aggregate import DayEvents, whole_days
from qrjax.data.events.feed import EMPTY
from qrjax.data.events.median_sizes import SizeCounts
from qrjax.data.events.messages import Messages
from qrjax.data.events.placeholders import Placeholders
from qrjax.data.files.cells import Cells, Sheet
from qrjax.data.hours import DAY, FIRST_DATE, SECOND, SILENCE, Hours, date_of, day_name
from qrjax.data.options import PRICE_UNIT, Options, parse_tick, tick_name
from qrjax.data.table import (
    ASK_QUEUES,
    BID_QUEUES,
    COLUMNS,
    FORMAT_KEY,
    FORMAT_VERSION,
    MES_COLUMNS,
    OPTIONAL_COLUMNS,
    Columns,
    completed,
)
from qrjax.data.tally import FIRST_BREAK, Drop, SourceLog, Unreadable
from qrjax.data.times import read_days
from qrjax.data.vendors.one_book import is_one_book, require_one_book, rows_of_book
from qrjax.data.vendors.values import prices
from qrjax.errors import QrjaxError
from qrjax.model.events import ACTIVE_DEPTH, ASK, BID, CANCEL, CREATE, DEPTH, KINDS, TRADE

_KINDS = {text: code for code, kind in enumerate(KINDS) for text in (kind, str(code))}
_CONSTANTS = ("tick", "lot", *MES_COLUMNS)
_SYMBOLS = ("symbol", "ticker")
_LONGEST_PATH = 1 << 59


def stored_rows(sheet: Sheet) -> Iterator[Cells]:
    version = sheet.metadata.get(FORMAT_KEY, b"1")
    if not version.isdigit() or int(version) > FORMAT_VERSION:
        raise Unreadable(
            f"is an event table of format {version.decode(errors='replace')}, newer than the "
            f"format {FORMAT_VERSION} that this qrjax reads. Upgrade qrjax."
        )
    required = [name for name in COLUMNS if name not in OPTIONAL_COLUMNS]
    return sheet.select(
        required, OPTIONAL_COLUMNS + _CONSTANTS + _SYMBOLS + ("tz",), "an event table"
    )


def stored_days(batches: Iterable[Cells], options: Options, log: SourceLog) -> Iterator[DayEvents]:
    constants: dict[str, float] = {}
    for day, columns, sizes in whole_days(_pieces(batches, options, constants, log)):
        columns["after_gap"] = np.diff(columns.pop("stretch"), prepend=-1) != 0
        table = completed({"day": day, **columns})
        if mes := [int(constants[name]) for name in MES_COLUMNS if name in constants]:
            sizes = SizeCounts(
                [[[size, len(table["day"])]] for size in mes] + [*sizes.levels[len(mes) :]]
            )
        hours = replace(options.hours, tz=log.tz or options.hours.tz)
        yield DayEvents(table, sizes, hours.start_ns(day) if day >= FIRST_DATE else None)

    log.tick_is_inferred, log.lot = False, constants.get("lot")
    log.tick = parse_tick(constants["tick"]) if "tick" in constants else options.tick
    if log.tick and options.tick not in (None, log.tick):
        raise QrjaxError(
            f"The event table's prices are in ticks of {tick_name(log.tick)}, which --tick cannot "
            "change. Leave --tick out."
        )


def _pieces(
    batches: Iterable[Cells], options: Options, constants: dict[str, float], log: SourceLog
) -> Iterator[Messages]:
    seen: set[int] = set()
    placeholders = Placeholders()
    hours, quotes = options.hours, _Prices(options.tick, constants)
    today, latest, stretch, last_part = -1, 0, 0, 0
    for cells in batches:
        log.rows += len(cells)
        if symbol := next((name for name in _SYMBOLS if name in cells), None):
            chosen = rows_of_book(cells, symbol, None, options, log)
            log.drop(Drop.OTHER_BOOK, np.count_nonzero(~chosen))
            others = np.unique(_days(cells)[~chosen]).tolist()
            log.other_days = sorted({*log.other_days, *filter(_is_date, others)})
            if not len(cells := cells.only(chosen)) or not is_one_book(log, options):
                continue
        _read_constants(cells, constants)
        if "tz" in cells:
            log.tz = log.tz or time_zone(str(cells.table["tz"][0]).strip())
            cells.choices("tz", {str(cells.table["tz"][0]).strip().lower(): 0}, "one time zone")
            hours = replace(hours, tz=log.tz)
        columns = _checked_columns(cells) | quotes.in_ticks(cells)
        days, time = columns.pop("day"), columns["time_ns"]
        new_day = np.diff(days, prepend=today) != 0
        waits = np.diff(time, prepend=latest)
        cells.require("time_ns", new_day | (waits >= 0), "a time no earlier than the row before")
        if "after_gap" not in cells:
            columns["after_gap"] = (waits > SILENCE) & (days >= FIRST_DATE)
        today, latest = days[-1], time[-1]

        for start, stop in itertools.pairwise(sorted({0, *np.flatnonzero(new_day), len(days)})):
            day = int(days[start])
            if new_day[start] and day in seen:
                cells.refuse("day", start, "a day that already ended", "Sort by day and time_ns.")
            if day >= FIRST_DATE and not _is_date(day):
                cells.refuse("day", start, "where a date as YYYYMMDD is expected")
            seen.add(day)
            piece = {name: column[start:stop] for name, column in columns.items()}
            parts = _window_parts(day, piece["time_ns"], hours, log)
            is_two_sided = (piece["bid_1"] > 0) & (piece["ask_1"] > 0)
            stubs = placeholders.judge(
                piece["bid_price"], piece["ask_price"], is_two_sided, days[start:stop]
            )
            reasons = _reasons(piece, parts, stubs.is_placeholder)
            waited = np.minimum(waits, SILENCE)[start:stop] * ~(
                new_day[start:stop] | piece["after_gap"]
            )
            log.drop_each(day, reasons, waited)
            breaks = piece.pop("after_gap") | (reasons >= FIRST_BREAK)
            breaks |= np.diff(parts, prepend=last_part) != 0
            piece["stretch"] = stretch + np.cumsum(breaks)
            stretch, last_part = piece["stretch"][-1], parts[-1]
            counted, kept = reasons < FIRST_BREAK, reasons == 0
            sizes = SizeCounts.of(piece["level"][counted], piece["size"][counted])
            yield Messages(day, {name: column[kept] for name, column in piece.items()}, sizes)
    require_one_book("The table holds", log.chosen, (), options)


def _read_constants(cells: Cells, constants: dict[str, float]) -> None:
    for name in _CONSTANTS:
        if name in cells:
            values = cells.floats(name) if name in ("tick", "lot") else cells.counts(name)
            cells.require(name, (values > 0) & (values < 1e15), "a positive number")
            same = values == constants.setdefault(name, float(values[0]))
            cells.require(name, same, "the same value on every row")


def _checked_columns(cells: Cells) -> Columns:
    columns = {"day": _days(cells), "time_ns": cells.integers("time_ns"), "side": _sides(cells)}
    columns |= {name: cells.counts(name) for name in ("size", *BID_QUEUES, *ASK_QUEUES)}
    kind = cells.choices("kind", _KINDS, "add, cancel, trade or create")
    level = np.select([kind == CREATE, kind == TRADE], [0, 1], cells.integers("level"))
    size, day, time = columns["size"], columns["day"], columns["time_ns"]
    filled = cells.counts("filled") if "filled" in cells else size * (kind == TRADE)
    gaps = cells.booleans("after_gap") if "after_gap" in cells else np.zeros(len(cells), bool)

    cells.require("day", (day >= 0) & (day < 22_000_000), "a date as YYYYMMDD or a path's index")
    longest = np.where(day >= FIRST_DATE, 2 * DAY, _LONGEST_PATH)
    cells.require("time_ns", np.abs(time) < longest, "nanoseconds since the day's midnight")
    cells.require("level", (level >= 1) | (kind == CREATE), "a level of 1 or more")
    # A simulated cancel has no shares if its queue is empty, or holds only a strategy's own orders.
    cells.require("size", (size > 0) | (kind == CANCEL), "a positive number of shares")
    cells.require("filled", filled <= size * (kind == TRADE), "at most the size of a trade")
    level = np.minimum(level, DEPTH + 1).astype(np.int8)
    return columns | {"kind": kind, "level": level, "filled": filled, "after_gap": gaps}


def _days(cells: Cells) -> Int[np.ndarray, " n"]:
    first = str(cells.table["day"][0]).strip()
    is_date = re.match(r"\d+([-/]|\.\d+\.)", first)
    return read_days(cells, "day") if is_date else cells.integers("day")


def _sides(cells: Cells) -> Int[np.ndarray, " n"]:
    expected = "-1 (bid) or 1 (ask)"
    if str(cells.table["side"][0]).strip().isalpha():
        return cells.choices("side", {"bid": BID, "ask": ASK}, f"the resting queue, {expected},")
    sides = cells.integers("side")
    cells.require("side", np.abs(sides) == 1, expected)
    return sides


@dataclass
class _Prices:
    """The best quotes in ticks. If the first rows have decimals, all are in currency."""

    tick: int | None
    constants: dict[str, float]
    in_currency: bool | None = None

    def in_ticks(self, cells: Cells) -> Columns:
        names = ("bid_price", "ask_price")
        if self.in_currency is None:
            self.in_currency = any((np.nan_to_num(cells.floats(name)) % 1).any() for name in names)
        if not self.in_currency:
            return {name: cells.integers(name) for name in names}
        units = {name: prices(cells, name) for name in names}
        for name in names:
            cells.require(name, units[name] != EMPTY, "a price")
        usual = self.tick or int(np.gcd.reduce(np.concatenate([*units.values()]))) or 1
        tick = parse_tick(self.constants.setdefault("tick", usual / PRICE_UNIT))
        for name in names:
            ticks = np.rint(units[name] / tick).astype(np.int64)
            on_grid = np.abs(units[name] - ticks * tick) <= tick / 10
            cells.require(name, on_grid, f"a multiple of the tick {tick_name(tick)}")
            units[name] = ticks
        return units


def _is_date(day: int) -> bool:
    try:
        date_of(day)
    except ValueError:
        return False
    return True


def _window_parts(
    day: int, time: np.ndarray, hours: Hours, log: SourceLog
) -> Int[np.ndarray, " n"]:
    if day >= FIRST_DATE:
        log.count_minutes(time + hours.instant(date_of(day), 0))
    if day < FIRST_DATE or hours.is_all:
        return np.ones(len(time), int)
    first, last = (
        f"{day_name(day)} {dt.timedelta(seconds=int(t) // SECOND)}" for t in time[[0, -1]]
    )
    log.extend_span(first, last)
    session = hours.session(date_of(day))
    return session.part(time + session.midnight)


def _reasons(
    piece: Columns, parts: Int[np.ndarray, " n"], is_placeholder: Bool[np.ndarray, " n"]
) -> np.ndarray:
    reasons = {
        Drop.OUTSIDE: parts == 0,
        Drop.ONE_SIDED: (piece["bid_1"] == 0) | (piece["ask_1"] == 0),
        Drop.CROSSED: piece["ask_price"] <= piece["bid_price"],
        Drop.PLACEHOLDER: is_placeholder,
        Drop.DEEP: (piece["level"] > ACTIVE_DEPTH) | (piece["size"] == 0),
    }
    return np.select(list(reasons.values()), list(reasons))
