"""Whether the data pin the impact parameters down."""

import numpy as np
from scipy.stats import chi2

from qrjax.paper.feedback.maximise import BOUNDS


def covariance_of(information: np.ndarray) -> np.ndarray:
    """The inverse of the information matrix if it is positive definite, and else NaN."""
    unit = 1 / np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-300))
    scaled = information * np.outer(unit, unit)
    if not np.isfinite(scaled).all() or np.linalg.eigvalsh(scaled)[0] < 1e-10:
        return np.full_like(information, np.nan)
    return np.linalg.inv(scaled) * np.outer(unit, unit)


def problems_of(
    values: dict[str, float],
    errors: dict[str, float],
    free: tuple[str, ...],
    gain: float,
    converged: bool,
) -> tuple[str, ...]:
    """Each reason, in words, why the estimates should not be used."""
    problems = []
    if gain < (needed := chi2.ppf(0.99, len(free)) / 2):
        problems.append(
            f"The data do not tell the feedback from none: the gain is {gain:.1f}, and chance "
            f"alone can give {needed:.1f}."
        )
    for name in free:
        value, error = values[name], errors[name]
        if name not in BOUNDS and value < 0:
            problems.append(
                f"{name} is negative: here trades follow trades, which is the opposite of the "
                "paper's mean-reverting feedback."
            )
        elif name not in BOUNDS and value < 2 * error:
            problems.append(f"{name} is within two standard errors of zero.")
        elif name in BOUNDS and np.abs(np.log(value / np.array(BOUNDS[name]))).min() < 0.02:
            problems.append(f"{name} ended at a bound of the search, {value:.3g}: hold it fixed.")
        elif name in BOUNDS and error > value / 2:
            problems.append(
                f"{name} lies on a flat ridge: its standard error is over half its value. Hold tau "
                "or beta fixed, or give more days."
            )
    if np.isnan(list(errors.values())).any():
        problems.append("The likelihood is flat or has no proper peak here, so no errors exist.")
    if not converged:
        problems.append("The search did not converge.")
    return tuple(problems)
