"""Match the paper's feedback to a curve.

The mean curve is nearly linear in the feedback's strength m · ∫G. So each round simulates a few
points around the current guess, regresses the curve on them, and steps to the regression's best
point. That averages Monte Carlo noise where a bisection would be misled by it.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float64
from scipy.optimize import least_squares

from qrjax._host.inputs import arguments
from qrjax.execution.impact.curve import ImpactCurve, Times, end_of_execution
from qrjax.execution.impact.target import Matched, Measure, Target
from qrjax.market.market import Market
from qrjax.paper.order_sizes import typical_child

Point = Float64[np.ndarray, " free"]
"""The strength m / critical m, then log τ and log β if they are free."""

_ROUNDS = ((1.0, 0.125), (0.5, 0.5), (0.3, 1.5))
"""Each round's reach, and its paths as a multiple of `paths`."""
_REACH = {"m": 0.3, "tau": 1.0, "beta": 0.5}
_RANGE = {"m": (0, 20), "tau": np.log([0.25, 1000]), "beta": np.log([0.25, 5])}
_MOST_MOVES = 12


def match_feedback(
    market: Market, target: Target, free: list[str], measure: Measure, paths: int, seed: int
) -> Matched:
    """Search m, and τ and β if they are `free`. `seed` is that of the intervals' resampling."""
    order, times, wanted, absolute, _ = target
    chosen = {arguments.choice("A free parameter", name, _REACH) for name in free}
    names = [name for name in _REACH if name in chosen | {"m"}]
    end = end_of_execution(order, times)

    def market_at(x: Point) -> Market:
        kernel = dict(zip(names[1:], np.exp(x[1:]).tolist(), strict=True))
        shaped = market.with_impact(**kernel)
        return shaped.with_impact(float(x[0]) * shaped.critical_m)

    def curve_at(x: Point, paths: float) -> ImpactCurve:
        return measure(market_at(x), 256 * int(np.ceil(paths / 256)))

    def residual(curve: Times) -> Times:
        # The floor keeps the search out of the region where the peak has changed sign.
        return (
            curve / (1 if absolute else max(curve[end], 1e-3 * np.abs(curve).max(), 1e-9)) - wanted
        )

    low, high = np.array([_RANGE[name] for name in names]).T
    x = np.clip([0.7, *(np.log(getattr(market.kernel, name)) for name in names[1:])], low, high)
    moves, at_rest = 0, False
    for reach, share in _ROUNDS:
        step = reach * np.array([_REACH[name] for name in names])
        while True:
            design = np.clip(x + np.vstack([np.diag(step), -np.diag(step)]), low, high)
            curves = [curve_at(point, share * paths / len(design)) for point in design]
            box = np.maximum(x - 2 * step, low), np.minimum(x + 2 * step, high)
            before, x = x, _best(design, np.array([c.mean for c in curves]), residual, box)
            at_rest = abs(x[0] - before[0]) < 1.9 * step[0]
            if at_rest or (moves := moves + 1) > _MOST_MOVES:
                break

    rng = np.random.default_rng(seed)
    noisy = np.stack([_resampled(curve, rng, 200) for curve in curves], axis=1)
    redrawn = [market_at(_best(design, means, residual, (low, high))) for means in noisy]
    samples = {"m": [c.m_plus for c in redrawn]}
    samples |= {name: [getattr(c.kernel, name) for c in redrawn] for name in names[1:]}
    intervals = {
        n: (float(np.quantile(v, 0.025)), float(np.quantile(v, 0.975))) for n, v in samples.items()
    }

    matched, check = market_at(x), target.require_peak(curve_at(x, paths))
    problems = _problems(names, x, low, high, at_rest, check)
    note = f"matched to {target.name}"
    note += " (95% interval for m: {:.4g} to {:.4g})".format(*intervals["m"])
    matched = matched.replace(
        feedback_limit=_limit(matched, x, design, curves)
        if order.is_one_sided
        else market.feedback_limit,
        provenance={
            **market.provenance,
            "impact": note,
            "matched_child_shares": round(typical_child(order.shares)),
        },
    )
    return Matched(matched, intervals, check, problems)


def _regression(design: np.ndarray, means: np.ndarray) -> Callable[[Point], Times]:
    coefficients = np.linalg.lstsq(np.column_stack([np.ones(len(design)), design]), means)[0]
    return lambda x: coefficients[0] + x @ coefficients[1:]


def _best(
    design: np.ndarray,
    means: np.ndarray,
    residual: Callable[[Times], Times],
    box: tuple[Point, Point],
) -> Point:
    curve, start = _regression(design, means), design.mean(0)
    # The distance has a pole where the peak is zero, so the strength is scanned before the polish.
    line = [
        np.array([g, *start[1:]]) for g in np.linspace(box[0][0], min(box[1][0], 3 * start[0]), 40)
    ]
    start = min(line, key=lambda x: np.sum(residual(curve(x)) ** 2))
    return least_squares(lambda x: residual(curve(x)), np.clip(start, *box), bounds=box).x


def _resampled(curve: ImpactCurve, rng: np.random.Generator, draws: int) -> np.ndarray:
    return rng.multivariate_normal(curve.mean, curve.covariance, draws, check_valid="ignore")


def _limit(market: Market, x: Point, design: np.ndarray, curves: list[ImpactCurve]) -> float | None:
    """m · ∫G at which the regression's last point would reach zero."""
    curve = _regression(design, np.array([c.mean for c in curves]))
    last = curve(x)[-1]
    slope = curve(x + np.eye(len(x))[0])[-1] - last
    if last <= 0 or slope >= 0:
        return market.feedback_limit
    return float((x[0] - last / slope) * market.critical_m * market.kernel.area())


def _problems(
    names: list[str], x: Point, low: Point, high: Point, at_rest: bool, check: ImpactCurve
) -> tuple[str, ...]:
    problems = [
        f"{name} ended at a bound of the search, so the target may be out of this market's reach."
        for name, edge in zip(names, np.minimum(x - low, high - x) < 1e-3, strict=True)
        if edge
    ]
    if not at_rest:
        problems.append("The search was still moving when it stopped. Use more paths.")
    if check.changes_sign:
        problems.append("With this m the impact changes sign.")
    return tuple(problems)
