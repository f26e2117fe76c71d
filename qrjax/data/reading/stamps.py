"""What must be unchanged for a cached reading to hold: the files, and the code that read them."""

import hashlib
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import qrjax
from qrjax.data.files.streams import File
from qrjax.data.tally import Damaged
from qrjax.data.vendors.databento.batch import symbology_of

_SAMPLES, _SAMPLE_BYTES = 16, 1 << 14
_LIBRARIES = ("databento-dbn", "exchange-calendars", "numpy", "pyarrow", "tzdata", "xopen")


def digest(data: bytes | memoryview) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def _code_version() -> str:
    data, versions = Path(__file__).parents[1], [qrjax.__version__]
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions.append(metadata.version(name))
    code = [*sorted(data.rglob("*.py")), data.parent / "model" / "events.py"]
    return digest(b"".join([repr(versions).encode(), *(path.read_bytes() for path in code)]))


CODE_VERSION = _code_version()
"""Taken on import: after an upgrade, the files on disk are no longer the code that runs."""


def stamp_of(files: list[File]) -> str:
    """Of the files and of the symbology beside them.

    Times alone miss a file that is replaced within one step of a coarse clock, or by a copy that
    keeps them, so some of its bytes count too.
    """
    paths = [file.path for file in files]
    paths += [paper.path for file in files if (paper := symbology_of(file))]
    states = [_state(path) for path in dict.fromkeys(paths)]
    return repr([CODE_VERSION, *states])


def content_of(files: list[File]) -> list[tuple[int, str]]:
    """The part of a stamp that is the same on every machine that has these files."""
    return [_state(file.path)[:2] for file in files]


def _state(path: Path) -> tuple[int, str, int, int]:
    try:
        with path.open("rb") as file:
            state, samples = path.stat(), []
            for n in range(_SAMPLES):
                file.seek(max(state.st_size - _SAMPLE_BYTES, 0) * n // (_SAMPLES - 1))
                samples.append(file.read(_SAMPLE_BYTES))
    except OSError as error:
        raise Damaged(f"cannot be opened: {error.strerror}. Check the file.") from error
    return state.st_size, digest(b"".join(samples)), state.st_mtime_ns, state.st_ctime_ns
