"""How probable a market finds the events of some data."""

from typing import Any, Unpack

import numpy as np
from jaxtyping import Float64

from qrjax._host.files import PathLike
from qrjax.calibration.order_flow.chances import chances
from qrjax.data.dataset import check_units
from qrjax.data.opening import open_for
from qrjax.data.read_options import ReadOptions
from qrjax.errors import QrjaxError
from qrjax.estimation.observations import Observations, kept, observe
from qrjax.market.loading import load
from qrjax.market.market import Market
from qrjax.model.events import BID_CREATE, MAX_SIZE, N_EVENTS

_SURPRISE = 1e-3
"""This much of a uniform distribution is mixed in, or an unseen event would score −∞."""


def log_probabilities(
    observed: Observations,
    probabilities: Float64[np.ndarray, "states events"],
    sizes: Float64[np.ndarray, "states events 50"],
) -> tuple[float, float]:
    """Of the types, and of the sizes, of the events that the paper's recipe keeps.

    A create is scored given that it is one, so that recipes with other events at a wide spread
    are judged on the same ground.
    """
    if not (common := kept(observed.columns, wide_spread_events=False)).all():
        observed = observed.where(common)
    state, kind = observed.state, observed.type
    chance = probabilities[state, kind]
    creates = probabilities[:, BID_CREATE:].sum(1)[state]
    chance = np.where(kind >= BID_CREATE, chance / np.maximum(creates, 1e-300), chance)
    size_chance = sizes[state, kind, observed.size - 1]
    return _floored_logs(chance, size_chance)


def _floored_logs(types: np.ndarray, sizes: np.ndarray) -> tuple[float, float]:
    return _floored_log(types, N_EVENTS), _floored_log(sizes, MAX_SIZE)


def _floored_log(chance: np.ndarray, outcomes: int) -> float:
    return float(np.log((1 - _SURPRISE) * chance + _SURPRISE / outcomes).sum())


def event_log_likelihood(
    data: Any, market: Market | PathLike, **options: Unpack[ReadOptions]
) -> float:
    """Score a market by the log-probability of each event's type and size in MES, without feedback.

    On data that neither was fitted to, the higher of two markets with one MES predicts better. The
    anchored recipe's fair price is hidden, so it is inferred from the events before.

    Args:
        data: Order book files, frames or a dataset, as `qrjax.data.open_days` takes them.
        market: A market, a model file or a preset's name.
        **options: `symbol`, `hours`, `progress` and the rest of `qrjax.data.open_days`.

    Returns:
        The mean over events, in nats.
    """
    market = load(market)
    days = open_for(market, data, **options)
    check_units(days, market.tick, market.lot)
    total = events = 0.0
    for day in days.days:
        observed = observe(day.load(), market.projection, market.mes, market.wide_spread_events)
        if market.order_flow:
            total += sum(_floored_logs(*chances(day.load(), market)))
        else:
            total += sum(log_probabilities(observed, market.probabilities, market.sizes))
        events += kept(observed.columns, wide_spread_events=False).sum()
    if not events:
        raise QrjaxError("The data holds no event that the model describes. Give more data.")
    return float(total / events)
