"""Costs over sizes, durations and algorithms."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Unpack

from qrjax._host.display import Displayed, Lines
from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax._host.json_values import Fields, json_object
from qrjax.errors import QrjaxError
from qrjax.execution.algorithms import algorithm_of
from qrjax.execution.cost.figures import costs_figure
from qrjax.execution.cost.orders import (
    ParentOrder,
    limit_price,
    order_experiment,
    order_size,
)
from qrjax.execution.cost.pricing import worked
from qrjax.execution.cost.result import Cost, cost_table
from qrjax.experiment.assumptions import Assumptions
from qrjax.experiment.checks import check_participation
from qrjax.experiment.experiment import Options
from qrjax.experiment.options import USUAL, takes_options
from qrjax.market.market import Market, money_fields

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

MAX_ORDERS = 10_000


@dataclass(frozen=True, repr=False)
class Costs(Displayed):
    """The result of `costs`: a `Cost` for each size, then duration, then algorithm."""

    market: Market
    """The market that it ran on."""
    orders: tuple[Cost, ...]
    """Indexing and iterating give these too."""

    def __getitem__(self, index: int) -> Cost:
        return self.orders[index]

    def __iter__(self) -> Iterator[Cost]:
        return iter(self.orders)

    def __len__(self) -> int:
        return len(self.orders)

    @property
    def assumptions(self) -> Assumptions:
        """The model, Y, fees and latency, and what the market borrowed."""
        return Assumptions.shared(cost.assumptions for cost in self)

    @property
    def rows(self) -> list[dict[str, Any]]:
        """Each order's `Cost.row`."""
        return [cost.row for cost in self]

    def to_dict(self) -> Fields:
        """Give the figures as the plain values that `qrjax costs --json` prints."""
        fields = {**money_fields(self.market), "rows": self.rows, "assumptions": self.assumptions}
        return json_object(fields)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each order."""
        import pandas as pd

        return self.assumptions.label(pd.DataFrame(self.rows))

    def plot(self) -> "Figure":
        """Draw cost against size and duration; or of a few orders, its parts and its risk."""
        title = f"Costs on {self.market.label}"
        return costs_figure(self.orders, title, self.assumptions.footnote())

    def _display(self) -> tuple[str, Lines]:
        if len(self) == 1:
            return self[0]._display()
        lines = cost_table(self.orders, (x.label for x in self))
        counts = sorted({len(x.paths["total"]) for x in self})
        paths = " or ".join(f"{x:,}" for x in counts)
        return (
            f"Costs against the arrival price on {self.market.label}: {paths} paths",
            lines + self[0].notes,
        )


@takes_options("venue", "signal", "until_stderr", *USUAL)
def costs(
    market: Market | PathLike,
    shares: Any,
    duration: Any = "10min",
    algorithm: Any = "twap",
    paths: int = 512,
    *,
    side: str = "buy",
    limit: float | str | None = None,
    **options: Unpack[Options],
) -> Costs:
    """Price an order over sizes, durations and algorithms.

    Every combination meets the same seeds, and the built-in algorithms share one compilation.

    Args:
        market: An anchored market, a model file or a preset's name.
        shares: The order's size, above zero, or a list of sizes.
        duration: How long it may take, in seconds or as in "10min", or a list of those.
        algorithm: "twap", "vwap", "pov", "almgren-chriss" or "passive"; with a setting, "pov:10%",
            "almgren-chriss:0.01" (the risk aversion) or "passive:5000" (the shares shown); an
            instance of `qrjax.execution.Algorithm`; a `Strategy` that works just this order; or a
            list of those.
        paths: For each combination.
        side: "buy" or "sell".
        limit: The worst price in currency, or its distance from the first mid, as in "10bps". What
            is not filled in time pays what finishing it would cost.

    Returns:
        A `Cost` for each size, then duration, then algorithm.
    """
    sign = arguments.direction(side)
    sizes = arguments.listed("shares", shares, order_size)
    durations = arguments.listed("duration", duration, arguments.seconds)
    algorithms = arguments.listed("algorithm", algorithm, algorithm_of)
    if (count := len(sizes) * len(durations) * len(algorithms)) > MAX_ORDERS:
        raise QrjaxError(f"That is {count:,} orders, over the limit of {MAX_ORDERS:,}.")
    experiment = order_experiment(market, paths, options)
    price = limit_price(experiment.market, sign, limit)
    for size, seconds in itertools.product(sizes, durations):
        check_participation(experiment.market, size, seconds)
    combinations = itertools.product(sizes, durations, algorithms)
    orders = [ParentOrder(a, sign * q, t, price) for q, t, a in combinations]
    return Costs(experiment.market, tuple(worked(orders, experiment)))
