"""The curve to match: the paper's square root, or a user's table."""

from typing import NamedTuple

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
from qrjax.execution.impact.schedule_table import ASSUMPTION_COLUMNS, times_from_start
from qrjax.execution.impact.study import order_and_horizon
from qrjax.market.market import Market

_MOST_POINTS = 1000

_EXECUTED = Column("executed_shares", "executed shares quantity qty", QUANTITY)


class Target(NamedTuple):
    """The impact that an order should have at some times."""

    order: Metaorder
    times: Times
    wanted: Times
    """It is in ticks if `absolute`, and else a share of the peak."""
    absolute: bool
    name: str
    """What the market's provenance calls the target."""

    def require_peak(self, curve: ImpactCurve) -> ImpactCurve:
        """Return a simulated curve, unless it must be divided by a peak that is only noise."""
        if not (self.absolute or curve.has_clear_peak):
            raise QrjaxError(
                f"The order's impact, {curve.peak:.2g} ticks, is lost in the noise, so its shape "
                "cannot be matched. Use more paths or a larger order."
            )
        return curve


def square_root_target(times: Times, duration: float) -> Times:
    """Compute the paper's target: √(t/T) during execution, and √(t/T) − √(t/T − 1) after it.

    >>> square_root_target(np.array([150, 600, 2400]), duration=600).round(3).tolist()
    [0.5, 1.0, 0.268]

    Args:
        times: In seconds from the order's start.
        duration: T, the seconds that execution takes.

    Returns:
        The impact at each time, as a share of the peak.
    """
    return np.sqrt(times / duration) - np.sqrt(np.maximum(times / duration - 1, 0))


def target_of(
    market: Market, order: Metaorder | None, observe: Duration | None, table: object, absolute: bool
) -> Target:
    """Make the target from the arguments of `match_impact`. Without a `table` it is the paper's."""
    if table is None:
        if absolute:
            raise QrjaxError("The square-root target is a shape. To match ticks, give a target.")
        order, horizon = order_and_horizon(market, order, observe)
        times = observation_times(order, horizon)
        wanted = square_root_target(times, order.duration)
        return Target(order, times, wanted, absolute=False, name="the square-root target")

    # The table is read for a checked order, and only then tells how long that order is watched.
    order, _ = order_and_horizon(market, order, getattr(order, "duration", None))
    given, impact = read_target(table, market, order.side, order.gross_shares)
    if observe is not None:
        raise QrjaxError("A target's own times say how long to watch, so leave out observe.")
    if not 3 <= len(given) <= _MOST_POINTS or given[0] < 0 or (np.diff(given) <= 0).any():
        raise QrjaxError(
            f"A target needs 3 to {_MOST_POINTS:,} rows, at times in seconds that start at 0 "
            "or later and increase."
        )
    if given[-1] < order.duration:
        raise QrjaxError(
            f"The target ends at {given[-1]:g} s, before the order does ({order.duration:g} s). "
            "Its times must be seconds, and the order the one that it was measured on."
        )
    order, _ = order_and_horizon(market, order, float(given[-1]))
    peak = np.interp(order.duration, given, impact)
    if peak <= 0:
        raise QrjaxError("The target must be above zero when execution ends, also for a sale.")
    times = np.unique(np.round([*given, order.duration], 9))
    ticks = np.interp(times, given, impact)
    wanted = ticks if absolute else ticks / peak
    return Target(order, times, wanted, absolute=absolute, name="a measured curve")


def read_target(source: object, market: Market, side: int, shares: int) -> tuple[Values, Values]:
    """Read the times in seconds, and the impact in ticks in the direction of the given order."""
    column = Column("impact_ticks", "impact mean_impact", _in_ticks(market))
    kind = TableKind(
        required=(TIME, column),
        optional=(SIDE, SYMBOL, DATE, _EXECUTED),
        harmless=f"(.*_)?(stderr|baseline|law)(_.*)? impact_bps count paths {ASSUMPTION_COLUMNS}",
    )
    table = SmallTable(source, kind)
    for single in (SYMBOL, DATE):
        table.require_one(single, "A target is one curve: keep its rows, or give their mean.")
    impact = table.numbers(column)
    if SIDE in table:
        table.require(SIDE, table.sides() == side, "but the order has the other side. Give --side.")
        # A sale's curve may be given as the price's fall, or in the direction of the order.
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
