"""A large order and the child orders that execute it."""

import datetime
from dataclasses import dataclass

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
from qrjax.model.influences.impact_law import HOUR

MAX_CHILDREN = 1_000_000
_HIGH_PARTICIPATION = 0.3
"""Few orders take a larger share than this of the volume while they trade."""


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Metaorder:
    """A large order, as the market orders that execute it.

    >>> Metaorder([0, 30, 60], [500, 300, 200])
    buy 1,000 shares in 3 children over 60 s

    Args:
        times: When each child is sent, in seconds from the start. They may also be text, time spans
            in any unit, or timestamps, which count from the first.
        shares: The size of each child, which is positive for a buy.
        duration: When execution counts as over. By default that is just after the last child.
    """

    times: Float64[np.ndarray, " children"]
    """The time of each child in seconds from the start, in rising order."""
    shares: Int64[np.ndarray, " children"]
    """The size of each child, which is positive for a buy."""
    duration: float
    """When execution counts as over, in seconds."""

    def __init__(
        self, times: ArrayLike, shares: ArrayLike, duration: Duration | None = None
    ) -> None:
        seconds = _read_times(times)
        sizes = arrays.shares("shares", shares)
        _check_children(seconds, sizes)
        by_time = np.argsort(seconds, kind="stable")
        kept = by_time[sizes[by_time] != 0]
        after_last = round(float(seconds[kept[-1]]) + 1e-9, 9)
        end = after_last if duration is None else arguments.seconds("duration", duration)
        if end < after_last:
            raise QrjaxError(f"duration must end after the last child, at {after_last:g} s.")
        object.__setattr__(self, "times", seconds[kept])
        object.__setattr__(self, "shares", sizes[kept].astype(np.int64))
        object.__setattr__(self, "duration", end)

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
        """Make an order of equal children at equal intervals. By default it is the paper's.

        >>> Metaorder.twap("msft-2012", shares=6000, duration="2min")
        buy 6,000 shares in 10 children over 2 min

        Args:
            market: The market whose median event size and hourly volume set the defaults.
            side: "buy" or "sell".
            shares: The total size. The last child takes what is left.
            volume_share: In place of `shares`, the total as a share of an hour's volume, which is
                rounded to whole children. By default it is 10%.
            child_shares: The size of a child. By default it is twice the median event size.
            duration: How long the order takes, in seconds or as in "10min". The first child goes at
                once, and the last one interval before the end.

        Returns:
            The order.
        """
        market = load(market)
        duration = arguments.seconds("duration", duration)
        sign = arguments.direction(side)
        child = 2 * market.mes[0] if child_shares is None else child_shares
        child = arguments.unsigned_shares("child_shares", child, MAX_SHARES)
        if shares is None:
            share = 0.1 if volume_share is None else _read_volume_share(volume_share, duration)
            shares = child * max(1, round(share * market.volume_per_hour / child))
        elif volume_share is not None:
            raise QrjaxError("Give the size as shares or as a share of volume, not both.")
        shares = arguments.unsigned_shares("shares", shares, 2**53)
        children = (shares + child - 1) // child
        if children > MAX_CHILDREN:
            raise QrjaxError(
                f"That is {children:,} children, over the limit of {MAX_CHILDREN:,}. "
                "Use larger children or a smaller order."
            )
        sizes = np.minimum(child, shares - child * np.arange(children))
        return cls(duration * np.arange(children) / children, sign * sizes, duration)

    @classmethod
    def read(cls, table: object) -> "Metaorder":
        """Read the order in a file or frame of `time_s` and `shares`, signed or with a `side`."""
        from qrjax.execution.impact.schedule_table import read_schedule  # it needs pandas

        times, shares = read_schedule(table)
        return cls(times, shares)

    @property
    def side(self) -> int:
        """The side is +1 for a net buy and −1 for a net sale. A round trip has its first one."""
        net = self.shares.sum()
        return int(np.sign(self.shares[0] if net == 0 else net))

    @property
    def gross_shares(self) -> int:
        """The shares that are bought plus those that are sold."""
        return int(np.abs(self.shares).sum())

    @property
    def is_one_sided(self) -> bool:
        """Whether every child is on the order's side."""
        return bool((self.side * self.shares > 0).all())

    def executed(self, times: Float64[np.ndarray, " n"]) -> Int64[np.ndarray, " n"]:
        """Count the net shares on the order's side that go before each of `times`, in seconds."""
        done = np.searchsorted(np.round(self.times, 9), np.round(times, 9))
        return self.side * np.concatenate([[0], np.cumsum(self.shares)])[done]

    def __repr__(self) -> str:
        verb = "buy" if self.side > 0 else "sell"
        if not self.is_one_sided:
            verb = "buy and sell"
        return encodable(
            f"{verb} {self.gross_shares:,} shares in {len(self.shares):,} children "
            f"over {show_duration(self.duration)}"
        )


def _check_children(seconds: np.ndarray, sizes: np.ndarray) -> None:
    if seconds.ndim != 1 or seconds.shape != sizes.shape or not 0 < len(seconds) <= MAX_CHILDREN:
        raise QrjaxError(
            f"A schedule needs as many times as sizes, from 1 to {MAX_CHILDREN:,} of each; "
            f"it has {seconds.size:,} and {sizes.size:,}."
        )
    if not ((seconds >= 0) & (seconds < arguments.MAX_SECONDS)).all():
        raise QrjaxError("A schedule's times are seconds from the start: 0 or more, and finite.")
    if not (np.abs(sizes) <= MAX_SHARES).all() or (sizes != np.rint(sizes)).any():
        raise QrjaxError(f"A schedule's sizes must be whole shares, at most {MAX_SHARES:,} each.")
    if not sizes.any():
        raise QrjaxError("Every size in the schedule is zero. Give at least one order.")


def _read_volume_share(given: float, duration: float) -> float:
    share = arguments.positive("volume_share", given, arguments.ratio)
    may_mean_percent = share >= 1 and "%" not in str(given)
    if may_mean_percent and share > _HIGH_PARTICIPATION * duration / HOUR:
        warn(
            f"A volume share of {share:g} is {share:.0%} of an hour's volume, in "
            f"{show_duration(duration)}. For {share:g}% write {share / 100:g} or {share:g}%."
        )
    return share


def _read_times(times: ArrayLike) -> Float64[np.ndarray, " children"]:
    array = arrays.as_array("times", times)
    if array.size and all(isinstance(x, datetime.datetime | np.datetime64) for x in array.flat):
        from qrjax.data.user_tables.table_times import seconds_from_first  # it imports pandas

        return seconds_from_first("The list of times", array)
    return arrays.seconds("times", array)
