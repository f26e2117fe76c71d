"""Kernels on disk, which a later process loads without even tracing the step.

JAX's own cache is looked up by the traced code, and tracing is a third of the wait. These files lie
in its folder, but are named after all that the tracing depends on. A user's code may read anything,
so it is left to JAX's cache.

A file is unpickled and then run, so it is used only if nobody else can write to it or its folder.
"""

import hashlib
import io
import os
import pickle
import uuid
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from qrjax._host.compiled_code import others_can_write, processor
from qrjax._host.files import atomic_path, is_private
from qrjax._host.inputs.arguments import doubt
from qrjax.engine.running.kernels import Kernels


def _source() -> bytes:
    """A digest of the package. An edit or an upgrade must not meet the code of before."""
    files = sorted(Path(__file__).parents[2].rglob("*.py"))
    return hashlib.sha256(b"\0".join(file.read_bytes() for file in files)).digest()


_SOURCE = _source()  # now, since the files may change under a running process


def kept(compile_them: Callable[[str], Kernels], device: Any, *shaping: Any) -> Kernels:
    """The kernels that are stored for `shaping`, or else new ones, which are then stored.

    `compile_them` takes a suffix for their names. One that is new keeps JAX from answering out of
    its own cache: code that came from there is stored without its functions, and fails when run.
    """
    if (path := _path(device, shaping)) is None:
        return compile_them("")
    with suppress(OSError):
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
    if not (path.parent.is_dir() and is_private(path.parent)):
        if path.parent.is_dir():
            doubt(f"qrjax keeps no compiled code of its own. {others_can_write(path.parent)}.")
        return compile_them("")
    with suppress(Exception):  # whatever is wrong with the file, new code replaces it
        return _read(path, device)
    kernels = compile_them(f"_{uuid.uuid4().hex}")
    with suppress(Exception):  # a full disk, or code that JAX cannot store
        _write(path, kernels)
    return kernels


def _path(device: Any, shaping: tuple[Any, ...]) -> Path | None:
    settings = jax.config.values
    folder = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    if not folder or "://" in str(folder) or device.platform != "cpu":
        return None
    machine = (processor(), device.id, os.environ.get("XLA_FLAGS"))
    software = (_SOURCE, jax.__version__, jaxlib.__version__, repr(sorted(settings.items())))
    pickler = pickle.Pickler(text := io.BytesIO())
    pickler.fast = True  # or the bytes would tell which equal objects are the same one
    try:
        pickler.dump((machine, software, shaping))
    except (pickle.PicklingError, AttributeError, TypeError):  # a local function has no name
        return None
    return Path(folder, f"qrjax-{hashlib.sha256(text.getvalue()).hexdigest()}")


def _write(path: Path, kernels: Kernels) -> None:
    with atomic_path(path) as scratch:
        scratch.touch(0o600)
        scratch.write_bytes(zlib.compress(pickle.dumps([serialize(x) for x in kernels]), 1))


def _read(path: Path, device: Any) -> Kernels:
    def load(part: tuple[bytes, Any, Any]) -> Any:
        return deserialize_and_load(*part, backend=device.client, execution_devices=[device])

    with path.open("rb") as file:
        if not is_private(path, os.fstat(file.fileno())):
            doubt(f"Others could have written {path}, so it is not loaded, and is compiled again.")
            raise PermissionError
        parts = pickle.loads(zlib.decompress(file.read()))  # which checks that it is whole
    with ThreadPoolExecutor(len(parts)) as pool:
        return Kernels(*pool.map(load, parts))
