import numpy as np
import pandas as pd
import pytest

import qrjax
from qrjax.data import open_days

DATE = pd.Timestamp("2024-03-04")
SECOND = 10**9


@pytest.fixture(scope="session")
def tape(anchored):
    """Two days' events of the anchored preset, from 10:00 to 10:40."""
    events = qrjax.simulate(anchored, "40min", 2, record="events", seed=3).to_frame()
    events = events.assign(
        day=20240304 + events["day"], time_ns=events["time_ns"] + 36_000 * SECOND
    )
    return open_days(events, hours="10:00-10:40")


@pytest.fixture(scope="session")
def work(tape):
    """Work an order at the tape's quotes from each of some `starts`, in seconds after 10:00."""

    def fills(starts, offsets=(0, 2, 4, 6), day=0, shares=5, seed=0):
        events = tape.days[day].load()
        arrivals = np.repeat((36_000 + np.asarray(starts)) * SECOND, len(offsets))
        times = arrivals + np.tile(offsets, len(starts)) * SECOND
        books = events.iloc[np.searchsorted(events["time_ns"], times)]
        is_buy = np.repeat(np.random.default_rng(seed).random(len(starts)) < 0.5, len(offsets))
        midnight = DATE + pd.Timedelta(days=day)
        columns = {
            "order_id": [f"A{n // len(offsets)}" for n in range(len(times))],
            "arrival_time": midnight + pd.to_timedelta(arrivals),
            "time": midnight + pd.to_timedelta(times),
            "side": np.where(is_buy, "buy", "sell"),
            "shares": shares,
            "price": (np.where(is_buy, books["ask_price"], books["bid_price"]) * 0.01).round(2),
        }
        return pd.DataFrame(columns)

    return fills
