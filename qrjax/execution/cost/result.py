"""One order's cost, as a desk reads it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from qrjax._host.display import Displayed, Lines, table
from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import show_duration
from qrjax._host.page import HasPage
from qrjax.errors import QrjaxError
from qrjax.execution.cost.shortfall import PARTS
from qrjax.execution.uncertainty import Range, cost_range, range_lines
from qrjax.experiment.accounts import Columns, PerPath, few_path_notes
from qrjax.experiment.assumptions import Assumptions
from qrjax.experiment.estimates import (
    Estimate,
    deviation_of,
    mean_of,
    quantile_of,
    ratio_of,
    shortfall_of,
)
from qrjax.market.market import Market

_MOST_ORDERS_SHOWN = 200

# The columns of `Cost.paths` that are in ticks a share, and those that count the order's shares.
TICK_COLUMNS = ("total", *PARTS, "against_vwap", "opportunity", "noise", "opportunity_noise")
SHARE_COLUMNS = ("passive", "closed", "unfilled")


@dataclass(frozen=True, repr=False)
class Cost(Displayed):
    """One order's cost, of which a positive one is a loss.

    Unless a figure is named otherwise, it is against the mid at arrival and after fees.

        (cost,) = qrjax.costs(market, 50_000, "10min")
        cost.range_bps, cost.bps, cost.parts_bps["impact"]
    """

    market: Market
    """The market that it ran on."""
    algorithm: str
    """The name of the algorithm that worked the order."""
    shares: int
    """The order's size, which is positive for a buy."""
    duration: float
    """The seconds that the order was given."""
    paths: Columns
    """The figures of each path.

    In ticks a share, it has the `total`, its parts `spread`, `impact`, `timing` and `fees`, the
    cost `against_vwap`, and the `noise` of mean zero that means leave out. `opportunity` is the
    part of the total that is charged for unfilled shares, and `opportunity_noise` is its part of
    the noise. It also has the `seconds` until the last fill, the shares that were filled `passive`,
    `closed` in auctions and left `unfilled`, and the `volume` of all trades.
    """
    assumptions: Assumptions
    """The model, Y, fees and latency, and what the market borrowed."""
    limit: float | None = None
    """The worst price that the order would trade at, in currency."""
    law_ticks: float = math.nan
    """What the impact law adds to the mean cost a share, for each unit of Y."""
    days: int = 1
    """The number of trading days that it spans."""
    netted: int = 0
    """The shares that opposite orders of a basket took over, at no cost."""

    @property
    def ticks(self) -> Estimate:
        """The mean cost a share, in ticks."""
        return mean_of(self._controlled)

    @property
    def bps(self) -> Estimate:
        """The mean cost in basis points of the price at which paths start."""
        return self.ticks * self.market.basis_points

    @property
    def currency(self) -> Estimate:
        """The mean cost of the whole order, in currency."""
        return self.ticks * self._currency_a_tick

    @property
    def range_bps(self) -> Range:
        """Where the mean cost may lie in basis points, since Y and the market are uncertain."""
        return self._range_ticks * self.market.basis_points

    @property
    def range_currency(self) -> Range:
        """Where the mean cost of the whole order may lie, in currency."""
        return self._range_ticks * self._currency_a_tick

    @property
    def completed(self) -> Estimate:
        """The mean share of the order that was filled."""
        return 1 - mean_of(self.paths["unfilled"]) / abs(self.shares)

    @property
    def opportunity_bps(self) -> Estimate:
        """The part of `bps` for unfilled shares, which pay what finishing the order would cost."""
        return mean_of(self._controlled_opportunity) * self.market.basis_points

    @property
    def filled_bps(self) -> Estimate:
        """What the shares that were filled cost, in basis points of their own value."""
        paid = self._controlled - self._controlled_opportunity
        filled = 1 - self.paths["unfilled"] / abs(self.shares)
        return ratio_of(paid, filled) * self.market.basis_points

    @property
    def vwap_bps(self) -> Estimate:
        """The mean cost against the VWAP of all trades until the last fill, its own included.

        On a real day, those are that day's own trades.
        """
        return mean_of(self.paths["against_vwap"]) * self.market.basis_points

    @property
    def vwap_currency(self) -> Estimate:
        """The mean cost of the whole order against the VWAP, in currency."""
        return mean_of(self.paths["against_vwap"]) * self._currency_a_tick

    @property
    def tracking_bps(self) -> Estimate:
        """The tracking error, which is the standard deviation of the cost against the VWAP."""
        return deviation_of(self.paths["against_vwap"]) * self.market.basis_points

    @property
    def parts_bps(self) -> dict[str, Estimate]:
        """The mean spread, impact, timing and fees, which add up to `bps`."""
        parts = {name: self.paths[name] for name in PARTS}
        parts["timing"] = parts["timing"] - self.paths["noise"]
        return {name: mean_of(part) * self.market.basis_points for name, part in parts.items()}

    @property
    def deviation_bps(self) -> Estimate:
        """The order's risk, which is the standard deviation of one path's cost."""
        return deviation_of(self.paths["total"]) * self.market.basis_points

    def quantile_bps(self, level: float = 0.95) -> Estimate:
        """Estimate the cost that a share `level` of the paths stay under."""
        return quantile_of(self.paths["total"], _read_level(level)) * self.market.basis_points

    def shortfall_bps(self, level: float = 0.95) -> Estimate:
        """Estimate the expected shortfall: the mean cost of the paths beyond a quantile `level`."""
        return shortfall_of(self.paths["total"], _read_level(level)) * self.market.basis_points

    @property
    def participation(self) -> Estimate:
        """The order's share of all volume while it traded."""
        return ratio_of(self._sent - self.paths["unfilled"], self.paths["volume"])

    def versus(self, other: "Cost") -> Estimate:
        """Estimate how many bps more this costs than an `other` order on the same seed.

        The two are compared path by path, so the noise that they share cancels.
        """
        if not isinstance(other, Cost) or len(other.paths["total"]) != len(self.paths["total"]):
            raise QrjaxError("versus needs another Cost with as many paths.")
        return mean_of(self._controlled - other._controlled) * self.market.basis_points

    @property
    def row(self) -> dict[str, Any]:
        """The order's figures, under the names that tables and `--json` use."""
        row = {
            "shares": abs(self.shares),
            "side": self._side,
            "duration_s": self.duration,
            "days": self.days,
            "algorithm": self.algorithm,
            "cost_bps": self.bps.value,
            "stderr_bps": self.bps.stderr,
            "low_bps": self.range_bps.low,
            "high_bps": self.range_bps.high,
            "low_currency": self.range_currency.low,
            "high_currency": self.range_currency.high,
        }
        if self.limit is not None:
            row["limit"] = self.limit
        estimates = {
            "cost_currency": self.currency,
            "vwap_bps": self.vwap_bps,
            "vwap_currency": self.vwap_currency,
            "tracking_bps": self.tracking_bps,
            **{f"{name}_bps": part for name, part in self.parts_bps.items()},
            "deviation_bps": self.deviation_bps,
            "q05_bps": self.quantile_bps(0.05),
            "q50_bps": self.quantile_bps(0.5),
            "q95_bps": self.quantile_bps(0.95),
            "shortfall_bps": self.shortfall_bps(),
            "participation": self.participation,
            "passive_share": self._passive_share,
            "closed_share": self._closed_share,
            "time_taken_s": mean_of(self.paths["seconds"]),
            "completed": self.completed,
        }
        if self._may_leave_shares:
            estimates["filled_bps"] = self.filled_bps
            estimates["opportunity_bps"] = self.opportunity_bps
        for name, estimate in estimates.items():
            row[name] = estimate.value
            row[f"{name}_stderr"] = estimate.stderr
        return row | self.assumptions.columns()

    @property
    def label(self) -> str:
        """The order in words, as in "buy 50,000 in 10 min by twap"."""
        order = f"{self._side} {abs(self.shares):,}"
        if self.limit is not None:
            order += f" with a limit of {self.limit:g}"
        return f"{order} in {self.span} by {self.algorithm}"

    @property
    def span(self) -> str:
        """The duration in words, as in "10 min" or "3 days"."""
        return show_duration(self.duration) if self.days == 1 else f"{self.days} days"

    @property
    def value(self) -> float:
        """What its shares are worth at the arrival price, in currency."""
        return 1e4 * self._currency_a_tick / self.market.basis_points

    @property
    def summary(self) -> str:
        """The main figures in one line."""
        line = (
            f"{self.range_bps:.1f} bps, best estimate {self.bps:.2f} bps; "
            f"against VWAP {self.vwap_bps:.2f} bps; standard deviation "
            f"{self.deviation_bps:.1f} bps; in currency {self.currency:,.2f}"
        )
        if self._may_leave_shares:
            line += f"; {self.completed:.0%} filled"
        return line

    @property
    def notes(self) -> Lines:
        """The lines that tell a reader what the figures mean."""
        lines = [*range_lines(self.market), *few_path_notes(len(self.paths["total"]))]
        if self.market.day:
            return [*lines, ("the VWAP", self.market.day.vwap_basis)]
        return [*lines, ("the price", "its random moves are left out of means, and kept in risks")]

    @property
    def _side(self) -> str:
        return "buy" if self.shares > 0 else "sell"

    @property
    def _controlled(self) -> PerPath:
        """Each path's cost without the fair price's noise. It serves for means, not for risks."""
        return self.paths["total"] - self.paths["noise"]

    @property
    def _controlled_opportunity(self) -> PerPath:
        return self.paths["opportunity"] - self.paths["opportunity_noise"]

    @property
    def _passive_share(self) -> Estimate:
        return mean_of(self.paths["passive"]) / abs(self.shares)

    @property
    def _closed_share(self) -> Estimate:
        return mean_of(self.paths["closed"]) / abs(self.shares)

    @property
    def _sent(self) -> int:
        """The shares that go to the market."""
        return abs(self.shares) - self.netted

    @property
    def _may_leave_shares(self) -> bool:
        return self.limit is not None or bool(self.paths["unfilled"].any())

    @property
    def _range_ticks(self) -> Range:
        spread_and_impact = (self.paths["spread"] + self.paths["impact"]).mean()
        book = spread_and_impact - self.market.law.y * self.law_ticks
        if not self._sent:
            return Range(0.0, 0.0)
        sent = self._sent / abs(self.shares)
        of_sent_shares = cost_range(
            self.market,
            cost=self.ticks.value / sent,
            law_per_y=self.law_ticks / sent,
            book=book / sent,
            passive=self._passive_share.value / sent,
        )
        return of_sent_shares * sent

    @property
    def _currency_a_tick(self) -> float:
        """What a cost of one tick a share comes to on the whole order."""
        return self.market.tick_value * abs(self.shares)

    def _display(self) -> tuple[str, Lines]:
        whole_range = f"{self.range_currency:,.0f} in currency"
        lines = [
            ("range", f"{self.range_bps:.1f} bps against arrival, or {whole_range}"),
            ("against arrival", f"{self.bps:.2f} bps, or {self.currency:,.2f} in currency"),
        ]
        lines += [(f"  {name}", f"{part:.2f} bps") for name, part in self.parts_bps.items()]
        if self._may_leave_shares:
            filled = f"{self.completed:.1%} of the order, at a cost of {self.filled_bps:.2f} bps"
            lines += [
                ("filled", filled if self.completed.value else "nothing"),
                ("  the rest", f"{self.opportunity_bps:.2f} bps of the whole order, to finish it"),
            ]
        quantiles = ", ".join(f"{self.quantile_bps(level):.1f}" for level in (0.05, 0.5, 0.95))
        seconds = mean_of(self.paths["seconds"])
        lines += [
            ("against VWAP", f"{self.vwap_bps:.2f} bps, or {self.vwap_currency:,.2f}"),
            ("  tracking error", f"a standard deviation of {self.tracking_bps:.2f} bps"),
            ("risk", f"a standard deviation of {self.deviation_bps:.1f} bps"),
            ("  quantiles 5%, 50%, 95%", f"{quantiles} bps"),
            ("  worst 5%", f"{self.shortfall_bps():.1f} bps on average"),
            ("participation", f"{self.participation:.1%} of the volume, over {seconds:,.1f} s"),
            ("filled passively", f"{self._passive_share:.1%} of the order"),
        ]
        if self._closed_share.value:
            lines.append(("at the close", f"{self._closed_share.value:.1%} of the order"))
        title = f"Cost to {self.label} on {self.market.label}: {len(self.paths['total']):,} paths"
        return title, lines + self.notes


