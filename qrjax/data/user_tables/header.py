"""Finds the declared columns in a small table. Any other is known to be harmless, or refused.

A refusal is an `Unreadable`, whose text follows the table's name.
"""

import re
from typing import NamedTuple

from qrjax._host.inputs.spelling import TIME_UNITS, normalise, read_side
from qrjax.data.tally import Unreadable
from qrjax.data.user_tables.cell_values import read_labels, read_sides
from qrjax.data.user_tables.columns import (
    DURATION,
    HARMLESS,
    LABEL,
    SIDE,
    Column,
    TableKind,
    is_among,
    snake_case,
)
from qrjax.data.user_tables.grids import TextGrid

_WIDEST_HEADER = 300
"""So many fields of a row are looked at to tell whether it is the header."""
_TELLING_WORD = re.compile(
    r"\b(ms|(?:milli|micro|nano)seconds|minutes|hours|thousands|millions|lots|bps|pence|sell)\b"
)
"""A word in a title that would change what the rows mean."""


class FoundColumn(NamedTuple):
    """A declared column as one table has it."""

    column: Column
    position: int
    header: str
    unit: str
    """The unit that its header names, or nothing."""

    @property
    def is_numeric(self) -> bool:
        return self.column.content is not LABEL

    @property
    def factor(self) -> float | None:
        return self.column.content.units.get(self.unit)


Found = dict[str, FoundColumn]
"""The columns that a table has, by their declared names."""


def likeness_to_a_header(kind: TableKind, row: list[str]) -> int:
    """Score a row by the columns that it names. One that the table needs counts most."""
    score = 0
    for column in kind.columns:
        matches = [column.match(field) for field in row[:_WIDEST_HEADER]]
        units = [match.unit for match in matches if match]
        if any(column.knows(unit) for unit in units):
            score += 1
        if units and column not in kind.optional:
            score += 2
    return score


def find_columns(grid: TextGrid, kind: TableKind) -> Found:
    """Find the columns that a `kind` of table declares, and check all others."""
    found = {}
    for column in kind.columns:
        own = _find(grid, kind, column)
        if own:
            found[column.name] = own
    _check_needed_columns(grid, kind, found)
    if not grid.rows:
        raise Unreadable("has no rows.")
    _check_widths(grid, found)
    _check_other_columns(grid, kind, found)
    _check_title(grid.title, kind, found)
    return found


def _find(grid: TextGrid, kind: TableKind, column: Column) -> FoundColumn | None:
    ranked = []
    for position, header in enumerate(grid.header):
        match = column.match(header)
        if match and column.knows(match.unit):
            ranked.append((match.rank, FoundColumn(column, position, header, match.unit)))
    candidates = [found for _, found in sorted(ranked, key=lambda pair: pair[0])]
    for candidate in candidates:
        if any(grid.cells(candidate.position)):
            return candidate
    # An export has all of its system's columns, and leaves empty those that do not apply.
    # Sides always apply: without them, every row would be a buy.
    may_be_ignored = bool(grid.rows) and column not in (SIDE, *kind.required)
    return candidates[0] if candidates and not may_be_ignored else None


def _check_needed_columns(grid: TextGrid, kind: TableKind, found: Found) -> None:
    lacking = [column for column in kind.required if column.name not in found]
    if kind.any_of and not any(column.name in found for column in kind.any_of):
        lacking.append(kind.any_of[0])
    if not lacking:
        return
    for header in grid.header:
        _check_unit(lacking[0], header)
    needs = ", ".join(column.name for column in (*kind.required, *kind.any_of[:1]))
    has = ", ".join(grid.header)[:120]
    raise Unreadable(
        f"lacks the column {lacking[0].name}. It needs {needs} in its header, and has {has}."
    )


def _check_unit(column: Column, header: str) -> None:
    match = column.match(header)
    if match and not column.knows(match.unit) and column.content is not LABEL:
        raise Unreadable(
            f"has the column {header}, in a unit that is not known. Give {column.name}, as "
            f"{column.content.expected}."
        )


