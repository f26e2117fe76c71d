"""From the paths, folders, globs and frames that the user gives to the sources that are read."""

import glob
import os
import re
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeGuard

import pandas as pd

from qrjax._host.display import listing
from qrjax.data.files.streams import File
from qrjax.data.tally import Unreadable
from qrjax.errors import QrjaxError

Source = tuple[File, ...] | tuple[pd.DataFrame, ...]
"""One file or frame, or a pair: LOBSTER's messages and book, or Binance's updates and snapshots."""

Chain = tuple[Source, ...]
"""A source and those that continue it."""

_SUFFIXES = re.compile(
    r"(\.(csv|tsv|dbn|json|jsonl|ndjson|parquet|pq|gz|zst|zstd|bz2|xz|zip|7z))+$", re.I
)
_PAPERWORK = re.compile(
    r"\..*|_(common_)?metadata|(metadata|manifest|condition|symbology)( ?\(\d+\))?\.(json|csv)"
    r"|(.*readme|licen[cs]e|.*sums)(\.txt)?|thumbs\.db|.*\.checksum"
    r"|.*\.(md|pdf|html?|docx?|png|jpe?g|svg|pyc?|ipynb|sh|ini|toml|ya?ml|qrjax|md5|sha\d*)",
    re.I,
)
"""The names of files that come with market data, and are none."""
_ROLE = re.compile(r"(message|order_?book|depth_update|depth_snap)s?", re.I)
"""The word in a file's name that says which half of a pair it is."""


def find_sources(
    given: list[object], notes: list[str] | None = None, without: Sequence[Source] = ()
) -> list[Source]:
    """Expand folders, globs and zips, and pair the files that belong together.

    Each file comes out once, unless it is one of `without`. Paths are made absolute, since a worker
    has another folder. What may be market data and is passed over is named in `notes`.
    """
    frames: list[Source] = []
    search = _Search()
    for item in given:
        if isinstance(item, pd.DataFrame):
            frames.append((item,))
        elif is_frame_pair(item):
            frames.append(item)
        elif isinstance(item, str | os.PathLike):
            search.add(os.fsdecode(item))
        else:
            raise QrjaxError(
                f"Cannot read market data from a {type(item).__name__}. Give a path, folder or "
                "glob, a DataFrame, a (messages, book) pair of LOBSTER frames, or a list of those."
            )

    # A shell hands over all that a glob matches, with a batch's paperwork among it.
    plausible = [file for file in search.found if _has_data_name(file.name) or _may_be_data(file)]
    taken = {_place(file) for file in files_of(without)}
    files = []
    for file in plausible or search.found:
        if _place(file) not in taken:
            taken.add(_place(file))
            files.append(file)
    sources = _pair_up(files)

    taken.update(_place(file) for file in files_of(sources))
    unread = [file for file in search.passed_over if _place(file) not in taken]
    names = {file.name for file in unread if _may_be_data(file)}
    if names and notes is not None:
        notes.append(
            f"{listing(names)} may hold market data and {'was' if len(names) == 1 else 'were'} not "
            "read, because of the name or the folder. A file is read if you name it yourself, or "
            "if it ends in .csv, .dbn, .json or .parquet, compressed or not, and does not start "
            "with _ or a dot. An archive other than a zip must be extracted first."
        )
    return [*sources, *frames]


def files_of(chain: Sequence[Source]) -> list[File]:
    return [item for source in chain for item in source if isinstance(item, File)]


def source_name(source: Source) -> str:
    return source[0].name if isinstance(source[0], File) else "DataFrame"


def is_frame_pair(item: object) -> TypeGuard[tuple[pd.DataFrame, ...]]:
    """Whether this is LOBSTER's (messages, book), and not two frames that each stand alone."""
    if not isinstance(item, tuple) or len(item) != 2:
        return False
    if not all(isinstance(half, pd.DataFrame) for half in item):
        return False
    first, second = item
    stands_alone = {"ts_event", "time_ns"} & {*first.columns, *first.index.names}
    return not stands_alone and list(first.columns) != list(second.columns)


def _place(file: File) -> File:
    """Resolve links, so that a file is known again under another path."""
    return File(Path(os.path.realpath(file.path)), file.member)


