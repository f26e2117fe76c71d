"""How a kind of small table declares its columns, and the columns that several kinds share."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from qrjax._host.inputs.spelling import UNITS, folded
from qrjax._host.inputs.zones import split_zone
from qrjax.data.user_tables.currencies import CURRENCIES, caseless


class Content(NamedTuple):
    """What a column holds."""

    expected: str
    """For messages, as in "a number of shares"."""
    units: Mapping[str, float | None] = {}
    """The factor for each word that may end a header or a cell. None is a word that is no unit."""
    is_whole: bool = False


class Match(NamedTuple):
    rank: int
    """How far down a column's names the header is."""
    unit: str
    """What follows that name in the header."""


class Column(NamedTuple):
    name: str
    """As the manual spells it, with its usual unit."""
    synonyms: str
    """Each name that it goes by, without a unit. An earlier one is preferred."""
    content: Content
    words: Mapping[str, float] = {}
    """Cells that stand for numbers."""
    may_name_zone: bool = False

    def match(self, header: str) -> Match | None:
        """If the header begins with one of its names. The rest may be no unit that it knows."""
        found = self._match(header)
        if not self.may_name_zone or (found and self.knows(found.unit)):
            return found
        bare = self._match(split_zone(header)[0])
        return Match(bare.rank + 1 + len(self.synonyms.split()), bare.unit) if bare else found

    def knows(self, unit: str) -> bool:
        return not unit or unit in self.content.units

    def _match(self, header: str) -> Match | None:
        words = plain(header)
        matches = []
        for rank, synonym in enumerate(self.synonyms.split()):
            found = re.fullmatch(synonym.replace("_", "_?") + "(?:_(?:in_)?(.+))?", words)
            if found:
                matches.append(Match(-1 if words == self.name else rank, found[1] or ""))
        return min(matches, key=lambda match: len(match.unit), default=None)


class TableKind(NamedTuple):
    """The columns of one kind of table. Any other is refused, unless it is harmless in all."""

    required: tuple[Column, ...]
    """A file with no header has just these, in this order."""
    optional: tuple[Column, ...] = ()
    any_of: tuple[Column, ...] = ()
    """It needs at least one of these."""
    harmless: str = ""
    """The names of columns that cannot change this kind's answer, as `is_among` takes them."""
    refused: Mapping[str, str] = {}
    """What to do instead, for names of the same form."""

    @property
    def columns(self) -> tuple[Column, ...]:
        return (*self.required, *self.any_of, *self.optional)


def plain(header: str) -> str:
    """Both "Time (ms)" and "timeMs" become time_ms."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", caseless(header))
    return "_".join(re.findall(r"[^\W_]+|[%$€£\ufffd]", folded(spaced)))


def is_among(header: str, names: str) -> bool:
    """Whether a header is one of `names`, which are patterns with spaces between them.

    >>> [is_among(x, "trader stop_.*") for x in ("TraderID", "Stop Px", "trade")]
    [True, True, False]
    """
    patterns = "|".join(names.replace("_", "_?").split())
    labels = "|".join(LABEL.units)
    return bool(names and re.fullmatch(f"({patterns})(_?({labels}))?", plain(header)))


LABEL = Content(
    "a name", dict.fromkeys(["id", "code", "name", "no", "number", "ref", "desc", "flag", "ind"])
)
NUMBER = Content("a number")
PERCENT_UNITS = dict.fromkeys(["%", "pct", "percent"], 0.01)
RATIO = Content("a number", PERCENT_UNITS | dict.fromkeys(["bp", "bps", "basis_points"], 1e-4))
MULTIPLES = {
    **dict.fromkeys(["k", "000", "000s", "thousands"], 1000),
    **dict.fromkeys(["m", "mm", "mn", "millions"], 1_000_000),
}
_SHARE_UNITS = dict.fromkeys(["share", "shares", "shs", "signed", "contracts"], 1)
VOLUME = Content("a number of shares", _SHARE_UNITS | MULTIPLES | {"k_shares": 1000})
QUANTITY = VOLUME._replace(is_whole=True)
DURATION = Content(
    "a duration such as 90, 90s or 00:01:30",
    UNITS | dict.fromkeys(["hh_mm_ss", "h_mm_ss", "hhmmss", "utc", "gmt"]),
)
PRICE = Content("a price", dict.fromkeys([*CURRENCIES, "currency", "local"]))
AMOUNT = Content("a sum of money", {**PRICE.units, **MULTIPLES})

TIME = Column(
    "time_s", "time t elapsed offset timestamp datetime seconds", DURATION, may_name_zone=True
)
DATE = Column("date", "date day trade_date trading_day trading_date", LABEL, may_name_zone=True)
ZONE = Column("tz", "tz time_zone zone", LABEL)
SHARES = Column(
    "shares", "shares signed_shares quantity qty order_qty order_quantity size order_size", QUANTITY
)
SIDE = Column("side", "side order_side direction buy_sell b_s action way", LABEL)
SYMBOL = Column(
    "symbol",
    "symbol ticker sym sym_root instrument stock security ric isin cusip sedol figi bbg "
    "bbg_ticker bloomberg_ticker contract asset product company issuer",
    LABEL,
)
CURRENCY = Column("currency", "currency ccy crncy curr price_currency trade_currency", LABEL)
VENUE = Column("venue", "venue exchange exch mic last_mkt", LABEL)
STATUS = Column("status", "status order_status ord_status state", LABEL)
ORDER_TYPE = Column("order_type", "order_type ord_type type kind", LABEL)
ORDER_ID = Column("order_id", "order_id order_no order_number order_ref cl_ord_id", LABEL)

HARMLESS = (
    r"^$ 0 unnamed.* index(_\d+)? level_0 row line n no nr number id ref name label tag text "
    r"child slice step seq(uence)?(_num)? msg_seq_num (parent|child|client)(_order)? "
    r"cl_ord order_id notes?_.* (.*_)?(note|comment|remark|description|memo|reason)s? source "
    r"trader user owner pm manager analyst account acct desk book fund portfolio basket list "
    r"(exec_)?broker counterparty (sender|target)_comp sector industry country region"
)
"""Columns that say nothing of what a row means, in a table of any kind."""
