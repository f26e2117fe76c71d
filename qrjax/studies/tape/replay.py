"""Play event tables to a strategy, real or simulated alike.

The strategy is run by the `Trader` of a simulation, with a tape in the place of the market. The
tape goes to the compiled loop a page at a time, so one compilation serves tapes of any length.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.typing import ArrayLike
from jaxtyping import Int64

from qrjax.data.table import columns_of
from qrjax.kernel.arguments import Argument, Arguments
from qrjax.kernel.backends import named_backend, runner_for
from qrjax.kernel.loop import Entry, Log, Loop, Stepped
from qrjax.kernel.rows import packed, unpacked
from qrjax.market.market import Market
from qrjax.model.book import Book, Event
from qrjax.model.events import DEPTH, TRADE
from qrjax.model.numerics import Flag, Int, Scalar
from qrjax.model.numerics.pytree import lookup, select
from qrjax.model.numerics.random import Bits
from qrjax.model.numerics.time import Time
from qrjax.model.numerics.wide import Wide
from qrjax.studies.tape.markouts import Replay, TapeFills
from qrjax.studies.tape.matching import (
    Execution,
    Matched,
    TapeBook,
    match_arrival,
    match_event,
    total_shares,
)
from qrjax.studies.tape.stretches import Forecast, Line, Stretch, TapeEvent, stretches
from qrjax.trading.outbox import Outbox
from qrjax.trading.resting import any_of
from qrjax.trading.strategy import Strategy
from qrjax.trading.trader import Desk, Trader, reads_signal, with_alarm
from qrjax.trading.venue import Venue

_PAGE = 4096
"""The lines of a page. A call to the compiled loop gets one, and takes at most so many steps."""


def replay(
    strategy: Strategy,
    market: Market,
    venue: Venue,
    duration: float,
    horizons: Sequence[float],
    tables: Iterable[pd.DataFrame],
    *,
    forecast: Forecast | None = None,
    seed: int = 0,
) -> Replay:
    """Mark the orders that a strategy would have sent on tapes that do not react to them.

    It wakes as in a simulation, and sees the tape's book with its own quotes in it. `matching` has
    the rules by which its orders fill. No race is lost: an order meets the book of its arrival.

    Args:
        strategy: Any strategy that `qrjax.check_strategy` passes.
        market: It gives `view.mes`, and the latency unless the venue or the strategy has one.
        venue: Its latency, fees and `max_position` apply.
        duration: The strategy starts anew and flat after so many seconds, and after each gap.
        horizons: The horizons of the markouts, in seconds.
        tables: Event tables in the market's ticks, of which one at a time is in memory: those of
            `day.load()` for each day of a `Dataset`, say, or an `EventTables`.
        forecast: It gives `view.signal`, which is otherwise 0.
        seed: The seed of the latencies and of `view.noise`.

    Returns:
        Markouts by role and horizon with their errors, and the volumes behind them.
    """
    player = Player(venue.trader(strategy, market), mes=market.mes[0], duration=duration, seed=seed)
    fees = {
        "passive": venue.maker_fee / market.tick_value,
        "aggressive": venue.taker_fee / market.tick_value,
    }
    result = Replay(tuple(horizons), fees, duration)
    for table in tables:
        for stretch in stretches(columns_of(table), forecast):
            fills, orders = player.play(stretch)
            result.add(stretch, fills, orders)
    return result


def uses_signal(trader: Trader) -> bool:
    """Return whether the trader's strategy reads `view.signal`."""
    run = _placeholder_run(trader)
    view = trader.view(run.desk, run.market, run.market)
    return reads_signal(trader.strategy, run.desk.state, view)


class _TapeMarket(NamedTuple):
    """As much of a market as a trader looks at. It stands for the world and for its parameters."""

    key: Bits
    time: Time
    book: Book
    alpha: Scalar
    volume: Wide
    mes: tuple[Int, ...]


class _Run(NamedTuple):
    """The state of the strategy's run that is under way."""

    market: _TapeMarket
    book: TapeBook
    desk: Desk


class _LoopState(NamedTuple):
    run: _Run
    line: Int
    """The number of the page's next line. It comes last, where the host finds it in a row."""


class _OrderFill(NamedTuple):
    """What one order got in one step."""

    time: Time
    shares: Int
    """The signed shares, which are 0 in most steps."""
    first_price: Int
    slippage: Scalar
    """The mean price less the first, which is small enough for float32 to be precise."""

    @classmethod
    def of(cls, time: Time, execution: Execution) -> "_OrderFill":
        shares = total_shares(execution)
        first_price = execution[0].price
        cost = jnp.float32(0)
        for part in execution:
            cost += jnp.float32(jnp.abs(part.shares)) * jnp.float32(part.price - first_price)
        slippage = cost / jnp.float32(jnp.maximum(jnp.abs(shares), 1))
        return cls(time, shares, first_price, slippage)


