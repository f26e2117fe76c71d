"""Keep compiled code between processes."""

import atexit
import hashlib
import os
import platform
import tempfile
from contextlib import suppress
from pathlib import Path

from qrjax._host import upkeep
from qrjax._host.files import cache_folder, explained, is_private
from qrjax._host.inputs.arguments import doubt

_SHORTEST_KEPT = 0.05
"""Seconds of compiling. JAX's own limit of 1 would leave out most small kernels."""


class _NotPrivate(OSError):
    pass


def keep_compiled() -> None:
    """Keep compiled code on disk, so that later Python processes need not compile it again.

    It turns on JAX's own cache for the whole process, in the folder that the command line uses,
    unless you have chosen another. `qrjax cache` shows its size and clears it.

    Loading kept code runs it, so qrjax uses only a folder and files that nobody else can write to.
    """
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    try:
        folder = jax.config.values["jax_compilation_cache_dir"] or str(_prepared_folder())
    except OSError as error:
        doubt(f"Compiled code is not kept: {explained(error)} Set QRJAX_CACHE to another folder.")
        return
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", _SHORTEST_KEPT)
    reset_cache()  # JAX looks at these settings only at its first compilation


def use_compilation_cache() -> None:
    """The same for a command, which must not import JAX just for this."""
    try:
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(_prepared_folder()))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", str(_SHORTEST_KEPT))
    except _NotPrivate as error:
        doubt(f"Compiled code is not kept. {error}.")
    except (OSError, RuntimeError):  # with nowhere to write, every command compiles
        pass


def processor() -> str:
    """A short name for this kind of processor."""
    features = platform.machine() + platform.node()
    with suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        features = next(line for line in lines if line.startswith(("flags", "Features")))
    return hashlib.sha256(features.encode()).hexdigest()[:12]


def processor_folder() -> Path:
    """Code is compiled for one kind of processor, and a home folder may be shared by several."""
    return cache_folder().absolute() / upkeep.COMPILED / processor()


def _prepared_folder() -> Path:
    cap, folder = upkeep.cap(), processor_folder()
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if not is_private(folder):
        raise _NotPrivate(others_can_write(folder))
    tempfile.TemporaryFile(dir=folder).close()
    atexit.register(upkeep.trim, folder.parents[1], cap)
    return folder


def others_can_write(folder: Path) -> str:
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
