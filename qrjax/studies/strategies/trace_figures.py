"""The figure of one traced path: its orders on the best quotes, their queues, and the position."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from qrjax._host.display import Lines
from qrjax._host.figures import (
    GREEN,
    GREY,
    RED,
    add_to_legend,
    finish,
    leave_room_for_legend,
    new_figure,
)
from qrjax.model.numerics.time import NS_PER_SECOND

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class _Mark(NamedTuple):
    """How one kind of the strategy's rows is drawn."""

    label: str
    marker: str
    size: float


_MARKS = {
    "cancel": _Mark("cancel", marker="x", size=4),
    "maker": _Mark("passive fill", marker="o", size=5),
    "taker": _Mark("aggressive fill", marker="D", size=4.5),
    "lost": _Mark("race lost", marker="*", size=7),
}
"""The keys are values of a log's `what` or `note`."""


class _RestingOrder(NamedTuple):
    """An order's life in its queue, as the corners of a line of steps."""

    colour: str
    price: float
    times: Float[np.ndarray, " corners"]
    shares_ahead: Float[np.ndarray, " corners"]


def trace_figure(
    log: "pd.DataFrame",
    resting_orders: "pd.DataFrame",
    *,
    tick: float,
    start: float,
    end: float,
    title: str,
    footnote: Lines,
) -> "Figure":
    """Draw the two tables of a `Trace` from `start` to `end`, which are seconds within the path."""
    log = _with_sides_and_prices(log)
    log["time"] = log["time_ns"] / NS_PER_SECOND
    shown = log[log["time"].between(start, end)]
    orders = _orders_between(resting_orders, start, end)

    panels = 3 if orders else 2
    figure, axes = new_figure(
        title, footnote, panels=panels, columns=1, panel_width=10.8, panel_height=3.0
    )
    book_ax = axes[0]
    position_ax = axes[-1]
    for ax in axes[1:]:
        ax.sharex(book_ax)

    _draw_quotes(book_ax, log, tick, start, end)
    _draw_position(position_ax, log, start, end)
    if orders:
        _draw_orders_at_their_prices(book_ax, orders, tick)
        _draw_places_in_queues(axes[1], orders)
    _draw_marks(book_ax, shown[shown["who"] == "strategy"], tick)
    book_ax.ticklabel_format(useOffset=False)
    leave_room_for_legend(book_ax, 0.2)
    finish(book_ax, "Buys are green, and sales red", y="price", legend_in_one_row=True)
    finish(position_ax, x="time (seconds)", y="position (shares)")
    return figure


def _with_sides_and_prices(log: "pd.DataFrame") -> "pd.DataFrame":
    # A lost race has no shares left, so it takes its side from the order that was sent.
    last_sent = log["shares"].where(log["note"] == "take").ffill()
    side = np.sign(log["shares"].mask(log["note"] == "lost", last_sent))
    # A row without a price is drawn at the quote that it aimed for.
    far_quote = log["ask_price"].where(side > 0, log["bid_price"])
    return log.assign(side=side, price=log["price"].fillna(far_quote))


def _draw_quotes(ax: "Axes", log: "pd.DataFrame", tick: float, start: float, end: float) -> None:
    # A row holds the book before it, so the first row after the end closes the last step.
    since = log["time"].shift(fill_value=0)
    rows = log[(log["time"] >= start) & (since <= end)]
    corners = np.column_stack([since[rows.index], rows["time"]]).ravel()
    ax.fill_between(
        corners.clip(start, end),
        tick * rows["bid_price"].repeat(2),
        tick * rows["ask_price"].repeat(2),
        color=GREY,
        alpha=0.25,
        linewidth=0.5,
        label="bid to ask",
    )


def _draw_position(ax: "Axes", log: "pd.DataFrame", start: float, end: float) -> None:
    # A row holds the position after it, and a path starts with none.
    earlier = log["position"][log["time"] < start]
    rows = log[log["time"].between(start, end)]
    positions = [earlier.iloc[-1] if len(earlier) else 0, *rows["position"]]
    times = [start, *rows["time"], end]
    ax.step(times, [*positions, positions[-1]], where="post", color="black", linewidth=1)


def _orders_between(table: "pd.DataFrame", start: float, end: float) -> list[_RestingOrder]:
    orders = []
    for _, rows in table.groupby("order"):
        shares = rows["shares"].to_numpy()
        # Each row lasts until the next. The last one lasts only if the order still rests.
        since = rows["time_ns"].to_numpy() / NS_PER_SECOND
        until = np.append(since[1:], np.inf if shares[-1] else since[-1])
        in_view = (until >= start) & (since <= end)
        if not in_view.any():
            continue
        corners = np.column_stack([since, until])[in_view].ravel()
        order = _RestingOrder(
            colour=GREEN if shares[0] > 0 else RED,
            price=rows["price"].iloc[0],
            times=corners.clip(start, end),
            shares_ahead=rows["ahead"].to_numpy()[in_view].repeat(2),
        )
        orders.append(order)
    return orders


def _draw_orders_at_their_prices(ax: "Axes", orders: Sequence[_RestingOrder], tick: float) -> None:
    ax.hlines(
        [tick * order.price for order in orders],
        xmin=[order.times[0] for order in orders],
        xmax=[order.times[-1] for order in orders],
        colors=[order.colour for order in orders],
        linewidth=2,
    )
    add_to_legend(ax, color="black", linewidth=2, label="resting order")


def _draw_places_in_queues(ax: "Axes", orders: Sequence[_RestingOrder]) -> None:
    from matplotlib.collections import LineCollection

    lines = [np.column_stack([order.times, order.shares_ahead]) for order in orders]
    colours = [order.colour for order in orders]
    ax.add_collection(LineCollection(lines, colors=colours, linewidths=1))
    ax.autoscale_view()
    finish(ax, "Each resting order's place in its queue", y="shares ahead of it")


def _draw_marks(ax: "Axes", own: "pd.DataFrame", tick: float) -> None:
    for name, mark in _MARKS.items():
        rows = own[(own["what"] == name) | (own["note"] == name)]
        if rows.empty:
            continue
        ax.scatter(
            rows["time"],
            tick * rows["price"],
            s=mark.size**2,
            c=[GREEN if side > 0 else RED for side in rows["side"]],
            marker=mark.marker,
            linewidths=0.8,
        )
        add_to_legend(
            ax,
            color="black",
            marker=mark.marker,
            markersize=mark.size,
            linestyle="none",
            label=mark.label,
        )
