"""The venues behind Databento's publisher ids, for those that have a book."""

from collections.abc import Collection

from qrjax._host.display import listing

_IDS = {
    "CME Globex": (1,),
    "Nasdaq": (2, 46, 47, 52, 66, 81),
    "Nasdaq BX": (3, 75, 86, 88),
    "Nasdaq PSX": (4, 76, 87, 89),
    "Cboe BZX": (5, 71),
    "Cboe BYX": (6, 72),
    "Cboe EDGA": (7, 73),
    "Cboe EDGX": (8, 74),
    "NYSE": (9, 44, 53, 67, 92),
    "NYSE National": (10, 13, 40, 49, 63, 91),
    "NYSE American": (11, 78),
    "NYSE Texas": (12, 39, 48, 62),
    "MEMX": (15, 77),
    "MIAX Pearl": (16, 42, 51, 65),
    "IEX": (38, 41, 50, 64),
    "NYSE Arca": (43, 79),
    "LTSE": (80,),
    "Consolidated US equities": (59, 60, 93, 94, 95),
    "ICE Europe Commodities": (57,),
    "ICE Endex": (58,),
    "ICE Futures US": (97,),
    "ICE Europe Financials": (99,),
    "Eurex": (101,),
    "EEX": (102,),
    "Cboe Futures": (105,),
    "Blue Ocean": (107,),
}
TRADE_REPORTS = (54, 55, 56, 68, 69, 70, 82, 83)
"""FINRA's facilities, to which US trades that were made off the exchanges are reported."""
_VENUES = {number: venue for venue, numbers in _IDS.items() for number in numbers}

_CALENDARS = {
    "CME Globex": "CMES",
    "ICE Futures US": "IEPA",
    "Eurex": "XEUR",
    "EEX": "XEEE",
    "Cboe Futures": "XCBF",
    "ICE Europe Commodities": None,
    "ICE Europe Financials": None,
    "ICE Endex": None,
    "Blue Ocean": None,
}
"""Every other venue above trades US stocks, in New York's regular session."""


def calendar_of(publisher: int) -> str | None:
    """Give the name in `exchange_calendars` of a publisher's calendar, if it has one."""
    if publisher not in _VENUES:
        return None
    return _CALENDARS.get(_VENUES[publisher], "XNYS")


def with_venues(publishers: Collection[int] | Collection[str]) -> str:
    """List publishers for a message, as in "2 (Nasdaq), 41 (IEX)"."""
    return listing(publishers, lambda n: f"{n} ({_VENUES[n]})" if n in _VENUES else str(n))


def ids_of(publisher: str) -> tuple[int, ...]:
    """Give the publisher ids that a number or a venue's name stands for."""
    if publisher.isdecimal():
        return (int(publisher),)
    for venue, ids in _IDS.items():
        if venue.casefold() == publisher.casefold():
            return ids
    return ()
