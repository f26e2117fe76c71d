"""The shared pass, first half: from any vendor's feed to messages at the first two levels."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from qrjax.data.checks.feed import FeedCheck
from qrjax.data.events.changes import (
    Changes,
    Prints,
    Queues,
    find_changes,
    find_sides,
    queues_before,
)
from qrjax.data.events.consistent_books import Steps, steps_of
from qrjax.data.events.feed import EMPTY, Feed, Form
from qrjax.data.events.median_sizes import SizeCounts
from qrjax.data.events.placeholders import Placeholders
from qrjax.data.events.tick_size import ON_GRID_SHARE, OtherGrid, Quotes, TickGrid
from qrjax.data.hours import SILENCE
from qrjax.data.options import Options, tick_name
from qrjax.data.table import ASK_QUEUES, BID_QUEUES, Columns
from qrjax.data.tally import FIRST_BREAK, Damaged, Drop, EndRow, SourceLog
from qrjax.errors import QrjaxError
from qrjax.model.events import ACTIVE_DEPTH, ASK, CREATE, DEPTH, TRADE

_TOLERATED_SHARE = 0.05


class Messages(NamedTuple):
    """Part of one day, before aggregation.

    Besides the table's columns (with `time_ns` in UTC), `columns` has each message's `price` in
    ticks, the `row` it came from, and a number for the unbroken `stretch` of trading it is in.
    """

    day: int
    columns: Columns
    sizes: SizeCounts


def messages_of(feeds: Iterable[Feed], options: Options, log: SourceLog) -> Iterator[Messages]:
    """Also enters in `log` the tick, and every row that gives no message."""
    reader = _Pass(options, log)
    for steps in steps_of(feeds):
        yield from reader.read(steps)
    reader.finish()


class _Pass:
    """What is carried from one chunk of a feed to the next."""

    def __init__(self, options: Options, log: SourceLog) -> None:
        self.hours, self.log = options.hours, log
        self.rows = self.stretch = 0
        self.quotes, self.check = Quotes(), FeedCheck(log.form in (Form.LEVELS, Form.SNAPSHOTS))
        self.placeholders = Placeholders()
        self.given_tick = log.tick
        self.are_lit = bool(log.sign_of_batches or (options.trades and options.trades.are_lit))

    def read(self, steps: Steps) -> Iterator[Messages]:
        edges, times = steps.edges, np.append(steps.previous_time, steps.feed.time)
        days, parts = self.hours.locate(times)
        inside = parts > 0
        self._watch_ends(steps.feed)
        best = steps.books.prices[:, 0]
        stubs = self.placeholders.judge(-best[0], best[1], (best != EMPTY).all(axis=0), days[edges])
        steps = self._on_grid(steps, inside[edges] & ~stubs.is_placeholder)
        feed, tick = steps.feed, self.log.tick or 1

        void = _void_steps(steps, days, inside, stubs.is_placeholder, tick)
        step_of_row = np.repeat(np.arange(len(void)), np.diff(edges))
        printed, prints = _prints(steps, step_of_row, void == 0)
        changes = find_changes(steps.books, void == 0, prints, are_lit=self.are_lit)
        queues = queues_before(changes, steps.books, tick)
        if steps.books.prices.shape[1] == 1:
            queues.sizes[:, 1:] = 0  # or a step of several changes would show an outbid quote
        level = _levels(changes, queues, tick)
        row, executed = _rows(changes, prints, printed, edges)
        blind = (queues.best == EMPTY).any(axis=0)
        # A step of several changes may uncover a placeholder that neither of its books has on top.
        blind |= queues.best.sum(axis=0) > stubs.widest[changes.step]
        kept = np.flatnonzero((level <= ACTIVE_DEPTH) & ~blind)

        reasons = np.full(len(void), Drop.DEEP, np.int8)
        reasons[changes.step[blind]] = Drop.ONE_SIDED
        reasons[changes.step[kept]] = Drop.SAME_UPDATE
        reasons = np.where(feed.drop > 0, feed.drop, reasons[step_of_row])
        reasons[printed] = np.where(executed, Drop.MERGED, Drop.HIDDEN)
        reasons = np.where(void[step_of_row] > 0, void[step_of_row], reasons)
        reasons[row[kept]] = 0
        waits = np.minimum(np.diff(times), SILENCE) * inside[:-1]

        breaks = (void > 0) | (np.diff(times[edges]) > SILENCE) | (np.diff(parts[edges]) != 0)
        stretch = self.stretch + np.cumsum(breaks)[changes.step] + np.cumsum(blind)
        columns = _columns(changes, queues, level, kept, tick) | {
            "time_ns": feed.time[row[kept]],
            "row": self.rows + row[kept],
            "stretch": stretch[kept],
        }
        self.rows += len(feed.time)
        self.check.add(steps.books, times[edges[1:]], changes, prints, executed)
        self.stretch += int(breaks.sum() + blind.sum())

        # Trades count towards the sizes as they were reported, not as they were summed up.
        quoted = (changes.kind != TRADE) & ~blind
        raw_day = days[1:][np.append(row[quoted], printed[executed])]
        raw_level = np.append(level[quoted], np.ones(executed.sum(), level.dtype))
        raw_size = np.append(changes.size[quoted], prints.size[executed])
        kept_day = days[1:][row[kept]]
        for day in days[np.diff(days, prepend=0) != 0]:
            rows = slice(*np.searchsorted(days[1:], [day, day + 1]))
            self.log.drop_each(int(day), reasons[rows], waits[rows])
            today = slice(*np.searchsorted(kept_day, [day, day + 1]))
            yield Messages(
                int(day),
                {name: column[today] for name, column in columns.items()},
                SizeCounts.of(raw_level[raw_day == day], raw_size[raw_day == day]),
            )

    def _on_grid(self, steps: Steps, inside: Bool[np.ndarray, " books"]) -> Steps:
        """Watch the quotes, go by the grid that the first ones suggest, and undo any rounding."""
        log, feed = self.log, steps.feed
        trusted = np.append(False, feed.drop[steps.edges[1:] - 1] != Drop.BAD_BOOK)
        trusted[0] = log.tick is None and trusted[1]
        self.quotes.add(steps.books, inside & trusted)
        if log.tick is None:
            tick, log.rounding = self.quotes.grid()
            log.tick = tick or None
        if not (log.tick and log.rounding):
            return steps
        restored = TickGrid(log.tick, log.rounding).restored
        return steps._replace(
            feed=feed._replace(trade_price=restored(feed.trade_price)),
            books=steps.books._replace(prices=restored(steps.books.prices)),
        )

    def _watch_ends(self, feed: Feed) -> None:
        wall_clocks = (self.hours.wall_clock(time) for time in feed.time[[0, -1]])
        self.log.extend_span(*(f"{clock:%Y-%m-%d %H:%M:%S}" for clock in wall_clocks))
        snapshot = feed.drop == Drop.SNAPSHOT
        self.log.count_minutes(feed.time[~snapshot])
        live = -1 if snapshot.all() else snapshot.argmin()  # a snapshot's rows carry old times

        def edge(row: int, time: int) -> EndRow:
            sides = np.concatenate([feed.prices[..., row], feed.sizes[..., row]], axis=1)
            return EndRow(int(time), sides.tolist(), bool(snapshot[row]))

        self.log.extend_edges(edge(0, feed.time[live]), edge(-1, feed.time[-1]))

    def finish(self) -> None:
        log = self.log
        grid = self.quotes.grid(self.given_tick)
        if grid.tick and (grid.tick != log.tick or grid.rounding > log.rounding):
            raise OtherGrid(grid)
        if log.count(Drop.BACKWARDS) > _TOLERATED_SHARE * self.rows:
            raise Damaged(
                f"is not in time order: {log.count(Drop.BACKWARDS):,} of {self.rows:,} rows are "
                "over a second older than a row before them. If it was sorted, or days were "
                "joined out of order or twice, use the vendor's original files."
            )
        in_window = self.rows - log.count(Drop.OUTSIDE)
        if not log.tick_is_inferred and log.count(Drop.OFF_GRID) > (1 - ON_GRID_SHARE) * in_window:
            raise QrjaxError(
                f"The best quotes of {log.count(Drop.OFF_GRID):,} rows are not multiples of the "
                f"tick {tick_name(log.tick or 1)}. Correct --tick, or leave it out to infer it."
            )
        self.check.report(log)


def _prints(
    steps: Steps, step_of_row: Int[np.ndarray, " rows"], usable: Bool[np.ndarray, " steps"]
) -> tuple[Int[np.ndarray, " prints"], Prints]:
    """The rows of the usable steps that report a trade against a side, and those trades."""
    feed = steps.feed
    unsided = (feed.drop == Drop.HIDDEN) & feed.announces & (feed.trade_price != EMPTY)
    rows = np.flatnonzero(((feed.trade_side != 0) | unsided) & usable[step_of_row])
    side, price = feed.trade_side[rows], feed.trade_price[rows]
    prints = Prints(
        step_of_row[rows], side, np.where(side, side * price, price), feed.trade_size[rows]
    )
    after = np.minimum(rows + 1, len(unsided) - 1)
    filled = (feed.drop[after] == Drop.NOTICE) & feed.announces[after]
    prints = find_sides(steps.books, prints, filled)
    sided = prints.side != 0
    return rows[sided], Prints(*(column[sided] for column in prints))


def _void_steps(
    steps: Steps,
    days: Int[np.ndarray, " rows+1"],
    inside: Bool[np.ndarray, " rows+1"],
    is_placeholder: Bool[np.ndarray, " steps+1"],
    tick: int,
) -> Int[np.ndarray, " steps"]:
    """For each step, the weightiest reason not to take events from it, or 0."""
    edges, drop = steps.edges, steps.feed.drop
    best = steps.books.prices[:, 0]
    quoted = best != EMPTY
    crossed = quoted.all(axis=0) & (best[1] <= -best[0])
    off_grid = (quoted & (best // tick * tick != best)).any(axis=0)

    void = np.maximum.reduceat(np.where(drop >= FIRST_BREAK, drop, 0), edges[:-1])
    for reason, applies in (
        (Drop.OFF_GRID, off_grid[:-1] | off_grid[1:]),
        (Drop.CROSSED, crossed[:-1] | crossed[1:]),
        (Drop.ONE_SIDED, ~quoted[:, :-1].all(axis=0)),
        (Drop.PLACEHOLDER, is_placeholder[:-1] | is_placeholder[1:]),
        (Drop.NEW_DAY, np.diff(days[edges]) != 0),
        (Drop.OUTSIDE, ~(inside[edges[:-1] + 1] & inside[edges[1:]])),
    ):
        void = np.maximum(void, applies * np.int8(reason))
    return void


def _levels(changes: Changes, queues: Queues, tick: int) -> Int[np.ndarray, " n"]:
    """0 inside the spread, 1 at the best quote, and `DEPTH + 1` anywhere untracked."""
    behind = changes.price - np.where(changes.side == ASK, queues.best[1], queues.best[0])
    ticks = behind // tick
    level = np.where(ticks * tick == behind, np.clip(ticks + 1, 0, DEPTH + 1), DEPTH + 1)
    return level.astype(np.int8)


def _rows(
    changes: Changes,
    prints: Prints,
    printed: Int[np.ndarray, " prints"],
    edges: Int[np.ndarray, " steps+1"],
) -> tuple[Int[np.ndarray, " n"], Bool[np.ndarray, " prints"]]:
    """The row that each change is put down to, and which prints took displayed shares."""
    row = edges[changes.step + 1] - 1
    trades = np.flatnonzero(changes.kind == TRADE)
    traded = 2 * changes.step[trades] + (changes.side[trades] == ASK)
    reported = 2 * prints.step + (prints.side == ASK)
    keys, first = np.unique(reported, return_index=True)
    row[trades] = printed[first[np.searchsorted(keys, traded)]]
    return np.maximum.accumulate(row), np.isin(reported, traded)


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
