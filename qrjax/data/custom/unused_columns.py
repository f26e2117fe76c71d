"""Columns that play no role are refused if they sort the rows into kinds, and never passed over."""

import re

import numpy as np
import pyarrow as pa

from qrjax._host.display import listing
from qrjax.data.files.cells import Cells
from qrjax.data.tally import Unreadable

_MEANINGS = (
    ("currency", "currency ccy curr crncy"),
    ("correction", "correction corr corrected cancel cancelled canceled bust busted error deleted"),
    (
        "condition",
        "condition conditions cond conds scond qualifier qualifiers status state phase mode "
        "session auction cross dark hidden otc trf off mmt block halt halted indicative firm",
    ),
    ("venue", "venue exchange exch ex exg mic market mkt publisher source feed mpid"),
    (
        "symbol",
        "symbol sym ticker instrument inst isin ric cusip sedol figi permno security secid stock "
        "contract expiry expiration maturity strike product pair asset underlying suffix code",
    ),
    ("condition", "flag flags type indicator"),
)
"""The words in a column's name that tell what it says of a row, the more telling ones first."""
OF_BOOKS = ("symbol", "venue", "currency")
"""The meanings that tell one book from another."""

_SIDES = "side aggressor taker initiator direction buyer seller maker buy sell bs bid ask offer"
"""The book itself gives a trade its side, and a best quote is one whichever venue set it."""
_AMOUNTS = "time timestamp ts date price px size qty volume count seq sequence value cap"
"""A name with one of these words is that of a number, which sorts no rows into kinds."""
_TERMS = "currency ccy expiry expiration maturity strike"
"""These keep their meaning beside an amount, as in strike_price. Others do not: exchange_time."""
_PLAIN_VALUES = "buy sell bid ask trade quote update snapshot add cancel modify delete"
"""Values that only say what the book shows anyway."""
_MOST_LABELS = 20


def meaning_of(column: str) -> str | None:
    """Guess from its name what a column says of a row, as one of the keys of `_MEANINGS`."""
    words = set(re.findall("[a-z]+", column))
    if words.intersection(_AMOUNTS.split()) and not words.intersection(_TERMS.split()):
        return None
    for meaning, telling in _MEANINGS:
        # Names such as SecurityID and TradeType have lost their capitals by now.
        known = rf"(trade|quote|sale|is|trading)?({'|'.join(telling.split())})(id|code|name)?"
        if any(re.fullmatch(known, word) for word in words):
            return meaning
    return None


def is_harmless(column: str) -> bool:
    """Whether a column only tells of sides, or has no name to tell by."""
    words = set(re.findall("[a-z]+", column))
    if not words:
        return True
    says_more = meaning_of(column) in ("condition", "correction") and "flag" not in words
    return bool(words.intersection(_SIDES.split())) and not says_more


class UnusedColumns:
    """Watches one table's columns, batch after batch. One with a single value changes nothing."""

    def __init__(self, names: list[str]) -> None:
        self._values = {name: set[str]() for name in names}
        """The values met so far in each column that is still watched."""

    def check(self, cells: Cells) -> None:
        for name, values in list(self._values.items()):
            if not values and not meaning_of(name) and not _holds_labels(cells, name):
                del self._values[name]
                continue
            index, texts = cells.labels(name)
            values.update(texts[n] for n in np.unique(index))
            are_plain = all(value.lower() in ("", *_PLAIN_VALUES.split()) for value in values)
            if len(values) > 1 and not are_plain:
                raise Unreadable(_refusal(name, values))


def _holds_labels(cells: Cells, name: str) -> bool:
    """Whether every row has one of a few words, as with symbols under a name in any language."""
    column = cells.column(name)
    is_text = pa.types.is_string(column.type) or pa.types.is_large_string(column.type)
    if not is_text or column.null_count:
        return False
    labels = column.unique()
    if len(labels) > min(_MOST_LABELS, len(cells) / 4):
        return False
    starts_with_letter = re.compile(r"\s*[^\W\d]")
    return all(starts_with_letter.match(label) for label in labels.to_pylist())


def _refusal(name: str, values: set[str]) -> str:
    meaning = meaning_of(name)
    shown = listing({value[:20] or "none" for value in values})
    cures = [
        f"--columns 'keep:{name}=A|B' with the values of the rows that count",
        f"--columns 'keep:{name}=*' if all do",
    ]
    if meaning in ("symbol", None):
        cures.insert(0, f"--columns symbol={name} and --symbol if these are instruments")
    elif meaning == "venue":
        cures.insert(0, f"--columns venue={name} and --publisher to read one venue")
    return (
        f"has the column {name}, whose values ({shown}) may be each row's {meaning or 'kind'}, "
        f"and qrjax does not know which rows are continuous trading on one book. Give "
        f"{', or '.join(cures)}."
    )
