"""Kernels on disk, which a later process loads without even tracing the step.

JAX's own cache is looked up by the traced code, and tracing is a third of the wait. These files are
named after all that the tracing depends on. A user's code may read anything, so for that the name
holds its fingerprint. They lie in qrjax's cache, or in JAX's folder where the user has chosen one.

A file is unpickled and then run, so it is used only if nobody else can write to it or its folder.
"""

import hashlib
import io
import os
import pickle
import re
import sys
import uuid
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from qrjax._host.compiled_code import kept_code_folder, processor
from qrjax._host.files import atomic_path, is_private
from qrjax._host.inputs.arguments import doubt
from qrjax.engine.running.kernels import Kernels


def _source() -> bytes:
    """A digest of the package. An edit or an upgrade must not meet the code of before."""
    files = sorted(Path(__file__).parents[2].rglob("*.py"))
    return hashlib.sha256(b"\0".join(file.read_bytes() for file in files)).digest()


SOURCE = _source()  # now, since the files may change under a running process
_VERSIONED = ("qrjax", "jax", "jaxlib", "numpy", "builtins", "copyreg", "functools", "operator")
_NOT_SHAPING = "compilation_cache|persistent_cache"
"""JAX's settings in which a command and a notebook differ, though they can share their code."""

Trees = list[tuple[Any, Any]] | None


def kept(
    compile_them: Callable[[str], Kernels], device: Any, *shaping: Any, trees: Trees = None
) -> Kernels:
    """The kernels that are stored for `shaping`, or else new ones, which are then stored.

    `compile_them` takes a suffix for their names. One that is new keeps JAX from answering out of
    its own cache: code that came from there is stored without its functions, and fails when run.
    If their `trees` are given, those are not stored.
    """
    name = _name(device, shaping) if device.platform == "cpu" else None
    if name is None or (folder := kept_code_folder()) is None:
        return compile_them("")
    with suppress(Exception):  # whatever is wrong with the file, new code replaces it
        return _read(folder / name, device, trees)
    kernels = compile_them(f"_{uuid.uuid4().hex}")
    with suppress(Exception):  # a full disk, or code that JAX cannot store
        _write(folder / name, kernels, with_trees=trees is None)
    return kernels


class _Namer(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """A user's function is pickled by its name, which stays when it is edited."""
        is_named = isinstance(value, type | FunctionType)
        if is_named and value.__module__.split(".")[0] not in _VERSIONED:
            raise pickle.PicklingError
        return NotImplemented


def _name(device: Any, shaping: tuple[Any, ...]) -> str | None:
    settings = {k: x for k, x in jax.config.values.items() if not re.search(_NOT_SHAPING, k)}
    machine = (processor(), device.id, os.environ.get("XLA_FLAGS"))
    versions = jax.__version__, jaxlib.__version__, np.__version__, sys.version
    pickler = _Namer(text := io.BytesIO())
    pickler.fast = True  # or the bytes would tell which equal objects are the same one
    try:
        pickler.dump((machine, SOURCE, versions, repr(sorted(settings.items())), shaping))
    except (pickle.PicklingError, AttributeError, TypeError):  # a local function has no name
        return None
    return f"qrjax-{hashlib.sha256(text.getvalue()).hexdigest()}"


def _write(path: Path, kernels: Kernels, *, with_trees: bool) -> None:
    parts = [serialize(x)[: None if with_trees else 1] for x in kernels]
    with atomic_path(path) as scratch:
        scratch.touch(0o600)
        scratch.write_bytes(zlib.compress(pickle.dumps(parts), 1))


def _read(path: Path, device: Any, trees: Trees) -> Kernels:
    def load(part: tuple[Any, ...], given: tuple[Any, ...] = ()) -> Any:
        code, takes, gives = *part, *given
        return deserialize_and_load(
            code, takes, gives, backend=device.client, execution_devices=[device]
        )

    with path.open("rb") as file:
        if not is_private(path, os.fstat(file.fileno())):
            doubt(f"Others could have written {path}, so it is not loaded, and is compiled again.")
            raise PermissionError
        parts = pickle.loads(zlib.decompress(file.read()))  # which checks that it is whole
    with ThreadPoolExecutor(len(parts)) as pool:
        return Kernels(*pool.map(load, parts, trees or [()] * len(parts)))
