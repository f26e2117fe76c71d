"""Which column plays which role: as the user says, as its vendor does, or else by its name."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from qrjax._host.inputs.zones import split_zone
from qrjax.data.custom.unused_columns import OF_BOOKS, is_harmless, meaning_of
from qrjax.data.custom.vendor_layouts import Rule, Vendor, vendor_of
from qrjax.data.events.feed import LEVELS, Form
from qrjax.data.files.cells import Sheet, plain_name
from qrjax.data.tally import Drop, Unreadable
from qrjax.errors import QrjaxError

Roles = tuple[tuple[str, str], ...]
"""The user's (role, column) pairs. An empty name says that no column plays the role.

A pair such as ("keep:cond", "@|F") gives the values of a column in the rows that count.
"""

_KEEP = "keep:"
_NO_VENDOR = Vendor("", {})

_USUAL = {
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
    """By role."""
    ladders: dict[str, list[str]]
    """For snapshots: the columns of bid_price, ask_price, bid_size and ask_size, best first."""
    vendor: Vendor
    rules: tuple[Rule, ...]
    """The vendor's and the user's."""
    unused: list[str]
    """The columns whose meaning nobody has stated."""

    @property
    def wanted(self) -> list[str]:
        """All the columns to parse."""
        levels = [name for ladder in self.ladders.values() for name in ladder]
        ruled = [name for rule in self.rules for name in rule.columns.split()]
        return list(dict.fromkeys([*self.columns.values(), *levels, *ruled, *self.unused]))


def parse_columns(columns: object) -> Roles:
    """From a mapping, or text such as "time=ts,size=qty"."""
    if columns is None:
        return ()
    if isinstance(columns, str):
        columns = dict(pair.partition("=")[::2] for pair in columns.split(",") if pair.strip())
    if not isinstance(columns, Mapping):
        raise QrjaxError(f"columns must map roles to column names, not be {columns!r:.60}.")
    roles = {}
    for key, value in columns.items():
        role = plain_name(key)
        text = "" if value is None else str(value)
        if role.startswith(_KEEP):
            roles[_KEEP + plain_name(str(key).partition(":")[2])] = text.strip()
        elif role in _USUAL or role in _LADDERS:
            roles[role] = plain_name(text)
        else:
            raise QrjaxError(
                f"--columns has no role {role!r}. Write ROLE=COLUMN, as in time=ts,size=qty, with "
                f"the roles {', '.join([*_USUAL, *_LADDERS])}; or keep:COLUMN=VALUE|VALUE for "
                "the rows that count. A trade needs no side."
            )
    return tuple(sorted(roles.items()))


def kept_columns(roles: Roles) -> dict[str, str]:
    """The user's values to keep, by column."""
    return {role.removeprefix(_KEEP): text for role, text in roles if role.startswith(_KEEP)}


def book_layout(sheet: Sheet, roles: Roles) -> Layout | None:
    """The layout of a table of updates or of snapshots, if it is one."""
    names = sheet.names
    vendor = vendor_of(sheet) or _NO_VENDOR
    if vendor.holds_trades:
        vendor = _NO_VENDOR
    given = _declared(vendor) | _assigned(roles)
    columns = _by_role(names, given)
    ladders = {role: _ladder(names, role, given.get(role)) for role in _LADDERS}
    if "time" not in columns or _absent(names, roles):
        return None
    if depth := min(*map(len, ladders.values()), LEVELS):
        ladders = {role: ladder[:depth] for role, ladder in ladders.items()}
        return _layout(Form.SNAPSHOTS, names, columns, ladders, vendor, roles)
    if "change" in columns and "size" in columns:
        del columns["size" if "change" in given and "size" not in given else "change"]
    if {"side", "price"} <= columns.keys() and {"size", "change"} & columns.keys():
        return _layout(Form.LEVELS, names, columns, {}, vendor, roles)
    return None


