"""Fit an anchored market's impact law to a desk's own past orders."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Array, Float

from qrjax._host.display import Displayed, Lines
from qrjax._host.figures import BLUE, Z_95, finish, new_figure, set_log_scales
from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax.calibration.impact.least_squares import free_parameters, intervals_of, least_squares
from qrjax.calibration.impact.past_orders import PastOrders, read_past_orders
from qrjax.errors import QrjaxError
from qrjax.experiment.assumptions import Assumptions
from qrjax.market.loading import load
from qrjax.market.market import Market
from qrjax.model.influences.impact_law import BOUNDS, HOUR, ImpactLaw

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


FEWEST_ORDERS = 20
_OUTLIER = 30.0
"""Times the median miss."""
_TOO_VAGUE = {"decay": 0.15, "exponent": 0.15}
"""With a larger standard error the orders do not tell a parameter, so by default it is held."""


@dataclass(frozen=True, repr=False, eq=False)
class LawFit(Displayed):
    """The result of `fit_law`."""

    market: Market
    """With the fitted law."""
    estimates: dict[str, float]
    """Of those of "y", "exponent" and "decay" that were fitted."""
    stderr: dict[str, float]
    """Of each estimate."""
    notes: tuple[str, ...]
    """What was held, and what looks doubtful."""
    _orders: PastOrders
    _spread_cost: float

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """The 95% interval of each estimate."""
        return intervals_of(self.estimates, self.stderr)

    @property
    def assumptions(self) -> Assumptions:
        """The market at whose volatility and volume the orders are taken to have traded."""
        return Assumptions.without_orders(self.market)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each order, with the slippage that the fitted law expects."""
        import pandas as pd

        shares, seconds, slippage = self._orders
        expected = np.asarray(self.market.law.steady_cost(shares, seconds)) + self._spread_cost
        columns = {"shares": shares, "duration_s": seconds, "slippage_ticks": slippage}
        return self.assumptions.label(pd.DataFrame(columns | {"expected_ticks": expected}))

    def plot(self) -> "Figure":
        """Draw measured and expected slippage against size."""
        orders = self.to_frame().sort_values("shares")
        # One order's slippage is mostly noise, so they are drawn in groups of at least ten.
        group_count = min(10, len(orders) // 10)
        groups = orders.groupby(np.arange(len(orders)) * group_count // len(orders))
        shares = groups["shares"].mean()
        slippage = groups["slippage_ticks"]

        title = f"Past orders on {self.market.label}"
        figure, (ax,) = new_figure(title, self.assumptions.footnote())
        reach = Z_95 * slippage.sem()
        ax.errorbar(shares, slippage.mean(), yerr=reach, fmt="o", color=BLUE, label="measured")
        expected = groups["expected_ticks"].mean()
        ax.plot(shares, expected, "k--", linewidth=1, label="the impact law and the spread")
        set_log_scales(ax, "x")
        y_label = "slippage (ticks a share)"
        finish(ax, "Groups by size, with 95% bars", x="order (shares)", y=y_label)
        return figure

    def _display(self) -> tuple[str, Lines]:
        lines = [
            (
                "Y" if name == "y" else name,
                f"{self.estimates[name]:.3f} ± {self.stderr[name]:.3f}"
                if name in self.estimates
                else f"{getattr(self.market.law, name):.3f}, held",
            )
            for name in BOUNDS
        ]
        lines += [("spread", f"{self._spread_cost:.2f} ticks of each slippage, held")]
        title = f"Impact law of {self.market.label}, from {len(self._orders.shares):,} orders"
        return title, lines + [("caution", note) for note in self.notes]


def fit_law(
    orders: Any,
    market: Market | PathLike,
    *,
    free: Collection[str] | None = None,
    spread_cost: float | None = None,
) -> LawFit:
    """Fit Y, the exponent and the decay to the slippage of your own orders, with standard errors.

    Each order is taken to have traded evenly, at the market's volatility and volume.

    Args:
        orders: A csv or a frame of `side`, `shares`, `duration_s`, and the cost against the mid at
            arrival: `slippage_bps` or `slippage_ticks`, positive if you paid, or else
            `arrival_price` and `fill_price`. Of several symbols, the market's own is kept.
        market: An anchored market.
        free: Which of "y", "exponent" and "decay" to fit. By default, those that the orders tell.
        spread_cost: The ticks of each slippage that are spread; by default half of the market's.

    Returns:
        The estimates with their errors, and the market with the fitted law.
    """
    market = load(market)
    law, past = market.law, read_past_orders(orders, market)
    if len(past.shares) < FEWEST_ORDERS:
        raise QrjaxError(
            f"{len(past.shares)} orders are too few to fit a law to. It takes {FEWEST_ORDERS} or "
            "more, and hundreds to tell much."
        )
    spread = market.start_books[:, 0].mean() / 2 if spread_cost is None else spread_cost
    if (spread := arguments.number("spread_cost", spread)) < 0:
        raise QrjaxError(f"spread_cost must not be negative, and is {spread:g}.")
    # The price's own moves while an order trades are nearly all of the noise in its slippage.
    noise = np.sqrt(law.volatility**2 * past.seconds / HOUR / 3 + 0.25)
    data = (past.shares, past.seconds, past.slippage - spread, noise)

    names, notes = list(BOUNDS) if free is None else free_parameters(free), []
    while True:
        fitted = least_squares(_slippage_residuals, data, law, names)
        vague = [x for x in _TOO_VAGUE if x in names and not fitted.stderr[x] < _TOO_VAGUE[x]]
        if free is not None or not vague:
            break
        names.remove(vague[0])
        notes.append(f"These orders do not tell the {vague[0]}, so it is held.")

    estimates, stderr = fitted.estimates, fitted.stderr
    notes += fitted.at_bounds()
    misses = np.abs(fitted.residuals)
    if misses.max() > _OUTLIER * max(np.median(misses), 0.5):
        notes.append(f"Order number {misses.argmax() + 1} is far out, and sways the fit. Check it.")
    if "y" in names and not estimates["y"] > 2 * stderr["y"] and not fitted.at_bounds():
        notes.append("Y is within two standard errors of zero: these orders show no clear impact.")
    basis = f"fitted to {len(past.shares):,} past orders (± {stderr.get('y', 0):.2g})"
    y_stderr = stderr["y"] if np.isfinite(stderr.get("y", np.nan)) else None
    market = market.with_law(**estimates, basis=basis if "y" in names else None, y_stderr=y_stderr)
    return LawFit(market, estimates, stderr, tuple(notes), past, spread)


def _slippage_residuals(law: ImpactLaw, data: Any) -> Float[Array, " orders"]:
    shares, seconds, impact, noise = data
    return (law.steady_cost(shares, seconds) - impact) / noise
