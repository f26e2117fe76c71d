"""Make a market from six figures, by scaling the fitted market that is most like it."""

import dataclasses
import math

import numpy as np

from qrjax import __version__
from qrjax._host.inputs import arguments
from qrjax.calibration.building.donors import (
    LATENCY_DONOR,
    Donor,
    donors,
    nearest_donors,
    open_donor,
)
from qrjax.calibration.building.passive_loss import news_for_usual_loss, with_more_news
from qrjax.calibration.building.profiles import StatedDay
from qrjax.calibration.building.scaling import rescale
from qrjax.calibration.building.stated import StatedFigures
from qrjax.calibration.tuning.anchor_settings import (
    anchor_of,
    flow_of,
    with_anchor,
    with_supported_law,
)
from qrjax.calibration.tuning.pilot_runs import Figures
from qrjax.calibration.tuning.session import with_stated_session
from qrjax.errors import QrjaxError
from qrjax.market.anchor import Anchor
from qrjax.market.market import Market
from qrjax.market.session import Session
from qrjax.market.tables import ESTIMATED_SPREAD, SPREAD_FACTOR, WIDE_SPREAD
from qrjax.model.influences.impact_law import HOUR

_DONORS_TRIED = 3
_NOTABLE_LOSS = 0.2
"""A donor whose passive fills would lose so many ticks too little comes last, and says so."""
_FLICKER_RATIO = 2.5
"""A mid flickers if its variance over 10 s is more than so many times the fair price's."""


def build(
    *,
    price: float,
    tick: float,
    daily_volume: float,
    daily_volatility: float | str,
    depth: float,
    spread: float | None = None,
    profile: object = None,
    hours: str | None = None,
    day_deviation: float | str | None = None,
    close_share: float | str | None = None,
    overnight: float | str | None = None,
    name: str = "built-market",
    multiplier: float | None = None,
) -> Market:
    """Make an anchored market that has six figures, for an asset whose book data you lack.

    Its order flow is borrowed from the fitted market that is most like it, scaled in size and in
    time, and corrected by simulation. Its description says what was stated and what was borrowed.

        market = qrjax.build(
            price=27, tick=0.01, daily_volume="30M", daily_volatility="1.6%", depth=8000, spread=1.1
        )

    Args:
        price: The asset's price, in currency.
        tick: The smallest step of the price, in currency.
        daily_volume: The shares that trade on the book in a session. Leave out auctions and trades
            off the exchanges.
        daily_volatility: The standard deviation of the return from open to close, as in "1.6%" or
            0.016.
        depth: The mean shares at the best bid, or at the best ask, over time.
        spread: The mean spread over time, in ticks, from 1 to 5. By default it is estimated from
            the other five figures, and the range of every cost is wider.
        profile: The shape of the day: "us" for the usual one of US stocks, another market's
            `session`, or a table with a row for each equal period, of `volume` and optionally
            `volatility`, `depth` and the `time` at which it starts. By default the day is flat.
        hours: The session, as in "09:30-11:30,13:00-15:00"; by default "09:30-16:00". The daily
            figures are spread over it, so give a future's own, as in "18:00-17:00".
        day_deviation: The standard deviation of the log of a day's volume, with which its variance
            moves in step. By default every day is alike, unless `profile` is a session.
        close_share: The closing auction's share of the day's volume, as in "10%". That volume is
            the auction's plus `daily_volume`. By default there is no auction.
        overnight: The volatility from the close to the next open, over `daily_volatility`. By
            default each hour of the night counts as an eighth of an hour of trading.
        name: What results call the market.
        multiplier: For a future: what a contract gains, in currency, when its price rises by 1.

    Returns:
        The market. Its impact law has exactly the stated volume and volatility.

    Raises:
        QrjaxError: If the figures are not those of an asset whose spread is up to five ticks.
    """
    day = StatedDay(
        profile=profile,
        hours=hours,
        day_deviation=day_deviation,
        close_share=close_share,
        overnight=overnight,
    )
    session = day.session(Session())
    stated = StatedFigures.of(price, tick, daily_volume, daily_volatility, depth, spread)
    if multiplier is not None:
        multiplier = arguments.positive("multiplier", multiplier)
    is_wide = stated.mean_spread > SPREAD_FACTOR * stated.estimated_spread
    try:
        market = _from_a_near_donor(stated, session, str(name))
    except QrjaxError as error:
        if not is_wide:
            raise
        raise QrjaxError(
            f"No order flow that qrjax has keeps a spread of {stated.mean_spread:g} ticks at so "
            "steady a price and so much volume. The other five figures suggest "
            f"{stated.estimated_spread:.1f}. Count the volume on the same venues as the depth, and "
            "without auctions, or fit the asset's own quotes and trades with `qrjax fit`."
        ) from error
    provenance = {"stated": str(stated), **market.provenance}
    if spread is None:
        provenance[ESTIMATED_SPREAD] = (
            f"{market.spread:.2f} ticks, from the other five figures. State it to narrow the range"
        )
    elif is_wide:
        provenance[WIDE_SPREAD] = (
            f"{stated.mean_spread:g} ticks, where the other five figures suggest "
            f"{stated.estimated_spread:.1f}. So steady a price lets passive fills keep the "
            "difference, as no real market in our data does"
        )
    return dataclasses.replace(
        market,
        tick=stated.tick,
        # A price between two ticks lies inside the first spread.
        price=math.floor(round(stated.price / stated.tick, 6)),
        multiplier=multiplier,
        provenance=provenance,
    )


