"""Days that were lost in whole or in part, and days that do not belong together."""

import datetime as dt
import itertools
from collections import defaultdict
from collections.abc import Iterator
from statistics import median_high

import numpy as np
from jaxtyping import Float64

from qrjax._host.display import listing
from qrjax.data.checks.grids import is_large_tick
from qrjax.data.events.feed import Form
from qrjax.data.files.sources import files_of
from qrjax.data.hours import FIRST_DATE, SECOND, Hours, date_of, day_name
from qrjax.data.options import Options, tick_name
from qrjax.data.reading.cache import DayPiece
from qrjax.data.reading.continuation import Read
from qrjax.data.tally import ALL_ROWS, REASONS, Drop, Unreadable
from qrjax.data.vendors.databento.batch import beside, read_conditions
from qrjax.errors import QrjaxError
from qrjax.model.events import DEPTH

Days = dict[int, list[DayPiece]]
"""Each day's parts in time order, by day in order."""

_LOST_SHARE = 0.05
_LOST_ROWS = 10
_HOLE = 1800 * SECOND
_PRICE_JUMP = 1.3
_TELLING_TICKS = 50
"""A price closer to zero than this, as a calendar spread's is, may well double overnight."""
_SIZE_JUMP = 3
_TELLING_EVENTS = 100
_BUSY_EVENTS = 1_000
_TELLING_TRADES = 25
"""That a stretch would have had, at the rate of the rest of its day."""
_STRAY_SHARE = 0.05
_SHOWN = 5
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


def require_alike(days: Days, options: Options) -> None:
    """Refuse days that would give a wrong market if they were fitted together."""
    if min(days) < FIRST_DATE <= max(days):
        raise QrjaxError(
            "Dated days are mixed with simulated paths or days with no date. If a simulation's "
            "output lies among the data, move it. Otherwise read each kind alone."
        )
    parts = [part for own in days.values() for part in own]
    tops = {part.day for part in parts if part.events >= _BUSY_EVENTS and shows_top_only([part])}
    if tops and not shows_top_only(parts):
        raise QrjaxError(
            f"Only the best quotes show on {listing([*map(day_name, tops)])}, and other days have "
            "depth. Read each kind alone, or give only the best quotes of all."
        )
    uncovered = list(_beyond_the_trades(days, options.hours)) if options.trades else []
    if uncovered:
        raise QrjaxError(
            f"The trades cover less time than the books, which are busy on {_few(uncovered)}. "
            "What traded there would be read as cancels. Give those trades too, or leave that "
            "time out: with --hours, or by not giving those days."
        )


def _beyond_the_trades(days: Days, hours: Hours) -> Iterator[str]:
    """Whole days, and long starts and ends of days, that would have had many trades."""
    events = sum(part.events for parts in days.values() for part in parts)
    trades = sum(part.trades for parts in days.values() for part in parts)
    for day, parts in days.items():
        own = sum(part.events for part in parts)
        if not any(part.trades for part in parts):
            if own >= _BUSY_EVENTS and own * trades >= _TELLING_TRADES * (events - own) > 0:
                yield day_name(day)
            continue
        first = parts[0].first_ns
        last = parts[-1].last_ns
        for start, end in _without_trades(day, parts):
            if (start == first or end == last) and end - start >= (last - first) / 5:
                yield _stretch(day, start, end, hours)


def day_notes(reads: list[Read], days: Days, options: Options, tick: int) -> Iterator[str]:
    if lost := _lost(reads, days):
        yield (
            f"Much of a day gave no events. {_few([*lost.values()])}. What is left may not be "
            "typical of that day: check it, or leave it out."
        )
    if holes := _holes({d: x for d, x in days.items() if day_name(d) not in lost}, options.hours):
        yield (
            f"A busy day has no events for a long time: {_few(holes)}. If that is no halt, rows "
            "or a file are missing. If it is a break, give --hours in parts."
        )
    logs = [read.reading.log for read in reads]
    if absent := {day for log in logs for day in log.other_days if day >= FIRST_DATE} - {*days}:
        chosen = options.symbol or f"publisher {options.publisher}"
        yield (
            f"There are no events of {chosen} on {listing([*map(day_name, absent)])}, where the "
            "files hold other books. A symbol may have been renamed or have expired, and an "
            "instrument id holds for one day only."
        )
    yield from _conditions(reads)
    yield from _jumps(days, tick)
    yield from _gaps_in_kind(days, options.hours)
    yield from _depth([part for parts in days.values() for part in parts])


