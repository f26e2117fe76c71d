"""Telling the files of trades from those of books, and finding the one beside the other."""

import re
from collections.abc import Sequence
from enum import Enum, auto

from qrjax._host.display import listing
from qrjax.data.custom.layout import Roles, book_layout, is_trade_table, kept_columns
from qrjax.data.custom.vendor_layouts import PARTNERS, vendor_of
from qrjax.data.events.feed import Form
from qrjax.data.files.sheets import first_rows
from qrjax.data.files.sources import Source, files_of, find_sources, source_name
from qrjax.data.files.streams import File
from qrjax.data.tally import Unreadable
from qrjax.errors import QrjaxError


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
    """The sources of books and of trades. Unless `trades` are named, their layout tells them."""
    trade_tables = find_sources(trades, notes)
    books = find_sources(given, notes, without=trade_tables)
    _require_kept_columns([*books, *trade_tables], roles)
    contents = [_content(source, roles) for source in books]
    if trade_tables:
        if _Content.TRADES in contents:
            raise _trades_as_books([books[contents.index(_Content.TRADES)]])
        return books, trade_tables

    of_trades = {_Content.TRADES}
    if _Content.SNAPSHOTS in contents:
        of_trades.add(_Content.SIDELESS)
    elif _Content.OTHER in contents and _Content.UPDATES not in contents:
        return books, []  # no source takes separate trades, so a table of them is to be refused
    labelled = list(zip(books, contents, strict=True))
    books = [source for source, content in labelled if content not in of_trades]
    trade_tables = [source for source, content in labelled if content in of_trades]

    if not books:
        books = _partners(trade_tables, [(trade, quote) for quote, trade in PARTNERS])
    if trade_tables and not books:
        raise _trades_as_books(trade_tables)
    beside = _partners(books, PARTNERS)
    named = files_of(trade_tables)
    if len(named) == len(trade_tables) and set(named) <= set(files_of(beside)):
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
                vendor = vendor_of(sheet)
                if (vendor and vendor.holds_trades) or _says_trades(source[0], sheet.names):
                    return _Content.TRADES
                return _Content.UPDATES if layout else _Content.SIDELESS
    except (Unreadable, OSError):
        return _Content.OTHER  # the reader will say what is wrong with it
    if layout is None or {"ts_event", "rtype"} <= set(sheet.names):
        return _Content.OTHER
    return _Content.SNAPSHOTS if layout.form == Form.SNAPSHOTS else _Content.UPDATES


def _says_trades(item: object, columns: list[str]) -> bool:
    """Trades with a side have the columns of updates, so only a name can tell them apart."""
    if {"trade_id", "tradeid"}.intersection(columns):
        return True
    if not isinstance(item, File):
        return False
    in_their_folder = item.path.parent.name.lower() == "trades"
    return in_their_folder or bool(re.search(r"trades?(?![a-z])", item.name, re.I))


def _partners(sources: list[Source], swaps: Sequence[tuple[str, str]]) -> list[Source]:
    """The files beside these whose names differ by one of the `swaps`."""
    paths = [
        file.path.with_name(file.path.name.replace(old, new, 1))
        for file in files_of(sources)
        for old, new in swaps
        if old in file.path.name
    ]
    return find_sources([path for path in paths if path.is_file()])


def _require_kept_columns(sources: list[Source], roles: Roles) -> None:
    """A column that `keep:` names may be in the books or in the trades, but not in neither."""
    missing = set(kept_columns(roles))
    for source in [*sources, *_partners(sources, PARTNERS)] if missing else []:
        try:
            with first_rows(source[0]) as sheet:
                missing -= set(sheet.names)
        except (Unreadable, OSError):
            return
    if missing:
        raise QrjaxError(f"No table has the column {listing(missing)}, which --columns names.")
