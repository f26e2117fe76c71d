"""Small tables that users make by hand or in a spreadsheet: schedules, curves, logs of orders."""

import codecs
import csv
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qrjax.errors import QrjaxError

MAX_BYTES = 256 << 20
_TRUTH = {"true": 1, "false": 0}


def read_columns(
    source: Any,
    required: Sequence[str],
    optional: Sequence[str] = (),
    words: Mapping[str, int] = _TRUTH,
) -> dict[str, np.ndarray]:
    """Named columns of finite numbers, from a csv file, a frame or a mapping.

    Names match in any letter case, with or without a unit suffix: `time` stands for `time_s`.
    A csv with no header must have exactly the required columns, in order. `words`, in lower case,
    stand for numbers.
    """
    if isinstance(source, Mapping) or hasattr(source, "columns"):
        where, header = "The table", [str(name) for name in source]
        cells = zip(*(map(str, source[name]) for name in source), strict=False)
        rows, comma = [(f"row {n}", list(row)) for n, row in enumerate(cells)], False
    else:
        where = str(source)
        header, rows, comma = _read_csv(Path(where).expanduser(), required)
    positions = {name: _position(name, header) for name in (*required, *optional)}
    if missing := [name for name in required if positions[name] is None]:
        raise QrjaxError(f"{where} lacks the column {missing[0]}. It needs {', '.join(required)}.")
    if not rows:
        raise QrjaxError(f"{where} has no rows.")
    if comma:
        _refuse_mixed_marks(rows, [at for at in positions.values() if at is not None], where)
    return {
        name: np.array(
            [_number(row, at, comma, words, f"{name} on {line}", where) for line, row in rows]
        )
        for name, at in positions.items()
        if at is not None
    }


def _read_csv(
    path: Path, required: Sequence[str]
) -> tuple[list[str], list[tuple[str, list[str]]], bool]:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise QrjaxError(f"{path} is over the limit of {MAX_BYTES >> 20} MiB for such a table.")
        data = path.read_bytes()
    except OSError as error:
        raise QrjaxError(f"Cannot read {path}: {error.strerror}.") from error
    marked = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    encoding = "utf-16" if marked else "utf-16-le" if data[1:2] == b"\0" else "utf-8-sig"
    lines = data.decode(encoding, errors="replace").replace("\0", "").splitlines()
    last = next((line for line in reversed(lines) if re.search(r"\d", line)), "")
    delimiter = next((mark for mark in ";\t|" if mark in last), ",")
    try:
        parsed = enumerate(csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1)
        rows = [(f"line {n}", row) for n, row in parsed if "".join(row).strip()]
    except csv.Error as error:
        raise QrjaxError(f"{path} is not a csv file: {error}.") from error
    for i, (_, row) in enumerate(rows[:20]):
        if all(_position(name, row) is not None for name in required):
            return row, rows[i + 1 :], delimiter != ","
    first = rows[0][1] if rows else []
    if len(first) == len(required) and not re.search(r"[a-df-z]", "".join(first), re.IGNORECASE):
        return list(required), rows, delimiter != ","
    return first, rows[1:], False


def _refuse_mixed_marks(rows: list[tuple[str, list[str]]], used: list[int], where: str) -> None:
    """Beside decimal commas, the point in 1.200 most likely separates thousands."""
    cells = [(line, row[at].strip()) for line, row in rows for at in used if at < len(row)]
    if any(re.search(r"\d,\d", text) for _, text in cells):
        for line, text in cells:
            if re.search(r"\d\.\d{3}(?!\d)", text):
                raise QrjaxError(
                    f"{where} has decimal commas, and {text[:40]!r} on {line}. Save it without "
                    "separators between thousands."
                )


def _position(name: str, header: Sequence[str]) -> int | None:
    names = ["_".join(re.findall(r"[a-z0-9]+", cell.lower())) for cell in header]
    bare = re.sub(r"_(s|ticks)$", "", name)
    return next((names.index(spelling) for spelling in (name, bare) if spelling in names), None)


def _number(
    row: list[str], at: int, decimal_comma: bool, words: Mapping[str, int], place: str, where: str
) -> float:
    text = row[at].strip() if at < len(row) else ""
    plain = str(words.get(text.lower(), text)).replace("\N{MINUS SIGN}", "-")
    try:
        value = float(plain.replace(",", ".") if decimal_comma else plain)
    except ValueError:
        value = np.nan
    if not np.isfinite(value):
        wanted = "buy or sell" if "buy" in words and place.startswith("side") else "a plain number"
        raise QrjaxError(f"{where} has {text[:40]!r} in {place}, where {wanted} is expected.")
    return value
