"""Make a market from five figures, by scaling the fitted market that is most like it."""

import dataclasses
import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from qrjax import __version__
from qrjax._host.inputs import arguments
from qrjax.calibration.building.profiles import session_of
from qrjax.calibration.building.scaling import LEAST_FRAGILITY, MOST_FRAGILITY, rescale
from qrjax.calibration.tuning.anchor_settings import anchor_of, widen_linear_part, with_anchor
from qrjax.calibration.tuning.pilot_runs import Figures
from qrjax.calibration.tuning.session import with_stated_session
from qrjax.errors import QrjaxError
from qrjax.market.loading import PRESET_FOLDER, load
from qrjax.market.market import Market
from qrjax.market.session import Session
from qrjax.market.tables import MAX_PRICE
from qrjax.model.events import MAX_SHARES
from qrjax.model.influences.impact_law import HOUR


def build(
    *,
    price: float,
    tick: float,
    daily_volume: float,
    daily_volatility: float | str,
    depth: float,
    profile: object = None,
    hours: str | None = None,
    day_deviation: float | str | None = None,
    name: str = "built-market",
    multiplier: float | None = None,
) -> Market:
    """Make an anchored market that has five figures, for an asset whose book data you lack.

    Its order flow is borrowed from the fitted market that is most like it, scaled in size and in
    time, and corrected by simulation. Its description says what was stated and what was borrowed.

        market = qrjax.build(
            price=27, tick=0.01, daily_volume="30M", daily_volatility="1.6%", depth=8000
        )

    Args:
        price: The asset's price, in currency.
        tick: The smallest step of the price, in currency.
        daily_volume: The shares that trade on the book in a session. Leave out auctions and trades
            off the exchanges.
        daily_volatility: The standard deviation of the return from open to close, as in "1.6%" or
            0.016.
        depth: The mean shares at the best bid, or at the best ask, over time.
        profile: The shape of the day: "us" for the usual one of US stocks, another market's
            `session`, or a table with a row for each equal period, of `volume` and optionally
            `volatility`, `depth` and the `time` at which it starts. By default the day is flat.
        hours: The session, as in "09:30-11:30,13:00-15:00"; by default "09:30-16:00". The daily
            figures are spread over it, so give a future's own, as in "18:00-17:00".
        day_deviation: The standard deviation of the log of a day's volume, with which its variance
            moves in step. By default every day is alike, unless `profile` is a session.
        name: What results call the market.
        multiplier: For a future: what a contract gains, in currency, when its price rises by 1.

    Returns:
        The market. Its impact law has exactly the stated volume and volatility.

    Raises:
        QrjaxError: If the figures are not those of an asset whose spread is about one tick.
    """
    session = session_of(profile, hours, day_deviation, Session())
    stated = StatedFigures.of(price, tick, daily_volume, daily_volatility, depth)
    if multiplier is not None:
        multiplier = arguments.positive("multiplier", multiplier)
    wanted = stated.figures(session.seconds)
    market = from_donor(nearest_donor(donors(), wanted), wanted, session, str(name))
    return dataclasses.replace(
        market,
        tick=stated.tick,
        # A price between two ticks lies inside the first spread.
        price=math.floor(round(stated.price / stated.tick, 6)),
        multiplier=multiplier,
        provenance={"stated": str(stated), **market.provenance},
    )


# The user's figures, and their checks.

FRACTIONAL_TICKS: dict[str, float] = {f"1/{2**n}": 2.0**-n for n in range(1, 9)}
"""Bonds and their futures have their ticks written in this way."""

_LARGEST_BARE_VOLATILITY = 0.2
"""A number from this one on, if it has no unit, was surely meant in percent."""
_HIGH_VOLATILITY = 0.05
"""A daily volatility above this one may be a slip."""
_MANY_ORDERS = 1000
"""A best queue of so many shares holds many orders, which would step ahead if there were room."""
_MOST_FRAGILITY_IF_THIN = 4.0
"""Beyond this, a thinner queue is a few orders at the edge of a spread of several ticks."""
_FAST_TICKS = 300.0
"""Beyond a daily volatility of so many ticks, the spread opens at an ever lower fragility."""


