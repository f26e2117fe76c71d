"""What a Databento batch says about its data: the symbols of its ids, and its days' condition."""

import csv
import datetime as dt
import functools
import io
import json
import re
import zipfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import PurePosixPath

from qrjax.data.account import Unreadable
from qrjax.data.files.streams import File

Names = dict[int, list[tuple[dt.date, dt.date, str]]]
"""For each instrument id, its symbol from one date up to another."""

_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, OverflowError, csv.Error)


def beside(file: File, *names: str) -> File | None:
    """The first of these in the same folder of a zip, or else in the same folder on disk."""
    if file.member:
        with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(file.path) as archive:
            for name in names:
                if (
                    member := str(PurePosixPath(file.member).with_name(name))
                ) in archive.NameToInfo:
                    return File(file.path, member)
    return next(
        (File(path) for name in names if (path := file.path.with_name(name)).is_file()), None
    )


def symbology_of(file: File) -> File | None:
    return beside(file, "symbology.csv", "symbology.json")


def read_symbology(file: File) -> Names:
    try:
        return _names(_text(file))
    except _DAMAGE as error:
        raise Unreadable(f"is not as Databento writes it ({error!r:.80}).") from error


def conditions(files: Iterable[File]) -> dict[str, str]:
    """The ISO dates that are not marked as available, with their condition."""
    found = {}
    for paper in {beside(file, "condition.json") for file in files}:
        with suppress(Unreadable, *_DAMAGE):
            for entry in json.loads(_text(paper)) if paper else ():
                if entry["condition"] != "available":
                    found[str(entry["date"])] = str(entry["condition"])
    return found


def _text(file: File) -> str:
    with file.open() as stream:
        data = stream.read()
    return data.decode(json.detect_encoding(data), errors="replace").strip()


@functools.lru_cache(maxsize=1)
def _names(text: str) -> Names:
    names: Names = {}
    date = dt.date.fromisoformat
    if text.startswith("{"):
        for symbol, intervals in json.loads(text)["result"].items():
            for each in intervals:
                pair = (each["s"], symbol) if each["s"].isdecimal() else (symbol, each["s"])
                names.setdefault(int(pair[0]), []).append(
                    (date(each["d0"]), date(each["d1"]), pair[1])
                )
        return names
    delimiter = re.findall(r"[,;\t|]", text[:200])[0]
    table = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter)
    header, *rows = ([cell.strip() for cell in row] for row in table if any(row))
    header = [name.lower() for name in header]
    at_id, at_date = header.index("instrument_id"), header.index("date")
    at_symbol = min(n for n, name in enumerate(header) if name and n not in (at_id, at_date))
    for row in rows:
        day = date(row[at_date])
        names.setdefault(int(row[at_id]), []).append((day, day + dt.timedelta(1), row[at_symbol]))
    return names
