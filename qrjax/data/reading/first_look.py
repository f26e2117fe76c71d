"""What a source's name and first rows tell: whether it holds books or trades, and of what venue."""

import re
from collections.abc import Iterable, Sequence
from enum import Enum, auto

import numpy as np
import pandas as pd
from jaxtyping import Int

from qrjax._host.display import listing
from qrjax.data.custom.layout import book_layout, is_trade_table, kept_columns
from qrjax.data.custom.vendor_layouts import PARTNERS, vendor_of
from qrjax.data.events.feed import Form
from qrjax.data.files.cells import Sheet
from qrjax.data.files.sheets import first_rows
from qrjax.data.files.sources import Source, files_of, find_sources, source_name
from qrjax.data.files.streams import File
from qrjax.data.options import Roles
from qrjax.data.tally import Unreadable
from qrjax.data.vendors.databento import dbn
from qrjax.data.vendors.publishers import calendar_of
from qrjax.errors import QrjaxError

_VENUE_COLUMNS = ("mic", "venue", "exchange")
_OTHER_MICS = {
    "GLBX": "CMES",
    "XCME": "CMES",
    "XCBT": "CMES",
    "XNYM": "CMES",
    "XCEC": "CMES",
    "IFUS": "IEPA",
    "XSHE": "XSHG",
    "XNSE": "XBOM",
    "MTAA": "XMIL",
    **dict.fromkeys(("XBOS", "XPSX", "BATY", "EDGA", "EDGX", "IEXG", "XCHI", "XCIS"), "XNYS"),
}
"""Venues that keep the calendar of another, and that `exchange_calendars` does not list."""


class _Content(Enum):
    UPDATES = auto()
    SNAPSHOTS = auto()
    TRADES = auto()
    SIDELESS = auto()
    """Times, prices and sizes: trades, or updates that lack their side."""
    OTHER = auto()


def books_and_trades(
    given: list[object], trades: list[object], roles: Roles, notes: list[str]
) -> tuple[list[Source], list[Source]]:
    """Find the sources of books and of trades. Unless `trades` are named, their layout tells."""
    named_trades = find_sources(trades, notes)
    sources = find_sources(given, notes, without=named_trades)
    _require_kept_columns([*sources, *named_trades], roles)
    contents = [_content(source, roles) for source in sources]
    if named_trades:
        if _Content.TRADES in contents:
            raise _trades_as_books([sources[contents.index(_Content.TRADES)]])
        return sources, named_trades

    of_trades = {_Content.TRADES}
    if _Content.SNAPSHOTS in contents:
        of_trades.add(_Content.SIDELESS)
    elif _Content.OTHER in contents and _Content.UPDATES not in contents:
        return sources, []  # no source takes separate trades, so a table of them is to be refused
    labelled = list(zip(sources, contents, strict=True))
    books = [source for source, content in labelled if content not in of_trades]
    trade_tables = [source for source, content in labelled if content in of_trades]

    # Some vendors' files come in pairs, of which the user need name only one half.
    if not books:
        books = _partners(trade_tables, [(trade, quote) for quote, trade in PARTNERS])
    if trade_tables and not books:
        raise _trades_as_books(trade_tables)
    beside = _partners(books, PARTNERS)
    trade_files = files_of(trade_tables)
    if len(trade_files) == len(trade_tables) and set(trade_files) <= set(files_of(beside)):
        trade_tables = beside
    return books, trade_tables


def _trades_as_books(sources: list[Source]) -> QrjaxError:
    return QrjaxError(
        f"{listing({source_name(source) for source in sources})} seems to hold trades. "
        "Give it to --trades, and only the books or quotes as data."
    )


def _content(source: Source, roles: Roles) -> _Content:
    try:
        with first_rows(source[0]) as sheet:
            layout = book_layout(sheet, roles)
            if len(source) == 1 and is_trade_table(sheet, roles):
                if _says_trades(source[0], sheet):
                    return _Content.TRADES
                return _Content.UPDATES if layout else _Content.SIDELESS
    except (Unreadable, OSError):
        return _Content.OTHER  # the reader will say what is wrong with it
    is_databento = {"ts_event", "rtype"} <= set(sheet.names)
    if layout is None or is_databento:
        return _Content.OTHER
    return _Content.SNAPSHOTS if layout.form == Form.SNAPSHOTS else _Content.UPDATES


