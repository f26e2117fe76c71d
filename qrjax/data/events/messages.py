"""From any vendor's feed to messages at the first two levels, with a reason for every other row."""

from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Bool, Int

from qrjax.data.events.aggregate import Messages, SizeCounts
from qrjax.data.events.changes import (
    Changes,
    Prints,
    Queues,
    Steps,
    find_changes,
    find_sides,
    queues_before,
    steps_of,
)
from qrjax.data.events.checks import FeedCheck
from qrjax.data.events.feed import EMPTY, Feed, Form
from qrjax.data.events.prices import ON_GRID_SHARE, OtherGrid, Placeholders, TickFinder, TickGrid
from qrjax.data.hours import SILENCE
from qrjax.data.options import Options, tick_name
from qrjax.data.table import ASK_QUEUES, BID_QUEUES, Columns
from qrjax.data.tally import FIRST_BREAK, Damaged, Drop, EndRow, SourceLog
from qrjax.errors import QrjaxError
from qrjax.model.events import ACTIVE_DEPTH, ASK, CREATE, DEPTH, TRADE

_MOST_ROWS_BACKWARDS = 0.05
"""A source with a larger share of rows out of time order is refused."""


def messages_of(feeds: Iterable[Feed], options: Options, log: SourceLog) -> Iterator[Messages]:
    """Yield a feed's messages, and enter in `log` the tick and every row that gives none."""
    reader = _FeedReader(options, log)
    for steps in steps_of(feeds):
        yield from reader.read(steps)
    reader.finish()


