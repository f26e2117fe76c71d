"""What would-be fills earned, summed in blocks of time that are long enough to be independent."""

import itertools
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from qrjax.experiment.accounts import Columns
from qrjax.experiment.estimates import Estimate, ratio_of
from qrjax.model.numerics.time import NS_PER_SECOND

if TYPE_CHECKING:
    from qrjax.studies.tape.stretches import Stretch

ROLES = {"passive": True, "aggressive": False}
NET = "net"
"""Fills of both roles together, after fees."""

TOO_FEW = "too few"

SHORTEST_BLOCK, HORIZONS_A_BLOCK = 60.0, 5
"""A block lasts a minute or five horizons, so that few markouts share a move with the next one."""


class Finding(NamedTuple):
    """One kind of fill at one horizon, in ticks a share."""

    role: str
    horizon: float
    real: Estimate
    simulated: Estimate
    outcome: str
    """Of the real fills: "paid", "lost", "unclear" or "too few"."""
    gap: str
    """What the market does to them: "flatters", "understates", "unclear" or "too few"."""

    @property
    def estimates(self) -> dict[str, Estimate]:
        difference = self.real - self.simulated
        return {"real": self.real, "simulated": self.simulated, "difference": difference}


class Blocks(NamedTuple):
    """For each block with fills: the ticks times shares that they gained, and their shares."""

    gains: Float[np.ndarray, " blocks"]
    shares: Float[np.ndarray, " blocks"]

    @classmethod
    def of(cls, stretch: "Stretch", fills: Columns, horizon: float) -> "Blocks":
        """A fill whose horizon lies beyond the stretch is left out."""
        later = stretch.following(fills["time_ns"] + round(horizon * NS_PER_SECOND))
        known = later < len(stretch.times)
        time, shares, price = (fills[name][known] for name in ("time_ns", "shares", "price"))
        length = round(max(SHORTEST_BLOCK, HORIZONS_A_BLOCK * horizon) * NS_PER_SECOND)
        block = np.unique((time - stretch.times[0]) // length, return_inverse=True)[1]
        gains = shares * (stretch.mids[later[known]] - price)
        return cls(np.bincount(block, gains), np.bincount(block, np.abs(shares)))

    @property
    def markout(self) -> Estimate:
        return ratio_of(self.gains, self.shares)

    @property
    def number(self) -> float:
        """How many blocks of equal volume would give as good a mean."""
        return float(self.shares.sum() ** 2 / (self.shares @ self.shares or 1))


@dataclass
class Replay:
    """The result of `replay`. Each dict has the keys "passive" and "aggressive"."""

    horizons: tuple[float, ...]
    """Of the markouts, in seconds."""
    fees: dict[str, float]
    """In ticks a share."""
    seconds: float = 0.0
    """Of tape that was played."""
    orders: int = 0
    """That the strategy sent."""
    fills: dict[str, int] = field(default_factory=lambda: dict.fromkeys(ROLES, 0))
    """How many would have been made."""
    volume: dict[str, int] = field(default_factory=lambda: dict.fromkeys(ROLES, 0))
    """Their shares."""
    _blocks: dict[tuple[str, float], list[Blocks]] = field(default_factory=dict, repr=False)

    @property
    def markouts(self) -> dict[str, list[Estimate]]:
        """For each of `horizons`: the tape's mid that long after a fill, against its price.

        They are in ticks a share, before fees, and NaN where there was no such fill.
        """
        return {role: [self.blocks_of(role, x).markout for x in self.horizons] for role in ROLES}

    @property
    def blocks(self) -> dict[str, list[float]]:
        """How many blocks of time stand behind each error, counting uneven ones as fewer."""
        return {role: [self.blocks_of(role, x).number for x in self.horizons] for role in ROLES}

    def blocks_of(self, role: str, horizon: float) -> Blocks:
        """Of a role, or of `NET`."""
        return Blocks(*np.hstack([np.zeros((2, 0)), *self._blocks.get((role, horizon), ())]))

    def shares(self, role: str) -> int:
        return sum(self.volume.values()) if role == NET else self.volume[role]

    def add(self, stretch: "Stretch", fills: Columns, orders: int) -> None:
        self.seconds += stretch.seconds
        self.orders += orders
        fees = np.where(fills["passive"], self.fees["passive"], self.fees["aggressive"])
        kinds = {NET: fills | {"price": fills["price"] + np.sign(fills["shares"]) * fees}}
        for role, passive in ROLES.items():
            kinds[role] = own = {name: x[fills["passive"] == passive] for name, x in fills.items()}
            self.fills[role] += len(own["shares"])
            self.volume[role] += int(np.abs(own["shares"]).sum())
        for (role, own), horizon in itertools.product(kinds.items(), self.horizons):
            self._blocks.setdefault((role, horizon), []).append(Blocks.of(stretch, own, horizon))
