"""The same market with another volatility, volume, depth or day."""

import dataclasses
from typing import Any

import numpy as np

from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax.calibration.anchoring.anchor import bearing
from qrjax.calibration.building.figures import MOST_FRAGILE, STEADIEST, Figures, measured
from qrjax.calibration.building.profiles import session_of
from qrjax.calibration.building.scaling import rescaled
from qrjax.calibration.building.shaping import with_stated_session
from qrjax.errors import QrjaxError
from qrjax.market.anchor import PUBLISHED_Y
from qrjax.market.loading import load
from qrjax.market.market import Market
from qrjax.market.session import Session
from qrjax.market.tables import OUTDATED

_LARGEST_FACTOR = 20.0
_PATHS = 1024
_LEEWAY = 1.5


def stress(
    market: Market | PathLike,
    *,
    volatility: float = 1.0,
    volume: float = 1.0,
    depth: float = 1.0,
    profile: Any = None,
    hours: str | None = None,
    day_deviation: float | str | None = None,
) -> Market:
    """Copy an anchored market with other conditions. What is not given stays as it is.

    The impact law keeps its Y, and follows the new volatility and volume.

    Args:
        market: An anchored market, a model file or a preset's name.
        volatility: A factor: 2 doubles it.
        volume: A factor on the shares traded in an hour.
        depth: A factor on the mean best queue.
        profile: Another shape of the day, as `qrjax.build` takes it, or "flat". The market's own
            figures become the day's means.
        hours: Another session, as in "09:30-16:00". Hourly figures stay as they are.
        day_deviation: Another standard deviation of the log of a day's volume.

    Returns:
        The copy, with the factors in its provenance. It keeps about the spread that it had.

    Raises:
        QrjaxError: If no book with that spread has the figures that the factors give.
    """
    market = load(market)
    if (anchor := market.anchor) is None or market.day:
        raise QrjaxError(
            f"{market.name} follows a real day, whose prices are given. Stress the market before "
            "it follows one."
            if market.day
            else f"{market.name} is not anchored, so it has no volatility to set. Fit it with the "
            "anchored recipe, or give it one with `qrjax anchor`."
        )
    given = zip(Figures._fields, (volatility, volume, depth), strict=True)
    factors = {name: _factor(name, x) for name, x in given}
    session, changes = anchor.session, [f"{name} × {x:g}" for name, x in factors.items() if x != 1]
    if any(x is not None for x in (profile, hours, day_deviation)):
        session = session_of(profile, hours, day_deviation, session or Session())
    borne = min(anchor.largest_y(market), max(PUBLISHED_Y[1], anchor.y))
    if changes:
        market = _scaled(market, Figures(**factors), ", ".join(changes))
    elif session is anchor.session:
        return market
    market = with_stated_session(market, session) if session else market
    return bearing(market, anchor.linear_below * factors["volume"], 0.99 * borne)


def _factor(name: str, given: Any) -> float:
    if isinstance(given, str) and given.strip()[:1] in ("+", "-") and "%" in given:
        raise QrjaxError(f"{name} is a factor, as 2 or 0.5 is; not {given!r}.")
    factor = arguments.positive(name, given, arguments.ratio)
    if not 1 / _LARGEST_FACTOR <= factor <= _LARGEST_FACTOR:
        raise QrjaxError(
            f"{name} is a factor, as 2 or 0.5 is, from {1 / _LARGEST_FACTOR:g} to "
            f"{_LARGEST_FACTOR:g}; not {given!r}. To state the figure itself, use `qrjax build`."
        )
    return factor


def _scaled(market: Market, factors: Figures, words: str) -> Market:
    own = measured(market, _PATHS, 0).figures
    if OUTDATED not in market.provenance:
        own = own._replace(volume=market.volume_per_hour)
    wanted = Figures(*np.multiply(own, factors).tolist())
    _require_in_reach(market, own, wanted)
    scaled = rescaled(market, own, wanted)
    anchor = scaled.market.anchor
    assert anchor is not None
    anchor = dataclasses.replace(
        anchor,
        volatility_stderr=anchor.volatility_stderr
        and factors.volatility * anchor.volatility_stderr,
        observed=(),  # the data's variances are not those of this market
    )
    provenance = {key: x for key, x in market.provenance.items() if key != OUTDATED}
    notes = {
        "stressed": f"{words}, at a spread of {scaled.spread:.2f} ticks",
        "missed": scaled.missed,
    }
    for key, note in notes.items():
        if note:
            provenance[key] = f"{provenance[key]}; then {note}" if key in provenance else note
    name = f"{market.name.removesuffix(' (stressed)')} (stressed)"
    return dataclasses.replace(scaled.market, name=name, anchor=anchor, provenance=provenance)


def _require_in_reach(market: Market, own: Figures, wanted: Figures) -> None:
    """A market that is already beyond the usual fragilities may stay about where it is."""
    least = min(STEADIEST, own.fragility / _LEEWAY) / own.fragility
    most = max(MOST_FRAGILE, own.fragility * _LEEWAY) / own.fragility
    factor = wanted.fragility / own.fragility
    if least <= factor <= most:
        return
    raise QrjaxError(
        f"These factors multiply volatility² × depth / volume by {factor:.3g}, and the book of "
        f"{market.name} bears from {least:.2g} to {most:.2g}. "
        + (
            "A real spread would widen, so costs would be too low. Raise the volume or lower the "
            "depth too, as happens on a volatile day."
            if factor > most
            else "No book is so steady. Raise the depth or lower the volume too."
        )
    )