class _FeedReader:
    """What is carried from one batch of a feed to the next."""

    def __init__(self, options: Options, log: SourceLog) -> None:
        self._hours = options.hours
        self._log = log
        self._given_tick = log.tick
        self._are_lit = bool(log.sign_of_batches) or options.has_lit_trades
        self._ticks = TickFinder()
        self._placeholders = Placeholders()
        self._check = FeedCheck(may_be_batched=log.form in (Form.LEVELS, Form.SNAPSHOTS))
        self._rows = 0
        self._stretch = 0
        """The number of the unbroken stretch that the last row was in."""

    def read(self, steps: Steps) -> Iterator[Messages]:
        # These have one entry more than the rows. The first is of the book that the batch meets.
        times = np.append(steps.previous_time, steps.feed.time)
        days, parts = self._hours.locate(times)
        inside = parts > 0
        edges = steps.edges
        self._log_times(steps.feed)

        # Which steps can give events.
        bid, ask = steps.books.prices[:, 0]
        is_two_sided = (bid != EMPTY) & (ask != EMPTY)
        stubs = self._placeholders.judge(-bid, ask, is_two_sided, days[edges])
        steps = self._put_on_grid(steps, inside[edges] & ~stubs.is_placeholder)
        feed = steps.feed
        tick = self._log.tick or 1
        unusable = _unusable_steps(steps, days, inside, stubs.is_placeholder, tick)
        usable = unusable == 0

        # The changes in those steps, and the book that each of them met.
        step_of_row = np.repeat(np.arange(len(usable)), np.diff(edges))
        row_of_print, prints = _find_prints(steps, step_of_row, usable)
        changes = find_changes(steps.books, usable, prints, are_lit=self._are_lit)
        queues = queues_before(changes, steps.books, tick)
        if steps.books.levels == 1:
            queues.sizes[:, 1:] = 0  # or a step of several changes would show an outbid quote
        level = _levels(changes, queues, tick)
        row, executed = _attribute_to_rows(changes, prints, row_of_print, edges)
        self._check.add(steps.books, times[edges[1:]], changes, prints, executed)

        # A step of several changes may empty a side on its way, or uncover a placeholder that
        # neither of its books has on top.
        is_one_sided = (queues.best == EMPTY).any(axis=0)
        is_one_sided |= queues.best.sum(axis=0) > stubs.widest[changes.step]
        kept = np.flatnonzero((level <= ACTIVE_DEPTH) & ~is_one_sided)

        # Why each row gives no message. Each assignment overrules those before it.
        by_step = np.full(len(usable), Drop.DEEP, np.int8)
        by_step[changes.step[is_one_sided]] = Drop.ONE_SIDED
        by_step[changes.step[kept]] = Drop.SAME_UPDATE
        reasons = np.where(feed.drop > 0, feed.drop, by_step[step_of_row])
        reasons[row_of_print] = np.where(executed, Drop.MERGED, Drop.HIDDEN)
        reasons = np.where(usable[step_of_row], reasons, unusable[step_of_row])
        reasons[row[kept]] = 0
        waits = np.minimum(np.diff(times), SILENCE) * inside[:-1]

        breaks = ~usable | (np.diff(times[edges]) > SILENCE) | (np.diff(parts[edges]) != 0)
        stretch = self._stretch + np.cumsum(breaks)[changes.step] + np.cumsum(is_one_sided)
        columns = _columns(changes, queues, level, kept, tick)
        columns["time_ns"] = feed.time[row[kept]]
        columns["row"] = self._rows + row[kept]
        columns["stretch"] = stretch[kept]
        self._rows += len(feed.time)
        self._stretch += int(breaks.sum() + is_one_sided.sum())

        # Trades count towards the MES as they were reported, not as they were summed up.
        day_of_row = days[1:]
        is_quote = (changes.kind != TRADE) & ~is_one_sided
        sized_day = day_of_row[np.append(row[is_quote], row_of_print[executed])]
        sized_level = np.append(level[is_quote], np.ones(executed.sum(), level.dtype))
        sizes = np.append(changes.size[is_quote], prints.size[executed])

        day_of_message = day_of_row[row[kept]]
        for day in days[np.diff(days, prepend=0) != 0].tolist():
            rows = _slice_of(day, day_of_row)
            self._log.drop_each(day, reasons[rows], waits[rows])
            messages = _slice_of(day, day_of_message)
            is_today = sized_day == day
            yield Messages(
                day=day,
                columns={name: column[messages] for name, column in columns.items()},
                sizes=SizeCounts.of(sized_level[is_today], sizes[is_today]),
            )

    def _put_on_grid(self, steps: Steps, counted: Bool[np.ndarray, " books"]) -> Steps:
        """Watch the quotes, go by the grid that the first ones suggest, and undo any rounding."""
        log = self._log
        feed = steps.feed
        trusted = np.append(False, feed.drop[steps.edges[1:] - 1] != Drop.BAD_BOOK)
        trusted[0] = log.tick is None and trusted[1]
        self._ticks.add(steps.books, counted & trusted)
        if log.tick is None:
            grid = self._ticks.grid()
            log.tick = grid.tick or None
            log.rounding = grid.rounding
        if not (log.tick and log.rounding):
            return steps
        grid = TickGrid(log.tick, log.rounding)
        return steps._replace(
            feed=feed._replace(trade_price=grid.restore(feed.trade_price)),
            books=steps.books._replace(prices=grid.restore(steps.books.prices)),
        )

    def _log_times(self, feed: Feed) -> None:
        first = self._hours.wall_clock(feed.time[0])
        last = self._hours.wall_clock(feed.time[-1])
        self._log.extend_span(f"{first:%Y-%m-%d %H:%M:%S}", f"{last:%Y-%m-%d %H:%M:%S}")

        # A snapshot's rows carry old times.
        in_snapshot = feed.drop == Drop.SNAPSHOT
        self._log.count_minutes(feed.time[~in_snapshot])
        first_live = -1 if in_snapshot.all() else in_snapshot.argmin()

        def end_row(row: int, time: int) -> EndRow:
            sides = np.concatenate([feed.prices[..., row], feed.sizes[..., row]], axis=1)
            return EndRow(time=int(time), sides=sides.tolist(), snapshot=bool(in_snapshot[row]))

        self._log.extend_edges(end_row(0, feed.time[first_live]), end_row(-1, feed.time[-1]))

    def finish(self) -> None:
        """Judge the feed as a whole, which may call for reading it again."""
        log = self._log
        grid = self._ticks.grid(self._given_tick)
        if grid.tick and (grid.tick != log.tick or grid.rounding > log.rounding):
            raise OtherGrid(grid)

        backwards = log.count(Drop.BACKWARDS)
        if backwards > _MOST_ROWS_BACKWARDS * self._rows:
            raise Damaged(
                f"is not in time order: {backwards:,} of {self._rows:,} rows are "
                "over a second older than a row before them. If it was sorted, or days were "
                "joined out of order or twice, use the vendor's original files."
            )
        off_grid = log.count(Drop.OFF_GRID)
        in_window = self._rows - log.count(Drop.OUTSIDE)
        if not log.tick_is_inferred and off_grid > (1 - ON_GRID_SHARE) * in_window:
            raise QrjaxError(
                f"The best quotes of {off_grid:,} rows are not multiples of the "
                f"tick {tick_name(log.tick or 1)}. Correct --tick, or leave it out to infer it."
            )
        self._check.report(log)


