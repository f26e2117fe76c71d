"""What is checked of all days together: what they lack, and whether they belong together."""

import datetime as dt
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from statistics import median_high
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64

from qrjax._host.display import listing
from qrjax._host.inputs.arguments import show_duration
from qrjax.data.events.day_files import DayPiece, Run
from qrjax.data.events.feed import Form
from qrjax.data.files.sources import files_of
from qrjax.data.hours import FIRST_DATE, MINUTE, SECOND, Hours, date_of, day_name
from qrjax.data.options import Options, tick_name
from qrjax.data.reading.cache import Reading
from qrjax.data.tally import ALL_ROWS, REASONS, Drop, Unreadable
from qrjax.data.vendors.databento.batch import beside, read_conditions
from qrjax.errors import QrjaxError
from qrjax.model.events import DEPTH, LARGE_TICK_SHARE, WIDEST_MEAN_SPREAD

Days = dict[int, list[DayPiece]]
"""Each day's pieces in time order, by day in order."""

_SHOWN = 5
_STRAY_SHARE = 0.05
_TELLING_EVENTS = 100
_BUSY_EVENTS = 1_000

_TELLING_TRADES = 25
"""A day, or a fifth of its events, lacks its trades if it would have had this many."""
_MANY_TRADES = 50
"""So does a twentieth that would have had these. By chance, such a stretch misses under 20."""
_MOST_VOLUME_LOST = 0.05
"""A fit is refused if missing trades lower the volume by a larger share."""

_LOST_SHARE = 0.05
_LOST_ROWS = 10
_LOSSES = (
    Drop.OFF_GRID,
    Drop.CROSSED,
    Drop.ONE_SIDED,
    Drop.BACKWARDS,
    Drop.BAD_BOOK,
    Drop.HALT,
    Drop.PLACEHOLDER,
    Drop.NOT_FIRM,
    Drop.NOT_KEPT,
)
_HOLE = 30 * MINUTE

_PRICE_JUMP = 1.3
_TELLING_TICKS = 50
"""A price closer to zero than this, as a calendar spread's is, may well double overnight."""
_SIZE_JUMP = 3

_LEEWAY_OF_SPREAD = 1.1
"""An asset near the widest spread is not refused on one day and fitted on the next."""
_TELLING_MOMENTS = 100
_COARSE_CLOCK_NS = 1_000
"""From here on the waits of exactly one step outnumber those at the latency's mode."""
_SPREADSHEET_CLOCK_NS = 10_000
"""This is what is left of a Databento time in 15 digits, and of a LOBSTER time in 10."""


class Findings(NamedTuple):
    biases: list[str]
    """Why a market fitted to the days would be wrong."""
    notes: list[str]
    """The other warnings."""


def require_alike(days: Days, options: Options) -> None:
    """Refuse days that cannot be read as one dataset."""
    if min(days) < FIRST_DATE <= max(days):
        raise QrjaxError(
            "Dated days are mixed with simulated paths or days with no date. If a simulation's "
            "output lies among the data, move it. Otherwise read each kind alone."
        )
    pieces = pieces_of(days)
    busy = [piece for piece in pieces if piece.events >= _BUSY_EVENTS]
    tops = {day_name(piece.day) for piece in busy if shows_top_only([piece])}
    if tops and not shows_top_only(pieces):
        raise QrjaxError(
            f"Only the best quotes show on {listing(tops)}, and other days have "
            "depth. Read each kind alone, or give only the best quotes of all."
        )
    uncovered = list(_beyond_the_trades(days, options.hours)) if options.trades else []
    if uncovered:
        raise QrjaxError(
            f"The trades cover less time than the books, which are busy on {_few(uncovered)}. "
            "What traded there would be read as cancels. Give those trades too, or leave that "
            "time out: with --hours, or by not giving those days."
        )


