"""What an anchored market has beyond its tables: a fair price, a pull toward it, an impact law."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np

from qrjax._host import arguments
from qrjax._host.arguments import show_duration
from qrjax._host.display import Lines
from qrjax.errors import QrjaxError
from qrjax.model.fair_price import FairPrice
from qrjax.model.law import BOUNDS, HOUR, ImpactLaw, OwnImpact
from qrjax.model.pytree import as_array

ASSUMED = "an assumption"

ENOUGH_WINDOWS = 24
"""With fewer separate windows, the variance over a horizon is not taken from the data."""


class Variance(NamedTuple):
    """Of the mid's change over `seconds`, in ticks² a second, from so many separate `windows`."""

    seconds: float
    rate: float
    stderr: float
    windows: float


@dataclass(frozen=True, kw_only=True)
class Anchor:
    """`market.anchor`. Make one with `qrjax.anchor`, and change its law with `Market.with_law`."""

    volatility: float
    """σ: the deviation of the fair price over an hour, in ticks."""
    volatility_stderr: float | None = None
    """None if the volatility was stated, and not estimated."""
    interval: float
    """Seconds between the fair price's steps."""
    pull: float
    """k: the chance, for each tick between the price and its target, that an event closes in."""
    start_gaps: tuple[float, ...]
    """The fair price less the micro-price, for each of the market's `start_books`."""
    observed: tuple[Variance, ...] = ()
    """In the data, if the market was fitted to any."""

    y: float = 0.5
    exponent: float = 0.5
    decay: float = 1 / 3
    linear_below: float
    """These four are those of `ImpactLaw`."""
    basis: str = ASSUMED
    """Where Y came from, in words."""

    def __post_init__(self) -> None:
        for name in ("volatility", "interval", "pull", "linear_below"):
            arguments.positive(name, getattr(self, name))
        for name, (low, high) in BOUNDS.items():
            if not low <= arguments.number(name, value := getattr(self, name)) <= high:
                raise QrjaxError(f"The law's {name} must be from {low:g} to {high:g}, not {value}.")
        if not np.isfinite(self.start_gaps).all():
            raise QrjaxError("start_gaps holds a value that is not finite.")

    @classmethod
    def from_stored(cls, fields: dict[str, Any]) -> "Anchor":
        observed = tuple(Variance(*x) for x in fields.pop("observed"))
        return cls(**fields, observed=observed)

    @property
    def caveat(self) -> str:
        """What stands beside every cost."""
        return f"Y = {self.y:.3g} is {self.basis}"

    @property
    def step(self) -> float:
        """How far the fair price moves in one step, in ticks."""
        return self.volatility * math.sqrt(self.interval / HOUR)

    def law(self, volume: float) -> ImpactLaw:
        shape = (self.y, self.exponent, self.decay)
        return ImpactLaw(*map(float, (*shape, self.volatility, max(volume, 1), self.linear_below)))

    def fair_price(self) -> FairPrice:
        return FairPrice(*map(as_array, (self.step, self.interval, self.start_gaps)))

    def own_impact(self, volume: float) -> OwnImpact:
        values = (_amplitudes(self.law(volume)), self.exponent, self.linear_below)
        return OwnImpact(*map(as_array, values))

    def lines(self, basis_points: float) -> Lines:
        """A description. One tick is so many `basis_points`."""
        error = self.volatility_stderr
        volatility = f"{self.volatility:.3g}" + ("" if error is None else f" ± {error:.2g}")
        return [
            (
                "fair price",
                f"volatility {volatility} ticks an hour "
                f"({self.volatility * basis_points:.3g} bps), "
                f"{'as stated' if error is None else 'estimated'}; "
                f"a step every {show_duration(self.interval)}",
            ),
            ("pull", f"{self.pull:.3g} of events for each tick from the target"),
            (
                "impact law",
                f"{self.caveat}; exponent {self.exponent:.3g}; decay {self.decay:.3g} in an hour; "
                f"linear below {self.linear_below:,.0f} shares",
            ),
        ]


@lru_cache(maxsize=1024)
def _amplitudes(law: ImpactLaw) -> np.ndarray:
    """In float64 whatever JAX's mode, so that the mode changes no path."""
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        return np.asarray(jax.jit(ImpactLaw.amplitudes)(law))
