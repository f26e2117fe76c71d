"""What would-be fills earned: by run, and in blocks of time long enough to be independent."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int64

from qrjax.experiment.estimates import Estimate, ratio_of
from qrjax.model.numerics.time import NS_PER_SECOND

if TYPE_CHECKING:
    from qrjax.studies.tape.stretches import Stretch

ROLES = {"passive": True, "aggressive": False}
"""The two roles of a fill, each with the value of its `passive` flag."""
NET = "net"
"""Stands in the place of a role for all fills together, after fees."""

LEAST_SHARE_OF_VOLUME = 0.01
"""A role with no more of a strategy's volume is left out of its markouts."""

TOO_FEW = "too few"

# A block lasts a minute or five horizons, so that few markouts share a move with the next block.
_SHORTEST_BLOCK = 60.0
_HORIZONS_A_BLOCK = 5


class TapeFills(NamedTuple):
    """The fills that a strategy would have had on a stretch of tape."""

    time_ns: Int64[np.ndarray, " fills"]
    shares: Int64[np.ndarray, " fills"]
    """They are positive for a buy."""
    price: Float[np.ndarray, " fills"]
    """The mean price of those shares, in ticks."""
    passive: Bool[np.ndarray, " fills"]

    def subset(self, which: np.ndarray) -> "TapeFills":
        """Pick out fills by a mask or by their indices."""
        return TapeFills(*(column[which] for column in self))