def check_days(readings: list[Reading], days: Days, options: Options, tick: int) -> Findings:
    pieces = pieces_of(days)
    lost = _lost_days(readings, days)
    whole_days = {day: own for day, own in days.items() if day_name(day) not in lost}
    trades = _missing_trades(days, options.hours)
    # A tick that is too fine also makes the spread many ticks.
    grid_faults = list(_coarser_grids(pieces, tick)) or _wide_spreads(pieces, tick)
    return Findings(
        biases=[*grid_faults, *trades.biases],
        notes=[
            *_note_on_losses(lost),
            *_holes(whole_days, options.hours),
            *_absent_days(readings, days, options),
            *_conditions(readings),
            *_jumps(days, tick),
            *trades.notes,
            *_stray_days(days),
            *_missing_depth(pieces),
        ],
    )


def pieces_of(days: Days) -> list[DayPiece]:
    return [piece for pieces in days.values() for piece in pieces]


def _events(pieces: list[DayPiece]) -> int:
    return sum(piece.events for piece in pieces)


def _trades(pieces: list[DayPiece]) -> int:
    return sum(piece.trades for piece in pieces)


def _few(items: list[str]) -> str:
    more = f"; and {len(items) - _SHOWN:,} more" if len(items) > _SHOWN else ""
    return "; ".join(items[:_SHOWN]) + more


# Trades that are missing. The shares that they took are read as cancels.


def _missing_trades(days: Days, hours: Hours) -> Findings:
    """Find the days and stretches that have no trades. If they are much of the data, it is biased.

    Trades are taken to be as frequent among their events as elsewhere, so the share of the events
    that they hold is also the share of the volume that is lost.
    """
    pieces = pieces_of(days)
    events = _events(pieces)
    trades = _trades(pieces)
    idle_days = []
    stretches = []
    lacking = 0
    for day, own in days.items():
        own_events = _events(own)
        if _trades(own):
            for run in _runs_that_lack_trades(day, own):
                stretches.append(_stretch_name(day, run, hours))
                lacking += run.events
            continue
        if trades:
            lacks_trades = _expected_trades(own_events, events, trades) >= _TELLING_TRADES
        else:
            lacks_trades = own_events >= _TELLING_EVENTS
        if lacks_trades:
            lacking += own_events
        if lacks_trades or own_events >= _BUSY_EVENTS:
            idle_days.append(day_name(day))

    found = []
    if idle_days:
        found.append(
            f"There are no trades on {listing(idle_days)}. If the trades were left "
            "out of the data, the shares that they took are read as cancels."
        )
    if stretches:
        found.append(
            f"A busy stretch has no trades: {_few(stretches)}. If trades are missing from the data "
            "there, the shares that they took are read as cancels."
        )
    if lacking <= _MOST_VOLUME_LOST * events:
        return Findings(biases=[], notes=found)
    if trades:
        found.append(
            f"That would lower the volume by about {lacking / events:.0%}. Give those trades too, "
            "or leave that time out: with --hours, or by not giving those days."
        )
    else:
        found.append("Give data that has its trades, or give them to --trades.")
    return Findings(biases=[" ".join(found)], notes=[])


def _beyond_the_trades(days: Days, hours: Hours) -> Iterator[str]:
    """Name the whole days, and the long starts and ends of days, that lack their trades."""
    events = _events(pieces_of(days))
    trades = _trades(pieces_of(days))
    for day, own in days.items():
        if not _trades(own):
            expected = _expected_trades(_events(own), events, trades)
            if _events(own) >= _BUSY_EVENTS and expected >= _TELLING_TRADES:
                yield day_name(day)
            continue
        first = own[0].first_ns
        last = own[-1].last_ns
        for run in _runs_that_lack_trades(day, own):
            is_at_an_end = run.first_ns == first or run.last_ns == last
            is_long = run.last_ns - run.first_ns >= (last - first) / 5
            if is_at_an_end and is_long and run.events >= _events(own) / 5:
                yield _stretch_name(day, run, hours)


def _runs_that_lack_trades(day: int, pieces: list[DayPiece]) -> Iterator[Run]:
    """Yield the runs of a day's events that are too long to be without a trade by chance."""
    if day < FIRST_DATE:
        return
    events = _events(pieces)
    for piece in pieces:
        for run in piece.without_trades:
            expected = _expected_trades(run.events, events, _trades(pieces))
            is_long = run.events >= events / 5 and expected >= _TELLING_TRADES
            is_busy = run.events >= events / 20 and expected >= _MANY_TRADES
            if is_long or is_busy:
                yield run


