"""The extended recipe: the paper's tables, with whatever raises the likelihood of held-out data.

It tries features of the state, events at a wide spread, and activity that varies with the time of
day and from day to day.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float64, Int16

from qrjax._host.progress import progress_bar
from qrjax.calibration.likelihood import size_log_likelihood, type_log_likelihood
from qrjax.data import Dataset
from qrjax.data.table import columns_of
from qrjax.estimation.counts import count_each_day, count_sizes, plus_mirror_image
from qrjax.estimation.days import sample_table
from qrjax.estimation.distributions import Conditioning, Shrinkage, event_distributions, refine
from qrjax.estimation.observations import Observations, is_kept, observe
from qrjax.estimation.tables import CountedData
from qrjax.market.market import Market
from qrjax.model.features import LastDepleted, LastEvent, QueueHistory, TradeFlow
from qrjax.model.influences.activity import PERIOD_SECONDS
from qrjax.model.projection import Feature, Projection
from qrjax.paper.recipe import conditioning_on, fit_richest

ByFold = Float64[np.ndarray, " folds"]
"""The held-out log-likelihood of each fold."""
ByPeriod = Float64[np.ndarray, "days periods"]
Gains = dict[str, float]
"""The held-out log-likelihood that each addition gained, or NaN if it could not be tried."""

FAMILIES: tuple[tuple[Feature, ...], ...] = (
    (LastEvent(),),
    tuple(LastDepleted(events) for events in (6, 12, 25, 50, 100, 200)),
    tuple(TradeFlow(half_life) for half_life in (4, 12, 36, 108)),
    (QueueHistory(),),
)
"""At most one feature of each is chosen. They are tried from the shortest memory to the longest."""

_MOST_STATES = 4096
"""Beyond this the tables outgrow the processor's cache, and the model file some 20 MB."""
_SAMPLE_EVENTS = 2_000_000
_FOLDS = 4
_BLOCKS = 32
"""The sample is cut into so many blocks of events, which are dealt to the folds in turn."""
_LEAST_FEATURE_GAIN = 10.0
_EVENT_STRENGTHS = (300.0, 1000.0, 10_000.0, np.inf)
"""None is weaker than 300: folds of one period flatter a weak prior, as they share its regime."""
_SIZE_STRENGTHS = (1000.0, np.inf)

_FEWEST_DAYS = 8
_LEAST_SEASON_GAIN = 3.0


def fit_extended(data: CountedData, features: Sequence[Feature] = ()) -> Market:
    """Fit the extended recipe. The user's own `features` are kept, whatever they gain."""
    settings = data.settings
    given = conditioning_on(features, settings.wide_spread_events)
    selection = select_features(data.days, given, settings.progress)

    events = []
    seconds = []
    for day in count_each_day(
        data.days, Projection(), settings.wide_spread_events, settings.scheduler
    ):
        events.append(day.timed_by_period)
        seconds.append(day.seconds_by_period)
    seasons = fit_seasons(np.array(events), np.array(seconds), in_blocks=bool(data.days.blocks))

    market = fit_richest(data, selection.candidates)
    gains = _describe_gains(selection.gains | seasons.gains)
    return dataclasses.replace(
        market,
        daily_profile=seasons.profile,
        day_deviation=seasons.day_deviation,
        provenance={**market.provenance, "held_out_gains": gains},
    )


def _describe_gains(gains: Gains) -> str:
    parts = []
    for name, gain in gains.items():
        outcome = "not tried (too many states)" if np.isnan(gain) else f"{gain:+,.0f}"
        parts.append(f"{name} {outcome}")
    return ", ".join(parts)


class Selection(NamedTuple):
    candidates: list[Conditioning]
    """Each is richer than the one before it, and predicts held-out events better."""
    gains: Gains


