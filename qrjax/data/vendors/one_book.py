"""Making sure that the user's choice picks out exactly one book."""

from collections.abc import Collection

import numpy as np
from jaxtyping import Bool, Int

from qrjax._host.display import listing
from qrjax.data.files.cells import Cells
from qrjax.data.hours import SECOND
from qrjax.data.options import Options
from qrjax.data.tally import SourceLog
from qrjax.data.vendors.publishers import with_venues
from qrjax.errors import QrjaxError


def require_one_book(
    subject: str,
    symbols: Collection[str],
    publishers: Collection[int] | Collection[str],
    options: Options,
    advice: str = "",
) -> None:
    """Refuse several books, naming all that must be chosen so that one more run is enough.

    The message starts with `subject`, as in "The file holds", and ends with `advice`.
    """
    found = []
    flags = []
    if len({symbol.casefold() for symbol in symbols}) > 1:
        found.append(f"{len(symbols)} symbols: {listing(symbols)}")
        flags.append("--symbol")
    if options.publisher is None and len(publishers) > 1:
        found.append(f"the books of {len(publishers)} publishers: {listing(publishers)}")
        flags.append("--publisher")
    if not flags:
        return
    message = f"{subject} {'; and '.join(found)}. Choose one with {' and one with '.join(flags)}."
    if publishers and with_venues(publishers) != listing(publishers):
        message += f" Its venues are {with_venues(publishers)}."
    raise QrjaxError(f"{message} {advice}".strip())


def is_one_book(log: SourceLog, options: Options) -> bool:
    """Whether the rows that were chosen so far are of one symbol and one venue."""
    symbols = {symbol.casefold() for symbol in log.chosen}
    return len(symbols) < 2 and (options.publisher is not None or len(log.venues) < 2)


def rows_of_book(
    cells: Cells, symbol: str | None, venue: str | None, options: Options, log: SourceLog
) -> Bool[np.ndarray, " n"]:
    """Mark the rows of the chosen book, and note in the `log` which books there are.

    `symbol` and `venue` name the columns that tell, if the table has them. A row whose cell is
    empty belongs to every book.
    """
    chosen = np.ones(len(cells), bool)
    if symbol:
        index, texts = cells.labels(symbol)
        symbols = {texts[n] for n in np.unique(index)} - {""}
        log.symbols = sorted(symbols.union(log.symbols))
        log.chosen = [name for name in log.symbols if options.wants(name)]
        chosen &= np.array([not text or options.wants(text) for text in texts])[index]
    if venue:
        index, texts = cells.labels(venue)
        venues = {texts[n] for n in np.unique(index[chosen])} - {""}
        log.venues = sorted(venues.union(log.venues))
        if options.publisher:
            wanted = ("", options.publisher.casefold())
            chosen &= np.array([text.casefold() in wanted for text in texts])[index]
    return chosen


def enter_other_days(times: Int[np.ndarray, " n"], options: Options, log: SourceLog) -> None:
    """Note the days on which other books have rows. Their `times` are in UTC and in any order."""
    if not len(times):
        return
    seconds = times // SECOND
    is_new = np.diff(seconds, prepend=-1) != 0  # which leaves far fewer to be sorted
    days, parts = options.hours.locate(np.unique(seconds[is_new]) * SECOND)
    log.other_days = sorted({*log.other_days, *np.unique(days[parts > 0]).tolist()})