@dataclasses.dataclass(frozen=True)
class StatedFigures:
    """The five figures, in the units in which `build` takes them."""

    price: float
    tick: float
    daily_volume: float
    daily_volatility: float
    depth: float

    @classmethod
    def of(
        cls,
        price: object,
        tick: object,
        daily_volume: object,
        daily_volatility: object,
        depth: object,
    ) -> "StatedFigures":
        """Read a user's figures, and check each by itself and against the others."""
        if isinstance(price, str):
            price = price.lstrip("$€£ ")
        stated = cls(
            price=arguments.positive("price", price),
            tick=arguments.positive("tick", FRACTIONAL_TICKS.get(str(tick), tick)),
            daily_volume=arguments.positive("daily_volume", daily_volume, arguments.amount),
            daily_volatility=_read_volatility(daily_volatility),
            depth=arguments.positive("depth", depth, arguments.amount),
        )
        stated._check_units()
        stated._check_fragility()
        return stated

    def figures(self, session_seconds: float) -> Figures:
        """Convert them to ticks and hours, for a session of that length."""
        hours = session_seconds / HOUR
        daily_ticks = self.daily_volatility * self.price / self.tick
        return Figures(
            volatility=daily_ticks / hours**0.5,
            volume=self.daily_volume / hours,
            depth=self.depth,
        )

    def __str__(self) -> str:
        return (
            f"price {self.price:g}, tick {self.tick:g}, daily volume {self.daily_volume:,.0f}, "
            f"daily volatility {100 * self.daily_volatility:.4g}%, depth {self.depth:,.6g}"
        )

    def _check_units(self) -> None:
        if self.price < self.tick:
            raise QrjaxError(
                f"price {self.price:g} is below the tick of {self.tick:g}. Give both in "
                "currency, as in a price of 27 and a tick of 0.01."
            )
        if self.price > MAX_PRICE * self.tick:
            raise QrjaxError(
                f"tick {self.tick:g} is too small: the price is over {MAX_PRICE:,} of them."
            )
        if not 1 <= self.depth <= MAX_SHARES // 100:
            raise QrjaxError(
                f"depth {self.depth:,.10g} must be from 1 to {MAX_SHARES // 100:,} shares. For "
                "more, count depth and daily_volume in lots, and give the lot as the multiplier."
            )
        if self.daily_volume < self.depth:
            raise QrjaxError(
                f"daily_volume {self.daily_volume:,.10g} is less than the depth of "
                f"{self.depth:,.10g}. Give both in shares, as in 30000000 or 30M."
            )

    def _check_fragility(self) -> None:
        # The fragility is the same in a session of any length. In one of an hour, the hourly
        # volatility is the day's.
        day = self.figures(HOUR)
        most = MOST_FRAGILITY if self.depth >= _MANY_ORDERS else _MOST_FRAGILITY_IF_THIN
        most *= min(1, _FAST_TICKS / day.volatility)
        moves = f"the price moves by {day.fragility**0.5:.2g} ticks while one best queue trades"
        if day.fragility > most:
            raise QrjaxError(
                f"These figures describe an asset whose spread is several ticks: {moves}, where "
                f"a spread of one tick allows {most**0.5:.2g}. A built market would price its "
                f"orders too low. {self._likely_slip()}Give its usual spread as the tick, and the "
                "shares within one such step of the best price as the depth. Or fit its quotes "
                "and trades with `qrjax fit`."
            )
        if day.fragility < LEAST_FRAGILITY:
            raise QrjaxError(
                f"No book is as steady as these figures: {moves}, and by 0.4 to 1.6 in real ones. "
                "Count depth and daily_volume in one unit and on the same venues: a depth in "
                "round lots does this, and so does a tick that is wider than the usual spread."
            )

    def _likely_slip(self) -> str:
        if self.daily_volatility <= _HIGH_VOLATILITY:
            return ""
        return (
            f"daily_volatility is {100 * self.daily_volatility:.3g}% a day: if you meant "
            f"{self.daily_volatility:.3g}%, write the % sign, and if it is a year's figure, a "
            f"day's is about {self.daily_volatility / 252**0.5:.2%}. Otherwise the tick is too "
            "fine. "
        )


