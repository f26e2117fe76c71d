"""Each source's events on disk, a file a day, so that it is parsed once.

A source has a folder, named after its path and the options. The manifest is written last, and is
believed only while the source and the code that read it are unchanged, and every day's file matches
its name.
"""

import json
import os
from contextlib import suppress
from dataclasses import asdict, dataclass
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import qrjax
from qrjax._host.files import atomic_path
from qrjax.data.events.aggregate import DayEvents
from qrjax.data.events.checks import Batched
from qrjax.data.events.day_files import DayPiece, digest, encode_day
from qrjax.data.events.prices import OtherGrid
from qrjax.data.files.sources import Chain, files_of, source_name
from qrjax.data.files.streams import File
from qrjax.data.options import Options
from qrjax.data.reading.formats import read_chain
from qrjax.data.tally import Damaged, EndRow, SourceLog
from qrjax.data.vendors.databento.batch import symbology_of
from qrjax.errors import QrjaxError

_MANIFEST = "manifest.json"
_SAMPLES = 16
_SAMPLE_BYTES = 1 << 14
_LIBRARIES = ("databento-dbn", "exchange-calendars", "numpy", "pyarrow", "tzdata", "xopen")


def _code_version() -> str:
    versions = [qrjax.__version__]
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions.append(metadata.version(name))
    package = Path(__file__).parents[2]
    modules = [*sorted(package.glob("data/**/*.py")), package / "model" / "events.py"]
    return digest(repr(versions).encode() + b"".join(path.read_bytes() for path in modules))


CODE_VERSION = _code_version()
"""It is taken on import: after an upgrade, the files on disk are no longer the code that runs."""


class CannotStore(QrjaxError):
    """The cache folder is full or not writable."""


@dataclass(frozen=True)
class Reading:
    """The result of reading one source, with any that continue it."""

    name: str
    """What to call those sources in a message."""
    folder: Path
    log: SourceLog
    pieces: list[DayPiece]
    chain: Chain = ()
    """The sources themselves. A reading from a worker comes without them."""

    def path(self, piece: DayPiece) -> Path:
        return self.folder / f"{piece.digest}.arrow"


def read_cached(chain: Chain, options: Options, root: Path, tick: int | None = None) -> Reading:
    """Read `chain` unless `root` has it. `tick` stands in for the one that would be inferred."""
    name = source_name(chain[0]) + and_the_rest(chain)
    folder = root / _folder_name(chain, options, tick)
    stamp = _stamp(files_of(chain))
    with suppress(OSError):
        os.utime(folder)  # the cache is trimmed by when it was last used
    reading = _recall(name, folder, stamp, options)
    if reading is None:
        reading = _read_anew(name, folder, chain, options, tick)
        _remember(reading, stamp + _stamp_of_trades(options, reading.log))
    return reading


def and_the_rest(chain: Chain) -> str:
    """Give what follows the name of a chain's first source in a message."""
    return f" (with the {len(chain) - 1:,} after it)" if len(chain) > 1 else ""


def store_trades(data: bytes, root: Path) -> Path:
    path = root / "trades" / f"{digest(data)}.npy"
    _write(path, data)
    return path


def _folder_name(chain: Chain, options: Options, tick: int | None) -> str:
    files = files_of(chain)
    places = [(file.path, os.path.realpath(file.path), file.member) for file in files]
    has_frames = len(files) < sum(map(len, chain))
    salt = os.urandom(16) if has_frames else None  # a frame has no place to be known by
    key = (places, salt, options, options.trades is not None, tick)
    return digest(repr(key).encode())


def _read_anew(
    name: str, folder: Path, chain: Chain, options: Options, tick: int | None
) -> Reading:
    """Read a source, and again if its end shows that its beginning was read wrongly."""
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
            pieces = [_store_day(day, folder) for day in read_chain(chain, options, log)]
        except OtherGrid as other:
            tick = other.grid.tick
            rounding = other.grid.rounding
        except Batched as batched:
            sign_of_batches = batched.sign
        else:
            return Reading(name, folder, log, pieces)


def _store_day(day: DayEvents, folder: Path) -> DayPiece:
    data = encode_day(day)
    piece = DayPiece.of(day, digest(data))
    _write(folder / f"{piece.digest}.arrow", data)
    return piece


def _write(path: Path, data: bytes | memoryview) -> None:
    try:
        with atomic_path(path) as scratch:
            scratch.write_bytes(data)
    except (QrjaxError, OSError) as error:
        raise CannotStore(f"{error} Set QRJAX_CACHE to a folder with room.") from error


def _remember(reading: Reading, stamp: str) -> None:
    """Write the manifest under its checksum, and remove the days of an earlier reading."""
    pieces = [vars(piece) for piece in reading.pieces]
    content = json.dumps([stamp, asdict(reading.log), pieces]).encode()
    _write(reading.folder / _MANIFEST, digest(content).encode() + b"\n" + content)
    current = {reading.path(piece) for piece in reading.pieces}
    with suppress(OSError):
        for stale in set(reading.folder.glob("[!.]*.arrow")) - current:
            stale.unlink()


def _recall(name: str, folder: Path, stamp: str, options: Options) -> Reading | None:
    try:
        checksum, _, content = (folder / _MANIFEST).read_bytes().partition(b"\n")
    except OSError:
        return None
    if checksum != digest(content).encode():
        return None
    stamp_then, fields, pieces = json.loads(content)
    if not stamp_then.startswith(stamp):  # and then its fields may be those of other code
        return None
    fields["edges"] = [EndRow(*edge) for edge in fields["edges"]]
    log = SourceLog(**fields)
    if stamp_then != stamp + _stamp_of_trades(options, log):
        return None
    reading = Reading(name, folder, log, [DayPiece.from_json(piece) for piece in pieces])
    try:
        is_whole = all(digest(reading.path(x).read_bytes()) == x.digest for x in reading.pieces)
    except OSError:
        return None
    return reading if is_whole else None


class Content(NamedTuple):
    """What is the same on every machine that has a file."""

    size: int
    sample: str
    """The digest of some of its bytes."""


def content_of(path: Path) -> Content:
    samples = []
    try:
        with path.open("rb") as file:
            size = path.stat().st_size
            for n in range(_SAMPLES):
                file.seek(max(size - _SAMPLE_BYTES, 0) * n // (_SAMPLES - 1))
                samples.append(file.read(_SAMPLE_BYTES))
    except OSError as error:
        raise Damaged(f"cannot be opened: {error.strerror}. Check the file.") from error
    return Content(size, digest(b"".join(samples)))


def _stamp(files: list[File]) -> str:
    """Sum up the code, the files and the symbology beside them.

    Times alone miss a file that is replaced within one step of a coarse clock, or by a copy that
    keeps them, so some of its bytes count too.
    """
    symbologies = filter(None, map(symbology_of, files))
    paths = dict.fromkeys(file.path for file in [*files, *symbologies])
    states = [(content_of(path), _times_of(path)) for path in paths]
    return repr([CODE_VERSION, *states])


def _times_of(path: Path) -> tuple[int, int]:
    state = path.stat()
    return state.st_mtime_ns, state.st_ctime_ns


def _stamp_of_trades(options: Options, log: SourceLog) -> str:
    """A reading depends on the separate trades of its own dates, and on no others."""
    if options.trades is None or not log.edges:
        return ""
    first, last = log.edges
    return "".join(path.stem for path in options.trades.near(first.time, last.time))
