"""Recognising a source by its content and running it through the right reader."""

from collections.abc import Iterator
from contextlib import ExitStack

from qrjax.data.account import Log, Unreadable
from qrjax.data.aggregate import DayEvents, aggregate, whole_days
from qrjax.data.feed import Feed
from qrjax.data.files.cells import Sheet
from qrjax.data.files.sheets import frame_sheet, open_sheet
from qrjax.data.files.sources import Source, source_name
from qrjax.data.files.streams import File
from qrjax.data.files.text import UNKNOWN_FORMAT
from qrjax.data.messages import messages_of
from qrjax.data.options import Options
from qrjax.data.vendors import dbn
from qrjax.data.vendors.databento import databento_feed
from qrjax.data.vendors.databento_tables import read_databento_table
from qrjax.data.vendors.lobster import in_the_book, looks_like_lobster, read_lobster
from qrjax.data.vendors.stored import read_stored

_TABLE_SIGNS = {"time_ns", "bid_price", "ask_price", "bid_1", "ask_1", "kind"}


def read_source(source: Source, options: Options, log: Log) -> Iterator[DayEvents]:
    """The events of each day in `source`, one day in memory at a time."""
    with ExitStack() as stack:

        def events_of(feeds: Iterator[Feed]) -> Iterator[DayEvents]:
            for messages in whole_days(messages_of(feeds, options, log)):
                yield aggregate(messages, options.hours, log)

        def sheet_of(item: object) -> Sheet:
            if isinstance(item, File):
                return stack.enter_context(open_sheet(stack.enter_context(item.open())))
            return frame_sheet(item)

        if isinstance(source[0], File):
            stream = stack.enter_context(source[0].open())
            if stream.peek(3).startswith(dbn.MAGIC):
                yield from events_of(databento_feed(dbn.read_dbn(stream), options, log))
                return
            sheet = stack.enter_context(open_sheet(stream))
        else:
            sheet = sheet_of(source[0])

        if len(source) == 2:
            with in_the_book():
                book = sheet_of(source[1])
            yield from events_of(read_lobster(sheet, book, source_name(source), options, log))
        elif "ts_event" in sheet.names:
            yield from events_of(databento_feed(read_databento_table(sheet), options, log))
        elif len(_TABLE_SIGNS.intersection(sheet.names)) >= 3:
            yield from read_stored(sheet, options, log)
        else:
            raise _not_recognised(sheet)


def _not_recognised(sheet: Sheet) -> Unreadable:
    if looks_like_lobster(sheet):
        return Unreadable(
            "looks like half of a LOBSTER pair, and the other half is missing. Keep both files in "
            "one folder, under names that differ only in 'message' and 'orderbook', or give "
            "frames as a (messages, book) tuple."
        )
    if {"ts_recv", "bid_px_00"}.intersection(sheet.names):
        return Unreadable(
            "looks like Databento data but lacks ts_event. Save it with every column."
        )
    return Unreadable(UNKNOWN_FORMAT)