def _expected_trades(idle_events: int, events: int, trades: int) -> float:
    """Estimate how many trades some of the events would have had, at the rate of the others."""
    others = events - idle_events
    return idle_events * trades / others if others else 0.0


def _stretch_name(day: int, run: Run, hours: Hours) -> str:
    midnight = hours.instant(date_of(day), 0)
    first = hours.wall_clock(midnight + run.first_ns)
    last = hours.wall_clock(midnight + run.last_ns)
    return f"{day_name(day)} from {first:%H:%M:%S} to {last:%H:%M:%S}"


# Days that were lost in whole or in part.


def _lost_days(readings: list[Reading], days: Days) -> dict[str, str]:
    """Describe each day that lost a large share of its rows or of its time, the worst first."""
    rows_of: dict[str, Counter[str]] = defaultdict(Counter)
    time_of: dict[str, Counter[str]] = defaultdict(Counter)
    for reading in readings:
        for day, tallies in reading.log.days.items():
            name = day_name(int(day)) if int(day) >= FIRST_DATE else reading.name
            for reason, (count, nanoseconds) in tallies.items():
                rows_of[name][reason] += count
                time_of[name][reason] += nanoseconds

    reasons = [REASONS[reason] for reason in _LOSSES]
    kept = {day_name(day) for day in days} | {reading.name for reading in readings}
    shares: dict[str, float] = {}
    texts = {}
    for name, rows in rows_of.items():
        if sum(rows[reason] for reason in reasons) < _LOST_ROWS:
            continue
        if name in kept:  # the rows that build a book are many, but take no time
            rows[REASONS[Drop.ONE_SIDED]] = 0
        for measure, tally in (("rows", rows), ("time", time_of[name])):
            share = sum(tally[reason] for reason in reasons) / max(tally[ALL_ROWS], 1)
            if share >= _LOST_SHARE and share > shares.get(name, 0):
                cause = max(reasons, key=tally.__getitem__)
                shares[name] = share
                texts[name] = f"{name} lost {share:.0%} of its {measure} ({cause})"
    worst_first = sorted(shares, key=lambda name: (-shares[name], name))
    return {name: texts[name] for name in worst_first}


def _note_on_losses(lost: dict[str, str]) -> Iterator[str]:
    if lost:
        yield (
            f"Much of a day gave no events. {_few(list(lost.values()))}. What is left may not be "
            "typical of that day: check it, or leave it out."
        )


def _holes(days: Days, hours: Hours) -> Iterator[str]:
    if hours.is_all:  # and then long pauses are the venue's breaks
        return
    holes: list[str] = []
    for day, pieces in days.items():
        if day >= FIRST_DATE:
            holes += _holes_in_day(day, pieces, hours)
    if holes:
        yield (
            f"A busy day has no events for a long time: {_few(holes)}. If that is no halt, rows "
            "or a file are missing. If it is a break, give --hours in parts."
        )


def _holes_in_day(day: int, pieces: list[DayPiece], hours: Hours) -> Iterator[str]:
    pauses = [pause for piece in pieces for pause in piece.pauses]
    pauses += [[one.last_ns, other.first_ns] for one, other in itertools.pairwise(pieces)]
    if not pauses:
        return
    session = hours.session(date_of(day))
    window = np.reshape(session.edges, (-1, 2)) - session.midnight
    usual_wait = sum(piece.open_ns for piece in pieces) / _events(pieces)
    for start, end in sorted(pauses):
        within_window = np.diff(np.clip(window, start, end)).sum()
        if within_window >= max(_HOLE, 100 * usual_wait):
            first = hours.wall_clock(session.midnight + start)
            last = hours.wall_clock(session.midnight + end)
            yield f"{day_name(day)} from {first:%H:%M} to {last:%H:%M}"


