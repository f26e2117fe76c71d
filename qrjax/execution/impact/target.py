"""The curve to match: the paper's square root, or a user's table."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qrjax._host.inputs.arguments import Duration
from qrjax.data.user_tables.columns import (
    BASIS_POINT_UNITS,
    DATE,
    QUANTITY,
    SIDE,
    SYMBOL,
    TICKS,
    TIME,
    Column,
    Content,
    TableKind,
)
from qrjax.data.user_tables.small_tables import SmallTable, Values
from qrjax.errors import QrjaxError
from qrjax.execution.impact.curve import ImpactCurve, Times, observation_times
from qrjax.execution.impact.metaorder import Metaorder
from qrjax.execution.impact.schedule_table import ASSUMED, times_from_start
from qrjax.execution.impact.study import order_and_horizon
from qrjax.market.market import Market

MAX_TARGET_POINTS = 1000

_EXECUTED = Column("executed_shares", "executed shares quantity qty", QUANTITY)


class Target(NamedTuple):
    order: Metaorder
    times: Times
    wanted: Times
    """In ticks if `absolute`, and else as a share of the peak."""
    absolute: bool
    name: str

    def require_peak(self, curve: ImpactCurve) -> ImpactCurve:
        if not (self.absolute or curve.has_clear_peak):
            raise QrjaxError(
                f"The order's impact, {curve.peak:.2g} ticks, is lost in the noise, so its shape "
                "cannot be matched. Use more paths or a larger order."
            )
        return curve


Measure = Callable[[Market, int], ImpactCurve]
"""Runs the target's order on so many paths of a market, with a new seed each time."""


class Matched(NamedTuple):
    market: Market
    intervals: dict[str, tuple[float, float]]
    check: ImpactCurve
    """From a fresh run of that market."""
    problems: tuple[str, ...]


def square_root_target(times: Times, duration: float) -> Times:
    """The paper's target: √(t/T) during execution, and √(t/T) − √(t/T − 1) after it.

    Args:
        times: In seconds from the order's start.
        duration: T, the seconds that execution takes.

    Returns:
        The impact at each time, as a share of the peak.
    """
    return np.sqrt(times / duration) - np.sqrt(np.maximum(times / duration - 1, 0))


def target_of(
    market: Market, order: Metaorder | None, observe: Duration | None, table: Any, absolute: bool
) -> Target:
    if table is None:
        if absolute:
            raise QrjaxError("The square-root target is a shape. To match ticks, give a target.")
        order, horizon = order_and_horizon(market, order, observe)
        times = observation_times(order, horizon)
        wanted = square_root_target(times, order.duration)
        return Target(order, times, wanted, absolute, "the square-root target")

    order, _ = order_and_horizon(market, order, getattr(order, "duration", None))
    given, impact = read_target(table, market, order.side, int(np.abs(order.shares).sum()))
    if observe is not None:
        raise QrjaxError("A target's own times say how long to watch, so leave out observe.")
    if not 3 <= len(given) <= MAX_TARGET_POINTS or given[0] < 0 or (np.diff(given) <= 0).any():
        raise QrjaxError(
            f"A target needs 3 to {MAX_TARGET_POINTS:,} rows, at times in seconds that start at 0 "
            "or later and increase."
        )
    if given[-1] < order.duration:
        raise QrjaxError(
            f"The target ends at {given[-1]:g} s, before the order does ({order.duration:g} s). "
            "Its times must be seconds, and the order the one that it was measured on."
        )
    order, _ = order_and_horizon(market, order, float(given[-1]))
    times = np.unique(np.round([*given, order.duration], 9))
    wanted, peak = np.interp(times, given, impact), np.interp(order.duration, given, impact)
    if peak <= 0:
        raise QrjaxError("The target must be above zero when execution ends, also for a sale.")
    return Target(order, times, wanted / (1 if absolute else peak), absolute, "a measured curve")


def read_target(source: object, market: Market, side: int, shares: int) -> tuple[Values, Values]:
    """Times in seconds, and the impact in ticks in the direction of an order of so many shares."""
    column = Column("impact_ticks", "impact mean_impact", _in_ticks(market))
    kind = TableKind(
        required=(TIME, column),
        optional=(SIDE, SYMBOL, DATE, _EXECUTED),
        harmless=f"(.*_)?(stderr|baseline|law)(_.*)? impact_bps count paths {ASSUMED}",
    )
    table = SmallTable(source, kind)
    for single in (SYMBOL, DATE):
        table.require_one(single, "A target is one curve: keep its rows, or give their mean.")
    impact = table.numbers(column)
    if SIDE in table:
        table.require(SIDE, table.sides() == side, "but the order has the other side. Give --side.")
        if side < 0 and impact[np.abs(impact).argmax()] < 0:
            impact = -impact
    measured = np.abs(table.numbers(_EXECUTED, blank=0)).max()
    if measured not in (0, shares):
        table.fail(
            f"is the curve of {measured:,.0f} shares, and the order has {shares:,}. Give the order "
            "that it was measured on, as with --shares."
        )
    return times_from_start(table), impact


def _in_ticks(market: Market) -> Content:
    """The units of a price move, and the ticks in each."""
    units = {
        **TICKS.units,
        **{unit: bps / market.basis_points for unit, bps in BASIS_POINT_UNITS.items()},
        **dict.fromkeys(["currency", "$", "usd", "dollars", "eur"], 1 / market.tick),
    }
    return Content("a number", units)
