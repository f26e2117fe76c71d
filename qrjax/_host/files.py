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
    # It keeps the end of the name, since writers choose their format by the suffix.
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
    """Turn a failure to write, such as a full disk, into a message that names `target`."""
    try:
        yield
    except OSError as error:
        raise QrjaxError(f"Cannot write {target}: {explain(error)}") from error


def explain(error: OSError) -> str:
    """Say in a sentence what went wrong, and what to do if the disk is full."""
    reason = os.strerror(error.errno) if error.errno else str(error)
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"{reason}. Free some space, or use another disk."
    return f"{reason}."


def temporary_files() -> str:
    """Name the temporary files for `writing`, with the setting that moves them."""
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


def is_private(path: Path, state: os.stat_result | None = None) -> bool:
    """Say whether nobody else can write to a file or folder. `state` is that of an open file."""
    if os.name != "posix":  # where modes tell nothing, a user's own folder is taken to be private
        return path.resolve().is_relative_to(Path.home().resolve())
    if state is None:
        state = path.stat()
    if state.st_uid != os.geteuid() or state.st_mode & stat.S_IWOTH:
        return False
    if state.st_mode & stat.S_IWGRP:
        return _is_own_group(state.st_gid)
    return True


def _is_own_group(group_id: int) -> bool:
    """Many systems give each user a group of their own, and let it write."""
    import grp  # Windows has neither module
    import pwd

    try:
        user = pwd.getpwuid(os.geteuid())
        group = grp.getgrgid(group_id)
    except KeyError:
        return False
    is_only_member = set(group.gr_mem) <= {user.pw_name}
    return user.pw_uid != 0 and group.gr_name == user.pw_name and is_only_member
