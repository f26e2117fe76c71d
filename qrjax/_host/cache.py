"""The user's cache, which stays under its limit by losing what was used longest ago.

Only what qrjax wrote is counted or removed, and never the days of a dataset that is still open.
"""

import json
import math
import os
import platform
import re
import shutil
import time
import uuid
import weakref
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from qrjax._host.files import atomic_path
from qrjax.errors import QrjaxError

# The cache has these three folders.
DAYS = "days"
COMPILED = "compiled"
_LEASES = "open"

_MARKET_DATA = "market data"
_COMPILED_CODE = "compiled code"
KINDS = (_MARKET_DATA, _COMPILED_CODE)

_HEX_DIGIT = "[0-9a-f]"
_KIND_OF_GLOB = {
    f"{DAYS}/{_HEX_DIGIT * 32}": _MARKET_DATA,
    f"{DAYS}/trades/*.npy": _MARKET_DATA,
    f"{DAYS}/counts/*.npz": _MARKET_DATA,
    f"{COMPILED}/{_HEX_DIGIT * 12}/*": _COMPILED_CODE,
}

_DEFAULT_LIMIT = "10GB"
_SIZE = re.compile(r"(?P<number>\d+\.?\d*|\.\d+) ?(?P<unit>(?:(?P<prefix>[kmgt])i?)?b?)")
_POWER_OF_PREFIX = {None: 0, "k": 1, "m": 2, "g": 3, "t": 4}

_LEASE_SECONDS = 7 * 86_400
"""How long a lease is believed if its process cannot be asked, as on another machine."""


def cache_folder() -> Path:
    """Find where qrjax keeps what it can compute again: $QRJAX_CACHE, or the user's cache."""
    chosen = os.environ.get("QRJAX_CACHE")
    if chosen:
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "qrjax"


def size_limit() -> int:
    """Read $QRJAX_CACHE_LIMIT, in bytes."""
    text = os.environ.get("QRJAX_CACHE_LIMIT") or _DEFAULT_LIMIT
    size = _SIZE.fullmatch(text.strip().lower())
    # Only zero needs no unit. Whoever writes 50 does not mean 50 bytes.
    if not size or (float(size["number"]) != 0 and not size["unit"]):
        raise QrjaxError(
            f"QRJAX_CACHE_LIMIT is {text!r}. Set it to a size with a unit, such as 500MB or 50GB."
        )
    base = 1024 if "i" in size["unit"] else 1000
    return int(float(size["number"]) * base ** _POWER_OF_PREFIX[size["prefix"]])


class Entry(NamedTuple):
    """A file or a folder that is removed as a whole. Entries sort by their last use."""

    last_used: float
    path: Path
    kind: str
    """One of `KINDS`."""
    bytes: int


def entries(folder: Path) -> Iterator[Entry]:
    """List what qrjax has written to a cache."""
    for glob, kind in _KIND_OF_GLOB.items():
        for path in folder.glob(glob):
            with suppress(OSError):  # another process removed it
                yield _entry(path, kind)


def _entry(path: Path, kind: str) -> Entry:
    state = path.stat()
    if path.is_dir():
        last_used = state.st_mtime  # its time of access tells nothing, since listing it sets that
        size = sum(file.stat().st_size for file in path.iterdir())
    else:
        last_used = max(state.st_mtime, state.st_atime)
        size = state.st_size
    return Entry(last_used=last_used, path=path, kind=kind, bytes=size)


def trim(folder: Path, limit: int) -> None:
    """Remove entries until at most `limit` bytes are left. At 0, empty entries go too."""
    oldest_first = sorted(entries(folder))
    total = sum(entry.bytes for entry in oldest_first)
    leased = _leased(folder)
    for entry in oldest_first:
        if limit > 0 and total <= limit:
            return
        if leased.covers(entry):
            continue
        with suppress(OSError):
            if entry.path.is_dir():
                shutil.rmtree(entry.path)
            else:
                entry.path.unlink()
            total -= entry.bytes


class Lease:
    """Shields a dataset's entries from every process for as long as this object lives.

    Until `hold` names them, it shields all market data that is used from now on.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._limit = size_limit()
        self._path = folder / _LEASES / f"{uuid.uuid4().hex}.lease"
        self._write(None)
        self.release = weakref.finalize(self, _release, self._path, self._limit, os.getpid())

    def hold(self, entries: Iterable[Path]) -> None:
        """Shield just these entries from now on, and trim the rest of the cache."""
        self._write([entry.name for entry in entries])
        trim(self._folder, self._limit)

    def _write(self, names: list[str] | None) -> None:
        with suppress(QrjaxError, OSError), atomic_path(self._path) as scratch:
            scratch.write_text(json.dumps([platform.node(), os.getpid(), names]))

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return object, ()  # a copy in another process holds nothing


def _release(lease: Path, limit: int, owner: int) -> None:
    if os.getpid() == owner:  # and not a fork of it
        with suppress(OSError):
            lease.unlink()
            trim(lease.parents[1], limit)


class _Leased(NamedTuple):
    """What the leases of all processes shield."""

    names: set[str]
    reading_since: float
    """When the oldest reading began that has not yet named its entries."""

    def covers(self, entry: Entry) -> bool:
        may_be_in_reading = entry.kind == _MARKET_DATA and entry.last_used >= self.reading_since
        return may_be_in_reading or entry.path.name in self.names


def _leased(folder: Path) -> _Leased:
    """Read the leases, and remove those whose process has ended."""
    held: set[str] = set()
    reading_since = math.inf
    for lease in folder.glob(f"{_LEASES}/*.lease"):
        with suppress(OSError, ValueError, TypeError):  # it has just gone, or is damaged
            written = lease.stat().st_mtime
            host, pid, names = json.loads(lease.read_text())
            if host == platform.node() and os.name == "posix":
                is_alive = _is_running(pid)
            else:
                is_alive = time.time() - written < _LEASE_SECONDS

            if not is_alive:
                lease.unlink()
            elif names is None:
                reading_since = min(reading_since, written)
            else:
                held.update(names)
    return _Leased(held, reading_since)


def _is_running(pid: int) -> bool:
    try:
        os.kill(pid, 0)  # signal 0 only asks
    except OSError as error:
        return not isinstance(error, ProcessLookupError)
    return True
