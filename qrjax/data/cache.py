"""Each source's events on disk, a file a day, so that it is parsed once.

A source has a folder, named after its path and the options. Day files are named after their
content. The manifest is written last, and is believed only while the source is unchanged and
every day file matches its name.
"""

import functools
import hashlib
import json
import os
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from qrjax._host.files import atomic_path
from qrjax.data.account import Log, Unreadable
from qrjax.data.aggregate import DayEvents
from qrjax.data.blocks import Halves
from qrjax.data.files.sources import Source
from qrjax.data.files.streams import File
from qrjax.data.formats import read_source
from qrjax.data.hours import SECOND
from qrjax.data.options import Options
from qrjax.data.sizes import Sizes
from qrjax.data.table import Columns
from qrjax.data.ticks import FinerTick
from qrjax.errors import QrjaxError
from qrjax.model.events import TRADE

_MANIFEST = "manifest.json"


class CannotStore(QrjaxError):
    """The cache folder is full or not writable."""


@dataclass(frozen=True)
class Part:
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
    time_step: int
    """The largest number of nanoseconds that divides a second and every time."""
    moments: int
    """How many different times there are."""
    sizes: Sizes
    halves: Halves


@dataclass(frozen=True)
class Reading:
    """The result of reading one source."""

    folder: Path
    log: Log
    parts: list[Part]

    def path(self, part: Part) -> Path:
        return self.folder / f"{part.digest}.arrow"


def read_cached(source: Source, options: Options, root: Path, tick: int | None = None) -> Reading:
    """Read `source` unless `root` has it. An inferred tick will divide `tick`."""
    files = [item for item in source if isinstance(item, File)]
    places = [(os.path.abspath(file.path), file.member) for file in files] or os.urandom(16)
    folder = root / digest(repr((places, options, tick)).encode())
    try:
        states = [file.path.stat() for file in files]
    except OSError as error:
        raise Unreadable(f"cannot be opened: {error.strerror}. Check the file.") from error
    stamp = repr([_code_version(), *((s.st_size, s.st_mtime_ns, s.st_ctime_ns) for s in states)])
    if reading := _recall(folder, stamp):
        return reading

    while True:
        log = Log(tick=options.tick or tick, tick_is_inferred=options.tick is None)
        try:
            parts = [_store(day, folder) for day in read_source(source, options, log)]
        except FinerTick as finer:
            tick = finer.tick
        else:
            return _remember(Reading(folder, log, parts), stamp)


def load_part(path: Path) -> Columns:
    """Every column of the event table but `day`, in the narrowest types that hold them."""
    try:
        data = path.read_bytes()
    except OSError:
        data = b""
    if digest(data) != path.stem:
        raise QrjaxError(f"The cached day {path} is gone or has changed. Open the files again.")
    table = pa.ipc.open_file(pa.BufferReader(data)).read_all()
    return {name: table[name].to_numpy() for name in table.column_names}


def digest(data: bytes | memoryview) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


@functools.cache
def _code_version() -> str:
    """Any change to the readers makes what they cached stale."""
    return digest(
        b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    )


def _store(day: DayEvents, folder: Path) -> Part:
    columns = dict(day.columns)
    number = int(columns.pop("day")[0])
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
    quotes = [prices[np.diff(prices, prepend=0) != 0] for prices in (bid, ask)]
    return Part(
        day=number,
        digest=name,
        events=len(time),
        trades=int(np.count_nonzero(columns["kind"] == TRADE)),
        extra=len(day.extra),
        first_ns=int(time[0]),
        last_ns=int(time[-1]),
        open_ns=int(waits.sum()),
        tight_ns=int(waits[ask - bid == 1].sum()),
        price_step=int(np.gcd.reduce(np.concatenate(quotes))),
        time_step=int(np.gcd.reduce(time, initial=SECOND)),
        moments=1 + int(np.count_nonzero(np.diff(time))),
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


def _recall(folder: Path, stamp: str) -> Reading | None:
    with suppress(OSError, ValueError):
        checksum, content = (folder / _MANIFEST).read_bytes().split(b"\n", 1)
        stamp_then, log, parts = json.loads(content)
        if checksum.decode() == digest(content) and stamp_then == stamp:
            parts = [
                Part(**part | {"sizes": Sizes(*part["sizes"]), "halves": Halves(*part["halves"])})
                for part in parts
            ]
            reading = Reading(folder, Log(**log), parts)
            if all(digest(reading.path(part).read_bytes()) == part.digest for part in parts):
                return reading
    return None
