"""Putting the readings of separate sources together into days, and judging the whole."""

import itertools
import math
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from qrjax._host.arguments import show_duration
from qrjax.data.account import REASONS, Account, Drop
from qrjax.data.blocks import Halves
from qrjax.data.cache import Part, Reading
from qrjax.data.choice import listing, require_one_book
from qrjax.data.dataset import Dataset, Day
from qrjax.data.files.sources import Source, source_name
from qrjax.data.files.streams import File
from qrjax.data.hours import FIRST_DATE, SECOND, day_name
from qrjax.data.options import PRICE_UNIT, USUAL_TICK, Options, tick_name
from qrjax.data.sizes import Sizes
from qrjax.errors import QrjaxError

_LARGE_TICK_SHARE = 0.75
"""A large-tick asset spends at least this share of the time at a spread of one tick."""
_TELLING_EVENTS = 1_000
"""A day this busy would have used every price of its grid."""
_TELLING_MOMENTS = 100
_COARSE_CLOCK = 1_000
"""In ns. From here on the waits of exactly one step outnumber those at the latency's mode."""
_SPREADSHEET_CLOCK = 10_000
"""What is left of a Databento time in 15 digits, and of a LOBSTER time in 10."""


@dataclass(frozen=True)
class Read:
    source: Source
    reading: Reading

    @property
    def name(self) -> str:
        return source_name(self.source)


class _Share(NamedTuple):
    part: Part
    read: Read


def assemble(
    reads: list[Read], options: Options, notes: list[str], folder: Path, scratch: object
) -> Dataset:
    """`notes` are those so far, `folder` is the cache, and the days keep `scratch` alive."""
    notes = notes + _reader_notes(reads)
    symbol = _the_symbol(reads, options, notes)
    dropped = sum((Counter(read.reading.log.dropped) for read in reads), Counter[str]())
    days, repeats = _days(reads)
    for part, read in repeats:
        dropped[REASONS[Drop.REPEATED_DAY]] += part.events - part.extra
        notes.append(f"{day_name(part.day)} is given twice. Its copy in {read.name} is left out.")

    parts = [share.part for shares in days.values() for share in shares]
    account = Account(
        rows=sum(read.reading.log.rows for read in reads),
        events=sum(part.events for part in parts),
        trades=sum(part.trades for part in parts),
        dropped=dict(dropped.most_common()),
        extra=sum(part.extra for part in parts),
    )
    if not parts:
        raise _no_events(reads, options, account)
    if idle := [read.name for read in reads if _gave_nothing(read)]:
        notes.append(f"No events in {options.hours} came from {listing(idle)}.")
    tick = _the_tick(reads, notes)
    clock_step = _the_clock_step(reads, notes)
    return Dataset(
        days=tuple(_day(day, days[day], scratch) for day in sorted(days)),
        tick=tick / PRICE_UNIT,
        mes=Sizes.total(part.sizes for part in parts).medians(),
        symbol=symbol,
        sources=tuple(
            item.name if isinstance(item, File) else read.name
            for read in reads
            for item in read.source
        ),
        account=account,
        notes=(*notes, *_tick_notes(parts, tick)),
        cache_folder=folder,
        clock_step=clock_step / SECOND,
    )


def _day(day: int, shares: list[_Share], scratch: object) -> Day:
    files = tuple(read.reading.path(part) for part, read in shares)
    halves = Halves.total([part.halves for part, _ in shares])
    return Day(day, sum(part.events for part, _ in shares), files, halves, scratch)


def _gave_nothing(read: Read) -> bool:
    log = read.reading.log
    return not read.reading.parts and (not log.rows or log.count(Drop.OTHER_BOOK) < log.rows)


def _the_symbol(reads: list[Read], options: Options, notes: list[str]) -> str | None:
    logs = [read.reading.log for read in reads if read.reading.parts]
    names = {name for log in logs for name in log.symbols if options.wants(name)}
    symbols = {name for name in names if not name.isdecimal()}
    if len(ids := names - symbols) > 1:  # an id names nothing beyond its day
        notes.append(
            f"The files have no symbols, only the instrument ids {listing(ids)}, and are taken "
            "to be of one asset. Check that they are, or download them with symbols."
        )
    publishers = {publisher for log in logs for publisher in log.publishers if publisher}
    require_one_book("The files hold", symbols, publishers, options)
    return min(symbols, default=options.symbol)


def _reader_notes(reads: list[Read]) -> list[str]:
    return [f"{read.name} {note}" for read in reads for note in read.reading.log.notes]


