"""What is kept of a trader's paths beside its account: its fills, and a time grid."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float64

from qrjax._host.inputs import arguments
from qrjax.engine.record import LogWithGrid, Recorder, TimeGrid
from qrjax.engine.running.job import Summary
from qrjax.engine.setup import Path
from qrjax.engine.step import World
from qrjax.errors import QrjaxError
from qrjax.experiment.accounts import RECORD, Columns, fees_of, pop_prefixed
from qrjax.experiment.checks import check_rows, grid_times
from qrjax.market.market import Market
from qrjax.trading.account import EveryFill, Fill
from qrjax.trading.trader import Desk
from qrjax.trading.venue import Venue

LOG_CAPACITY = 4096
"""The rows after which a path's log is emptied onto the host. All of them are kept."""


class WhatToKeep(NamedTuple):
    """The records that a run is to keep, and the way from its recorder to their tables."""

    fills: bool
    times: Float64[np.ndarray, " times"] | None
    """The seconds at which to keep the position, the P&L and the mid, if any."""

    @classmethod
    def of(cls, record: object, duration: float, paths: int) -> "WhatToKeep":
        """Read the argument `record`: "final", "fills", a grid's step, or a list of those."""
        fills = False
        steps = []
        for item in arguments.listed("record", record, lambda _, item: item):
            word = item.strip().lower() if isinstance(item, str) else None
            if word == "fills":
                fills = True
            elif word != "final":
                steps.append(item)
        if len(steps) > 1:
            raise QrjaxError(f"record can hold one time grid, and has {len(steps)}.")
        if not steps:
            return cls(fills, times=None)
        name = 'record (if not "final" or "fills")'
        return cls(fills, times=grid_times(steps[0], duration, paths, name))

    @property
    def recorder(self) -> Recorder:
        if self.times is None:
            return EveryFill(LOG_CAPACITY) if self.fills else Recorder()
        grid = TimeGrid.at(self.times, _snapshot)
        return LogWithGrid(EveryFill(LOG_CAPACITY), grid) if self.fills else grid

    def summarise(self, paths: Path, lanes: range, all_paths: int) -> Summary:
        """Keep a block's records as rows. A run of `all_paths` that would not fit is refused."""
        # A single record stands alone, and two come as a pair.
        fill_logs = paths.record
        grid = paths.record
        if self.fills and self.times is not None:
            fill_logs, grid = paths.record

        summary = Summary()
        if self.fills:
            fills = fill_columns(fill_logs, lanes)
            check_rows(len(fills["path"]) * all_paths / len(lanes), "fills")
            for name, column in fills.items():
                summary.rows[self._fills_prefix + name] = [column]
        if self.times is not None:
            columns = {
                "path": np.repeat(lanes, len(self.times)),
                "time_s": np.tile(self.times, len(lanes)),
                **grid.values,
            }
            for name, column in columns.items():
                summary.rows[RECORD + name] = [column.ravel()]
        return summary

    def tables(
        self, summary: Summary, market: Market, venue: Venue
    ) -> tuple[Columns | None, Columns | None]:
        """Return all fills and the whole grid. What was not kept is None."""
        columns = summary.columns()
        fills = pop_prefixed(columns, self._fills_prefix) if self.fills else None
        if self.times is None:
            return fills, None
        return fills, grid_in_currency(pop_prefixed(columns, RECORD), market, venue)

    @property
    def _fills_prefix(self) -> str:
        # Stored checkpoints have these names, in which a single record has no prefix of its own.
        return RECORD if self.times is None else f"{RECORD}fill_"


def fill_columns(logs: Sequence[tuple[Fill, np.ndarray]], lanes: range) -> Columns:
    """Turn the logs that `EveryFill` kept of a block's paths into one table."""
    tables = []
    for lane, (fills, passive) in zip(lanes, logs, strict=True):
        table = {
            "path": np.full(len(passive), lane),
            "time_ns": fills.time.to_ns(),
            "price": np.asarray(fills.price),
            "shares": np.asarray(fills.shares),
            "passive": passive,
            "mid_before": np.asarray(fills.twice_mid) / 2,
        }
        tables.append(table)
    return concatenate(tables)


def grid_in_currency(grid: Columns, market: Market, venue: Venue) -> Columns:
    """Put a grid's P&L in currency and after fees, and drop the volumes that gave the fees."""
    grid = dict(grid)
    fees = fees_of(venue, made=grid.pop("made"), taken=grid.pop("taken"))
    grid["pnl"] = grid["pnl"] * market.tick_value - fees
    return grid


def concatenate(tables: Sequence[Columns]) -> Columns:
    """Put tables with the same columns one below another."""
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def _snapshot(world: World, desk: Desk) -> dict[str, Array]:
    account = desk.account
    return {
        "mid": world.book.mid,
        "position": account.position,
        "pnl": account.pnl(world.book),
        "made": account.made.to_float(),
        "taken": account.taken.to_float(),
    }
