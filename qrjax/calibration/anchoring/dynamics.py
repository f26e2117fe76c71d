"""Tune what shows only over hundreds of events, by a few rounds of simulation.

That is how activity clusters and pauses, how far trades foretell the price, and when trades come.
The fitted weights look only one event ahead, and the pull bends them a little. So each round
measures the simulated events just as the real ones were, and adds what they lack to the model.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qrjax._host.progress import progress_bar
from qrjax.calibration.order_flow.clustering import Clustering, Events, Scatter, Windows
from qrjax.calibration.order_flow.habits import Habits, HabitTuning, habits_of, wanted_habits
from qrjax.calibration.order_flow.pauses import Pauses, with_pauses
from qrjax.calibration.order_flow.responses import Responses
from qrjax.calibration.tuning.anchor_settings import anchor_of, flow_of, with_anchor
from qrjax.data.table import Columns
from qrjax.experiment.event_tables import EventTables
from qrjax.experiment.experiment import Experiment
from qrjax.market.anchor import Spells
from qrjax.market.market import Market
from qrjax.model.influences.fair_price import TERMS
from qrjax.model.influences.impact_law import HOUR
from qrjax.model.numerics.time import NS_PER_SECOND

_GAINS = (1.0, 0.8, 0.8, 0.7, 0.7, 0.5, 0.5)
"""Each round corrects this share of the difference. The later ones average their noise."""
_ROUNDS_AFTER_CORRECTION = (0, 2, 4)
"""The rounds shift the mix of events, and its correction shifts what they tune, so the two take
turns."""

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


def tune_dynamics(
    market: Market,
    real: Columns,
    paces: Events | float,
    correct: Callable[[Market], Market],
    progress: bool,
) -> Market:
    """Give a newly fitted market the spells and pauses of its data, and the ways of its trades.

    Args:
        market: The market, with the weights that were fitted to the data.
        real: The data's events.
        paces: What an intraday profile explains of the rate at each of them.
        correct: Brings a market's mix of events, queues and spread near those of the data.
        progress: Show a progress bar.
    """
    clustering = Clustering.of(real, paces, anchor_of(market).interval)
    spells = clustering.calm if clustering else _CONSTANT_PACE
    responses = Responses.of(real)
    prompt, _ = flow_of(market).wait_limits
    pauses = Pauses.of(real, prompt, paces)

    with progress_bar("Comparing", len(_GAINS), show=progress) as advance:
        for number, gain in enumerate(_GAINS):
            market = with_anchor(market, spells=spells)
            if number in _ROUNDS_AFTER_CORRECTION:
                market = correct(market)
            flow = flow_of(market)
            got = _simulate(market, clustering.windows if clustering else None, seed=number)
            if number == 0:
                # The data is noisy, so the aim lies between it and what the first round gave.
                first = got.responses.means
                wanted_responses = first + responses.trust * (responses.means - first)
                habits = HabitTuning(wanted_habits(real, flow, got.habits))

            if clustering:
                spells = clustering.agitated(spells, got.volatility_clustering, gain)
                spells = clustering.corrected(spells, got.scatter, gain)
            flow = got.responses.with_more_news(
                flow, gain * (wanted_responses - got.responses.means)
            )
            flow = habits.step(flow, got.habits, gain)
            mean_waits = market.mean_waits * got.events_per_hour / market.events_per_hour
            market = dataclasses.replace(market, order_flow=flow, mean_waits=mean_waits)
            market = with_pauses(market, got=got.pauses, wanted=pauses, gain=gain)
            advance(1)
    return with_anchor(market, spells=spells if clustering else None)


class _Run(NamedTuple):
    """What is kept of a simulated path, or of all."""

    events_per_hour: float
    scatter: Scatter
    volatility_clustering: float
    responses: Responses
    habits: Habits
    pauses: Pauses


def _simulate(market: Market, windows: Windows | None, seed: int) -> _Run:
    """Run paths as long as a piece of the data, or as several where those are short."""
    seconds = _SHORTEST_PATH * HOUR / market.events_per_hour
    pieces = 0
    if windows:
        pieces = math.ceil(seconds / windows.duration)
        seconds = pieces * windows.duration
    events_a_path = market.events_per_hour * seconds / HOUR
    paths = max(math.ceil(_EVENTS_A_ROUND / events_a_path), _FEWEST_PATHS)
    prompt, _ = flow_of(market).wait_limits

    def measure(path: Columns) -> _Run:
        times = path["time_ns"] / NS_PER_SECOND
        return _Run(
            events_per_hour=len(times) * HOUR / seconds,
            scatter=windows.scatter(times, pieces) if windows else np.zeros(0),
            volatility_clustering=(
                windows.volatility_clustering(times, path, pieces) if windows else 0.0
            ),
            responses=Responses.of(path),
            habits=habits_of(path, flow_of(market)),
            pauses=Pauses.of(path, prompt),
        )

    experiment = Experiment.of(market, paths, {"seed": seed}).lasting(seconds)
    each = EventTables(experiment).map(measure)
    return _Run(
        events_per_hour=float(np.mean([path.events_per_hour for path in each])),
        scatter=np.mean([path.scatter for path in each], axis=0),
        volatility_clustering=float(np.mean([path.volatility_clustering for path in each])),
        responses=Responses.joined([path.responses for path in each]),
        habits=Habits(*np.mean([path.habits for path in each], axis=0)),
        pauses=Pauses(*np.mean([path.pauses for path in each], axis=0)),
    )