def _check_widths(grid: TextGrid, found: Found) -> None:
    """An unquoted 25,000 is two fields, of which the second may land in a column that is unread."""
    headers = grid.header
    used = {own.position for own in found.values()}
    split_numbers = {}
    for own in found.values():
        following = own.position + 1
        is_unread = following < len(headers) and following not in used
        if own.is_numeric and is_unread and grid.delimiter == ",":
            is_for_notes = re.search("^$|note|comment|remark", snake_case(headers[following]))
            last_digits = r"\d{3}(\.\d+)?" if is_for_notes else "000"
            split_numbers[own.position] = rf"-?\d{{1,3}},{last_digits}"

    for row, place in zip(grid.rows, grid.places, strict=True):
        if any(row[len(headers) :]):
            raise Unreadable(
                f"has {len(row)} fields on {place} where {len(headers)} are expected. "
                "Write numbers without commas, and put notes that have them in quotes."
            )
        for position, pattern in split_numbers.items():
            pair = ",".join(row[position : position + 2])
            if re.fullmatch(pattern, pair):
                raise Unreadable(
                    f"has {pair} on {place}, which is two fields. Write numbers without commas."
                )


def _check_other_columns(grid: TextGrid, kind: TableKind, found: Found) -> None:
    used = {own.position for own in found.values()}
    lacking = [column for column in kind.columns if column.name not in found]
    unknown = []
    for position, header in enumerate(grid.header):
        if position in used or not any(grid.cells(position)):
            continue
        if SIDE in lacking and _holds_sides(grid.cells(position)):
            raise Unreadable(f"has sides in the column {header or position + 1}. Name it side.")
        if is_among(header, f"{HARMLESS} {kind.harmless}") or _is_a_repeat(grid, position, found):
            continue
        for names, fix in kind.refused.items():
            if is_among(header, names):
                raise Unreadable(f"has the column {header}, which cannot be honoured. {fix}")
        for column in lacking:
            _check_unit(column, header)
        unknown.append(header)
    if unknown:
        raise Unreadable(
            "has columns that are not understood, and may change what its rows mean: "
            f"{', '.join(unknown)[:400]}. Remove those that do not, or rename them as in "
            f"note_{snake_case(unknown[0])[:40]}. The columns that are read are "
            f"{', '.join(column.name for column in kind.columns)}."
        )


def _holds_sides(texts: list[str]) -> bool:
    labels = set(read_labels(texts)) - {""}
    return "SELL" in labels and all(read_side(label) for label in labels)


def _is_a_repeat(grid: TextGrid, position: int, found: Found) -> bool:
    """Tell whether a column is a found one under another name, and refuse it if the two differ."""
    header = grid.header[position]
    for own in found.values():
        match = own.column.match(header)
        if not match or not own.column.knows(match.unit):
            continue
        first = grid.cells(own.position)
        second = grid.cells(position)
        if own.column is SIDE:
            agree = (read_sides(first) == read_sides(second)).all()
        elif own.is_numeric:
            agree = first == second and match.unit == own.unit
        else:
            agree = _each_has_one_alias(read_labels(first), read_labels(second))
        if not agree:
            raise Unreadable(
                f"has both the columns {own.header} and {header}, which differ. Keep one."
            )
        return True
    return False


def _each_has_one_alias(labels: list[str], aliases: list[str]) -> bool:
    """A ticker and an ISIN agree if no ticker has two ISINs, and no ISIN lacks its ticker."""
    pairs = {(label, alias) for label, alias in zip(labels, aliases, strict=True) if alias}
    return len(pairs) == len({label for label, _ in pairs if label})


def _check_title(title: str, kind: TableKind, found: Found) -> None:
    """A title such as "Times in minutes" is not read, so the header must settle its subject."""
    without_unit = [own.column.content for own in found.values() if not own.unit]
    for word in _TELLING_WORD.findall(normalise(title)):
        if word == "sell":
            is_unsettled = SIDE in kind.columns and SIDE.name not in found
        elif word in TIME_UNITS:
            is_unsettled = DURATION in without_unit
        else:
            is_unsettled = word == "lots" or any(word in content.units for content in without_unit)
        if is_unsettled:
            raise Unreadable(
                f"says {word!r} above its header, where it is not read. Put units in the header, "
                "as in time_ms, and sides in a column. Then remove the title."
            )
