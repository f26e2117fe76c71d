"""Putting the readings of separate sources together into days, and judging the whole."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from qrjax._host.display import listing
from qrjax.data.blocks import Halves
from qrjax.data.checks.days import day_notes, require_alike, shows_top_only
from qrjax.data.checks.grids import coarser_grids, the_clock_step, wide_spreads
from qrjax.data.dataset import Dataset, Day, Origin
from qrjax.data.events.feed import Form
from qrjax.data.events.median_sizes import SizeCounts
from qrjax.data.files.sources import source_name
from qrjax.data.hours import FIRST_DATE, SECOND, SILENCE, Hours, date_of, day_name
from qrjax.data.options import PRICE_UNIT, USUAL_TICK, Options, tick_name
from qrjax.data.reading.cache import DayPiece
from qrjax.data.reading.continuation import Read
from qrjax.data.tally import REASONS, Account, Drop
from qrjax.data.vendors.one_book import require_one_book
from qrjax.data.vendors.publishers import with_venues
from qrjax.errors import QrjaxError

_NOTED = 3
"""Warnings that are shown with a refusal, whose cause may be among them."""
_FEW_TRADES = 5
_CME = 1
"""The publisher whose instrument ids last as long as their contracts."""


class _Share(NamedTuple):
    part: DayPiece
    read: Read


def assemble(
    reads: list[Read],
    origin: Origin,
    options: Options,
    notes: list[str],
    folder: Path,
    scratch: object,
) -> Dataset:
    """`notes` are those so far, `folder` is the cache, and the days keep `scratch` alive."""
    notes = notes + _once_for_all((x.name, x.reading.log.notes) for x in reads)
    notes += options.trades.log.notes if options.trades else []
    biases = origin.biases + _once_for_all((x.name, x.reading.log.biases) for x in reads)
    dropped = sum((Counter(read.reading.log.dropped) for read in reads), Counter[str]())
    rows = sum(read.reading.log.rows for read in reads) + _unused_trades(
        reads, options, dropped, notes
    )
    symbol = _the_symbol(reads, options, notes)
    days, repeats = _days(reads)
    if repeats:
        dropped[REASONS[Drop.REPEATED_DAY]] += sum(part.events - part.extra for part, _ in repeats)
        names, copies = {day_name(x.part.day) for x in repeats}, {x.read.name for x in repeats}
        text = (
            "is given twice. Its copy in {} is"
            if len(names) == 1
            else "are given twice. Their copies in {} are"
        )
        notes.append(f"{listing(names)} {text.format(listing(copies))} left out.")

    parts = [share.part for shares in days.values() for share in shares]
    if max(days, default=0) >= FIRST_DATE:
        options = replace(options, hours=options.hours.as_of(date_of(max(days))))
    account = Account(
        rows=rows,
        events=sum(part.events for part in parts),
        trades=sum(part.trades for part in parts),
        dropped=dict(dropped.most_common()),
        extra=sum(part.extra for part in parts),
    )
    if not parts:
        raise QrjaxError(
            "\n".join([str(_no_events(reads, options, account)), *(biases + notes)[:_NOTED]])
        )
    if idle := [read.name for read in reads if _gave_nothing(read)]:
        notes.append(f"No events in {options.hours} came from {listing(idle)}.")
    tick = _the_tick(reads, notes, biases)
    tz, lot = _stated(reads, options)
    clock_step = the_clock_step(reads, notes)
    by_day = {day: [share.part for share in days[day]] for day in sorted(days)}
    require_alike(by_day, options)
    biases += coarser_grids(parts, tick)
    notes += wide_spreads(parts, tick)
    notes += day_notes(reads, by_day, options, tick)
    _refuse_idle_options(reads, options, lot)
    return Dataset(
        days=tuple(_day(day, days[day], scratch) for day in sorted(days)),
        tick=tick / PRICE_UNIT,
        mes=SizeCounts.total(part.sizes for part in parts).medians(),
        symbol=symbol,
        sources=tuple(
            source_name((item,)) for read in reads for source in read.chain for item in source
        ),
        account=replace(account, hours=_described(options.hours)),
        notes=(*biases, *notes),
        biases=tuple(biases),
        cache_folder=folder,
        clock_step=clock_step / SECOND,
        _options=options,
        _origin=origin,
        blocks=origin.blocks,
        tz=tz,
        lot=lot,
        top_only=shows_top_only(parts),
    )


def _described(hours: Hours) -> str:
    """As an account and a market's provenance give them."""
    return f"{'all, in ' + hours.tz if hours.is_all else hours} ({hours.basis})"


