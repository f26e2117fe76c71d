"""Replay one path of a strategy, with a log of everything that happened on it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike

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
from qrjax.model.events import KINDS, TRADE
from qrjax.model.numerics.time import Time
from qrjax.studies.strategies.records import LOG_CAPACITY, concatenate
from qrjax.studies.strategies.trace_figures import trace_figure
from qrjax.trading.built_in import strategy_of
from qrjax.trading.outbox import FARTHEST_PRICE
from qrjax.trading.overseers import EveryStep, Turn, WatchedStep, Watcher
from qrjax.trading.strategy import Strategy

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MOST_EVENTS = 1_000_000
_OWN_KINDS = ("wake", "order", "rest", "cancel", "race", "fill")
_RESTING_COLUMNS = ("time_ns", "order", "price", "shares", "ahead")


@dataclass(frozen=True, repr=False)
class Trace(Displayed):
    """The result of `trace`. Prices are in ticks, and shares are positive on the buying side."""

    market: Market
    """The market that it ran on."""
    strategy: Strategy
    """The strategy that was traced."""
    duration: float
    """The length of the log, in seconds."""
    path: int
    """The path's number among those of its seed."""
    log: Columns
    """The columns of `to_frame`."""
    assumptions: Assumptions = field(default_factory=Assumptions)
    """The model, Y, and whatever else the result rests on."""
    _resting: Columns = field(default_factory=dict)

    @property
    def counts(self) -> dict[str, int]:
        """How many rows of each kind the strategy has."""
        own = self.log["what"][self.log["who"] == "strategy"]
        return {kind: int(np.sum(own == kind)) for kind in _OWN_KINDS}

    def resting_orders(self) -> "pd.DataFrame":
        """Make a table of the orders that rested, with a row for each time that one changed.

        `order` numbers them, `shares` is what still rests, and `ahead` is the others' shares in
        front of it in the queue. The last row of an order that was filled or cancelled has no
        shares.
        """
        import pandas as pd

        return pd.DataFrame(self._resting, columns=_RESTING_COLUMNS)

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
        """Make a table with a row for each thing that happened, in order, and the book before it.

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
        end = min(end, self.duration)
        if start >= end:
            raise QrjaxError("start must come before the end, and within the path.")
        return trace_figure(
            self.to_frame(),
            self.resting_orders(),
            tick=self.market.tick,
            start=start,
            end=end,
            title=self._title,
            footnote=self.assumptions.footnote(),
        )

    @property
    def _title(self) -> str:
        return f"Path {self.path} of {self.strategy} on {self.market.label}"

    def _display(self) -> tuple[str, Lines]:
        events = np.sum(self.log["who"] == "market")
        return self._title, [
            ("market", f"{events:,} events in {show_duration(self.duration)}"),
            ("strategy", ", ".join(f"{kind}s {count:,}" for kind, count in self.counts.items())),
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

        qrjax.trace("msft-2012-anchored", "market-maker", "30s", path=7).to_frame()

    Args:
        market: A market, a model file or a preset's name.
        strategy: A `Strategy`, or "signal", "imbalance" or "market-maker".
        duration: How much of the path to log: seconds, or text such as "1min". A shorter duration
            gives the start of the same path.
        path: Which path of the seed, from 0.

    Returns:
        The log of the market's events and of the strategy's wakes, orders and fills.
    """
    strategy = strategy_of(strategy)
    experiment = Experiment.of(market, 1, options).lasting(duration).for_strategies(strategy)
    path = arguments.count("path", path, least=0, most=MAX_PATHS - 1)
    return trace_path(experiment.for_replay(), strategy, path)


def trace_path(experiment: Experiment, strategy: Strategy, path: int) -> Trace:
    """Run the experiment's path with that number, and keep its every step."""
    market = experiment.market
    events = market.events_per_hour * experiment.duration / 3600
    if events > _MOST_EVENTS:
        raise QrjaxError(
            f"That path has about {events:,.0f} events, and a trace holds {_MOST_EVENTS:,}. Trace "
            "a shorter duration."
        )

    watcher = Watcher(experiment.venue.trader(strategy, market))
    job = Job(
        label="Tracing",
        batch=Batch.of([experiment.setup(watcher, EveryStep(LOG_CAPACITY))]),
        paths=path + 1,
        seed=experiment.seed,
        summarise=lambda paths, lanes: paths.record[0],
    )
    blocks = list(Run(job, experiment.run_options, first=path))
    _, steps = blocks[0]
    return Trace(
        market=market,
        strategy=strategy,
        duration=experiment.duration,
        path=path,
        log=_log(steps),
        assumptions=experiment.assumptions(strategy).without("money"),
        _resting=_resting_orders(steps),
    )


def require_same_account(trace: Trace, accounts: Columns) -> None:
    """Refuse a trace that does not end as its path did in the run that gave the `accounts`."""
    log = trace.log
    traced = {
        "position": log["position"][-1],
        "volume": np.abs(log["shares"][log["what"] == "fill"]).sum(),
        "orders": trace.counts["order"],
    }
    if any(accounts[name][trace.path] != value for name, value in traced.items()):
        raise QrjaxError(
            f"Path {trace.path} could not be replayed: its trace ends with another account. Check "
            "that no global that your code reads has changed. The plain back end may also round "
            "one path apart from a block of them, so there run with block_size=1."
        )


