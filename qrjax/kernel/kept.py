"""Object code on disk, which a later process loads without even tracing the step.

A file is named after all that decides its code. Loading it runs it, so it is used only if nobody
else can write to it or to its folder.
"""

import hashlib
import io
import os
import pickle
import re
import sys
import zlib
from collections.abc import Hashable
from contextlib import suppress
from pathlib import Path
from types import FunctionType, NotImplementedType

import jax
import llvmlite
import numpy as np

from qrjax._host.compiled_code import kept_code_folder
from qrjax._host.files import atomic_path, is_private
from qrjax.errors import QrjaxError, warn
from qrjax.kernel.machine import this_processor


def _source() -> bytes:
    """Hash the package, since an edit or an upgrade must not meet the code of before."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"\0".join(file.read_bytes() for file in files)).digest()


SOURCE = _source()  # now, since the files may change under a running process
_VERSIONED = ("qrjax", "jax", "jaxlib", "numpy", "builtins", "copyreg", "functools", "operator")
_NOT_SHAPING = "compilation_cache|persistent_cache"
"""JAX's settings in which a command and a notebook differ, though they can share their code."""


def read(name: Hashable) -> bytes | None:
    """Read the code of that name. It is None if there is none, or if its file is damaged."""
    path = _path(name)
    if path is None:
        return None
    with suppress(OSError, zlib.error), path.open("rb") as file:
        if is_private(path, os.fstat(file.fileno())):
            return zlib.decompress(file.read())  # which checks that it is whole
        warn(f"Others could have written {path}, so it is not loaded, and is compiled again.")
    return None


def write(name: Hashable, code: bytes) -> None:
    """Keep code under a name, if the name and the disk allow it."""
    path = _path(name)
    if path is None:
        return
    with suppress(OSError, QrjaxError), atomic_path(path) as scratch:  # the disk may be full
        scratch.touch(0o600)
        scratch.write_bytes(zlib.compress(code, 1))


class _Namer(pickle.Pickler):
    """A pickler that only spells a name out. Nothing is ever unpickled."""

    def reducer_override(self, value: object) -> NotImplementedType:
        # A user's function would be pickled by its name, which stays when it is edited.
        is_named = isinstance(value, type | FunctionType)
        if is_named and value.__module__.split(".")[0] not in _VERSIONED:
            raise pickle.PicklingError
        return NotImplemented


def _path(name: Hashable) -> Path | None:
    settings = [item for item in jax.config.values.items() if not re.search(_NOT_SHAPING, item[0])]
    versions = jax.__version__, np.__version__, llvmlite.__version__, sys.version
    text = io.BytesIO()
    pickler = _Namer(text)
    pickler.fast = True  # or the bytes would tell which equal objects are the same one
    try:
        pickler.dump((this_processor(), SOURCE, versions, repr(sorted(settings)), name))
    except (pickle.PicklingError, AttributeError, TypeError):  # a local function has no name
        return None
    folder = kept_code_folder()
    if folder is None:
        return None
    return folder / f"qrjax-{hashlib.sha256(text.getvalue()).hexdigest()}"
