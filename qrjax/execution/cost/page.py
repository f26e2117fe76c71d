"""The page of `costs`, and what that of a basket shares with it."""

from collections.abc import Sequence

from qrjax._host.display import Lines
from qrjax._host.page import Headline, Page, Picture, Table
from qrjax.execution.cost.figures import costs_figure
from qrjax.execution.cost.result import Cost
from qrjax.execution.cost.shortfall import PARTS

SIGN_REMARK = "A positive cost is a loss, and a basis point (bp) is 0.01% of the value."
RISK_REMARK = "The risk is the standard deviation of the cost, which the price's moves cause."
RANGE_REMARK = (
    "The range is that of the expected cost, and not of the outcome. Most of it comes from Y, the "
    "constant that sets how far an order moves the price, which order book data cannot tell."
)
NO_CURRENCY = "in the currency of the prices"


def costs_page(costs: Sequence[Cost], assumptions: Lines) -> Page:
    """Lead with the largest order over the longest time, by its cheapest algorithm."""
    largest = max((abs(cost.shares), cost.duration) for cost in costs)
    rivals = [cost for cost in costs if (abs(cost.shares), cost.duration) == largest]
    lead = min(rivals, key=lambda cost: cost.bps.value)
    market = lead.market

    subtitle = f"Against the arrival price, on {len(lead.paths['total']):,} simulated paths."
    if len(rivals) > 1:
        subtitle += f" Of {len(rivals)} algorithms, this one has the lowest mean cost."
    if len(costs) > len(rivals):
        subtitle += " The table has the other sizes and durations."
    risk = lead.deviation_bps.value
    answer = [
        Headline("Expected cost", f"{lead.bps.value:.1f} bps", money(lead.currency.value)),
        Headline("Its range", f"{lead.range_bps:.1f} bps", f"{lead.range_currency:,.0f}"),
        Headline(
            "Risk", f"{risk:.1f} bps", f"{risk * lead.value / 1e4:,.0f}, a standard deviation"
        ),
        Headline("Value", f"{lead.value:,.0f}", f"at {(market.price + 0.5) * market.tick:g}"),
    ]
    orders = Table(
        title="Orders",
        header=[*ORDER_HEADER, *FIGURES_HEADER],
        rows=[[*order_cells(cost), *figure_cells(cost)] for cost in costs],
        words=3,
        remarks=[f"{SIGN_REMARK} {RISK_REMARK} Money is {NO_CURRENCY}.", RANGE_REMARK],
    )
    parts = Table(
        title="What the cost is made of, in bps",
        header=["Order", *(part.capitalize() for part in PARTS), "Total", "Against VWAP", "Filled"],
        rows=[[cost.label, *_part_cells(cost)] for cost in costs],
        words=1,
    )
    picture = Picture("Costs and risks", costs_figure(costs, title="", footnote=[]))
    title = f"Cost to {lead.label} on {market.name}"
    return Page(title, subtitle, answer, [orders, parts, picture], lead.notes + assumptions)


def money(amount: float, currency: str | None = None) -> str:
    return f"{amount:,.0f} {currency or NO_CURRENCY}"


ORDER_HEADER = ("Side", "Algorithm", "Duration", "Shares")
FIGURES_HEADER = ("Value", "Cost", "Cost (bps)", "Range (bps)", "Risk (bps)")


def order_cells(cost: Cost) -> list[str]:
    side = "Buy" if cost.shares > 0 else "Sell"
    limit = "" if cost.limit is None else f", limit {cost.limit:g}"
    is_partly_netted = 0 < cost.netted < abs(cost.shares)
    netted = f", {cost.netted:,} netted" if is_partly_netted else ""
    return [side, cost.algorithm + limit + netted, cost.span, f"{abs(cost.shares):,}"]


def figure_cells(cost: Cost) -> list[str]:
    return [
        f"{cost.value:,.0f}",
        f"{cost.currency.value:z,.0f}",
        f"{cost.bps.value:z.1f}",
        f"{cost.range_bps:z.1f}",
        f"{cost.deviation_bps.value:.1f}",
    ]


def _part_cells(cost: Cost) -> list[str]:
    parts = [f"{part.value:z.2f}" for part in cost.parts_bps.values()]
    return [*parts, f"{cost.bps:.2f}", f"{cost.vwap_bps:.1f}", f"{cost.completed.value:.0%}"]