def _unusable_steps(
    steps: Steps,
    days: Int[np.ndarray, " rows+1"],
    inside: Bool[np.ndarray, " rows+1"],
    is_placeholder: Bool[np.ndarray, " steps+1"],
    tick: int,
) -> Int[np.ndarray, " steps"]:
    """Give each step the weightiest `Drop` that keeps it from giving events, or 0."""
    edges = steps.edges
    best = steps.books.prices[:, 0]
    is_quoted = best != EMPTY
    is_crossed = steps.books.crossed()
    is_off_grid = (is_quoted & (best // tick * tick != best)).any(axis=0)
    applies = {
        Drop.OFF_GRID: is_off_grid[:-1] | is_off_grid[1:],
        Drop.CROSSED: is_crossed[:-1] | is_crossed[1:],
        Drop.ONE_SIDED: ~is_quoted[:, :-1].all(axis=0),
        Drop.PLACEHOLDER: is_placeholder[:-1] | is_placeholder[1:],
        Drop.NEW_DAY: np.diff(days[edges]) != 0,
        Drop.OUTSIDE: ~(inside[edges[:-1] + 1] & inside[edges[1:]]),
    }
    by_row = np.where(steps.feed.drop >= FIRST_BREAK, steps.feed.drop, 0)
    reasons = np.maximum.reduceat(by_row, edges[:-1])
    for reason, holds in applies.items():
        reasons = np.maximum(reasons, holds * np.int8(reason))
    return reasons


def _find_prints(
    steps: Steps, step_of_row: Int[np.ndarray, " rows"], usable: Bool[np.ndarray, " steps"]
) -> tuple[Int[np.ndarray, " prints"], Prints]:
    """Give the rows of the usable steps that report a trade against a side, and those trades."""
    feed = steps.feed
    is_unsided = (feed.drop == Drop.HIDDEN) & feed.announces & (feed.trade_price != EMPTY)
    rows = np.flatnonzero(((feed.trade_side != 0) | is_unsided) & usable[step_of_row])
    side = feed.trade_side[rows]
    price = feed.trade_price[rows]
    prints = Prints(
        step=step_of_row[rows],
        side=side,
        price=np.where(side, side * price, price),
        size=feed.trade_size[rows],
    )
    next_row = np.minimum(rows + 1, len(feed.time) - 1)
    has_fill_notice = (feed.drop[next_row] == Drop.NOTICE) & feed.announces[next_row]
    prints = find_sides(steps.books, prints, has_fill_notice)
    is_sided = prints.side != 0
    return rows[is_sided], prints.only(is_sided)


def _levels(changes: Changes, queues: Queues, tick: int) -> Int[np.ndarray, " n"]:
    """Number the levels: 0 inside the spread, 1 at the best quote, `DEPTH + 1` if untracked."""
    behind = changes.price - np.where(changes.side == ASK, queues.best[1], queues.best[0])
    ticks = behind // tick
    level = np.where(ticks * tick == behind, np.clip(ticks + 1, 0, DEPTH + 1), DEPTH + 1)
    return level.astype(np.int8)


def _attribute_to_rows(
    changes: Changes,
    prints: Prints,
    row_of_print: Int[np.ndarray, " prints"],
    edges: Int[np.ndarray, " steps+1"],
) -> tuple[Int[np.ndarray, " n"], Bool[np.ndarray, " prints"]]:
    """Give the row that each change is put down to, and which prints took displayed shares.

    A trade belongs to the first print of its step and side, and any other change to the step's end.
    """
    row = edges[changes.step + 1] - 1
    trades = np.flatnonzero(changes.kind == TRADE)
    key_of_trade = 2 * changes.step[trades] + (changes.side[trades] == ASK)
    key_of_print = 2 * prints.step + (prints.side == ASK)
    keys, first_print = np.unique(key_of_print, return_index=True)
    row[trades] = row_of_print[first_print[np.searchsorted(keys, key_of_trade)]]
    return np.maximum.accumulate(row), np.isin(key_of_print, key_of_trade)


def _columns(
    changes: Changes,
    queues: Queues,
    level: Int[np.ndarray, " n"],
    kept: Int[np.ndarray, " kept"],
    tick: int,
) -> Columns:
    sizes = queues.sizes.take(kept, axis=-1).reshape(2 * DEPTH, len(kept))
    return {
        "kind": np.where(level == 0, np.int8(CREATE), changes.kind)[kept],
        "side": changes.side[kept],
        "level": level[kept],
        "size": changes.size[kept],
        "price": (changes.side * changes.price)[kept] // tick,
        "bid_price": -queues.best[0, kept] // tick,
        "ask_price": queues.best[1, kept] // tick,
        **dict(zip(BID_QUEUES + ASK_QUEUES, sizes, strict=True)),
    }


def _slice_of(day: int, sorted_days: Int[np.ndarray, " n"]) -> slice:
    start, stop = np.searchsorted(sorted_days, [day, day + 1])
    return slice(start, stop)
