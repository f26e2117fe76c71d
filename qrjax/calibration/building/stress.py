"""Copy a market with another volatility, volume, depth or day."""

import dataclasses

from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax.calibration.building.profiles import StatedDay
from qrjax.calibration.building.scaling import LEAST_FRAGILITY, MOST_FRAGILITY, rescale
from qrjax.calibration.tuning.anchor_settings import anchor_of, widen_linear_part, with_anchor
from qrjax.calibration.tuning.pilot_runs import Figures, measure_figures
from qrjax.calibration.tuning.session import with_stated_session
from qrjax.errors import QrjaxError
from qrjax.market.anchor import PUBLISHED_Y
from qrjax.market.loading import load
from qrjax.market.market import Market
from qrjax.market.session import Session
from qrjax.market.tables import OUTDATED

_LARGEST_FACTOR = 20.0
_LEEWAY = 1.5
"""A market that is already beyond the usual fragilities may go this factor further."""


def stress(
    market: Market | PathLike,
    *,
    volatility: float = 1.0,
    volume: float = 1.0,
    depth: float = 1.0,
    profile: object = None,
    hours: str | None = None,
    day_deviation: float | str | None = None,
    close_share: float | str | None = None,
    overnight: float | str | None = None,
) -> Market:
    """Copy an anchored market with other conditions. What is not given stays as it is.

    The impact law keeps its Y, and follows the new volatility and volume.

        volatile = qrjax.stress("msft-2012-anchored", volatility=2, volume=2, depth=0.5)

    Args:
        market: An anchored market, a model file or a preset's name.
        volatility: A factor on the volatility: 2 doubles it.
        volume: A factor on the shares traded in an hour.
        depth: A factor on the mean best queue.
        profile: Another shape of the day, as `qrjax.build` takes it, or "flat". The market's own
            figures become the day's means.
        hours: Another session, as in "09:30-16:00". Hourly figures stay as they are.
        day_deviation: Another standard deviation of the log of a day's volume.
        close_share: Another share of the day's volume for the closing auction, or 0 for none.
        overnight: Another volatility from the close to the next open, over the session's.

    Returns:
        The copy, with the factors in its provenance. It keeps about the spread that it had.

    Raises:
        QrjaxError: If no book with that spread has the figures that the factors give.
    """
    market = load(market)
    anchor = market.anchor
    if market.day:
        raise QrjaxError(
            f"{market.name} follows a real day, whose prices are given. Stress the market before "
            "it follows one."
        )
    if anchor is None:
        raise QrjaxError(
            f"{market.name} is not anchored, so it has no volatility to set. Fit it with the "
            "anchored recipe, or give it one with `qrjax anchor`."
        )
    factors = Figures(
        volatility=_factor("volatility", volatility),
        volume=_factor("volume", volume),
        depth=_factor("depth", depth),
    )
    changes_figures = any(factor != 1 for factor in factors)
    day = StatedDay(
        profile=profile,
        hours=hours,
        day_deviation=day_deviation,
        close_share=close_share,
        overnight=overnight,
    )
    if not (changes_figures or day.is_given):
        return market

    session = anchor.session
    if day.is_given:
        session = day.session(session or Session())
    supported_y = min(anchor.largest_y(market), max(PUBLISHED_Y[1], anchor.y))
    if changes_figures:
        market = _apply_factors(market, factors)
    if session:
        market = with_stated_session(market, session)
    # The new book should support about as large a Y as the old one did.
    return widen_linear_part(
        market, y=0.99 * supported_y, at_least=anchor.linear_below * factors.volume
    )


def _factor(name: str, given: object) -> float:
    if isinstance(given, str) and given.strip().startswith(("+", "-")) and "%" in given:
        raise QrjaxError(f"{name} is a factor, as 2 or 0.5 is; not {given!r}.")
    factor = arguments.positive(name, given, arguments.ratio)
    if not 1 / _LARGEST_FACTOR <= factor <= _LARGEST_FACTOR:
        raise QrjaxError(
            f"{name} is a factor, as 2 or 0.5 is, from {1 / _LARGEST_FACTOR:g} to "
            f"{_LARGEST_FACTOR:g}; not {given!r}. To state the figure itself, use `qrjax build`."
        )
    return factor


def _apply_factors(market: Market, factors: Figures) -> Market:
    own = measure_figures(market, paths=1024, seed=0).figures
    if OUTDATED not in market.provenance:  # the stated volume is the one that the law uses
        own = own._replace(volume=market.volume_per_hour)
    wanted = Figures(
        volatility=own.volatility * factors.volatility,
        volume=own.volume * factors.volume,
        depth=own.depth * factors.depth,
    )
    _check_reach(market, own, wanted)
    scaled = rescale(market, own, wanted)

    stderr = anchor_of(market).volatility_stderr
    stressed = with_anchor(
        scaled.market,
        volatility_stderr=None if stderr is None else factors.volatility * stderr,
        observed=(),  # the data's variances are not those of this market
    )

    changes = [f"{name} × {x:g}" for name, x in factors._asdict().items() if x != 1]
    notes = {"stressed": f"{', '.join(changes)}, at a spread of {scaled.market.spread:.2f} ticks"}
    if scaled.missed:
        notes["missed"] = scaled.missed
    provenance = {key: value for key, value in market.provenance.items() if key != OUTDATED}
    for key, note in notes.items():
        provenance[key] = f"{provenance[key]}; then {note}" if key in provenance else note
    name = f"{market.name.removesuffix(' (stressed)')} (stressed)"
    return dataclasses.replace(stressed, name=name, provenance=provenance)


def _check_reach(market: Market, own: Figures, wanted: Figures) -> None:
    least = min(LEAST_FRAGILITY, own.fragility / _LEEWAY) / own.fragility
    most = max(MOST_FRAGILITY, own.fragility * _LEEWAY) / own.fragility
    factor = wanted.fragility / own.fragility
    if least <= factor <= most:
        return
    if factor > most:
        advice = (
            "A real spread would widen, so costs would be too low. Raise the volume or lower the "
            "depth too, as happens on a volatile day."
        )
    else:
        advice = "No book is so steady. Raise the depth or lower the volume too."
    raise QrjaxError(
        f"These factors multiply volatility² × depth / volume by {factor:.3g}, and the book of "
        f"{market.name} bears from {least:.2g} to {most:.2g}. {advice}"
    )
