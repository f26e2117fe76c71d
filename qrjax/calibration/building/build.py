"""A market from five figures."""

import dataclasses
import math
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from qrjax import __version__
from qrjax._host.inputs import arguments
from qrjax.calibration.anchoring.anchor import bearing
from qrjax.calibration.building.figures import MOST_FRAGILE, STEADIEST, Figures
from qrjax.calibration.building.profiles import session_of
from qrjax.calibration.building.scaling import rescaled
from qrjax.calibration.building.shaping import with_stated_session
from qrjax.errors import QrjaxError
from qrjax.market.loading import PRESET_FOLDER, load
from qrjax.market.market import Market
from qrjax.market.session import Session
from qrjax.market.tables import MAX_PRICE
from qrjax.model.events import MAX_SHARES
from qrjax.model.influences.impact_law import HOUR

FRACTIONS: dict[str, float] = {f"1/{2**n}": 2.0**-n for n in range(1, 9)}
"""Ticks as bonds and their futures have them."""
_PRESET = "msft-2012-anchored"
"""The one donor whose feed shows the exchange's latency."""
_FLICKERING = 2.5
"""The mid's variance over 10 s, over the fair price's."""
_WIDEST_GAP = 0.6
"""In ticks. Beyond about this, a forecast earns more than on any real tape."""
_BUSIEST = 250_000
"""Events an hour: somewhat more than any donor has."""
_LARGEST_BARE_VOLATILITY = 0.2
_USUAL_VOLATILITY = 0.05
_MANY_ORDERS = 1000
"""A best queue of so many shares holds many orders, which would step ahead if there were room."""
_MOST_FRAGILE_IF_THIN = 4.0
"""Beyond it, a thinner queue is a few orders at the edge of a spread of several ticks."""
_FAST = 300.0
"""A daily volatility in ticks. Beyond it the spread opens at an ever lower fragility."""


