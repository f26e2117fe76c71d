"""Each source's events on disk, a file a day, so that it is parsed once.

A source has a folder, named after its path and the options. Day files are named after their
content. The manifest is written last, and is believed only while the source is unchanged and
every day file matches its name.
"""

import json
import os
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from qrjax._host.files import atomic_path
from qrjax.data.blocks import Halves
from qrjax.data.checks.feed import Batched
from qrjax.data.events.aggregate import DayEvents
from qrjax.data.events.median_sizes import SizeCounts
from qrjax.data.events.tick_size import OtherGrid, coarsest_step, price_step
from qrjax.data.files.sources import Chain, files_of
from qrjax.data.hours import SECOND, SILENCE
from qrjax.data.options import Options
from qrjax.data.reading.formats import read_source
from qrjax.data.reading.stamps import digest, stamp_of
from qrjax.data.table import ASK_QUEUES, BID_QUEUES, Columns
from qrjax.data.tally import EndRow, SourceLog
from qrjax.errors import QrjaxError
from qrjax.model.events import TRADE

EXTRA = "extra"
"""A further column of a day's file. Over the events of one time, it sums to `Account.extra`."""
_MANIFEST = "manifest.json"


class CannotStore(QrjaxError):
    """The cache folder is full or not writable."""


@dataclass(frozen=True)
class DayPiece:
    """What is known of one source's share of one day without loading it."""

    day: int
    digest: str
    events: int
    trades: int
    extra: int
    first_ns: int
    last_ns: int
    open_ns: int
    """Time covered by waiting times."""
    tight_ns: int
    """How much of that had a spread of one tick."""
    price_step: int
    """The largest number of ticks that divides every best quote."""
    coarsest_step: int
    """The largest such number in any stretch that is busy enough to tell, or else 1."""
    time_step: int
    """The largest number of nanoseconds that divides a second and every time."""
    moments: int
    """How many different times there are."""
    pauses: list[list[int]]
    """The start and the end of each long stretch with no event."""
    first_bid: int
    last_bid: int
    typical_size: float
    """The geometric mean of the events' sizes."""
    occupied: list[int]
    """At each level, the events before which it held shares on either side."""
    without_trades: list[int]
    """The longest run of events with no trade: their number, and its first and last time."""
    sizes: SizeCounts
    halves: Halves


@dataclass(frozen=True)
class Reading:
    """The result of reading one source."""

    folder: Path
    log: SourceLog
    parts: list[DayPiece]

    def path(self, part: DayPiece) -> Path:
        return self.folder / f"{part.digest}.arrow"


def read_cached(chain: Chain, options: Options, root: Path, tick: int | None = None) -> Reading:
    """Read `chain` unless `root` has it. `tick` stands in for the one that would be inferred."""
    files = files_of(chain)
    places = [(file.path, os.path.realpath(file.path), file.member) for file in files]
    unique = len(files) < sum(map(len, chain)) and os.urandom(16)  # a frame has no place
    folder = root / digest(repr((places, unique, options, bool(options.trades), tick)).encode())
    stamp = stamp_of(files)
    with suppress(OSError):
        os.utime(folder)  # the cache is trimmed by when it was last used
    if reading := _recall(folder, stamp, options):
        return reading

    tick = options.tick or tick
    rounding = 0
    sign_of_batches = ""
    while True:
        log = SourceLog(
            tick=tick,
            tick_is_inferred=options.tick is None,
            rounding=rounding,
            sign_of_batches=sign_of_batches,
        )
        try:
            parts = [_store(day, folder) for day in read_source(chain[0], options, log, chain[1:])]
        except OtherGrid as other:
            tick, rounding = other.grid
        except Batched as batched:
            sign_of_batches = batched.sign
        else:
            return _remember(Reading(folder, log, parts), stamp + _trades_met(options, log))


def keep_trades(data: bytes, root: Path) -> Path:
    path = root / "trades" / f"{digest(data)}.npy"
    _write(path, data)
    return path


def _trades_met(options: Options, log: SourceLog) -> str:
    """A reading depends on the trades of its own dates, and on no others."""
    met = options.trades and log.edges and options.trades.near(*(edge.time for edge in log.edges))
    return "".join(path.stem for path in met or ())


