"""A review in words, in a figure and as a page. It takes the tables that `Review` makes."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qrjax._host.display import Lines, listing
from qrjax._host.figures import BLUE, GREY, RED, Z_95, finish, leave_room_for_legend, new_figure
from qrjax._host.inputs.arguments import show_duration
from qrjax._host.page import Headline, Page, Picture, Table
from qrjax.execution.cost.page import NO_CURRENCY, SIGN_REMARK, money

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Total = Mapping[str, Any]

_GROUP_REMARK = (
    "The excess is the slippage less what was expected, and ± is one standard error. A group is "
    "called worse or better only if luck would single out some group less than one time in twenty."
)
_LUCK_REMARK = (
    "Groups that are within luck may still differ. A gap of under about three times its ± is often "
    "missed, and one of a basis point takes hundreds of orders to show, or thousands."
)
_ORDER_REMARK = (
    "The percentile is the share of simulated paths of the same order that cost less. It is above "
    "95 for one order in twenty by luck alone."
)


def total_lines(total: Total) -> Lines:
    paid = money(total["slippage_currency"], total["currency"])
    parts = ", ".join(f"{x} {total[f'{x}_bps']:z.2f}" for x in ("spread", "impact", "timing"))
    inside = f"{total['inside_90']:.0%} lie in the model's 90% band"
    return [
        ("slippage", f"{_with_error(total, 'slippage_bps')} bps against arrival, or {paid}"),
        ("  of which", f"{parts}; the impact is the model's"),
        ("expected", f"{total['expected_bps']:.2f} bps, in a range of {_range(total)}"),
        ("excess", f"{_with_error(total, 'excess_bps')} bps: {_verdict(total)}"),
        ("against VWAP", f"{_bps(total['vwap_bps'], 2)} bps"),
        ("percentiles", f"{inside}, and {total['inside_50']:.0%} in its middle half"),
    ]


def note_lines(orders: pd.DataFrame) -> Lines:
    """Name the orders that were not scored, and those that were with a remark."""
    lines = []
    for note, noted in orders[orders["note"] != ""].groupby("note"):
        label = "not scored" if noted["percentile"].isna().all() else "note"
        lines.append((label, f"{listing(noted['order_id'].tolist())}: {note}"))
    return lines


def group_cells(column: str, groups: pd.DataFrame) -> list[list[str]]:
    """Give a header, and then a row for each group."""
    header = [column, "verdict", "orders", "slippage", "expected", "excess", "against the rest"]
    rows = [[*header, "against VWAP"]]
    for group in groups.to_dict("records"):
        difference = f"{group['difference_bps']:+z.2f} ± {group['difference_bps_stderr']:.2f}"
        cells = [
            group[column] or "(none)",
            group["verdict"],
            f"{group['orders']:,}",
            f"{group['slippage_bps']:z.2f}",
            f"{group['expected_bps']:z.2f}",
            _with_error(group, "excess_bps"),
            difference if len(groups) > 1 else "",
            _bps(group["vwap_bps"], 2),
        ]
        rows.append(cells)
    return rows


def order_cells(orders: pd.DataFrame, labels: Sequence[str]) -> list[list[str]]:
    """Give a header, and then a row for each scored order, with the columns `labels` too."""
    figures = [
        "arrival",
        "duration",
        "shares",
        "slippage",
        "against VWAP",
        "expected",
        "percentile",
    ]
    rows = [["order", *labels, "side", *figures]]
    for order in orders.to_dict("records"):
        cells = [
            order["order_id"],
            *(order[label] for label in labels),
            order["side"],
            order["arrival_time"][:16].replace("T", " "),
            show_duration(_rounded(order["duration_s"])),
            f"{order['shares']:,}",
            *(_bps(order[name], 1) for name in ("slippage_bps", "vwap_bps", "expected_bps")),
            f"{order['percentile']:.0f}",
        ]
        rows.append(cells)
    return rows


def review_figure(orders: pd.DataFrame, title: str, footnote: Lines) -> "Figure":
    figure, (by_order, ranks) = new_figure(title, footnote, panels=2)
    orders = orders.sort_values("arrival_time")
    places = np.arange(1, len(orders) + 1)
    is_unusual = (orders["percentile"] - 50).abs().to_numpy() > 45
    slippage = orders["slippage_bps"].to_numpy()
    size = 4 if len(orders) < 200 else 2
    by_order.plot(places, orders["expected_bps"], "_", color="black", label="expected")
    for members, colour, label in ((~is_unusual, BLUE, "inside"), (is_unusual, RED, "outside")):
        label = f"{label} the 90% band"
        by_order.plot(places[members], slippage[members], "o", color=colour, ms=size, label=label)
    by_order.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    leave_room_for_legend(by_order, 0.3)
    finish(by_order, "Each order's slippage", x="orders, by their arrival", y="bps against arrival")

    ranks.hist(
        orders["percentile"], np.linspace(0, 100, 11).tolist(), color=BLUE, alpha=0.6, rwidth=0.9
    )
    ranks.axhline(len(orders) / 10, color=GREY, linestyle="--", label="if the model is right")
    leave_room_for_legend(ranks, 0.2)
    finish(ranks, "Where they rank among simulated paths", x="percentile", y="orders")
    return figure


def review_page(
    title: str,
    total: Total,
    compared: Mapping[str, pd.DataFrame],
    orders: pd.DataFrame,
    assumptions: Lines,
) -> Page:
    scored = orders[orders["percentile"].notna()]
    code = total["currency"]
    bought = scored["value"][scored["side"] == "buy"].sum()
    sides = f"{bought:,.0f} bought, and {total['value'] - bought:z,.0f} sold"
    luck = f"Luck may move it by {Z_95 * total['stderr_bps']:.1f} bps, at 95% confidence."
    answer = [
        Headline(
            "Slippage", f"{total['slippage_bps']:z.1f} bps", money(total["slippage_currency"], code)
        ),
        Headline("Expected", f"{total['expected_bps']:.1f} bps", f"in a range of {_range(total)}"),
        Headline(
            "Excess", f"{total['excess_bps']:+z.1f} bps", f"{_verdict(total).capitalize()}. {luck}"
        ),
        Headline("Value", f"{total['value']:,.0f} {code or ''}", sides),
    ]
    dates = " to ".join(sorted({scored["date"].min(), scored["date"].max()}))
    subtitle = f"{dates}. Slippage is against the mid at arrival, and before fees."
    if total["unscored"]:
        subtitle += f" Not scored, and named below: {total['unscored']:,} more."

    sections: list[Table | Picture] = []
    for column, groups in compared.items():
        header, *rows = group_cells(column, groups)
        heading = f"By {column}, in bps"
        sections.append(
            Table(heading, _headings(header), rows, words=2, remarks=[_GROUP_REMARK, _LUCK_REMARK])
        )
    sections.append(Picture("The orders against the model", review_figure(scored, "", [])))
    notes = orders[orders["note"] != ""]
    if len(notes):
        rows = [
            [
                x["order_id"],
                "no" if np.isnan(x["percentile"]) else "yes",
                x["note"],
                x["noted_fill"],
            ]
            for x in notes.to_dict("records")
        ]
        header = ["Order", "Scored", "Note", "The fill"]
        sections.append(Table("Orders with a note", header, rows, words=4))

    labels = list(dict.fromkeys(["symbol"] * (scored["symbol"].nunique() > 1) + [*compared]))
    labels = [label for label in labels if label not in ("side", "date")]
    header, *rows = order_cells(scored, labels)
    means = [_bps(total[name], 1) for name in ("slippage_bps", "vwap_bps", "expected_bps")]
    unit = f"in {code}" if code else NO_CURRENCY
    each_order = Table(
        title="Orders, with costs in bps",
        header=_headings(header),
        rows=rows,
        words=len(labels) + 2,
        total=["Total", *[""] * (len(labels) + 4), *means, ""],
        remarks=[f"{SIGN_REMARK} {_ORDER_REMARK} Money is {unit}."],
    )
    _, parts, *_, percentiles = total_lines(total)
    findings = [("parts, in bps", parts[1]), percentiles]
    return Page(title, subtitle, answer, [*sections, each_order], findings + assumptions)


def _verdict(total: Total) -> str:
    """Compare the slippage with the whole range that was expected, allowing for luck."""
    luck = Z_95 * total["stderr_bps"]
    if total["slippage_bps"] - luck > total["high_bps"]:
        return "dearer than expected"
    if total["slippage_bps"] + luck < total["low_bps"]:
        return "cheaper than expected"
    return "within luck and the model's range"


def _headings(header: Sequence[str]) -> list[str]:
    return [word[:1].upper() + word[1:] for word in header]


def _with_error(figures: Total, name: str) -> str:
    return f"{figures[name]:z.2f} ± {figures['stderr_bps']:.2f}"


def _range(total: Total) -> str:
    return f"{total['low_bps']:z.1f} to {total['high_bps']:z.1f} bps"


def _bps(figure: float, decimals: int) -> str:
    return "none" if np.isnan(figure) else f"{figure:z.{decimals}f}"


def _rounded(seconds: float) -> float:
    return 60 * round(seconds / 60) if seconds > 600 else round(seconds)
