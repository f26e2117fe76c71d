"""Fit an anchored market's impact law to a desk's own past orders."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Unpack

import numpy as np
from jaxtyping import Array, Float, Float64

from qrjax._host.display import Displayed, Lines
from qrjax._host.figures import BLUE, Z_95, finish, new_figure, set_log_scales
from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax._host.json_values import Fields, json_object
from qrjax.calibration.impact.least_squares import (
    Optimum,
    free_parameters,
    intervals_of,
    least_squares,
)
from qrjax.calibration.impact.past_orders import PastOrders, read_past_orders
from qrjax.calibration.impact.slippage import measure_past_orders
from qrjax.errors import QrjaxError
from qrjax.experiment.assumptions import Assumptions
from qrjax.experiment.options import DataOptions, read_options, takes_options
from qrjax.market.anchor import PUBLISHED_Y
from qrjax.market.loading import load
from qrjax.market.market import Market
from qrjax.model.influences.impact_law import BOUNDS, HOUR, ImpactLaw

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


_FEWEST_ORDERS = 20
_OUTLIER = 30.0
"""An order is pointed out if it misses the law by more than so many times the median."""
_LARGEST_STDERR = 0.15
"""By default the decay or the exponent is held if its standard error would be larger."""


@dataclass(frozen=True, repr=False, eq=False)
class LawFit(Displayed):
    """The result of `fit_law`."""

    market: Market
    """The market with the fitted law."""
    estimates: dict[str, float]
    """The fitted value of each of "y", "exponent" and "decay" that was not held."""
    stderr: dict[str, float]
    """The standard error of each estimate."""
    notes: tuple[str, ...]
    """Cautions, which say what was held and what looks wrong."""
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

    def to_dict(self) -> Fields:
        """Give the figures as the plain values that `qrjax fit-law --json` prints."""
        law = self.market.law
        fields = {
            "market": self.market.label,
            "y": law.y,
            "exponent": law.exponent,
            "decay": law.decay,
            "stderr": self.stderr,
            "intervals": self.intervals,
            "notes": self.notes,
            "assumptions": self.assumptions,
        }
        return json_object(fields)

    def to_frame(self) -> "pd.DataFrame":
        """Return a row for each order, with the slippage that the fitted law expects."""
        import pandas as pd

        orders = self._orders
        impact = np.asarray(self.market.law.steady_cost(orders.shares, orders.seconds))
        columns = {
            "shares": orders.shares,
            "duration_s": orders.seconds,
            "slippage_ticks": orders.slippage,
            "expected_ticks": impact + self._spread_cost,
        }
        return self.assumptions.label(pd.DataFrame(columns))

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
        lines = []
        for name in BOUNDS:
            if name in self.estimates:
                text = f"{self.estimates[name]:.3f} ± {self.stderr[name]:.3f}"
            else:
                text = f"{getattr(self.market.law, name):.3f}, held"
            lines.append(("Y" if name == "y" else name, text))
        lines.append(("spread", f"{self._spread_cost:.2f} ticks of each slippage, held"))
        lines += [("caution", note) for note in self.notes]
        title = f"Impact law of {self.market.label}, from {len(self._orders.shares):,} orders"
        return title, lines


@takes_options(reads_data=True)
def fit_law(
    orders: object,
    market: Market | PathLike,
    *,
    data: object = None,
    free: Collection[str] | None = None,
    spread_cost: float | None = None,
    **options: Unpack[DataOptions],
) -> LawFit:
    """Fit Y, the exponent and the decay to the slippage of your own orders, with standard errors.

    Each order is taken to have traded evenly, at the market's volatility and volume.

        fit = qrjax.fit_law("orders.csv", "msft-2012-anchored")
        costs = qrjax.costs(fit.market, 50_000, "10min")

    Args:
        orders: A csv or a frame of `side`, `shares`, `duration_s`, and the cost against the mid at
            arrival: `slippage_bps` or `slippage_ticks`, positive if you paid, or else
            `arrival_price` and `fill_price`. Of several symbols, the market's own is kept. The
            table of `qrjax.tca`'s result is such a frame.
        market: An anchored market, a model file or a preset's name.
        data: The market data of those days. With it, `orders` is a table of fills, as `qrjax.tca`
            takes it.
        free: Which of "y", "exponent" and "decay" to fit. By default, those that the orders tell.
        spread_cost: The ticks of each slippage that are spread; by default half of the market's.
        **options: With `data`: `symbol`, `hours` and the rest of `qrjax.data.open_days`.

    Returns:
        The estimates with their errors, and the market with the fitted law.
    """
    market = load(market)
    law = market.law
    reading = read_options(options, has_data=data is not None)
    if data is None:
        past = read_past_orders(orders, market)
    else:
        past = measure_past_orders(orders, data, market, reading)
    if len(past.shares) < _FEWEST_ORDERS:
        raise QrjaxError(
            f"{len(past.shares)} orders are too few to fit a law to. It takes {_FEWEST_ORDERS} or "
            "more, and hundreds to tell much."
        )
    if spread_cost is None:
        spread_cost = market.spread / 2
    spread_cost = arguments.not_negative("spread_cost", spread_cost)
    observed = _Observed(
        shares=past.shares,
        seconds=past.seconds,
        impact=past.slippage - spread_cost,
        # The price's own moves while an order trades are nearly all of the noise in its slippage.
        # The mean of a random walk has a third of its variance, and the book adds half a tick.
        noise=np.sqrt(law.volatility**2 * past.seconds / HOUR / 3 + 0.5**2),
    )

    names = list(BOUNDS) if free is None else free_parameters(free)
    fitted = least_squares(_slippage_residuals, observed, law, names)
    notes = []
    while free is None:
        unidentified = _first_unidentified(fitted)
        if unidentified is None:
            break
        notes.append(f"These orders do not tell the {unidentified}, so it is held.")
        names.remove(unidentified)
        fitted = least_squares(_slippage_residuals, observed, law, names)

    if free is None and _tells_less_than_is_known(fitted, law):
        found = f"{fitted.estimates['y']:.2f} ± {fitted.stderr['y']:.2f}"
        note = (
            f"These orders give a Y of {found}, which tells less than the published range. So the "
            "impact law stays as it was. More orders, or larger ones, would tell more."
        )
        return LawFit(market, {}, {}, (note,), _orders=past, _spread_cost=spread_cost)

    basis = None
    y_stderr = None
    if "y" in names:
        error = fitted.stderr["y"]
        basis = f"fitted to {len(past.shares):,} past orders (± {error:.2g})"
        y_stderr = error if np.isfinite(error) else None
    return LawFit(
        market=market.with_law(**fitted.estimates, basis=basis, y_stderr=y_stderr),
        estimates=fitted.estimates,
        stderr=fitted.stderr,
        notes=(*notes, *_cautions(fitted)),
        _orders=past,
        _spread_cost=spread_cost,
    )


class _Observed(NamedTuple):
    shares: Float64[np.ndarray, " orders"]
    seconds: Float64[np.ndarray, " orders"]
    impact: Float64[np.ndarray, " orders"]
    """The slippage without the spread, in ticks a share."""
    noise: Float64[np.ndarray, " orders"]
    """The standard deviation that is expected of it."""


def _slippage_residuals(law: ImpactLaw, observed: _Observed) -> Float[Array, " orders"]:
    return (law.steady_cost(observed.shares, observed.seconds) - observed.impact) / observed.noise


def _first_unidentified(fitted: Optimum) -> str | None:
    """Return the first parameter of the law's shape that the orders do not tell, if any."""
    for name in ("decay", "exponent"):
        if name in fitted.estimates and not fitted.stderr[name] < _LARGEST_STDERR:  # or NaN
            return name
    return None


def _tells_less_than_is_known(fitted: Optimum, law: ImpactLaw) -> bool:
    """Tell whether Y's interval is wider than the published range, and holds the Y of the `law`."""
    reach = Z_95 * fitted.stderr["y"]
    return bool(2 * reach > np.ptp(PUBLISHED_Y) and abs(fitted.estimates["y"] - law.y) < reach)


def _cautions(fitted: Optimum) -> list[str]:
    cautions = fitted.at_bounds()
    is_within_bounds = not cautions
    misses = np.abs(fitted.residuals)
    if misses.max() > _OUTLIER * max(np.median(misses), 0.5):
        number = misses.argmax() + 1
        cautions.append(f"Order number {number} is far out, and sways the fit. Check it.")
    if is_within_bounds and "y" in fitted.estimates:
        is_significant = fitted.estimates["y"] > 2 * fitted.stderr["y"]
        if not is_significant:
            cautions.append(
                "Y is within two standard errors of zero: these orders show no clear impact."
            )
    return cautions