@dataclass
class _Search:
    found: list[File] = field(default_factory=list)
    passed_over: list[File] = field(default_factory=list)
    """The files that were met and left, because of their name or their folder."""

    def add(self, text: str) -> None:
        """Add a file, a folder or a glob."""
        pattern = os.path.expanduser(text)
        if os.path.isfile(pattern) or os.path.isdir(pattern):
            matches = [pattern]
        else:
            matches = sorted(glob.glob(pattern, recursive=True))
        if not matches:
            raise QrjaxError(f"No file matches {text!r}. Check the path.")
        found_before = len(self.found)
        self._add_matches([Path(match).absolute() for match in matches])
        if len(self.found) == found_before:
            raise QrjaxError(
                f"{text} holds no market data files (csv, dbn, json or parquet, compressed or not)"
                ". Point at the folder that does, or name the files themselves."
            )

    def _add_matches(self, paths: list[Path]) -> None:
        """If some matches are named like market data, the others are not what the glob meant."""
        data = {path for path in paths if _has_data_name(path.name) and not path.is_dir()}
        for path in paths:
            is_meant = path in data or not data
            if is_meant and path.is_dir():
                self.add_folder(path)
            elif is_meant:
                self.add_file(path)
            elif path.is_dir():
                inside = _Search()
                inside.add_folder(path)
                self.passed_over += inside.found + inside.passed_over
            elif path.is_file():
                self.passed_over.append(File(path))

    def add_folder(self, folder: Path, above: tuple[Path, ...] = ()) -> None:
        """Links are followed unless they lead `above`, and a broken one fails when it is read."""
        if folder.resolve() in above:
            return
        try:
            paths = sorted(folder.iterdir())
        except OSError:
            self.passed_over.append(File(folder))
            return
        for path in paths:
            is_file = os.path.isfile(path) or not os.path.exists(path)
            if is_file and _has_data_name(path.name):
                self.add_file(path)
            elif is_file:
                self.passed_over.append(File(path))
            elif path.is_dir() and path.name.startswith("."):
                self.passed_over += [File(x) for x in path.glob("*") if _has_data_name(x.name)]
            elif path.is_dir():
                self.add_folder(path, (*above, folder.resolve()))

    def add_file(self, path: Path) -> None:
        """Add the members of a zip, or else the file itself, whose faults show when it is read."""
        members = _zip_members(path)
        is_workbook = "[Content_Types].xml" in members
        if not members or is_workbook:
            self.found.append(File(path))
            return
        for file in (File(path, name) for name in members if not name.endswith("/")):
            if _has_data_name(file.name):
                self.found.append(file)
            else:
                self.passed_over.append(file)


def _zip_members(path: Path) -> list[str]:
    with (
        suppress(OSError, ValueError, NotImplementedError, zipfile.BadZipFile),
        path.open("rb") as stream,
    ):
        if stream.read(2) == b"PK":  # zipfile looks only at the end, where a tar may hold a zip
            return sorted(zipfile.ZipFile(stream).namelist())
    return []


def _has_data_name(name: str) -> bool:
    if name.startswith("_") or _PAPERWORK.fullmatch(name):
        return False
    return bool(_SUFFIXES.search(name))


def _may_be_data(file: File) -> bool:
    """Only what is plainly something else may not be: paperwork, a picture, prose or code."""
    if file.name.startswith("."):
        return _has_data_name(file.name[1:])  # which the ._ files of macOS have not
    if _PAPERWORK.fullmatch(file.name):
        return False
    try:
        with file.open() as stream:
            head = stream.read(1 << 13).replace(b"\0", b"")
    except (Unreadable, OSError):
        is_empty = os.path.isfile(file.path) and not os.path.getsize(file.path)
        return not (is_empty and file.name.startswith("_"))  # such as Spark's _SUCCESS
    is_binary = bool(re.search(rb"[\x01-\x08]", head))
    is_rich_in_digits = len(head) > 64 and len(re.findall(rb"\d", head)) > len(head) / 8
    return is_binary or is_rich_in_digits


class _Half(NamedTuple):
    """What a file's name says of the pair that it belongs to."""

    pair: str
    """What the paths of the two files have in common."""
    is_messages: bool


def _half(file: File) -> _Half | None:
    roles = _ROLE.findall(file.name)
    if not roles:
        return None
    pair = f"{_without_role(os.path.abspath(file.path))}/{_without_role(file.member or '')}"
    return _Half(pair, is_messages=roles[-1].lower() in ("message", "depth_update"))


def _without_role(name: str) -> str:
    return _ROLE.sub("*", _SUFFIXES.sub("", name))


def _pair_up(files: list[File]) -> list[Source]:
    """Join each half of a pair to the other, which is among the `files` or lies beside it."""
    given = {_half(file): file for file in reversed(files)}
    sources: list[Source] = []
    for file in files:
        half = _half(file)
        if half is None:
            sources.append((file,))
            continue
        wanted = half._replace(is_messages=not half.is_messages)
        other = given.get(wanted) or _find_beside(file, wanted)
        if other is None:
            sources.append((file,))
        else:
            sources.append((file, other) if half.is_messages else (other, file))
    return list(dict.fromkeys(sources))


def _find_beside(file: File, wanted: _Half) -> File | None:
    name = _without_role(file.path.name)
    search = _Search()
    for path in sorted(file.path.parent.glob("*")):
        if _without_role(path.name) == name:
            search.add_file(path)
    return next((other for other in search.found if _half(other) == wanted), None)
