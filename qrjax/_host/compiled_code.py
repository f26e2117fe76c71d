"""Keeping compiled code between processes, in a folder that nobody else can write to."""

import atexit
import hashlib
import os
import platform
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

from qrjax._host.cache import COMPILED, cache_folder, size_limit, trim
from qrjax._host.files import explain, is_private
from qrjax.errors import QrjaxError, warn

_LEAST_COMPILE_SECONDS = 0.05
"""Code that compiles faster is not kept. JAX's own limit of 1 leaves out most small kernels."""


class _NotPrivate(OSError):
    """Others can write to the folder for compiled code."""


def keep_compiled() -> None:
    """Keep the code of your own `jit`s on disk too, and that of fits.

    The studies keep their code without this. It turns on JAX's own cache for the whole process, in
    the same folder, unless you have chosen another. `qrjax cache` shows its size and clears it.

    Loading kept code runs it, so qrjax uses only a folder and files that nobody else can write to.

        qrjax.keep_compiled()
    """
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    if not is_keeping():
        return
    try:
        folder = _private_folder(jax.config.values["jax_compilation_cache_dir"])
    except OSError as error:
        warn(f"Compiled code is not kept: {explain(error)} Set QRJAX_CACHE to another folder.")
        folder = None
    else:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_COMPILE_SECONDS)
    jax.config.update("jax_compilation_cache_dir", folder)
    reset_cache()  # JAX looks at these settings only at its first compilation


def use_compilation_cache() -> None:
    """Do as `keep_compiled` does through JAX's variables, so that a command need not import it."""
    chosen = os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    try:
        if is_keeping():
            os.environ["JAX_COMPILATION_CACHE_DIR"] = _private_folder(chosen)
            least_seconds = str(_LEAST_COMPILE_SECONDS)
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", least_seconds)
    except _NotPrivate as error:
        warn(f"Compiled code is not kept. {error}.")
    except (OSError, RuntimeError):  # with nowhere to write, every command compiles
        pass


def is_keeping() -> bool:
    """Read $QRJAX_KEEP_COMPILED."""
    choice = os.environ.get("QRJAX_KEEP_COMPILED") or "1"
    if choice not in ("0", "1"):
        raise QrjaxError(f"QRJAX_KEEP_COMPILED is {choice!r}. Set it to 0 or 1, or leave it unset.")
    return choice == "1"


def kept_code_folder() -> Path | None:
    """Find where the studies keep their code, if anywhere. This changes no setting of JAX."""
    import jax

    chosen = jax.config.values["jax_compilation_cache_dir"]
    if not (is_keeping() and jax.config.values["jax_enable_compilation_cache"]):
        return None
    try:
        return Path(_private_folder(None if _is_remote(chosen) else chosen))
    except _NotPrivate as error:
        also = ". Until then, JAX's own cache still loads from there" if chosen else ""
        warn(f"qrjax keeps no compiled code of its own. {error}{also}.")
    except (OSError, RuntimeError):  # with nowhere to write, every process compiles
        pass
    return None


def _private_folder(chosen: str | None) -> str:
    """Create the folder that a user chose, or else our own, and check that it is private."""
    if chosen and _is_remote(chosen):
        return chosen
    # Code is compiled for one kind of processor, and a home folder may be shared by several.
    folder = Path(chosen) if chosen else cache_folder().absolute() / COMPILED / _processor_name()
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if not is_private(folder):
        raise _NotPrivate(
            f"Others can write to {folder}, and could put code there that would run as yours. Use "
            "a folder of your own, and `chmod go-w` it"
        )
    if not chosen:
        tempfile.TemporaryFile(dir=folder).close()  # which fails if it cannot be written to
        _trim_at_exit(folder.parents[1], size_limit())
    return str(folder)


def _is_remote(folder: str | None) -> bool:
    """JAX's own cache may be in a bucket, as in gs://name."""
    return "://" in str(folder)


@cache  # so that it is registered once
def _trim_at_exit(folder: Path, limit: int) -> None:
    atexit.register(trim, folder, limit)


def _processor_name() -> str:
    return hashlib.sha256(_processor_features().encode()).hexdigest()[:12]


def _processor_features() -> str:
    """List its instruction sets. Where Linux does not tell them, name this one machine."""
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return platform.machine() + platform.node()


def forget_if_damaged(warning: str) -> bool:
    """Empty the cache if JAX warns that it cannot read it, and say whether that was the warning.

    JAX neither writes an entry atomically nor replaces one, so a kill can damage it for good.
    """
    if not warning.startswith("Error reading persistent compilation cache entry"):
        return False
    for entry in (cache_folder() / COMPILED).glob("*/*"):
        with suppress(OSError):
            entry.unlink()
    return True
