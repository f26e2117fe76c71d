"""A bounded part of a dataset, for fits that need their events in memory."""

import numpy as np
import pandas as pd

from qrjax.data import Dataset

_FEWEST_DAYS = 24


def sample_table(days: Dataset, events: int) -> pd.DataFrame:
    """Unbroken runs of events from days spread over the data, and from all hours of them."""
    count = max(_FEWEST_DAYS, events * len(days.days) // days.account.events)
    chosen = np.unique(
        np.linspace(0, len(days.days) - 1, min(count, len(days.days))).round().astype(int)
    )
    most, parts = events // len(chosen), []
    for place, index in zip(np.linspace(0, 1, len(chosen)), chosen, strict=True):
        day = days.days[index].load()
        start = int(place * max(len(day) - most, 0))
        parts.append(day.iloc[start : start + most].copy())
        parts[-1].iloc[0, day.columns.get_loc("after_gap")] = True
    return pd.concat(parts, ignore_index=True)
