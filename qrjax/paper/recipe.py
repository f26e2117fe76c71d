"""The paper's recipe, whose market is its counted tables, and the variant with total volume."""

import dataclasses
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from qrjax.errors import QrjaxError, warn
from qrjax.estimation.counts import QUEUE_SIZES, Counts
from qrjax.estimation.distributions import Conditioning
from qrjax.estimation.tables import CountedData, estimate_tables
from qrjax.market.market import Market
from qrjax.model.events import LARGE_TICK_SHARE
from qrjax.model.features import TotalVolume
from qrjax.model.projection import Feature, Projection
from qrjax.paper.stationary_state import settled_market

_MOST_STATES = 16_384


def fit_paper(data: CountedData, features: Sequence[Feature] = ()) -> Market:
    """Fit tables by imbalance, spread and any `features` of the user's."""
    return fit_richest(data, [conditioning_on(features, data.settings.wide_spread_events)])


def fit_total_volume(data: CountedData, features: Sequence[Feature] = ()) -> Market:
    """Fit tables that also depend on the quintile of the two best queues' sum, as in appendix B."""
    return fit_paper(data, checked_features([volume_quintiles(data.counts), *features]))


def volume_quintiles(counts: Counts) -> TotalVolume:
    cumulative = np.cumsum(counts.total_volume) / counts.total_volume.sum()
    edges = QUEUE_SIZES[np.searchsorted(cumulative, [0.2, 0.4, 0.6, 0.8])]
    return TotalVolume(tuple(edges.tolist()))


def conditioning_on(features: Sequence[Feature], wide_spread_events: bool) -> Conditioning:
    conditioning = Conditioning(wide_spread_events=wide_spread_events)
    for feature in features:
        conditioning = conditioning.with_feature(feature)
    return conditioning


def fit_richest(data: CountedData, candidates: Sequence[Conditioning]) -> Market:
    """Fit the last of the candidates whose simulation stays near the data, or else the first.

    Likelihood looks one event ahead, so a state that helps it may still run away in a long
    simulation.
    """
    for conditioning in reversed(candidates):
        counts = data.counts_by(conditioning)
        market = settled_market(**estimate_tables(data, conditioning, counts))
        departures = _gross_departures(market, counts)
        if not departures:
            break

    provenance = dict(market.provenance)
    notes = _of_wide_spreads(data.counts)
    if departures:
        notes.append(
            f"The fitted market strays from its data: {departures}. Validate it before use."
        )
    for note in notes:
        warn(note)
    provenance["warnings"] = [*provenance["warnings"], *notes]
    dropped = len(candidates) - 1 - candidates.index(conditioning)
    if dropped:
        provenance["dropped"] = f"the last {dropped} chosen, which made the simulation stray"
    return dataclasses.replace(market, provenance=provenance)


def _of_wide_spreads(counts: Counts) -> list[str]:
    """Say so if the spread is too often wide for states that tell only whether it is."""
    at_one_tick, _ = counts.seconds.reshape(2, -1).sum(1) / counts.seconds.sum()
    if at_one_tick >= LARGE_TICK_SHARE:
        return []
    return [
        f"This is not a large-tick asset: the spread is one tick only {at_one_tick:.0%} of the "
        "time. This recipe is made for those in which it nearly always is, so fit the default one."
    ]


def _gross_departures(market: Market, counts: Counts) -> str:
    """Say how the simulated market differs grossly from its data, or nothing if it does not."""
    hours = counts.seconds.sum() / 3600
    best_queues = counts.queues[0]
    mean_best_queue = best_queues @ QUEUE_SIZES / best_queues.sum() * market.mes[0]
    ratios = {
        "events": market.events_per_hour * hours / counts.events.sum(),
        "traded volume": market.volume_per_hour * hours / np.maximum(counts.traded, 1),
        "best queues": market.start_books[:, 1].mean() / mean_best_queue,
    }
    largest = {"events": 1.1, "traded volume": 1.33, "best queues": 4}
    departures = []
    for name, ratio in ratios.items():
        if not 1 / largest[name] < ratio < largest[name]:
            departures.append(f"{ratio:.2f} times the {name}")
    return ", ".join(departures)


def checked_features(given: object) -> tuple[Feature, ...]:
    """Check what a user adds to the state, which is one feature or any number of them."""
    if not isinstance(given, Iterable):
        given = [given]
    features = tuple(_checked_feature(feature) for feature in given)
    states = Projection(features).size
    if states > _MOST_STATES:
        raise QrjaxError(
            f"That is {states:,} states, over the limit of {_MOST_STATES:,}. Use fewer features."
        )
    return features


def _checked_feature(feature: object) -> Feature:
    is_frozen_dataclass = dataclasses.is_dataclass(feature) and isinstance(feature, Hashable)
    if not isinstance(feature, Feature) or not is_frozen_dataclass:
        raise QrjaxError(
            f"{feature!r} must be an instance of a frozen dataclass that extends qrjax.Feature."
        )
    mirror = list(feature.mirror)
    values = list(range(len(mirror)))
    # Each value must be the image of its own image.
    if sorted(mirror) != values or [mirror[image] for image in mirror] != values:
        raise QrjaxError(
            f"The mirror of {feature!r} must pair its values 0, 1, ... with their images, "
            "as (0, 2, 1) does for neither, bid and ask."
        )
    return feature
