"""Making sure that the user's choice picks out exactly one book."""

from collections.abc import Collection

import numpy as np
from jaxtyping import Bool, Int

from qrjax._host.display import listing
from qrjax.data.files.cells import Cells
from qrjax.data.hours import SECOND
from qrjax.data.options import Options
from qrjax.data.tally import SourceLog
from qrjax.data.vendors.publishers import named
from qrjax.errors import QrjaxError


def require_one_book(
    subject: str,
    symbols: Collection[str],
    publishers: Collection[int] | Collection[str],
    options: Options,
    depth: str = "",
) -> None:
    """Name all that must be chosen at once, and the `depth`, so that one more run is enough."""
    holds, flags = [], []
    if len({symbol.casefold() for symbol in symbols}) > 1:
        holds.append(f"{len(symbols)} symbols: {listing(symbols)}")
        flags.append("--symbol")
    if options.publisher is None and len(publishers) > 1:
        holds.append(f"the books of {len(publishers)} publishers: {listing(publishers)}")
        flags.append("--publisher")
    if publishers and named(publishers) != listing(publishers):
        depth = f"Its venues are {named(publishers)}. {depth}"
    if flags:
        choice = " and one with ".join(flags)
        raise QrjaxError(
            f"{subject} {'; and '.join(holds)}. Choose one with {choice}. {depth}".strip()
        )


def is_one_book(log: SourceLog, options: Options) -> bool:
    symbols = {symbol.casefold() for symbol in log.chosen}
    return len(symbols) < 2 and (options.publisher is not None or len(log.venues) < 2)


def rows_of_book(
    cells: Cells, symbol: str | None, venue: str | None, options: Options, log: SourceLog
) -> Bool[np.ndarray, " n"]:
    """Which rows are of the chosen symbol and venue, by those columns. An empty cell is of any."""
    chosen = np.ones(len(cells), bool)
    if symbol:
        index, texts = cells.labels(symbol)
        log.symbols = sorted({texts[n] for n in np.unique(index)}.union(log.symbols) - {""})
        log.chosen = [name for name in log.symbols if options.wants(name)]
        chosen &= np.array([not text or options.wants(text) for text in texts])[index]
    if venue:
        index, texts = cells.labels(venue)
        log.venues = sorted({texts[n] for n in np.unique(index[chosen])}.union(log.venues) - {""})
        if wanted := options.publisher:
            chosen &= np.array([x.casefold() in ("", wanted.casefold()) for x in texts])[index]
    return chosen


def enter_other_days(times: Int[np.ndarray, " n"], options: Options, log: SourceLog) -> None:
    """`times` are those of rows of other books, in UTC and in any order."""
    if len(times):
        seconds = times // SECOND
        seconds = np.unique(seconds[np.diff(seconds, prepend=-1) != 0])
        days, parts = options.hours.locate(seconds * SECOND)
        log.other_days = sorted({*log.other_days, *np.unique(days[parts > 0]).tolist()})
