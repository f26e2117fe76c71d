"""The model file: a zip of `market.json` and one `.npy` for each array. It holds no pickle.

Only the newest format is written. `old_formats.py` knows what the earlier ones meant.
"""

import dataclasses
import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qrjax._host.files import PathLike, atomic_path
from qrjax.errors import QrjaxError
from qrjax.market.tables import Latency, Tables
from qrjax.model import features  # noqa: F401  (it defines the built-in features, which files name)
from qrjax.model.influences.decay_kernel import Kernel
from qrjax.model.projection import FEATURE_CLASSES, Feature, Projection

FORMAT = "qrjax market"
FORMAT_VERSION = 4
MAX_BYTES = 1 << 30
"""No file may unpack to more. A market of the most states that a fit allows takes 90 MB."""

DAMAGE = (
    zipfile.BadZipFile, zlib.error, OSError, EOFError, LookupError, TypeError, ValueError,
    AttributeError, RuntimeError, MemoryError, OverflowError,
)  # fmt: skip
"""What reading a damaged archive, or making a market of it, may raise."""

Entries = dict[str, Any]
"""What a file holds under each name: an array, or anything that JSON can hold."""

_HEADER = "market.json"


def stored_tables(tables: Tables) -> Entries:
    """Turn each field of `Tables` into an entry."""
    entries = {field.name: getattr(tables, field.name) for field in dataclasses.fields(Tables)}
    entries["kernel"] = vars(tables.kernel)
    entries["projection"] = [
        {"feature": type(feature).__name__, "fields": vars(feature)}
        for feature in tables.projection.features
    ]
    return entries


def restored_tables(entries: Entries) -> dict[str, Any]:
    """Turn the entries of `Tables` into its fields again. Any others are left as they are."""
    return entries | {
        "latency": Latency(*entries["latency"]),
        "kernel": Kernel(**entries["kernel"]),
        "projection": Projection(tuple(_feature(**entry) for entry in entries["projection"])),
        "provenance": dict(entries["provenance"]),
    }


def _feature(feature: str, fields: Entries) -> Feature:
    if feature not in FEATURE_CLASSES:
        raise QrjaxError(
            f"its states use a feature {feature!r} that is not defined. Import or define that "
            "class in Python before you load the file."
        )
    return FEATURE_CLASSES[feature](**fields)


def write_archive(path: PathLike, entries: Mapping[str, object]) -> None:
    header: dict[str, object] = {"format": FORMAT, "version": FORMAT_VERSION}
    arrays = {}
    for name, value in entries.items():
        if isinstance(value, np.ndarray):
            buffer = io.BytesIO()
            np.save(buffer, value, allow_pickle=False)
            arrays[f"{name}.npy"] = buffer.getvalue()
        else:
            header[name] = value
    try:
        text = json.dumps(header, indent=1, default=_python_number, ensure_ascii=False)
    except TypeError as error:
        raise QrjaxError(
            f"Cannot store the market: {error}. Provenance and features' fields must be plain "
            "numbers, text or tuples of them."
        ) from error
    members = {_HEADER: text.encode(errors="replace")} | arrays
    with atomic_path(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        for name, content in members.items():
            # A bare ZipInfo has a fixed date, so equal markets give equal files.
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)


def read_archive(path: Path) -> Entries:
    """Read a file's entries. Arrays that are named `a/b` and `a/c` come back as one dict `a`."""
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise QrjaxError(f"it unpacks to over {MAX_BYTES >> 30} GiB, which no model file does.")
        entries = _header_entries(json.loads(archive.read(_HEADER)))
        for member in archive.namelist():
            if not member.endswith(".npy"):
                continue
            array = np.load(io.BytesIO(archive.read(member)), allow_pickle=False)
            group, _, name = member.removesuffix(".npy").rpartition("/")
            if group:
                entries.setdefault(group, {})[name] = array
            else:
                entries[name] = array
    return entries


def _header_entries(header: Entries) -> Entries:
    if header.pop("format") != FORMAT:
        raise ValueError("it has another format")
    version = header.pop("version")
    if version > FORMAT_VERSION:
        raise QrjaxError(
            f"it has format version {version}, and this qrjax reads up to {FORMAT_VERSION}. "
            "Upgrade qrjax to a newer release."
        )
    # JSON has no tuples, and a market's fields have no lists, but for those in its provenance.
    entries = {name: _with_tuples(value) for name, value in header.items()}
    return entries | {"provenance": header["provenance"]}


def _python_number(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"a {type(value).__name__} is not plain data")


def _with_tuples(value: object) -> object:
    if isinstance(value, dict):
        return {key: _with_tuples(item) for key, item in value.items()}
    if isinstance(value, list):
        return tuple(_with_tuples(item) for item in value)
    return value
