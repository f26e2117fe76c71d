"""How large a run may be: the limits of a path's counters, of memory and of a file."""

import numpy as np

from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import Duration
from qrjax.errors import QrjaxError
from qrjax.market.market import Market
from qrjax.market.requirements import require_recorded

MAX_EVENTS_PER_PATH = 1_000_000_000
"""Half of what a path's 32-bit counters hold."""
MAX_ROWS_IN_MEMORY = 50_000_000
MAX_RECORDED_PER_PATH = 20_000_000
MAX_RECORDED = 2_000_000_000
MAX_GRID_TIMES = 100_000


def check_event_counter(market: Market, duration: float) -> None:
    """A path must fit its counters, and any day that it follows."""
    require_recorded(market, duration)
    if (events := market.events_per_hour * duration / 3600) > MAX_EVENTS_PER_PATH:
        raise QrjaxError(
            f"One path would hold about {events:,.0f} events, over the limit of "
            f"{MAX_EVENTS_PER_PATH:,}. Run more paths of a shorter duration."
        )


def check_recorded_events(per_path: float, paths: int) -> None:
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
    if rows > MAX_ROWS_IN_MEMORY:
        raise QrjaxError(
            f"This would keep about {rows:,.0f} {what} in memory, over the limit of "
            f"{MAX_ROWS_IN_MEMORY:,}. Use fewer or shorter paths{other_fix}."
        )


def grid_times(step: Duration, duration: float, paths: int, name: str) -> np.ndarray:
    """The times from 0 to `duration` at which `paths` paths are to be recorded."""
    seconds = arguments.seconds(name, step)
    if (count := int(duration / seconds + 1e-9) + 1) > MAX_GRID_TIMES:
        raise QrjaxError(
            f"One path would be recorded at {count:,} times, over the limit of "
            f"{MAX_GRID_TIMES:,}. Use a coarser grid."
        )
    check_rows(count * paths, "rows", ", or a coarser grid")
    return np.minimum(seconds * np.arange(count), duration)
