"""Least squares over some of an impact law's parameters, with their errors."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Float64

from qrjax._host.inputs import arguments
from qrjax.model.influences.impact_law import BOUNDS, ImpactLaw

Residuals = Callable[[ImpactLaw, Any], Float[Array, " n"]]
_RIDGE = 1e-12


def free_parameters(free: Collection[str]) -> list[str]:
    chosen = [
        arguments.choice("A free parameter", x, BOUNDS) for x in arguments.names("free", free)
    ]
    return [name for name in BOUNDS if name in chosen]


class Optimum(NamedTuple):
    estimates: dict[str, float]
    residuals: Float64[np.ndarray, " n"]
    sensitivity: Float64[np.ndarray, "free n"]
    """How the estimates move with each residual."""

    @property
    def stderr(self) -> dict[str, float]:
        """By the sandwich formula, which holds whatever the variance of each residual."""
        n = len(self.residuals)
        variances = self.sensitivity**2 @ self.residuals**2 * n / max(n - len(self.estimates), 1)
        return dict(zip(self.estimates, np.sqrt(variances).tolist(), strict=True))

    def at_bounds(self) -> list[str]:
        return [
            f"{name} ended at its bound of {bound:g}, so the law may not describe this data. "
            "Check its units."
            for name, x in self.estimates.items()
            for bound in BOUNDS[name]
            if abs(x - bound) < 1e-3
        ]


def least_squares(residuals: Residuals, data: Any, law: ImpactLaw, free: list[str]) -> Optimum:
    """Minimise Σ residuals² over the `free` parameters of a law, within their bounds."""
    from scipy import optimize

    def linearised(x: Float64[np.ndarray, " free"]) -> list[np.ndarray]:
        with jax.enable_x64(True):
            return [np.array(part) for part in _linearised(residuals, tuple(free), law, data, x)]

    low, high = np.array([BOUNDS[name] for name in free]).T
    margin = 0.02 * (high - low)
    found = optimize.least_squares(
        lambda x: linearised(x)[0],
        np.clip([getattr(law, name) for name in free], low + margin, high - margin),
        jac=lambda x: linearised(x)[1],
        bounds=(low, high),
        ftol=1e-12,
    )
    x = found.x
    errors, jacobian = linearised(x)
    # A parameter that the others can stand in for has no finite error. The ridge finds those.
    scales = np.linalg.norm(jacobian, axis=0) + 1e-300
    scaled = jacobian / scales
    inverse = np.linalg.inv(scaled.T @ scaled + _RIDGE * np.eye(len(x)))
    is_free = _RIDGE * np.diag(inverse)[:, None] > 1e-3
    sensitivity = np.where(is_free, np.inf, inverse @ scaled.T / scales[:, None])
    return Optimum(dict(zip(free, x.tolist(), strict=True)), errors, -sensitivity)


def intervals_of(
    estimates: dict[str, float], stderr: dict[str, float]
) -> dict[str, tuple[float, float]]:
    margins = {name: 1.96 * error for name, error in stderr.items()}
    return {
        name: (max(x - margins[name], BOUNDS[name][0]), min(x + margins[name], BOUNDS[name][1]))
        for name, x in estimates.items()
    }


@jax.jit(static_argnums=(0, 1))
def _linearised(
    residuals: Residuals, free: tuple[str, ...], law: ImpactLaw, data: Any, x: Float[Array, " free"]
) -> tuple[Float[Array, " n"], Float[Array, "n free"]]:
    def at(x: Float[Array, " free"]) -> Float[Array, " n"]:
        return residuals(law._replace(**dict(zip(free, x, strict=True))), data)

    return at(x), jax.jacfwd(at)(x)
