"""One order's cost, as a desk reads it."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qrjax._host.display import Displayed, Lines, table
from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import show_duration
from qrjax.errors import QrjaxError
from qrjax.execution.uncertainty import Range, cost_range, range_lines
from qrjax.experiment.accounts import Columns, few_path_notes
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

_MOST_SHOWN = 200

PARTS = ("spread", "impact", "timing", "fees")


@dataclass(frozen=True, repr=False)
class Cost(Displayed):
    """One order's cost. Positive is a loss.

    Unless named otherwise, it is against the mid at arrival and after fees.
    """

    market: Market
    """The market that it ran on."""
    algorithm: str
    """The name of the one that worked the order."""
    shares: int
    """The order's size; positive for a buy."""
    duration: float
    """That the order was given, in seconds."""
    paths: Columns
    """For each path, in ticks a share: `total`, its four parts, `against_vwap`, and the `noise` of
    mean zero that means leave out. Also `seconds`, and shares: `passive`, `unfilled`, `volume`.
    `opportunity` is the part of `total` that is charged for what was not filled, and
    `opportunity_noise` is its part of the noise."""
    assumptions: Assumptions
    """The model, Y, fees and latency, and what the market borrowed."""
    limit: float | None = None
    """The worst price that it would trade at, in currency."""
    law_ticks: float = math.nan
    """What the impact law adds to the mean cost a share, for each unit of Y."""

    @property
    def ticks(self) -> Estimate:
        """The mean cost a share, in ticks."""
        return mean_of(self.paths["total"] - self.paths["noise"])

    @property
    def bps(self) -> Estimate:
        """The mean cost in basis points of the price at which paths start."""
        return self.ticks * self.market.basis_points

    @property
    def currency(self) -> Estimate:
        """The mean cost of the whole order."""
        return self.ticks * self._money

    @property
    def range_bps(self) -> Range:
        """Where the mean cost may lie, since Y and the market itself are in doubt."""
        return self._range_ticks * self.market.basis_points

    @property
    def range_currency(self) -> Range:
        """The same for the whole order, in currency."""
        return self._range_ticks * self._money

    @property
    def completed(self) -> Estimate:
        """The mean share of the order that was filled."""
        return 1 - mean_of(self.paths["unfilled"]) / abs(self.shares)

    @property
    def opportunity_bps(self) -> Estimate:
        """The part of `bps` for what was not filled, which pays what finishing would cost."""
        return mean_of(self._opportunity) * self.market.basis_points

    @property
    def filled_bps(self) -> Estimate:
        """What the shares that were filled cost, in basis points of their own value."""
        paid = self.paths["total"] - self.paths["noise"] - self._opportunity
        return (
            ratio_of(paid, 1 - self.paths["unfilled"] / abs(self.shares)) * self.market.basis_points
        )

    @property
    def vwap_bps(self) -> Estimate:
        """Against the mean price of all trades until its last fill, its own included.

        On a real day, those are that day's own trades.
        """
        return mean_of(self.paths["against_vwap"]) * self.market.basis_points

    @property
    def vwap_currency(self) -> Estimate:
        """The same for the whole order, in currency."""
        return mean_of(self.paths["against_vwap"]) * self._money

    @property
    def tracking_bps(self) -> Estimate:
        """The deviation of one path's cost against that VWAP."""
        return deviation_of(self.paths["against_vwap"]) * self.market.basis_points

    @property
    def parts_bps(self) -> dict[str, Estimate]:
        """Spread, impact, timing and fees, which add up to `bps`."""
        parts = {name: self.paths[name] for name in PARTS}
        parts["timing"] = parts["timing"] - self.paths["noise"]
        return {name: mean_of(x) * self.market.basis_points for name, x in parts.items()}

    @property
    def deviation_bps(self) -> Estimate:
        """Of one path's cost: the order's risk."""
        return deviation_of(self.paths["total"]) * self.market.basis_points

    def quantile_bps(self, level: float = 0.95) -> Estimate:
        """The cost that a share `level` of the paths stay under."""
        return quantile_of(self.paths["total"], _level(level)) * self.market.basis_points

    def shortfall_bps(self, level: float = 0.95) -> Estimate:
        """The expected shortfall: the mean cost of the paths beyond the `level` quantile."""
        return shortfall_of(self.paths["total"], _level(level)) * self.market.basis_points

    @property
    def participation(self) -> Estimate:
        """Its share of all volume while it traded."""
        return ratio_of(abs(self.shares) - self.paths["unfilled"], self.paths["volume"])

    def versus(self, other: "Cost") -> Estimate:
        """How many bps more this costs than another order on the same seed, path by path."""
        if not isinstance(other, Cost) or len(other.paths["total"]) != len(self.paths["total"]):
            raise QrjaxError("versus needs another Cost with as many paths.")
        own, theirs = (x.paths["total"] - x.paths["noise"] for x in (self, other))
        return mean_of(own - theirs) * self.market.basis_points

    @property
    def row(self) -> dict[str, Any]:
        """Its figures under the names that tables and `--json` use."""
        row = {
            "shares": abs(self.shares),
            "side": "buy" if self.shares > 0 else "sell",
            "duration_s": self.duration,
            "algorithm": self.algorithm,
            "cost_bps": self.bps.value,
            "stderr_bps": self.bps.stderr,
            "low_bps": self.range_bps.low,
            "high_bps": self.range_bps.high,
            "low_currency": self.range_currency.low,
            "high_currency": self.range_currency.high,
        }
        figures = {
            "cost_currency": self.currency,
            "vwap_bps": self.vwap_bps,
            "vwap_currency": self.vwap_currency,
            "tracking_bps": self.tracking_bps,
            **{f"{name}_bps": x for name, x in self.parts_bps.items()},
            "deviation_bps": self.deviation_bps,
            **{f"q{n:02}_bps": self.quantile_bps(n / 100) for n in (5, 50, 95)},
            "shortfall_bps": self.shortfall_bps(),
            "participation": self.participation,
            "passive_share": mean_of(self.paths["passive"]) / abs(self.shares),
            "time_taken_s": mean_of(self.paths["seconds"]),
        }
        figures["completed"] = self.completed
        if self.limit is not None:
            row["limit"] = self.limit
        if self._may_leave_shares:
            figures |= {"filled_bps": self.filled_bps, "opportunity_bps": self.opportunity_bps}
        for name, (value, stderr) in figures.items():
            row |= {name: value, f"{name}_stderr": stderr}
        return row | self.assumptions.columns()

    @property
    def label(self) -> str:
        """The order in words."""
        verb = "buy" if self.shares > 0 else "sell"
        limit = "" if self.limit is None else f" with a limit of {self.limit:g}"
        order = f"{verb} {abs(self.shares):,}{limit} in {show_duration(self.duration)}"
        return f"{order} by {self.algorithm}"

    @property
    def summary(self) -> str:
        """Its main figures in one line."""
        done = f"; {self.completed:.0%} filled" if self._may_leave_shares else ""
        return (
            f"{self.range_bps:.1f} bps, best estimate {self.bps:.2f} bps; "
            f"against VWAP {self.vwap_bps:.2f} bps; standard deviation "
            f"{self.deviation_bps:.1f} bps; in currency {self.currency:,.2f}{done}"
        )

    @property
    def notes(self) -> Lines:
        """What must stand beside it."""
        lines = [*range_lines(self.market), *few_path_notes(len(self.paths["total"]))]
        if self.market.day:
            return [*lines, ("the VWAP", self.market.day.vwap_basis)]
        return [*lines, ("the price", "its random moves are left out of means, and kept in risks")]

    @property
    def _may_leave_shares(self) -> bool:
        return self.limit is not None or bool(self.paths["unfilled"].any())

    @property
    def _opportunity(self) -> np.ndarray:
        return self.paths["opportunity"] - self.paths["opportunity_noise"]

    @property
    def _range_ticks(self) -> Range:
        own = (self.paths["spread"] + self.paths["impact"]).mean()
        book = own - self.market.law.y * self.law_ticks
        return cost_range(self.market, self.ticks.value, self.law_ticks, book)

    @property
    def _money(self) -> float:
        return self.market.tick_value * abs(self.shares)

    def _display(self) -> tuple[str, Lines]:
        low, median, high = (self.quantile_bps(x) for x in (0.05, 0.5, 0.95))
        taken, passive = (
            mean_of(self.paths["seconds"]),
            mean_of(self.paths["passive"]) / abs(self.shares),
        )
        whole = (
            f"{self.range_bps:.1f} bps against arrival, or {self.range_currency:,.0f} in currency"
        )
        done = f"{self.completed:.1%} of the order, at a cost of {self.filled_bps:.2f} bps"
        limited = [
            (
                "filled",
                done if self.completed.value else "nothing",
            ),
            ("  the rest", f"{self.opportunity_bps:.2f} bps of the whole order, to finish it"),
        ]
        return f"Cost to {self.label} on {self.market.label}: {len(self.paths['total']):,} paths", [
            ("range", whole),
            ("against arrival", f"{self.bps:.2f} bps, or {self.currency:,.2f} in currency"),
            *((f"  {name}", f"{x:.2f} bps") for name, x in self.parts_bps.items()),
            *(limited if self._may_leave_shares else []),
            ("against VWAP", f"{self.vwap_bps:.2f} bps, or {self.vwap_currency:,.2f}"),
            ("  tracking error", f"a standard deviation of {self.tracking_bps:.2f} bps"),
            ("risk", f"a standard deviation of {self.deviation_bps:.1f} bps"),
            ("  quantiles 5%, 50%, 95%", f"{low:.1f}, {median:.1f}, {high:.1f} bps"),
            ("  worst 5%", f"{self.shortfall_bps():.1f} bps on average"),
            ("participation", f"{self.participation:.1%} of the volume, over {taken:,.1f} s"),
            ("filled passively", f"{passive:.1%} of the order"),
            *self.notes,
        ]


def _level(level: Any) -> float:
    if not 0 < (result := arguments.ratio("level", level)) < 1:
        raise QrjaxError(f"level lies between 0 and 1, as 0.95 or 95% does; not {level!r}.")
    return result


def cost_table(orders: Sequence[Cost], labels: Iterable[str]) -> Lines:
    """A row for each of the first orders. A column that none of them has is left out."""
    columns: dict[str, Callable[[Cost], str]] = {
        "range": lambda x: f"{x.range_bps:.1f} bps",
        "best estimate": lambda x: f"{x.bps:.2f} bps",
        "in currency": lambda x: f"{x.currency:,.2f}",
        "against VWAP": lambda x: f"{x.vwap_bps:.2f} bps",
        "standard deviation": lambda x: f"{x.deviation_bps:.1f} bps",
        "filled": lambda x: f"{x.completed:.0%}" if x._may_leave_shares else "",
    }
    shown = orders[:_MOST_SHOWN]
    cells = {name: own for name, cell in columns.items() if any(own := [*map(cell, shown)])}
    lines = table(["order", *cells], zip(labels, *cells.values(), strict=False))
    more = len(orders) - len(shown)
    return lines + [("...", f"{more:,} more orders in the table")] * bool(more)
