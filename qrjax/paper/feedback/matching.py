"""Match the paper's feedback to a metaorder's impact curve.

The mean curve is nearly linear in the feedback's strength m · ∫G. So each round simulates a few
points around the current guess, regresses the curve on them, and steps to the regression's best
point. That averages Monte Carlo noise where a bisection would be misled by it.
"""

from collections.abc import Callable, Collection
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float64

from qrjax._host.inputs import arguments
from qrjax.market.market import Market

Curve = Float64[np.ndarray, " times"]
Point = Float64[np.ndarray, " free"]
"""The strength, which is m over the critical m, and then log τ and log β if they are free."""


class MeasuredCurve(Protocol):
    """The mean impact in ticks at each time, with the covariance of its Monte Carlo noise."""

    @property
    def mean(self) -> Curve: ...

    @property
    def covariance(self) -> Float64[np.ndarray, "times times"]: ...


class FeedbackMatch(NamedTuple):
    market: Market
    """The market with the feedback that matches best."""
    intervals: dict[str, tuple[float, float]]
    """A 95% interval for the Monte Carlo noise in each parameter that was searched."""
    feedback_limit: float | None
    """The m · ∫G at which the curve would end at zero, if more feedback leads there."""
    problems: list[str]


class _Box(NamedTuple):
    low: Point
    high: Point


class _Round(NamedTuple):
    reach: float
    """How far its points lie from the guess, as a multiple of `_REACH`."""
    paths: float
    """The paths of all its points together, as a multiple of `paths`."""


_ROUNDS = (
    _Round(reach=1.0, paths=0.125),
    _Round(reach=0.5, paths=0.5),
    _Round(reach=0.3, paths=1.5),
)
_REACH = {"m": 0.3, "tau": 1.0, "beta": 0.5}
_RANGE = {"m": (0, 20), "tau": np.log([0.25, 1000]), "beta": np.log([0.25, 5])}
_FIRST_STRENGTH = 0.7
_MOST_MOVES = 12
_RESAMPLES = 200


def match_feedback(
    market: Market,
    wanted: Curve,
    measure: Callable[[Market, float], MeasuredCurve],
    *,
    peak_index: int | None,
    free: Collection[str],
    paths: int,
    seed: int,
) -> FeedbackMatch:
    """Search for the feedback under which a simulated curve is nearest to the `wanted` one.

    Args:
        market: Its kernel is where the search starts.
        wanted: The impact at each time.
        measure: Simulates the order in a market, on at least so many new paths.
        peak_index: A curve is divided by its value here before it is compared. None compares ticks.
        free: Any of "m", "tau" and "beta". m is always searched.
        paths: The search takes about twice as many.
        seed: The seed of the resampling that gives the intervals.
    """
    chosen = [arguments.choice("A free parameter", name, _REACH) for name in free]
    kernel_names = [name for name in ["tau", "beta"] if name in chosen]
    names = ["m", *kernel_names]

    def market_at(point: Point) -> Market:
        kernel = dict(zip(kernel_names, np.exp(point[1:]).tolist(), strict=True))
        with_kernel = market.with_impact(**kernel)
        return with_kernel.with_impact(float(point[0]) * with_kernel.critical_m)

    def residuals(curve: Curve) -> Curve:
        if peak_index is None:
            return curve - wanted
        # The floor keeps the search out of the region where the peak has changed sign.
        return curve / max(curve[peak_index], 1e-3 * np.abs(curve).max(), 1e-9) - wanted

    bounds = _Box(*np.transpose([_RANGE[name] for name in names]))
    log_kernel = np.log([getattr(market.kernel, name) for name in kernel_names])
    guess = np.clip([_FIRST_STRENGTH, *log_kernel], *bounds)
    moves = 0
    for stage in _ROUNDS:
        step = stage.reach * np.array([_REACH[name] for name in names])
        # A round is repeated while its best point lies at the edge of the region that it trusts.
        while True:
            points = np.clip(guess + np.vstack([np.diag(step), -np.diag(step)]), *bounds)
            paths_a_point = stage.paths * paths / len(points)
            curves = [measure(market_at(point), paths_a_point) for point in points]
            regression = _Regression.fit(points, np.array([curve.mean for curve in curves]))
            trusted = _Box(
                low=np.clip(guess - 2 * step, *bounds), high=np.clip(guess + 2 * step, *bounds)
            )
            best = regression.best_point(residuals, trusted)
            # The trusted region ends two steps away, so a shorter move did not reach its edge.
            is_at_rest = abs(best[0] - guess[0]) < 1.9 * step[0]
            guess = best
            if not is_at_rest:
                moves += 1
            if is_at_rest or moves > _MOST_MOVES:
                break

    resampled = [
        market_at(_Regression.fit(points, means).best_point(residuals, bounds))
        for means in _resample(curves, seed)
    ]
    intervals = {"m": _interval([each.m_plus for each in resampled])}
    for name in kernel_names:
        intervals[name] = _interval([getattr(each.kernel, name) for each in resampled])

    matched = market_at(guess)
    return FeedbackMatch(
        market=matched,
        intervals=intervals,
        feedback_limit=_feedback_limit(matched, guess, regression),
        problems=_problems(names, guess, bounds, is_at_rest=is_at_rest),
    )


