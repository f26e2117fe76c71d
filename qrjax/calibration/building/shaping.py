"""Give an anchored market the shape of a session.

A period's volatility is the pace of the fair price, and its depth the size of every order. Volume
then follows, unless the period's fragility differs from the day's. To change that, the rate of
events and the odds of trades are pushed as far as a few simulations show to be needed.
"""

import dataclasses

import numpy as np

from qrjax._host.inputs.arguments import doubt
from qrjax.calibration.building.figures import measured
from qrjax.market.market import Market
from qrjax.market.session import Session
from qrjax.model.influences.time_of_day import Period, TimeOfDay

_STEP, _MOST_STEPS, _PATHS = 0.4, 6, 256
_STRAY = 0.1


def with_session(market: Market, session: Session) -> Market:
    """The market in such a session, whose factors on the order flow are found here."""
    assert market.anchor is not None
    if session.has_shape:
        wanted = np.log(np.square(session.volatility) * session.depth / session.volume)
        pushes, fragilities, depths = _responses(market, wanted.min(), wanted.max())
        push = np.interp(-wanted, -fragilities, pushes)
        missed = np.interp(push, pushes, fragilities) - wanted
        # Volume decides costs, so what cannot be reached is taken from depth.
        sizes = session.depth * np.exp(missed - np.interp(push, pushes, depths))
        events, trades = _factors(market, push)
        tables = {"sizes": sizes, "events": events, "trades": trades}
        rounded = {name: tuple(np.round(np.asarray(x), 6).tolist()) for name, x in tables.items()}
        session = dataclasses.replace(session, **rounded)  # type: ignore[arg-type]
        if abs(missed[worst := np.abs(missed).argmax()]) > _STRAY:
            doubt(
                f"No book has this profile's volume, volatility and depth together. At "
                f"{session.clock(worst * session.seconds / len(missed))} the depth comes out "
                f"{np.exp(missed[worst]):.2f} times that stated."
            )
    return dataclasses.replace(market, anchor=dataclasses.replace(market.anchor, session=session))


def _factors(market: Market, push: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`Period.events` and `Period.trades`. Tables by state have only the first.

    Volume is raised mostly by more events, since more trades alone would soon drain the book. It is
    lowered mostly by fewer trades, since the pull makes up for missing events.
    """
    if not market.order_flow:
        return np.exp(push), 0 * push
    return np.exp(np.maximum(push, push / 4)), np.minimum(push, push / 4)


def _responses(market: Market, low: float, high: float) -> np.ndarray:
    """Rising pushes, and the logs of the factors that they put on the fragility and the depth."""

    def logs(push: float) -> np.ndarray:
        one = np.ones(1)
        period = Period(one, one, one, *_factors(market, push * one), 0 * one)  # type: ignore[arg-type]
        figures = measured(market, _PATHS, 0, TimeOfDay.build(period, 86_400, 0, 0)).figures
        return np.array([push, np.log(figures.fragility), np.log(figures.depth)])

    base, rows = logs(0.0), [np.zeros(3)]
    for sign, end in ((1, low), (-1, high)):
        reached = 0.0
        for step in range(1, _MOST_STEPS + 1):
            if sign * (reached - end) <= 0.01:
                break
            if sign * (reached - (row := logs(sign * step * _STEP) - base)[1]) <= 0:
                break
            rows.append(row)
            reached = row[1]
    return np.array(sorted(rows, key=lambda row: row[0])).T
