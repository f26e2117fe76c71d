"""Putting the readings of separate sources together into one dataset."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeVar

from qrjax._host.display import listing
from qrjax.data.closing_auction import closing_auctions
from qrjax.data.dataset import Dataset, Day, Origin
from qrjax.data.events.aggregate import SizeCounts
from qrjax.data.events.day_files import DayPiece, Halves
from qrjax.data.events.feed import Form
from qrjax.data.files.sources import source_name
from qrjax.data.hours import FIRST_DATE, SECOND, SILENCE, Hours, date_of, day_name
from qrjax.data.options import PRICE_UNIT, USUAL_TICK, Options, tick_name
from qrjax.data.reading import day_checks
from qrjax.data.reading.cache import Reading
from qrjax.data.tally import REASONS, Account, Drop, SourceLog
from qrjax.data.vendors.one_book import require_one_book
from qrjax.data.vendors.publishers import with_venues
from qrjax.errors import QrjaxError

T = TypeVar("T")

_NOTES_IN_A_REFUSAL = 3
"""So many warnings are shown with a refusal, whose cause may be among them."""
_FEW_TRADES = 5
_CME = 1
"""The publisher whose instrument ids last as long as their contracts."""


class _Share(NamedTuple):
    """A piece of a day, with the reading that it comes from."""

    piece: DayPiece
    reading: Reading


def assemble(
    readings: list[Reading],
    *,
    origin: Origin,
    options: Options,
    notes: list[str],
    cache_folder: Path,
    keep_alive: object,
) -> Dataset:
    """Join and judge the readings. `notes` are those so far, and each day holds `keep_alive`."""
    notes = notes + _once_for_all((x.name, x.log.notes) for x in readings)
    biases = origin.biases + _once_for_all((x.name, x.log.biases) for x in readings)
    rows = sum(reading.log.rows for reading in readings)
    dropped = sum((Counter(reading.log.dropped) for reading in readings), Counter[str]())
    if options.trades:
        notes += options.trades.log.notes
        unused = _unused_trades(readings, options.trades.log, notes)
        rows += unused.total()
        dropped += unused

    symbol = _the_symbol(readings, options, notes)
    shares, repeats = _sort_into_days(readings)
    if repeats:
        dropped[REASONS[Drop.REPEATED_DAY]] += sum(x.piece.events - x.piece.extra for x in repeats)
        notes.append(_note_on_repeats(repeats))
    days = {day: [share.piece for share in shares[day]] for day in sorted(shares)}
    pieces = day_checks.pieces_of(days)
    if max(days, default=0) >= FIRST_DATE:
        options = replace(options, hours=options.hours.as_of(date_of(max(days))))
    account = Account(
        rows=rows,
        events=sum(piece.events for piece in pieces),
        trades=sum(piece.trades for piece in pieces),
        dropped=dict(dropped.most_common()),
        extra=sum(piece.extra for piece in pieces),
    )
    if not pieces:
        hints = (biases + notes)[:_NOTES_IN_A_REFUSAL]
        raise QrjaxError("\n".join([_why_no_events(readings, options, account), *hints]))
    fruitless = [reading.name for reading in readings if _gave_nothing(reading)]
    if fruitless:
        notes.append(f"No events in {options.hours} came from {listing(fruitless)}.")

    fruitful = [reading for reading in readings if reading.pieces]
    tick = _the_tick(fruitful, notes, biases)
    tz = _the_zone(fruitful, options)
    lot = _the_lot(fruitful, options)
    clock_step = day_checks.coarsest_clock(fruitful, notes)
    day_checks.require_alike(days, options)
    findings = day_checks.check_days(readings, days, options, tick)
    biases += findings.biases
    notes += findings.notes
    _refuse_unused_options(readings, options, lot)

    logs = [reading.log for reading in readings]
    closing = closing_auctions([*logs, options.trades.log] if options.trades else logs)
    items = [item for reading in fruitful for source in reading.chain for item in source]
    return Dataset(
        days=tuple(_day(day, shares[day], keep_alive) for day in days),
        tick=tick / PRICE_UNIT,
        mes=SizeCounts.total(piece.sizes for piece in pieces).medians(),
        symbol=symbol,
        sources=tuple(source_name((item,)) for item in items),
        account=replace(account, hours=_describe(options.hours)),
        notes=(*biases, *notes),
        biases=tuple(biases),
        cache_folder=cache_folder,
        clock_step=clock_step / SECOND,
        _options=options,
        _origin=origin,
        blocks=origin.blocks,
        tz=tz,
        lot=lot,
        top_only=day_checks.shows_top_only(pieces),
        closing_auctions={day: auction for day, auction in closing.items() if day in days},
    )


def _once_for_all(notes_by_source: Iterable[tuple[str, list[str]]]) -> list[str]:
    """Give notes that differ only in their figures once, with those of the first source."""
    first_note: dict[str, str] = {}
    sources: dict[str, list[str]] = {}
    for name, own in notes_by_source:
        for note in own:
            wording = re.sub(r"\d[\d,.]*", "", note)
            first_note.setdefault(wording, f"{name} {note}")
            sources.setdefault(wording, []).append(name)
    notes = []
    for wording, note in first_note.items():
        others = sources[wording][1:]
        if others:
            note += f" The like holds for {len(others):,} more: {listing(others)}."
        notes.append(note)
    return notes


def _unused_trades(readings: list[Reading], trades: SourceLog, notes: list[str]) -> Counter[str]:
    """Count the rows of the tables of trades that no source took, by reason."""
    unused = Counter(trades.dropped)
    taken = sum(reading.log.outside_trades for reading in readings)
    left = trades.kept - taken
    if left > 0:
        unused[REASONS[Drop.NO_BOOK]] += left
    if left >= max(_FEW_TRADES, taken / 3):
        notes.append(
            f"{left:,} of {left + taken:,} trades lie outside the times of the books, and are "
            "left out. Check that both cover the same days and hours, on one clock."
        )
    return unused


def _sort_into_days(readings: list[Reading]) -> tuple[dict[int, list[_Share]], list[_Share]]:
    """Give each day's shares in time order, and the shares that repeat another."""
    days: dict[int, list[_Share]] = {}
    repeats = []
    seen: set[tuple[int, str]] = set()
    next_path = 0
    for reading in readings:
        first_path = next_path  # paths are numbered on from those of the sources before
        for piece in reading.pieces:
            if (piece.day, piece.digest) in seen:
                repeats.append(_Share(piece, reading))
                continue
            seen.add((piece.day, piece.digest))
            day = piece.day
            if day < FIRST_DATE:
                day += first_path
                next_path = max(next_path, day + 1)
            days.setdefault(day, []).append(_Share(piece, reading))

    for day, shares in days.items():
        shares.sort(key=lambda share: share.piece.first_ns)
        for one, other in itertools.pairwise(shares):
            if other.piece.first_ns < one.piece.last_ns:
                raise QrjaxError(
                    f"{day_name(day)} is given twice, in {one.reading.name} and "
                    f"{other.reading.name}, with different events over the same hours. Leave one "
                    "of them out."
                )
    return days, repeats


