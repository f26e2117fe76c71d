"""One traced path: a strategy's orders and fills on the best quotes, and its position."""

import numpy as np
from matplotlib.figure import Figure

from qrjax.report.style import GREEN, GREY, RED, finish, new_figure
from qrjax.studies.strategies.tracing import Trace

_MARKS = {
    "rest": {"marker": "_", "s": 70},
    "cancel": {"marker": "x", "s": 14, "linewidths": 0.8},
    "maker": {"marker": "o", "s": 22},
    "taker": {"marker": "D", "s": 20},
    "lost": {"marker": "*", "s": 40},
}
_LABELS = {"maker": "passive fill", "taker": "aggressive fill", "lost": "race lost"}


def trace_figure(trace: Trace, start: float, end: float) -> Figure:
    frame = trace.to_frame()
    frame["time"], tick = frame["time_ns"] * 1e-9, trace.market.tick
    # A lost race has no shares left, so it takes its side from the order that was sent.
    sent = frame["shares"].where(frame["note"] == "take").ffill()
    frame["side"] = np.sign(frame["shares"].where(frame["note"] != "lost", sent))
    frame["price"] = frame["price"].fillna(
        frame["ask_price"].where(frame["side"] > 0, frame["bid_price"])
    )
    frame = frame[frame["time"].between(start, end)]

    figure, (book, position) = new_figure(
        f"Path {trace.path} of {trace.strategy} on {trace.market.label}", 1, 2
    )
    figure.set_size_inches(11.6, 7)
    quotes = (frame["time"], tick * frame["bid_price"], tick * frame["ask_price"])
    book.fill_between(
        *quotes, step="pre", color=GREY, alpha=0.25, linewidth=0.5, label="bid to ask"
    )
    own = frame[frame["who"] == "strategy"]
    for name, style in _MARKS.items():
        if len(rows := own[(own["what"] == name) | (own["note"] == name)]):
            colours = np.where(rows["side"] > 0, GREEN, RED)
            book.scatter(rows["time"], tick * rows["price"], color=colours, **style)  # type: ignore[arg-type]
            book.scatter([], [], color="black", label=_LABELS.get(name, name), **style)  # type: ignore[arg-type]
    book.ticklabel_format(useOffset=False)
    position.step(frame["time"], frame["position"], where="post", color="black", linewidth=1)
    wakes = own["time"][own["what"] == "wake"]
    position.plot(
        wakes,
        0.02 + 0 * wakes,
        "|",
        color=GREY,
        alpha=0.4,
        transform=position.get_xaxis_transform(),
        label="wake",
    )
    position.sharex(book)
    finish(book, "Buys are green, and sales red", "", "price")
    finish(position, "", "time (seconds)", "position (shares)")
    return figure
