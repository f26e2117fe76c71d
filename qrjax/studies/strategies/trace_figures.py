"""One traced path: each order's life on the best quotes, its place in the queue, the position."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from qrjax._host.drawing import figure_of
from qrjax._host.figures import GREEN, GREY, RED, finish, new_figure
from qrjax.studies.strategies.tracing import Trace

_MARKS: dict[str, dict[str, Any]] = {
    "cancel": {"marker": "x", "s": 14, "linewidths": 0.8},
    "maker": {"marker": "o", "s": 22},
    "taker": {"marker": "D", "s": 20},
    "lost": {"marker": "*", "s": 40},
}
_LABELS = {"maker": "passive fill", "taker": "aggressive fill", "lost": "race lost"}


@figure_of.register
def trace_figure(trace: Trace, start: float, end: float) -> Figure:
    frame = trace.to_frame()
    frame["time"], tick = frame["time_ns"] * 1e-9, trace.market.tick
    # A lost race has no shares left, so it takes its side from the order that was sent.
    sent = frame["shares"].where(frame["note"] == "take").ffill()
    frame["side"] = np.sign(frame["shares"].where(frame["note"] != "lost", sent))
    frame["price"] = frame["price"].fillna(
        frame["ask_price"].where(frame["side"] > 0, frame["bid_price"])
    )
    frame, lives = frame[frame["time"].between(start, end)], _lives(trace, start, end)

    title = f"Path {trace.path} of {trace.strategy} on {trace.market.label}"
    figure, (book, *queue, position) = new_figure(title, 1, 3 if lives else 2)
    figure.set_size_inches(11.6, 9 if lives else 7)
    quotes = (frame["time"], tick * frame["bid_price"], tick * frame["ask_price"])
    book.fill_between(
        *quotes, step="pre", color=GREY, alpha=0.25, linewidth=0.5, label="bid to ask"
    )
    own = frame[frame["who"] == "strategy"]
    _draw_lives(lives, tick, book, *queue)
    for name, style in _MARKS.items():
        if len(rows := own[(own["what"] == name) | (own["note"] == name)]):
            colours: Any = np.where(rows["side"] > 0, GREEN, RED)
            book.scatter(rows["time"], tick * rows["price"], color=colours, **style)
            book.scatter([], [], color="black", label=_LABELS.get(name, name), **style)
    book.ticklabel_format(useOffset=False)
    position.step(frame["time"], frame["position"], where="post", color="black", linewidth=1)
    for ax in (*queue, position):
        ax.sharex(book)
    finish(book, "Buys are green, and sales red", "", "price")
    finish(position, "", "time (seconds)", "position (shares)")
    return figure


def _lives(trace: Trace, start: float, end: float) -> list[tuple[str, float, np.ndarray]]:
    """For each order that rested in that time: its colour, its price, and steps of its place."""
    orders, lives = trace.resting_orders(), []
    for _, rows in orders.groupby("order"):
        time, ahead, shares = (rows[x].to_numpy() for x in ("time_ns", "ahead", "shares"))
        time = np.append(time * 1e-9, trace.duration if shares[-1] else time[-1] * 1e-9)
        if time[0] <= end and time[-1] >= start:
            corners = np.column_stack([np.repeat(time, 2)[1:-1], np.repeat(ahead, 2)])
            corners = corners[np.repeat((time[1:] >= start) & (time[:-1] <= end), 2)]
            corners[:, 0] = corners[:, 0].clip(start, end)
            lives.append((GREEN if shares[0] > 0 else RED, rows["price"].iloc[0], corners))
    return lives


def _draw_lives(
    lives: list[tuple[str, float, np.ndarray]], tick: float, book: Axes, queue: Axes | None = None
) -> None:
    if queue is None:
        return
    colours, prices, places = zip(*lives, strict=True)
    firsts, lasts = np.array([x[[0, -1], 0] for x in places]).T
    book.hlines(tick * np.array(prices), firsts, lasts, colours, linewidth=2)
    book.plot([], color="black", linewidth=2, label="resting order")
    queue.add_collection(LineCollection(places, colors=colours, linewidths=1))
    queue.autoscale_view()
    finish(queue, "Each resting order's place in its queue", "", "shares ahead of it")