class _Entries(NamedTuple):
    """One kind of the log's rows. Each field has a value for each step, or one for all steps."""

    happens: ArrayLike
    """Whether the step has such a row."""
    what: ArrayLike
    who: str = "strategy"
    note: ArrayLike = ""
    price: ArrayLike = np.nan
    shares: ArrayLike = 0
    slot: int = -1

    def table(self, time: Time, book: Book, signal: ArrayLike) -> Columns:
        steps = np.flatnonzero(self.happens)
        columns: dict[str, ArrayLike] = {
            "time_ns": time.to_ns(),
            "who": self.who,
            "what": self.what,
            "note": self.note,
            "price": self.price,
            "shares": self.shares,
            "slot": self.slot,
            "position": 0,  # it is known once all rows are in order
            "signal": signal,
            **book_columns(book),
        }
        table = {"step": steps}
        for name, values in columns.items():
            table[name] = np.broadcast_to(values, np.shape(self.happens))[steps]
        return table


def _log(steps: WatchedStep) -> Columns:
    """Make the columns of `Trace.to_frame`."""
    turn = steps.turn
    tables = [entries.table(turn.time, turn.book, turn.signal) for entries in _call_entries(turn)]
    for entries in _book_entries(steps):
        tables.append(entries.table(steps.time, steps.book, turn.signal))

    # The kinds come in the order that they have within a step, which a stable sort keeps.
    log = concatenate(tables)
    log = _rows(log, np.argsort(log.pop("step"), kind="stable"))
    log["position"] = np.cumsum(np.where(log["what"] == "fill", log["shares"], 0))
    return log


def _call_entries(turn: Turn) -> Iterator[_Entries]:
    """Yield the calls to the strategy, and the orders that it sent in them."""
    is_called = turn.call > 0
    cause = np.select([turn.call == 1, turn.on_timer], ["start", "timer"], default="event")
    yield _Entries(is_called, "wake", note=cause)

    for slot, order in enumerate(turn.sent, start=-1):  # the first only takes, and has no slot
        has_limit = np.abs(order.price) < FARTHEST_PRICE
        yield _Entries(
            happens=is_called & (order.shares != 0),
            what="order",
            note="take" if slot < 0 else "quote",
            price=np.where(has_limit, order.price, np.nan),
            shares=order.shares,
            slot=slot,
        )


def _book_entries(steps: WatchedStep) -> Iterator[_Entries]:
    """Yield what happened in the book: own orders' arrivals, the market's event, races, fills."""
    for slot, (old, new) in enumerate(zip(steps.turn.before, steps.turn.after, strict=True)):
        shares = -new.side * abs(new.size - old.size)
        yield _Entries(new.size < old.size, "cancel", price=new.price, shares=shares, slot=slot)
        yield _Entries(
            happens=new.size > old.size,
            what="rest",
            note=np.char.add(np.asarray(new.ahead).astype(str), " ahead"),
            price=new.price,
            shares=shares,
            slot=slot,
        )

    event = steps.event
    best = np.where(event.side > 0, steps.book.ask_price, steps.book.bid_price)
    # A trade at the ask is a buy, and any other event there belongs to an order to sell.
    direction = np.where(event.kind == TRADE, event.side, -event.side)
    yield _Entries(
        happens=steps.fired,
        what=np.array(KINDS)[event.kind],
        who="market",
        price=best + event.side * (event.level - 1),
        shares=direction * event.size,
    )

    result = np.where(steps.through, "won", "lost")
    yield _Entries(steps.raced, "race", note=result, shares=steps.through)

    fill = steps.fill
    role = np.where(steps.fired, "maker", "taker")
    yield _Entries(fill.shares != 0, "fill", note=role, price=fill.price, shares=fill.shares)


def _resting_orders(steps: WatchedStep) -> Columns:
    """Make the columns of `Trace.resting_orders`, from what each slot held after each step."""
    tables = [{name: np.zeros(0, np.int64) for name in _RESTING_COLUMNS}]
    for slot in steps.orders:
        now = {
            "time_ns": steps.time.to_ns(),
            "order": np.asarray(slot.number),
            "price": np.asarray(slot.price),
            "shares": np.asarray(-slot.side * slot.size),
            "ahead": np.asarray(slot.ahead),
        }
        before = {name: np.insert(column[:-1], 0, 0) for name, column in now.items()}
        differs = {name: now[name] != before[name] for name in now}
        rests = now["shares"] != 0

        has_changed = differs["order"] | differs["price"] | differs["shares"] | differs["ahead"]
        tables.append(_rows(now, rests & has_changed))

        # An order that has left this slot may rest on in another.
        rests_on = [(x.number == before["order"]) & (x.size > 0) for x in steps.orders]
        has_ended = (before["shares"] != 0) & ~np.any(rests_on, axis=0)
        last = {
            "time_ns": now["time_ns"],
            "order": before["order"],
            "price": before["price"],
            "shares": np.zeros_like(now["shares"]),
            "ahead": np.where(differs["order"], before["ahead"], now["ahead"]),
        }
        tables.append(_rows(last, has_ended))

    table = concatenate(tables)
    _, table["order"] = np.unique(table["order"], return_inverse=True)
    by_order_and_time = np.lexsort((table["shares"] == 0, table["time_ns"], table["order"]))
    return _rows(table, by_order_and_time)


def _rows(table: Columns, which: np.ndarray) -> Columns:
    return {name: column[which] for name, column in table.items()}
