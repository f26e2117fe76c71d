"""A review of real orders: a row for each, their total, and comparisons between groups of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qrjax._host.display import Displayed, Lines, table
from qrjax._host.inputs import arguments
from qrjax._host.json_values import Fields, json_object
from qrjax._host.page import HasPage, Page
from qrjax.errors import QrjaxError
from qrjax.execution.exposure import Orders
from qrjax.execution.review import presentation
from qrjax.execution.review.groups import SIGNIFICANCE, Members, Scored
from qrjax.experiment.assumptions import Assumptions
from qrjax.experiment.estimates import with_stderr

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_GROUPS = 500
_MOST_ORDERS_SHOWN = 10
_MEANS = ("expected", "low", "high", "spread", "impact", "timing", "vwap")


@dataclass(frozen=True, repr=False, eq=False)
class Review(Displayed, HasPage):
    """The result of `tca`. A positive figure in bps is a cost, and means are weighted by value.

    review = qrjax.tca("fills.csv", "data/")
    review.total["slippage_bps"], review.by("broker"), review.to_frame()
    """

    currency_code: str | None
    """The code of the currency, if the table of fills names it."""
    groups: tuple[str, ...]
    """The columns by which the summary, the JSON and the page compare orders."""
    assumptions: Assumptions
    """The model, Y, and how the orders were simulated."""
    _orders: pd.DataFrame
    _arrivals: Orders
    _labels: tuple[str, ...]

    @property
    def rows(self) -> list[dict[str, Any]]:
        """A row for each order. One that is not scored has NaN for its figures, and a `note`."""
        return self._orders.to_dict("records")

    @cached_property
    def total(self) -> dict[str, Any]:
        """The figures of all scored orders together, under the names that `--json` uses."""
        figures = self._figures(self._scored.everyone)
        distance = np.abs(self._scored.orders["percentile"] - 50)
        return {
            **figures,
            "unscored": len(self._orders) - figures["orders"],
            "currency": self.currency_code,
            "slippage_currency": figures["slippage_bps"] * figures["value"] / 1e4,
            "inside_90": float(np.mean(distance <= 45)),
            "inside_50": float(np.mean(distance <= 25)),
        }

    def by(self, column: str) -> pd.DataFrame:
        """Sum the orders up by a `column` of the fills, or by "symbol", "side" or "date".

        Each group has its `excess_bps`, which is its slippage less what was expected, and the
        `difference_bps` of that from all other orders. Its `verdict` is "worse" or "better" if the
        difference is more than luck, allowing for the number of groups, and else "within luck".
        """
        column = arguments.choice("column", column, self._labels)
        labels = self._scored.orders[column].to_numpy()
        names = sorted(set(labels))
        if len(names) > _MOST_GROUPS:
            raise QrjaxError(
                f"{column} has {len(names):,} values, and orders are compared in {_MOST_GROUPS} "
                "groups at most."
            )
        tests = len(names) if len(names) > 2 else 1  # of two groups, each is the other's rest
        rows = []
        for name in names:
            contrast = self._scored.contrast(labels == name)
            verdict = "within luck" if len(names) > 1 else "nothing to compare"
            if contrast.p_value < SIGNIFICANCE / tests:
                verdict = "worse" if contrast.difference.value > 0 else "better"
            row = {column: name, **self._figures(labels == name)}
            row |= with_stderr(difference_bps=contrast.difference)
            rows.append(row | {"p_value": contrast.p_value, "verdict": verdict})
        return pd.DataFrame(rows)

    def to_dict(self) -> Fields:
        """Give the figures as the plain values that `qrjax tca --json` prints."""
        groups = {column: frame.to_dict("records") for column, frame in self._compared.items()}
        fields = {"total": self.total, "by": groups, "rows": self.rows}
        return json_object(fields | {"assumptions": self.assumptions})

    def to_frame(self) -> pd.DataFrame:
        """Return a table with a row for each order, which `qrjax.fit_law` takes."""
        return self.assumptions.label(self._orders)

    def plot(self) -> "Figure":
        """Draw each order's slippage beside what was expected, and a histogram of percentiles."""
        return presentation.review_figure(
            self._scored.orders, self._title, self.assumptions.footnote()
        )

    @cached_property
    def _scored(self) -> Scored:
        is_scored = self._orders["percentile"].notna().to_numpy()
        return Scored(self._orders[is_scored], self._arrivals[is_scored])

    @cached_property
    def _compared(self) -> dict[str, pd.DataFrame]:
        return {column: self.by(column) for column in self.groups}

    @property
    def _title(self) -> str:
        count = self.total["orders"]
        orders = "1 order" if count == 1 else f"{count:,} orders"
        symbols = self._orders["symbol"].unique()
        assets = symbols[0] if len(symbols) == 1 else f"{len(symbols)} symbols"
        return f"Review of {orders} in {assets}"

    def _figures(self, members: Members) -> dict[str, Any]:
        scored = self._scored
        excess = scored.excess(members)
        return {
            "orders": int(members.sum()),
            "value": float(scored.orders["value"][members].sum()),
            "slippage_bps": scored.mean("slippage_bps", members),
            "stderr_bps": excess.stderr,
            **{f"{name}_bps": scored.mean(f"{name}_bps", members) for name in _MEANS},
            "excess_bps": excess.value,
        }

    def _page(self) -> Page:
        return presentation.review_page(
            self._title, self.total, self._compared, self._orders, self.assumptions.lines()
        )

    def _display(self) -> tuple[str, Lines]:
        lines = presentation.total_lines(self.total)
        for column, frame in self._compared.items():
            header, *rows = presentation.group_cells(column, frame)
            lines += table([f"by {column}", *header[1:]], ([f"  {x[0]}", *x[1:]] for x in rows))

        orders = self._scored.orders
        if len(orders) > _MOST_ORDERS_SHOWN:
            orders = orders.nlargest(_MOST_ORDERS_SHOWN, "percentile")
        header, *rows = presentation.order_cells(orders, labels=())
        label = "order" if len(orders) == self.total["orders"] else "dearest for their risk"
        lines += table([label, *header[1:]], ([f"  {x[0]}", *x[1:]] for x in rows))
        return self._title, lines + presentation.note_lines(self._orders)
