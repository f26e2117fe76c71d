"""The way in: from what the user has to a `Dataset`."""

import shutil
import tempfile
import weakref
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol, Unpack

import pandas as pd

from qrjax._host.cache import DAYS, Lease, cache_folder
from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax._host.workers import Scheduler, executor_for
from qrjax.data.custom.layout import parse_columns
from qrjax.data.dataset import Dataset, Origin, hours_of, in_blocks
from qrjax.data.files.sources import is_frame_pair
from qrjax.data.hours import PAPER, is_paper
from qrjax.data.options import PRICE_UNIT, Options, ReadOptions
from qrjax.data.reading.assembly import assemble
from qrjax.data.reading.choosing_hours import WantedHours, read_in_hours
from qrjax.data.reading.first_look import books_and_trades
from qrjax.data.reading.job import ReadingJob
from qrjax.data.table import HALVES
from qrjax.errors import QrjaxError, warn

_THREADS = 4
"""At most this many days are in memory at once."""


def open_days(
    sources: object,
    *,
    symbol: str | None = None,
    publisher: int | str | None = None,
    tick: float | str | None = None,
    tz: str | None = None,
    hours: str | None = None,
    skip_damaged: bool = False,
    cache: bool | PathLike = True,
    scheduler: Scheduler = None,
    progress: bool = False,
    blocks: str | None = None,
    trades: object = None,
    columns: Mapping[str, str | None] | str | None = None,
    lot: float | str | None = None,
) -> Dataset:
    """Read market data into days of events, which stay on disk until they are loaded.

    It recognises each file by its content, and a second call finds the days in the cache:

        days = qrjax.data.open_days("data/*.dbn.zst", symbol="PFE", hours="10:00-15:30")
        print(days.account)

    Args:
        sources: A path, folder, glob or zip; a DataFrame; a (messages, book) tuple of LOBSTER
            frames; or a list of those. A `Dataset` can be cut to `blocks`, and for other `hours`
            its sources are read again.
        symbol: Which symbol (or instrument id) to read, if there are several.
        publisher: Which venue to read, if there are several: by its name or Databento id.
        tick: The tick size, as in 0.01 or "1/64". By default it is inferred from the quotes.
        tz: The exchange's time zone. By default it is that of the venue that the data names, or
            else New York's.
        hours: A window in that zone, or "all". "18:00-17:00" is a session over midnight, and
            "09:30-11:30,13:00-15:00" one with a break. By default it is the data's own continuous
            session, and "paper" is that session without its first and its last half hour.
        skip_damaged: Leave out a file that cannot be read, with a warning, and go on.
        cache: Where each day's events are kept: True for the user's cache folder, False for a
            temporary one that lasts as long as the dataset, or a folder.
        scheduler: A Dask scheduler's address or a client, to read the files in place of a few
            threads. Its workers must see the same files and cache folder.
        progress: Show a progress bar.
        blocks: "even" or "odd", to keep alternate 10-minute blocks of the window and hold the
            others out. Block 0 starts with the window. The tick and the MES are those of both.
        trades: The trades that go with another vendor's price-level updates or book snapshots, if
            they are in tables of their own. It takes what `sources` does.
        columns: That vendor's column for each role whose name is not a usual one, as in {"time":
            "ts", "bid_price": "bp{}"}, where {} stands for the level's number.
        lot: The size that counts as one share, if that vendor's sizes are fractions. Sizes are
            then in lots everywhere, and a market fitted to them keeps its money in currency.

    Returns:
        The days, with their tick, their MES and an account of every row.
    """
    if blocks is not None:
        blocks = arguments.choice("--blocks", blocks, HALVES)
    given = _flattened(sources)
    options = Options.parse(
        symbol=symbol, publisher=publisher, tick=tick, columns=parse_columns(columns), lot=lot
    )
    wanted = WantedHours.parse(hours, tz)

    opened = _only_dataset(given)
    if opened:
        _refuse_other_options(opened, options, wanted, has_trades=trades is not None)
        if _has_hours(opened, wanted):
            return in_blocks(opened, blocks)
        again = _read(opened._origin, hours, scheduler, progress)
        _warn(note for note in again.notes if note not in opened.notes)
        return in_blocks(in_blocks(again, opened.blocks), blocks)

    held = _blocks_held(given, blocks)
    notes: list[str] = []
    books, trade_tables = books_and_trades(
        given=[_as_source(item) for item in given],
        trades=[] if trades is None else _flattened(trades),
        roles=options.columns,
        notes=notes,
    )
    if not books and trade_tables:
        raise QrjaxError(
            'All the files are given as trades. Name only those, as in --trades "data/*trades*".'
        )
    if not books:
        raise QrjaxError("No market data was given. Name at least one file or folder.")

    origin = Origin(
        books=books,
        trades=trade_tables,
        options=options,
        tz=wanted.tz,
        skip_damaged=skip_damaged,
        cache=cache,
        blocks=held,
        notes=notes,
        biases=[bias for item in given if isinstance(item, Dataset) for bias in item.biases],
    )
    dataset = in_blocks(_read(origin, hours, scheduler, progress), blocks)
    _warn(dataset.notes)
    return dataset


def read_events(sources: object, **options: Unpack[ReadOptions]) -> pd.DataFrame:
    """Read market data into one event table in memory.

    For data that may not fit there, use `qrjax.data.open_days`, which loads a day at a time.

        events = qrjax.read_events("data/", symbol="PFE")
        trades = events[events["kind"] == "trade"]

    Args:
        sources: Files, folders, globs or frames, as `qrjax.data.open_days` takes them.
        **options: `symbol`, `hours`, `progress` and the rest of `qrjax.data.open_days`.

    Returns:
        One event table, with the columns `tick` and `mes_1` to `mes_4`.
    """
    return open_days(sources, **options).to_frame()


