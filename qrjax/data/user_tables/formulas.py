"""Text in a csv that a spreadsheet would run as a formula, and the apostrophe that prevents it."""

import re

import pandas as pd

# Text that has such an apostrophe already gets another, so that reading can always take one off.
_FORMULA = re.compile(r"'*\s*[-=+@－＝＋＠]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def guarded(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy to write as csv, whose headers and cells of text stay text in a spreadsheet."""
    texts = frame.select_dtypes(exclude=["number", "bool", "datetime", "datetimetz", "timedelta"])
    copy = frame.copy()
    for name in texts:
        copy[name] = texts[name].astype(object).map(_guarded_cell, na_action="ignore")
    return copy.rename(columns=_guarded_cell)


def unguarded(cell: str) -> str:
    """The text that a cell of a `guarded` table stands for.

    >>> [unguarded(cell) for cell in ("'=1+1", "'s", "-5")]
    ['=1+1', "'s", '-5']
    """
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _guarded_cell(cell: object) -> object:
    is_formula = isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if is_formula else cell