def _from_a_near_donor(stated: StatedFigures, session: Session, name: str) -> Market:
    """Try the nearest donors in turn. If none will do, the error is that of the first."""
    wanted = stated.figures(session.seconds)

    def loses_too_little(donor: Donor) -> bool:
        return news_for_usual_loss(donor, donors(), wanted, stated).lacking_loss > _NOTABLE_LOSS

    nearest = nearest_donors(donors(), wanted, stated.mean_spread)[:_DONORS_TRIED]
    errors = []
    for donor in sorted(nearest, key=loses_too_little):
        try:
            return _from_donor(donor, stated, session, name)
        except QrjaxError as error:
            errors.append(error)
    raise errors[0]


def _from_donor(chosen: Donor, stated: StatedFigures, session: Session, name: str) -> Market:
    """Give a donor these figures, the stated spread and this session. What its data showed goes."""
    donor = open_donor(chosen.name)
    own = chosen.figures
    wanted = stated.figures(session.seconds)
    bare = with_anchor(donor, volatility_stderr=None, observed=(), session=None)
    bare = with_anchor(bare, y=Anchor.y, basis=Anchor.basis)  # its own book may have lowered Y
    news = news_for_usual_loss(chosen, donors(), wanted, stated)
    bare = dataclasses.replace(bare, order_flow=with_more_news(flow_of(bare), news))
    least_ratio = _least_variance_ratio(donor, wanted)
    scaled = rescale(bare, own, wanted, stated.mean_spread, least_ratio)

    provenance: dict[str, object] = {}
    provenance["borrowed"] = (
        f"the order flow from {donor.name}, whose spread is {donor.spread:.2f} ticks and whose "
        f"σ² D / V is {own.fragility:.2g}, beside {wanted.fragility:.2g} here; the latency from "
        f"{LATENCY_DONOR}"
    )
    if news.lacking_loss > _NOTABLE_LOSS:
        provenance[WIDE_SPREAD] = (
            f"{stated.mean_spread:.2g} ticks, at which a real passive order may cost "
            f"{news.lacking_loss:.1f} ticks more than it does with this order flow"
        )
    if scaled.missed:
        provenance["missed"] = scaled.missed
    provenance["origin"] = donor.provenance["origin"]
    provenance |= {key: x for key, x in donor.provenance.items() if key.startswith("forecast_edge")}
    provenance |= {"recipe": "built", "warnings": [], "qrjax_version": __version__}

    market = dataclasses.replace(
        scaled.market, name=name, latency=open_donor(LATENCY_DONOR).latency, provenance=provenance
    )
    return with_supported_law(with_stated_session(market, session))


def _least_variance_ratio(donor: Market, wanted: Figures) -> float:
    """Return how far the built market's micro-price may trend.

    Where the mid flickers, only the micro-price can show a random walk. Its slow drift toward the
    fair price takes hours in such a donor, but only minutes once that is sped up.
    """
    anchor = anchor_of(donor)
    over_ten_seconds = anchor.observed[1].rate * HOUR
    if over_ten_seconds <= _FLICKER_RATIO * anchor.volatility**2:
        return 0.6
    return float(np.interp(wanted.volatility / anchor.volatility, (1, 1.8), (0.6, 0.85)))