class _LoggedStep(NamedTuple):
    """A step in which anything was sent or filled."""

    line: Int
    """The number of the page's line that was next."""
    orders_sent: Int
    taken: list[_OrderFill]
    made: list[_OrderFill]


class Player:
    """Plays stretches to a trader that starts anew every `duration`, with new random numbers."""

    def __init__(self, trader: Trader, *, mes: int, duration: float, seed: int) -> None:
        self._trader = jax.tree.map(_as_argument, trader).padded()
        self._duration = duration
        state = _LoopState(_placeholder_run(self._trader, seed, mes), line=jnp.int32(0))
        self._row = np.array([packed(jax.device_get(state))])

        line = Line(state.run.market.time, is_start=jnp.bool_(True), event=_placeholder_event())
        page = jax.tree.map(lambda field: np.zeros(_PAGE, field.dtype), line)
        loop = Loop(_step, (self._trader, page), state)
        varies = (False,) * len(jax.tree.leaves(loop.arguments))
        device = jax.local_devices(backend="cpu")[0]  # one path is no work for an accelerator
        self._runner = runner_for(loop, varies, 1, [_PAGE], device, named_backend(None))
        self._logged_shapes = loop.traced.rows[0]

    def play(self, stretch: Stretch) -> tuple[TapeFills, int]:
        """Return the fills in order of time, and the number of orders that were sent."""
        lines, origins = stretch.in_runs(self._duration)
        parts = []
        orders_sent = 0
        done = 0
        while done < len(origins):
            lines_passed, steps = self._advance(_page(lines, first=done))
            step_origins = origins.take(done + steps.line, mode="clip")
            parts += [_on_the_tape(fills, step_origins, passive=False) for fills in steps.taken]
            parts += [_on_the_tape(fills, step_origins, passive=True) for fills in steps.made]
            orders_sent += int(steps.orders_sent.sum())
            done += lines_passed

        fills = jax.tree.map(lambda *columns: np.concatenate(columns), *parts)
        # At one instant the event comes first, and with it the passive fills.
        return fills.subset(np.lexsort((~fills.passive, fills.time_ns))), orders_sent

    def _advance(self, page: Line) -> tuple[int, _LoggedStep]:
        """Play on from the top of a page. Return how many lines were passed, and the log."""
        leaves = jax.tree.leaves((self._trader, page))
        arguments = Arguments.of([Argument(np.asarray(leaf)) for leaf in leaves], 1)
        log = Log.empty(1, _PAGE, self._logged_shapes)
        self._row[0, -1] = 0  # `_LoopState.line`
        self._runner.run(arguments, self._row, [log], budget=_PAGE)
        steps = unpacked(log.rows[0, : log.lengths[0]], self._logged_shapes)
        return int(self._row[0, -1]), steps


def _as_argument(leaf: ArrayLike) -> np.ndarray:
    return np.asarray(leaf, jax.dtypes.result_type(leaf))


def _page(lines: Line, first: int) -> Line:
    """Cut out a page. The last is filled up with starts at time zero, between which none wakes."""
    page = jax.tree.map(lambda column: column[first : first + _PAGE], lines)
    length = len(page.is_start)
    page = jax.tree.map(lambda column: np.pad(column, (0, _PAGE - length)), page)
    page.is_start[length:] = True
    return page


def _on_the_tape(
    steps: _OrderFill, origins: Int64[np.ndarray, " steps"], *, passive: bool
) -> TapeFills:
    """Turn one order's part of the log into its fills, with the tape's own times."""
    fills = TapeFills(
        time_ns=origins + steps.time.to_ns(),
        shares=np.asarray(steps.shares, np.int64),
        price=np.asarray(steps.first_price) + np.asarray(steps.slippage, float),
        passive=np.full(len(origins), passive),
    )
    return fills.subset(fills.shares != 0)