def trade_layout(sheet: Sheet, roles: Roles) -> Layout:
    """The layout of a table of trades. What is not said of trades is taken to be as for books."""
    names = sheet.names
    vendor = vendor_of(sheet) or _NO_VENDOR
    if not vendor.holds_trades:
        vendor = _NO_VENDOR
    given = _declared(vendor)
    for role, name in _assigned(roles).items():
        if name in names or role.startswith("trade_") or (role == "venue" and not name):
            given[role] = name
    found = _by_role(names, given)
    shared = ("date", "zone", "symbol", "suffix", "nanos", "sequence", "venue")
    columns = {role: name for role, name in found.items() if role in shared}
    for role in ("time", "price", "size"):
        own = f"trade_{role}"
        column = found.get(own) if given.get(own) else found.get(own, found.get(role))
        if column is None:
            raise Unreadable(
                f"has no column {given.get(own) or f'for the {role} of a trade'}, only "
                f"{_listed(names)}. Name it with --columns {own}=NAME."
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
        return not {"ts_event", "order_id", "time_ns"}.intersection(sheet.names)
    return not book.ladders and not {"kind", "trade_size", "snapshot"} & book.columns.keys()


def _declared(vendor: Vendor) -> dict[str, str]:
    """A vendor's layout is complete, so no other role is looked for by its usual name."""
    if vendor is _NO_VENDOR:
        return {}
    return dict.fromkeys(_USUAL, "") | dict(vendor.optional) | dict(vendor.columns)


def _assigned(roles: Roles) -> dict[str, str]:
    return {role: name for role, name in roles if not role.startswith(_KEEP)}


def _layout(
    form: Form,
    names: list[str],
    columns: dict[str, str],
    ladders: dict[str, list[str]],
    vendor: Vendor,
    roles: Roles,
) -> Layout:
    kept = {name: values for name, values in kept_columns(roles).items() if name in names}
    rules = [_keeping(name, values) for name, values in kept.items() if values != "*"]
    for rule in vendor.rules:
        if set(rule.columns.split()) <= set(names) and rule.columns not in kept:
            rules.append(rule)
    layout = Layout(form, columns, ladders, vendor, tuple(rules), unused=[])

    # A role that the user switched off leaves its usual columns explained.
    switched_off = [role for role, name in _assigned(roles).items() if not name]
    explained = {*layout.wanted, *kept}
    if ladders and vendor is _NO_VENDOR and "kind" not in _assigned(roles):
        explained -= {columns.get("kind")} - {*kept}  # it may also mark auctions
    explained.update(name for role in switched_off for name in _USUAL.get(role, "").split())
    unused = [name for name in names if name not in explained and names.count(name) == 1]
    if vendor is not _NO_VENDOR:  # of a known layout's columns, only one that was added can matter
        watched = () if "symbol" in columns else ("symbol",)
        unused = [name for name in unused if meaning_of(name) in (*watched, "currency")]
    return layout._replace(unused=[name for name in unused if not is_harmless(name)])


def _keeping(column: str, values: str) -> Rule:
    """An empty cell says nothing against its row."""
    wanted = "|".join(re.escape(value.strip()) for value in values.split("|"))
    reason = Drop.OTHER_BOOK if meaning_of(column) in OF_BOOKS else Drop.NOT_KEPT
    return Rule(column, rf"(?!({wanted})(\.0)?$).+", reason)


def no_layout(names: list[str], roles: Roles) -> Unreadable:
    if absent := _absent(names, roles):
        return Unreadable(
            f"has no column {absent[0]}, which --columns names. Its columns are {_listed(names)}."
        )
    return Unreadable(
        f"{_lacking(names)}. qrjax reads LOBSTER pairs, Databento MBP-10, MBO and MBP-1, "
        "Daily TAQ, WRDS, Polygon, event tables, price-level updates (time, side, price, size) and "
        "snapshots (time, bid_price_1, bid_size_1 and so on, or best quotes alone). Name such "
        f"columns with --columns, as docs/data.md shows. Its columns are {_listed(names)}."
    )


def _lacking(names: list[str]) -> str:
    if {"b", "a"} <= {*names} or {"bids", "asks"} <= {*names} or {"data.b", "data.a"} <= {*names}:
        return "has whole lists of levels in its cells, where a row for each level is needed"
    if len(lacks := [role for role in _LADDERS if not _ladder(names, role, None)]) == 1:
        return f"has no column for the {lacks[0]} of a quote"
    found = _by_role(names, {}).keys()
    if not lacks and "time" not in found:
        return "has no column for the time of a quote"
    if {"percentage", "depth", "notional"} <= {*names}:
        return "has the depth in bands around the price, as Binance's bookDepth does, and no levels"
    missing = [role for role in ("time", "side", "price", "size") if role not in found]
    if len(missing) == 1:
        return f"has no column for the {missing[0]} of an update"
    return "is not market data that qrjax knows"


def _by_role(names: list[str], given: dict[str, str]) -> dict[str, str]:
    free = [name for name in names if name not in given.values()]
    usual = {r: next((n for n in words.split() if n in free), "") for r, words in _USUAL.items()}
    for role in ("time", "date"):  # as in Time (ET)
        zoned = (n for n in free if split_zone(n).rest.strip("_()[]") in _USUAL[role].split())
        usual[role] = usual[role] or next(zoned, "")
    return {role: name for role, name in (usual | given).items() if name and name in names}


def _ladder(names: list[str], role: str, pattern: str | None) -> list[str]:
    numbered, bare = {}, []
    for name in names:
        if pattern is not None:
            match = re.fullmatch(r"(\d+)".join(map(re.escape, pattern.split("{}"))), name)
        elif re.fullmatch(_LADDERS[role], re.sub(r"[^a-z]", "", name)):
            match = re.fullmatch(r"\D*(\d+)\D*", name)
        else:
            continue
        if match and match.groups():
            numbered[int(match[1])] = name
        elif match or (pattern is None and not re.search(r"\d", name)):
            bare.append(name)
    if not numbered:  # the best quote alone
        if len(bare) > 1:
            raise Unreadable(
                f"has both {bare[0]} and {bare[1]}, and either may be the {role} of a quote. Name "
                f"the right one with --columns {role}=NAME."
            )
        return bare
    first = int(0 not in numbered)
    count = next(n for n in range(len(numbered) + 1) if first + n not in numbered)
    return [numbered[first + n] for n in range(count)]


def _absent(names: list[str], roles: Roles) -> list[str]:
    """The book's columns that the user named and the table lacks."""
    return [
        name
        for role, name in _assigned(roles).items()
        if name and not role.startswith("trade_")
        if not (_ladder(names, role, name) if role in _LADDERS else name in names)
    ]


def _listed(names: list[str]) -> str:
    return ", ".join(name[:30] for name in names[:12]) + (", ..." if names[12:] else "") or "none"
