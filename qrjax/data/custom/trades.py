"""Trades that come in tables of their own, kept on disk by date for the books to find."""

import io
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Int

from qrjax._host.display import listing
from qrjax.data.custom.layout import kept_columns, trade_layout
from qrjax.data.custom.selection import chosen_rows
from qrjax.data.events.feed import EMPTY
from qrjax.data.files.cells import Cells
from qrjax.data.files.sheets import frame_sheet, open_sheet
from qrjax.data.files.sources import Source, source_name
from qrjax.data.files.streams import File
from qrjax.data.hours import DAY, SECOND
from qrjax.data.options import Options
from qrjax.data.tally import Drop, SourceLog, Unreadable
from qrjax.data.vendors import values
from qrjax.data.vendors.one_book import require_one_book
from qrjax.data.vendors.salvage import salvage
from qrjax.errors import QrjaxError

_FEW = 5


@dataclass
class TradeFiles:
    files: dict[int, list[Path]] = field(default_factory=dict)
    """By days since 1970. Each holds times, prices, sizes and sequence numbers."""
    log: SourceLog = field(default_factory=SourceLog)
    venues: set[str] = field(default_factory=set)
    """Those of the trades that count."""
    are_lit: bool = True
    """Whether every table marked its auctions and its prints off the book, which are left out."""
    unsorted_venues: str | None = None
    """A column of venues that no known layout or option sorts into lit books and others."""

    def near(self, first: int, last: int) -> list[Path]:
        days = range((first - SECOND) // DAY, (last + SECOND) // DAY + 1)
        return [path for day in sorted(self.files) if day in days for path in self.files[day]]

    def between(self, first: int, last: int) -> Int[np.ndarray, "4 n"]:
        """Those after `first` and up to `last`, in time order."""
        pieces = [np.zeros((4, 0), np.int64)]
        for path in self.near(first, last):
            try:
                trades = np.load(path, mmap_mode="r")
            except (OSError, ValueError):
                raise QrjaxError(f"The cached trades {path} are gone. Try again.") from None
            pieces.append(trades[:, slice(*np.searchsorted(trades[0], [first, last], "right"))])
        trades = np.concatenate(pieces, axis=1)
        return trades[:, np.argsort(trades[0], kind="stable")]


def read_trades(
    sources: list[Source], options: Options, keep: Callable[[bytes], Path]
) -> TradeFiles:
    """`keep` stores bytes under a name that it makes from them."""
    trades = TradeFiles()
    for item in (item for source in sources for item in source):
        name = source_name((item,))
        noted = len(trades.log.notes)
        try:
            table = np.concatenate([np.zeros((4, 0), int), *_rows(item, name, options, trades)], 1)
        except Unreadable as error:
            raise QrjaxError(f"The table of trades {name} {error}") from None
        trades.log.notes[noted:] = [f"{name} {note}" for note in trades.log.notes[noted:]]
        if not table.size and not trades.log.symbols:
            trades.log.notes.append(f"The table of trades {name} has no rows.")
        table = table[:, np.argsort(table[0], kind="stable")]
        days, starts = np.unique(table[0] // DAY, return_index=True)
        for day, piece in zip(days.tolist(), np.split(table, starts[1:], axis=1), strict=False):
            earlier = trades.between(day * DAY - 1, (day + 1) * DAY - 1)
            if _repeats(piece, earlier, name):
                trades.log.drop(Drop.REPEATED_DAY, piece.shape[1])
                continue
            data = io.BytesIO()
            np.save(data, np.ascontiguousarray(piece))
            # A cached reading knows its trades by these bytes, so they hold all that it rests on.
            data.write(repr((trades.are_lit, sorted(trades.venues))).encode())
            trades.files.setdefault(day, []).append(keep(data.getvalue()))
    _require_chosen(trades, options)
    return trades


def _repeats(piece: Int[np.ndarray, "4 n"], earlier: Int[np.ndarray, "4 m"], name: str) -> bool:
    """Whether one day's trades are all among the `earlier` ones. An overlap is refused."""
    if not earlier.size:
        return False
    ours, theirs = (pd.MultiIndex.from_arrays(table[:3]) for table in (piece, earlier))
    repeated = np.count_nonzero(ours.isin(theirs))
    if max(min(len(ours), len(theirs)) / 2, _FEW) < repeated < len(ours):
        raise QrjaxError(
            f"The table of trades {name} repeats {repeated:,} trades of another, which would count "
            "twice. Give each trade once."
        )
    return repeated == len(ours)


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


def _rows(
    item: File | pd.DataFrame, name: str, options: Options, found: TradeFiles
) -> Iterator[Int[np.ndarray, "4 n"]]:
    log = found.log
    with ExitStack() as stack:
        if isinstance(item, File):
            sheet = stack.enter_context(open_sheet(stack.enter_context(item.open())))
        else:
            sheet = frame_sheet(item)
        layout = trade_layout(sheet, options.columns)
        columns = layout.columns
        venue = columns.get("venue")
        found.are_lit &= {Drop.AUCTION, Drop.HIDDEN} <= {rule.reason for rule in layout.rules}
        if not layout.vendor.name and venue not in kept_columns(options.columns):
            found.unsorted_venues = found.unsorted_venues or venue

        def parse(cells: Cells) -> Int[np.ndarray, "3 n"]:
            price = values.prices(cells, columns["price"], is_quote=False)
            cells.require(columns["price"], price != EMPTY, "a price")
            size = values.sizes(cells, columns["size"], options.lot, np.ones(len(cells), bool))
            return np.stack([price, np.abs(size), values.sequence(cells, columns.get("sequence"))])

        for batch in chosen_rows(sheet, layout, name, options, log):
            log.drop_all(batch.excluded)
            if batch.excluded.all():
                continue
            cells = batch.cells.only(batch.excluded == 0)
            time = batch.time[batch.excluded == 0]
            if venue:
                index, texts = cells.labels(venue)
                found.venues.update(texts[n] for n in np.unique(index) if texts[n])
            trades, kept = salvage(parse, cells, time.view, options.hours, log)
            if trades is not None:
                yield np.vstack([time[kept], trades])