def _note_on_repeats(repeats: list[_Share]) -> str:
    days = {day_name(share.piece.day) for share in repeats}
    copies = listing({share.reading.name for share in repeats})
    if len(days) == 1:
        return f"{listing(days)} is given twice. Its copy in {copies} is left out."
    return f"{listing(days)} are given twice. Their copies in {copies} are left out."


def _day(day: int, shares: list[_Share], keep_alive: object) -> Day:
    pieces = [share.piece for share in shares]
    busy: list[int] = []
    for piece in pieces:
        if busy and piece.first_ns - busy[-1] <= SILENCE:
            busy.pop()  # the last stretch runs on into this piece
        else:
            busy.append(piece.first_ns)
        for pause in piece.pauses:
            busy += pause
        busy.append(piece.last_ns)
    return Day(
        day=day,
        events=sum(piece.events for piece in pieces),
        _files=tuple(share.reading.path(share.piece) for share in shares),
        _halves=Halves.total([piece.halves for piece in pieces]),
        _busy=tuple(busy),
        _keep_alive=keep_alive,
    )


def _describe(hours: Hours) -> str:
    """Word the hours as an account and a market's provenance give them."""
    window = f"all, in {hours.tz}" if hours.is_all else str(hours)
    return f"{window} ({hours.basis})"


def _gave_nothing(reading: Reading) -> bool:
    """A file of other books alone is expected to give nothing, and does not count."""
    log = reading.log
    is_of_other_books = 0 < log.rows <= log.count(Drop.OTHER_BOOK)
    return not reading.pieces and not is_of_other_books


def _the_symbol(readings: list[Reading], options: Options, notes: list[str]) -> str | None:
    logs = [reading.log for reading in readings if reading.pieces]
    symbols = {name for log in logs for name in log.chosen}
    ids = {number for log in logs for number in log.unnamed}
    publishers = {publisher for log in logs for publisher in log.publishers} - {0}
    venues = {venue for log in logs for venue in log.venues}
    days = {piece.day for reading in readings for piece in reading.pieces}
    if options.symbol and len({name.casefold() for name in symbols}) > 1:
        raise QrjaxError(
            f"The instrument id {options.symbol} stands for {listing(symbols)} on different days, "
            "since an id holds for one day only. Give --symbol one of those symbols."
        )

    has_other_books = any(len(log.symbols) > 1 for log in logs)
    if len(ids) > 1:
        notes.append(
            f"The files have no symbols, only the instrument ids {listing(ids)}, and are taken "
            "to be of one asset. Check that they are, or download them with symbols."
        )
    elif ids and len(days) > 1 and publishers != {_CME} and has_other_books:
        notes.append(
            f"The instrument id {min(ids)} is taken to be one asset on all {len(days):,} days, but "
            "a venue may give it to another each day. Put the batch's symbology.csv beside the "
            "files, and give --symbol the symbol."
        )
    traded = options.trades.log.chosen if options.trades else ()
    require_one_book("The files hold", symbols.union(traded), publishers or venues, options)
    return min(symbols, default=options.symbol)


