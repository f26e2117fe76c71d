"""A metaorder's schedule from a user's table."""

import numpy as np

from qrjax._host.inputs.arguments import MAX_SECONDS, show_duration
from qrjax.data.user_tables.columns import (
    DATE,
    ORDER_TYPE,
    PRICE,
    SHARES,
    SIDE,
    STATUS,
    SYMBOL,
    TIME,
    VENUE,
    Column,
    TableKind,
)
from qrjax.data.user_tables.small_tables import SmallTable, Values
from qrjax.data.user_tables.table_times import TableTimes
from qrjax.experiment import assumptions

ASSUMPTION_COLUMNS = " ".join([*assumptions.COLUMNS, "paper_model"])
"""The columns in which a table that qrjax wrote says what it assumes."""

_RUNNING_TOTALS = "(cum|cumulative|executed|remaining|left)(_shares|_qty)?"
_LIMIT = Column("price", "limit_price limit_px limit price px", PRICE)
_SCHEDULE = TableKind(
    required=(TIME, SHARES),
    optional=(SIDE, SYMBOL, DATE, VENUE, STATUS, ORDER_TYPE, _LIMIT),
    harmless=f"{_RUNNING_TOTALS} currency ccy {ASSUMPTION_COLUMNS}",
    refused={"(duration|end|until|stop|repeat)(_.*)?": "Each row is one order, sent at once."},
)


def read_schedule(source: object) -> tuple[Values, Values]:
    """Read each child's time in seconds, and its signed shares."""
    table = SmallTable(source, _SCHEDULE)
    table.require_one(SYMBOL, "A schedule is for one asset: keep its rows.")
    table.require_one(VENUE, "All children meet one book: remove the column to send them there.")
    # Some tables give the side in a column that they call type.
    is_type_a_side = SIDE not in table and table.is_any(ORDER_TYPE, "buy sell").any()
    if not is_type_a_side:
        table.require_among(ORDER_TYPE, "market mkt", "but children are market orders.")
    table.require_among(_LIMIT, "market mkt", "but children are market orders. Remove the column.")
    table.require_among(STATUS, "new open active planned filled done", "but every row is sent.")
    times = times_from_start(table)
    look_like_clock_times = times.min() >= max(3600, 2 * np.ptp(times))
    if look_like_clock_times:
        table.fail(
            f"sends its first order after {show_duration(times.min())}. Times count from the start "
            "of the study, not from midnight: take the first from each, and give --start."
        )
    side = ORDER_TYPE if is_type_a_side else SIDE
    return times, table.signed(SHARES, table.numbers(SHARES), side)


def times_from_start(table: SmallTable) -> Values:
    """Read a table's times as seconds from the start of the study."""
    written = TableTimes.of(table)
    if not written.is_dated:
        table.require_one(DATE, "A schedule is for one day: keep its rows.")
    times = written.from_start()
    table.require(TIME, (times >= 0) & (times < MAX_SECONDS), "which is no time from the start.")
    return times
