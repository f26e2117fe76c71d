"""The one reader of users' small tables: orders, fills, schedules, curves, profiles and prices.

Every column is used, declared harmless, or refused by its name.
"""

import functools
import itertools
import re
from typing import NamedTuple, NoReturn

import numpy as np
from jaxtyping import Bool, Float64

from qrjax._host.inputs.spelling import SIDES, UNITS, Misspelt, folded, side_of
from qrjax.data.tally import Unreadable
from qrjax.data.user_tables.cell_numbers import NumberReader, decimal_marks
from qrjax.data.user_tables.columns import (
    AMOUNT,
    CURRENCY,
    DURATION,
    HARMLESS,
    LABEL,
    PRICE,
    SIDE,
    Column,
    TableKind,
    is_among,
    plain,
)
from qrjax.data.user_tables.currencies import (
    CURRENCIES,
    DOLLAR,
    Currency,
    currency_of,
    split_currency,
)
from qrjax.data.user_tables.grids import read_grid, source_label
from qrjax.errors import QrjaxError

Values = Float64[np.ndarray, " rows"]
Rows = Bool[np.ndarray, " rows"]

_MISSING = {"", "-", "nan", "n/a", "#n/a", "null", "none", "<na>"}
_FIX_SIDES = {"1": 1, "2": -1, "5": -1, "6": -1}
"""Buy, sell, sell short and sell short exempt. Desks give 0, 3 and 4 meanings of their own."""
_UNIT_IN_A_TITLE = re.compile(
    r"\b(ms|(?:milli|micro|nano)seconds|minutes|hours|thousands|millions|lots|bps|pence|sell)\b"
)


class _Found(NamedTuple):
    column: Column
    at: int
    """Its place in the header."""
    unit: str


