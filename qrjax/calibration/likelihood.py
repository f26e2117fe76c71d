"""How probable a market finds the events of some data.

Every market is scored on the same ground, which is the events that the paper's recipe keeps. A
create is scored given that it is one, since recipes differ in what else a wide spread allows.
"""

from typing import Unpack

import numpy as np
from jaxtyping import Float64

from qrjax._host.files import PathLike
from qrjax.calibration.order_flow.probabilities import event_probabilities
from qrjax.data.dataset import check_units
from qrjax.data.opening import open_for
from qrjax.data.options import ReadOptions
from qrjax.errors import QrjaxError
from qrjax.estimation.observations import Observations, is_kept, observe
from qrjax.market.loading import load
from qrjax.market.market import Market
from qrjax.model.events import BID_CREATE, MAX_SIZE, N_EVENTS

_UNIFORM_SHARE = 1e-3
"""This much of a uniform distribution is mixed in, or an unseen event would score −∞."""


def event_log_likelihood(
    data: object, market: Market | PathLike, **options: Unpack[ReadOptions]
) -> float:
    """Score a market by the log-probability of each event's type and size in MES, without feedback.

    On data that neither was fitted to, the higher of two markets with one MES predicts better. The
    anchored recipe's fair price is hidden, so it is inferred from the events before.

        market = qrjax.fit("data/", blocks="even")
        qrjax.calibration.event_log_likelihood("data/", market, blocks="odd")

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
    total = 0.0
    events = 0
    for day in days.days:
        table = day.load()
        if market.order_flow:
            predicted = event_probabilities(table, market)
            total += _sum_of_logs(predicted.type, N_EVENTS) + _sum_of_logs(predicted.size, MAX_SIZE)
            events += len(predicted.type)
        else:
            observed = observe(table, market.projection, market.mes, market.wide_spread_events)
            scored = observed.where(is_kept(observed.columns, wide_spread_events=False))
            of_types = type_log_likelihood(scored, market.probabilities)
            total += of_types + size_log_likelihood(scored, market.sizes)
            events += len(scored.type)
    if not events:
        raise QrjaxError("The data holds no event that the model describes. Give more data.")
    return total / events


def type_log_likelihood(
    scored: Observations, probabilities: Float64[np.ndarray, "states events"]
) -> float:
    """Sum the log-probabilities of the types of events that the paper's recipe keeps."""
    of_type = probabilities[scored.state, scored.type]
    of_any_create = probabilities[:, BID_CREATE:].sum(1)[scored.state]
    given_a_create = of_type / np.maximum(of_any_create, 1e-300)
    return _sum_of_logs(np.where(scored.type >= BID_CREATE, given_a_create, of_type), N_EVENTS)


def size_log_likelihood(
    scored: Observations, sizes: Float64[np.ndarray, "states events 50"]
) -> float:
    """Sum the log-probabilities of those events' sizes, given their types."""
    return _sum_of_logs(sizes[scored.state, scored.type, scored.size - 1], MAX_SIZE)


def _sum_of_logs(probabilities: Float64[np.ndarray, " events"], outcomes: int) -> float:
    return float(np.log((1 - _UNIFORM_SHARE) * probabilities + _UNIFORM_SHARE / outcomes).sum())
