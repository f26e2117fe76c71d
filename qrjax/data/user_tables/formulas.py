"""Text in a csv that a spreadsheet would run as a formula, and the apostrophe that prevents it."""

import re

import pandas as pd

# Text that has such an apostrophe already gets another, so that reading can always take one off.
_FORMULA = re.compile(r"'*\s*[-=+@－＝＋＠]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def escape_formulas(frame: pd.DataFrame) -> pd.DataFrame:
    """Make a copy to write as csv, whose headers and text cells stay text in a spreadsheet."""
    texts = frame.select_dtypes(exclude=["number", "bool", "datetime", "datetimetz", "timedelta"])
    copy = frame.copy()
    for name in texts:
        copy[name] = texts[name].astype(object).map(_escape, na_action="ignore")
    return copy.rename(columns=_escape)


def unescape_formula(cell: str) -> str:
    """Take off the apostrophe that `escape_formulas` has put on a cell.

    >>> [unescape_formula(cell) for cell in ("'=1+1", "'s", "-5")]
    ['=1+1', "'s", '-5']
    """
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _escape(cell: object) -> object:
    if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell):
        return f"'{cell}"
    return cell
