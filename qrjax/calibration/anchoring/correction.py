"""Adjust the events of a newly anchored market until its moments are the wanted ones.

Counted tables are averages over the hidden gap. Pulling on them empties queues more often, which
gives too many trades and creates. An order flow with news errs far less, but its gap is not quite
Gaussian. So a few smooth adjustments are tuned by the method of simulated moments, with
Gauss-Newton steps. `docs/notes-anchored-fit.md` gives the objective.
"""

import dataclasses
import itertools
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float64
from scipy.optimize import lsq_linear

from qrjax._host.progress import progress_bar
from qrjax.calibration.tuning.adjustments import Adjustment
from qrjax.calibration.tuning.pilot_runs import (
    START_BOOKS,
    Moments,
    MomentsRun,
    Starts,
    measure_moments,
    trend_of,
)
from qrjax.errors import QrjaxError
from qrjax.market.market import Market
from qrjax.model.events import ADD, CANCEL, CREATE, KINDS, TRADE

Point = Float64[np.ndarray, " free"]
"""The free adjustments, in units of `_SCALES`."""
Residuals = Float64[np.ndarray, " moments"]
"""The log of each moment over its wanted value, in units of its tolerance."""

_SCALES = Adjustment(
    pull=0.7,
    trades=0.2,
    cancels_1=0.1,
    cancels_2=0.1,
    trade_sizes=0.2,
    add_sizes=0.1,
    create_sizes=0.3,
    resilience=0.2,
    creates=0.3,
    whole_queues=0.3,
    leaps=0.6,
)
"""An adjustment of this size costs as much as a moment that is one tolerance off."""
_LONGEST_STEP = 1.5
_FURTHEST = 10.0
_WEAKEST_PULL = 0.4
"""Under this share of the usual pull, the price would trail an own order's impact by minutes."""
_STRONGEST_PULL = 4.0

_STEPS = 6
_ROUGH_STEPS = 2
_STEPS_WITH_NEW_SLOPES = (0, 2)
_LAST_SEED = 10
_PATHS = 512
_PATHS_FOR_SLOPES = 256

# Tolerances, as logs of ratios.
_FLOW_TOLERANCE = 0.02
_VOLUME_TOLERANCE = 0.01
_QUEUE_TOLERANCE = 0.05
_VARIANCE_TOLERANCE = 0.05
_SPREAD_TOLERANCE = 0.015
_TREND_TOLERANCE = 0.02
_TIGHT_CREATE_TOLERANCE = 0.03
_LACKING_CREATE_TOLERANCE = 0.1
_LOOSE_CREATE_TOLERANCE = 0.2

_MISSED = 0.15
"""A moment that stays off by more than this share counts as missed."""


def correct(market: Market, wanted: Moments, free: tuple[str, ...], *, progress: bool) -> Market:
    """Tune the `free` fields of `Adjustment`, and give the market stationary starts.

    If the depth or the share of a kind of event is missed, the provenance says so.

    Raises:
        QrjaxError: If the event rate, the traded volume or the spread is missed.
    """
    tuned, got = _Problem(wanted, free, _TIGHT_CREATE_TOLERANCE).solve(market, progress)
    # Longer queues empty less often, so the search pays for fewer creates with too much depth. If
    # the creates stay too many even so, the depth is the one to get right.
    has_excess_creates = got.kind_shares[CREATE] > wanted.kind_shares[CREATE]
    is_too_deep = got.queues[0] > (1 + _QUEUE_TOLERANCE) * wanted.queues[0]
    if has_excess_creates and is_too_deep:
        tuned, got = _Problem(wanted, free, _LOOSE_CREATE_TOLERANCE).solve(market, progress)
    _check_rates(got, wanted)

    # How the paper's feedback was set no longer holds, since a law has taken its place.
    provenance = {key: value for key, value in tuned.provenance.items() if key != "impact"}
    misses = []
    for kind, share, wanted_share in zip(KINDS, got.kind_shares, wanted.kind_shares, strict=True):
        misses += _describe_miss(f"share of {kind}s", share, wanted_share)
    misses += _describe_miss("depth", got.queues[0], wanted.queues[0])
    if misses:
        note = f"once anchored, it has {', '.join(misses)}"
        earlier = provenance.get("missed")
        provenance["missed"] = f"{earlier}; {note}" if earlier else note
    return dataclasses.replace(tuned, provenance=provenance)


