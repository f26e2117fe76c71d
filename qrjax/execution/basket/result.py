"""Several orders in several markets, and the cost and risk of all of them together."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float64

from qrjax._host.display import Lines
from qrjax._host.figures import (
    BLUE,
    GREY,
    draw_estimates,
    finish,
    leave_room_for_legend,
    new_figure,
)
from qrjax._host.json_values import Fields, json_object
from qrjax.execution.cost.figures import COST_LABEL
from qrjax.execution.cost.result import Cost, PricedOrders, cost_table
from qrjax.execution.uncertainty import NOISE_LINE, Range
from qrjax.experiment.estimates import Estimate, deviation_of
from qrjax.market.session import Session

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Basket(PricedOrders):
    """The result of `basket`. All its prices and sums of money are in one currency."""

    symbols: tuple[str, ...]
    """The symbol of each order. Orders with one symbol meet one price."""
    orders: tuple[Cost, ...]
    """The cost of each order. Indexing and iterating give these too."""
    starts: tuple[float, ...]
    """The start of each order, in seconds from the open."""
    correlation: float
    """The correlation that was stated for the returns of any two symbols."""
    currency_code: str | None = None
    """The code of the currency, as in "GBP", if the table names it."""
    fx_rates: Mapping[str, float] = field(default_factory=dict)
    """What one unit of each of the table's currencies was taken to be worth in that one."""

    @property
    def value(self) -> float:
        """What all buys and sales together are worth at their arrival prices, in currency."""
        return sum(map(_arrival_value, self))

    @property
    def currency(self) -> Estimate:
        """The mean cost of all orders, in currency."""
        return sum((cost.currency for cost in self), Estimate(0.0, 0.0))

    @property
    def range_currency(self) -> Range:
        """The sum of the orders' ranges. What is not known of one market is not known of any."""
        low, high = np.sum([cost.range_currency for cost in self], axis=0).tolist()
        return Range(low, high)

    @property
    def bps(self) -> Estimate:
        """The mean cost in basis points of `value`."""
        return self.currency * self._bps_a_unit

    @property
    def deviation_currency(self) -> Estimate:
        """The standard deviation of the total cost, in currency.

        Buys hedge sales, and orders share risk only while both are open.
        """
        signed = [
            deviation_of(cost.paths["total"]) * (cost.market.tick_value * cost.shares)
            for cost in self
        ]
        risks = np.array([risk.value for risk in signed])
        errors = np.array([risk.stderr for risk in signed])
        symbols = np.array(self.symbols)
        of_prices = np.where(symbols[:, None] == symbols, 1, self.correlation)
        correlations = of_prices * self._overlaps()

        shared = correlations @ risks
        total = float(np.sqrt(max(risks @ shared, 0)))
        if total == 0:
            return Estimate(0.0, 0.0)
        # By the delta method: the total's gradient in the orders' risks is shared / total.
        return Estimate(total, float(np.linalg.norm(shared * errors)) / total)

    @property
    def rows(self) -> list[dict[str, Any]]:
        """For each order: its symbol, its currency if that is named, `Cost.row`, and its start."""
        currency = {"currency": self.currency_code} if self.currency_code else {}
        return [
            {"symbol": symbol, **currency, **cost.row, "start": _clock(start, cost)}
            for symbol, start, cost in zip(self.symbols, self.starts, self, strict=True)
        ]

    @property
    def total(self) -> dict[str, Any]:
        """The figures of all orders together, under the names that `--json` uses."""
        low, high = self.range_currency
        risk = self.deviation_currency
        return {
            "currency": self.currency_code,
            "fx_rates": dict(self.fx_rates),
            "value": self.value,
            "cost_bps": self.bps.value,
            "stderr_bps": self.bps.stderr,
            "low_bps": low * self._bps_a_unit,
            "high_bps": high * self._bps_a_unit,
            "cost_currency": self.currency.value,
            "cost_currency_stderr": self.currency.stderr,
            "low_currency": low,
            "high_currency": high,
            "correlation": self.correlation,
            "deviation_bps": risk.value * self._bps_a_unit,
            "deviation_currency": risk.value,
            "deviation_currency_stderr": risk.stderr,
        }

    def to_dict(self) -> Fields:
        """Give the figures as the plain values that `qrjax basket --json` prints."""
        fields = {"total": self.total, "rows": self.rows, "assumptions": self.assumptions}
        return json_object(fields)

    def to_frame(self) -> "pd.DataFrame":
        """Return a table with a row for each order."""
        import pandas as pd

        return self.assumptions.label(pd.DataFrame(self.rows))

    def plot(self) -> "Figure":
        """Draw each order's cost with its range."""
        title = "Cost of 1 order" if len(self) == 1 else f"Costs of {len(self):,} orders"
        inches = np.clip(0.15 * len(self), 5.4, 60)  # so that the symbols do not overlap
        figure, (ax,) = new_figure(title, self.assumptions.footnote(), panel_width=inches)
        places = np.arange(len(self))
        lows = np.array([cost.range_bps.low for cost in self])
        highs = np.array([cost.range_bps.high for cost in self])
        ax.bar(places, highs - lows, width=0.6, bottom=lows, color=BLUE, alpha=0.35, label="range")
        means = [cost.bps for cost in self]
        draw_estimates(ax, places, means, color="black", label="best estimate")
        ax.axhline(0, color=GREY, linewidth=0.8)
        rotation = 90 if len(self) > 6 else 0
        ax.set_xticks(places, self.symbols, parse_math=False, fontsize=8, rotation=rotation)
        leave_room_for_legend(ax, 0.2)
        finish(ax, y=COST_LABEL)
        return figure

    @property
    def _bps_a_unit(self) -> float:
        """The basis points of the basket's value in one unit of currency."""
        return 1e4 / self.value

    def _overlaps(self) -> Float64[np.ndarray, "orders orders"]:
        """Work out the correlation that two orders' costs would have on one price.

        Each is taken to trade evenly, so what it has left is (end − t) / length. Their covariance
        is the integral of the product of those while both are open, and a variance is length / 3.
        """
        starts = np.array(self.starts)
        lengths = np.array([max(cost.paths["seconds"].mean(), 1.0) for cost in self])
        ends = starts + lengths
        later_start = np.maximum.outer(starts, starts)
        earlier_end = np.minimum.outer(ends, ends)
        together = np.maximum(earlier_end - later_start, 0)
        row_after = ends[:, None] - earlier_end
        column_after = ends - earlier_end
        integral = (
            together * row_after * column_after
            + together**2 * (row_after + column_after) / 2
            + together**3 / 3
        )
        return 3 * integral * np.outer(1 / lengths, 1 / lengths) ** 1.5

    def _display(self) -> tuple[str, Lines]:
        risk = self.deviation_currency
        risk_bps = risk * self._bps_a_unit
        range_bps = self.range_currency * self._bps_a_unit
        unit = self.currency_code or "in currency"
        lines = [
            ("range", f"{range_bps:.1f} bps, or {self.range_currency:,.0f} {unit}"),
            ("best estimate", f"{self.bps:.2f} bps, or {self.currency:,.0f} {unit}"),
            ("risk", f"a standard deviation of {risk_bps:.1f} bps, or {risk:,.0f} {unit}"),
            ("correlation", f"{self.correlation:g} between the returns of any two symbols"),
        ]
        rates = [
            f"1 {code} is {rate:g} {unit}" for code, rate in self.fx_rates.items() if rate != 1
        ]
        if rates:
            lines.append(("rates", "; ".join(rates)))
        labels = list(map(_label, self.symbols, self.starts, self.orders))
        lines += [*cost_table(self.orders, labels), NOISE_LINE]

        orders = "1 order" if len(self) == 1 else f"{len(self):,} orders"
        worth = f"{self.value:,.0f} {self.currency_code or ''}".strip()
        return f"Cost of {orders} worth {worth}, against the arrival price", lines


def _arrival_value(cost: Cost) -> float:
    return 1e4 * cost.market.tick_value * abs(cost.shares) / cost.market.basis_points


def _clock(start: float, cost: Cost) -> str:
    return (cost.market.session or Session()).clock(start)


def _label(symbol: str, start: float, cost: Cost) -> str:
    when = f" from {_clock(start, cost)}" if start else ""
    return f"{symbol}{when}: {cost.label}"