def _step(arguments: tuple[Trader, Line], state: _LoopState) -> Stepped:
    """Wake the strategy, let its orders arrive and pass the next line, each if its time has come.

    At one instant the event comes first, as in a simulation.
    """
    trader, page = arguments
    run = state.run
    line = jax.tree.map(lambda column: lookup(column, state.line), page)

    seen = run.market._replace(book=run.book.with_quotes(run.desk.orders))
    desk = trader.wake(run.desk, seen, seen, awake=line.time.is_after(run.desk.alarm))
    orders_sent = desk.account.orders - run.desk.account.orders
    run = run._replace(desk=desk)

    arrives = desk.has_work & line.time.is_after(desk.alarm)
    after_arrival, taken = _meet_arrival(trader, run)
    run = select(arrives, after_arrival, run)
    taken = _only_if(arrives, taken)

    is_passed = ~line.time.is_after(run.desk.alarm)
    is_event = is_passed & ~line.is_start
    after_event, made = _meet_event(trader, run, line.time, line.event)
    run = select(is_event, after_event, run)
    made = _only_if(is_event, made)

    seed, run_number = seen.key
    next_run = _start_run(trader, (seed, run_number + 1), line.event, seen.mes)
    run = select(is_passed & line.is_start, next_run, run)

    has_fills = any_of(fill.shares != 0 for fill in taken + made)
    logged = _LoggedStep(line=state.line, orders_sent=orders_sent, taken=taken, made=made)
    next_line = state.line + jnp.int32(is_passed)
    return Stepped(
        state=_LoopState(run, next_line),
        has_ended=next_line >= _PAGE,
        entries=(Entry(keep=(orders_sent > 0) | has_fills, row=logged),),
    )


def _meet_arrival(trader: Trader, run: _Run) -> tuple[_Run, list[_OrderFill]]:
    matched = match_arrival(run.book, run.desk, trader.max_position)
    fills = [_OrderFill.of(run.desk.alarm, execution) for execution in matched.executions]
    has_taken = any_of(fill.shares != 0 for fill in fills)
    slots = len(run.desk.orders)
    desk = _book_fills(run.desk, matched, passive=False)
    desk = desk._replace(
        outbox=Outbox.empty(slots),
        placed=desk.placed + slots,
        events_since_trade=jnp.where(has_taken, 0, desk.events_since_trade),
    )
    return _Run(run.market, matched.book, with_alarm(desk)), fills


def _meet_event(
    trader: Trader, run: _Run, time: Time, event: TapeEvent
) -> tuple[_Run, list[_OrderFill]]:
    matched = match_event(run.book, run.desk.orders, event)
    fills = [_OrderFill.of(time, execution) for execution in matched.executions]
    desk = _book_fills(run.desk, matched, passive=True)
    desk = desk._replace(
        unseen=trader.count_event(desk.unseen, fired=True, time=time),
        events_since_trade=desk.events_since_trade + 1,
    )
    if desk.tape is not None:
        # A real trade may sweep several prices. The strategy is told of all its shares, at the
        # first of those, as if the best queue had held them.
        book = run.book.shown._replace(bids=(event.traded,), asks=(event.traded,))
        trade = Event(kind=jnp.int32(TRADE), side=event.side, level=jnp.int32(1), size=event.traded)
        desk = desk._replace(tape=desk.tape.after(book, trade))
    market = run.market._replace(alpha=event.signal, volume=run.market.volume.add(event.traded))
    return _Run(market, matched.book, with_alarm(desk)), fills


def _book_fills(desk: Desk, matched: Matched, *, passive: bool) -> Desk:
    account = desk.account
    unseen = desk.unseen
    for execution in matched.executions:
        for part in execution:
            account = account.fill(part.shares, part.price, passive)
            unseen = unseen.fill(part.shares)
    return desk._replace(account=account, unseen=unseen, orders=matched.orders)


def _only_if(happens: Flag, fills: list[_OrderFill]) -> list[_OrderFill]:
    return [fill._replace(shares=jnp.where(happens, fill.shares, 0)) for fill in fills]


def _start_run(trader: Trader, key: Bits, event: TapeEvent, mes: tuple[Int, ...]) -> _Run:
    """Start the strategy flat, on the book that an event left."""
    market = _TapeMarket(
        key=key,
        time=Time(jnp.int32(0), jnp.int32(0)),
        book=event.book,
        alpha=event.signal,
        volume=Wide.zero(),
        mes=mes,
    )
    # The tape's book is given whole after each event, so a quote pushes nothing out of it.
    desk = trader.init(market, market)._replace(out_of_view=None)
    return _Run(market, TapeBook.of(event.book), desk)


def _placeholder_run(trader: Trader, seed: int = 0, mes: int = 1) -> _Run:
    """Start a run on no tape in particular. The first line of any stretch replaces it."""
    key = (jnp.uint32(seed), jnp.uint32(0))
    return _start_run(trader, key, _placeholder_event(), mes=(jnp.int32(mes),))


def _placeholder_event() -> TapeEvent:
    one = jnp.int32(1)
    book = Book(bid_price=one, ask_price=one, bids=(one,) * DEPTH, asks=(one,) * DEPTH)
    return TapeEvent(side=one, traded=one, book=book, signal=jnp.float32(0))