def correct_roughly(market: Market, wanted: Moments, free: tuple[str, ...]) -> Market:
    """Take the first steps of `correct`, so that other tuning can start from near its end."""
    problem = _Problem(wanted, free, _TIGHT_CREATE_TOLERANCE)
    market, point = problem.search(market, _ROUGH_STEPS, progress=False)
    return problem.adjust(market, point)


def _check_rates(got: Moments, wanted: Moments) -> None:
    misses = _describe_miss("event rate", got.events_per_hour, wanted.events_per_hour)
    misses += _describe_miss("traded volume", got.volume_per_hour, wanted.volume_per_hour)
    if wanted.spread and got.spread:
        misses += _describe_miss("spread", got.spread, wanted.spread)
    if misses:
        raise QrjaxError(
            f"Once anchored, this market has {', '.join(misses)} that it should have, so its costs "
            "would be wrong. Its order flow cannot follow such a volatility, or is known from too "
            "few trades. Check the volatility, fit more data, or state its figures to "
            "`qrjax build`."
        )


def _describe_miss(name: str, got: float, wanted: float) -> list[str]:
    """Return one phrase if the moment is missed, and else none."""
    if wanted > 0 and abs(got / wanted - 1) > _MISSED:
        return [f"{got / wanted:.2f} times the {name}"]
    return []


