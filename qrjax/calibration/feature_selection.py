"""The extended recipe's choice of state: features are added while held-out likelihood rises."""

import dataclasses
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float64

from qrjax._host.progress import progress_bar
from qrjax.calibration.likelihood import log_probabilities
from qrjax.data import Dataset
from qrjax.data.table import columns_of
from qrjax.estimation.bounded_sample import sample_table
from qrjax.estimation.counts import size_counts, with_mirror_image
from qrjax.estimation.distributions import event_distributions
from qrjax.estimation.observations import DECIDE_KEEPING, Observations, kept, observe
from qrjax.estimation.shrinkage import Shrinkage, refined
from qrjax.model.features import LastDepleted, LastEvent, QueueHistory, TradeFlow
from qrjax.model.projection import Feature, Projection

CANDIDATES: tuple[tuple[Feature, ...], ...] = (
    (LastEvent(),),
    tuple(LastDepleted(events) for events in (6, 12, 25, 50, 100, 200)),
    tuple(TradeFlow(half_life) for half_life in (4, 12, 36, 108)),
    (QueueHistory(),),
)
"""Families of features, tried in this order, from the shortest memory to the longest."""

MOST_STATES = 4096
"""Beyond this the tables outgrow the processor's cache, and the model file some 20 MB."""

_SAMPLE_EVENTS = 2_000_000
_FOLDS, _BLOCKS = 4, 32
_LEAST_GAIN = 10.0
_EVENT_STRENGTHS, _SIZE_STRENGTHS = (300.0, 1000.0, 10_000.0, np.inf), (1000.0, np.inf)
"""None is weaker than 300: folds of one period flatter a weak prior, as they share its regime."""

Scores = Float64[np.ndarray, " folds"]


class Recipe(NamedTuple):
    """What a fit conditions on, and the shrinkage of each feature."""

    projection: Projection = Projection()
    wide_spread_events: bool = False
    shrinkage: tuple[Shrinkage, ...] = ()

    def plus(self, feature: Feature, shrinkage: Shrinkage | None = None) -> "Recipe":
        projection = Projection((*self.projection.features, feature))
        return Recipe(
            projection, self.wide_spread_events, (*self.shrinkage, shrinkage or Shrinkage())
        )

    def without(self, feature: Feature) -> "Recipe":
        recipe = Recipe(wide_spread_events=self.wide_spread_events)
        for other, shrinkage in zip(self.projection.features, self.shrinkage, strict=True):
            if other != feature:
                recipe = recipe.plus(other, shrinkage)
        return recipe


def choose_recipe(
    days: Dataset, given: Recipe, progress: bool
) -> tuple[list[Recipe], dict[str, float]]:
    """Ever richer recipes from `given` on, each better than the last, and each candidate's gain.

    A gain is in the log-likelihood of events' types and sizes, under four-fold cross-validation
    over long blocks of events. It has to be positive in three folds to count, and is NaN for a
    family that would make too many states.
    """
    table = sample_table(days, _SAMPLE_EVENTS)
    sample = _Sample(table, days.mes, given.wide_spread_events)
    recipes, scores, gains = [given], sample.scores(given), {}
    with progress_bar("Choosing features", len(CANDIDATES), show=progress) as advance:
        for family in CANDIDATES:
            name = type(family[0]).__name__
            gains[name] = np.nan
            if recipes[-1].plus(family[0]).projection.size <= MOST_STATES:
                recipe, trial = max(sample.trials(recipes[-1], family), key=lambda x: x[1].sum())
                gains[name] = trial.sum() - scores.sum()
                if _improves(trial, scores):
                    recipes, scores = [*recipes, recipe], trial
            advance(1)

    # An early feature may only have stood in for a later one.
    for feature in recipes[-1].projection.features[len(given.projection.features) : -1]:
        trial = sample.scores(recipes[-1].without(feature))
        if not _improves(scores, trial):
            recipes, scores = list(dict.fromkeys(x.without(feature) for x in recipes)), trial

    if not given.wide_spread_events:
        wide = recipes[-1]._replace(wide_spread_events=True)
        with_wide = _Sample(table, days.mes, True).scores(wide)
        gains["wide-spread events"] = with_wide.sum() - scores.sum()
        recipes += [wide] * _improves(with_wide, scores)
    return recipes, gains


def _improves(new: Scores, old: Scores) -> bool:
    return bool(new.sum() - old.sum() > _LEAST_GAIN and (new > old).sum() >= _FOLDS - 1)


class _Sample:
    """A bounded part of the data in memory, cut into folds."""

    def __init__(self, table: pd.DataFrame, mes: tuple[int, ...], wide_spread_events: bool) -> None:
        base = observe(table, Projection(), mes, wide_spread_events)
        base = dataclasses.replace(base, columns={x: base.columns[x] for x in DECIDE_KEEPING})
        rows = np.flatnonzero(kept(columns_of(table), wide_spread_events))
        self._in_fold = [rows * _BLOCKS // len(table) % _FOLDS == k for k in range(_FOLDS)]
        self._folds = [base.where(mask) for mask in self._in_fold]

        @cache
        def values(feature: Feature) -> np.ndarray:
            alone = observe(table, Projection((feature,)), mes, wide_spread_events)
            return (alone.state % len(feature.mirror)).astype(np.int8)

        self._values = values

    def scores(self, recipe: Recipe) -> Scores:
        """Each fold's log-likelihood under the distributions counted on the others."""
        splits = self._splits(recipe.projection)
        return np.array(
            [
                sum(log_probabilities(fold, *event_distributions(rest, *recipe)))
                for fold, rest in splits
            ]
        )

    def trials(self, recipe: Recipe, family: Sequence[Feature]) -> Iterator[tuple[Recipe, Scores]]:
        """The recipe with each feature added, at the shrinkage that does best, and its scores."""
        coarse = [event_distributions(rest, *recipe) for _, rest in self._splits(recipe.projection)]
        for feature in family:
            types, sizes = [], []
            splits = self._splits(recipe.plus(feature).projection)
            for (fold, rest), distributions in zip(splits, coarse, strict=True):
                chances = [refined(distributions[0], rest.sum(-1), x) for x in _EVENT_STRENGTHS]
                by_size = [refined(distributions[1], rest, x) for x in _SIZE_STRENGTHS]
                types.append(
                    [
                        log_probabilities(fold, distribution, by_size[0])[0]
                        for distribution in chances
                    ]
                )
                sizes.append(
                    [
                        log_probabilities(fold, chances[0], distribution)[1]
                        for distribution in by_size
                    ]
                )
            i, j = np.sum(types, 0).argmax(), np.sum(sizes, 0).argmax()
            shrinkage = Shrinkage(_EVENT_STRENGTHS[i], _SIZE_STRENGTHS[j])
            yield recipe.plus(feature, shrinkage), np.array(types)[:, i] + np.array(sizes)[:, j]

    def _splits(self, projection: Projection) -> list[tuple[Observations, np.ndarray]]:
        """Each fold in the projection's states, with the counts of all the other folds."""
        folds = []
        for fold, mask in zip(self._folds, self._in_fold, strict=True):
            state = fold.state
            for feature in projection.features:
                state = state * len(feature.mirror) + self._values(feature)[mask]
            folds.append(dataclasses.replace(fold, state=state))
        counts = [with_mirror_image(size_counts(fold, projection), projection) for fold in folds]
        total = np.sum(counts, axis=0)
        return [(fold, total - own) for fold, own in zip(folds, counts, strict=True)]