def _says_trades(item: File | pd.DataFrame, sheet: Sheet) -> bool:
    """Trades with a side have the columns of updates, so only a name can tell them apart."""
    vendor = vendor_of(sheet)
    if vendor and vendor.holds_trades:
        return True
    if {"trade_id", "tradeid"}.intersection(sheet.names):
        return True
    if not isinstance(item, File):
        return False
    in_their_folder = item.path.parent.name.lower() == "trades"
    return in_their_folder or bool(re.search(r"trades?(?![a-z])", item.name, re.I))


def _partners(sources: list[Source], swaps: Sequence[tuple[str, str]]) -> list[Source]:
    """Find the files beside these whose names differ by one of the `swaps`."""
    paths = []
    for file in files_of(sources):
        for old, new in swaps:
            if old in file.path.name:
                paths.append(file.path.with_name(file.path.name.replace(old, new, 1)))
    return find_sources([path for path in paths if path.is_file()])


def _require_kept_columns(sources: list[Source], roles: Roles) -> None:
    """A column that `keep:` names must be in the books or in the trades."""
    missing = set(kept_columns(roles))
    if not missing:
        return
    for source in [*sources, *_partners(sources, PARTNERS)]:
        try:
            with first_rows(source[0]) as sheet:
                missing -= set(sheet.names)
        except (Unreadable, OSError):
            return  # the reader will say what is wrong with it
    if missing:
        raise QrjaxError(f"No table has the column {listing(missing)}, which --columns names.")


def venue_of(source: Source) -> str | None:
    """Give the name in `exchange_calendars`, mostly a MIC, of the calendar of the source's venue.

    It is None if the source does not say, as a LOBSTER pair does not, or if it cannot be read.
    """
    try:
        stated = _venue_in_content(source[0])
    except (Unreadable, OSError):
        return None  # the reader will say what is wrong with it
    return stated or _venue_in_name(source_name(source))


def _venue_in_content(item: File | pd.DataFrame) -> str | None:
    if isinstance(item, File):
        with item.open() as stream:
            if stream.peek(3).startswith(dbn.MAGIC):
                first = next(dbn.read_dbn(stream), None)
                return _venue_of_publishers(first.publisher) if first else None
    with first_rows(item) as sheet:
        return _venue_in_sheet(sheet)


def _venue_in_sheet(sheet: Sheet) -> str | None:
    if "publisher_id" in sheet.names:
        cells = next(sheet.select(["publisher_id"], [], "Databento data"), None)
        return _venue_of_publishers(cells.integers("publisher_id")) if cells else None
    vendor = vendor_of(sheet)
    if vendor and vendor.calendar:
        return vendor.calendar
    column = next((name for name in _VENUE_COLUMNS if name in sheet.names), None)
    if column is None:
        return None
    cells = next(sheet.select([column], [], "market data"), None)
    if cells is None:
        return None
    _, venues = cells.labels(column)
    return _the_only(_calendar_name(venue.upper()) for venue in venues)


def _venue_of_publishers(publishers: Int[np.ndarray, " n"]) -> str | None:
    return _the_only(calendar_of(publisher) for publisher in np.unique(publishers).tolist())


def _venue_in_name(name: str) -> str | None:
    """Only a MIC counts here, since ICE, CME and other short names of exchanges are tickers too."""
    words = re.split(r"[^A-Z]+", name.upper())
    mics = [word for word in words if re.fullmatch("X[A-Z]{3}|GLBX", word)]
    return _the_only(map(_calendar_name, mics))


def _calendar_name(venue: str) -> str | None:
    import exchange_calendars  # slow to import, and most commands read no market data

    if venue in exchange_calendars.get_calendar_names():
        return str(exchange_calendars.resolve_alias(venue))
    return _OTHER_MICS.get(venue)


def _the_only(calendars: Iterable[str | None]) -> str | None:
    known = set(calendars) - {None}
    return known.pop() if len(known) == 1 else None
