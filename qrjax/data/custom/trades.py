"""Reading trades that come in tables of their own, and storing them by date."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Int

from qrjax._host.display import listing
from qrjax.data.closing_auction import closing_days, enter_prints
from qrjax.data.custom.layout import kept_columns, trade_layout
from qrjax.data.custom.selection import choose_rows
from qrjax.data.events.feed import EMPTY
from qrjax.data.files.cells import Cells, Sheet
from qrjax.data.files.sheets import frame_sheet, open_sheet
from qrjax.data.files.sources import Source, source_name
from qrjax.data.files.streams import File
from qrjax.data.hours import DAY
from qrjax.data.options import Options, TradeFiles
from qrjax.data.tally import Drop, Unreadable
from qrjax.data.vendors import values
from qrjax.data.vendors.one_book import require_one_book
from qrjax.data.vendors.salvage import salvage
from qrjax.errors import QrjaxError

_Table: TypeAlias = Int[np.ndarray, "4 n"]
"""A row of times, of prices, of sizes and of sequence numbers, as `TradeFiles` stores them."""

_FEW = 5


def read_trades(
    sources: list[Source], options: Options, store: Callable[[bytes], Path]
) -> TradeFiles:
    """Read the chosen book's trades. `store` keeps bytes under a name that it makes from them."""
    trades = TradeFiles()
    for source in sources:
        for item in source:
            name = source_name((item,))
            table = _read_table(item, name, options, trades)
            for day, piece in _split_by_day(table):
                earlier = trades.between(day * DAY - 1, (day + 1) * DAY - 1)
                if _is_repeat(piece, earlier, name):
                    trades.log.drop(Drop.REPEATED_DAY, piece.shape[1])
                else:
                    trades.files.setdefault(day, []).append(store(_encode(piece, trades)))
    _require_chosen(trades, options)
    return trades


def _read_table(
    item: File | pd.DataFrame, name: str, options: Options, trades: TradeFiles
) -> _Table:
    """Give one table's trades in time order, and enter in `trades` what else it tells."""
    log = trades.log
    noted = len(log.notes)
    try:
        with _open(item) as sheet:
            batches = list(_batches(sheet, name, options, trades))
    except Unreadable as error:
        raise QrjaxError(f"The table of trades {name} {error}") from None
    log.notes[noted:] = [f"{name} {note}" for note in log.notes[noted:]]
    table = np.concatenate([np.zeros((4, 0), int), *batches], axis=1)
    if not table.size and not log.symbols:
        log.notes.append(f"The table of trades {name} has no rows.")
    return table[:, np.argsort(table[0], kind="stable")]


@contextmanager
def _open(item: File | pd.DataFrame) -> Iterator[Sheet]:
    if isinstance(item, File):
        with item.open() as stream, open_sheet(stream) as sheet:
            yield sheet
    else:
        yield frame_sheet(item)


def _batches(sheet: Sheet, name: str, options: Options, trades: TradeFiles) -> Iterator[_Table]:
    layout = trade_layout(sheet, options.columns)
    columns = layout.columns
    venue = columns.get("venue")
    table = f"from row {trades.log.rows}"
    trades.are_lit &= {Drop.AUCTION, Drop.HIDDEN} <= {rule.reason for rule in layout.rules}
    if not layout.vendor.name and venue not in kept_columns(options.columns):
        trades.unsorted_venues = trades.unsorted_venues or venue

    def parse(cells: Cells) -> Int[np.ndarray, "3 n"]:
        price = values.prices(cells, columns["price"], is_quote=False)
        cells.require(columns["price"], price != EMPTY, "a price")
        size = values.sizes(cells, columns["size"], options.lot, needed=np.ones(len(cells), bool))
        return np.stack([price, np.abs(size), values.sequence(cells, columns.get("sequence"))])

    for chosen in choose_rows(sheet, layout, name, options, trades.log):
        trades.log.drop_all(chosen.excluded)
        counts = chosen.excluded == 0
        is_print = counts | (chosen.excluded == Drop.AUCTION)
        is_late = is_print & (closing_days(options.hours, chosen.time) > 0)
        if is_late.any():
            with suppress(Unreadable):  # a fault outside the hours does not refuse the table
                price, size, _ = parse(chosen.cells.only(is_late))
                enter_prints(trades.log, options.hours, chosen.time[is_late], price, size, table)
        if not counts.any():
            continue
        cells = chosen.cells.only(counts)
        time = chosen.time[counts]
        if venue:
            index, texts = cells.labels(venue)
            trades.venues.update(texts[n] for n in np.unique(index) if texts[n])
        parsed, kept = salvage(parse, cells, time.view, options.hours, trades.log)
        if parsed is not None:
            yield np.vstack([time[kept], parsed])


def _split_by_day(table: _Table) -> Iterator[tuple[int, _Table]]:
    days = table[0] // DAY
    for day in np.unique(days).tolist():
        start, stop = np.searchsorted(days, [day, day + 1])
        yield day, table[:, start:stop]


def _is_repeat(piece: _Table, earlier: _Table, name: str) -> bool:
    """Whether one day's trades are all among the `earlier` ones. An overlap is refused."""
    if not earlier.size:
        return False
    ours = pd.MultiIndex.from_arrays(piece[:3])  # without the sequence numbers
    theirs = pd.MultiIndex.from_arrays(earlier[:3])
    repeated = np.count_nonzero(ours.isin(theirs))
    by_chance = max(min(len(ours), len(theirs)) / 2, _FEW)
    if by_chance < repeated < len(ours):
        raise QrjaxError(
            f"The table of trades {name} repeats {repeated:,} trades of another, which would count "
            "twice. Give each trade once."
        )
    return repeated == len(ours)


def _encode(piece: _Table, trades: TradeFiles) -> bytes:
    data = io.BytesIO()
    np.save(data, np.ascontiguousarray(piece))
    # A cached reading knows its trades by these bytes, so they hold all that it rests on.
    data.write(repr((trades.are_lit, sorted(trades.venues))).encode())
    return data.getvalue()


def _require_chosen(trades: TradeFiles, options: Options) -> None:
    log = trades.log
    require_one_book("The trades are of", log.chosen, (), options)
    if log.symbols and not log.chosen:
        raise QrjaxError(
            f"There is no symbol {options.symbol} in the trades. "
            f"Give --symbol one of {listing(log.symbols)}."
        )
    if options.publisher and log.venues and log.count(Drop.OTHER_BOOK) == log.rows:
        raise QrjaxError(
            f"There is no publisher {options.publisher} in the trades. "
            f"Give --publisher one of {listing(log.venues)}."
        )