def _the_tick(readings: list[Reading], notes: list[str], biases: list[str]) -> int:
    ticks = {reading.log.tick: reading.name for reading in readings if reading.log.tick}
    if len(ticks) > 1:
        found = ", ".join(f"{tick_name(tick)} in {name}" for tick, name in ticks.items())
        raise QrjaxError(f"The files differ in tick size: {found}. Read them separately.")
    if not ticks:
        biases.append(
            "The event table has prices in ticks and no tick column, so the size of a tick is not "
            f"known, and {tick_name(USUAL_TICK)} stands in for it. Give --tick."
        )
        return USUAL_TICK
    (tick,) = ticks
    rounded = {x.name for x in readings if x.log.rounding and x.log.tick_is_inferred}
    if rounded:
        notes.append(
            f"The prices of {listing(rounded)} were saved with too few decimals, and are put back "
            f"on a grid of {tick_name(tick)}. Give --tick to confirm or correct that."
        )
    return tick


def _the_zone(readings: list[Reading], options: Options) -> str:
    """An event table may state its zone, and any other source has that of the options."""
    zones = {reading.log.tz or options.hours.tz: reading.name for reading in readings}
    return _the_only("time zone", zones)


def _the_lot(readings: list[Reading], options: Options) -> float:
    """An event table may state its lot, and Databento's and LOBSTER's sizes are shares."""
    lots = {}
    for reading in readings:
        takes_lot = reading.log.form in (Form.LEVELS, Form.SNAPSHOTS, Form.EVENTS)
        given = options.lot if takes_lot else 1.0
        lots[reading.log.lot or given] = reading.name
    return _the_only("lot", lots)


def _the_only(what: str, source_by_value: dict[T, str]) -> T:
    if len(source_by_value) > 1:
        found = ", ".join(f"{value} in {name}" for value, name in source_by_value.items())
        raise QrjaxError(
            f"The files differ in {what}: {found}. Give --tz and --lot, or read each alone."
        )
    return next(iter(source_by_value))


def _refuse_unused_options(readings: list[Reading], options: Options, lot: float) -> None:
    has_other_lot = options.lot not in (1, lot)
    if lot != 1 and has_other_lot:
        raise QrjaxError(f"The event table's sizes are in lots of {lot:g}. Leave --lot out.")
    if any(reading.log.form in (Form.LEVELS, Form.SNAPSHOTS) for reading in readings):
        return
    given = {"--trades": options.trades, "--columns": options.columns, "--lot": has_other_lot}
    for flag, is_given in given.items():
        if is_given:
            raise QrjaxError(
                f"{flag} is for other vendors' updates and snapshots, and {readings[0].name} holds "
                "neither. Leave it out."
            )


def _why_no_events(readings: list[Reading], options: Options, account: Account) -> str:
    logs = [reading.log for reading in readings]
    subject = readings[0].name if len(readings) == 1 else f"the {len(readings)} inputs"
    if not account.rows:
        return f"There are no rows in {subject}. Download or write the data again."
    of_other_books = sum(log.count(Drop.OTHER_BOOK) for log in logs)
    if of_other_books == account.rows:
        return _why_no_book(logs, subject, options)
    outside = sum(log.count(Drop.OUTSIDE) for log in logs)
    spans = [log.span for log in logs if log.span]
    if spans and of_other_books + outside == account.rows:
        first = min(first for first, _ in spans)
        last = max(last for _, last in spans)
        return (
            f"There are no events within the hours {options.hours} in {subject}, whose rows run "
            f"from {first} to {last} in that time zone. "
            "Give other --hours (or --hours all), or another --tz."
        )
    return (
        f"There are no events in {subject}. Give a longer stretch of continuous trading, or check "
        f"--hours. This is what became of the rows:\n{account}"
    )


def _why_no_book(logs: list[SourceLog], subject: str, options: Options) -> str:
    ids = {publisher for log in logs for publisher in log.publishers}
    venues = {venue for log in logs for venue in log.venues}
    publishers = ids or venues
    if not publishers:
        symbols = {symbol for log in logs for symbol in log.symbols}
        return (
            f"There is no symbol {options.symbol} in {subject}. "
            f"Give --symbol one of {listing(symbols)}."
        )
    message = (
        f"There is no publisher {options.publisher} in {subject}. "
        f"Give --publisher one of {listing(publishers)}."
    )
    if with_venues(publishers) != listing(publishers):
        message += f" They are {with_venues(publishers)}."
    return message
