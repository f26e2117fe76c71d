"""Keep compiled code between processes."""

import atexit
import hashlib
import os
import platform
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

from qrjax._host import upkeep
from qrjax._host.files import cache_folder, explained, is_private
from qrjax.errors import QrjaxError, warn

_SHORTEST_KEPT = 0.05
"""Seconds of compiling. JAX's own limit of 1 would leave out most small kernels."""


class _NotPrivate(OSError):
    pass


def keep_compiled() -> None:
    """Keep the code of your own `jit`s on disk too, and that of fits.

    The studies keep their code without this. It turns on JAX's own cache for the whole process, in
    the same folder, unless you have chosen another. `qrjax cache` shows its size and clears it.

    Loading kept code runs it, so qrjax uses only a folder and files that nobody else can write to.
    """
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    if not is_keeping():
        return
    try:
        folder = _checked(jax.config.values["jax_compilation_cache_dir"])
    except OSError as error:
        warn(f"Compiled code is not kept: {explained(error)} Set QRJAX_CACHE to another folder.")
        folder = None
    else:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _SHORTEST_KEPT)
    jax.config.update("jax_compilation_cache_dir", folder)
    reset_cache()  # JAX looks at these settings only at its first compilation


def use_compilation_cache() -> None:
    """The same for a command, which must not import JAX just for this."""
    chosen = os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    try:
        if is_keeping():
            os.environ["JAX_COMPILATION_CACHE_DIR"] = _checked(chosen)
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", str(_SHORTEST_KEPT))
    except _NotPrivate as error:
        warn(f"Compiled code is not kept. {error}.")
    except (OSError, RuntimeError):  # with nowhere to write, every command compiles
        pass


def is_keeping() -> bool:
    if (choice := os.environ.get("QRJAX_KEEP_COMPILED") or "1") not in ("0", "1"):
        raise QrjaxError(f"QRJAX_KEEP_COMPILED is {choice!r}. Set it to 0 or 1, or leave it unset.")
    return choice == "1"


def kept_code_folder() -> Path | None:
    """Where the studies keep their code, if anywhere. Asking changes no setting of JAX."""
    import jax

    chosen = jax.config.values["jax_compilation_cache_dir"]
    if not (is_keeping() and jax.config.values["jax_enable_compilation_cache"]):
        return None
    try:
        return Path(_checked(None if "://" in str(chosen) else chosen))
    except _NotPrivate as error:
        also = ". Until then, JAX's own cache still loads from there" if chosen else ""
        warn(f"qrjax keeps no compiled code of its own. {error}{also}.")
    except (OSError, RuntimeError):  # with nowhere to write, every process compiles
        pass
    return None


def processor() -> str:
    """A short name for this kind of processor."""
    return hashlib.sha256(_features().encode()).hexdigest()[:12]


def _features() -> str:
    with suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.machine() + platform.node()


def processor_folder() -> Path:
    """Code is compiled for one kind of processor, and a home folder may be shared by several."""
    return cache_folder().absolute() / upkeep.COMPILED / processor()


def _checked(chosen: str | None) -> str:
    """The folder that a user chose, or else our own, once it is there and private."""
    if chosen and "://" in str(chosen):
        return chosen
    folder = Path(chosen) if chosen else processor_folder()
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if not is_private(folder):
        raise _NotPrivate(_others_can_write(folder))
    if not chosen:
        tempfile.TemporaryFile(dir=folder).close()
        _trim_at_exit(folder.parents[1], upkeep.cap())
    return str(folder)


@cache
def _trim_at_exit(folder: Path, cap: int) -> None:
    atexit.register(upkeep.trim, folder, cap)


def _others_can_write(folder: Path) -> str:
    return (
        f"Others can write to {folder}, and could put code there that would run as yours. Use a "
        "folder of your own, and `chmod go-w` it"
    )


def forget_if_damaged(warning: str) -> bool:
    """Empty the cache if JAX warns that it cannot read it, and say whether that was the warning.

    JAX neither writes an entry atomically nor replaces one, so a kill can damage it for good.
    """
    if not warning.startswith("Error reading persistent compilation cache entry"):
        return False
    for entry in (cache_folder() / upkeep.COMPILED).glob("*/*"):
        with suppress(OSError):
            entry.unlink()
    return True
