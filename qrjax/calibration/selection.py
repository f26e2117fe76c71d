"""The extended recipe's choice of state: features are added while held-out likelihood rises."""

import dataclasses
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from qrjax._host.progress import progress_bar
from qrjax.calibration.counts import size_counts, with_mirror_image
from qrjax.calibration.observations import Observations, kept, observe
from qrjax.calibration.refinement import Shrinkage
from qrjax.calibration.scoring import log_probabilities
from qrjax.calibration.tables import event_laws
from qrjax.data import Dataset
from qrjax.data.table import columns_of
from qrjax.model.features import LastDepleted, LastEvent, QueueHistory, TradeFlow
from qrjax.model.projection import Feature, Projection

CANDIDATES: tuple[tuple[Feature, ...], ...] = (
    tuple(LastDepleted(events) for events in (6, 12, 25, 50, 100, 200)),
    (LastEvent(),),
    tuple(TradeFlow(half_life) for half_life in (4, 12, 36, 108)),
    (QueueHistory(),),
)
"""Families of features. At most one of each is chosen."""

MOST_STATES = 4096
"""Beyond this the tables outgrow the processor's cache, and the model file some 20 MB."""

_SAMPLE_EVENTS, _SAMPLE_DAYS = 2_000_000, 24
_FOLDS, _BLOCKS = 4, 32
_LEAST_GAIN = 10.0
_STRENGTHS = (100.0, 300.0, 1000.0, 3000.0)


class Recipe(NamedTuple):
    """What a fit conditions on."""

    projection: Projection = Projection()
    wide_spread_events: bool = False
    shrinkage: Shrinkage = Shrinkage()


def choose_recipe(
    days: Dataset, given: Recipe, progress: bool
) -> tuple[list[Recipe], dict[str, float]]:
    """Ever richer recipes from `given` on, each better than the last, and each trial's gain.

    A gain is in the log-likelihood of events' types and sizes, under four-fold cross-validation
    over long blocks of events. It has to be positive in three folds to count.
    """
    sample = _Sample.of(days, given.wide_spread_events)
    recipes, gains, families = [given], {}, list(CANDIDATES)
    scores = sample.scores(given)

    def with_feature(feature: Feature) -> Recipe:
        return recipes[-1]._replace(
            projection=Projection((*recipes[-1].projection.features, feature))
        )

    with progress_bar("Choosing features", len(families), show=progress) as advance:
        while families:
            trials = {
                feature: sample.scores(with_feature(feature))
                for feature in itertools.chain(*families)
                if with_feature(feature).projection.size <= MOST_STATES
            }
            best = max(trials, key=lambda feature: trials[feature].sum(), default=None)
            for family in families:
                if tried := [
                    trials[feature].sum() - scores.sum() for feature in family if feature in trials
                ]:
                    gains[type(family[0]).__name__] = max(tried)
            if best is None or not _improves(trials[best], scores):
                break
            recipes.append(with_feature(best))
            scores, families = trials[best], [family for family in families if best not in family]
            advance(1)

    for first, *_ in families:
        if (
            with_feature(first).projection.size > MOST_STATES
            and (name := type(first).__name__) in gains
        ):
            gains[f"{name} (no room left)"] = gains.pop(name)
    if recipes[-1].projection.features:
        options = [recipes[-1]._replace(shrinkage=Shrinkage(x, 3 * x)) for x in _STRENGTHS]
        recipes[-1] = max(options, key=lambda recipe: sample.scores(recipe).sum())
    if not given.wide_spread_events:
        wide = recipes[-1]._replace(wide_spread_events=True)
        with_wide, without = _Sample.of(days, True).scores(wide), sample.scores(recipes[-1])
        gains["wide-spread events"] = with_wide.sum() - without.sum()
        recipes += [wide] * _improves(with_wide, without)
    return recipes, gains


def _improves(new: np.ndarray, old: np.ndarray) -> bool:
    return bool(new.sum() - old.sum() > _LEAST_GAIN and (new > old).sum() >= _FOLDS - 1)


@dataclass(frozen=True)
class _Sample:
    """A bounded part of the data in memory, and each feature's values on it once it was asked."""

    table: pd.DataFrame
    mes: tuple[int, ...]
    wide_spread_events: bool
    values: dict[Feature, np.ndarray]
    base: Observations
    fold: np.ndarray

    @classmethod
    def of(cls, days: Dataset, wide_spread_events: bool) -> "_Sample":
        table = pd.concat(_stretches(days), ignore_index=True)
        base = observe(table, Projection(), days.mes, wide_spread_events)
        rows = np.flatnonzero(kept(columns_of(table), wide_spread_events))
        return cls(
            table, days.mes, wide_spread_events, {}, base, rows * _BLOCKS // len(table) % _FOLDS
        )

    def scores(self, recipe: Recipe) -> np.ndarray:
        """Each fold's log-likelihood under the laws counted on the others."""
        projection, state = recipe.projection, self.base.state
        for feature in projection.features:
            if feature not in self.values:
                alone = observe(
                    self.table, Projection((feature,)), self.mes, self.wide_spread_events
                )
                self.values[feature] = (alone.state % len(feature.mirror)).astype(np.int8)
            state = state * len(feature.mirror) + self.values[feature]
        observed = dataclasses.replace(self.base, state=state)
        everything, scores = size_counts(observed, projection), []
        for k in range(_FOLDS):
            unseen = observed.where(self.fold == k)
            counts = with_mirror_image(everything - size_counts(unseen, projection), projection)
            laws = event_laws(counts, projection, self.wide_spread_events, recipe.shrinkage)
            scores.append(log_probabilities(unseen, *laws).sum())
        return np.array(scores)


def _stretches(days: Dataset) -> Iterator[pd.DataFrame]:
    """Unbroken runs of events from days spread over the data, and from all hours of them."""
    count = max(_SAMPLE_DAYS, _SAMPLE_EVENTS * len(days.days) // days.account.events)
    chosen = np.unique(
        np.linspace(0, len(days.days) - 1, min(count, len(days.days))).round().astype(int)
    )
    most = _SAMPLE_EVENTS // len(chosen)
    for place, index in zip(np.linspace(0, 1, len(chosen)), chosen, strict=True):
        day = days.days[index].load()
        start = int(place * max(len(day) - most, 0))
        part = day.iloc[start : start + most].copy()
        part.iloc[0, part.columns.get_loc("after_gap")] = True
        yield part