def cost_table(costs: Sequence[Cost], labels: Sequence[str]) -> Lines:
    """Make a table with a row for each of the first orders."""
    shown = costs[:_MOST_ORDERS_SHOWN]
    header = [
        "order",
        "range",
        "best estimate",
        "in currency",
        "against VWAP",
        "standard deviation",
    ]
    has_fills = any(cost._may_leave_shares for cost in shown)
    if has_fills:
        header.append("filled")
    rows = []
    for cost, label in zip(shown, labels, strict=False):
        row = [
            label,
            f"{cost.range_bps:.1f} bps",
            f"{cost.bps:.2f} bps",
            f"{cost.currency:,.2f}",
            f"{cost.vwap_bps:.2f} bps",
            f"{cost.deviation_bps:.1f} bps",
        ]
        if has_fills:
            row.append(f"{cost.completed:.0%}" if cost._may_leave_shares else "")
        rows.append(row)
    lines = table(header, rows)
    if len(costs) > len(shown):
        lines.append(("...", f"{len(costs) - len(shown):,} more orders in the table"))
    return lines


def _read_level(given: object) -> float:
    level = arguments.ratio("level", given)
    if not 0 < level < 1:
        raise QrjaxError(f"level lies between 0 and 1, as 0.95 or 95% does; not {given!r}.")
    return level


class PricedOrders(Displayed, HasPage):
    """The base of results that hold several `orders`, which indexing and iterating give."""

    orders: tuple[Cost, ...]

    def __getitem__(self, index: int) -> Cost:
        return self.orders[index]

    def __iter__(self) -> Iterator[Cost]:
        return iter(self.orders)

    def __len__(self) -> int:
        return len(self.orders)

    @property
    def assumptions(self) -> Assumptions:
        """What all its orders assume: the model, Y, fees, latency, and what was borrowed."""
        return Assumptions.shared(cost.assumptions for cost in self)