def load_part(path: Path) -> Columns:
    """`EXTRA` and the event table's columns but `day`, in the narrowest types that hold them."""
    try:
        data = path.read_bytes()
    except OSError:
        data = b""
    if digest(data) != path.stem:
        raise QrjaxError(f"The cached day {path} is gone or has changed. Open the files again.")
    table = pa.ipc.open_file(pa.BufferReader(data)).read_all()
    return {name: table[name].to_numpy() for name in table.column_names}


def _store(day: DayEvents, folder: Path) -> DayPiece:
    columns = dict(day.columns)
    number = int(columns.pop("day")[0])
    at = np.searchsorted(columns["time_ns"], day.extra)
    columns[EXTRA] = np.bincount(at, minlength=len(columns["time_ns"]))
    table = pa.table({name: _narrow(column) for name, column in columns.items()})
    sink = pa.BufferOutputStream()
    settings = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
    with pa.ipc.new_file(sink, table.schema, options=settings) as writer:
        writer.write_table(table)
    data = memoryview(sink.getvalue())
    name = digest(data)
    _write(folder / f"{name}.arrow", data)

    time, bid, ask = columns["time_ns"], columns["bid_price"], columns["ask_price"]
    waits = np.diff(time, prepend=time[0]) * ~columns["after_gap"]
    quotes = np.column_stack([bid, ask])
    queues = zip(BID_QUEUES, ASK_QUEUES, strict=True)
    ends = np.r_[0, np.flatnonzero(columns["kind"] == TRADE), len(time) - 1]
    longest = int(np.diff(ends).argmax())
    return DayPiece(
        day=number,
        digest=name,
        events=len(time),
        trades=int(np.count_nonzero(columns["kind"] == TRADE)),
        extra=len(day.extra),
        first_ns=int(time[0]),
        last_ns=int(time[-1]),
        open_ns=int(waits.sum()),
        tight_ns=int(waits[ask - bid == 1].sum()),
        price_step=price_step(quotes),
        coarsest_step=coarsest_step(quotes),
        time_step=int(np.gcd.reduce(time, initial=SECOND)),
        moments=1 + int(np.count_nonzero(np.diff(time))),
        pauses=[time[n : n + 2].tolist() for n in np.flatnonzero(np.diff(time) > SILENCE)],
        first_bid=int(bid[0]),
        last_bid=int(bid[-1]),
        typical_size=float(np.exp(np.log(columns["size"]).mean())),
        occupied=[int(np.count_nonzero(columns[bids] | columns[asks])) for bids, asks in queues],
        without_trades=[
            int(ends[longest + 1] - ends[longest]),
            *time[ends[longest : longest + 2]].tolist(),
        ],
        sizes=day.sizes,
        halves=Halves.of(day.start, time, time[columns["kind"] == TRADE], day.extra),
    )


def _narrow(column: np.ndarray) -> np.ndarray:
    if column.dtype == bool:
        return column
    return column.astype(np.min_scalar_type(min(int(column.min()), -int(column.max()) - 1, -1)))


def _write(path: Path, data: bytes | memoryview) -> None:
    try:
        with atomic_path(path) as scratch:
            scratch.write_bytes(data)
    except (QrjaxError, OSError) as error:
        raise CannotStore(f"{error} Set QRJAX_CACHE to a folder with room.") from error


def _remember(reading: Reading, stamp: str) -> Reading:
    content = json.dumps([stamp, asdict(reading.log), [vars(part) for part in reading.parts]])
    _write(reading.folder / _MANIFEST, f"{digest(content.encode())}\n{content}".encode())
    with suppress(OSError):
        for stale in set(reading.folder.glob("[!.]*.arrow")) - {*map(reading.path, reading.parts)}:
            stale.unlink()
    return reading


def _recall(folder: Path, stamp: str, options: Options) -> Reading | None:
    with suppress(OSError, ValueError):
        checksum, content = (folder / _MANIFEST).read_bytes().split(b"\n", 1)
        stamp_then, log, parts = json.loads(content)
        if checksum.decode() != digest(content) or not stamp_then.startswith(stamp):
            return None
        log = SourceLog(**log | {"edges": [EndRow(*edge) for edge in log["edges"]]})
        if stamp_then == stamp + _trades_met(options, log):
            parts = [
                DayPiece(
                    **part
                    | {"sizes": SizeCounts(*part["sizes"]), "halves": Halves(*part["halves"])}
                )
                for part in parts
            ]
            reading = Reading(folder, log, parts)
            if all(digest(reading.path(part).read_bytes()) == part.digest for part in parts):
                return reading
    return None
