"""The donors: fitted markets that lend their order flow to built ones, and the choice of one."""

import json
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qrjax.calibration.tuning.anchor_settings import anchor_of
from qrjax.calibration.tuning.pilot_runs import Figures
from qrjax.market.loading import PRESET_FOLDER, load
from qrjax.market.market import Market

LATENCY_DONOR = "msft-2012-anchored"
"""This is the one donor whose feed shows the exchange's latency. It is also a preset."""
DONOR_FOLDER = PRESET_FOLDER / "donors"
INDEX = DONOR_FOLDER / "index.json"
"""It describes every donor, so that only the chosen one has to be opened."""

_NO_ROOM = 0.95
"""Tuning changes what a spread has above about one tick, so spreads are compared beyond this."""
_SPREAD_WEIGHT = 1.2
_TURNOVER_WEIGHT = 0.3
"""The unit of time is free to change, but markets of a like speed are more alike in other ways."""
_MOST_EVENTS_PER_HOUR = 250_000
"""This is somewhat more than any donor has."""
_WIDEST_GAP = 0.7
"""At a gap of more than about so many spreads, a forecast earns more than on any real tape."""


class Donor(NamedTuple):
    """What decides whether a fitted market suits some figures."""

    name: str
    figures: Figures
    spread: float
    mes: int
    events_per_hour: float
    gap: float
    """The usual ticks between its price and its fair price."""
    passive_loss: float
    """The ticks of the spread that a small order does not save by resting, beside a TWAP."""

    @classmethod
    def of(cls, market: Market, passive_loss: float) -> "Donor":
        return cls(
            name=market.name,
            figures=Figures.of(market),
            spread=market.spread,
            mes=market.mes[0],
            events_per_hour=market.events_per_hour,
            gap=1 / anchor_of(market).pull,
            passive_loss=passive_loss,
        )

    def distance(self, wanted: Figures, spread: float) -> float:
        """Add up the logs of what scaling must change, and penalties for what it overstretches."""
        fragility_factor = wanted.fragility / self.figures.fragility
        scaled_mes = self.mes * wanted.depth / self.figures.depth
        scaled_events = self.events_per_hour * (wanted.volatility / self.figures.volatility) ** 2
        scaled_gap = fragility_factor**0.5 * self.gap
        excesses = [
            1 / scaled_mes,  # orders of under one share
            scaled_events / _MOST_EVENTS_PER_HOUR,  # too many events
            (scaled_gap / (_WIDEST_GAP * spread)) ** 3,  # too few to follow the fair price
        ]
        turnover_factor = wanted.turnover / self.figures.turnover
        spread_factor = (spread - _NO_ROOM) / (self.spread - _NO_ROOM)
        logs = np.log([fragility_factor, spread_factor, turnover_factor])
        changes = np.abs(logs) @ [1, _SPREAD_WEIGHT, _TURNOVER_WEIGHT]
        return float(changes + np.log(np.maximum(excesses, 1)).sum())


@cache
def donors() -> tuple[Donor, ...]:
    rows = json.loads(INDEX.read_text(encoding="utf-8"))
    return tuple(Donor(**row | {"figures": Figures(*row["figures"])}) for row in rows)


def donor_files() -> list[Path]:
    return [PRESET_FOLDER / f"{LATENCY_DONOR}.qrjax", *sorted(DONOR_FOLDER.glob("*.qrjax"))]


@cache
def open_donor(name: str) -> Market:
    (file,) = [file for file in donor_files() if file.stem == name]
    return load(file)


def nearest_donors(among: Sequence[Donor], wanted: Figures, spread: float) -> list[Donor]:
    """Sort donors by how well they suit some figures, with the best first."""
    return sorted(among, key=lambda donor: donor.distance(wanted, spread))
