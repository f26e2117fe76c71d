"""What a Databento batch says about its data: the symbols of its ids, and its days' condition."""

import datetime as dt
import functools
import io
import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath

from qrjax.data.files.cells import plain_name
from qrjax.data.files.streams import File
from qrjax.data.files.text import DELIMITERS, split_fields, text_lines
from qrjax.data.tally import Unreadable
from qrjax.data.vendors.databento.records import Symbology, Tenure, add_mapping


def beside(file: File, *names: str) -> File | None:
    """Find the first of these in the same folder of a zip, or else in the same folder on disk."""
    spellings = []
    for name in map(Path, names):
        spellings += [name.name, name.name.upper(), name.stem + name.suffix.upper()]
    if file.member:
        with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(file.path) as archive:
            for spelling in spellings:
                member = str(PurePosixPath(file.member).with_name(spelling))
                if member in archive.namelist():
                    return File(file.path, member)
    for spelling in spellings:
        if file.path.with_name(spelling).is_file():
            return File(file.path.with_name(spelling))
    return None


def symbology_of(file: File) -> File | None:
    return beside(file, "symbology.csv", "symbology.json")


def read_symbology(file: File) -> Symbology:
    with _as_databento_writes(), file.open() as stream:
        return _parse_symbology(stream.read(), is_json=file.name.lower().endswith(".json"))


def read_conditions(file: File) -> dict[str, str]:
    """Give the condition of each day that is not marked as available, by its ISO date."""
    conditions = {}
    with _as_databento_writes(), file.open() as stream:
        for day in json.load(stream):
            conditions[str(_date(day["date"]))] = day["condition"].strip().lower()
    return {date: condition for date, condition in conditions.items() if condition != "available"}


@contextmanager
def _as_databento_writes() -> Iterator[None]:
    try:
        yield
    except Unreadable:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError) as error:
        raise Unreadable(
            f"is not as Databento writes it ({error!s:.80}). Use the original."
        ) from error


def _date(text: str) -> dt.date:
    return dt.date.fromisoformat(text.strip().replace("/", "-")[:10])


@functools.lru_cache(maxsize=1)  # every file of a batch has the same one beside it
def _parse_symbology(data: bytes, *, is_json: bool) -> Symbology:
    return _json_symbology(data) if is_json else _csv_symbology(data)


def _json_symbology(data: bytes) -> Symbology:
    symbology: Symbology = {}
    for asked, intervals in json.loads(data)["result"].items():
        for each in intervals:
            add_mapping(symbology, asked, each["s"], _date(each["d0"]), _date(each["d1"]))
    return symbology


def _csv_symbology(data: bytes) -> Symbology:
    """The csv has a row for each id and date. Its third column is named after a kind of symbol."""
    lines = (line for _, line in text_lines(io.BufferedReader(io.BytesIO(data))))
    for line in lines:
        delimiter = max(DELIMITERS, key=line.count)
        header = [plain_name(name) for name in split_fields(line, delimiter)]
        if "instrument_id" in header:
            break
    else:
        raise ValueError("it has no column instrument_id")
    others = [name for name in header if name not in ("", "instrument_id", "date")]

    symbology: Symbology = {}
    for line in lines:
        row = dict(zip(header, split_fields(line, delimiter), strict=False))
        instrument = int(row["instrument_id"].removesuffix(".0"))
        date = _date(row["date"])
        tenure = Tenure(row[others[0]], start=date, end=date + dt.timedelta(days=1))
        symbology.setdefault(instrument, []).append(tenure)
    return symbology