def _absent_days(readings: list[Reading], days: Days, options: Options) -> Iterator[str]:
    of_others = {day for reading in readings for day in reading.log.other_days}
    absent = [day_name(day) for day in of_others if day >= FIRST_DATE and day not in days]
    if absent:
        chosen = options.symbol or f"publisher {options.publisher}"
        yield (
            f"There are no events of {chosen} on {listing(absent)}, where the "
            "files hold other books. A symbol may have been renamed or have expired, and an "
            "instrument id holds for one day only."
        )


def _conditions(readings: list[Reading]) -> Iterator[str]:
    """Name the dates with events, or between such dates, that Databento does not vouch for."""
    logs = [x.log for x in readings if x.pieces and x.log.form in (Form.ORDERS, Form.PRICES)]
    if not logs:
        return
    spans = [(_utc_date(log.edges[0].time), _utc_date(log.edges[-1].time)) for log in logs]
    files = [file for reading in readings for file in files_of(reading.chain)]
    papers = dict.fromkeys(beside(file, "condition.json") for file in files)
    marks: dict[str, str] = {}
    for paper in filter(None, papers):
        try:
            marks |= read_conditions(paper)
        except Unreadable as error:
            yield f"Degraded days cannot be told, since {paper} {error}"

    flagged = []
    for date, mark in marks.items():
        was_read = any(first <= date <= last for first, last in spans)
        is_between = min(spans)[0] <= date <= max(spans)[1]
        if was_read or (mark == "missing" and is_between):
            flagged.append(f"{date} as {mark}")
    if flagged:
        yield (
            f"The vendor's condition.json marks {listing(flagged)}. Rows of such a day may be "
            "missing or wrong: check it, or leave it out."
        )