class Fitted(Protocol):
    """A market, which this layer does not know."""

    @property
    def provenance(self) -> Mapping[str, Any]: ...
    @property
    def anchor(self) -> object: ...


def open_for(user: str | Fitted, sources: object, **options: Unpack[ReadOptions]) -> Dataset:
    """Call `open_days` for a recipe, or for a market as its recipe would.

    They differ only where no hours were given, here or to a dataset: every recipe but the anchored
    one is the paper's or built on it, and reads the paper's window.
    """
    if isinstance(user, str):
        recipe = user
    else:
        recipe = user.provenance.get("recipe", "anchored" if user.anchor else PAPER)
    given = _flattened(sources)
    opened = _only_dataset(given)
    was_given_hours = opened is not None and hours_of(opened).is_given
    if recipe != "anchored" and options.get("hours") is None and not was_given_hours:
        options["hours"] = PAPER
    return open_days(given, **options)


def _read(origin: Origin, hours: str | None, scheduler: Scheduler, progress: bool) -> Dataset:
    notes = list(origin.notes)
    scratch = _Scratch()
    cache = _writable_cache(origin.cache, notes)
    lease = Lease(cache.parent) if cache and origin.cache is True else None
    root = cache or scratch.path
    try:
        with executor_for(scheduler, _THREADS) as executor:
            job = ReadingJob(
                options=origin.options,
                executor=executor,
                remote=scheduler is not None,
                root=root,
                scratch=scratch.path,
                skip_damaged=origin.skip_damaged,
                progress=progress,
            )
            read = partial(job.run, origin.books, origin.trades)
            readings, chosen = read_in_hours(origin.books, WantedHours(hours, origin.tz), read)
        notes += job.notes
        if not readings:
            raise QrjaxError("\n".join(["No file could be read.", *notes]))
        dataset = assemble(
            readings,
            origin=origin,
            options=replace(job.options, hours=chosen),
            notes=notes,
            cache_folder=root,
            keep_alive=(scratch, lease),
        )
    except BaseException:
        if lease:  # a notebook keeps the traceback, and with it the lease
            lease.release()
        raise
    if lease:
        lease.hold(reading.folder for reading in readings)
    return dataset


def _warn(notes: Iterable[str]) -> None:
    for note in notes:
        warn(note)


def _flattened(sources: object) -> list[object]:
    """Unpack lists within lists. What is not a source is left whole, to be refused by its type."""
    if not isinstance(sources, Iterable) or is_frame_pair(sources):
        return [sources]
    is_file_or_array = hasattr(sources, "read") or hasattr(sources, "shape")
    if is_file_or_array or isinstance(sources, str | bytes | dict):
        return [sources]
    return [item for source in sources for item in _flattened(source)]


def _only_dataset(given: list[object]) -> Dataset | None:
    return given[0] if len(given) == 1 and isinstance(given[0], Dataset) else None


def _as_source(item: object) -> object:
    if not isinstance(item, Dataset):
        return item
    table = replace(item, biases=()).to_frame()  # the origin has them, with their causes
    return table.assign(symbol=item.symbol) if item.symbol else table


def _refuse_other_options(
    dataset: Dataset, options: Options, wanted: WantedHours, *, has_trades: bool
) -> None:
    """Refuse what would have changed the reading of a dataset, which is over."""
    then = dataset._options
    agrees = {
        "symbol": options.symbol == then.symbol or options.wants(dataset.symbol or ""),
        "publisher": options.publisher in (None, then.publisher),
        "tick": options.tick in (None, round(dataset.tick * PRICE_UNIT)),
        "tz": wanted.tz in (None, dataset.tz),
        "columns": options.columns in ((), then.columns),
        "lot": options.lot in (1, dataset.lot),
        "trades": not has_trades or then.trades is not None,
    }
    for name, is_same in agrees.items():
        if not is_same:
            raise QrjaxError(
                f"This dataset was opened with another `{name}`, which cannot be changed now. "
                "Give it to open_days with the files."
            )


def _has_hours(dataset: Dataset, wanted: WantedHours) -> bool:
    own = hours_of(dataset)
    if own.is_given and is_paper(wanted.hours):  # a window does not tell the session around it
        return False
    return wanted.within(own) == own


def _blocks_held(given: list[object], wanted: str | None) -> str | None:
    """Give the blocks to which all of `given` were cut before, if they were."""
    held = {item.blocks if isinstance(item, Dataset) else None for item in given}
    if len(held) > 1 and wanted:
        raise QrjaxError(
            "Some of these datasets are already cut to even or odd blocks. Open them without "
            "blocks, and choose the blocks once for all."
        )
    return held.pop() if len(held) == 1 else None


class _Scratch:
    """A temporary folder that is removed with this object, though not with a copy of it."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="qrjax-"))
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


def _writable_cache(cache: bool | PathLike, notes: list[str]) -> Path | None:
    if not cache:
        return None
    try:
        root = cache_folder() / DAYS if cache is True else Path(cache).expanduser()
        root.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=root).close()
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        notes.append(
            f"The cache cannot be written ({error}), so the files will be read again next time. "
            "Set QRJAX_CACHE to a writable folder."
        )
        return None
    return root.absolute()