def _few(items: list[str]) -> str:
    more = f"; and {len(items) - _SHOWN:,} more" if len(items) > _SHOWN else ""
    return "; ".join(items[:_SHOWN]) + more


def _lost(reads: list[Read], days: Days) -> dict[str, str]:
    """The days that lost a large share of their time or of their rows, the worst first."""
    totals: dict[str, dict[str, np.ndarray]] = defaultdict(lambda: defaultdict(lambda: np.zeros(2)))
    for read in reads:
        for day, tallies in read.reading.log.days.items():
            for reason, tally in tallies.items():
                totals[day_name(int(day)) if int(day) >= FIRST_DATE else read.name][reason] += tally
    found, kept = [], {*map(day_name, days), *(read.name for read in reads)}
    for name, total in totals.items():
        shares = {REASONS[r]: total[REASONS[r]] / np.maximum(total[ALL_ROWS], 1) for r in _LOSSES}
        if name in kept:
            shares[REASONS[Drop.ONE_SIDED]][0] = 0  # the rows that build a book take no time
        lost = np.sum([*shares.values()], axis=0)
        rows = sum(total[reason][0] for reason in shares)
        if lost.max() >= _LOST_SHARE and rows >= _LOST_ROWS:
            by = int(lost.argmax())
            reason = max(shares, key=lambda reason: shares[reason][by])
            text = f"{name} lost {lost[by]:.0%} of its {('rows', 'time')[by]} ({reason})"
            found.append((-lost[by], name, text))
    return {name: text for _, name, text in sorted(found)}


def _holes(days: Days, hours: Hours) -> list[str]:
    """Long stretches of the window with no event. With all hours, they are the venue's breaks."""
    found = []
    for day, parts in days.items() if not hours.is_all else ():
        pauses = [pause for part in parts for pause in part.pauses]
        pauses += [[one.last_ns, other.first_ns] for one, other in itertools.pairwise(parts)]
        if day < FIRST_DATE or not pauses:
            continue
        session = hours.session(date_of(day))
        window = np.reshape(session.edges, (-1, 2)) - session.midnight
        usual_wait = sum(part.open_ns for part in parts) / sum(part.events for part in parts)
        for pause in sorted(pauses):
            if np.diff(np.clip(window, pause[0], pause[1])).sum() >= max(_HOLE, 100 * usual_wait):
                start, end = (f"{hours.wall_clock(session.midnight + t):%H:%M}" for t in pause)
                found.append(f"{day_name(day)} from {start} to {end}")
    return found


def _conditions(reads: list[Read]) -> Iterator[str]:
    """The dates with events, or between such dates, that the vendor does not vouch for."""
    spans = [
        [f"{dt.datetime.fromtimestamp(edge.time // SECOND, dt.UTC):%F}" for edge in log.edges]
        for read in reads
        if read.reading.parts and (log := read.reading.log).form in (Form.ORDERS, Form.PRICES)
    ]
    files = [file for read in reads for file in files_of(read.chain)] if spans else []
    marks: dict[str, str] = {}
    for paper in dict.fromkeys(beside(file, "condition.json") for file in files):
        try:
            marks |= read_conditions(paper) if paper else {}
        except Unreadable as error:
            yield f"Degraded days cannot be told, since {paper} {error}"
    if flagged := [
        f"{date} as {mark}"
        for date, mark in marks.items()
        if any(first <= date <= last for first, last in spans)
        or (mark == "missing" and min(spans)[0] <= date <= max(spans)[1])
    ]:
        yield (
            f"The vendor's condition.json marks {listing(flagged)}. Rows of such a day may be "
            "missing or wrong: check it, or leave it out."
        )


