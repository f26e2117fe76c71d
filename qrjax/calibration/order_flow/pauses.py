"""Estimate how many events follow a pause, and how unequal the pauses are.

A *pause* is the wait of an event that is no reaction. Simulated reactions feed on each other, and
a strong pull cuts some pauses short, so the others come out too few and too long. The fit would
take the scatter that this makes for that of the spells, and leave those too weak.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64
from scipy.interpolate import interp1d
from scipy.special import expit, logit

from qrjax.calibration.order_flow.clustering import Events
from qrjax.calibration.tuning.anchor_settings import flow_of
from qrjax.data.table import Columns, trading_waits
from qrjax.estimation.waiting_times import DEVIATION, EDGES, MEAN
from qrjax.market.market import Market
from qrjax.model.numerics.time import NS_PER_SECOND

_ODDS_SLOPE = 2.0
"""Reactions beget reactions, so their log odds move by about so much for a unit of their weight."""
_LONGEST_STEP = 0.15
"""No round changes the log of the clock's deviation by more."""
_NO_INEQUALITY = 1e-12
"""Events on a regular clock have an index of zero, but for rounding."""


class Pauses(NamedTuple):
    log_odds: float
    """The log odds that an event follows a pause."""
    inequality: float
    """Theil's index of the pauses: the mean over time of the log of a pause over the mean one."""

    @classmethod
    def of(cls, columns: Columns, prompt: float, paces: Events | float = 1.0) -> "Pauses":
        """Measure some events. `paces` is what an intraday profile explains of the rate at each."""
        waits = trading_waits(columns)
        pauses = (waits * paces)[waits >= prompt]
        relative = pauses / pauses.mean()
        return cls(
            log_odds=float(logit(len(pauses) / (len(waits) + 1))),
            inequality=float(np.mean(relative * np.log(relative))),
        )


def with_pauses(market: Market, *, got: Pauses, wanted: Pauses, gain: float) -> Market:
    """Take a market the share `gain` of the way from the pauses that it `got` to the `wanted`."""
    flow = flow_of(market)
    change = gain * (wanted.log_odds - got.log_odds)
    prompt_context = flow.prompt_context - change / _ODDS_SLOPE
    flow = dataclasses.replace(flow, prompt_context=prompt_context)
    # Pauses take nearly all of the time, so more of them are shorter in proportion.
    mean_waits = market.mean_waits * expit(got.log_odds) / expit(got.log_odds + change)

    # The index of log-normal pauses is half their variance.
    step = (
        gain * np.log((wanted.inequality + _NO_INEQUALITY) / (got.inequality + _NO_INEQUALITY)) / 2
    )
    market = _with_wider_clock(market, np.exp(np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)))
    return dataclasses.replace(market, order_flow=flow, mean_waits=mean_waits)


def _with_wider_clock(market: Market, factor: float) -> Market:
    """Move the log of every wait that a clock draws so many times as far from a typical one."""
    typical = float(np.log10(np.median(market.mean_waits) * NS_PER_SECOND))
    mixtures = market.mixtures.copy()
    mixtures[..., MEAN] = typical + factor * (mixtures[..., MEAN] - typical)
    mixtures[..., DEVIATION] *= factor

    below: Float64[np.ndarray, "42 events bins"] = market.wait_histograms.cumsum(-1)
    former_edges = np.clip(typical + (EDGES - typical) / factor, EDGES[0], EDGES[-1])
    below = interp1d(EDGES, below)(former_edges)
    below[..., -1] = 1
    histograms = np.maximum(np.diff(below, prepend=0), 0)
    return dataclasses.replace(market, mixtures=mixtures, wait_histograms=histograms)
