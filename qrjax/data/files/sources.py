"""From what the user points at to the separate things that can be read."""

import glob
import os
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import pandas as pd

from qrjax.data.files.streams import File
from qrjax.errors import QrjaxError

Source = tuple[File, ...] | tuple[pd.DataFrame, ...]
"""One file or frame, or the two of a LOBSTER pair with the messages first."""

_SUFFIXES = r"\.(csv|tsv|dbn|json|jsonl|ndjson|parquet|pq|gz|zst|zstd|bz2|xz|zip|7z)"
_PAPERWORK = re.compile(r"[._].*|(metadata|manifest|condition|symbology)\.(json|csv)", re.I)
_ROLE = re.compile(r"(message|order_?book)s?", re.I)


def find_sources(given: list[object]) -> list[Source]:
    """Expand folders, globs and zips, and pair LOBSTER files. Each file comes out once."""
    frames: list[Source] = []
    files: dict[tuple[Path, str | None], File] = {}
    for item in given:
        if isinstance(item, pd.DataFrame):
            frames.append((item,))
        elif is_frame_pair(item):
            assert isinstance(item, tuple)
            frames.append(item)
        elif isinstance(item, str | os.PathLike):
            for file in _expand(os.fsdecode(item)):
                files.setdefault((file.path.resolve(), file.member), file)
        else:
            raise QrjaxError(
                f"Cannot read market data from a {type(item).__name__}. Give a path, folder or "
                "glob, a DataFrame, a (messages, book) pair of LOBSTER frames, or a list of those."
            )
    return [*_paired(list(files.values())), *frames]


def is_frame_pair(item: object) -> bool:
    return (
        isinstance(item, tuple)
        and len(item) == 2
        and all(isinstance(half, pd.DataFrame) for half in item)
        and not {"ts_event", "time_ns"} & {*item[0].columns, *item[0].index.names}
    )


def source_name(source: Source) -> str:
    return source[0].name if isinstance(source[0], File) else "DataFrame"


def _expand(text: str) -> list[File]:
    path = Path(os.path.expanduser(text))
    if text and os.path.isfile(path):
        found = _unzipped(path)
    elif text and os.path.isdir(path):
        found = list(_walk(path))
    elif matches := [Path(match) for match in sorted(glob.glob(str(path), recursive=True)) if text]:
        chosen = [match for match in matches if _is_data(match.name)] or matches
        found = [f for p in chosen for f in (_walk(p) if p.is_dir() else _unzipped(p))]
    else:
        raise QrjaxError(f"No file matches {text!r}. Check the path.")
    if not found:
        raise QrjaxError(
            f"{text} holds no market data files (csv, dbn, json or parquet, compressed or not). "
            "Point at the folder that does, or name the files themselves."
        )
    return found


def _walk(folder: Path) -> Iterator[File]:
    for path in sorted(folder.rglob("*")):
        hidden = any(part.startswith(".") for part in path.relative_to(folder).parts)
        if not hidden and _is_data(path.name) and path.is_file():
            yield from _unzipped(path)


def _is_data(name: str) -> bool:
    return bool(re.search(_SUFFIXES + "$", name, re.I)) and not _PAPERWORK.fullmatch(name)


def _unzipped(path: Path) -> list[File]:
    """The members of a zip, or else the file itself, whose faults show when it is read."""
    try:
        with path.open("rb") as stream:
            if stream.read(2) != b"PK":
                return [File(path)]
            names = sorted(zipfile.ZipFile(stream).namelist())
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return [File(path)]
    if "[Content_Types].xml" in names:  # a workbook
        return [File(path)]
    return [File(path, name) for name in names if _is_data(PurePosixPath(name).name)]


def _paired(files: list[File]) -> list[Source]:
    waiting: dict[tuple[str, bool], list[File]] = {}
    for file in files:
        if _ROLE.search(file.name):
            waiting.setdefault((_pair_name(file), _is_messages(file)), []).append(file)

    sources: dict[Source, None] = {}
    for file in files:
        partners: list[File] = []
        if _ROLE.search(file.name):
            wanted = (_pair_name(file), not _is_messages(file))
            partners = waiting.get(wanted) or _neighbours(file, wanted)
        pair = (file, *partners[:1])
        sources[pair if _is_messages(file) else pair[::-1]] = None
    return list(sources)


def _neighbours(file: File, wanted: tuple[str, bool]) -> list[File]:
    """Files in the same folder that have the wanted pair name and role."""
    stem = _neutral(file.path.name)
    beside = [path for path in sorted(file.path.parent.glob("*")) if _neutral(path.name) == stem]
    others = (other for path in beside for other in _unzipped(path))
    return [other for other in others if (_pair_name(other), _is_messages(other)) == wanted]


def _is_messages(file: File) -> bool:
    roles = _ROLE.findall(file.name)
    return bool(roles) and roles[-1].lower() == "message"


def _pair_name(file: File) -> str:
    return f"{_neutral(os.path.abspath(file.path))}/{_neutral(file.member or '')}"


def _neutral(name: str) -> str:
    """What the names of the two files of a pair have in common."""
    return _ROLE.sub("*", re.sub(f"({_SUFFIXES})+$", "", name, flags=re.I))