def _days(reads: list[Read]) -> tuple[dict[int, list[_Share]], list[_Share]]:
    """Each day's shares in time order, and the shares that repeat another."""
    days: dict[int, list[_Share]] = {}
    repeats: list[_Share] = []
    earlier: set[tuple[int, str]] = set()
    next_path = 0
    for read in reads:
        first_path = next_path  # paths are numbered on from those of the sources before
        for part in read.reading.parts:
            if (part.day, part.digest) in earlier:
                repeats.append(_Share(part, read))
                continue
            earlier.add((part.day, part.digest))
            day = part.day
            if day < FIRST_DATE:
                day += first_path
                next_path = max(next_path, day + 1)
            days.setdefault(day, []).append(_Share(part, read))

    for day, shares in days.items():
        shares.sort(key=lambda share: share.part.first_ns)
        for one, other in itertools.pairwise(shares):
            if other.part.first_ns < one.part.last_ns:
                raise QrjaxError(
                    f"{day_name(day)} is given twice, in {one.read.name} and {other.read.name}, "
                    "with different events over the same hours. Leave one of them out."
                )
    return days, repeats


def _the_tick(reads: list[Read], notes: list[str]) -> int:
    ticks = {
        read.reading.log.tick: read.name
        for read in reads
        if read.reading.parts and read.reading.log.tick
    }
    if len(ticks) > 1:
        found = ", ".join(f"{tick_name(tick)} in {name}" for tick, name in ticks.items())
        raise QrjaxError(f"The files differ in tick size: {found}. Read them separately.")
    if not ticks:
        notes.append(
            f"The event table has no tick column, so a tick is taken to be "
            f"{tick_name(USUAL_TICK)}. Give --tick if it is not."
        )
    return next(iter(ticks), USUAL_TICK)


def _the_clock_step(reads: list[Read], notes: list[str]) -> int:
    """The coarsest of the sources' clocks in nanoseconds, or 0 if all can measure latency."""
    names: dict[int, set[str]] = {}
    for read in reads:
        if step := _coarse_step(read.reading.parts):
            names.setdefault(step, set()).add(read.name)
    for step in sorted(names):
        note = (
            f"The clock of {listing(names[step])} has steps of {show_duration(step / SECOND)}, so "
            "latency cannot be measured from it, and trades within one step may merge."
        )
        if step == _SPREADSHEET_CLOCK:
            note += (
                f" A spreadsheet saves times rounded to {step:,} ns: if these were saved from one, "
                "use the vendor's original."
            )
        notes.append(note)
    return max(names, default=0)


def _coarse_step(parts: list[Part]) -> int:
    step = math.gcd(*(part.time_step for part in parts))
    telling = (
        sum(part.moments for part in parts) >= _TELLING_MOMENTS
        or sum(part.events for part in parts) >= _TELLING_EVENTS
    )
    return step if telling and step >= _COARSE_CLOCK else 0


def _tick_notes(parts: list[Part], tick: int) -> list[str]:
    notes = []
    coarse = [part for part in parts if part.price_step > 1 and part.events >= _TELLING_EVENTS]
    if coarse:
        notes.append(
            f"On {listing({day_name(part.day) for part in coarse})} every best quote is a "
            f"multiple of {tick_name(coarse[0].price_step * tick)}, but the tick is "
            f"{tick_name(tick)}. Check --tick, and if the tick size changed, fit each period alone."
        )
    tight, total = sum(part.tight_ns for part in parts), sum(part.open_ns for part in parts)
    if tight < _LARGE_TICK_SHARE * total:
        notes.append(
            f"This is not a large-tick asset: the spread is one tick ({tick_name(tick)}) only "
            f"{tight / total:.0%} of the time. The model assumes that it nearly always is, so a "
            "fit will not describe this market."
        )
    return notes


def _no_events(reads: list[Read], options: Options, account: Account) -> QrjaxError:
    logs = [read.reading.log for read in reads]
    subject = reads[0].name if len(reads) == 1 else f"the {len(reads)} inputs"
    others = sum(log.count(Drop.OTHER_BOOK) for log in logs)
    if not account.rows:
        return QrjaxError(f"There are no rows in {subject}. Download or write the data again.")
    if others == account.rows:
        if publishers := {publisher for log in logs for publisher in log.publishers}:
            return QrjaxError(
                f"There is no publisher {options.publisher} in {subject}. "
                f"Give --publisher one of {listing(publishers)}."
            )
        symbols = {symbol for log in logs for symbol in log.symbols}
        return QrjaxError(
            f"There is no symbol {options.symbol} in {subject}. "
            f"Give --symbol one of {listing(symbols)}."
        )
    spans = [log.span for log in logs if log.span]
    if spans and others + sum(log.count(Drop.OUTSIDE) for log in logs) == account.rows:
        return QrjaxError(
            f"There are no events within the hours {options.hours} in {subject}, whose rows run "
            f"from {min(spans)[0]} to {max(last for _, last in spans)} in that time zone. "
            "Give other --hours (or --hours all), or another --tz."
        )
    return QrjaxError(
        f"There are no events in {subject}. Give a longer stretch of continuous trading, or check "
        f"--hours. This is what became of the rows:\n{account}"
    )
