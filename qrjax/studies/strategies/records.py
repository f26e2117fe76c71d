"""What is kept of a trader's paths beside its account: its fills, and a time grid."""

from typing import Any, NamedTuple

import numpy as np

from qrjax._host.inputs import arguments
from qrjax.engine.record import LogWithGrid, Recorder, TimeGrid
from qrjax.engine.running.job import Summary
from qrjax.engine.setup import Path
from qrjax.engine.step import World
from qrjax.errors import QrjaxError
from qrjax.experiment.accounts import RECORD, Columns, fees_of, pop_prefixed
from qrjax.experiment.checks import check_rows, grid_times
from qrjax.market.market import Market
from qrjax.trading.account import EveryFill
from qrjax.trading.trader import Desk
from qrjax.trading.venue import Venue

_PAGE = 4096


class WhatToKeep(NamedTuple):
    """Whether to keep fills, and at which times to keep the position, the P&L and the mid."""

    fills: bool
    times: np.ndarray | None

    @classmethod
    def asked(cls, record: Any, duration: float, paths: int) -> "WhatToKeep":
        """From "final", "fills", a grid's step, or a list of those."""
        items = arguments.listed("record", record, lambda _, x: x)
        words = [x.strip().lower() if isinstance(x, str) else "" for x in items]
        steps = [x for x, word in zip(items, words, strict=True) if word not in ("final", "fills")]
        if len(steps) > 1:
            raise QrjaxError(f"record can hold one time grid, and has {len(steps)}.")
        name = 'record (if not "final" or "fills")'
        return cls("fills" in words, grid_times(steps[0], duration, paths, name) if steps else None)

    @property
    def recorder(self) -> Recorder:
        if self.times is None:
            return EveryFill(_PAGE) if self.fills else Recorder()
        grid = TimeGrid.at(self.times, _snapshot)
        return LogWithGrid(EveryFill(_PAGE), grid) if self.fills else grid

    def of(self, paths: Path, lanes: range) -> tuple[Columns | None, Columns | None]:
        """A block's fills, a row each, and its grid, as arrays of paths by times."""
        if self.times is None:
            return _fills(paths.record, lanes) if self.fills else None, None
        if self.fills:
            return _fills(paths.record[0], lanes), paths.record[1].values
        return None, paths.record.values

    def rows(self, paths: Path, lanes: range, all_paths: int) -> Summary:
        fills, grid = self.of(paths, lanes)
        rows: dict[str, list[np.ndarray]] = {}
        if fills is not None:
            check_rows(len(fills["path"]) * all_paths / len(lanes), "fills")
            rows |= {self.fills_prefix + name: [x] for name, x in fills.items()}
        if grid is not None and self.times is not None:
            index = np.repeat(lanes, len(self.times)), np.tile(self.times, len(lanes))
            columns = dict(zip(("path", "time_s"), index, strict=True)) | grid
            rows |= {RECORD + name: [x.ravel()] for name, x in columns.items()}
        return Summary(rows=rows)

    def tables(
        self, summary: Summary, market: Market, venue: Venue
    ) -> tuple[Columns | None, Columns | None]:
        """All fills and the whole grid, from what `rows` kept."""
        columns = summary.columns()
        fills = pop_prefixed(columns, self.fills_prefix) if self.fills else None
        if self.times is None:
            return fills, None
        return fills, in_currency(pop_prefixed(columns, RECORD), market, venue)

    @property
    def fills_prefix(self) -> str:
        """Stored checkpoints hold the columns of a single record as `record_`."""
        return RECORD if self.times is None else f"{RECORD}fill_"


def in_currency(grid: Columns, market: Market, venue: Venue) -> Columns:
    """A grid with its P&L in currency and after fees."""
    grid = dict(grid)
    fees = fees_of(venue, grid.pop("made"), grid.pop("taken"))
    return grid | {"pnl": grid["pnl"] * market.tick_value - fees}


def _fills(logs: list[Any], lanes: range) -> Columns:
    def columns(index: int, fill: Any, passive: np.ndarray) -> Columns:
        return {
            "path": np.full(len(passive), index),
            "time_ns": fill.time.to_ns(),
            "price": fill.price,
            "shares": fill.shares,
            "passive": passive,
            "mid_before": fill.twice_mid / 2,
        }

    parts = [columns(index, *log) for index, log in zip(lanes, logs, strict=True)]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _snapshot(world: World, desk: Desk) -> dict[str, Any]:
    account, book = desk.account, world.book
    volumes = {"made": account.made.to_float(), "taken": account.taken.to_float()}
    return {"mid": book.mid, "position": account.position, "pnl": account.pnl(book), **volumes}
