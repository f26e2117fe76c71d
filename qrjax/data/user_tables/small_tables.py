"""The one reader of users' small tables: orders, fills, schedules, curves, profiles and prices.

A caller declares its columns as a `TableKind`, opens a `SmallTable`, and asks it for values:

    table = SmallTable("orders.csv", TableKind(required=(SHARES,), optional=(SIDE, SYMBOL)))
    table.require_one(SYMBOL, "Keep the rows of one asset.")
    shares = table.signed(SHARES, table.numbers(SHARES))
"""

import functools
import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

import numpy as np
from jaxtyping import Bool, Float64

from qrjax._host.inputs.spelling import Misspelt
from qrjax.data.files.cells import naming_the_encoding
from qrjax.data.tally import Unreadable
from qrjax.data.user_tables import cell_values
from qrjax.data.user_tables.columns import (
    AMOUNT,
    CURRENCY,
    PRICE,
    SIDE,
    Column,
    TableKind,
    is_among,
)
from qrjax.data.user_tables.currencies import (
    CURRENCIES,
    DOLLAR,
    Currency,
    currency_of,
    split_currency,
)
from qrjax.data.user_tables.grids import read_grid, source_label
from qrjax.data.user_tables.header import find_columns, likeness_to_a_header
from qrjax.errors import QrjaxError

Values = Float64[np.ndarray, " rows"]
RowMask = Bool[np.ndarray, " rows"]


