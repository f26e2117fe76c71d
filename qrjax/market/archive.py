"""The model file: a zip of `market.json` and one `.npy` for each array. It holds no pickle."""

import io
import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from qrjax._host.files import PathLike, atomic_path
from qrjax.errors import QrjaxError

FORMAT, FORMAT_VERSION = "qrjax market", 4
"""Version 1 holds the tables alone, 2 adds optional parts, 3 an order flow's news and a lot, and 4
the impact law's half-lives, with Y as published studies define it."""
MAX_BYTES = 1 << 30
"""Unpacked. A market of the most states that a fit allows takes 90 MB."""

DAMAGE = (
    zipfile.BadZipFile, zlib.error, OSError, EOFError, LookupError, TypeError, ValueError,
    AttributeError, RuntimeError, MemoryError, OverflowError,
)  # fmt: skip
"""What reading a damaged archive, or making a market of it, may raise."""

_HEADER = "market.json"


def write_archive(path: PathLike, entries: dict[str, Any]) -> None:
    header: dict[str, Any] = {"format": FORMAT, "version": FORMAT_VERSION}
    members = {}
    for name, value in entries.items():
        if isinstance(value, np.ndarray):
            np.save(buffer := io.BytesIO(), value, allow_pickle=False)
            members[f"{name}.npy"] = buffer.getvalue()
        else:
            header[name] = value
    try:
        text = json.dumps(header, indent=1, default=_plain, ensure_ascii=False)
    except TypeError as error:
        raise QrjaxError(
            f"Cannot store the market: {error}. Provenance and features' fields must be plain "
            "numbers, text or tuples of them."
        ) from error
    with atomic_path(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        for name, content in ({_HEADER: text.encode(errors="replace")} | members).items():
            # A bare ZipInfo has a fixed date, so equal markets give equal files.
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)


def read_archive(path: Path) -> dict[str, Any]:
    """Lists come back as tuples, but for the provenance's. Arrays named `a/b` make a dict `a`."""
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise QrjaxError(f"it unpacks to over {MAX_BYTES >> 30} GiB, which no model file does.")
        entries = _header(json.loads(archive.read(_HEADER)))
        for member in archive.namelist():
            if member.endswith(".npy"):
                group, _, name = member.removesuffix(".npy").rpartition("/")
                array = np.load(io.BytesIO(archive.read(member)), allow_pickle=False)
                (entries.setdefault(group, {}) if group else entries)[name] = array
    return entries


def _header(header: dict[str, Any]) -> dict[str, Any]:
    if header.pop("format") != FORMAT:
        raise ValueError("it has another format")
    if (version := header.pop("version")) > FORMAT_VERSION:
        raise QrjaxError(
            f"it has format version {version}, and this qrjax reads up to {FORMAT_VERSION}. "
            "Upgrade qrjax to a newer release."
        )
    return _tuples(header) | {"provenance": header["provenance"]}


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"a {type(value).__name__} is not plain data")


def _tuples(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _tuples(x) for key, x in value.items()}
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
