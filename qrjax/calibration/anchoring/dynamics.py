"""Tune what shows only over hundreds of events, by a few rounds of simulation.

That is how activity clusters, how far trades foretell the price, and how trades follow each other.
The fitted weights look only one event ahead, and the pull bends them a little. So each round
measures the simulated events just as the real ones were, and adds what they lack to the model.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from qrjax._host.progress import progress_bar
from qrjax.calibration.order_flow.clustering import Clustering, Events, Scatter, Windows
from qrjax.calibration.order_flow.responses import Responses
from qrjax.calibration.order_flow.trade_runs import (
    TradeRuns,
    trade_runs,
    trust_in_runs,
    with_longer_runs,
)
from qrjax.calibration.tuning.anchor_settings import anchor_of, with_anchor
from qrjax.data.table import Columns
from qrjax.experiment.event_tables import EventTables
from qrjax.experiment.experiment import Experiment
from qrjax.market.anchor import Spells
from qrjax.market.market import Market
from qrjax.market.order_flow import OrderFlow
from qrjax.model.influences.fair_price import TERMS
from qrjax.model.influences.impact_law import HOUR
from qrjax.model.numerics.time import NS_PER_SECOND

_GAINS = (1.0, 1.0, 0.7, 0.7, 0.5)
"""Each round corrects this share of the difference. The later ones average their noise."""

_EVENTS_A_ROUND = 2_500_000
_FEWEST_PATHS = 32
_SHORTEST_PATH = 8000
"""A path has at least so many events on average."""

_CONSTANT_PACE = Spells(
    half_lives=(HOUR,) * TERMS,
    deviations=(0.0,) * TERMS,
    limits=(0.0, 0.0),
    agitation=0.0,
)
"""Unlike None, it shares the compiled code of a market whose activity clusters."""


def with_constant_pace(market: Market) -> Market:
    return with_anchor(market, spells=_CONSTANT_PACE)


def tune_dynamics(market: Market, real: Columns, paces: Events | float, progress: bool) -> Market:
    """Give a newly fitted market the spells, the responses and the runs of trades of its data.

    Args:
        market: The market, with the weights that were fitted to the data.
        real: The data's events.
        paces: What an intraday profile explains of the rate at each of them.
        progress: Show a progress bar.
    """
    flow = _flow_of(market)
    clustering = Clustering.of(real, paces, anchor_of(market).interval)
    spells = clustering.calm if clustering else _CONSTANT_PACE
    responses = Responses.of(real)
    runs = trade_runs(real, flow)

    with progress_bar("Comparing", len(_GAINS), show=progress) as advance:
        for seed, gain in enumerate(_GAINS):
            market = dataclasses.replace(with_anchor(market, spells=spells), order_flow=flow)
            got = _simulate(market, clustering.windows if clustering else None, seed)
            if seed == 0:
                # The data is noisy, so the aim lies between it and what the first round gave.
                first = got.responses.means
                wanted_responses = first + responses.trust * (responses.means - first)
                wanted_runs = got.runs + trust_in_runs(real) * (runs - got.runs)

            factor = got.events_per_hour / market.events_per_hour
            market = dataclasses.replace(market, mean_waits=market.mean_waits * factor)
            if clustering:
                spells = clustering.corrected(spells, got.scatter, gain)
            flow = got.responses.with_more_news(
                flow, gain * (wanted_responses - got.responses.means)
            )
            flow = with_longer_runs(flow, gain * (wanted_runs - got.runs))
            advance(1)
    market = with_anchor(market, spells=spells if clustering else None)
    return dataclasses.replace(market, order_flow=flow)


def _flow_of(market: Market) -> OrderFlow:
    assert market.order_flow is not None
    return market.order_flow


class _Run(NamedTuple):
    """What is kept of a simulated path, or of all."""

    events_per_hour: float
    scatter: Scatter
    responses: Responses
    runs: TradeRuns


def _simulate(market: Market, windows: Windows | None, seed: int) -> _Run:
    """Run paths as long as a piece of the data, or as several where those are short."""
    seconds = _SHORTEST_PATH * HOUR / market.events_per_hour
    pieces = 0
    if windows:
        pieces = math.ceil(seconds / windows.duration)
        seconds = pieces * windows.duration
    events_a_path = market.events_per_hour * seconds / HOUR
    paths = max(math.ceil(_EVENTS_A_ROUND / events_a_path), _FEWEST_PATHS)

    def measure(path: Columns) -> _Run:
        times = path["time_ns"] / NS_PER_SECOND
        return _Run(
            events_per_hour=len(times) * HOUR / seconds,
            scatter=windows.scatter(times, pieces) if windows else np.zeros(0),
            responses=Responses.of(path),
            runs=trade_runs(path, _flow_of(market)),
        )

    experiment = Experiment.of(market, paths, {"seed": seed}).lasting(seconds)
    each = EventTables(experiment).map(measure)
    return _Run(
        events_per_hour=float(np.mean([path.events_per_hour for path in each])),
        scatter=np.mean([path.scatter for path in each], axis=0),
        responses=Responses.joined([path.responses for path in each]),
        runs=np.mean([path.runs for path in each], axis=0),
    )
