"""The layouts of vendors' tables of quotes and of trades, as data.

To read another such table, add one `Vendor` to `VENDORS`, and no other code. Give its `columns` by
role, with each name as `plain_name` spells it: in lower case, with _ for spaces. The roles are
those of `--columns` in docs/data.md, and {} stands for a level's number:

    Vendor(
        "Acme quotes",
        columns={
            "time": "stamp",
            "bid_price": "b{}",
            "bid_size": "bq{}",
            "ask_price": "a{}",
            "ask_size": "aq{}",
        },
        rules=(Rule("phase", "AUCTION", Drop.AUCTION),),
        zone="Europe/London",
    )

Best quotes alone have names without {}. The vendor's trades are a row of their own, with the roles
`trade_price` and `trade_size`:

    Vendor(
        "Acme trades",
        columns={"time": "stamp", "symbol": "tkr", "trade_price": "px", "trade_size": "qty"},
    )

No role is guessed from its usual name in a known layout, so name the symbol, the date and the venue
too if the table has them.

A layout claims every table that has its `columns`, whoever wrote it and whatever else it holds.
Without "tkr", the row above would take anyone's updates with stamp, side, px and qty for trades. So
put in `columns` all that the vendor always sends, keep `optional` for what a download may lack, and
give a `first_row` if the names are still common ones. A table takes the first layout that it fits,
so a row with more columns goes before one with fewer.

Tell users of the layout under "Known layouts" in docs/data.md. For a feed that needs code, see
`data/reading/formats.py`.
"""

import datetime as dt
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from qrjax.data.files.cells import Sheet
from qrjax.data.tally import Drop


class Rule(NamedTuple):
    """Rows that are not continuous trading on the book."""

    columns: str
    """Names with spaces between them. A rule holds only in a table that has all these columns."""
    pattern: str
    """A regular expression for the whole of the cell in each of the columns, in any case."""
    reason: Drop


@dataclass(frozen=True)
class Vendor:
    """One kind of file of one vendor."""

    name: str
    columns: Mapping[str, str]
    """The column of each role. A table that has all of these is in this layout."""
    optional: Mapping[str, str] = field(default_factory=dict)
    """Further columns by role, which a download may lack."""
    first_row: Mapping[str, str] = field(default_factory=dict)
    """Patterns that the first row must fit, where other tables may have the same names."""
    rules: tuple[Rule, ...] = ()
    """Of those that hold for a row, the first gives the reason in the account."""
    zone: str | None = None
    """The time zone of its times, if they are local."""
    calendar: str | None = None
    """Its exchange's name in `exchange_calendars`, if the table does not name one."""
    round_lots_until: dt.date | None = None
    """Before this date its quotes' sizes count round lots of 100 shares."""
    is_consolidated: bool = False
    """Whether its best quotes are those of all venues together."""
    is_by_venue: bool = False
    """Whether each row is one venue's best quotes, of which those of all venues can be made."""
    has_untimed_rows: bool = False
    """Whether a row may have the time 0, and is then as old as the row before."""
    change_kind: str | None = None
    """The `kind` of the updates whose size is a change, and not the new total."""

    @property
    def holds_trades(self) -> bool:
        return "trade_price" in self.columns


PARTNERS = (("QTE_", "TRD_"), ("_NBBO_", "_TRADE_"))
"""What alone differs between the names of a vendor's file of quotes and of its file of trades."""

_NEW_YORK = "America/New_York"
_SIZES_IN_SHARES = dt.date(2025, 11, 3)
"""The day from which the US consolidated feeds state the sizes of quotes in shares."""


def _tape_trades(exchange: str, condition: str, correction: str) -> tuple[Rule, ...]:
    """Give the rules of the US consolidated tape, which Daily TAQ and WRDS pass on."""
    return (
        # 1 has the corrected trade at its original time. The rest are errors and their notices.
        Rule(correction, r"(?!0*[01]?(\.0)?$).*", Drop.CORRECTED),
        Rule(exchange, "D", Drop.HIDDEN),  # FINRA, to which trades off the exchanges are reported
        Rule(condition, ".*[MQ9].*", Drop.NOTICE),  # official opens and closes repeat a cross
        Rule(condition, ".*[O56X].*", Drop.AUCTION),
        # All but regular, automatic, sweep, odd lot and extended hours: late, average price...
        Rule(condition, ".*[^@EFIT ].*", Drop.SPECIAL),
    )


