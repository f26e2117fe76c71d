"""What each forecaster earns in a market, and whether a real market explains it."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from qrjax.calibration.forecast_edge import HORIZON, recorded_edge
from qrjax.data import Dataset
from qrjax.data.table import columns_of
from qrjax.experiment.accounts import without_luck
from qrjax.experiment.estimates import Estimate, ratio_of
from qrjax.experiment.event_tables import EventTables
from qrjax.market.market import Market
from qrjax.studies.audit.check import FEWEST_PATHS, FORECASTS, TAKER_FEE, Check, Trial
from qrjax.studies.audit.forecaster import Forecaster, forecasters
from qrjax.studies.audit.round_trips import VENUE, frictionless_accounts
from qrjax.studies.tape.replay import replay

NEGLIGIBLE, TOLERANCE = 0.1, 0.15
"""In ticks a share: an edge that needs no explanation, and a gap to the data that is no flaw."""

_EVENTS, _FEWEST_BLOCKS = 16_000, 4

_OVERPAYS = (
    "The price is easier to forecast from the book and the tape than the real one, so a strategy "
    "that is tuned here will count on money that is not there."
)
_UNEXPLAINED = (
    "The price can be forecast from the book and the tape at a profit, and nothing shows that a "
    "real market pays as much. Give the audit enough real data to judge it by."
)


class Edge(NamedTuple):
    """In ticks a share: a taker's before fees, and a maker's without the spread that it earned."""

    name: str
    is_maker: bool
    earned: Estimate
    """In the market, which reacts to it."""
    simulated: Estimate | None = None
    real: Estimate | None = None
    """The markouts of its would-be fills on simulated and on real tapes, if both have enough."""

    @property
    def fee(self) -> float:
        return 0 if self.is_maker else TAKER_FEE

    def check(self, market: Market) -> Check:
        """By the markouts; without them, by the fee and by what the fit noted of its data."""
        finding, noted = self._figure, recorded_edge(market)
        if self.simulated and self.real:
            failed, cause = _exceeds(self.simulated, self.real), _OVERPAYS
            finding += f"; markouts of {self.simulated:.2f} simulated and {self.real:.2f} real"
        elif noted:
            failed, cause = self._pays and _exceeds(self.earned, noted), _OVERPAYS
            finding += f"; a forecast earns {noted:.2f} in the data of the fit"
        else:
            failed, cause = self._pays, _UNEXPLAINED
        unit = "ticks a share"
        return Check(self.name, FORECASTS, not failed, *self.earned, unit, finding, cause * failed)

    @property
    def _pays(self) -> bool:
        return bool(self.earned.value > max(self.fee + NEGLIGIBLE, 2 * self.earned.stderr))

    @property
    def _figure(self) -> str:
        if np.isnan(self.earned.value):
            return "it never traded"
        terms = "beyond the spread" if self.is_maker else "before fees"
        return f"{self.earned:.2f} ticks a share {terms}"


def _exceeds(here: Estimate, there: Estimate) -> bool:
    gap = here - there
    return bool(gap.value > max(TOLERANCE, 2 * gap.stderr))


def explanation(edges: Iterable[Edge], market: Market) -> list[str]:
    """Of edges that all passed: the best, if any is above zero, and why it is no flaw."""
    if not (positive := [x for x in edges if x.earned.value > 2 * x.earned.stderr]):
        return []
    best, noted = max(positive, key=lambda x: x.earned.value - x.fee), recorded_edge(market)
    if best.simulated and best.real:
        why = (
            f"As far as the errors can tell, the real tape explains it: the same cues earn "
            f"{best.real:.2f} there, and {best.simulated:.2f} on a simulated one."
        )
    elif noted and not _exceeds(best.earned, noted):
        why = (
            f"As far as the errors can tell, the data of the fit explains it: a forecast earns "
            f"{noted:.2f} there."
        )
    elif best.is_maker:
        why = f"Up to {NEGLIGIBLE} needs no explanation."
    else:
        why = (
            f"A taker's fee of {TAKER_FEE} leaves at most {NEGLIGIBLE} of it. Charge your "
            "strategies that fee, since a real book may pay less or nothing."
        )
    return [f"The best edge is {best._figure} ({best.name}). {why}"]


def measured_edges(trial: Trial, days: Dataset | None) -> Iterator[Edge]:
    """Learning, trading and the simulated tapes each have paths of their own."""
    lessons = map(columns_of, _tapes(trial, trial.seed ^ 1))
    strategies = forecasters(lessons, trial.queue, trial.seed)
    tapes = list(_tapes(trial, trial.seed ^ 2)) if days else []
    for name, strategy in strategies.items():
        edge = Edge(name, strategy.is_maker, _earned(trial, strategy))
        real = _markout(trial, strategy, (day.load() for day in days.days)) if days else None
        simulated = _markout(trial, strategy, tapes) if real else None
        yield edge._replace(simulated=simulated, real=real) if simulated else edge


def _tapes(trial: Trial, seed: int) -> EventTables:
    return EventTables(
        replace(
            trial, paths=FEWEST_PATHS, duration=_EVENTS * trial.wait, seed=seed, checkpoint=None
        )
    )


def _earned(trial: Trial, strategy: Forecaster) -> Estimate:
    """What it holds at the end is charged half a tick, and its own impact, for closing."""
    accounts = frictionless_accounts(trial.with_long_paths(), strategy, _EVENTS * trial.wait)
    pnl = (without_luck(accounts) - accounts.get("own_mark", 0)) / trial.market.tick_value
    halves = np.abs(accounts["position"]) + accounts["maker_volume"]
    return ratio_of(pnl - halves / 2, accounts["volume"])


def _markout(trial: Trial, strategy: Forecaster, tapes: Iterable[pd.DataFrame]) -> Estimate | None:
    """An error from few blocks of time is itself in doubt, and is widened by Student's t."""
    duration, horizon = _EVENTS * trial.wait, HORIZON * trial.wait
    played = replay(strategy, trial.market, VENUE, duration, [horizon], tapes, seed=trial.seed)
    role = "passive" if strategy.is_maker else "aggressive"
    (blocks,), (markout,) = played.blocks[role], played.markouts[role]
    if blocks < _FEWEST_BLOCKS:
        return None
    widening = float(stats.t.ppf(stats.norm.cdf(2), blocks - 1)) / 2
    return Estimate(markout.value - strategy.is_maker / 2, widening * markout.stderr)