class SmallTable:
    """A file, a frame or a dict, read as a table of one `kind`. Messages begin with `label`.

    An optional column that the table lacks reads as empty cells.
    """

    def __init__(self, source: object, kind: TableKind, label: str = "") -> None:
        self.label = label or source_label(source)
        with naming(self.label):
            self._grid = read_grid(source, functools.partial(likeness_to_a_header, kind))
            self._found = find_columns(self._grid, kind)

    def __contains__(self, column: Column) -> bool:
        return column.name in self._found

    def __len__(self) -> int:
        return len(self._grid.rows)

    def header(self, column: Column) -> str:
        """Give the column's name as the table writes it."""
        return self._found[column.name].header

    def unit(self, column: Column) -> str:
        """Give the unit that the column's header names, or nothing."""
        return self._found[column.name].unit

    def factor(self, column: Column) -> float | None:
        """Give the factor of that unit, by which `numbers` multiplies the cells."""
        return column.content.units.get(self.unit(column))

    def where(self, row: int) -> str:
        """Say where a row is in its source, as in "line 22"."""
        return self._grid.places[row]

    def keep(self, rows: RowMask) -> None:
        """Drop all other rows from this table."""
        self._grid.rows[:] = itertools.compress(self._grid.rows, rows)
        self._grid.places[:] = itertools.compress(self._grid.places, rows)

    # Reading a column

    def texts(self, column: Column) -> list[str]:
        """Give the cells as they are written."""
        if column not in self:
            return [""] * len(self)
        return self._grid.cells(self._found[column.name].position)

    def other_columns(self) -> dict[str, list[str]]:
        """Give the cells of the harmless columns, under their headers."""
        declared = {own.position for own in self._found.values()}
        return {
            header: self._grid.cells(position)
            for position, header in enumerate(self._grid.header)
            if header and position not in declared
        }

    def labels(self, column: Column) -> list[str]:
        """Read names, codes or ids in upper case, so that they compare. A missing one is empty."""
        return cell_values.read_labels(self.texts(column))

    def is_any(self, column: Column, names: str) -> RowMask:
        """Tell whether each cell is one of `names`, which are patterns with spaces between them."""
        labels = self.labels(column)
        matching = {label for label in set(labels) if label and is_among(label, names)}
        return np.array([label in matching for label in labels], bool)

    def numbers(self, column: Column, blank: float | None = None) -> Values:
        """Read shares, seconds, or prices as written. A missing one is `blank`, or else refused."""
        if column not in self and blank is not None:
            return np.full(len(self), blank, float)
        texts = self.texts(column)
        reader = cell_values.NumberReader(
            column=column,
            header_factor=self.factor(column) or 1,
            is_typed=self._found[column.name].position in self._grid.typed,
            delimiter=self._grid.delimiter,
            table_marks=lambda: self._decimal_marks,
        )
        values: dict[str, float] = {}
        for text in dict.fromkeys(texts):
            if blank is not None and cell_values.is_missing_number(text):
                values[text] = blank
                continue
            try:
                values[text] = reader.read(text)
            except Misspelt as error:
                expected = f"where {column.content.expected} is expected."
                self.refuse(column, texts.index(text), f"which {error}" if error.args else expected)
        return np.array([values[text] for text in texts], float)

    def sides(self, column: Column = SIDE) -> Values:
        """Give +1 for each buy and −1 for each sale."""
        signs = cell_values.read_sides(self.texts(column))
        problem = "which is a side other than buy or sell, 1 or -1, or FIX's 1, 2, 5 and 6."
        self.require(column, signs != 0, problem)
        return signs

    def signed(self, column: Column, sizes: Values, side: Column = SIDE) -> Values:
        """Make a column's `sizes` negative for sales. They may have signs, or sides, or both."""
        if side not in self:
            return sizes
        signs = self.sides(side)
        if (sizes < 0).any():
            contradicts = signs * sizes < 0  # a missing size does not
            self.require(column, ~contradicts, "whose sign is not that of its side.")
        return signs * np.abs(sizes)

    def currencies(self) -> list[Currency | None]:
        """Give the currency of each row's prices, which a column, a header or a cell may name."""
        currencies = [currency_of(text) for text in self.texts(CURRENCY)]
        is_read = np.array([currency is not None for currency in currencies])
        problem = "where a code such as USD or GBp is expected."
        self.require(CURRENCY, is_read | self._is_blank(CURRENCY), problem)
        for own in self._found.values():
            if own.column.content not in (PRICE, AMOUNT):
                continue
            for row, text in enumerate(self.texts(own.column)):
                in_header = CURRENCIES.get(own.unit) if text else None
                for named in (in_header, split_currency(text).currency):
                    if named:
                        currencies[row] = self._reconcile(own.column, row, currencies[row], named)
        return currencies

    def prices(self, column: Column, near: float, blank: float | None = None) -> Values:
        """Read one asset's prices, in the unit of a market that trades `near` a price."""
        named = sorted({currency for currency in self.currencies() if currency})
        if len(named) > 1:
            self.fail(f"has prices in both {named[0]} and {named[1]}. Keep the rows of one asset.")
        prices = self.numbers(column, blank)
        per_major = named[0].per_major if named else 1
        # Pence are taken for those of a market in pounds if they are nearer to 100 times its price.
        highest = np.nanmax(np.abs(prices), initial=0)
        is_market_in_major = highest > abs(near) * math.sqrt(per_major)
        return prices / per_major if is_market_in_major else prices

    # Refusals. Each `problem` continues a sentence, and each `fix` is one.

    def fail(self, problem: str) -> NoReturn:
        """Refuse the table as a whole."""
        raise QrjaxError(f"{self.label} {naming_the_encoding(problem)}")

    def refuse(self, column: Column, row: int, problem: str) -> NoReturn:
        """Refuse the table for one cell, which the message shows with its column and its line."""
        own = self._found[column.name]
        self.fail(f"has {self._grid.describe(own.position, row, own.header)}, {problem}")

    def require(self, column: Column, holds: RowMask, problem: str) -> None:
        """Refuse the first cell for which `holds` is false."""
        if not np.all(holds):
            self.refuse(column, int(np.argmin(holds)), problem)

    def require_one(self, column: Column, fix: str) -> None:
        """Refuse a column with two different labels."""
        labels = sorted(set(self.labels(column)) - {""})
        if len(labels) > 1:
            self.fail(f"has both {labels[0]} and {labels[1]} in {self.header(column)}. {fix}")

    def require_distinct(self, column: Column, fix: str) -> None:
        """Refuse a column in which a label comes twice."""
        seen = set()
        for row, label in enumerate(self.labels(column)):
            if label and label in seen:
                self.refuse(column, row, f"as an earlier row does. {fix}")
            seen.add(label)

    def require_among(self, column: Column, allowed: str, problem: str) -> None:
        """Refuse a cell that is neither empty nor one of `allowed`, as `is_any` takes them."""
        self.require(column, self._is_blank(column) | self.is_any(column, allowed), problem)

    def _is_blank(self, column: Column) -> RowMask:
        return np.array(self.labels(column)) == ""

    @functools.cached_property
    def _decimal_marks(self) -> set[str]:
        marks = set()
        for own in self._found.values():
            if own.is_numeric:
                marks |= cell_values.decimal_marks(self.texts(own.column))
        return marks

    def _reconcile(
        self, column: Column, row: int, known: Currency | None, named: Currency
    ) -> Currency:
        """Give a row's currency, from what was `known` of it and what this cell has `named`."""
        if column.content is AMOUNT:  # it is in pounds, also where the prices are in pence
            agree = not known or named.may_be(Currency(known.code)) or known.may_be(named)
            if named.per_major > 1 or not agree:
                self.refuse(column, row, "which is not in that row's major currency. Give shares.")
            return known or named
        if known is None:
            return named
        if not known.may_be(named) and not named.may_be(known):
            fix = "Give all of its prices in one unit, and name that."
            self.refuse(column, row, f"which is in {named}, and the row also says {known}. {fix}")
        return named if known == DOLLAR else known


@contextmanager
def naming(label: str) -> Iterator[None]:
    """Put a table's name before the text of an `Unreadable`."""
    try:
        yield
    except Unreadable as error:
        raise QrjaxError(f"{label} {naming_the_encoding(str(error))}") from None
