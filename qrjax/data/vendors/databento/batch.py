"""What a Databento batch says about its data: the symbols of its ids, and its days' condition."""

import csv
import datetime as dt
import functools
import io
import json
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath

from qrjax.data.files.cells import plain_name
from qrjax.data.files.streams import File
from qrjax.data.tally import Unreadable

Tenure = tuple[dt.date, dt.date, str]
Names = dict[int, list[Tenure]]
"""For each instrument id, its symbol from one date up to another."""


def beside(file: File, *names: str) -> File | None:
    """The first of these in the same folder of a zip, or else in the same folder on disk."""
    spellings = [
        x for n in names for x in (n, n.upper(), n[: n.index(".")] + Path(n).suffix.upper())
    ]
    if file.member:
        members = (str(PurePosixPath(file.member).with_name(name)) for name in spellings)
        with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(file.path) as archive:
            if member := next((x for x in members if x in archive.NameToInfo), None):
                return File(file.path, member)
    return next(
        (File(path) for path in map(file.path.with_name, spellings) if path.is_file()), None
    )


def symbology_of(file: File) -> File | None:
    return beside(file, "symbology.csv", "symbology.json")


def read_symbology(file: File) -> Names:
    with _as_databento_writes():
        return _names(_text(file))


def read_conditions(file: File) -> dict[str, str]:
    """The ISO dates that are not marked as available, with their condition."""
    with _as_databento_writes():
        marks = {
            str(_date(x["date"])): x["condition"].strip().lower() for x in json.loads(_text(file))
        }
    return {date: mark for date, mark in marks.items() if mark != "available"}


@contextmanager
def _as_databento_writes() -> Iterator[None]:
    try:
        yield
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, csv.Error) as error:
        raise Unreadable(
            f"is not as Databento writes it ({error!s:.80}). Use the original."
        ) from error


def _date(text: str) -> dt.date:
    return dt.date.fromisoformat(text.strip().replace("/", "-")[:10])


def _text(file: File) -> str:
    with file.open() as stream:
        data = stream.read()
    return data.decode(json.detect_encoding(data), errors="replace").strip()


@functools.lru_cache(maxsize=1)
def _names(text: str) -> Names:
    names: Names = {}
    for instrument, entry in (_json_entries if text.startswith("{") else _csv_entries)(text):
        names.setdefault(int(instrument.removesuffix(".0")), []).append(entry)
    return names


def _json_entries(text: str) -> Iterator[tuple[str, Tenure]]:
    for asked, intervals in json.loads(text)["result"].items():
        for each in intervals:
            instrument, symbol = (each["s"], asked) if each["s"].isdecimal() else (asked, each["s"])
            yield instrument, (_date(each["d0"]), _date(each["d1"]), symbol)


def _csv_entries(text: str) -> Iterator[tuple[str, Tenure]]:
    top = re.search(r"[^\r\n]*instrument.?id[^\r\n]*", text, re.I)
    if not top:
        raise ValueError("it has no column instrument_id")
    lines = io.StringIO(text[top.start() :], newline=None)
    table = csv.reader(lines, delimiter=re.findall(r"[,;\t|]", top[0])[0], skipinitialspace=True)
    header = [plain_name(name) for name in next(table)]
    at_id, at_date = header.index("instrument_id"), header.index("date")
    at_symbol = min(n for n, name in enumerate(header) if name and n not in (at_id, at_date))
    for row in table:
        if "".join(row).strip():
            day = _date(row[at_date])
            yield row[at_id].strip(), (day, day + dt.timedelta(1), row[at_symbol].strip())
