"""Give an anchored market the intraday profile of a session.

A period's volatility sets the pace of the fair price, and its depth the size of every order. Volume
then follows, unless the period's fragility differs from the day's. To change that, the period gets
a *boost* of its event rate and of the odds of trades, as large as a few pilot runs show to be
needed. A last run of whole days corrects their volume.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64, Int64

from qrjax.calibration.tuning.anchor_settings import anchor_of, with_anchor
from qrjax.calibration.tuning.pilot_runs import measure_figures, steady_day
from qrjax.errors import QrjaxError
from qrjax.market.market import Market
from qrjax.market.session import Session
from qrjax.model.influences.impact_law import HOUR

ByPeriod = Float64[np.ndarray, " periods"]

_PROBE_STEP = 0.4
"""Neighbouring probes differ by this much in the log of a factor."""
_MOST_PROBES = 6
_PATHS_A_PROBE = 256

_DEPTH_TOLERANCE = 0.1
"""A period whose log depth is further off than this counts as missed."""
_WORST_DEPTH_FACTOR = 2.0
"""A stated profile is refused if the depth of a period is off by more than this factor."""
_NOTE_ENDING = " times that of the profile"

_FEW_SHARES = 10
"""Under this MES, rounding to whole shares keeps the depth from following the sizes."""
_ROUNDING_JUMP = np.log([1.499, 1.501])
"""Between these factors on sizes, an order of one share becomes one of two."""

_EVENTS_A_DAY = 100_000
"""The run of whole days shortens a day that has more events than this."""
_EVENTS_OF_ALL_DAYS = 64 * _EVENTS_A_DAY
_MOST_DAYS = 1024


def with_session(market: Market, session: Session) -> Market:
    """Copy a market into a session, whose factors on the order flow are found here.

    If the depth of a period cannot be reached, the provenance says so under `missed`.
    """
    session, depth_errors = _tune(market, session)
    return _install(market, session, depth_errors)


def with_stated_session(market: Market, session: Session) -> Market:
    """Do as `with_session` does, but refuse a profile whose depth is missed by far."""
    session, depth_errors = _tune(market, session)
    if np.abs(depth_errors).max() > np.log(_WORST_DEPTH_FACTOR):
        raise QrjaxError(
            "No book has this profile's volume, volatility and depth together: "
            f"{_describe_worst(session, depth_errors)}. Give longer periods, or a `volatility` "
            "column that rises and falls with the volume, about as its square root."
        )
    return _install(market, session, depth_errors)


def _tune(market: Market, session: Session) -> tuple[Session, ByPeriod]:
    """Return the session with its factors, and the error that is left in each log depth."""
    if not session.has_shape:
        return session, np.zeros(1)
    prober = _Prober(market)
    log_paces = 2 * np.log(session.volatility)
    log_depths = np.log(session.depth)
    log_fragilities = log_paces + log_depths - np.log(session.volume)

    rounding = None
    if market.mes[0] < _FEW_SHARES and np.ptp(log_depths) >= _DEPTH_TOLERANCE:
        rounding = prober.size_curve(log_depths)
        log_fragilities -= rounding.fragilities[rounding.nearest(log_depths)]

    # Fragility falls as the boost rises, and `interp` needs a rising curve.
    curve = prober.boost_curve(log_fragilities)
    boosts = np.interp(-log_fragilities, -curve.fragilities, curve.settings)

    # Volume decides costs, so a fragility that is out of reach is paid for in depth.
    depth_errors = np.interp(boosts, curve.settings, curve.fragilities) - log_fragilities
    log_sizes = log_depths + depth_errors - np.interp(boosts, curve.settings, curve.depths)
    if rounding is not None:
        nearest = rounding.nearest(log_sizes)
        depth_errors += rounding.depths[nearest] - log_sizes
        log_sizes = rounding.settings[nearest]

    factors = _BoostFactors.of(market, boosts)
    events = factors.events / np.exp(prober.excess_events(log_paces))
    session = dataclasses.replace(
        session,
        sizes=_as_shape(np.exp(log_sizes)),
        events=_as_shape(events),
        trades=_as_shape(factors.trades),
    )
    events = events * _volume_correction(market, session)
    return dataclasses.replace(session, events=_as_shape(events)), depth_errors


class _BoostFactors(NamedTuple):
    """What boosts come to as `Period.events` and `Period.trades`."""

    events: ByPeriod
    trades: ByPeriod

    @classmethod
    def of(cls, market: Market, boosts: ByPeriod) -> "_BoostFactors":
        if not market.order_flow:  # tables by state cannot change the odds of trades by period
            return cls(events=np.exp(boosts), trades=0 * boosts)
        # Volume is raised mostly by more events, since more trades alone would drain the book. It
        # is lowered mostly by fewer trades, since the pull makes up for missing events.
        return cls(
            events=np.exp(np.maximum(boosts, boosts / 4)),
            trades=np.minimum(boosts, boosts / 4),
        )


class _Response(NamedTuple):
    """The logs of what a market shows in one period, or their changes from the average period."""

    fragility: float
    depth: float
    events: float
    """The number of events for each tick² of the fair price's variance."""


class _Curve(NamedTuple):
    """How log fragility and log depth change with one setting of a period, in rising order."""

    settings: Float64[np.ndarray, " points"]
    fragilities: Float64[np.ndarray, " points"]
    depths: Float64[np.ndarray, " points"]

    @classmethod
    def through(cls, responses: dict[float, _Response]) -> "_Curve":
        settings = sorted(responses)
        return cls(
            settings=np.array(settings),
            fragilities=np.array([responses[x].fragility for x in settings]),
            depths=np.array([responses[x].depth for x in settings]),
        )

    def nearest(self, log_depths: ByPeriod) -> Int64[np.ndarray, " periods"]:
        """Return the point whose depth is nearest to each of `log_depths`."""
        return np.abs(log_depths[:, None] - self.depths).argmin(axis=1)


