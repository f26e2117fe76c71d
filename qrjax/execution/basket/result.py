"""Several orders in several markets, and the cost and risk of all of them together."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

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
from qrjax._host.page import Headline, Page, Picture, Table
from qrjax.execution.cost import page as cost_page
from qrjax.execution.cost.figures import COST_LABEL
from qrjax.execution.cost.result import Cost, PricedOrders, cost_table
from qrjax.execution.exposure import Exposures
from qrjax.execution.uncertainty import NOISE_LINE, Range, range_lines
from qrjax.experiment.accounts import PerPath
from qrjax.experiment.assumptions import Assumption, Assumptions
from qrjax.experiment.estimates import Estimate, deviation_of, mean_of
from qrjax.market.session import Session

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MOST_TEXTS_SHOWN = 8
_DETAILS = ("borrowed", "closing auction", "overnight", "profile", "start", "clock")
"""Where these assumptions differ by symbol, they would not fit under a figure."""


@dataclass(frozen=True, repr=False, eq=False)
class Basket(PricedOrders):
    """The result of `basket`. All its prices and sums of money are in one currency."""

    symbols: tuple[str, ...]
    """The symbol of each order. Orders with one symbol trade in one market."""
    orders: tuple[Cost, ...]
    """The cost of each order. Indexing and iterating give these too."""
    starts: tuple[float, ...]
    """The start of each order, in seconds from the open."""
    correlation: float
    """The correlation that was stated for the returns of any two symbols."""
    currency_code: str | None
    """The code of the currency, as in "GBP", if the table names it."""
    fx_rates: Mapping[str, float]
    """What one unit of each of the table's currencies was taken to be worth in that one."""
    clock: str
    """Which time zones the starts and the hours are in, in words."""
    _symbol_numbers: tuple[int, ...]
    _exposures: Exposures

    @property
    def value(self) -> float:
        """What all buys and sales together are worth at their arrival prices, in currency."""
        return sum(cost.value for cost in self)

    @property
    def currency(self) -> Estimate:
        """The mean cost of all orders, in currency."""
        means = self._by_symbol([cost.paths["total"] - cost.paths["noise"] for cost in self])
        return sum(map(mean_of, means), Estimate(0.0, 0.0))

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

        Buys hedge sales, and two symbols share risk only while both have shares left to trade.
        """
        totals = self._by_symbol([cost.paths["total"] for cost in self])
        risks, errors = np.array([deviation_of(total) for total in totals]).T
        on_one_price = self._exposures.shared(risks)
        shared = self.correlation * on_one_price + (1 - self.correlation) * risks
        total = float(np.sqrt(max(risks @ shared, 0)))
        if total == 0:
            return Estimate(0.0, 0.0)
        # By the delta method: the total's gradient in the symbols' risks is shared / total.
        return Estimate(total, float(np.linalg.norm(shared * errors)) / total)

    @property
    def assumptions(self) -> Assumptions:
        """What the orders assume. What holds for only some symbols comes with their names."""
        return self._assumptions(most=_MOST_TEXTS_SHOWN)

    @property
    def netted(self) -> dict[str, int]:
        """The shares that buys took over from sales, for each symbol that has any."""
        netted: dict[str, int] = {}
        for symbol, cost in zip(self.symbols, self, strict=True):
            if cost.netted and cost.shares > 0:
                netted[symbol] = netted.get(symbol, 0) + cost.netted
        return netted

    @property
    def rows(self) -> list[dict[str, Any]]:
        """For each order: its symbol, any currency, `Cost.row`, its start and its netted shares."""
        currency = {"currency": self.currency_code} if self.currency_code else {}
        return [
            {"symbol": symbol, **currency, **cost.row}
            | {"start": _clock(start, cost), "netted_shares": cost.netted}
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
            "netted_shares": self.netted,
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
        labels = [label for label, _ in self.assumptions.lines()]
        by_symbol = [label for label in _DETAILS if labels.count(label) > 1]
        footnote = self.assumptions.without(*by_symbol).footnote()
        if by_symbol:
            footnote.append((", ".join(by_symbol), "by symbol, in the summary and on the page"))
        return self._figure(f"Cost of {self._count()}", footnote)

    def _figure(self, title: str, footnote: Lines) -> "Figure":
        inches = np.clip(0.15 * len(self), 5.4, 60)  # so that the symbols do not overlap
        figure, (ax,) = new_figure(title, footnote, panel_width=inches)
        places = np.arange(len(self))
        lows = np.array([cost.range_bps.low for cost in self])
        highs = np.array([cost.range_bps.high for cost in self])
        ax.bar(places, highs - lows, width=0.6, bottom=lows, color=BLUE, alpha=0.35, label="range")
        means = [cost.bps for cost in self]
        draw_estimates(ax, places, means, color="black", label="best estimate")
        ax.axhline(0, color=GREY, linewidth=0.8)
        rotation = 90 if len(self) > 6 else 0
        ax.set_xticks(places, self._labels(), parse_math=False, fontsize=8, rotation=rotation)
        leave_room_for_legend(ax, 0.2)
        finish(ax, y=COST_LABEL)
        return figure

    def _labels(self) -> list[str]:
        """Name each order by its symbol and side. Those that share both are numbered in turn."""
        names = [f"{x}, {_side(cost)}" for x, cost in zip(self.symbols, self, strict=True)]
        totals = Counter(names)
        seen = Counter[str]()
        labels = []
        for name in names:
            seen[name] += 1
            labels.append(f"{name} {seen[name]} of {totals[name]}" if totals[name] > 1 else name)
        return labels

    @property
    def _bps_a_unit(self) -> float:
        """The basis points of the basket's value in one unit of currency."""
        return 1e4 / self.value

    def _by_symbol(self, ticks: list[PerPath]) -> list[PerPath]:
        """Turn each order's ticks a share into currency, and add up those of each symbol."""
        totals: dict[int, PerPath] = {}
        for number, cost, own in zip(self._symbol_numbers, self, ticks, strict=True):
            totals[number] = totals.get(number, 0) + own * cost.market.tick_value * abs(cost.shares)
        return [totals[number] for number in sorted(totals)]

    def _assumptions(self, most: float) -> Assumptions:
        named = []
        for symbol, cost in zip(self.symbols, self, strict=True):
            label, text = range_lines(cost.market)[0]
            own = cost.assumptions.plus([Assumption(label, text, {})])
            session = cost.market.session
            if session and session.start is not None and session.strength == 1:
                own = own.without("start")  # each row shows its own
            named.append((symbol, own))
        clock = Assumption("clock", self.clock, {"time_zones": self.clock})
        return Assumptions.by_name(named, most).plus([clock])

    def _terms(self) -> Lines:
        """The lines that say how the orders were added up."""
        lines = [("correlation", f"{self.correlation:g} between the returns of any two symbols")]
        unit = self.currency_code or "in currency"
        rates = [f"1 {code} is {x:g} {unit}" for code, x in self.fx_rates.items() if x != 1]
        if rates:
            lines.append(("rates", "; ".join(rates)))
        for symbol, shares in self.netted.items():
            lines.append(("netted", f"{shares:,} shares of {symbol} cross at the mid, at no cost"))
        if len(set(self._symbol_numbers)) < len(self):
            lines.append(("arrival price", "the mid when a symbol's first order starts"))
        return lines

    def _page(self) -> Page:
        code = self.currency_code
        cost = self.currency.value
        risk = self.deviation_currency.value
        range_bps = self.range_currency * self._bps_a_unit
        bought = sum(order.value for order in self if order.shares > 0)
        whole_range = f"{self.range_currency:,.0f} {code or ''}"
        of_risk = f"{risk:,.0f} {code or ''}".strip()
        sides = f"{bought:,.0f} to buy, and {self.value - bought:z,.0f} to sell"
        answer = [
            Headline("Expected cost", f"{self.bps.value:.1f} bps", cost_page.money(cost, code)),
            Headline("Its range", f"{range_bps:.1f} bps", whole_range),
            Headline(
                "Risk", f"{risk * self._bps_a_unit:.1f} bps", f"{of_risk}, a standard deviation"
            ),
            Headline("Value", f"{self.value:,.0f} {code or ''}", sides),
        ]
        rows = [
            [
                symbol,
                _clock(start, order),
                *cost_page.order_cells(order),
                *cost_page.figure_cells(order),
            ]
            for symbol, start, order in zip(self.symbols, self.starts, self, strict=True)
        ]
        figures = [
            f"{self.value:,.0f}",
            f"{cost:,.0f}",
            f"{self.bps.value:.1f}",
            f"{range_bps:.1f}",
        ]
        risk_noise = self.deviation_currency.stderr * self._bps_a_unit
        noise = f"± {self.bps.stderr:.2f} bps in the cost, and ± {risk_noise:.1f} bps in the risk"
        unit = f"in {code}" if code else cost_page.NO_CURRENCY
        orders = Table(
            title="Orders",
            header=["Symbol", "Start", *cost_page.ORDER_HEADER, *cost_page.FIGURES_HEADER],
            rows=rows,
            words=5,
            total=["Total", *[""] * 5, *figures, f"{risk * self._bps_a_unit:.1f}"],
            remarks=[
                f"{cost_page.SIGN_REMARK} {cost_page.RISK_REMARK} Money is {unit}.",
                cost_page.RANGE_REMARK,
            ],
        )
        return Page(
            title=f"Cost of {self._count()}",
            subtitle=f"Against the arrival price, by simulation. Its noise is {noise}.",
            answer=answer,
            sections=[orders, Picture("Each order's cost and its range", self._figure("", []))],
            assumptions=self._terms() + self._assumptions(most=math.inf).lines(),
        )

    def _count(self) -> str:
        return "1 order" if len(self) == 1 else f"{len(self):,} orders"

    def _display(self) -> tuple[str, Lines]:
        risk = self.deviation_currency
        risk_bps = risk * self._bps_a_unit
        range_bps = self.range_currency * self._bps_a_unit
        unit = self.currency_code or "in currency"
        lines = [
            ("range", f"{range_bps:.1f} bps, or {self.range_currency:,.0f} {unit}"),
            ("best estimate", f"{self.bps:.2f} bps, or {self.currency:,.0f} {unit}"),
            ("risk", f"a standard deviation of {risk_bps:.1f} bps, or {risk:,.0f} {unit}"),
            *self._terms(),
        ]
        labels = list(map(_label, self.symbols, self.starts, self.orders))
        lines += [*cost_table(self.orders, labels), NOISE_LINE]

        worth = f"{self.value:,.0f} {self.currency_code or ''}".strip()
        return f"Cost of {self._count()} worth {worth}, against the arrival price", lines


def _clock(start: float, cost: Cost) -> str:
    if cost.assumptions["start"] == "average":
        return "any time"
    return (cost.market.session or Session()).clock(start)


def _label(symbol: str, start: float, cost: Cost) -> str:
    when = f" from {_clock(start, cost)}" if start else ""
    return f"{symbol}{when}: {cost.label}"


def _side(cost: Cost) -> str:
    return "buy" if cost.shares > 0 else "sell"
