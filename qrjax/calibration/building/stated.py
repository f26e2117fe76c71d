"""The figures that a user states of a market, their checks, and the spread that they suggest."""

import dataclasses
import math
import re

from qrjax._host.inputs import arguments
from qrjax.calibration.building.scaling import LEAST_FRAGILITY, MOST_FRAGILITY
from qrjax.calibration.tuning.pilot_runs import Figures
from qrjax.errors import QrjaxError
from qrjax.market.tables import MAX_PRICE
from qrjax.model.events import MAX_SHARES, WIDEST_MEAN_SPREAD
from qrjax.model.influences.impact_law import HOUR

FRACTIONAL_TICKS: dict[str, float] = {f"1/{2**n}": 2.0**-n for n in range(1, 9)}
"""Bonds and their futures have their ticks written in this way."""

_LARGEST_BARE_VOLATILITY = 0.2
"""A number from this one on, if it has no unit, was surely meant in percent."""
_HIGH_VOLATILITY = 0.05
"""A daily volatility above this one may be a slip."""
_FEWEST_SPREADS_A_DAY = 10.0
"""A liquid asset's daily volatility is about so many spreads or more, unless they are one tick."""
_LEAST_DEPTH = 2
"""A book of single contracts empties at nearly every trade, and its volume cannot be tuned."""
_FAST_TICKS = 300.0
"""Beyond a daily volatility of so many ticks, the spread opens at an ever lower fragility."""
_WIDEST_FAST_ESTIMATE = 2.0
"""No donor is that fast, so there a wider estimate than this is not relied on."""

_COARSER_TICK = (
    "Give a coarser tick, such as half its usual spread, with the spread in those steps and the "
    "shares within one step of the best price as the depth."
)


@dataclasses.dataclass(frozen=True)
class StatedFigures:
    """The six figures, in the units in which `build` takes them."""

    price: float
    tick: float
    daily_volume: float
    daily_volatility: float
    depth: float
    spread: float | None = None
    """Without it, the other five give an estimate."""

    @classmethod
    def of(
        cls,
        price: object,
        tick: object,
        daily_volume: object,
        daily_volatility: object,
        depth: object,
        spread: object = None,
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
            spread=None if spread is None else _read_spread(spread),
        )
        stated._check_units()
        stated._check_spread()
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

    @property
    def mean_spread(self) -> float:
        """The spread in ticks, as stated or else as estimated."""
        return self.estimated_spread if self.spread is None else self.spread

    @property
    def estimated_spread(self) -> float:
        """The spread in ticks that the other five figures suggest."""
        # Market makers need a spread that pays for the moves while their queue trades, which is
        # about the root of the fragility. No spread is under one tick, and the curve joins the two.
        day = self.figures(HOUR)
        needed = math.sqrt(day.fragility * max(1, day.volatility / _FAST_TICKS))
        needed = min(needed, day.volatility / _FEWEST_SPREADS_A_DAY)
        return (1 + needed**4) ** 0.25

    def __str__(self) -> str:
        spread = "" if self.spread is None else f", spread {self.spread:g}"
        return (
            f"price {self.price:g}, tick {self.tick:g}, daily volume {self.daily_volume:,.0f}, "
            f"daily volatility {100 * self.daily_volatility:.4g}%, depth {self.depth:,.6g}{spread}"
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
        if self.depth < _LEAST_DEPTH:
            raise QrjaxError(
                f"depth {self.depth:,.10g} is under {_LEAST_DEPTH} shares. No order is smaller "
                "than one, so count depth and daily_volume in the smallest unit that trades, or "
                "give a coarser tick with the depth within it."
            )
        if self.depth > MAX_SHARES // 100:
            raise QrjaxError(
                f"depth {self.depth:,.10g} must be at most {MAX_SHARES // 100:,} shares. For "
                "more, count depth and daily_volume in lots, and give the lot as the multiplier."
            )
        if self.daily_volume < self.depth:
            raise QrjaxError(
                f"daily_volume {self.daily_volume:,.10g} is less than the depth of "
                f"{self.depth:,.10g}. Give both in shares, as in 30000000 or 30M."
            )

    def _check_spread(self) -> None:
        if self.spread is None:
            if self.mean_spread > WIDEST_MEAN_SPREAD:
                raise QrjaxError(
                    f"These figures describe an asset whose spread is many ticks, about "
                    f"{self.mean_spread:.0f} or more, and a built market holds up to "
                    f"{WIDEST_MEAN_SPREAD}. It would price its orders too low. "
                    f"{self._likely_slip()}{_COARSER_TICK} If its spread is narrower, state it."
                )
            is_fast = self.figures(HOUR).volatility > _FAST_TICKS
            if is_fast and self.mean_spread > _WIDEST_FAST_ESTIMATE:
                raise QrjaxError(
                    f"These figures suggest a spread of {self.mean_spread:.1f} ticks, but at so "
                    "fine a tick it may be several times that, and orders would be priced too low. "
                    f"State the spread in ticks. If it is over {WIDEST_MEAN_SPREAD}: "
                    f"{_COARSER_TICK}"
                )
        elif self.spread < 1:
            raise QrjaxError(
                f"spread {self.spread:g} is under one tick. Give it in ticks, and not in currency "
                f"or basis points: a spread of {2.4 * self.tick:g} is 2.4 ticks here."
            )
        elif self.spread > WIDEST_MEAN_SPREAD:
            raise QrjaxError(
                f"spread {self.spread:g} is over the {WIDEST_MEAN_SPREAD} ticks that a built "
                "market holds, since most prices of such a book are empty. If it is in basis "
                f"points, it is {self.spread * self.price / self.tick / 1e4:.2g} ticks. If not: "
                f"{_COARSER_TICK}"
            )

    def _check_fragility(self) -> None:
        # The fragility is the same in a session of any length. In one of an hour, the hourly
        # volatility is the day's.
        day = self.figures(HOUR)
        most = MOST_FRAGILITY * self.mean_spread
        moves = f"the price moves by {day.fragility**0.5:.2g} ticks while one best queue trades"
        if day.fragility > most:
            raise QrjaxError(
                f"No book with a spread of {self.mean_spread:g} has these figures: {moves}, where "
                f"that spread allows {most**0.5:.2g}. {self._likely_slip()}Count depth and "
                "daily_volume in one unit and on the same venues, and the spread in ticks."
            )
        if day.fragility < LEAST_FRAGILITY:
            raise QrjaxError(
                f"No book is as steady as these figures: {moves}, and by 0.4 to 2.6 in real ones. "
                "Count depth and daily_volume in one unit and on the same venues: a depth in "
                "round lots does this, and so does a tick that is wider than the usual spread."
            )

    def _likely_slip(self) -> str:
        if self.daily_volatility <= _HIGH_VOLATILITY:
            return ""
        return (
            f"daily_volatility is {100 * self.daily_volatility:.3g}% a day: if you meant "
            f"{self.daily_volatility:.3g}%, write the % sign, and if it is a year's figure, a "
            f"day's is about {self.daily_volatility / 252**0.5:.2%}. "
        )


def _read_spread(given: object) -> float:
    if isinstance(given, str):
        if re.search(r"%|bps?\s*$", given, re.IGNORECASE):
            raise QrjaxError(f"spread {given!r} is a share of the price. Give it in ticks.")
        given = re.sub(r"\s*ticks?\s*$", "", given, flags=re.IGNORECASE)
    return arguments.positive("spread", given)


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
