"""Writing files so that a crash leaves the old content or the new, never a part."""

import errno
import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from qrjax.errors import QrjaxError

PathLike = str | os.PathLike[str]


@contextmanager
def atomic_path(target: PathLike) -> Iterator[Path]:
    """Yield a scratch path beside `target`, which replaces it if the block succeeds."""
    target = writable(target)
    scratch = target.with_name(f".{uuid.uuid4().hex[:12]}.{target.name[-100:]}")
    try:
        with writing(target):
            yield scratch
            scratch.replace(target)
    finally:
        with suppress(OSError):
            scratch.unlink()


@contextmanager
def writing(target: object) -> Iterator[None]:
    """Give a failure to write, such as a full disk, as a message."""
    try:
        yield
    except OSError as error:
        raise QrjaxError(f"Cannot write {target}: {explained(error)}") from error


def explained(error: OSError) -> str:
    reason = os.strerror(error.errno) if error.errno else str(error)
    full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    return f"{reason}." + " Free some space, or use another disk." * full


def temporary_files() -> str:
    return f"temporary files in {tempfile.gettempdir()} (which TMPDIR sets)"


def writable(target: PathLike) -> Path:
    """Create the folder of `target`, so that a bad path fails before long work and not after."""
    if not isinstance(target, str | os.PathLike):
        raise QrjaxError(f"Give a file name to write to, not {target!r:.60}.")
    target = Path(target).expanduser()
    if target.is_dir():
        raise QrjaxError(f"{target} is a folder. Give a file name to write to.")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise QrjaxError(f"Cannot create the folder of {target}: {error.strerror}.") from error
    if not os.access(target.parent, os.W_OK):
        raise QrjaxError(f"Cannot write in {target.parent}. Choose another folder.")
    return target


def cache_folder() -> Path:
    """Where qrjax keeps what it can compute again: $QRJAX_CACHE, or the user's cache folder."""
    if chosen := os.environ.get("QRJAX_CACHE"):
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "qrjax"
