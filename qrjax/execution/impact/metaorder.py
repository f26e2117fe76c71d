"""A large order and the child orders that execute it."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float64, Int64
from numpy.typing import ArrayLike

from qrjax._host.display import encodable
from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments, arrays
from qrjax._host.inputs.arguments import Duration, show_duration
from qrjax.errors import QrjaxError, warn
from qrjax.market.loading import load
from qrjax.market.market import Market
from qrjax.model.events import MAX_SHARES

MAX_CHILDREN = 1_000_000
_BRISK = 0.3
"""Few orders take a larger share than this of the volume while they trade."""


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Metaorder:
    """Market orders of signed `shares` (positive buys) at `times` in seconds.

    Times may also be text, time spans in any unit, or timestamps, which count from the first.
    `duration` is when execution counts as over; by default just after the last child.

    >>> Metaorder([0, 30, 60], [500, 300, 200])
    buy 1,000 shares in 3 children over 60 s
    """

    times: Float64[np.ndarray, " children"]
    """Of each child, in seconds from the start, in order."""
    shares: Int64[np.ndarray, " children"]
    """Of each child; positive for a buy."""
    duration: float
    """When execution counts as over, in seconds."""

    def __init__(
        self, times: ArrayLike, shares: ArrayLike, duration: Duration | None = None
    ) -> None:
        when, sizes = _seconds(times), arrays.shares("shares", shares)
        if when.ndim != 1 or when.shape != sizes.shape or not 0 < len(when) <= MAX_CHILDREN:
            raise QrjaxError(
                f"A schedule needs as many times as sizes, from 1 to {MAX_CHILDREN:,} of each; "
                f"it has {when.size:,} and {sizes.size:,}."
            )
        if not ((when >= 0) & (when < arguments.MAX_SECONDS)).all():
            raise QrjaxError(
                "A schedule's times are seconds from the start: 0 or more, and finite."
            )
        if not (np.abs(sizes) <= MAX_SHARES).all() or (sizes != np.rint(sizes)).any():
            raise QrjaxError(
                f"A schedule's sizes must be whole shares, at most {MAX_SHARES:,} each."
            )
        if not sizes.any():
            raise QrjaxError("Every size in the schedule is zero. Give at least one order.")
        order = np.argsort(when, kind="stable")
        order = order[sizes[order] != 0]
        last = round(float(when[order[-1]]) + 1e-9, 9)
        end = last if duration is None else arguments.seconds("duration", duration)
        if end < last:
            raise QrjaxError(f"duration must end after the last child, at {last:g} s.")
        vars(self).update(times=when[order], shares=sizes[order].astype(np.int64), duration=end)

    @classmethod
    def twap(
        cls,
        market: Market | PathLike,
        *,
        side: str = "buy",
        shares: int | None = None,
        volume_share: float | None = None,
        child_shares: int | None = None,
        duration: Duration = "10min",
    ) -> "Metaorder":
        """Equal children at equal intervals. The defaults are the paper's metaorder.

        Args:
            market: Gives the MES and the hourly volume.
            side: "buy" or "sell".
            shares: The total size. The last child takes what is left.
            volume_share: Or the total as a share of an hour's volume, in whole children: 10%.
            child_shares: The size of a child: 2 MES.
            duration: In seconds or as in "10min". The first child goes at once, the last one
                interval before this.

        Returns:
            The order.
        """
        market, duration = load(market), arguments.seconds("duration", duration)
        sign = arguments.direction(side)
        child = 2 * market.mes[0] if child_shares is None else child_shares
        child = arguments.unsigned_shares("child_shares", child, MAX_SHARES)
        if shares is None:
            share = 0.1 if volume_share is None else _volume_share(volume_share, duration)
            shares = child * max(1, round(share * market.volume_per_hour / child))
        elif volume_share is not None:
            raise QrjaxError("Give the size as shares or as a share of volume, not both.")
        shares = arguments.unsigned_shares("shares", shares, 2**53)
        children = -(-shares // child)
        if children > MAX_CHILDREN:
            raise QrjaxError(
                f"That is {children:,} children, over the limit of {MAX_CHILDREN:,}. "
                "Use larger children or a smaller order."
            )
        sizes = np.minimum(child, shares - child * np.arange(children))
        return cls(duration * np.arange(children) / children, sign * sizes, duration)

    @classmethod
    def read(cls, table: Any) -> "Metaorder":
        """The order in `table`: a file or frame of `time_s` and `shares`, signed or by `side`."""
        from qrjax.execution.impact.schedule_table import read_schedule  # it needs pandas

        return cls(*read_schedule(table))

    @property
    def side(self) -> int:
        """+1 for a net buy, −1 for a net sale; for a round trip, the side that it begins with."""
        return int(np.sign(self.shares.sum() or self.shares[0]))

    @property
    def is_one_sided(self) -> bool:
        """Whether every child is on the order's side."""
        return bool((self.side * self.shares > 0).all())

    def executed(self, times: Float64[np.ndarray, " n"]) -> Int64[np.ndarray, " n"]:
        """The net shares on the order's side that were executed before each of `times` (s)."""
        done = np.searchsorted(np.round(self.times, 9), np.round(times, 9))
        return self.side * np.concatenate([[0], np.cumsum(self.shares)])[done]

    def __repr__(self) -> str:
        verb = ("buy" if self.side > 0 else "sell") if self.is_one_sided else "buy and sell"
        return encodable(
            f"{verb} {np.abs(self.shares).sum():,} shares in {len(self.shares):,} children "
            f"over {show_duration(self.duration)}"
        )


def _volume_share(given: float, duration: float) -> float:
    share = arguments.positive("volume_share", given, arguments.ratio)
    if share >= 1 and share > _BRISK * duration / 3600 and "%" not in str(given):
        warn(
            f"A volume share of {share:g} is {share:.0%} of an hour's volume, in "
            f"{show_duration(duration)}. For {share:g}% write {share / 100:g} or {share:g}%."
        )
    return share


def _seconds(times: ArrayLike) -> Float64[np.ndarray, " children"]:
    array = arrays.as_array("times", times)
    if array.size and all(isinstance(x, datetime.datetime | np.datetime64) for x in array.flat):
        from qrjax.data.user_tables.table_times import seconds_from_first  # it imports pandas

        return seconds_from_first("The list of times", array)
    return arrays.seconds("times", array)
