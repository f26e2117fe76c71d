"""Which hours to read: those given, the session of the venue, or that which the data shows."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from qrjax._host.inputs.window import show_window
from qrjax._host.inputs.zones import NEW_YORK, time_zone
from qrjax.data.activity import Activity
from qrjax.data.events.feed import Form
from qrjax.data.exchanges import Exchange, exchange_of_zone
from qrjax.data.files.sources import Source
from qrjax.data.hours import SHORTEST_SESSION, WHOLE_DAY, Hours, is_paper
from qrjax.data.reading.continuation import Read
from qrjax.data.reading.venues import venue_of
from qrjax.data.tally import SourceLog
from qrjax.errors import QrjaxError

_MOST_OF_THE_ROWS = 0.75


@dataclass(frozen=True)
class Wanted:
    """What the user said of the hours and the zone. None leaves it to the data."""

    hours: str | None
    tz: str | None

    @classmethod
    def parse(cls, hours: str | None, tz: str | None) -> "Wanted":
        return cls(hours, None if tz is None else time_zone(tz))

    @property
    def is_window(self) -> bool:
        return self.hours is not None and not is_paper(self.hours)

    def of(self, session: Hours) -> Hours:
        """The hours to read, if that is the data's session and zone."""
        if self.hours is None:
            return session
        if is_paper(self.hours):
            return session.papers_window()
        window = Hours.parse(self.hours, session.tz)
        return replace(window, exchange=session.exchange, names_venue=session.names_venue)


def read_in_hours(
    sources: list[Source], wanted: Wanted, read: Callable[[Hours], list[Read]]
) -> tuple[list[Read], Hours]:
    """The readings, and the hours to which they are cut.

    Data that names no venue is read as that of its zone's main exchange. That also shows when it
    has rows, and it is read a second time only if they contradict that guess.
    """
    venues = {venue_of(source) for source in sources} - {None}
    if len(venues) == 1:
        exchange = Exchange(str(venues.pop()))
        hours = wanted.of(Hours.of_exchange(exchange, wanted.tz or exchange.tz, names_venue=True))
        return read(hours), hours

    guess = _usual_session(wanted.tz or NEW_YORK)
    hours = wanted.of(guess)
    reads = read(hours)
    stated = _stated_zone(reads, wanted)
    if stated and stated != guess.tz:
        guess = _usual_session(stated)
        hours = wanted.of(guess)
        reads = read(hours)

    logs = [each.reading.log for each in reads]
    activity = Activity.of(logs, guess.tz)
    if not activity.rows.any():  # simulated paths, which are never cut, or nothing at all
        return reads, Hours(guess.tz, WHOLE_DAY, basis="the events have no time of day")
    knows_clock = bool(wanted.tz or stated) or not any(map(_has_instants, logs))
    if wanted.is_window:
        if not knows_clock:
            _require_zone(activity, guess, hours)
        return reads, hours

    is_stored = all(log.form == Form.EVENTS for log in logs)
    session = _shown_session(activity, guess, knows_clock)
    if session and (wanted.tz or stated) and _surrounds(session, guess):
        session = None
    if is_stored and (session is None or session.edges[0] < 0):
        session = Hours(guess.tz, WHOLE_DAY, basis="the event table as it was stored")
    if session is None:
        raise _unclear(activity, knows_clock)
    chosen = wanted.of(session)
    return (reads if chosen == hours else read(chosen)), chosen


def _usual_session(tz: str) -> Hours:
    exchange = exchange_of_zone(tz)
    if exchange is None:
        return Hours(tz, WHOLE_DAY)
    return Hours.of_exchange(exchange, tz, names_venue=False)


def _has_instants(log: SourceLog) -> bool:
    return log.is_zoned or log.form in (Form.ORDERS, Form.PRICES)


def _stated_zone(reads: list[Read], wanted: Wanted) -> str | None:
    """That of event tables, if all state the same."""
    zones = {each.reading.log.tz for each in reads}
    stated = zones.pop() if len(zones) == 1 else None
    if stated and wanted.tz not in (None, stated):
        raise QrjaxError(
            f"The event table's times are on the clock of {stated}, which --tz cannot change. "
            "Leave --tz out."
        )
    return stated


def _shown_session(activity: Activity, guess: Hours, knows_clock: bool) -> Hours | None:
    """The session that the rows plainly keep to, if there is one."""
    has_lunch = knows_clock and activity.breaks_for_lunch()
    if guess.exchange and activity.keeps_to(guess) and (len(guess.edges) > 2 or not has_lunch):
        return guess
    span = activity.span()
    if not activity.fills(span):
        return None
    if span == WHOLE_DAY:
        tz = guess.tz if knows_clock else "UTC"
        return Hours(tz, WHOLE_DAY, basis="the data trades around the clock")
    # A short stretch beside the usual session is more likely to be its extended hours.
    is_beside = guess.exchange is not None and span[-1] - span[0] < SHORTEST_SESSION
    if not knows_clock or is_beside or (len(span) > 2 and not has_lunch):
        return None
    basis = "the span in which the data trades"
    if guess.tz == NEW_YORK:
        basis += "; that zone stands in for its own unless --tz names it"
    return Hours(guess.tz, span, margin=0, basis=basis)


def _surrounds(shown: Hours, usual: Hours) -> bool:
    """Whether a span is the session of its zone's exchange, with what may be extended hours."""
    if shown == usual or shown.is_all or usual.exchange is None:
        return False
    return shown.edges[0] <= usual.edges[0] and usual.edges[-1] <= shown.edges[-1]


def _require_zone(activity: Activity, guess: Hours, window: Hours) -> None:
    """Refuse a window that is about as long as the data's day, and in New York misses it."""
    if activity.share_in(window) >= _MOST_OF_THE_ROWS or activity.keeps_to(guess):
        return
    span = activity.span()
    if window.edges[-1] - window.edges[0] >= _MOST_OF_THE_ROWS * (span[-1] - span[0]):
        raise QrjaxError(
            f"The data names no venue, and its rows run {show_window(span)} in {activity.tz}, "
            f"which is not the {show_window(window.edges)} of --hours. Give --tz the exchange's "
            "time zone, as in --tz Europe/London."
        )


def _unclear(activity: Activity, knows_clock: bool) -> QrjaxError:
    cure = (
        "Give --hours the continuous session on that clock, as in 09:00-17:30, or --hours all."
        if knows_clock
        else "Give --tz the exchange's time zone, as in --tz Europe/London, or give --hours."
    )
    clock = f"in {activity.tz}" if activity.tz != NEW_YORK or not knows_clock else "as written"
    return QrjaxError(
        "The hours of continuous trading cannot be told: the data names no venue, and its rows "
        f"run {show_window(activity.span())} {clock}. {cure}"
    )
