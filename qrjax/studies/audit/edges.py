"""What each forecaster earns in a market, and whether a real market explains it."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from qrjax.calibration.forecast_edge import HORIZON, narrow_spread, recorded_edge
from qrjax.data import Dataset
from qrjax.data.table import columns_of
from qrjax.experiment.accounts import without_luck
from qrjax.experiment.estimates import Estimate, ratio_of
from qrjax.experiment.event_tables import EventTables
from qrjax.experiment.experiment import Experiment
from qrjax.market.market import Market
from qrjax.studies.audit.check import (
    FEWEST_PATHS,
    FORECASTS,
    FRICTIONLESS,
    TAKER_FEE,
    Check,
    is_profit,
    make_check,
    mean_queue,
    seconds_per_event,
    trade_frictionless,
    with_fewer_paths,
)
from qrjax.studies.audit.forecasters import Forecaster, train_forecasters
from qrjax.studies.tape.replay import replay

_NEGLIGIBLE = 0.1
"""An edge of up to so many ticks a share, after fees, needs no explanation."""
_TOLERANCE = 0.15
"""An edge may exceed that of the data by so many ticks a share."""
_PATH_EVENTS = 16_000
"""A path lasts the mean time of so many events."""
_FEWEST_BLOCKS = 4
"""A markout counts only if its fills fall in so many separate blocks of time."""

_OVERPAYS = (
    "The price is easier to forecast from the book and the tape than the real one, so a strategy "
    "that is tuned here will count on money that is not there."
)
_UNEXPLAINED = (
    "The price can be forecast from the book and the tape at a profit, and nothing shows that a "
    "real market pays as much. Give the audit enough real data to judge it by."
)


class Edge(NamedTuple):
    """What one forecaster earns, in ticks a share. `Audit.edges` holds them.

    A taker's figures are before fees, and a maker's are without the spread that it earned. The two
    markouts are None unless the audit had data, and both tapes gave enough fills.
    """

    name: str
    is_maker: bool
    earned: Estimate
    """What it earned by trading in the market, which reacts to it."""
    simulated: Estimate | None = None
    """The markout of the fills that it would have had on a simulated tape."""
    real: Estimate | None = None
    """The markout of the fills that it would have had on the real tape."""

    @property
    def fee(self) -> float:
        """The fee that it would pay, in ticks a share."""
        return 0 if self.is_maker else TAKER_FEE


# Measuring.


def measure_edges(experiment: Experiment, days: Dataset | None) -> list[Edge]:
    """Train the forecasters and let them trade. With real `days`, also compare their markouts."""
    # Training, trading and the simulated tapes each have a seed, and so paths, of their own.
    training = _simulate_tapes(experiment, seed=experiment.seed ^ 1)
    forecasters = train_forecasters(
        map(columns_of, training),
        queue=mean_queue(experiment.market),
        seed=experiment.seed,
        spread=narrow_spread(experiment.market),
    )
    edges = [
        Edge(name, is_maker=forecaster.is_maker, earned=_trade(experiment, forecaster))
        for name, forecaster in forecasters.items()
    ]
    if days is None:
        return edges
    tapes = list(_simulate_tapes(experiment, seed=experiment.seed ^ 2))
    return [_with_markouts(edge, experiment, forecasters[edge.name], days, tapes) for edge in edges]


def _path_seconds(market: Market) -> float:
    return _PATH_EVENTS * seconds_per_event(market)


def _simulate_tapes(experiment: Experiment, seed: int) -> EventTables:
    duration = _path_seconds(experiment.market)
    return EventTables(
        replace(experiment, paths=FEWEST_PATHS, duration=duration, seed=seed, checkpoint=None)
    )


def _trade(experiment: Experiment, forecaster: Forecaster) -> Estimate:
    """Estimate what a forecaster earns in the market, in ticks a share."""
    market = experiment.market
    accounts = trade_frictionless(with_fewer_paths(experiment), forecaster, _path_seconds(market))
    # Closing the last position would give back its own impact, and cost half the spread.
    pnl = (without_luck(accounts) - accounts.get("own_mark", 0)) / market.tick_value
    closing_cost = np.abs(accounts["position"]) * forecaster.spread / 2
    earned_spread = accounts["maker_volume"] * forecaster.spread / 2
    return ratio_of(pnl - (closing_cost + earned_spread), accounts["volume"])


def _with_markouts(
    edge: Edge,
    experiment: Experiment,
    forecaster: Forecaster,
    days: Dataset,
    simulated_tapes: Iterable[pd.DataFrame],
) -> Edge:
    real = _measure_markout(experiment, forecaster, (day.load() for day in days.days))
    if real is None:
        return edge
    simulated = _measure_markout(experiment, forecaster, simulated_tapes)
    if simulated is None:
        return edge
    return edge._replace(simulated=simulated, real=real)


def _measure_markout(
    experiment: Experiment, forecaster: Forecaster, tapes: Iterable[pd.DataFrame]
) -> Estimate | None:
    """Replay a forecaster on the tapes. Return None if it has too few fills there."""
    market = experiment.market
    played = replay(
        forecaster,
        market,
        FRICTIONLESS,
        duration=_path_seconds(market),
        horizons=[HORIZON * seconds_per_event(market)],
        tables=tapes,
        seed=experiment.seed,
    )
    role = "passive" if forecaster.is_maker else "aggressive"
    blocks = played.blocks[role][0]
    if blocks < _FEWEST_BLOCKS:
        return None
    markout = played.markouts[role][0]
    earned_spread = forecaster.spread / 2 if forecaster.is_maker else 0.0
    # An error from few blocks is itself uncertain. It is widened by Student's t, so that two errors
    # cover as much as they would of a normal distribution.
    widening = float(stats.t.ppf(stats.norm.cdf(2), df=blocks - 1)) / 2
    return Estimate(markout.value - earned_spread, widening * markout.stderr)


# Judging.


def judge_edge(edge: Edge, market: Market) -> Check:
    """Judge an edge by the best evidence at hand: markouts, what the fit recorded, or none."""
    recorded = recorded_edge(market)
    is_material = is_profit(edge.earned) and edge.earned.value > edge.fee + _NEGLIGIBLE
    finding = _describe(edge)
    if edge.simulated is not None and edge.real is not None:
        failed = _exceeds(edge.simulated, edge.real)
        finding += f"; markouts of {edge.simulated:.2f} simulated and {edge.real:.2f} real"
        cause = _OVERPAYS
    elif recorded is not None:
        failed = is_material and _exceeds(edge.earned, recorded)
        finding += f"; a forecast earns {recorded:.2f} in the data of the fit"
        cause = _OVERPAYS
    else:
        failed = is_material
        cause = _UNEXPLAINED
    return make_check(
        edge.name,
        topic=FORECASTS,
        passed=not failed,
        figure=edge.earned,
        unit="ticks a share",
        finding=finding,
        cause=cause,
    )


def explain_best_edge(edges: Iterable[Edge], market: Market) -> str | None:
    """Name the best of some edges that all passed, and say why it is no flaw.

    Returns None if no edge is clearly above zero.
    """
    profitable = [edge for edge in edges if is_profit(edge.earned)]
    if not profitable:
        return None
    best = max(profitable, key=lambda edge: edge.earned.value - edge.fee)
    recorded = recorded_edge(market)
    if best.simulated is not None and best.real is not None:
        why = (
            "As far as the errors can tell, the real tape explains it: the same cues earn "
            f"{best.real:.2f} there, and {best.simulated:.2f} on a simulated one."
        )
    elif recorded is not None and not _exceeds(best.earned, recorded):
        why = (
            "As far as the errors can tell, the data of the fit explains it: a forecast earns "
            f"{recorded:.2f} there."
        )
    elif best.is_maker:
        why = f"Up to {_NEGLIGIBLE} needs no explanation."
    else:
        why = (
            f"A taker's fee of {TAKER_FEE} leaves at most {_NEGLIGIBLE} of it. Charge your "
            "strategies that fee, since a real book may pay less or nothing."
        )
    return f"The best edge is {_describe(best)} ({best.name}). {why}"


def _exceeds(simulated: Estimate, real: Estimate) -> bool:
    """Say whether a simulated edge is above a real one by more than both tolerance and noise."""
    excess = simulated - real
    return bool(excess.value > max(_TOLERANCE, 2 * excess.stderr))


def _describe(edge: Edge) -> str:
    if np.isnan(edge.earned.value):
        return "it never traded"
    terms = "beyond the spread" if edge.is_maker else "before fees"
    return f"{edge.earned:.2f} ticks a share {terms}"
