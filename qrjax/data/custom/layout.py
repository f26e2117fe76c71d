"""Which column plays which role: as the user says, as its vendor does, or else by its name."""

import itertools
import re
from collections.abc import Mapping
from typing import NamedTuple

from qrjax._host.inputs.zones import split_zone
from qrjax.data.custom.unused_columns import OF_BOOKS, is_harmless, meaning_of
from qrjax.data.custom.vendor_layouts import Rule, Vendor, vendor_of
from qrjax.data.events.feed import LEVELS, Form
from qrjax.data.files.cells import Sheet, plain_name
from qrjax.data.options import Roles
from qrjax.data.tally import Drop, Unreadable
from qrjax.errors import QrjaxError

_KEEP = "keep:"
_NO_VENDOR = Vendor("", {})

_USUAL_NAMES = {
    "time": "time timestamp exchange_time exchange_timestamp exch_time transaction_time "
    "event_time ts_event ts datetime date_time time_ns time_us time_ms time_s seconds "
    "transact_time time_utc timestamp_utc",
    "date": "date day trade_date trading_day trading_date tradingday session_date",
    "zone": "timezone time_zone tz",
    "symbol": "symbol ticker sym instrument sym_root ric isin cusip permno security contract",
    "suffix": "sym_suffix",
    "nanos": "",
    "venue": "venue exchange mic",
    "sequence": "sequence seq seq_num sequence_number last_update_id update_id",
    "message": "message message_id local_timestamp",
    "kind": "kind type action event event_type update_type",
    "snapshot": "snapshot is_snapshot",
    "side": "side",
    "price": "price px",
    "size": "size quantity qty amount volume shares sz",
    "change": "change delta size_change",
    "trade_time": "trade_time",
    "trade_price": "trade_price trade_px",
    "trade_size": "trade_size trade_sz trade_qty trade_quantity trade_volume",
}
"""For each role that one column plays, its usual names, the likelier ones first."""

_SIDES = {"bid": "bids?|b|buy", "ask": "asks?|offers?|ofr|a|s|sell"}
_FIELDS = {"price": "price|prc|px|p|", "size": "size|siz|sz|s|volume|vol|v|quantity|qty|q|amount"}
_LADDERS = {
    f"{side}_{field}": rf"(l|level|best)?(({sides})({fields})|({fields})({sides}))(l|level)?"
    for field, fields in _FIELDS.items()
    for side, sides in _SIDES.items()
}
"""The letters of the usual names of a snapshot's columns, which also hold their level's number."""


class Layout(NamedTuple):
    form: Form
    columns: dict[str, str]
    """The column of each role that the table has."""
    ladders: dict[str, list[str]]
    """For snapshots: the columns of bid_price, ask_price, bid_size and ask_size, best first."""
    vendor: Vendor
    """The known layout that the table has, or one with an empty name."""
    rules: tuple[Rule, ...]
    """The user's rules for rows that do not count, and then the vendor's."""
    unused: list[str]
    """The columns whose meaning nobody has stated."""

    @property
    def wanted(self) -> list[str]:
        """All the columns to parse."""
        levels = [name for ladder in self.ladders.values() for name in ladder]
        ruled = [name for rule in self.rules for name in rule.columns.split()]
        return list(dict.fromkeys([*self.columns.values(), *levels, *ruled, *self.unused]))


def parse_columns(columns: object) -> Roles:
    """Read the user's roles from a mapping, or from text such as "time=ts,size=qty"."""
    if columns is None:
        return ()
    if isinstance(columns, str):
        pairs = [pair.partition("=") for pair in columns.split(",") if pair.strip()]
        columns = {role: name for role, _, name in pairs}
    if not isinstance(columns, Mapping):
        raise QrjaxError(f"columns must map roles to column names, not be {columns!r:.60}.")
    roles = {}
    for key, value in columns.items():
        role = plain_name(key)
        text = "" if value is None else str(value)
        if role.startswith(_KEEP):
            _, _, column = str(key).partition(":")
            roles[_KEEP + plain_name(column)] = text.strip()
        elif role in _USUAL_NAMES or role in _LADDERS:
            roles[role] = plain_name(text)
        else:
            raise QrjaxError(
                f"--columns has no role {role!r}. Write ROLE=COLUMN, as in time=ts,size=qty, with "
                f"the roles {', '.join([*_USUAL_NAMES, *_LADDERS])}; or keep:COLUMN=VALUE|VALUE "
                "for the rows that count. A trade needs no side."
            )
    return tuple(sorted(roles.items()))


def kept_columns(roles: Roles) -> dict[str, str]:
    """Give the user's values to keep, by column."""
    return {role.removeprefix(_KEEP): text for role, text in roles if role.startswith(_KEEP)}


