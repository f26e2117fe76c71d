"""The choices that decide which events a file gives."""

from contextlib import suppress
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

from qrjax._host.inputs import arguments
from qrjax.data.custom.layout import Roles, parse_columns
from qrjax.data.hours import NEW_YORK, WHOLE_DAY, Hours
from qrjax.errors import QrjaxError

PRICE_UNIT = 10**9
"""Prices and ticks are held as integers, this many to one unit of currency."""

TOO_FINE = "finer than 1e-9, the smallest step of a price that qrjax holds"
RESCALE = "Multiply the prices by 1e6, and give --multiplier 1e-6 so that money keeps its unit."

USUAL_TICK = PRICE_UNIT // 100


@dataclass(frozen=True)
class Options:
    hours: Hours
    symbol: str | None = None
    publisher: str | None = None
    """A number or a venue's name."""
    tick: int | None = None
    columns: Roles = ()
    lot: float = 1.0
    trades: Any = field(default=None, repr=False, compare=False)
    """The `custom.trades.Trades` that came in tables of their own, if any did."""

    @classmethod
    def parse(
        cls,
        symbol: object,
        publisher: object,
        tick: object,
        columns: object = None,
        lot: object = None,
    ) -> "Options":
        """With all hours, until the data has been seen."""
        return cls(
            hours=Hours(NEW_YORK, WHOLE_DAY),
            symbol=None if symbol is None else str(symbol).strip(),
            publisher=None if publisher is None else str(publisher).strip(),
            tick=None if tick is None else parse_tick(tick),
            columns=parse_columns(columns),
            lot=1.0 if lot is None else _parse_lot(lot),
        )

    def wants(self, symbol: str) -> bool:
        return self.symbol is None or self.symbol.casefold() == symbol.casefold()


def parse_tick(tick: object) -> int:
    """A tick size such as 0.01 or "1/64", in price units."""
    try:
        value = float(Fraction(str(tick)) if "/" in str(tick) else str(tick))
        units = round(value * PRICE_UNIT)
    except (ValueError, ArithmeticError):
        value = units = 0
    if 0 < value < 1e-4 and abs(value * PRICE_UNIT - units) > 1e-6:
        raise QrjaxError(f"--tick {tick!r} is {TOO_FINE}. {RESCALE}")
    if not 0 < units <= 10**6 * PRICE_UNIT:
        raise QrjaxError(
            f"The tick {tick!r} is not a usable price step. "
            "Give --tick a positive number such as 0.01, 0.25 or 1/64."
        )
    return units


def _parse_lot(lot: object) -> float:
    with suppress(ValueError):
        lot = float(str(lot))
    return arguments.positive("--lot", lot)


def tick_name(tick: int) -> str:
    return f"{tick / PRICE_UNIT:.9f}".rstrip("0").rstrip(".")