def _day(day: int, shares: list[_Share], scratch: object) -> Day:
    files = tuple(read.reading.path(part) for part, read in shares)
    halves = Halves.total([part.halves for part, _ in shares])
    edges: list[int] = []
    for part, _ in shares:
        own = [part.first_ns, *itertools.chain(*part.pauses), part.last_ns]
        runs_on = bool(edges) and part.first_ns - edges[-1] <= SILENCE
        edges = edges[:-1] + own[1:] if runs_on else edges + own
    return Day(day, sum(part.events for part, _ in shares), files, halves, tuple(edges), scratch)


def _gave_nothing(read: Read) -> bool:
    log = read.reading.log
    return not read.reading.parts and (not log.rows or log.count(Drop.OTHER_BOOK) < log.rows)


def _unused_trades(
    reads: list[Read], options: Options, dropped: Counter[str], notes: list[str]
) -> int:
    """Enter in `dropped` the rows of the tables of trades that no source took, and count them."""
    if not options.trades:
        return 0
    log = options.trades.log
    dropped.update(log.dropped)
    taken = sum(read.reading.log.outside_trades for read in reads)
    if (left := log.rows - sum(log.dropped.values()) - taken) > 0:
        dropped[REASONS[Drop.NO_BOOK]] += left
        if left >= max(_FEW_TRADES, taken / 3):
            notes.append(
                f"{left:,} of {left + taken:,} trades lie outside the times of the books, and are "
                "left out. Check that both cover the same days and hours, on one clock."
            )
    return sum(log.dropped.values()) + max(left, 0)


def _refuse_idle_options(reads: list[Read], options: Options, lot: float) -> None:
    custom = any(read.reading.log.form in (Form.LEVELS, Form.SNAPSHOTS) for read in reads)
    if lot != 1 and options.lot not in (1, lot):
        raise QrjaxError(f"The event table's sizes are in lots of {lot:g}. Leave --lot out.")
    given = {
        "--trades": options.trades,
        "--columns": options.columns,
        "--lot": options.lot not in (1, lot),
    }
    for flag, value in given.items():
        if value and not custom:
            raise QrjaxError(
                f"{flag} is for other vendors' updates and snapshots, and {reads[0].name} holds "
                "neither. Leave it out."
            )


def _the_symbol(reads: list[Read], options: Options, notes: list[str]) -> str | None:
    logs = [read.reading.log for read in reads if read.reading.parts]
    symbols = {name for log in logs for name in log.chosen}
    ids = {number for log in logs for number in log.unnamed}
    publishers = {publisher for log in logs for publisher in log.publishers if publisher}
    venues = {venue for log in logs for venue in log.venues}
    days = {part.day for read in reads for part in read.reading.parts}
    if options.symbol and len({name.casefold() for name in symbols}) > 1:
        raise QrjaxError(
            f"The instrument id {options.symbol} stands for {listing(symbols)} on different days, "
            "since an id holds for one day only. Give --symbol one of those symbols."
        )
    if len(ids) > 1:
        notes.append(
            f"The files have no symbols, only the instrument ids {listing(ids)}, and are taken "
            "to be of one asset. Check that they are, or download them with symbols."
        )
    elif ids and len(days) > 1 and publishers != {_CME} and any(log.symbols[1:] for log in logs):
        notes.append(
            f"The instrument id {min(ids)} is taken to be one asset on all {len(days):,} days, but "
            "a venue may give it to another each day. Put the batch's symbology.csv beside the "
            "files, and give --symbol the symbol."
        )
    traded = options.trades.log.chosen if options.trades else ()
    require_one_book("The files hold", symbols.union(traded), publishers or venues, options)
    return min(symbols, default=options.symbol)


