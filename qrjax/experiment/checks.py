"""What studies refuse or warn of: runs that are too large, and settings that cannot be trusted."""

import numpy as np
from jaxtyping import Float64

from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import Duration, show_duration
from qrjax.errors import QrjaxError, warn
from qrjax.market.market import Market
from qrjax.market.requirements import require_open, require_recorded
from qrjax.trading.venue import Venue

MAX_EVENTS_PER_PATH = 1_000_000_000
"""Half of what a path's 32-bit counters hold."""
MAX_ROWS_IN_MEMORY = 50_000_000
MAX_RECORDED_PER_PATH = 20_000_000
MAX_RECORDED = 2_000_000_000
MAX_GRID_TIMES = 100_000

MOST_SHARES_PER_VOLUME = 0.65
"""An order's shares over the market's own. That is 40% of all volume, well beyond the orders on
which impact has been measured."""


def check_feedback(market: Market) -> None:
    """Warn of a feedback so strong that an order moves the price against itself."""
    m = max(market.m_plus, market.m_minus)
    if m > market.critical_m:
        warn(
            f"m = {m:g} is above about {market.critical_m:.2g}, where this market's impact changes "
            "sign: a buy order then leaves the price lower. Lower m, or find it with match-impact."
        )


def checked_venue(venue: object, market: Market) -> Venue:
    """Take None for the default venue, and warn of fees that look like those of a contract."""
    if venue is None:
        return Venue()
    if not isinstance(venue, Venue):
        raise QrjaxError(
            f"venue must be a qrjax.Venue, as in Venue(taker_fee=0.003), not {venue!r:.60}."
        )
    fee = max(abs(venue.maker_fee), abs(venue.taker_fee))
    if fee > 2 * market.tick_value and market.multiplier is None:
        warn(
            f"A fee of {fee:g} is {fee / market.tick:.3g} ticks, since {market.name} has no "
            "contract multiplier. Fees are in currency. For a future, give --multiplier or "
            "market.replace(multiplier=...), or its P&L is in points and its fees are not."
        )
    return venue


def check_participation(market: Market, shares: float, duration: float) -> None:
    """Refuse an order that goes on after the close, and warn of one too large for its time."""
    market = market.for_run(duration)
    require_open(market, duration)
    warn_of_participation(market, shares, duration)


def warn_of_participation(market: Market, shares: float, duration: float) -> None:
    """Warn of an order that is too large for its time, in a market that is placed in its day."""
    volume = market.expected_volume(duration).sum()
    available = volume + market.depth
    order = f"{shares:,.0f} shares in {show_duration(duration)}"
    if shares > 5 * available:
        warn(
            f"{order} are {shares / available:.0f} times what {market.name} offers and trades in "
            "that time. No data reaches so far, so take the cost as a guess."
        )
    elif market.anchor and shares > MOST_SHARES_PER_VOLUME * volume + market.depth:
        warn(
            f"{order} are {shares / (shares + volume):.0%} of all that would trade in "
            f"{market.name} in that time. Impact laws were measured on orders of up to about 30%, "
            "so the cost may lie outside its range."
        )


def check_event_counter(market: Market, duration: float) -> None:
    """Refuse a path that would overflow its counters, or outlast the real day that it follows."""
    require_recorded(market, duration)
    events = market.events_per_hour * duration / 3600
    if events > MAX_EVENTS_PER_PATH:
        raise QrjaxError(
            f"One path would hold about {events:,.0f} events, over the limit of "
            f"{MAX_EVENTS_PER_PATH:,}. Run more paths of a shorter duration."
        )


def check_recorded_events(per_path: float, paths: int) -> None:
    """Refuse a run that would record too many events, on one path or on all of them."""
    if per_path > MAX_RECORDED_PER_PATH:
        raise QrjaxError(
            f"One path would record about {per_path:,.0f} events, over the limit of "
            f"{MAX_RECORDED_PER_PATH:,}. Use more paths of a shorter duration."
        )
    if per_path * paths > MAX_RECORDED:
        raise QrjaxError(
            f"This would record about {per_path * paths:,.0f} events, over the limit of "
            f"{MAX_RECORDED:,}. Use fewer or shorter paths."
        )


def check_rows(rows: float, what: str, other_fix: str = "") -> None:
    """Refuse to keep so many rows of `what` in memory. `other_fix` continues the advice."""
    if rows > MAX_ROWS_IN_MEMORY:
        raise QrjaxError(
            f"This would keep about {rows:,.0f} {what} in memory, over the limit of "
            f"{MAX_ROWS_IN_MEMORY:,}. Use fewer or shorter paths{other_fix}."
        )


def grid_times(
    step: Duration, duration: float, paths: int, name: str
) -> Float64[np.ndarray, " times"]:
    """Check the `step` of a time grid, given as the argument `name`, and return its times."""
    seconds = arguments.seconds(name, step)
    count = int(duration / seconds + 1e-9) + 1
    if count > MAX_GRID_TIMES:
        raise QrjaxError(
            f"One path would be recorded at {count:,} times, over the limit of "
            f"{MAX_GRID_TIMES:,}. Use a coarser grid."
        )
    check_rows(count * paths, "rows", ", or a coarser grid")
    return np.minimum(seconds * np.arange(count), duration)