def book_layout(sheet: Sheet, roles: Roles) -> Layout | None:
    """Find the layout of a table of updates or of snapshots, if it is one."""
    names = sheet.names
    vendor = vendor_of(sheet)
    if vendor is None or vendor.holds_trades:
        vendor = _NO_VENDOR
    given = _vendors_roles(vendor) | _users_roles(roles)
    columns = _by_role(names, given)
    ladders = {role: _ladder(names, role, given.get(role)) for role in _LADDERS}
    if "time" not in columns or _absent(names, roles):
        return None

    depth = min(LEVELS, *map(len, ladders.values()))
    if depth:
        ladders = {role: ladder[:depth] for role, ladder in ladders.items()}
        return _layout(Form.SNAPSHOTS, names, columns, ladders, vendor, roles)
    if "change" in columns and "size" in columns:
        prefers_change = "change" in given and "size" not in given
        del columns["size" if prefers_change else "change"]
    if "side" in columns and "price" in columns and ("size" in columns or "change" in columns):
        return _layout(Form.LEVELS, names, columns, {}, vendor, roles)
    return None


def trade_layout(sheet: Sheet, roles: Roles) -> Layout:
    """Find the layout of a table of trades. What is not said of trades is as for books."""
    names = sheet.names
    vendor = vendor_of(sheet)
    if vendor is None or not vendor.holds_trades:
        vendor = _NO_VENDOR
    given = _vendors_roles(vendor)
    for role, name in _users_roles(roles).items():
        if name in names or role.startswith("trade_") or (role == "venue" and not name):
            given[role] = name
    found = _by_role(names, given)

    shared = ("date", "zone", "symbol", "suffix", "nanos", "sequence", "venue")
    columns = {role: name for role, name in found.items() if role in shared}
    for role in ("time", "price", "size"):
        trades_role = f"trade_{role}"
        named = given.get(trades_role)
        column = found.get(trades_role)
        if column is None and not named:
            column = found.get(role)
        if column is None:
            lacking = named or f"for the {role} of a trade"
            raise Unreadable(
                f"has no column {lacking}, only {_first_few(names)}. Name it with "
                f"--columns {trades_role}=NAME."
            )
        columns[role] = column
    return _layout(Form.TRADES, names, columns, {}, vendor, roles)


def is_trade_table(sheet: Sheet, roles: Roles) -> bool:
    """Whether it has what trades need, and no sign of a book's rows."""
    try:
        trade_layout(sheet, roles)
    except Unreadable:
        return False
    book = book_layout(sheet, roles)
    if book is None:
        return {"ts_event", "order_id", "time_ns"}.isdisjoint(sheet.names)
    return not book.ladders and {"kind", "trade_size", "snapshot"}.isdisjoint(book.columns)


def no_layout(names: list[str], roles: Roles) -> Unreadable:
    """Word the refusal of a table that has no layout."""
    absent = _absent(names, roles)
    if absent:
        return Unreadable(
            f"has no column {absent[0]}, which --columns names. "
            f"Its columns are {_first_few(names)}."
        )
    return Unreadable(
        f"{_what_it_lacks(names)}. qrjax reads LOBSTER pairs, Databento MBP-10, MBO and MBP-1, "
        "Daily TAQ, WRDS, Polygon, event tables, price-level updates (time, side, price, size) and "
        "snapshots (time, bid_price_1, bid_size_1 and so on, or best quotes alone). Name such "
        f"columns with --columns, as docs/data.md shows. Its columns are {_first_few(names)}."
    )


def _vendors_roles(vendor: Vendor) -> dict[str, str]:
    """A vendor's layout is complete, so no other role is looked for by its usual name."""
    if vendor is _NO_VENDOR:
        return {}
    return {**dict.fromkeys(_USUAL_NAMES, ""), **vendor.optional, **vendor.columns}


def _users_roles(roles: Roles) -> dict[str, str]:
    return {role: name for role, name in roles if not role.startswith(_KEEP)}


def _by_role(names: list[str], given: dict[str, str]) -> dict[str, str]:
    """Give the column of each role that the table has: the one `given`, or else a usual one."""
    free = [name for name in names if name not in given.values()]
    columns = {role: _usual_column(role, free) for role in _USUAL_NAMES} | given
    return {role: name for role, name in columns.items() if name and name in names}


def _usual_column(role: str, names: list[str]) -> str:
    usual = _USUAL_NAMES[role].split()
    for name in usual:
        if name in names:
            return name
    if role in ("time", "date"):
        for name in names:
            if split_zone(name).rest.strip("_()[]") in usual:  # as in Time (ET)
                return name
    return ""


