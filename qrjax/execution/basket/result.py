"""Several orders in several markets, and the cost and risk of all of them together."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float64

from qrjax._host.display import Displayed, Lines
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
from qrjax.execution.cost.result import Cost, cost_table
from qrjax.execution.uncertainty import NOISE, Range
from qrjax.experiment.assumptions import Assumptions
from qrjax.experiment.estimates import Estimate, deviation_of
from qrjax.market.session import Session

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Basket(Displayed):
    """The result of `basket`. All its prices and sums of money are in one currency."""

    symbols: tuple[str, ...]
    """Of each order. Orders with one symbol meet one price."""
    orders: tuple[Cost, ...]
    """Indexing and iterating give these too."""
    starts: tuple[float, ...]
    """Of each order, in seconds from the open."""
    correlation: float
    """Of the returns of any two symbols, as stated."""
    currency_code: str | None = None
    """Of that currency, as in "GBP", if the table names it."""
    fx_rates: Mapping[str, float] = field(default_factory=dict)
    """What one unit of each of the table's currencies was taken to be worth in that one."""

    def __getitem__(self, index: int) -> Cost:
        return self.orders[index]

    def __iter__(self) -> Iterator[Cost]:
        return iter(self.orders)

    def __len__(self) -> int:
        return len(self.orders)

    @property
    def assumptions(self) -> Assumptions:
        """What all its orders assume. Each row of its table has that order's own."""
        return Assumptions.shared(cost.assumptions for cost in self)

    @property
    def value(self) -> float:
        """Of all buys and sales together at their arrival prices, in currency."""
        return sum(1e4 * x.market.tick_value * abs(x.shares) / x.market.basis_points for x in self)

    @property
    def currency(self) -> Estimate:
        """The mean cost of all orders."""
        return sum((x.currency for x in self), Estimate(0.0, 0.0))

    @property
    def range_currency(self) -> Range:
        """The sum of the orders' ranges. What is not known of one market is not known of any."""
        return Range(*np.sum([x.range_currency for x in self], axis=0).tolist())

    @property
    def bps(self) -> Estimate:
        """The mean cost in basis points of `value`."""
        return self.currency * (1e4 / self.value)

    @property
    def deviation_currency(self) -> Estimate:
        """Of the total cost. Buys hedge sales, and orders share risk only while both are open."""
        own = [deviation_of(x.paths["total"]) * (x.market.tick_value * x.shares) for x in self]
        (risks, errors), same = np.transpose(own), np.equal.outer(*[np.array(self.symbols)] * 2)
        shared = (np.where(same, 1, self.correlation) * self._overlaps()) @ risks
        total = float(np.sqrt(max(risks @ shared, 0)))
        return Estimate(total, float(np.linalg.norm(shared * errors)) / total if total else 0.0)

    @property
    def rows(self) -> list[dict[str, Any]]:
        """Each order's symbol and start, its currency if that is named, and `Cost.row`."""
        currency = {"currency": self.currency_code} if self.currency_code else {}
        return [
            {"symbol": symbol} | currency | cost.row | {"start": _clock(start, cost)}
            for symbol, start, cost in zip(self.symbols, self.starts, self, strict=True)
        ]

    @property
    def total(self) -> dict[str, Any]:
        """The figures of all orders together, under the names that `--json` uses."""
        bps, (low, high), risk = 1e4 / self.value, self.range_currency, self.deviation_currency
        return {
            "currency": self.currency_code,
            "fx_rates": dict(self.fx_rates),
            "value": self.value,
            "cost_bps": self.bps.value,
            "stderr_bps": self.bps.stderr,
            "low_bps": low * bps,
            "high_bps": high * bps,
            "cost_currency": self.currency.value,
            "cost_currency_stderr": self.currency.stderr,
            "low_currency": low,
            "high_currency": high,
            "correlation": self.correlation,
            "deviation_bps": risk.value * bps,
            "deviation_currency": risk.value,
            "deviation_currency_stderr": risk.stderr,
        }

    def to_dict(self) -> Fields:
        """Give the figures as the plain values that `qrjax basket --json` prints."""
        fields = {"total": self.total, "rows": self.rows, "assumptions": self.assumptions}
        return json_object(fields)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each order."""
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

    def _overlaps(self) -> Float64[np.ndarray, "orders orders"]:
        """The correlation of two orders' costs on one price, if each trades evenly."""
        starts = np.array(self.starts)
        lengths = np.array([max(x.paths["seconds"].mean(), 1.0) for x in self])
        ends, rates = starts + lengths, 1 / lengths
        first, last = np.maximum.outer(starts, starts), np.minimum.outer(ends, ends)
        both, mine, theirs = np.maximum(last - first, 0), ends[:, None] - last, ends - last
        products = both * mine * theirs + both**2 * (mine + theirs) / 2 + both**3 / 3
        return 3 * products * np.outer(rates, rates) ** 1.5

    def _display(self) -> tuple[str, Lines]:
        bps = 1e4 / self.value
        risk = self.deviation_currency
        span = self.range_currency
        unit = self.currency_code or "in currency"
        lines = [
            ("range", f"{span * bps:.1f} bps, or {span:,.0f} {unit}"),
            ("best estimate", f"{self.bps:.2f} bps, or {self.currency:,.0f} {unit}"),
            ("risk", f"a standard deviation of {risk * bps:.1f} bps, or {risk:,.0f} {unit}"),
            ("correlation", f"{self.correlation:g} between the returns of any two symbols"),
        ]
        rates = [f"1 {code} is {x:g} {unit}" for code, x in self.fx_rates.items() if x != 1]
        if rates:
            lines.append(("rates", "; ".join(rates)))
        labels = map(_label, self.symbols, self.starts, self.orders)
        orders = "1 order" if len(self) == 1 else f"{len(self):,} orders"
        worth = f"{self.value:,.0f} {self.currency_code or ''}".strip()
        title = f"Cost of {orders} worth {worth}, against the arrival price"
        return title, [*lines, *cost_table([*self], labels), NOISE]


def _clock(start: float, cost: Cost) -> str:
    return (cost.market.session or Session()).clock(start)


def _label(symbol: str, start: float, cost: Cost) -> str:
    when = f" from {_clock(start, cost)}" if start else ""
    return f"{symbol}{when}: {cost.label}"