def build(
    *,
    price: float,
    tick: float,
    daily_volume: float,
    daily_volatility: float | str,
    depth: float,
    profile: Any = None,
    hours: str | None = None,
    day_deviation: float | str | None = None,
    name: str = "built-market",
    multiplier: float | None = None,
) -> Market:
    """Make an anchored market that has five figures, for an asset whose book data you lack.

    Its order flow is borrowed from the fitted market that is most like it, scaled in size and in
    time, and corrected by simulation. Its description says what was stated and what was borrowed.

    Args:
        price: In currency.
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
    stated = Stated.of(price, tick, daily_volume, daily_volatility, depth)
    money = None if multiplier is None else arguments.positive("multiplier", multiplier)
    wanted = stated.figures(session.seconds)
    market = from_donor(nearest(donors(), wanted), wanted, session, str(name))
    provenance = {"stated": str(stated), **market.provenance}
    return dataclasses.replace(
        market,
        tick=stated.tick,
        # A price between two ticks lies inside the first spread.
        price=math.floor(round(stated.price / stated.tick, 6)),
        multiplier=money,
        provenance=provenance,
    )


@dataclasses.dataclass(frozen=True)
class Stated:
    price: float
    tick: float
    daily_volume: float
    daily_volatility: float
    depth: float

    @classmethod
    def of(cls, price: Any, tick: Any, volume: Any, volatility: Any, depth: Any) -> "Stated":
        """Each figure is checked by itself, and against the others."""
        stated = cls(
            arguments.positive("price", price.lstrip("$€£ ") if isinstance(price, str) else price),
            arguments.positive("tick", FRACTIONS.get(str(tick), tick)),
            arguments.positive("daily_volume", volume, arguments.amount),
            _volatility(volatility),
            arguments.positive("depth", depth, arguments.amount),
        )
        if stated.price < stated.tick:
            raise QrjaxError(
                f"price {stated.price:g} is below the tick of {stated.tick:g}. Give both in "
                "currency, as in a price of 27 and a tick of 0.01."
            )
        if stated.price > MAX_PRICE * stated.tick:
            raise QrjaxError(
                f"tick {stated.tick:g} is too small: the price is over {MAX_PRICE:,} of them."
            )
        if not 1 <= stated.depth <= MAX_SHARES // 100:
            raise QrjaxError(
                f"depth {stated.depth:,.10g} must be from 1 to {MAX_SHARES // 100:,} shares. For "
                "more, count depth and daily_volume in lots, and give the lot as the multiplier."
            )
        if stated.daily_volume < stated.depth:
            raise QrjaxError(
                f"daily_volume {stated.daily_volume:,.10g} is less than the depth of "
                f"{stated.depth:,.10g}. Give both in shares, as in 30000000 or 30M."
            )
        stated._require_large_tick()
        return stated

    def _require_large_tick(self) -> None:
        day = self.figures(HOUR)  # the fragility is the same in a session of any length
        most = MOST_FRAGILE if self.depth >= _MANY_ORDERS else _MOST_FRAGILE_IF_THIN
        most *= min(1, _FAST / day.volatility)
        moves = f"the price moves by {day.fragility**0.5:.2g} ticks while one best queue trades"
        if day.fragility > most:
            raise QrjaxError(
                f"These figures describe an asset whose spread is several ticks: {moves}, where "
                f"a spread of one tick allows {most**0.5:.2g}. A built market would price its "
                f"orders too low. {self._likely_slip()}Give its usual spread as the tick, and the "
                "shares within one such step of the best price as the depth. Or fit its quotes "
                "and trades with `qrjax fit`."
            )
        if day.fragility < STEADIEST:
            raise QrjaxError(
                f"No book is as steady as these figures: {moves}, and by 0.4 to 1.6 in real ones. "
                "Count depth and daily_volume in one unit and on the same venues: a depth in "
                "round lots does this, and so does a tick that is wider than the usual spread."
            )

    def _likely_slip(self) -> str:
        if self.daily_volatility <= _USUAL_VOLATILITY:
            return ""
        return (
            f"daily_volatility is {100 * self.daily_volatility:.3g}% a day: if you meant "
            f"{self.daily_volatility:.3g}%, write the % sign, and if it is a year's figure, a "
            f"day's is about {self.daily_volatility / 252**0.5:.2%}. Otherwise the tick is too "
            "fine. "
        )

    def figures(self, session_seconds: float) -> Figures:
        hours = session_seconds / HOUR
        ticks = self.daily_volatility * self.price / self.tick
        return Figures(ticks / hours**0.5, self.daily_volume / hours, self.depth)

    def __str__(self) -> str:
        return (
            f"price {self.price:g}, tick {self.tick:g}, daily volume {self.daily_volume:,.0f}, "
            f"daily volatility {100 * self.daily_volatility:.4g}%, depth {self.depth:,.6g}"
        )


def _volatility(given: Any) -> float:
    value = arguments.positive("daily_volatility", given, arguments.ratio)
    has_unit = isinstance(given, str) and not given.strip()[-1].isdigit()
    if value >= (1 if has_unit else _LARGEST_BARE_VOLATILITY):
        raise QrjaxError(
            f"daily_volatility {given} would be {100 * value:g}% a day. Write it as a percentage, "
            f"as in {f'{value:g}' if value < 20 and not has_unit else 1.6}%, or as a fraction, as "
            "in 0.016."
        )
    return value


@cache
def donors() -> tuple[Market, ...]:
    """The fitted markets that lend their order flow."""
    files: list[str | Path] = [
        PRESET_FOLDER / f"{_PRESET}.qrjax",
        *sorted(PRESET_FOLDER.glob("donors/*.qrjax")),
    ]
    return tuple(map(load, files))


def from_donor(donor: Market, wanted: Figures, session: Session, name: str) -> Market:
    """The donor with those figures and that session, and nothing that only its own data showed."""
    assert donor.anchor is not None
    anchor = dataclasses.replace(donor.anchor, volatility_stderr=None, observed=(), session=None)
    bare = dataclasses.replace(donor, anchor=anchor)
    scaled = rescaled(bare, Figures.of(donor), wanted, _restlessness(donor, wanted))
    provenance = {
        "borrowed": f"the order flow and its spread of {scaled.spread:.2f} ticks from "
        f"{donor.name}, whose σ² D / V is {Figures.of(donor).fragility:.2g} beside "
        f"{wanted.fragility:.2g} here; the latency from {_PRESET}",
        **({"missed": scaled.missed} if scaled.missed else {}),
        "origin": donor.provenance["origin"],
        **{key: x for key, x in donor.provenance.items() if key.startswith("forecast_edge")},
        "recipe": "built",
        "warnings": [],
        "qrjax_version": __version__,
    }
    market = dataclasses.replace(
        scaled.market, name=name, latency=donors()[0].latency, provenance=provenance
    )
    return bearing(with_stated_session(market, session))


def _restlessness(donor: Market, wanted: Figures) -> float:
    """The least to have. Where the mid flickers, only the micro-price can show a random walk.

    Its slow drift toward the fair price takes hours in such a donor, but minutes once it is sped
    up.
    """
    assert donor.anchor is not None
    own = donor.anchor.volatility
    flickers = donor.anchor.observed[1].rate * HOUR > _FLICKERING * own**2
    return float(np.interp(flickers * wanted.volatility / own, (1, 1.8), (0.6, 0.85)))


def nearest(markets: Sequence[Market], wanted: Figures) -> Market:
    return min(markets, key=lambda x: _distance(x, wanted))


def _distance(donor: Market, wanted: Figures) -> float:
    """In fragility. It is further if its orders would be under a share, if its events would be too
    many, or if they would be too few to keep its price near the fair one."""
    assert donor.anchor is not None
    own = Figures.of(donor)
    factor = wanted.fragility / own.fragility
    events = donor.events_per_hour * (wanted.volatility / own.volatility) ** 2
    gap = factor**0.5 / donor.anchor.pull
    excesses = own.depth / wanted.depth / donor.mes[0], events / _BUSIEST, (gap / _WIDEST_GAP) ** 3
    return float(abs(np.log(factor)) + np.log(np.maximum(excesses, 1)).sum())
