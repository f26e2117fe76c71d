"""Least squares over some of an impact law's parameters, with their errors."""

from collections.abc import Callable, Collection
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float, Float64

from qrjax._host.inputs import arguments
from qrjax.model.influences.impact_law import BOUNDS, ImpactLaw

Data = TypeVar("Data")
Residuals = Callable[[ImpactLaw, Data], Float[Array, " n"]]

_RIDGE = 1e-12


def free_parameters(free: Collection[str]) -> list[str]:
    """Check a user's choice of parameters, and put it in the law's order."""
    names = arguments.names("free", free)
    chosen = {arguments.choice("A free parameter", name, BOUNDS) for name in names}
    return [name for name in BOUNDS if name in chosen]


class Optimum(NamedTuple):
    estimates: dict[str, float]
    residuals: Float64[np.ndarray, " n"]
    sensitivity: Float64[np.ndarray, "free n"]
    """How the estimates move with each residual."""

    @property
    def stderr(self) -> dict[str, float]:
        """The errors by the sandwich formula, which holds whatever each residual's variance."""
        count = len(self.residuals)
        freedom = max(count - len(self.estimates), 1)
        variances = self.sensitivity**2 @ self.residuals**2 * count / freedom
        return dict(zip(self.estimates, np.sqrt(variances).tolist(), strict=True))

    def at_bounds(self) -> list[str]:
        """Return a caution for each estimate that ended at one of its bounds."""
        cautions = []
        for name, estimate in self.estimates.items():
            for bound in BOUNDS[name]:
                if abs(estimate - bound) < 1e-3:
                    cautions.append(
                        f"{name} ended at its bound of {bound:g}, so the law may not describe this "
                        "data. Check its units."
                    )
        return cautions


def least_squares(
    residuals: Residuals[Data], data: Data, law: ImpactLaw, free: list[str]
) -> Optimum:
    """Minimise Σ residuals² over the `free` parameters of a law, within their bounds."""
    from scipy import optimize

    def linearised(x: Float64[np.ndarray, " free"]) -> _Linearised:
        with jax.enable_x64(True):
            return _linearised(residuals, tuple(free), law, data, x)

    low = np.array([BOUNDS[name][0] for name in free])
    high = np.array([BOUNDS[name][1] for name in free])
    margin = 0.02 * (high - low)
    start = np.clip([getattr(law, name) for name in free], low + margin, high - margin)
    found = optimize.least_squares(
        lambda x: np.array(linearised(x).residuals),
        start,
        jac=lambda x: np.array(linearised(x).jacobian),
        bounds=(low, high),
        ftol=1e-12,
    )
    return Optimum(
        estimates=dict(zip(free, found.x.tolist(), strict=True)),
        residuals=found.fun,
        sensitivity=-_pseudo_inverse(found.jac),
    )


def intervals_of(
    estimates: dict[str, float], stderr: dict[str, float]
) -> dict[str, tuple[float, float]]:
    """Return the 95% interval of each estimate, cut to the parameter's bounds."""
    intervals = {}
    for name, estimate in estimates.items():
        low, high = BOUNDS[name]
        margin = 1.96 * stderr[name]
        intervals[name] = (max(estimate - margin, low), min(estimate + margin, high))
    return intervals


class _Linearised(NamedTuple):
    residuals: Float[Array, " n"]
    jacobian: Float[Array, "n free"]


@jax.jit(static_argnums=(0, 1))
def _linearised(
    residuals: Residuals[Data],
    free: tuple[str, ...],
    law: ImpactLaw,
    data: Data,
    x: Float[Array, " free"],
) -> _Linearised:
    def at(x: Float[Array, " free"]) -> Float[Array, " n"]:
        return residuals(law._replace(**dict(zip(free, x, strict=True))), data)

    return _Linearised(residuals=at(x), jacobian=jax.jacfwd(at)(x))


def _pseudo_inverse(jacobian: Float64[np.ndarray, "n free"]) -> Float64[np.ndarray, "free n"]:
    """Return (JᵀJ)⁻¹Jᵀ, with an infinite row for a parameter that the others can stand in for."""
    scales = np.linalg.norm(jacobian, axis=0) + 1e-300
    scaled = jacobian / scales
    inverse = np.linalg.inv(scaled.T @ scaled + _RIDGE * np.eye(len(scales)))
    # Only the ridge keeps the variance of such a parameter finite, at about 1 / ridge.
    is_unidentified = _RIDGE * np.diag(inverse) > 1e-3
    return np.where(is_unidentified[:, None], np.inf, inverse @ scaled.T / scales[:, None])
