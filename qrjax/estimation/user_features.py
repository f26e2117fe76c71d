"""Checks of the features that a user adds to the state."""

import dataclasses
from collections.abc import Hashable, Iterable
from typing import Any

from qrjax.errors import QrjaxError
from qrjax.model.projection import Feature, Projection

MOST_STATES = 16_384


def checked_features(given: Any) -> tuple[Feature, ...]:
    """From one feature, or any number of them."""
    features = tuple(given) if isinstance(given, Iterable) else (given,)
    for feature in features:
        if not (
            isinstance(feature, Feature)
            and isinstance(feature, Hashable)
            and dataclasses.is_dataclass(feature)
        ):
            raise QrjaxError(
                f"{feature!r} must be an instance of a frozen dataclass that extends qrjax.Feature."
            )
        mirror = list(feature.mirror)
        if sorted(mirror) != list(range(len(mirror))) or [mirror[i] for i in mirror] != sorted(
            mirror
        ):
            raise QrjaxError(
                f"The mirror of {feature!r} must pair its values 0, 1, ... with their images, "
                "as (0, 2, 1) does for neither, bid and ask."
            )
    projection = Projection(features)
    if projection.size > MOST_STATES:
        raise QrjaxError(
            f"That is {projection.size:,} states, over the limit of {MOST_STATES:,}. "
            "Use fewer features."
        )
    return features
