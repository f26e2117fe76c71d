"""What every study checks before it starts: limits of the machine, and of the model."""

import warnings

from qrjax.errors import QrjaxError, QrjaxWarning
from qrjax.market.market import Market

MAX_EVENTS_PER_PATH = 1_000_000_000
"""Half of what a path's 32-bit counters hold."""
MAX_ROWS_IN_MEMORY = 50_000_000
MAX_RECORDED_PER_PATH = 20_000_000
MAX_RECORDED = 2_000_000_000
MAX_GRID_TIMES = 100_000


def check_feedback(market: Market) -> None:
    if (m := max(market.m_plus, market.m_minus)) > market.critical_m:
        warnings.warn(
            f"m = {m:g} is above about {market.critical_m:.2g}, where this market's impact changes "
            "sign: a buy order then leaves the price lower. Lower m, or find it with match-impact.",
            QrjaxWarning,
            stacklevel=3,
        )


def check_event_counter(market: Market, duration: float) -> None:
    if (events := market.events_per_hour * duration / 3600) > MAX_EVENTS_PER_PATH:
        raise QrjaxError(
            f"One path would hold about {events:,.0f} events, over the limit of "
            f"{MAX_EVENTS_PER_PATH:,}. Run more paths of a shorter duration."
        )


def check_recording(per_path: float, paths: int, *, in_memory: bool, grid: bool = False) -> None:
    what = "grid times" if grid else "events"
    if per_path > (most := MAX_GRID_TIMES if grid else MAX_RECORDED_PER_PATH):
        fix = "a coarser grid" if grid else "more paths of a shorter duration"
        raise QrjaxError(
            f"One path would record about {per_path:,.0f} {what}, over the limit of {most:,}. "
            f"Use {fix}."
        )
    if per_path * paths > (most := MAX_ROWS_IN_MEMORY if in_memory else MAX_RECORDED):
        fix = ", or stream events to a file with `output`" if in_memory and not grid else ""
        raise QrjaxError(
            f"This would record about {per_path * paths:,.0f} {what}, over the limit of {most:,}. "
            f"Use fewer or shorter paths{fix}."
        )
