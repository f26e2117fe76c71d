import numpy as np

from qrjax.data.table import ASK_QUEUES, BID_QUEUES, event_table, with_units
from qrjax.model.events import CREATE, TRADE

SECOND = 10**9


def rising(minutes):
    """A dated table whose price gains a tick every 5 s: a buy takes the ask, and a bid fills in."""
    step, within = np.divmod(np.arange(24 * minutes), 2)
    table = event_table(
        day=20240304,
        time_ns=(36_000 + 5 * step) * SECOND,
        kind=np.where(within, CREATE, TRADE),
        side=1 - 2 * within,
        level=1 - within,
        size=500,
        bid_price=3087 + step,
        ask_price=3088 + step + within,
        **dict.fromkeys(BID_QUEUES + ASK_QUEUES, 500),
    )
    return with_units(table, 0.01, (500,) * 4)