class Blocks(NamedTuple):
    """The totals of each block of time that has fills."""

    gains: Float[np.ndarray, " blocks"]
    """What the fills had gained at the horizon, in ticks times shares."""
    shares: Float[np.ndarray, " blocks"]

    @classmethod
    def of(cls, stretch: "Stretch", fills: TapeFills, horizon: float) -> "Blocks":
        """Mark fills to the mid after `horizon`, but for those that lie too near the end."""
        later = stretch.first_after(fills.time_ns + round(horizon * NS_PER_SECOND))
        is_known = later < len(stretch.times)
        fills = fills.subset(is_known)
        gains = fills.shares * (stretch.mids[later[is_known]] - fills.price)

        length = round(max(_SHORTEST_BLOCK, _HORIZONS_A_BLOCK * horizon) * NS_PER_SECOND)
        _, block = np.unique((fills.time_ns - stretch.times[0]) // length, return_inverse=True)
        return cls(gains=np.bincount(block, gains), shares=np.bincount(block, np.abs(fills.shares)))

    @property
    def markout(self) -> Estimate:
        return ratio_of(self.gains, self.shares)

    @property
    def effective_count(self) -> float:
        """How many blocks of equal volume would give as good a mean."""
        if not self.shares.any():
            return 0.0
        return float(self.shares.sum() ** 2 / (self.shares @ self.shares))


class Runs(NamedTuple):
    """How each run of a strategy ended. A gap in the tape cuts one short."""

    seconds: Float[np.ndarray, " runs"]
    pnl: Float[np.ndarray, " runs"]
    """The P&L at the run's last mid, in ticks times shares."""
    position: Int64[np.ndarray, " runs"]
    """The last position."""
    largest_position: Int64[np.ndarray, " runs"]
    """The most shares that it was long or short."""

    @classmethod
    def of(cls, stretch: "Stretch", fills: TapeFills, duration: float) -> "Runs":
        edges = stretch.run_edges(duration)
        count = len(edges) - 1
        run = np.searchsorted(edges[1:-1], fills.time_ns, side="right")
        last_mids = stretch.mids.take(stretch.first_after(edges[1:]), mode="clip")
        position = np.bincount(run, fills.shares, count).astype(int)
        held = np.cumsum(fills.shares) - (np.cumsum(position) - position)[run]
        largest = np.zeros(count, int)
        np.maximum.at(largest, run, np.abs(held))
        return cls(
            seconds=np.diff(edges) / NS_PER_SECOND,
            pnl=np.bincount(run, fills.shares * (last_mids[run] - fills.price), count),
            position=position,
            largest_position=largest,
        )


@dataclass
class Replay:
    """The result of `replay`. Each dict has the keys "passive" and "aggressive"."""

    horizons: tuple[float, ...]
    """The horizons of the markouts, in seconds."""
    fees: dict[str, float]
    """The fees, in ticks a share."""
    duration: float
    """The seconds after which the strategy starts anew."""
    seconds: float = 0.0
    """The length of all tape that was played."""
    orders: int = 0
    """The number of orders that the strategy sent."""
    fills: dict[str, int] = field(default_factory=lambda: dict.fromkeys(ROLES, 0))
    """The number of fills that it would have had."""
    volume: dict[str, int] = field(default_factory=lambda: dict.fromkeys(ROLES, 0))
    """The shares of those fills."""
    _blocks: dict[tuple[str, float], list[Blocks]] = field(default_factory=dict, repr=False)
    """For each role and horizon, the blocks of each stretch."""
    _runs: list[Runs] = field(default_factory=list, repr=False)

    @property
    def runs(self) -> Runs:
        """The runs of all stretches, with their P&L after fees."""
        return Runs._make(np.concatenate(parts) for parts in zip(*self._runs, strict=True))

    @property
    def markouts(self) -> dict[str, list[Estimate]]:
        """The tape's mid at each of `horizons` after a fill, against the fill's price.

        They are in ticks a share, before fees, and NaN where there was no such fill.
        """
        return {role: [x.markout for x in self._by_horizon(role)] for role in ROLES}

    @property
    def blocks(self) -> dict[str, list[float]]:
        """How many blocks of time stand behind each error, counting uneven ones as fewer."""
        return {role: [x.effective_count for x in self._by_horizon(role)] for role in ROLES}

    def blocks_of(self, role: str, horizon: float) -> Blocks:
        """Join the blocks of all stretches, for a role or for `NET`."""
        parts = self._blocks.get((role, horizon), [])
        return Blocks(
            gains=np.concatenate([np.zeros(0), *(part.gains for part in parts)]),
            shares=np.concatenate([np.zeros(0), *(part.shares for part in parts)]),
        )

    def shares(self, role: str) -> int:
        """Give the volume of a role, or all of it for `NET`."""
        return sum(self.volume.values()) if role == NET else self.volume[role]

    def add(self, stretch: "Stretch", fills: TapeFills, orders: int) -> None:
        """Count a stretch, on which the strategy sent so many `orders` and had those fills."""
        self.seconds += stretch.seconds
        self.orders += orders
        for role, passive in ROLES.items():
            own = fills.subset(fills.passive == passive)
            self.fills[role] += len(own.shares)
            self.volume[role] += int(np.abs(own.shares).sum())
            self._add_blocks(role, stretch, own)

        fees = np.where(fills.passive, self.fees["passive"], self.fees["aggressive"])
        after_fees = fills._replace(price=fills.price + np.sign(fills.shares) * fees)
        self._add_blocks(NET, stretch, after_fees)
        self._runs.append(Runs.of(stretch, after_fees, self.duration))

    def _add_blocks(self, role: str, stretch: "Stretch", fills: TapeFills) -> None:
        for horizon in self.horizons:
            self._blocks.setdefault((role, horizon), []).append(Blocks.of(stretch, fills, horizon))

    def _by_horizon(self, role: str) -> list[Blocks]:
        return [self.blocks_of(role, horizon) for horizon in self.horizons]


class Finding(NamedTuple):
    """The real and the simulated markout of one kind of fill at one horizon, in ticks a share."""

    role: str
    """It is "passive", "aggressive", or "net" for both after fees."""
    horizon: float
    """The seconds after the fill."""
    real: Estimate
    simulated: Estimate
    outcome: str
    """How the real fills did: "paid", "lost", "unclear" or "too few"."""
    gap: str
    """What the market does to them: "flatters", "understates", "unclear" or "too few"."""

    @property
    def estimates(self) -> dict[str, Estimate]:
        """The `real` and the `simulated` markout, and their `difference`, by name."""
        difference = self.real - self.simulated
        return {"real": self.real, "simulated": self.simulated, "difference": difference}
