"""Keep compiled code between commands."""

import atexit
import hashlib
import os
import platform
import tempfile
from contextlib import suppress
from pathlib import Path

from qrjax._host.files import cache_folder
from qrjax.data import upkeep


def use_compilation_cache() -> None:
    """Point JAX at a cache folder, unless the user has chosen one. Call it before JAX is imported.

    Code is compiled for one kind of processor, and a home folder may be shared by several.
    """
    processor = platform.machine() + platform.node()
    with suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    cap = upkeep.cap()
    with suppress(OSError, RuntimeError):  # with nowhere to write, every command compiles
        root = cache_folder().absolute()
        folder = root / upkeep.COMPILED / hashlib.sha256(processor.encode()).hexdigest()[:12]
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
        atexit.register(upkeep.trim, root, cap)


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