def _utc_date(time: int) -> str:
    return dt.datetime.fromtimestamp(time // SECOND, dt.UTC).date().isoformat()


def _stray_days(days: Days) -> Iterator[str]:
    events = {day: _events(pieces) for day, pieces in days.items() if day >= FIRST_DATE}
    if not events:
        return
    usual = median_high(events.values())
    few = [f"{day_name(day)} has {n:,}" for day, n in events.items() if n < _STRAY_SHARE * usual]
    if few:
        yield (
            f"A day has only a few events, where {usual:,} are usual: {_few(few)}. It counts as a "
            "day of its own. If it is the edge of another, check --tz and --hours, or leave it out."
        )


# Days that do not belong together.


def _jumps(days: Days, tick: int) -> Iterator[str]:
    prices = list(_price_jumps(days, tick))
    sizes = list(_size_jumps(days))
    jumps = []
    if prices:
        jumps.append(f"The price jumps {_few(prices)}.")
    if sizes:
        jumps.append(f"The typical order jumps {_few(sizes)}.")
    if jumps:
        yield (
            f"{' '.join(jumps)} After a split or a change of lot size, or with another asset, one "
            "MES and one price describe neither period: fit each alone."
        )


def _price_jumps(days: Days, tick: int) -> Iterator[str]:
    for day, next_day in itertools.pairwise(days):
        # Paths and days with no date need not follow each other, so their openings are compared.
        before = days[day][-1].last_bid if day >= FIRST_DATE else days[day][0].first_bid
        after = days[next_day][0].first_bid
        low, high = sorted((before, after))
        if low > 0 and high >= max(_TELLING_TICKS, _PRICE_JUMP * low):
            yield (
                f"from {tick_name(before * tick)} on {day_name(day)} to "
                f"{tick_name(after * tick)} on {day_name(next_day)}"
            )


def _size_jumps(days: Days) -> Iterator[str]:
    sizes = {}
    for day, pieces in days.items():
        busiest = max(pieces, key=lambda piece: piece.events)
        if busiest.events >= _TELLING_EVENTS:
            sizes[day] = busiest.typical_size
    for day, next_day in itertools.pairwise(sizes):
        low, high = sorted((sizes[day], sizes[next_day]))
        if high >= _SIZE_JUMP * low:
            yield (
                f"from {sizes[day]:,.0f} shares on {day_name(day)} to "
                f"{sizes[next_day]:,.0f} on {day_name(next_day)}"
            )


# Whether the book is deep enough, the tick large enough and the clock fine enough for the model.


def shows_top_only(pieces: list[DayPiece]) -> bool:
    """Whether hardly any book has shares behind its best quotes."""
    return bool((_occupied_shares(pieces)[1:] <= _STRAY_SHARE).all())


def _occupied_shares(pieces: list[DayPiece]) -> Float64[np.ndarray, " levels"]:
    return np.sum([piece.occupied for piece in pieces], axis=0) / _events(pieces)


def _missing_depth(pieces: list[DayPiece]) -> Iterator[str]:
    events = _events(pieces)
    occupied = _occupied_shares(pieces)
    depth = 1 + int(np.flatnonzero(occupied > _STRAY_SHARE)[-1])
    uses_every_tick = any(piece.price_step == 1 for piece in pieces)
    if depth == 1 or not uses_every_tick or events < _TELLING_EVENTS:
        return
    if depth < DEPTH and events >= depth * _TELLING_EVENTS / 2:
        which = "Hardly any book" if occupied[depth:].any() else "No book"
        yield (
            f"{which} has shares beyond level {depth}, and the model needs {DEPTH} levels. Use a "
            "feed with full depth, or give only its best quotes."
        )
    elif occupied[1] < 0.5 and _tight_share(pieces) >= LARGE_TICK_SHARE:
        yield (
            f"The second level, one tick behind the best quotes, is empty on both sides in "
            f"{1 - occupied[1]:.0%} of the books. The model needs its orders. Check that the feed "
            "has every level, and check --tick."
        )


def _coarser_grids(pieces: list[DayPiece], tick: int) -> Iterator[str]:
    """Where the tick is too fine, every other level is empty and no spread is one tick."""
    coarse = [piece for piece in pieces if piece.coarsest_step > 1]
    if not coarse:
        return
    where = "On" if all(piece.price_step > 1 for piece in coarse) else "In part of"
    yield (
        f"{where} {listing({day_name(piece.day) for piece in coarse})} every "
        f"best quote is a multiple of {tick_name(coarse[0].coarsest_step * tick)}, but the tick is "
        f"{tick_name(tick)}. If the tick size changed, fit each period alone, by its files or with "
        "--hours. Otherwise correct --tick."
    )


def _wide_spreads(pieces: list[DayPiece], tick: int) -> Iterator[str]:
    total = sum(piece.open_ns for piece in pieces)
    spread = sum(piece.spread_ns for piece in pieces) / total if total else 1.0
    if spread > _LEEWAY_OF_SPREAD * WIDEST_MEAN_SPREAD:
        yield (
            f"The mean spread is {spread:.1f} ticks of {tick_name(tick)}, and a market holds up to "
            f"{WIDEST_MEAN_SPREAD}. Most prices of such a book are empty, so its four tracked "
            "queues hold too little of it. Check any --tick, leave out any hours with a far wider "
            "spread, or state its figures to `qrjax build` at a coarser tick."
        )


def _tight_share(pieces: list[DayPiece]) -> float:
    total = sum(piece.open_ns for piece in pieces)
    return sum(piece.tight_ns for piece in pieces) / total if total else 1.0


def coarsest_clock(readings: list[Reading], notes: list[str]) -> int:
    """Give the largest step of the sources' clocks in nanoseconds, or 0 if all are fine enough."""
    sources: dict[int, set[str]] = defaultdict(set)
    for reading in readings:
        step = math.gcd(*(piece.time_step for piece in reading.pieces))
        moments = sum(piece.moments for piece in reading.pieces)
        is_telling = moments >= _TELLING_MOMENTS or _events(reading.pieces) >= _BUSY_EVENTS
        if is_telling and step >= _COARSE_CLOCK_NS:
            sources[step].add(reading.name)
    for step in sorted(sources):
        note = (
            f"The clock of {listing(sources[step])} has steps of {show_duration(step / SECOND)}, "
            "so latency cannot be measured from it, and trades within one step may merge."
        )
        if step == _SPREADSHEET_CLOCK_NS:
            note += (
                f" A spreadsheet saves times rounded to {step:,} ns: if these were saved from one, "
                "use the vendor's original."
            )
        notes.append(note)
    return max(sources, default=0)