def select_features(days: Dataset, given: Conditioning, progress: bool = False) -> Selection:
    """Add features to the `given` ones while the held-out likelihood of types and sizes rises."""
    table = sample_table(days, _SAMPLE_EVENTS)
    folds = _CrossValidation(table, days.mes, given.wide_spread_events)
    candidates = [given]
    best = folds.log_likelihoods(given)
    gains: Gains = {}
    with progress_bar("Choosing features", len(FAMILIES), show=progress) as advance:
        for family in FAMILIES:
            name = type(family[0]).__name__
            if candidates[-1].with_feature(family[0]).projection.size > _MOST_STATES:
                gains[name] = np.nan
            else:
                trials = folds.try_features(candidates[-1], family)
                trial = max(trials, key=lambda trial: trial.log_likelihoods.sum())
                gains[name] = trial.log_likelihoods.sum() - best.sum()
                if _improves(trial.log_likelihoods, best):
                    candidates.append(trial.conditioning)
                    best = trial.log_likelihoods
            advance(1)

    # An early feature may only have stood in for a later one.
    added = candidates[-1].projection.features[len(given.projection.features) :]
    for feature in added[:-1]:
        without = folds.log_likelihoods(candidates[-1].without_feature(feature))
        if not _improves(best, without):
            reduced = [candidate.without_feature(feature) for candidate in candidates]
            candidates = list(dict.fromkeys(reduced))
            best = without

    if not given.wide_spread_events:
        wide = candidates[-1]._replace(wide_spread_events=True)
        with_wide = _CrossValidation(table, days.mes, wide_spread_events=True).log_likelihoods(wide)
        gains["wide-spread events"] = with_wide.sum() - best.sum()
        if _improves(with_wide, best):
            candidates.append(wide)
    return Selection(candidates, gains)


def _improves(new: ByFold, old: ByFold) -> bool:
    """A gain counts if it is clear in total, and positive in all folds or all but one."""
    return bool(new.sum() - old.sum() > _LEAST_FEATURE_GAIN and (new > old).sum() >= _FOLDS - 1)


class _Trial(NamedTuple):
    conditioning: Conditioning
    log_likelihoods: ByFold


class _Split(NamedTuple):
    held_out: Observations
    """The events of one fold that are scored."""
    training: Float64[np.ndarray, "states events 50"]
    """The counts of all the other folds."""


class _CrossValidation:
    """A sample of the data in memory, cut into folds."""

    def __init__(self, table: pd.DataFrame, mes: tuple[int, ...], wide_spread_events: bool) -> None:
        self._table = table
        self._mes = mes
        self._wide_spread_events = wide_spread_events
        self._feature_values: dict[Feature, Int16[np.ndarray, " events"]] = {}

        observed = observe(table, Projection(), mes, wide_spread_events)
        self._is_scored = is_kept(observed.columns, wide_spread_events=False)
        self._observed = dataclasses.replace(observed, columns={})  # which need not be copied
        rows = np.flatnonzero(is_kept(columns_of(table), wide_spread_events))
        fold = rows * _BLOCKS // len(table) % _FOLDS
        self._in_fold = [fold == number for number in range(_FOLDS)]

    def log_likelihoods(self, conditioning: Conditioning) -> ByFold:
        """Score each fold under the distributions that were counted on the others."""
        by_fold = []
        for held_out, training in self._splits(conditioning.projection):
            fitted = event_distributions(training, conditioning)
            of_types = type_log_likelihood(held_out, fitted.probabilities)
            by_fold.append(of_types + size_log_likelihood(held_out, fitted.sizes))
        return np.array(by_fold)

    def try_features(self, given: Conditioning, family: Sequence[Feature]) -> Iterator[_Trial]:
        """Add each feature by itself, with the shrinkage that does best."""
        coarse_splits = self._splits(given.projection)
        coarse = [event_distributions(split.training, given) for split in coarse_splits]
        for feature in family:
            # Types and sizes are scored apart, so the shrinkage of each can be chosen by itself.
            of_types = np.zeros((_FOLDS, len(_EVENT_STRENGTHS)))
            of_sizes = np.zeros((_FOLDS, len(_SIZE_STRENGTHS)))
            splits = self._splits(given.with_feature(feature).projection)
            for fold, (held_out, training) in enumerate(splits):
                for i, strength in enumerate(_EVENT_STRENGTHS):
                    probabilities = refine(coarse[fold].probabilities, training.sum(-1), strength)
                    of_types[fold, i] = type_log_likelihood(held_out, probabilities)
                for i, strength in enumerate(_SIZE_STRENGTHS):
                    sizes = refine(coarse[fold].sizes, training, strength)
                    of_sizes[fold, i] = size_log_likelihood(held_out, sizes)
            for_types = of_types.sum(0).argmax()
            for_sizes = of_sizes.sum(0).argmax()
            shrinkage = Shrinkage(_EVENT_STRENGTHS[for_types], _SIZE_STRENGTHS[for_sizes])
            log_likelihoods = of_types[:, for_types] + of_sizes[:, for_sizes]
            yield _Trial(given.with_feature(feature, shrinkage), log_likelihoods)

    def _splits(self, projection: Projection) -> list[_Split]:
        state = self._observed.state
        for feature in projection.features:
            state = state * len(feature.mirror) + self._values_of(feature)
        observed = dataclasses.replace(self._observed, state=state)

        counts = []
        for in_fold in self._in_fold:
            sizes = count_sizes(observed.where(in_fold), projection)
            counts.append(plus_mirror_image(sizes, projection))
        total = np.sum(counts, axis=0)
        return [
            _Split(held_out=observed.where(in_fold & self._is_scored), training=total - own)
            for in_fold, own in zip(self._in_fold, counts, strict=True)
        ]

    def _values_of(self, feature: Feature) -> Int16[np.ndarray, " events"]:
        """Compute a feature once, since each trial needs all those that were chosen before it."""
        if feature not in self._feature_values:
            alone = Projection((feature,))
            state = observe(self._table, alone, self._mes, self._wide_spread_events).state
            self._feature_values[feature] = (state % len(feature.mirror)).astype(np.int16)
        return self._feature_values[feature]


