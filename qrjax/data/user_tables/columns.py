"""How a kind of small table declares its columns, and the columns that several kinds share."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from qrjax._host.inputs.spelling import TIME_UNITS, by_spelling, normalise
from qrjax._host.inputs.zones import split_zone
from qrjax.data.user_tables.currencies import CURRENCIES, respell_minor_units


class Content(NamedTuple):
    """What a column holds."""

    expected: str
    """How a message calls it, as in "a number of shares"."""
    units: Mapping[str, float | None] = {}
    """The factor for each word that may end a header or a cell. A word with None has no factor,
    as the USD of a price has none, and may end only a header."""
    is_whole: bool = False


class HeaderMatch(NamedTuple):
    """How a header names a column."""

    rank: int
    """Of several headers that name one column, that of the lowest rank is read."""
    unit: str
    """What follows the name in the header. It may be no unit that the column knows."""


class Column(NamedTuple):
    name: str
    """Its name in the manual, with its usual unit."""
    synonyms: str
    """The names that it goes by, without units and with spaces between them. The best is first."""
    content: Content
    words: Mapping[str, float] = {}
    """The numbers that words in its cells stand for."""
    may_name_zone: bool = False
    """Whether its header may hold a time zone, as Time (CT) does."""

    def match(self, header: str) -> HeaderMatch | None:
        """Match a header that begins with one of its names.

        >>> TIME.match("Elapsed (in ms)")
        HeaderMatch(rank=2, unit='ms')
        """
        match = self._match_name(header)
        if not self.may_name_zone or (match and self.knows(match.unit)):
            return match
        without_zone = self._match_name(split_zone(header).rest)
        if not without_zone:
            return match
        # A header with a zone ranks after all those without one.
        return without_zone._replace(rank=without_zone.rank + 1 + len(self.synonyms.split()))

    def knows(self, unit: str) -> bool:
        return not unit or unit in self.content.units

    def _match_name(self, header: str) -> HeaderMatch | None:
        words = snake_case(header)
        matches = []
        for rank, synonym in enumerate(self.synonyms.split()):
            name = synonym.replace("_", "_?")
            found = re.fullmatch(f"{name}(?:_(?:in_)?(?P<unit>.+))?", words)
            if found:
                matches.append(HeaderMatch(-1 if words == self.name else rank, found["unit"] or ""))
        # The longest name holds, so that order_qty is not an order in the unit qty.
        return min(matches, key=lambda match: len(match.unit), default=None)


class TableKind(NamedTuple):
    """The columns of one kind of table. Any other column is refused, unless it is harmless."""

    required: tuple[Column, ...]
    optional: tuple[Column, ...] = ()
    any_of: tuple[Column, ...] = ()
    """A table needs at least one of these."""
    harmless: str = ""
    """The names of columns that cannot change this kind's answer, as `is_among` takes them."""
    refused: Mapping[str, str] = {}
    """For names in the same form, what a message should tell the user to do instead."""

    @property
    def columns(self) -> tuple[Column, ...]:
        return (*self.required, *self.any_of, *self.optional)


def snake_case(header: str) -> str:
    """Spell a header in the one way in which names are compared.

    >>> snake_case("Time (ms)"), snake_case("timeMs"), snake_case("Price GBp")
    ('time_ms', 'time_ms', 'price_gbx')
    """
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", respell_minor_units(header))
    # A sign that could not be decoded stays a word, since it may have been a unit.
    return "_".join(re.findall(r"[^\W_]+|[%$€£\ufffd]", normalise(spaced)))


def is_among(header: str, names: str) -> bool:
    """Tell whether a header is one of `names`, which are patterns with spaces between them.

    >>> [is_among(x, "trader stop_.*") for x in ("TraderID", "Stop Px", "trade")]
    [True, True, False]
    """
    if not names:
        return False
    patterns = "|".join(names.replace("_", "_?").split())
    endings = "|".join(LABEL.units)
    return bool(re.fullmatch(f"({patterns})(_?({endings}))?", snake_case(header)))


PERCENT_UNITS = by_spelling({0.01: "% pct percent"})
_BASIS_POINT_NAMES = "bp bps basis_points"
BASIS_POINT_UNITS = by_spelling({1: _BASIS_POINT_NAMES}) | dict.fromkeys(PERCENT_UNITS, 100)
_MULTIPLES = by_spelling({1000: "k 000 000s thousands", 1_000_000: "m mm mn millions"})
_SHARE_UNITS = by_spelling({1: "share shares shs signed contracts", 1000: "k_shares"})

LABEL = Content("a name", by_spelling({None: "id code name no number ref desc flag ind"}))
NUMBER = Content("a number")
RATIO = Content("a number", PERCENT_UNITS | by_spelling({1e-4: _BASIS_POINT_NAMES}))
BASIS_POINTS = Content("a number of basis points", BASIS_POINT_UNITS)
TICKS = Content("a number of ticks", by_spelling({1: "tick ticks"}))
VOLUME = Content("a number of shares", _SHARE_UNITS | _MULTIPLES)
QUANTITY = VOLUME._replace(is_whole=True)
DURATION = Content(
    "a duration such as 90, 90s or 00:01:30",
    TIME_UNITS | by_spelling({None: "hh_mm_ss h_mm_ss hhmmss utc gmt"}),
)
PRICE = Content("a price", dict.fromkeys([*CURRENCIES, "currency", "local"]))
AMOUNT = Content("a sum of money", {**PRICE.units, **_MULTIPLES})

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
"""The columns that say nothing of what a row means, in a table of any kind."""
