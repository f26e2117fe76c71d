"""Writing files so that a crash leaves the old content or the new, never a part."""

import errno
import os
import stat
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


def is_private(path: Path, state: os.stat_result | None = None) -> bool:
    """Whether nobody else can write to a file or folder. `state` is that of an open file."""
    if os.name != "posix":  # where modes tell nothing, a user's own folder is taken to be private
        return path.resolve().is_relative_to(Path.home().resolve())
    state = state or path.stat()
    for_group = state.st_mode & stat.S_IWGRP and not _is_own_group(state.st_gid)
    return state.st_uid == os.geteuid() and not (state.st_mode & stat.S_IWOTH or for_group)


def _is_own_group(number: int) -> bool:
    """Many systems give each user a group of their own, and let it write."""
    import grp
    import pwd

    with suppress(KeyError):
        user, group = pwd.getpwuid(os.geteuid()), grp.getgrgid(number)
        is_alone = not set(group.gr_mem) - {user.pw_name}
        return user.pw_uid != 0 and group.gr_name == user.pw_name and is_alone
    return False
