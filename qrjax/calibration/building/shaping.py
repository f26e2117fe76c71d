"""Give an anchored market the shape of a session.

A period's volatility is the pace of the fair price, and its depth the size of every order. Volume
then follows, unless the period's fragility differs from the day's. To change that, the rate of
events and the odds of trades are pushed as far as a few simulations show to be needed.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Float64

from qrjax._host.inputs.arguments import doubt
from qrjax.calibration.building.figures import measured
from qrjax.market.market import Market
from qrjax.market.session import Session
from qrjax.model.influences.impact_law import HOUR
from qrjax.model.influences.time_of_day import Period, TimeOfDay
from qrjax.studies.simulation import simulate

_STEP, _MOST_STEPS, _PATHS = 0.4, 6, 256
_STRAY = 0.1
_LONGEST_DAY = 2e6
"""In events."""


def with_session(market: Market, session: Session) -> Market:
    """The market in such a session, whose factors on the order flow are found here."""
    if session.has_shape:
        base, paces = _logs(market), 2 * np.log(session.volatility)
        wanted = paces + np.log(np.divide(session.depth, session.volume))
        pushes, fragilities, depths = _responses(lambda x: (_logs(market, x) - base)[:2], wanted)
        push = np.interp(-wanted, -fragilities, pushes)
        missed = np.interp(push, pushes, fragilities) - wanted
        # Volume decides costs, so what cannot be reached is taken from depth.
        sizes = session.depth * np.exp(missed - np.interp(push, pushes, depths))
        events, trades = _factors(market, push)

        # Short waits breed bursts, so a faster pace brings more than its share of events.
        ends = [x for x in (paces.min(), paces.max()) if abs(x) > _STEP]
        excess = sorted([(0, 0), *((x, _logs(market, log_pace=x)[2] - base[2]) for x in ends)])
        events /= np.exp(np.interp(paces, *np.transpose(excess)))
        tables = {"sizes": sizes, "events": events, "trades": trades}
        rounded = {name: tuple(np.round(np.asarray(x), 6).tolist()) for name, x in tables.items()}
        session = dataclasses.replace(session, **rounded)  # type: ignore[arg-type]
        if abs(missed[worst := np.abs(missed).argmax()]) > _STRAY:
            doubt(
                f"No book has this profile's volume, volatility and depth together. At "
                f"{session.clock(worst * session.seconds / len(missed))} the depth comes out "
                f"{np.exp(missed[worst]):.2f} times that stated."
            )
    return _in(market, session)


def rehearsed(market: Market) -> Market:
    """With its events at the rate at which whole days have its volume."""
    day = market.session
    if not (day and day.has_shape and market.events_per_hour * day.seconds / HOUR < _LONGEST_DAY):
        return market
    alike = _in(market, dataclasses.replace(day, day_deviation=0.0))
    volume = simulate(alike, day.seconds, _PATHS).final["volume"].mean()
    factor = np.clip(market.expected_volume(day.seconds)[0] / volume, 1 - _STRAY, 1 + _STRAY)
    events = tuple(np.round(factor * np.array(day.events), 6).tolist())
    return _in(market, dataclasses.replace(day, events=events))


def _in(market: Market, session: Session) -> Market:
    assert market.anchor is not None
    return dataclasses.replace(market, anchor=dataclasses.replace(market.anchor, session=session))


def _factors(market: Market, push: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`Period.events` and `Period.trades`. Tables by state have only the first.

    Volume is raised mostly by more events, since more trades alone would soon drain the book. It is
    lowered mostly by fewer trades, since the pull makes up for missing events.
    """
    if not market.order_flow:
        return np.exp(push), 0 * push
    return np.exp(np.maximum(push, push / 4)), np.minimum(push, push / 4)


def _logs(market: Market, push: float = 0.0, log_pace: float = 0.0) -> Float64[np.ndarray, "3"]:
    """Of the fragility, the depth and the events a tick², in a session of one such period."""
    one = np.ones(1)
    period = Period(one, one * np.exp(log_pace / 2), one, *_factors(market, push * one), 0 * one)  # type: ignore[arg-type]
    found = measured(market, _PATHS, 0, TimeOfDay.build(period, 86_400, 0, 0))
    return np.log([found.figures.fragility, found.figures.depth, found.events_per_hour])


def _responses(effect: Callable[[float], np.ndarray], wanted: np.ndarray) -> np.ndarray:
    """Rising pushes and their two effects, as far as it takes to reach the `wanted` fragilities."""
    rows = [(0.0, 0.0, 0.0)]
    for sign, end in ((1, wanted.min()), (-1, wanted.max())):
        reached = 0.0
        for push in sign * _STEP * np.arange(1, _MOST_STEPS + 1):
            if sign * (reached - end) <= 0.01:
                break
            fragility, depth = effect(push)
            if sign * (reached - fragility) > 0:
                rows.append((push, reached := fragility, depth))
    return np.transpose(sorted(rows))
