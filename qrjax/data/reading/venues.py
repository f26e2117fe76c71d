"""Which exchange's calendar applies to a source, from a look at its first rows."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from qrjax.data.custom.vendor_layouts import vendor_of
from qrjax.data.files.cells import Sheet
from qrjax.data.files.sheets import first_rows
from qrjax.data.files.sources import Source, source_name
from qrjax.data.files.streams import File
from qrjax.data.tally import Unreadable
from qrjax.data.vendors.databento import dbn
from qrjax.data.vendors.publishers import calendar_of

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


def venue_of(source: Source) -> str | None:
    """The name in `exchange_calendars`, mostly a MIC, of the calendar of the source's venue.

    None if the source does not say, as a LOBSTER pair does not, or if it cannot be read.
    """
    item = source[0]
    try:
        stated = _of_content(item)
    except (Unreadable, OSError):
        return None  # the reader will say what is wrong with it
    return stated or _of_name(source_name(source))


def _of_content(item: File | pd.DataFrame) -> str | None:
    if isinstance(item, File):
        with item.open() as stream:
            if stream.peek(3).startswith(dbn.MAGIC):
                first = next(dbn.read_dbn(stream), None)
                return _of_publishers(first.publisher) if first else None
    with first_rows(item) as sheet:
        return _of_sheet(sheet)


def _of_sheet(sheet: Sheet) -> str | None:
    if "publisher_id" in sheet.names:
        cells = next(sheet.select(["publisher_id"], [], "Databento data"), None)
        return _of_publishers(cells.integers("publisher_id")) if cells else None
    vendor = vendor_of(sheet)
    if vendor and vendor.calendar:
        return vendor.calendar
    for column in _VENUE_COLUMNS:
        if column in sheet.names:
            cells = next(sheet.select([column], [], "market data"), None)
            venues = cells.labels(column)[1] if cells else []
            return _agreed(_calendar(venue.upper()) for venue in venues)
    return None


def _of_publishers(publishers: np.ndarray) -> str | None:
    return _agreed(calendar_of(publisher) for publisher in np.unique(publishers).tolist())


def _of_name(name: str) -> str | None:
    """Only a MIC counts here, since ICE, CME and other short names of exchanges are tickers too."""
    words = re.split(r"[^A-Z]+", name.upper())
    return _agreed(_calendar(word) for word in words if re.fullmatch("X[A-Z]{3}|GLBX", word))


def _calendar(venue: str) -> str | None:
    import exchange_calendars  # slow to import, and most commands read no market data

    if venue in exchange_calendars.get_calendar_names():
        return str(exchange_calendars.resolve_alias(venue))
    return _OTHER_MICS.get(venue)


def _agreed(calendars: Iterable[str | None]) -> str | None:
    known = set(calendars) - {None}
    return known.pop() if len(known) == 1 else None