def _ladder(names: list[str], role: str, pattern: str | None) -> list[str]:
    """List one role's columns, best level first. In a `pattern`, {} stands for the level."""
    if pattern is None:
        own = [name for name in names if re.fullmatch(_LADDERS[role], re.sub("[^a-z]", "", name))]
        expression = r"\D*(\d+)?\D*"
    else:
        own = names
        expression = r"(\d+)".join(map(re.escape, pattern.split("{}")))
    by_level = {}
    unnumbered = []
    for name in own:
        match = re.fullmatch(expression, name)
        if match and match.lastindex:
            by_level[int(match[1])] = name
        elif match:
            unnumbered.append(name)

    if by_level:
        first = 0 if 0 in by_level else 1
        levels = itertools.takewhile(by_level.__contains__, itertools.count(first))
        return [by_level[level] for level in levels]
    if len(unnumbered) > 1:
        raise Unreadable(
            f"has both {unnumbered[0]} and {unnumbered[1]}, and either may be the {role} of a "
            f"quote. Name the right one with --columns {role}=NAME."
        )
    return unnumbered  # the best quote alone


def _layout(
    form: Form,
    names: list[str],
    columns: dict[str, str],
    ladders: dict[str, list[str]],
    vendor: Vendor,
    roles: Roles,
) -> Layout:
    kept = {name: values for name, values in kept_columns(roles).items() if name in names}
    rules = [_rule_that_keeps(name, values) for name, values in kept.items() if values != "*"]
    for rule in vendor.rules:
        if set(rule.columns.split()) <= set(names) and rule.columns not in kept:
            rules.append(rule)
    layout = Layout(form, columns, ladders, vendor, rules=tuple(rules), unused=[])
    return layout._replace(unused=_unused(layout, names, roles))


def _rule_that_keeps(column: str, values: str) -> Rule:
    """Drop the rows with any other value. An empty cell says nothing against its row."""
    wanted = "|".join(re.escape(value.strip()) for value in values.split("|"))
    reason = Drop.OTHER_BOOK if meaning_of(column) in OF_BOOKS else Drop.NOT_KEPT
    return Rule(column, rf"(?!({wanted})(\.0)?$).+", reason)


def _unused(layout: Layout, names: list[str], roles: Roles) -> list[str]:
    """List the columns that have no role, and that may sort the rows into kinds."""
    assigned = _users_roles(roles)
    is_known = layout.vendor is not _NO_VENDOR
    explained = set(layout.wanted)
    if layout.ladders and not is_known and "kind" not in assigned and "kind" in layout.columns:
        explained.remove(layout.columns["kind"])  # it may also mark auctions
    explained.update(kept_columns(roles))
    for role, name in assigned.items():
        if not name:  # a role that the user switched off leaves its usual columns explained
            explained.update(_USUAL_NAMES.get(role, "").split())

    unused = [name for name in names if name not in explained and names.count(name) == 1]
    if is_known:  # of a known layout's columns, only one that was added can matter
        watched = ["currency"] if "symbol" in layout.columns else ["currency", "symbol"]
        unused = [name for name in unused if meaning_of(name) in watched]
    return [name for name in unused if not is_harmless(name)]


def _absent(names: list[str], roles: Roles) -> list[str]:
    """List the book's columns that the user named and the table lacks."""
    absent = []
    for role, name in _users_roles(roles).items():
        if not name or role.startswith("trade_"):
            continue
        is_there = bool(_ladder(names, role, name)) if role in _LADDERS else name in names
        if not is_there:
            absent.append(name)
    return absent


def _what_it_lacks(names: list[str]) -> str:
    present = set(names)
    if any(pair <= present for pair in ({"b", "a"}, {"bids", "asks"}, {"data.b", "data.a"})):
        return "has whole lists of levels in its cells, where a row for each level is needed"
    for_quotes = [role for role in _LADDERS if not _ladder(names, role, None)]
    if len(for_quotes) == 1:
        return f"has no column for the {for_quotes[0]} of a quote"
    found = _by_role(names, {})
    if not for_quotes and "time" not in found:
        return "has no column for the time of a quote"
    if {"percentage", "depth", "notional"} <= present:
        return "has the depth in bands around the price, as Binance's bookDepth does, and no levels"
    for_updates = [role for role in ("time", "side", "price", "size") if role not in found]
    if len(for_updates) == 1:
        return f"has no column for the {for_updates[0]} of an update"
    return "is not market data that qrjax knows"


def _first_few(names: list[str]) -> str:
    shown = [name[:30] for name in names[:12]]
    if len(names) > len(shown):
        shown.append("...")
    return ", ".join(shown) or "none"