class SmallTable:
    """A file, a frame or a dict, read as a table of one `kind`. Messages begin with `label`."""

    def __init__(self, source: object, kind: TableKind, label: str = "") -> None:
        self.label = label or source_label(source)
        self._kind = kind
        try:
            self._grid = read_grid(source, self._likeness_to_a_header)
        except Unreadable as error:
            raise QrjaxError(f"{self.label} {error}") from error
        self._header = self._grid.header or self._implied_header()
        self._found = {found.column.name: found for found in map(self._find, kind.columns) if found}
        self._check_needed_columns()
        self._take_row_of_units()
        if not self._grid.rows:
            self.fail("has no rows.")
        self._check_widths()
        self._check_other_columns()
        self._check_title()

    def __contains__(self, column: Column) -> bool:
        return column.name in self._found

    def __len__(self) -> int:
        return len(self._grid.rows)

    def header(self, column: Column) -> str:
        return self._header[self._found[column.name].at]

    def unit(self, column: Column) -> str:
        """The unit that its header names, or nothing."""
        return self._found[column.name].unit

    def factor(self, column: Column) -> float | None:
        """Of that unit."""
        return column.content.units.get(self.unit(column))

    def where(self, row: int) -> str:
        return self._grid.places[row]

    def keep(self, rows: Rows) -> None:
        self._grid.rows[:] = itertools.compress(self._grid.rows, rows)
        self._grid.places[:] = itertools.compress(self._grid.places, rows)

    # Reading a column. One that the table lacks is read as empty cells.

    def texts(self, column: Column) -> list[str]:
        """As they are written."""
        return self._cells(self._found[column.name].at) if column in self else [""] * len(self)

    def labels(self, column: Column) -> list[str]:
        """Names, codes or ids, in upper case so that they compare. A missing one is empty."""
        return _labels(self.texts(column))

    def numbers(self, column: Column, blank: float | None = None) -> Values:
        """In shares, seconds, or prices as written. A missing one is `blank`, or else refused."""
        texts = self.texts(column)
        factor = (self.factor(column) if column in self else None) or 1
        read = NumberReader(column, factor, texts, self._grid.delimiter, lambda: self._marks)
        values: dict[str, float] = {}
        for text in dict.fromkeys(texts):
            if blank is not None and text.lower() in {*_MISSING, "na"}:
                values[text] = blank
                continue
            try:
                values[text] = read(text)
            except Misspelt as error:
                expected = f"where {column.content.expected} is expected."
                self.refuse(column, texts.index(text), f"which {error}" if error.args else expected)
        return np.array([values[text] for text in texts], float)

    def sides(self, column: Column = SIDE) -> Values:
        """+1 for a buy and −1 for a sale."""
        signs = _signs(self.texts(column))
        problem = "which is a side other than buy or sell, 1 or -1, or FIX's 1, 2, 5 and 6."
        self.require(column, signs != 0, problem)
        return signs

    def signed(self, column: Column, sizes: Values, side: Column = SIDE) -> Values:
        """The `sizes` in a column, negative for a sale. They have signs, or sides, or both."""
        if side not in self:
            return sizes
        signs = self.sides(side)
        if (sizes < 0).any():
            self.require(column, ~(signs * sizes < 0), "whose sign is not that of its side.")
        return signs * np.abs(sizes)

    def currencies(self) -> list[Currency | None]:
        """Of each row's prices: from a column of currencies, or their headers, or their cells."""
        currencies = [currency_of(text) for text in self.texts(CURRENCY)]
        is_read = np.array([currency is not None for currency in currencies])
        is_blank = np.array(self.labels(CURRENCY)) == ""
        self.require(CURRENCY, is_read | is_blank, "where a code such as USD or GBp is expected.")
        for column, _, unit in self._found.values():
            if column.content not in (PRICE, AMOUNT):
                continue
            for row, text in enumerate(self.texts(column)):
                for named in (text and CURRENCIES.get(unit), split_currency(text)[1]):
                    if named:
                        currencies[row] = self._agreed(column, row, currencies[row], named)
        return currencies

    def prices(self, column: Column, near: float, blank: float | None = None) -> Values:
        """Of one asset, whose market trades `near` a price. That tells if it counts in pence."""
        named = {currency for currency in self.currencies() if currency}
        if len(named) > 1:
            first, second, *_ = sorted(named)
            self.fail(f"has prices in both {first} and {second}. Keep the rows of one asset.")
        prices = self.numbers(column, blank)
        per_major = named.pop().per_major if named else 1
        is_market_in_major = np.nanmax(np.abs(prices), initial=0) > abs(near) * per_major**0.5
        return prices / per_major if is_market_in_major else prices

    # Refusals, which name the column and the line.

    def fail(self, problem: str) -> NoReturn:
        raise QrjaxError(f"{self.label} {problem}")

    def refuse(self, column: Column, row: int, problem: str) -> NoReturn:
        text = re.sub(r"(?<=\d{3})e0$", "", self.texts(column)[row])
        shown = repr(text[:40]) if text else "an empty cell"
        self.fail(f"has {shown} in {self.header(column)} on {self.where(row)}, {problem}")

    def require(self, column: Column, holds: Rows, problem: str) -> None:
        if not np.all(holds):
            self.refuse(column, int(np.argmin(holds)), problem)

    def require_one(self, column: Column, fix: str) -> None:
        labels = sorted(set(self.labels(column)) - {""})
        if len(labels) > 1:
            self.fail(f"has both {labels[0]} and {labels[1]} in {self.header(column)}. {fix}")

    def require_distinct(self, column: Column, fix: str) -> None:
        seen = set()
        for row, label in enumerate(self.labels(column)):
            if label and label in seen:
                self.refuse(column, row, f"as an earlier row does. {fix}")
            seen.add(label)

    def require_among(self, column: Column, allowed: str, problem: str) -> None:
        """Each cell is empty or one of `allowed`."""
        is_blank = np.array(self.labels(column)) == ""
        self.require(column, is_blank | self.is_any(column, allowed), problem)

    def is_any(self, column: Column, names: str) -> Rows:
        """Whether each cell is one of `names`, as `is_among` takes them."""
        labels = self.labels(column)
        verdicts = {label: bool(label) and is_among(label, names) for label in set(labels)}
        return np.array([verdicts[label] for label in labels], bool)

    def _cells(self, at: int) -> list[str]:
        return [row[at] if at < len(row) else "" for row in self._grid.rows]

    @functools.cached_property
    def _marks(self) -> set[str]:
        numeric = [found for found in self._found.values() if found.column.content is not LABEL]
        return decimal_marks(text for found in numeric for text in self._cells(found.at))

    def _agreed(self, column: Column, row: int, known: Currency | None, new: Currency) -> Currency:
        if column.content is AMOUNT:  # it is in pounds, also where the prices are in pence
            is_same = not known or new.may_be(Currency(known.code)) or known.may_be(new)
            if new.per_major > 1 or not is_same:
                self.refuse(column, row, "which is not in that row's major currency. Give shares.")
            return known or new
        if known and not (known.may_be(new) or new.may_be(known)):
            fix = "Give all of its prices in one unit, and name that."
            self.refuse(column, row, f"which is in {new}, and the row also says {known}. {fix}")
        return known if known and known != DOLLAR else new

    # Finding the columns.

    def _likeness_to_a_header(self, row: list[str]) -> int:
        score = 0
        for column in self._kind.columns:
            matches = [match for match in map(column.match, row[:300]) if match]
            score += any(column.knows(match.unit) for match in matches)
            score += 2 * (bool(matches) and column not in self._kind.optional)
        return score

    def _implied_header(self) -> list[str]:
        first = self._grid.rows[0] if self._grid.rows else ["?"]
        is_data = all(re.match(r"[-+−]?[\d.]|$", cell) or folded(cell) in SIDES for cell in first)
        return [column.name for column in self._kind.required] if is_data else []

    def _find(self, column: Column) -> _Found | None:
        matches = sorted(
            (match.rank, at, match.unit)
            for at, match in enumerate(map(column.match, self._header))
            if match and column.knows(match.unit)
        )
        # An export has all of its system's columns, and leaves empty those that do not apply.
        # Sides always do: without them, every row would be a buy.
        filled = [match for match in matches if any(self._cells(match[1]))]
        if not filled and column not in (SIDE, *self._kind.required) and self._grid.rows:
            return None
        return next((_Found(column, at, unit) for _, at, unit in filled or matches), None)

    def _check_needed_columns(self) -> None:
        kind = self._kind
        lacking = [column for column in kind.required if column not in self]
        if kind.any_of and not any(column in self for column in kind.any_of):
            lacking.append(kind.any_of[0])
        if not lacking:
            return
        for header in self._grid.header:
            self._check_unit(lacking[0], header)
        needs = ", ".join(column.name for column in (*kind.required, *kind.any_of[:1]))
        has = f", and has {', '.join(self._grid.header)[:120]}" if self._grid.header else ""
        self.fail(f"lacks the column {lacking[0].name}. It needs {needs}{has}.")

    def _check_unit(self, column: Column, header: str) -> None:
        match = column.match(header)
        if match and not column.knows(match.unit) and column.content is not LABEL:
            self.fail(f"has the column {header}, in a unit that is not known. Give {column.name}.")

    def _take_row_of_units(self) -> None:
        """A second line of the header may hold the units."""
        if not self._grid.rows:
            return
        numeric = [found for found in self._found.values() if found.column.content is not LABEL]
        units = [plain(self._cells(found.at)[0]) for found in numeric]
        are_known = all(found.column.knows(x) for found, x in zip(numeric, units, strict=True))
        if not (any(units) and are_known) or "".join(units).isdigit():
            return
        for found, unit in zip(numeric, units, strict=True):
            factors = found.column.content.units
            if unit and self.factor(found.column) not in (None, factors[unit]):
                self.refuse(found.column, 0, "which is not the unit in the header.")
            self._found[found.column.name] = found._replace(unit=unit or found.unit)
        self.keep(np.arange(len(self)) > 0)

    def _check_widths(self) -> None:
        """An unquoted 25,000 is two fields, of which the second may land in a column of notes."""
        width = len(self._header)
        numeric = {found.at for found in self._found.values() if found.column.content is not LABEL}
        used = {found.at for found in self._found.values()}
        spill = {
            at: r"\d{3}(\.\d+)?" if re.search("^$|note|comment|remark", plain(name)) else "000"
            for at, name in enumerate(self._header)
            if at - 1 in numeric and at not in used and self._grid.delimiter == ","
        }
        no_header = "" if self._grid.header else ", and no header"
        for row, place in zip(self._grid.rows, self._grid.places, strict=True):
            if any(row[width:]):
                self.fail(
                    f"has {len(row)} fields on {place} where {width} are expected{no_header}. "
                    "Write numbers without commas, and put notes that have them in quotes."
                )
            for at, digits in spill.items():
                pair = ",".join(row[at - 1 : at + 1])
                if re.fullmatch(rf"-?\d{{1,3}},{digits}", pair):
                    self.fail(
                        f"has {pair} on {place}, which is two fields. Write numbers without commas."
                    )

    def _check_other_columns(self) -> None:
        used = {found.at for found in self._found.values()}
        unknown = []
        for at, header in enumerate(self._header):
            if at in used or not any(self._cells(at)):
                continue
            labels = set(_labels(self._cells(at))) - {""}
            has_sides = "SELL" in labels and all(map(side_of, labels))
            if has_sides and SIDE in self._kind.columns and SIDE not in self:
                self.fail(f"has sides in the column {header or at + 1}. Name it side.")
            if is_among(header, f"{HARMLESS} {self._kind.harmless}") or self._is_a_repeat(at):
                continue
            for names, fix in self._kind.refused.items():
                if is_among(header, names):
                    self.fail(f"has the column {header}, which cannot be honoured. {fix}")
            for column in self._kind.columns:
                if column not in self:
                    self._check_unit(column, header)
            unknown.append(header)
        if unknown:
            self.fail(
                f"has columns that are not understood, and may change what its rows mean: "
                f"{', '.join(unknown)[:400]}. Remove those that do not, or rename them as in "
                f"note_{plain(unknown[0])[:40]}. The columns that are read are "
                f"{', '.join(column.name for column in self._kind.columns)}."
            )

    def _is_a_repeat(self, at: int) -> bool:
        """Whether a column is a used one under another name. If so, the two must agree."""
        for found in self._found.values():
            match = found.column.match(self._header[at])
            if not (match and found.column.knows(match.unit)):
                continue
            first = self._cells(found.at)
            second = self._cells(at)
            if found.column is SIDE:
                agree = (_signs(first) == _signs(second)).all()
            elif found.column.content is LABEL:  # as a ticker and an ISIN do
                pairs = {x for x in zip(_labels(first), _labels(second), strict=True) if x[1]}
                agree = len(pairs) == len({own for own, _ in pairs if own})
            else:
                agree = first == second and match.unit == found.unit
            if not agree:
                both = f"{self._header[found.at]} and {self._header[at]}"
                self.fail(f"has both the columns {both}, which differ. Keep one.")
            return True
        return False

    def _check_title(self) -> None:
        """A title such as "Times in minutes" is not read, so the header must settle its subject."""
        bare = [found.column.content for found in self._found.values() if not found.unit]
        for word in _UNIT_IN_A_TITLE.findall(folded(self._grid.title)):
            if word == "sell":
                is_unsettled = SIDE in self._kind.columns and SIDE not in self
            elif word in UNITS:
                is_unsettled = DURATION in bare
            else:
                is_unsettled = word == "lots" or any(word in content.units for content in bare)
            if is_unsettled:
                self.fail(
                    f"says {word!r} above its header, where it is not read. Put units in the "
                    "header, as in time_ms, and sides in a column. Then remove the title."
                )


def _labels(texts: list[str]) -> list[str]:
    labels = {}
    for text in set(texts):
        # A frame turns whole numbers into floats if one of them is missing.
        label = re.sub(r"^(-?\d+)\.0$", r"\1", folded(text))
        labels[text] = "" if label in _MISSING else label.upper()
    return [labels[text] for text in texts]


def _signs(texts: list[str]) -> Values:
    """Of sides, and 0 for what is none. Beside a -1, a 2 is not FIX's sale."""
    labels = _labels(texts)
    codes = {} if "-1" in labels else _FIX_SIDES
    signs = {label: codes.get(label) or side_of(label) for label in set(labels)}
    return np.array([signs[label] for label in labels], float)
