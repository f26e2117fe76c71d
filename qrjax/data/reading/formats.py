"""Recognising a source by its content and running it through the right reader.

A feed that needs code takes a module in `vendors/` with two functions: one yields its rows in
batches of any type, and the other turns those batches into `Feed`s. Give it a `Form`, enter the
second function in `_FEEDS`, and return the first from `_open_rows` when a sheet has its columns.
The shared pass then derives the events. A plain table of quotes or trades needs no code, but one
row in `custom/vendor_layouts.py`.
"""

import itertools
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing
from typing import Any

import pandas as pd

from qrjax.data.custom.feed import custom_feed
from qrjax.data.custom.layout import book_layout, no_layout
from qrjax.data.custom.levels import with_snapshots
from qrjax.data.custom.rows import Rows, custom_rows
from qrjax.data.events.aggregate import DayEvents, aggregate, whole_days
from qrjax.data.events.checks import EventCheck
from qrjax.data.events.feed import Feed, Form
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

Batch = Any
"""Some rows of a source, in the type that the reader of its `Form` takes."""

_FEEDS: dict[str, Callable[[Iterable[Batch], Options, SourceLog], Iterator[Feed]]] = {
    Form.ORDERS: databento_feed,
    Form.PRICES: databento_feed,
    Form.LOBSTER: lobster_feed,
    Form.LEVELS: custom_feed,
    Form.SNAPSHOTS: custom_feed,
}
_SIGNS_OF_EVENTS = {"time_ns", "bid_price", "ask_price", "bid_1", "ask_1", "kind"}
_SIGNS_OF_DATABENTO = {"ts_recv", "publisher_id", "ts_in_delta"}


def read_chain(chain: Chain, options: Options, log: SourceLog) -> Iterator[DayEvents]:
    """Yield the events of each day in a source and in those that continue it."""
    with closing(_batches(chain, options, log)) as rest:
        first = next(rest, None)  # which sets the log's form
        if first is None:
            return
        batches = itertools.chain([first], rest)
        del first  # or it would stay in memory to the end
        if log.form == Form.EVENTS:
            days = stored_days(batches, options, log)
        else:
            feeds = _FEEDS[log.form](batches, options, log)
            messages = whole_days(messages_of(feeds, options, log))
            days = (aggregate(day, options.hours, log) for day in messages)
        check = EventCheck()
        for day in days:
            check.add(day.columns)
            yield day
        check.report(log)


def _batches(chain: Chain, options: Options, log: SourceLog) -> Generator[Batch, None, None]:
    for source in chain:
        with ExitStack() as stack:
            yield from _open_rows(source, options, log, stack)


def _open_rows(
    source: Source, options: Options, log: SourceLog, stack: ExitStack
) -> Iterator[Batch]:
    """Recognise a source, set `log.form`, and give its rows. `stack` closes its files."""
    first = source[0]
    if isinstance(first, File):
        stream = stack.enter_context(first.open())
        if stream.peek(3).startswith(dbn.MAGIC):
            return _as_databento(dbn.read_dbn(stream), log)
        sheet = stack.enter_context(open_sheet(stream))
    else:
        sheet = _open_sheet(first, stack)

    name = source_name(source)
    layout = book_layout(sheet, options.columns)
    if len(source) == 2 and layout and "depth_update" in name.lower():
        log.form = layout.form
        updates = custom_rows(sheet, layout, name, options, log)
        snapshots = _snapshot_rows(_open_sheet(source[1], stack), name, options, log)
        return with_snapshots(updates, snapshots)
    if len(source) == 2:
        with in_the_book():
            book = _open_sheet(source[1], stack)
        log.form = Form.LOBSTER
        return lobster_rows(sheet, book, name, options, log)

    # A known form goes before a layout that is only guessed from the columns' names.
    names = set(sheet.names)
    resembles_databento = bool(names & _SIGNS_OF_DATABENTO)
    is_databento = "ts_event" in names and (
        resembles_databento or bool(names & {"action", "rtype"})
    )
    is_event_table = len(names & _SIGNS_OF_EVENTS) >= 3
    is_half_a_pair = "order_id" in names and looks_like_lobster(sheet)
    is_known = is_databento or resembles_databento or is_event_table or is_half_a_pair
    if layout and (options.columns or not is_known):
        log.form = layout.form
        return custom_rows(sheet, layout, name, options, log)
    if options.columns:
        raise no_layout(sheet.names, options.columns)
    if is_databento:
        symbology = symbology_of(first) if isinstance(first, File) else None
        return _as_databento(read_databento_table(sheet, symbology, options.hours, log), log)
    if is_event_table:
        log.form = Form.EVENTS
        return stored_rows(sheet)

    if looks_like_lobster(sheet):
        raise Unreadable(
            "looks like half of a LOBSTER pair, and the other half is missing. Keep both files in "
            "one folder, under names that differ only in 'message' and 'orderbook', or give "
            "frames as a (messages, book) tuple."
        )
    if resembles_databento:
        raise Unreadable("looks like Databento data but lacks ts_event. Save it with every column.")
    raise no_layout(sheet.names, ())


def _open_sheet(item: File | pd.DataFrame, stack: ExitStack) -> Sheet:
    if isinstance(item, File):
        stream = stack.enter_context(item.open())
        return stack.enter_context(open_sheet(stream))
    return frame_sheet(with_first_row(item))


def _snapshot_rows(sheet: Sheet, name: str, options: Options, log: SourceLog) -> Iterator[Rows]:
    layout = book_layout(sheet, options.columns)
    if layout is None:
        raise Unreadable(f"comes with snapshots in a file that {no_layout(sheet.names, ())}")
    return custom_rows(sheet, layout, name, options, log)


def _as_databento(batches: Iterator[Records], log: SourceLog) -> Iterator[Records]:
    for number, batch in enumerate(batches):
        # TBBO has the records of MBP-1, and differs only in which it leaves out.
        if number == 0 and batch.book is not None and (batch.action == TRADE).all():
            raise wrong_schema("tbbo, with a row for each trade alone")
        log.form = Form.ORDERS if batch.book is None else Form.PRICES
        yield batch