def _jumps(days: Days, tick: int) -> Iterator[str]:
    prices = []
    for (day, parts), (next_day, later) in itertools.pairwise(days.items()):
        # Paths and days with no date need not follow each other, so their openings are compared.
        before = parts[-1].last_bid if day >= FIRST_DATE else parts[0].first_bid
        low, high = sorted((before, later[0].first_bid))
        if low > 0 and high >= max(_TELLING_TICKS, _PRICE_JUMP * low):
            prices.append(
                f"from {tick_name(before * tick)} on {day_name(day)} to "
                f"{tick_name(later[0].first_bid * tick)} on {day_name(next_day)}"
            )
    busiest = {day: max(parts, key=lambda part: part.events) for day, parts in days.items()}
    typical = {
        d: part.typical_size for d, part in busiest.items() if part.events >= _TELLING_EVENTS
    }
    sizes = [
        f"from {size:,.0f} shares on {day_name(day)} to {later:,.0f} on {day_name(next_day)}"
        for (day, size), (next_day, later) in itertools.pairwise(typical.items())
        if max(size, later) >= _SIZE_JUMP * min(size, later)
    ]
    jumps = [
        f"The {what} jumps {_few(found)}."
        for what, found in (("price", prices), ("typical order", sizes))
        if found
    ]
    if jumps:
        yield (
            f"{' '.join(jumps)} After a split or a change of lot size, or with another asset, one "
            "MES and one price describe neither period: fit each alone."
        )


def _gaps_in_kind(days: Days, hours: Hours) -> Iterator[str]:
    """Days that lack something that every market has."""
    events = {day: sum(part.events for part in parts) for day, parts in days.items()}
    idle = [day for day, parts in days.items() if not any(part.trades for part in parts)]
    telling = _TELLING_EVENTS if len(idle) == len(days) else _BUSY_EVENTS
    if idle := [day for day in idle if events[day] >= telling]:
        yield (
            f"There are no trades on {listing([*map(day_name, idle)])}. If the trades were left "
            "out of the data, the shares that they took are read as cancels."
        )
    if partly := [
        _stretch(day, start, end, hours)
        for day, parts in days.items()
        for start, end in _without_trades(day, parts)
    ]:
        yield (
            f"A busy stretch has no trades: {_few(partly)}. If trades are missing from the data "
            "there, the shares that they took are read as cancels."
        )
    dated = {day: count for day, count in events.items() if day >= FIRST_DATE}
    usual = median_high(dated.values()) if dated else 0
    if few := [
        f"{day_name(day)} has {n:,}" for day, n in dated.items() if n < _STRAY_SHARE * usual
    ]:
        yield (
            f"A day has only a few events, where {usual:,} are usual: {_few(few)}. It counts as a "
            "day of its own. If it is the edge of another, check --tz and --hours, or leave it out."
        )


def _without_trades(day: int, parts: list[DayPiece]) -> Iterator[tuple[int, int]]:
    """The start and the end of each long run of events in which trades are conspicuously absent."""
    events = sum(part.events for part in parts)
    trades = sum(part.trades for part in parts)
    for run, start, end in (part.without_trades for part in parts if day >= FIRST_DATE):
        if run >= events / 5 and run * trades >= _TELLING_TRADES * (events - run) > 0:
            yield start, end


def _stretch(day: int, start: int, end: int, hours: Hours) -> str:
    midnight = hours.instant(date_of(day), 0)
    first, last = (hours.wall_clock(midnight + time) for time in (start, end))
    return f"{day_name(day)} from {first:%H:%M:%S} to {last:%H:%M:%S}"


def shows_top_only(parts: list[DayPiece]) -> bool:
    """Whether hardly any book has shares behind its best quotes."""
    return bool((_occupied(parts)[1:] <= _STRAY_SHARE).all())


def _occupied(parts: list[DayPiece]) -> Float64[np.ndarray, " levels"]:
    return np.sum([part.occupied for part in parts], axis=0) / sum(part.events for part in parts)


def _depth(parts: list[DayPiece]) -> Iterator[str]:
    events, shares = sum(part.events for part in parts), _occupied(parts)
    depth = 1 + int(np.flatnonzero(shares > _STRAY_SHARE)[-1])
    if depth == 1 or not any(part.price_step == 1 for part in parts) or events < _TELLING_EVENTS:
        return
    if depth < DEPTH and events >= depth * _TELLING_EVENTS / 2:
        which = "Hardly any book" if shares[depth:].any() else "No book"
        yield (
            f"{which} has shares beyond level {depth}, and the model needs {DEPTH} levels. Use a "
            "feed with full depth, or give only its best quotes."
        )
    elif shares[1] < 0.5 and is_large_tick(parts):
        yield (
            f"The second level, one tick behind the best quotes, is empty on both sides in "
            f"{1 - shares[1]:.0%} of the books. The model needs its orders. Check that the feed "
            "has every level, and check --tick."
        )
