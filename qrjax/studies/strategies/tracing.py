"""One path of a strategy again, with everything that happened on it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from qrjax._host.display import Displayed, Lines
from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import Duration, show_duration
from qrjax._host.json_values import Fields, json_object
from qrjax.engine.running.batch import Batch
from qrjax.engine.running.columns import book_columns
from qrjax.engine.running.driver import Run
from qrjax.engine.running.job import MAX_PATHS, Job
from qrjax.errors import QrjaxError
from qrjax.experiment.accounts import Columns
from qrjax.experiment.assumptions import Assumptions
from qrjax.experiment.experiment import Experiment, Options
from qrjax.experiment.options import takes_options
from qrjax.market.market import Market
from qrjax.model.book import Book
from qrjax.model.events import CREATE, KINDS, TRADE
from qrjax.model.numerics.time import Time
from qrjax.studies.strategies.trace_figures import trace_figure
from qrjax.trading.built_in import strategy_of
from qrjax.trading.outbox import FARTHEST_PRICE
from qrjax.trading.overseers import EveryStep, WatchedStep, Watcher
from qrjax.trading.strategy import Strategy

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

MOST_EVENTS = 1_000_000
_TELLING = ("position", "volume", "orders")
_RESTING = ("time_ns", "order", "price", "shares", "ahead")


@dataclass(frozen=True, repr=False)
class Trace(Displayed):
    """The result of `trace`. Prices are in ticks, and shares are positive on the buying side."""

    market: Market
    """The market that it ran on."""
    strategy: Strategy
    """The one that was traced."""
    duration: float
    """Of the log, in seconds."""
    path: int
    """Its index among the seed's paths."""
    log: Columns
    """The columns of `to_frame`."""
    assumptions: Assumptions = field(default_factory=Assumptions)
    """The model, Y, and whatever else the result rests on."""
    _resting: Columns = field(default_factory=dict)

    def resting_orders(self) -> "pd.DataFrame":
        """The life of each order that rested: a row for each time that it changed.

        `order` numbers them, `shares` is what still rests, and `ahead` is the others' shares in
        front of it in the queue. The last row of an order that was filled or cancelled has no
        shares.
        """
        import pandas as pd

        return pd.DataFrame(self._resting, columns=_RESTING)

    def to_dict(self) -> Fields:
        """Count each kind of entry, in the plain values that `qrjax trace --json` prints."""
        fields = {
            "market": self.market.label,
            "path": self.path,
            **self.counts,
            "assumptions": self.assumptions,
        }
        return json_object(fields)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each thing that happened, in order, with the book before it.

        The market's rows are its events. The strategy's are a `wake`; an `order` that it sent, and
        the `rest` of one that joined a queue on arrival; a `cancel` on arrival; a `race`, with the
        shares that got through; and a `fill`. `position` is that after the row.
        """
        import pandas as pd

        return self.assumptions.label(pd.DataFrame(self.log))

    def plot(self, start: Duration = 0, end: Duration | None = None) -> "Figure":
        """Draw orders, their places in the queue and the position, from `start` to `end`."""
        start = arguments.seconds("start", start, allow_zero=True)
        end = self.duration if end is None else arguments.seconds("end", end)
        if not start < min(end, self.duration):
            raise QrjaxError("start must come before the end, and within the path.")
        return trace_figure(
            self.to_frame(),
            self.resting_orders(),
            tick=self.market.tick,
            start=start,
            end=min(end, self.duration),
            title=f"Path {self.path} of {self.strategy} on {self.market.label}",
            footnote=self.assumptions.footnote(),
        )

    @property
    def counts(self) -> dict[str, int]:
        """How many rows of each kind the strategy has."""
        own = self.log["what"][self.log["who"] == "strategy"]
        names = ("wake", "order", "rest", "cancel", "race", "fill")
        return {name: int(np.sum(own == name)) for name in names}

    def _display(self) -> tuple[str, Lines]:
        title = f"Path {self.path} of {self.strategy} on {self.market.label}"
        events = np.sum(self.log["who"] == "market")
        return title, [
            ("market", f"{events:,} events in {show_duration(self.duration)}"),
            ("strategy", ", ".join(f"{name}s {n:,}" for name, n in self.counts.items())),
            ("last position", f"{self.log['position'][-1]:,} shares"),
        ]


@takes_options("venue", "signal", "clock", "seed", "backend")
def trace(
    market: Market | PathLike,
    strategy: Strategy | str,
    duration: Duration = "1min",
    path: int = 0,
    **options: Unpack[Options],
) -> Trace:
    """Replay one path of `trade` with the same arguments, and log all that happens.

    Args:
        market: A market, a model file or a preset's name.
        strategy: A `Strategy`, or "signal", "imbalance" or "market-maker".
        duration: How much of it, in seconds or as in "1min". A shorter one gives the start of the
            same path.
        path: Which path of the seed, from 0.

    Returns:
        The log of the market's events and of the strategy's wakes, orders and fills.
    """
    chosen = strategy_of(strategy)
    experiment = Experiment.of(market, 1, options).lasting(duration).for_strategies(chosen)
    return traced(experiment.for_replay(), chosen, path)


def traced(
    experiment: Experiment, strategy: Strategy, path: int, run: Columns | None = None
) -> Trace:
    """`run` has the accounts of the paths that were run, if they are at hand."""
    market = experiment.market
    path = arguments.count("path", path, 0, MAX_PATHS - 1)
    if (events := market.events_per_hour * experiment.duration / 3600) > MOST_EVENTS:
        raise QrjaxError(
            f"That path has about {events:,.0f} events, and a trace holds {MOST_EVENTS:,}. Trace a "
            "shorter duration."
        )
    setup = experiment.setup(Watcher(experiment.venue.trader(strategy, market)), EveryStep(4096))
    batch = Batch.of([setup])
    job = Job("Tracing", batch, path + 1, experiment.seed, lambda paths, _: paths.record[0])
    ((_, steps),) = Run(job, experiment.run_options, first=path)
    parts = list(_entries(steps))
    log = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    order = np.argsort(log.pop("step"), kind="stable")
    log = {name: x[order] for name, x in log.items()}
    log["position"] = np.cumsum(np.where(log["what"] == "fill", log["shares"], 0))
    if run is not None:
        _require_own_path(log, {name: run[name][path] for name in _TELLING}, path)
    assumed = experiment.assumptions(strategy).without("money")
    return Trace(market, strategy, experiment.duration, path, log, assumed, _lives(steps))


def _require_own_path(log: Columns, account: dict[str, Any], path: int) -> None:
    filled = np.abs(log["shares"][log["what"] == "fill"]).sum()
    if (log["position"][-1], filled, np.sum(log["what"] == "order")) != tuple(account.values()):
        raise QrjaxError(
            f"Path {path} could not be replayed: its trace ends with another account. Check that "
            "no global that your code reads has changed. The plain back end may also round one "
            "path apart from a block of them, so there run with block_size=1."
        )


def _lives(steps: WatchedStep) -> Columns:
    """The columns of `Trace.resting_orders`."""
    time, parts = steps.time.to_ns(), [np.zeros((len(_RESTING), 0), np.int64)]
    for slot in steps.orders:
        now = np.array([time, slot.number, slot.price, -slot.side * slot.size, slot.ahead])
        before = np.pad(now[:, :-1], [(0, 0), (1, 0)])
        ended = (before[3] != 0) & ((now[3] == 0) | (now[1] != before[1]))
        changed = (now[3] != 0) & (now[1:] != before[1:]).any(0)
        last = np.array([time, before[1], before[2], 0 * time, before[4]])
        last[4] = np.where(now[1] == before[1], now[4], before[4])
        parts += [now[:, changed], last[:, ended]]
    rows = np.concatenate(parts, axis=1)
    rows[1] = np.unique(rows[1], return_inverse=True)[1]
    return dict(zip(_RESTING, rows[:, np.lexsort((rows[3] == 0, rows[0], rows[1]))], strict=True))


def _entries(steps: WatchedStep) -> Iterator[Columns]:
    """Each kind of entry, in the order that they have within a step."""
    turn = steps.turn

    def entries(where: Any, time: Time, book: Book, who: str, what: Any, **given: Any) -> Columns:
        columns = {"step": np.arange(len(where)), "time_ns": time.to_ns(), "who": who, "what": what}
        columns |= {"note": "", "price": np.nan, "shares": 0, "slot": -1, "position": 0} | given
        columns |= {"signal": turn.signal, **book_columns(book)}
        return {name: np.broadcast_to(x, where.shape)[where] for name, x in columns.items()}

    def at_call(where: Any, what: str, **given: Any) -> Columns:
        return entries(where, turn.time, turn.book, "strategy", what, **given)

    def in_the_book(where: Any, who: str, what: Any, **given: Any) -> Columns:
        return entries(where, steps.time, steps.book, who, what, **given)

    cause = np.select([turn.call == 1, turn.on_timer], ["start", "timer"], "event")
    yield at_call(turn.call > 0, "wake", note=cause)
    for slot, (price, shares) in enumerate(turn.sent, -1):
        limit = np.where(np.abs(price) < FARTHEST_PRICE, price, np.nan)
        sent, note = (turn.call > 0) & (shares != 0), "take" if slot < 0 else "quote"
        yield at_call(sent, "order", note=note, price=limit, shares=shares, slot=slot)
    for slot, (old, new) in enumerate(zip(turn.before, turn.after, strict=True)):
        order = {"price": new.price, "shares": -new.side * abs(new.size - old.size), "slot": slot}
        yield in_the_book(new.size < old.size, "strategy", "cancel", **order)
        ahead = np.char.add(new.ahead.astype(str), " ahead")
        yield in_the_book(new.size > old.size, "strategy", "rest", note=ahead, **order)

    kind, side, level, size = steps.event
    best = np.where(side > 0, steps.book.ask_price, steps.book.bid_price)
    price = best + side * np.where(kind == CREATE, -1, level - 1)
    shares = np.where(kind == TRADE, side, -side) * size
    yield in_the_book(steps.fired, "market", np.array(KINDS)[kind], price=price, shares=shares)
    result = np.where(steps.through, "won", "lost")
    yield in_the_book(steps.raced, "strategy", "race", note=result, shares=steps.through)
    fill, role = steps.fill, np.where(steps.fired, "maker", "taker")
    yield in_the_book(
        fill.shares != 0, "strategy", "fill", note=role, price=fill.price, shares=fill.shares
    )