class _Prober:
    """Measures how a market responds to the settings of a period, by runs on one seed."""

    def __init__(self, market: Market) -> None:
        self._market = market
        self._average = self._measure(boost=0.0, log_pace=0.0, log_size=0.0)

    def boost_curve(self, log_fragilities: ByPeriod) -> _Curve:
        """Probe boosts in both directions, as far as it takes to reach these fragilities."""
        responses = {0.0: _Response(fragility=0.0, depth=0.0, events=0.0)}
        for direction, goal in ((1, log_fragilities.min()), (-1, log_fragilities.max())):
            reached = 0.0
            for boost in direction * _PROBE_STEP * np.arange(1, _MOST_PROBES + 1):
                if direction * (reached - goal) <= 0.01:
                    break
                response = self._respond(boost=boost)
                # A probe that makes no headway is dropped, so that the curve can be inverted.
                if direction * (reached - response.fragility) > 0:
                    responses[boost] = response
                    reached = response.fragility
        return _Curve.through(responses)

    def size_curve(self, log_depths: ByPeriod) -> _Curve:
        """Probe factors on the sizes around these depths, for a book of a few shares."""
        low = log_depths.min() - _PROBE_STEP
        high = log_depths.max() + _PROBE_STEP
        probed = np.union1d(np.linspace(low, high, _MOST_PROBES), _ROUNDING_JUMP)
        coarse = _Curve.through({x: self._respond(log_size=x) for x in probed})

        # No size gives a depth within the jump, so no point of the fine curve may lie there.
        log_sizes = np.union1d(np.linspace(low, high, 100), _ROUNDING_JUMP)
        log_sizes = log_sizes[(log_sizes <= _ROUNDING_JUMP[0]) | (log_sizes >= _ROUNDING_JUMP[1])]
        return _Curve(
            settings=log_sizes,
            fragilities=np.interp(log_sizes, coarse.settings, coarse.fragilities),
            depths=np.interp(log_sizes, coarse.settings, coarse.depths),
        )

    def excess_events(self, log_paces: ByPeriod) -> ByPeriod:
        """Return the log of the factor by which each pace brings more than its share of events.

        The cause is that short waits breed bursts.
        """
        excess = {0.0: 0.0}
        for log_pace in (log_paces.min(), log_paces.max()):
            if abs(log_pace) > _PROBE_STEP:
                excess[log_pace] = self._respond(log_pace=log_pace).events
        probed = sorted(excess)
        return np.interp(log_paces, probed, [excess[x] for x in probed])

    def _respond(
        self, *, boost: float = 0.0, log_pace: float = 0.0, log_size: float = 0.0
    ) -> _Response:
        measured = self._measure(boost=boost, log_pace=log_pace, log_size=log_size)
        return _Response(*np.subtract(measured, self._average))

    def _measure(self, *, boost: float, log_pace: float, log_size: float) -> _Response:
        factors = _BoostFactors.of(self._market, np.array([boost]))
        all_day = steady_day(
            volatility=np.exp(log_pace / 2),
            size=np.exp(log_size),
            events=factors.events[0],
            trades=factors.trades[0],
        )
        run = measure_figures(self._market, paths=_PATHS_A_PROBE, seed=0, time_of_day=all_day)
        return _Response(
            fragility=np.log(run.figures.fragility),
            depth=np.log(run.figures.depth),
            events=np.log(run.events_per_hour),
        )


def _volume_correction(market: Market, session: Session) -> float:
    """Return the market's stated volume over that of whole days in this session."""
    events_a_second = market.events_per_hour / HOUR
    seconds = min(session.seconds, math.ceil(_EVENTS_A_DAY / events_a_second))
    day = dataclasses.replace(session, hours=(0, seconds), start=0.0, day_deviation=0.0)
    time_of_day = day.time_of_day(anchor_of(market).exponent)

    paths = min(round(_EVENTS_OF_ALL_DAYS / (events_a_second * seconds)), _MOST_DAYS)
    run = measure_figures(market, paths=paths, seed=0, time_of_day=time_of_day, seconds=seconds)
    if run.enough_paths > paths:
        paths = run.enough_paths
        run = measure_figures(market, paths=paths, seed=0, time_of_day=time_of_day, seconds=seconds)
    return market.volume_per_hour / run.figures.volume


def _install(market: Market, session: Session, depth_errors: ByPeriod) -> Market:
    """Put in a tuned session, and note what it misses in place of what an earlier one did."""
    provenance = dict(market.provenance)
    earlier = provenance.pop("missed", "").split("; ")
    notes = [note for note in earlier if note and not note.endswith(_NOTE_ENDING)]
    if np.abs(depth_errors).max() > _DEPTH_TOLERANCE:
        notes.append(_describe_worst(session, depth_errors))
    if notes:
        provenance["missed"] = "; ".join(notes)
    return dataclasses.replace(with_anchor(market, session=session), provenance=provenance)


def _describe_worst(session: Session, depth_errors: ByPeriod) -> str:
    period = np.abs(depth_errors).argmax()
    clock = session.clock(period * session.seconds / len(depth_errors))
    return f"the depth at {clock} is {np.exp(depth_errors[period]):.2f}{_NOTE_ENDING}"


def _as_shape(factors: ByPeriod) -> tuple[float, ...]:
    return tuple(np.round(factors, 6).tolist())
