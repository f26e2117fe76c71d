"""Does activity vary by time of day, or from day to day? Days that a fit did not see decide."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float64
from scipy.stats import multivariate_normal

from qrjax.model.influences.activity import PERIOD_SECONDS

FEWEST_DAYS = 8
_FOLDS = 4
_LEAST_GAIN = 3.0

LogRates = Float64[np.ndarray, "days periods"]


class Seasons(NamedTuple):
    profile: tuple[float, ...] = (1.0,)
    day_deviation: float = 0.0


def fit_seasons(
    pace: Float64[np.ndarray, "days periods 2"], in_blocks: bool = False
) -> tuple[Seasons, dict[str, float]]:
    """From each day's events and seconds by half hour: what to keep, and each held-out gain.

    A half hour's log rate is modelled as Gaussian, around a profile and with a term that the whole
    day shares. Half hours that most days cover are used, on the days that cover all of them.
    Data `in_blocks` holds only one or two thirds of each.
    """
    covered = (pace[..., 1] > PERIOD_SECONDS / (6 if in_blocks else 2)) & (pace[..., 0] > 0)
    periods = covered.mean(0) > 0.5
    pace = pace[covered[:, periods].all(1)][:, periods]
    if len(pace) < FEWEST_DAYS or periods.sum() < 2:
        return Seasons(), {}
    rates = pace[..., 0] / pace[..., 1]
    logs = np.log(rates)

    def held_out(by_time: bool, by_day: bool) -> float:
        fold, total = np.arange(len(logs)) % _FOLDS, 0.0
        for k in range(_FOLDS):
            mean, own, shared = _moments(logs[fold != k], by_time, by_day)
            distribution = multivariate_normal(mean, own * np.eye(len(mean)) + shared)
            total += np.sum(distribution.logpdf(logs[fold == k]))
        return total

    time_gain = held_out(True, True) - held_out(False, True)
    by_time = time_gain > _LEAST_GAIN
    day_gain = held_out(by_time, True) - held_out(by_time, False)
    seasons = Seasons(
        tuple((rates.mean(0) / rates.mean()).tolist()) if by_time else (1.0,),
        float(np.sqrt(_moments(logs, by_time, day_gain > _LEAST_GAIN)[2])),
    )
    return seasons, {"time of day": time_gain, "day to day": day_gain}


def _moments(logs: LogRates, by_time: bool, by_day: bool) -> tuple[np.ndarray, float, float]:
    """The mean of each period, the variance of a period's own term, and that of the day's."""
    mean = logs.mean(0) if by_time else np.full(logs.shape[1], logs.mean())
    residuals = logs - mean
    if not by_day:
        return mean, residuals.var() + 1e-12, 0.0
    own = residuals.var(1, ddof=1).mean() + 1e-12
    return mean, own, max(residuals.mean(1).var(ddof=1) - own / logs.shape[1], 0.0)