def _problems(names: list[str], point: Point, bounds: _Box, *, is_at_rest: bool) -> list[str]:
    """List the reasons not to trust the point at which a search ended."""
    distances = np.minimum(point - bounds.low, bounds.high - point)
    problems = [
        f"{name} ended at a bound of the search, so the target may be out of this market's reach."
        for name, distance in zip(names, distances, strict=True)
        if distance < 1e-3
    ]
    if not is_at_rest:
        problems.append("The search was still moving when it stopped. Use more paths.")
    return problems


class _Regression(NamedTuple):
    """The mean curve as a linear function of the point."""

    intercept: Curve
    slopes: Float64[np.ndarray, "free times"]
    centre: Point
    """The mean of the points that it was fitted to."""

    @classmethod
    def fit(
        cls, points: Float64[np.ndarray, "points free"], means: Float64[np.ndarray, "points times"]
    ) -> "_Regression":
        design = np.column_stack([np.ones(len(points)), points])
        coefficients = np.linalg.lstsq(design, means)[0]
        return cls(intercept=coefficients[0], slopes=coefficients[1:], centre=points.mean(0))

    def curve_at(self, point: Point) -> Curve:
        return self.intercept + point @ self.slopes

    def best_point(self, residuals: Callable[[Curve], Curve], box: _Box) -> Point:
        from scipy.optimize import least_squares

        def residuals_at(point: Point) -> Curve:
            return residuals(self.curve_at(point))

        # The distance has a pole where the peak is zero, so the strength is scanned first.
        strengths = np.linspace(box.low[0], min(box.high[0], 3 * self.centre[0]), 40)
        scan = [np.array([strength, *self.centre[1:]]) for strength in strengths]
        start = min(scan, key=lambda point: np.sum(residuals_at(point) ** 2))
        return least_squares(residuals_at, np.clip(start, *box), bounds=box).x


def _resample(
    curves: list[MeasuredCurve], seed: int
) -> Float64[np.ndarray, "resamples points times"]:
    """Draw the mean curves that other paths might have given."""
    rng = np.random.default_rng(seed)
    draws = [
        rng.multivariate_normal(curve.mean, curve.covariance, _RESAMPLES, check_valid="ignore")
        for curve in curves
    ]
    return np.stack(draws, axis=1)


def _interval(samples: list[float]) -> tuple[float, float]:
    low, high = np.quantile(samples, [0.025, 0.975]).tolist()
    return low, high


def _feedback_limit(matched: Market, point: Point, regression: _Regression) -> float | None:
    final_impact = regression.curve_at(point)[-1]
    slope = regression.slopes[0, -1]
    if final_impact <= 0 or slope >= 0:
        return None
    strength = point[0] - final_impact / slope
    return float(strength * matched.critical_m * matched.kernel.area())
