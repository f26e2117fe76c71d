"""Recognising a source by its content and running it through the right reader."""

import itertools
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing
from typing import Any

from qrjax.data.checks.events import EventCheck
from qrjax.data.custom.books import custom_feed
from qrjax.data.custom.layout import book_layout, no_layout
from qrjax.data.custom.rows import custom_rows
from qrjax.data.custom.snapshots import with_snapshots
from qrjax.data.events.aggregate import DayEvents, aggregate, whole_days
from qrjax.data.events.feed import Form
from qrjax.data.events.messages import messages_of
from qrjax.data.files.cells import Sheet
from qrjax.data.files.sheets import frame_sheet, open_sheet
from qrjax.data.files.sources import Chain, Source, source_name
from qrjax.data.files.streams import File
from qrjax.data.options import Options
from qrjax.data.tally import SourceLog, Unreadable
from qrjax.data.vendors.databento import dbn
from qrjax.data.vendors.databento.batch import symbology_of
from qrjax.data.vendors.databento.feed import databento_feed
from qrjax.data.vendors.databento.records import TRADE, Records, wrong_schema
from qrjax.data.vendors.databento.tables import read_databento_table
from qrjax.data.vendors.lobster import (
    in_the_book,
    lobster_feed,
    lobster_rows,
    looks_like_lobster,
    with_first_row,
)
from qrjax.data.vendors.stored import stored_days, stored_rows

_TABLE_SIGNS = {"time_ns", "bid_price", "ask_price", "bid_1", "ask_1", "kind"}
_FEEDS: dict[str, Any] = {
    Form.ORDERS: databento_feed,
    Form.PRICES: databento_feed,
    Form.LOBSTER: lobster_feed,
    Form.LEVELS: custom_feed,
    Form.SNAPSHOTS: custom_feed,
}


def read_source(
    source: Source, options: Options, log: SourceLog, later: Chain
) -> Iterator[DayEvents]:
    """The events of each day in `source` and those that continue it, a day at a time."""
    with closing(_batches((source, *later), options, log)) as rest:
        if (first := next(rest, None)) is None:
            return
        batches = itertools.chain([first], rest)
        del first
        if log.form == Form.EVENTS:
            days = stored_days(batches, options, log)
        else:
            messages = messages_of(_FEEDS[log.form](batches, options, log), options, log)
            days = (aggregate(day, options.hours, log) for day in whole_days(messages))
        check = EventCheck()
        for day in days:
            check.add(day.columns)
            yield day
        check.report(log)


def _batches(chain: Chain, options: Options, log: SourceLog) -> Generator[Any, None, None]:
    """The rows of each source in turn, as the reader of their `log.form` takes them."""
    for source in chain:
        with ExitStack() as stack:
            yield from _rows(source, options, log, stack)


def _rows(source: Source, options: Options, log: SourceLog, stack: ExitStack) -> Iterator[Any]:
    def sheet_of(item: object) -> Sheet:
        if isinstance(item, File):
            return stack.enter_context(open_sheet(stack.enter_context(item.open())))
        return frame_sheet(with_first_row(item))

    file, name = source[0] if isinstance(source[0], File) else None, source_name(source)
    if file:
        stream = stack.enter_context(file.open())
        if stream.peek(3).startswith(dbn.MAGIC):
            return _as_databento(dbn.read_dbn(stream), log)
        sheet = stack.enter_context(open_sheet(stream))
    else:
        sheet = sheet_of(source[0])

    layout = book_layout(sheet, options.columns)
    if len(source) == 2 and layout and "depth_update" in name.lower():
        log.form, other = layout.form, sheet_of(source[1])
        if not (its_layout := book_layout(other, options.columns)):
            raise Unreadable(f"comes with snapshots in a file that {no_layout(other.names, ())}")
        return with_snapshots(
            custom_rows(sheet, layout, name, options, log),
            custom_rows(other, its_layout, name, options, log),
        )
    if len(source) == 2:
        with in_the_book():
            book = sheet_of(source[1])
        log.form = Form.LOBSTER
        return lobster_rows(sheet, book, name, options, log)
    databento = "ts_event" in sheet.names and bool({"action", "rtype"} & {*sheet.names})
    events = len(_TABLE_SIGNS.intersection(sheet.names)) >= 3
    messages = "order_id" in sheet.names and looks_like_lobster(sheet)
    known = databento or events or messages or _has_databento_columns(sheet)
    if layout and (options.columns or not known):
        log.form = layout.form
        return custom_rows(sheet, layout, name, options, log)
    if options.columns:
        raise no_layout(sheet.names, options.columns)
    if databento or ("ts_event" in sheet.names and _has_databento_columns(sheet)):
        return _as_databento(
            read_databento_table(sheet, file and symbology_of(file), options.hours, log), log
        )
    if events:
        log.form = Form.EVENTS
        return stored_rows(sheet)
    raise _not_recognised(sheet)


def _as_databento(batches: Iterator[Records], log: SourceLog) -> Iterator[Records]:
    for number, batch in enumerate(batches):
        # TBBO has the records of MBP-1, and differs only in which it leaves out.
        if number == 0 and batch.book is not None and (batch.action == TRADE).all():
            raise wrong_schema("tbbo, with a row for each trade alone")
        log.form = Form.ORDERS if batch.book is None else Form.PRICES
        yield batch


def _has_databento_columns(sheet: Sheet) -> bool:
    return bool({"ts_recv", "publisher_id", "ts_in_delta"}.intersection(sheet.names))


def _not_recognised(sheet: Sheet) -> Unreadable:
    if looks_like_lobster(sheet):
        return Unreadable(
            "looks like half of a LOBSTER pair, and the other half is missing. Keep both files in "
            "one folder, under names that differ only in 'message' and 'orderbook', or give "
            "frames as a (messages, book) tuple."
        )
    if "ts_event" not in sheet.names and _has_databento_columns(sheet):
        return Unreadable(
            "looks like Databento data but lacks ts_event. Save it with every column."
        )
    return no_layout(sheet.names, ())