@dataclass(frozen=True)
class _Problem:
    wanted: Moments
    free: tuple[str, ...]
    """The fields of `Adjustment` that may change."""
    excess_create_tolerance: float

    def solve(self, market: Market, progress: bool) -> tuple[Market, Moments]:
        """Return the tuned market and its moments."""
        market, point = self.search(market, _STEPS, progress)
        market = self._restart(market, self._run(market, point, _LAST_SEED - 1, START_BOOKS))
        final = self._run(market, point, _LAST_SEED, START_BOOKS).moments
        market = Starts.of(market).with_spread(final.spread or market.spread).apply(market)
        tuned = dataclasses.replace(
            self.adjust(market, point),
            events_per_hour=final.events_per_hour,
            volume_per_hour=final.volume_per_hour,
        )
        return tuned, final

    def search(self, market: Market, steps: int, progress: bool) -> tuple[Market, Point]:
        """Return the market without its adjustments, and those."""
        point = np.zeros(len(self.free))
        seeds = itertools.count()

        # `market` takes up each run's final states and event rate. The adjustments are kept apart
        # in `point`, and applied anew for each run.
        with progress_bar("Anchoring", steps, show=progress) as advance:
            market = self._restart(market, self._run(market, point, next(seeds)))
            for step in range(steps):
                run = self._run(market, point, next(seeds))
                market = self._restart(market, run)
                if step in _STEPS_WITH_NEW_SLOPES:
                    slopes = self._slopes(market, point, next(seeds))
                aim = self._gauss_newton(point, self._residuals(run.moments), slopes)
                # Half steps at the end average the noise of several runs.
                gain = 1 if step <= _STEPS_WITH_NEW_SLOPES[-1] else 0.5
                point = point + gain * (aim - point)
                advance(1)
        return market, point

    def adjust(self, market: Market, point: Point) -> Market:
        sizes = {name: point[i] * getattr(_SCALES, name) for i, name in enumerate(self.free)}
        return Adjustment(**sizes).apply(market)

    def _run(self, market: Market, point: Point, seed: int, paths: int = _PATHS) -> MomentsRun:
        return measure_moments(
            self.adjust(market, point),
            self.wanted.events_per_hour,
            paths=paths,
            seed=seed,
            clustering=not self.wanted.variances,
        )

    def _restart(self, market: Market, run: MomentsRun) -> Market:
        """Start the market where a run ended, and scale its waits to the wanted event rate."""
        mean_waits = market.mean_waits * run.moments.events_per_hour / self.wanted.events_per_hour
        return run.starts.apply(dataclasses.replace(market, mean_waits=mean_waits))

    def _slopes(
        self, market: Market, point: Point, seed: int
    ) -> Float64[np.ndarray, "moments free"]:
        """Take central differences on one seed."""
        columns = []
        for step in np.eye(len(point)):
            above = self._run(market, point + step, seed, _PATHS_FOR_SLOPES).moments
            below = self._run(market, point - step, seed, _PATHS_FOR_SLOPES).moments
            columns.append((self._residuals(above) - self._residuals(below)) / 2)
        return np.column_stack(columns)

    def _residuals(self, got: Moments) -> Residuals:
        wanted = self.wanted
        residuals = []

        def compare(value: float, target: float, tolerance: float) -> None:
            residuals.append(np.log((value + 1e-9) / (target + 1e-9)) / tolerance)

        for kind in (ADD, CANCEL, TRADE):
            compare(got.kind_shares[kind], wanted.kind_shares[kind], _FLOW_TOLERANCE)

        # The pull adds creates. Where tables by state lack them, only flicker would mend that.
        has_excess = got.kind_shares[CREATE] > wanted.kind_shares[CREATE]
        lacking = _LACKING_CREATE_TOLERANCE if wanted.spread else _LOOSE_CREATE_TOLERANCE
        tolerance = self.excess_create_tolerance if has_excess else lacking
        compare(got.kind_shares[CREATE], wanted.kind_shares[CREATE], tolerance)

        # The volume is judged at the wanted event rate, to which `_restart` scales the waits.
        pace = got.events_per_hour / wanted.events_per_hour
        compare(got.volume_per_hour / pace, wanted.volume_per_hour, _VOLUME_TOLERANCE)

        for level in np.flatnonzero(wanted.queues):
            compare(got.queues[level], wanted.queues[level], _QUEUE_TOLERANCE)
        if wanted.spread and got.spread:
            compare(got.spread, wanted.spread, _SPREAD_TOLERANCE)
        if wanted.most_trend:
            trend = trend_of(got.variances)
            compare(max(trend, wanted.most_trend), wanted.most_trend, _TREND_TOLERANCE)
        for horizon, variance in got.variances.items():
            if horizon in wanted.variances:
                compare(variance, wanted.variances[horizon], _VARIANCE_TOLERANCE)
        return np.array(residuals)

    def _gauss_newton(
        self, point: Point, residuals: Residuals, slopes: Float64[np.ndarray, "moments free"]
    ) -> Point:
        """Take one bounded step of least squares, which also draws the point toward 0."""
        is_pull = np.array(self.free) == "pull"
        weakest = 1 if self.wanted.most_trend else _WEAKEST_PULL
        low = np.where(is_pull, np.log(weakest) / _SCALES.pull, -_FURTHEST)
        high = np.where(is_pull, np.log(_STRONGEST_PULL) / _SCALES.pull, _FURTHEST)
        lowest_step = np.maximum(low - point, -_LONGEST_STEP) - 1e-9
        highest_step = np.minimum(high - point, _LONGEST_STEP) + 1e-9

        # Huber's weights keep a moment that is out of reach from dragging the others along.
        weights = np.minimum(1, 3 / np.maximum(np.abs(residuals), 1e-9)) ** 0.5
        design = np.vstack([slopes * weights[:, None], np.eye(len(point))])
        errors = np.concatenate([residuals * weights, point])
        step = lsq_linear(design, -errors, bounds=(lowest_step, highest_step)).x
        return np.clip(point + step, low, high)
