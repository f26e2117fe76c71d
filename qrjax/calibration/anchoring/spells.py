"""Give an anchored market the busy and quiet spells of its data."""

import dataclasses

import numpy as np

from qrjax.calibration.order_flow.clustering import Events, fit_spells, rescaled
from qrjax.engine.record import Log, Transition
from qrjax.engine.running.batch import Batch
from qrjax.engine.running.driver import Run
from qrjax.engine.running.job import Job
from qrjax.engine.setup import Path, Setup
from qrjax.engine.step import Flag
from qrjax.market.anchor import Spells
from qrjax.market.market import Market
from qrjax.model.events import TRADE
from qrjax.model.influences.clustering import TERMS
from qrjax.model.influences.impact_law import HOUR
from qrjax.model.numerics.pytree import pytree
from qrjax.model.numerics.time import Time

_PATHS, _EVENTS, _PAGE = 128, 12_000, 2048
_ROUNDS = 2
_STEADY = Spells((HOUR,) * TERMS, (0.0,) * TERMS, (0.0, 0.0), 0.0)
"""One pace, in the compiled code of a market with spells."""


def clustered(market: Market, waits: Events, prices: Events) -> Market:
    """`market`, which has no spells, with those of the data.

    The order flow makes bursts of its own, and follows the pace only in part. So the spells are
    sized by simulation, until blocks of simulated events vary as those of the data do.
    """
    assert market.anchor is not None
    interval, market = market.anchor.interval, _with(market, _STEADY)
    for seed in range(_ROUNDS):  # the first paths find the event rate
        steady = _waits(market, seed)
        factor = HOUR / market.events_per_hour / steady.mean()
        market = dataclasses.replace(market, mean_waits=market.mean_waits * factor)
    if (spells := fit_spells(waits, prices, interval, steady)) is None:
        return _with(market, None)
    for seed in range(_ROUNDS, 2 * _ROUNDS):
        own = _waits(_with(market, spells), seed)
        spells = rescaled(spells, interval, waits, own, steady)
    return _with(market, spells)


def _with(market: Market, spells: Spells | None) -> Market:
    assert market.anchor is not None
    return dataclasses.replace(market, anchor=dataclasses.replace(market.anchor, spells=spells))


@pytree
class _Times(Log):
    """Keeps the time of each event, and whether it is a trade."""

    def row(self, transition: Transition) -> tuple[Flag, tuple[Time, Flag]]:
        return transition.fired, (transition.time, transition.event.kind == TRADE)


def _waits(market: Market, seed: int) -> Events:
    """Of some paths, one after another."""
    horizon = Time.of(_EVENTS * HOUR / market.events_per_hour)
    batch = Batch.of([Setup(market.parameters().without_agent(), horizon, recorder=_Times(_PAGE))])
    run = Run(Job("Anchoring", batch, _PATHS, seed, _own_waits, rows_a_path=_EVENTS), {})
    return np.concatenate([waits for _, waits in run])


def _own_waits(paths: Path, lanes: range) -> Events:
    """The further parts of a sweep are no events of their own."""
    parts = [(np.diff(time.to_ns(), prepend=0), is_trade) for time, is_trade in paths.record]
    return 1e-9 * np.concatenate([ns[(ns > 0) | ~is_trade] for ns, is_trade in parts])