def _tape_quotes(condition: str, cancel: str) -> tuple[Rule, ...]:
    return (
        Rule(condition, "[^ABHORWY]", Drop.NOT_FIRM),
        Rule(cancel, "B", Drop.NOT_FIRM),
    )


def _any_of(*codes: int) -> str:
    """Build a pattern for a list of numbers that has one of these."""
    return rf"(.*[^\d.])?({'|'.join(map(str, codes))})(\D.*)?"


_TAQ_ROW = {"time": r"\d{14,15}"}  # HHMMSS and nine digits
_TAQ_QUOTES = _tape_quotes("quote_condition", "quote_cancel_correction")
_WRDS = {"date": "date", "symbol": "sym_root", "suffix": "sym_suffix", "nanos": "time_m_nano"}
_WRDS_QUOTES = _tape_quotes("qu_cond", "qu_cancel")
_POLYGON_ORDINARY = (0, 3, 12, 14, 37, 41)
"""Polygon's codes for regular, automatic, extended hours, sweep, odd lot and exempt trades."""
_POLYGON_SPECIAL = [code for code in range(55) if code not in _POLYGON_ORDINARY]
_POLYGON_ROW = {"ticker": "(?!O:).*"}  # its options have other codes and units

VENDORS = (
    Vendor(
        "Daily TAQ NBBO",
        # Bid_Price and Offer_Price are those of the venue whose quote caused the row.
        columns={
            "time": "time",
            "bid_price": "best_bid_price",
            "bid_size": "best_bid_size",
            "ask_price": "best_offer_price",
            "ask_size": "best_offer_size",
        },
        optional={"symbol": "symbol"},
        first_row=_TAQ_ROW,
        rules=_TAQ_QUOTES,
        zone=_NEW_YORK,
        calendar="XNYS",
        round_lots_until=_SIZES_IN_SHARES,
        is_consolidated=True,
    ),
    Vendor(
        "Daily TAQ quotes",
        columns={
            "time": "time",
            "venue": "exchange",
            "bid_price": "bid_price",
            "bid_size": "bid_size",
            "ask_price": "offer_price",
            "ask_size": "offer_size",
        },
        optional={"symbol": "symbol"},
        first_row=_TAQ_ROW | {"exchange": "[A-Z]"},
        rules=_TAQ_QUOTES,
        zone=_NEW_YORK,
        calendar="XNYS",
        round_lots_until=_SIZES_IN_SHARES,
        is_by_venue=True,
    ),
    Vendor(
        "Daily TAQ trades",
        columns={
            "time": "time",
            "venue": "exchange",
            "trade_price": "trade_price",
            "trade_size": "trade_volume",
        },
        optional={"symbol": "symbol"},
        first_row=_TAQ_ROW | {"exchange": "[A-Z]"},
        rules=_tape_trades("exchange", "sale_condition", "trade_correction_indicator"),
        zone=_NEW_YORK,
        calendar="XNYS",
    ),
    Vendor(
        "WRDS complete_nbbo",
        columns={
            "time": "time_m",
            "bid_price": "best_bid",
            "bid_size": "best_bidsizeshares",
            "ask_price": "best_ask",
            "ask_size": "best_asksizeshares",
        },
        optional=_WRDS,
        rules=_WRDS_QUOTES,
        zone=_NEW_YORK,
        calendar="XNYS",
        is_consolidated=True,
    ),
    Vendor(
        "WRDS nbbom",
        columns={
            "time": "time_m",
            "bid_price": "best_bid",
            "bid_size": "best_bidsiz",
            "ask_price": "best_ask",
            "ask_size": "best_asksiz",
        },
        optional=_WRDS,
        rules=_WRDS_QUOTES,
        zone=_NEW_YORK,
        calendar="XNYS",
        round_lots_until=_SIZES_IN_SHARES,
        is_consolidated=True,
    ),
    Vendor(
        "WRDS cqm",
        columns={
            "time": "time_m",
            "venue": "ex",
            "bid_price": "bid",
            "bid_size": "bidsiz",
            "ask_price": "ask",
            "ask_size": "asksiz",
        },
        optional=_WRDS,
        rules=_WRDS_QUOTES,
        zone=_NEW_YORK,
        calendar="XNYS",
        round_lots_until=_SIZES_IN_SHARES,
        is_by_venue=True,
    ),
    Vendor(
        "WRDS ctm",
        columns={"time": "time_m", "trade_price": "price", "trade_size": "size"},
        optional=_WRDS | {"venue": "ex"},
        rules=_tape_trades("ex", "tr_scond", "tr_corr"),
        zone=_NEW_YORK,
        calendar="XNYS",
    ),
    Vendor(
        "Polygon quotes",
        columns={
            "time": "sip_timestamp",
            "bid_price": "bid_price",
            "bid_size": "bid_size",
            "ask_price": "ask_price",
            "ask_size": "ask_size",
        },
        optional={"symbol": "ticker"},
        first_row=_POLYGON_ROW,
        # Closing, closed, not firm, and the kinds of halt.
        rules=(Rule("conditions", _any_of(14, 15, *range(18, 33)), Drop.NOT_FIRM),),
        calendar="XNYS",
        round_lots_until=_SIZES_IN_SHARES,
        is_consolidated=True,
    ),
    Vendor(
        "Polygon trades",
        columns={"time": "sip_timestamp", "trade_price": "price", "trade_size": "size"},
        optional={"symbol": "ticker", "venue": "exchange"},
        first_row=_POLYGON_ROW,
        rules=(
            Rule("correction", r"(?!0*[01]?(\.0)?$).*", Drop.CORRECTED),
            Rule("exchange", r"4(\.0)?", Drop.HIDDEN),  # FINRA
            Rule("trf_id", r"[1-9].*", Drop.HIDDEN),
            Rule("conditions", _any_of(15, 16, 38), Drop.NOTICE),  # official opens and closes
            Rule("conditions", _any_of(8, 9, 17, 18, 19, 25, 28, 55), Drop.AUCTION),
            Rule("conditions", _any_of(*_POLYGON_SPECIAL), Drop.SPECIAL),
        ),
        calendar="XNYS",
    ),
    Vendor(
        "Bolsa de Madrid QTE",
        # Here epoch is when a book was captured, some 14 ms after the exchange's time.
        columns={
            "time": "event_timestamp",
            "bid_price": "px_bid_{}",
            "bid_size": "qty_bid_{}",
            "ask_price": "px_ask_{}",
            "ask_size": "qty_ask_{}",
        },
        optional={"symbol": "ticker", "venue": "mic"},
        rules=(
            # An auction shows one level a side, and gives its market orders a price of their own.
            Rule("px_bid_1 px_ask_1", "", Drop.AUCTION),
            Rule("px_bid_0", r"999999\.123.*", Drop.AUCTION),
            Rule("px_ask_0", r"999999\.123.*", Drop.AUCTION),
        ),
        has_untimed_rows=True,
    ),
    Vendor(
        "Bolsa de Madrid TRD",
        columns={"time": "epoch", "trade_price": "px", "trade_size": "qty", "venue": "mic"},
        optional={"symbol": "ticker"},
        # The Market Model Typology: a place for the mechanism, one for the mode, and so on.
        rules=(
            Rule("mmt_flags", ".{5}[CA].*", Drop.CORRECTED),
            Rule("mmt_flags", "(5.|.[1OKIUP]).*", Drop.AUCTION),
            Rule("mmt_flags", "[^1].*", Drop.HIDDEN),  # any mechanism but the central book
            Rule("mmt_flags", ".[^2].*", Drop.SPECIAL),  # any mode but continuous trading
        ),
    ),
    Vendor(
        "Binance T_DEPTH",
        columns={
            "time": "timestamp",
            "sequence": "last_update_id",
            "kind": "update_type",
            "side": "side",
            "price": "price",
            "size": "qty",
        },
        optional={"symbol": "symbol"},
        change_kind="delta",
    ),
    Vendor(
        "Dukascopy ticks",
        columns={
            "time": "gmt_time",
            "bid_price": "bid",
            "bid_size": "bidvolume",
            "ask_price": "ask",
            "ask_size": "askvolume",
        },
        zone="UTC",
    ),
)


def vendor_of(sheet: Sheet) -> Vendor | None:
    """Find the first of `VENDORS` whose layout the table has."""
    for vendor in VENDORS:
        has_columns = all(_has_column(sheet, name) for name in vendor.columns.values())
        if has_columns and _starts_like(sheet, vendor.first_row):
            return vendor
    return None


def _has_column(sheet: Sheet, name: str) -> bool:
    """A vendor may number its levels from 0 or from 1."""
    return name.format(0) in sheet.names or name.format(1) in sheet.names


def _starts_like(sheet: Sheet, patterns: Mapping[str, str]) -> bool:
    names = [name for name in patterns if name in sheet.names]
    if not names:
        return True
    cells = next(sheet.select(names, [], "market data"), None)
    if cells is None:
        return True
    return all(re.fullmatch(patterns[name], str(cells.table[name][0]).strip()) for name in names)