class Seasons(NamedTuple):
    profile: tuple[float, ...]
    """The event rate in each half hour, over its mean."""
    day_deviation: float
    """The standard deviation of a day's log event rate."""
    gains: Gains


def fit_seasons(events: ByPeriod, seconds: ByPeriod, in_blocks: bool = False) -> Seasons:
    """Find whether activity varies by time of day, and from day to day. Held-out days decide.

    A half hour's log rate is modelled as Gaussian, around a profile and with a term that the whole
    day shares. Half hours that most days cover are used, on the days that cover all of them.

    Args:
        events: How many events each day has in each half hour.
        seconds: The sum of their waits.
        in_blocks: Whether the data has only alternate blocks, and so one or two thirds of each.
    """
    least_seconds = PERIOD_SECONDS / 6 if in_blocks else PERIOD_SECONDS / 2
    is_covered = (seconds > least_seconds) & (events > 0)
    periods = is_covered.mean(0) > 0.5
    days = is_covered[:, periods].all(1)
    if days.sum() < _FEWEST_DAYS or periods.sum() < 2:
        return Seasons(profile=(1.0,), day_deviation=0.0, gains={})
    rates = events[days][:, periods] / seconds[days][:, periods]
    logs = np.log(rates)

    def held_out(*, by_time: bool, by_day: bool) -> float:
        fold = np.arange(len(logs)) % _FOLDS
        total = 0.0
        for number in range(_FOLDS):
            model = _LogRates.fit(logs[fold != number], by_time=by_time, by_day=by_day)
            total += model.log_likelihood(logs[fold == number])
        return total

    time_gain = held_out(by_time=True, by_day=True) - held_out(by_time=False, by_day=True)
    by_time = time_gain > _LEAST_SEASON_GAIN
    day_gain = held_out(by_time=by_time, by_day=True) - held_out(by_time=by_time, by_day=False)
    by_day = day_gain > _LEAST_SEASON_GAIN
    profile = rates.mean(0) / rates.mean() if by_time else np.ones(1)
    model = _LogRates.fit(logs, by_time=by_time, by_day=by_day)
    return Seasons(
        profile=tuple(profile.tolist()),
        day_deviation=float(np.sqrt(model.day_variance)),
        gains={"time of day": time_gain, "day to day": day_gain},
    )


class _LogRates(NamedTuple):
    """A Gaussian model of a day's log event rates."""

    mean: Float64[np.ndarray, " periods"]
    own_variance: float
    """The variance of the term that each half hour has to itself."""
    day_variance: float
    """The variance of the term that the whole day shares."""

    @classmethod
    def fit(cls, logs: ByPeriod, *, by_time: bool, by_day: bool) -> "_LogRates":
        periods = logs.shape[1]
        mean = logs.mean(0) if by_time else np.full(periods, logs.mean())
        residuals = logs - mean
        if not by_day:
            return cls(mean, own_variance=residuals.var() + 1e-12, day_variance=0.0)
        own_variance = residuals.var(1, ddof=1).mean() + 1e-12
        day_variance = residuals.mean(1).var(ddof=1) - own_variance / periods
        return cls(mean, own_variance, max(day_variance, 0.0))

    def log_likelihood(self, logs: ByPeriod) -> float:
        from scipy.stats import multivariate_normal

        covariance = self.own_variance * np.eye(len(self.mean)) + self.day_variance
        return np.sum(multivariate_normal(self.mean, covariance).logpdf(logs))