def _once_for_all(notes_by_source: Iterable[tuple[str, list[str]]]) -> list[str]:
    """Notes that differ only in their figures are given once, with those of the first source."""
    alike: dict[str, list[tuple[str, str]]] = {}
    for name, own in notes_by_source:
        for note in own:
            alike.setdefault(re.sub(r"\d[\d,.]*", "", note), []).append((name, note))
    notes = []
    for (name, note), *others in alike.values():
        more = f" The like holds for {len(others):,} more: {listing([x for x, _ in others])}."
        notes.append(f"{name} {note}{more * bool(others)}")
    return notes


def _stated(reads: list[Read], options: Options) -> tuple[str, float]:
    """The zone and the lot: those that event tables state, and for other sources the options."""
    logs = {read.name: read.reading.log for read in reads if read.reading.parts}
    zones = {log.tz or options.hours.tz: name for name, log in logs.items()}
    takes_lot = (Form.LEVELS, Form.SNAPSHOTS, Form.EVENTS)
    lots = {
        log.lot or (options.lot if log.form in takes_lot else 1.0): name
        for name, log in logs.items()
    }
    for what, values in (("time zone", zones), ("lot", lots)):
        if len(values) > 1:
            found = ", ".join(f"{value} in {name}" for value, name in values.items())
            raise QrjaxError(
                f"The files differ in {what}: {found}. Give --tz and --lot, or read each alone."
            )
    (zone,), (lot,) = zones, lots
    return zone, lot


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


def _the_tick(reads: list[Read], notes: list[str], biases: list[str]) -> int:
    ticks = {
        read.reading.log.tick: read.name
        for read in reads
        if read.reading.parts and read.reading.log.tick
    }
    if len(ticks) > 1:
        found = ", ".join(f"{tick_name(tick)} in {name}" for tick, name in ticks.items())
        raise QrjaxError(f"The files differ in tick size: {found}. Read them separately.")
    if rounded := {read.name for read in reads if _guessed_grid(read)}:
        notes.append(
            f"The prices of {listing(rounded)} were saved with too few decimals, and are put back "
            f"on a grid of {tick_name(min(ticks))}. Give --tick to confirm or correct that."
        )
    if not ticks:
        biases.append(
            "The event table has prices in ticks and no tick column, so the size of a tick is not "
            f"known, and {tick_name(USUAL_TICK)} stands in for it. Give --tick."
        )
    return next(iter(ticks), USUAL_TICK)


def _guessed_grid(read: Read) -> bool:
    log = read.reading.log
    return bool(log.rounding and log.tick_is_inferred and read.reading.parts)


def _no_events(reads: list[Read], options: Options, account: Account) -> QrjaxError:
    logs = [read.reading.log for read in reads]
    subject = reads[0].name if len(reads) == 1 else f"the {len(reads)} inputs"
    others = sum(log.count(Drop.OTHER_BOOK) for log in logs)
    if not account.rows:
        return QrjaxError(f"There are no rows in {subject}. Download or write the data again.")
    if others == account.rows:
        venues = {venue for log in logs for venue in log.venues}
        if publishers := {publisher for log in logs for publisher in log.publishers} or venues:
            return QrjaxError(
                f"There is no publisher {options.publisher} in {subject}. "
                f"Give --publisher one of {listing(publishers)}."
                + f" They are {with_venues(publishers)}."
                * (with_venues(publishers) != listing(publishers))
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