def _read_volatility(given: object) -> float:
    value = arguments.positive("daily_volatility", given, arguments.ratio)
    has_unit = isinstance(given, str) and not given.strip()[-1].isdigit()
    limit = 1 if has_unit else _LARGEST_BARE_VOLATILITY
    if value < limit:
        return value
    may_be_percent = value < 20 and not has_unit
    example = value if may_be_percent else 1.6
    raise QrjaxError(
        f"daily_volatility {given} would be {100 * value:g}% a day. Write it as a percentage, "
        f"as in {example:g}%, or as a fraction, as in 0.016."
    )


# The donors.

_LATENCY_DONOR = "msft-2012-anchored"
"""This is the one donor whose feed shows the exchange's latency."""
_MOST_EVENTS_PER_HOUR = 250_000
"""This is somewhat more than any donor has."""
_WIDEST_GAP = 0.6
"""At a gap of more than about so many ticks, a forecast earns more than on any real tape."""
_FLICKER_RATIO = 2.5
"""A mid flickers if its variance over 10 s is more than so many times the fair price's."""


@cache
def donors() -> tuple[Market, ...]:
    """Load the fitted markets that lend their order flow. The first also lends its latency."""
    files = [PRESET_FOLDER / f"{_LATENCY_DONOR}.qrjax"]
    files += sorted(PRESET_FOLDER.glob("donors/*.qrjax"))
    return tuple(load(file) for file in files)


def nearest_donor(markets: Sequence[Market], wanted: Figures) -> Market:
    return min(markets, key=lambda market: _distance(market, wanted))


def _distance(donor: Market, wanted: Figures) -> float:
    """Return the distance in log fragility, with penalties for what scaling would overstretch."""
    own = Figures.of(donor)
    fragility_factor = wanted.fragility / own.fragility
    scaled_mes = donor.mes[0] * wanted.depth / own.depth
    scaled_events = donor.events_per_hour * (wanted.volatility / own.volatility) ** 2
    scaled_gap = fragility_factor**0.5 / anchor_of(donor).pull
    excesses = [
        1 / scaled_mes,  # orders of under one share
        scaled_events / _MOST_EVENTS_PER_HOUR,  # too many events
        (scaled_gap / _WIDEST_GAP) ** 3,  # too few events to keep the price near the fair one
    ]
    return float(abs(np.log(fragility_factor)) + np.log(np.maximum(excesses, 1)).sum())


def from_donor(donor: Market, wanted: Figures, session: Session, name: str) -> Market:
    """Give a donor these figures and this session, and drop what only its own data showed."""
    own = Figures.of(donor)
    bare = with_anchor(donor, volatility_stderr=None, observed=(), session=None)
    scaled = rescale(bare, own, wanted, _least_variance_ratio(donor, wanted))

    provenance: dict[str, object] = {}
    provenance["borrowed"] = (
        f"the order flow and its spread of {scaled.spread:.2f} ticks from {donor.name}, whose "
        f"σ² D / V is {own.fragility:.2g} beside {wanted.fragility:.2g} here; the latency from "
        f"{_LATENCY_DONOR}"
    )
    if scaled.missed:
        provenance["missed"] = scaled.missed
    provenance["origin"] = donor.provenance["origin"]
    provenance |= {key: x for key, x in donor.provenance.items() if key.startswith("forecast_edge")}
    provenance |= {"recipe": "built", "warnings": [], "qrjax_version": __version__}

    market = dataclasses.replace(
        scaled.market, name=name, latency=donors()[0].latency, provenance=provenance
    )
    return widen_linear_part(with_stated_session(market, session))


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
