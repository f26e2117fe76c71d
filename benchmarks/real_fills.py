"""Make a table of fills at the quotes of real days, for benchmarks and tests of the review."""

import numpy as np
import pandas as pd

from qrjax.data import Dataset
from qrjax.data.hours import SECOND, date_of

ORDER_SECONDS = 300
CHILDREN = 10


def twaps(days: Dataset, shares: int, seed: int = 0, every: float = ORDER_SECONDS) -> pd.DataFrame:
    """Work small orders of a random side at the real quotes, one after another through the days."""
    random = np.random.default_rng(seed)
    tables = []
    for day in days.days:
        events = day.load()
        times = events["time_ns"].to_numpy()
        arrivals = np.arange(times[0], times[-1] - ORDER_SECONDS * SECOND, int(every * SECOND))
        offsets = np.arange(CHILDREN) * ORDER_SECONDS * SECOND // CHILDREN
        fills = np.add.outer(arrivals, offsets).ravel()
        is_buy = np.repeat(random.random(len(arrivals)) < 0.5, CHILDREN)
        books = events.iloc[np.searchsorted(times, fills)]
        midnight = pd.Timestamp(date_of(day.day))
        table = {
            "order_id": np.repeat([f"{day.day}-{n}" for n in range(len(arrivals))], CHILDREN),
            "arrival_time": midnight + pd.to_timedelta(np.repeat(arrivals, CHILDREN)),
            "time": midnight + pd.to_timedelta(fills),
            "side": np.where(is_buy, "buy", "sell"),
            "shares": shares // CHILDREN,
            "price": np.where(is_buy, books["ask_price"], books["bid_price"]) * days.tick,
        }
        tables.append(pd.DataFrame(table))
    return pd.concat(tables, ignore_index=True)
