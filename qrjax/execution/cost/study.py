"""`costs`: price an order over sizes, durations and algorithms."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Unpack

from qrjax._host.display import Lines
from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import Duration
from qrjax._host.json_values import Fields, json_object
from qrjax._host.page import Page
from qrjax.errors import QrjaxError
from qrjax.execution.algorithms import Algorithm, algorithm_of
from qrjax.execution.cost.figures import costs_figure
from qrjax.execution.cost.orders import (
    Days,
    ParentOrder,
    limit_price,
    order_duration,
    order_experiment,
    order_size,
    with_a_session,
)
from qrjax.execution.cost.page import costs_page
from qrjax.execution.cost.pricing import price_orders
from qrjax.execution.cost.result import Cost, PricedOrders, cost_table
from qrjax.experiment.assumptions import Assumptions
from qrjax.experiment.experiment import Options
from qrjax.experiment.options import USUAL, takes_options
from qrjax.market.market import Market, money_fields
from qrjax.trading.strategy import Strategy

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

MAX_ORDERS = 10_000


@dataclass(frozen=True, repr=False)
class Costs(PricedOrders):
    """The result of `costs`: a `Cost` for each size, then duration, then algorithm."""

    market: Market
    """The market that it ran on."""
    orders: tuple[Cost, ...]
    """The cost of each order. Indexing and iterating give these too."""

    @property
    def rows(self) -> list[dict[str, Any]]:
        """The `Cost.row` of each order."""
        return [cost.row for cost in self]

    def to_dict(self) -> Fields:
        """Give the figures as the plain values that `qrjax costs --json` prints."""
        fields = {**money_fields(self.market), "rows": self.rows, "assumptions": self.assumptions}
        return json_object(fields)

    def to_frame(self) -> "pd.DataFrame":
        """Return a table with a row for each order."""
        import pandas as pd

        return self.assumptions.label(pd.DataFrame(self.rows))

    def plot(self) -> "Figure":
        """Draw cost against size and duration, and the largest order's parts and risk."""
        title = f"Costs on {self.market.label}"
        return costs_figure(self.orders, title, self.assumptions.footnote())

    def _page(self) -> Page:
        by_order = [(cost.label, cost.assumptions) for cost in self]
        return costs_page(self.orders, Assumptions.by_name(by_order, most=math.inf).lines())

    def _display(self) -> tuple[str, Lines]:
        if len(self) == 1:
            return self[0]._display()
        lines = cost_table(self.orders, [cost.label for cost in self])
        # With `until_stderr`, orders may have stopped after different numbers of paths.
        counts = sorted({len(cost.paths["total"]) for cost in self})
        paths = " or ".join(f"{count:,}" for count in counts)
        title = f"Costs against the arrival price on {self.market.label}: {paths} paths"
        return title, lines + self[0].notes


@takes_options("venue", "signal", "until_stderr", *USUAL)
def costs(
    market: Market | PathLike,
    shares: float | str | Iterable[float | str],
    duration: Duration | Iterable[Duration] = "10min",
    algorithm: str | Algorithm | Strategy | Iterable[str | Algorithm | Strategy] = "twap",
    paths: int = 512,
    *,
    side: str = "buy",
    limit: float | str | None = None,
    **options: Unpack[Options],
) -> Costs:
    """Price an order over sizes, durations and algorithms.

    Every combination meets the same seeds, and the built-in algorithms share one compilation.

        print(qrjax.costs(market, [10_000, 50_000], "10min", ["twap", "pov:10%"]))

    Args:
        market: An anchored market, a model file or a preset's name.
        shares: The order's size, above zero, or a list of sizes.
        duration: How long it may take, in seconds or as in "10min"; in trading days, as in "3d"; or
            a list of those.
        algorithm: A name such as "twap", "vwap", "pov", "almgren-chriss", "passive" or "close".
            Some take a setting: "pov:10%", "almgren-chriss:0.01" (the risk aversion),
            "passive:5000" (the shares shown). It may also be an instance of
            `qrjax.execution.Algorithm`, a `Strategy` that works just this order, or a list of any
            of those.
        paths: How many paths to run for each combination.
        side: "buy" or "sell".
        limit: The worst price in currency, or its distance from the first mid, as in "10bps". What
            is not filled in time pays what finishing it would cost.

    Returns:
        A `Cost` for each size, then duration, then algorithm.
    """
    sign = arguments.direction(side)
    sizes = arguments.listed("shares", shares, order_size)
    durations = arguments.listed("duration", duration, order_duration)
    algorithms = arguments.listed("algorithm", algorithm, algorithm_of)
    count = len(sizes) * len(durations) * len(algorithms)
    if count > MAX_ORDERS:
        raise QrjaxError(f"That is {count:,} orders, over the limit of {MAX_ORDERS:,}.")
    experiment = order_experiment(market, paths, options)
    if any(isinstance(duration, Days) for duration in durations):
        experiment = replace(experiment, market=with_a_session(experiment.market))
    market = experiment.market
    limit_ticks = limit_price(market, sign, limit)

    orders = []
    for size, span, each in itertools.product(sizes, durations, algorithms):
        order = ParentOrder.of(each, sign * size, span, market)._replace(limit=limit_ticks)
        order.warn_if_large(order.placed_in(market))
        orders.append(order)
    return Costs(market, tuple(price_orders(orders, experiment)))
