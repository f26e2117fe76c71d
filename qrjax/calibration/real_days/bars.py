"""Fill the time between prices that lie far apart, such as the closes of bars.

If each were held until the next, the book would set out toward that one early, and a strategy could
trade on it. A random walk through the same prices tells nothing of where it will go.
"""

import numpy as np

from qrjax.data.user_tables.small_tables import Values

_VARIANCE_A_STEP = 0.1
"""In ticks²."""
_MOST_STEPS = 1_000_000


def bridged(times: Values, prices: Values) -> tuple[Values, Values]:
    """A Brownian bridge through the `prices`, in ticks, that has their own variance a second."""
    variance = np.sum(np.diff(prices) ** 2)
    steps = int(min(variance / _VARIANCE_A_STEP, _MOST_STEPS))
    finer = np.union1d(times, np.linspace(times[0], times[-1], steps))
    deviations = np.sqrt(variance * np.diff(finer) / (times[-1] - times[0]))
    walk = np.append(0, np.random.default_rng(0).normal(0, deviations).cumsum())
    strays = np.interp(times, finer, walk) - prices
    return finer, walk - np.interp(finer, times, strays)
