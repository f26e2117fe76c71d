"""Give an anchored market the shape of a session.

A period's volatility is the pace of the fair price, and its depth the size of every order. Volume
then follows, unless the period's fragility differs from the day's. To change that, the rate of
events and the odds of trades are pushed as far as a few simulations show to be needed. A rehearsal
of whole days then corrects their volume.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64, Int64

from qrjax.calibration.building.figures import measured
from qrjax.errors import QrjaxError
from qrjax.market.market import Market
from qrjax.market.session import Session
from qrjax.model.influences.impact_law import HOUR
from qrjax.model.influences.time_of_day import Period, TimeOfDay

_STEP = 0.4
_MOST_STEPS = 6
_PATHS = 256
_STRAY = 0.1
"""The error in the log of a period's depth from which it counts as missed."""
_FURTHEST = 2.0
"""The factor on a period's depth beyond which a stated profile is refused."""
_FEW_SHARES = 10
"""An MES below which rounding to whole shares keeps the depth from following the sizes."""
_JUMP = np.log([1.499, 1.501])
"""Between these factors on sizes, an order of one share becomes one of two."""
_REHEARSED_DAY = 100_000
_REHEARSAL = 64 * _REHEARSED_DAY
"""In events: the longest day of a rehearsal, and all its days together."""
_OF_THE_PROFILE = " times that of the profile"

Periods = Float64[np.ndarray, " periods"]


class _Logs(NamedTuple):
    """Of what a market shows in a session of one period."""

    fragility: float
    depth: float
    events: float
    """For each tick² of the fair price's variance."""


class _Rounding(NamedTuple):
    """What factors on the sizes do to a book of a few shares. All are logs."""

    sizes: Float64[np.ndarray, " factors"]
    depths: Float64[np.ndarray, " factors"]
    fragilities: Float64[np.ndarray, " factors"]

    def nearest(self, depths: Periods) -> Int64[np.ndarray, " periods"]:
        return np.abs(depths[:, None] - self.depths).argmin(axis=1)


def with_session(market: Market, session: Session) -> Market:
    """The market in such a session, whose factors on the order flow are found here.

    A period whose depth cannot be reached is noted in the provenance, as `missed`.
    """
    return _shaped(market, session)[0]


def with_stated_session(market: Market, session: Session) -> Market:
    """The same, but a profile whose depth is missed by far is refused."""
    shaped, depths = _shaped(market, session)
    if np.abs(np.log(depths)).max() > np.log(_FURTHEST):
        raise QrjaxError(
            "No book has this profile's volume, volatility and depth together: "
            f"{_worst(session, depths)}. Give longer periods, or a `volatility` column that rises "
            "and falls with the volume, about as its square root."
        )
    return shaped


def _shaped(market: Market, session: Session) -> tuple[Market, Periods]:
    """With each period's depth over that of the profile."""
    if not session.has_shape:
        return _noting(_in(market, session), ""), np.ones(1)
    base = _logs(market)
    paces = 2 * np.log(session.volatility)
    stated = np.log(session.depth)
    rounding = _rounding(market, base, stated)
    wanted = paces + stated - np.log(session.volume)
    wanted -= rounding.fragilities[rounding.nearest(stated)] if rounding else 0

    def effect(push: float) -> np.ndarray:
        return np.subtract(_logs(market, push), base)[:2]

    pushes, fragilities, depths = _responses(effect, wanted)
    push = np.interp(-wanted, -fragilities, pushes)
    missed = np.interp(push, pushes, fragilities) - wanted
    # Volume decides costs, so what cannot be reached is taken from depth.
    sizes = stated + missed - np.interp(push, pushes, depths)
    if rounding:
        nearest = rounding.nearest(sizes)
        missed += rounding.depths[nearest] - sizes
        sizes = rounding.sizes[nearest]
    events, trades = _factors(market, push)

    # Short waits breed bursts, so a faster pace brings more than its share of events.
    ends = [x for x in (paces.min(), paces.max()) if abs(x) > _STEP]
    excess = sorted([(0, 0), *((x, _logs(market, log_pace=x).events - base.events) for x in ends)])
    events /= np.exp(np.interp(paces, *np.transpose(excess)))

    session = dataclasses.replace(
        session, sizes=_rounded(np.exp(sizes)), events=_rounded(events), trades=_rounded(trades)
    )
    session = dataclasses.replace(session, events=_rounded(events * _shortfall(market, session)))
    note = _worst(session, np.exp(missed)) if np.abs(missed).max() > _STRAY else ""
    return _noting(_in(market, session), note), np.exp(missed)


def _rounding(market: Market, base: _Logs, depths: Periods) -> _Rounding | None:
    """Around the logs of these depths. It is None where depth simply follows the sizes."""
    if market.mes[0] >= _FEW_SHARES or np.ptp(depths) < _STRAY:
        return None
    ends = depths.min() - _STEP, depths.max() + _STEP
    tried = np.union1d(np.linspace(*ends, _MOST_STEPS), _JUMP)
    found = [_logs(market, log_size=x) for x in tried]
    sizes = np.union1d(np.linspace(*ends, 100), _JUMP)
    sizes = sizes[(sizes <= _JUMP[0]) | (sizes >= _JUMP[1])]
    return _Rounding(
        sizes=sizes,
        depths=np.interp(sizes, tried, [x.depth - base.depth for x in found]),
        fragilities=np.interp(sizes, tried, [x.fragility - base.fragility for x in found]),
    )


def _shortfall(market: Market, session: Session) -> float:
    """The market's volume over that of whole days in this session. A long day is shortened."""
    assert market.anchor is not None
    events_a_second = market.events_per_hour / HOUR
    seconds = min(session.seconds, math.ceil(_REHEARSED_DAY / events_a_second))
    day = dataclasses.replace(session, hours=(0, seconds), start=0.0, day_deviation=0.0)
    paths = min(round(_REHEARSAL / (events_a_second * seconds)), 4 * _PATHS)
    time_of_day = day.time_of_day(market.anchor.exponent)
    found = measured(market, paths, 0, time_of_day, seconds)
    if found.enough_paths > paths:
        found = measured(market, found.enough_paths, 0, time_of_day, seconds)
    return market.volume_per_hour / found.figures.volume


def _worst(session: Session, depths: Periods) -> str:
    period = np.abs(np.log(depths)).argmax()
    clock = session.clock(period * session.seconds / len(depths))
    return f"the depth at {clock} is {depths[period]:.2f}{_OF_THE_PROFILE}"


def _noting(market: Market, note: str) -> Market:
    """With what this profile misses in place of what an earlier one did."""
    provenance = dict(market.provenance)
    earlier = provenance.pop("missed", "").split("; ")
    kept = [x for x in earlier if not x.endswith(_OF_THE_PROFILE)]
    missed = "; ".join(filter(None, [*kept, note]))
    if missed:
        provenance["missed"] = missed
    return dataclasses.replace(market, provenance=provenance)


def _rounded(factors: Periods) -> tuple[float, ...]:
    return tuple(np.round(factors, 6).tolist())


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


def _logs(market: Market, push: float = 0.0, log_pace: float = 0.0, log_size: float = 0.0) -> _Logs:
    one = np.ones(1)
    events, trades = _factors(market, push * one)
    columns = one, one * np.exp(log_pace / 2), one * np.exp(log_size), events, trades, 0 * one
    period = Period(*columns)  # type: ignore[arg-type]
    found = measured(market, _PATHS, 0, TimeOfDay.build(period, 86_400, 0, 0))
    return _Logs(*np.log([found.figures.fragility, found.figures.depth, found.events_per_hour]))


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
                rows.append((push, fragility, depth))
                reached = fragility
    return np.transpose(sorted(rows))
