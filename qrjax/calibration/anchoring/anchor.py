"""Tie a market to a hidden fair price."""

import dataclasses
from bisect import bisect

import numpy as np

from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import Duration
from qrjax.calibration.anchoring.adjustments import adjustable
from qrjax.calibration.anchoring.behaviour import HORIZONS, Behaviour, simulated
from qrjax.calibration.anchoring.correction import STRAY, corrected
from qrjax.calibration.building.shaping import with_session
from qrjax.errors import QrjaxError, warn
from qrjax.market.anchor import PUBLISHED_Y, Anchor
from qrjax.market.loading import load
from qrjax.market.market import Market
from qrjax.market.order_flow import OrderFlow
from qrjax.model.events import KINDS
from qrjax.model.influences.impact_law import BOUNDS, HOUR, USUAL_DAY

_FIRST_PULL = 0.08
"""k times the fair price's deviation over one mean wait, for a market whose events have no news."""
_GAP_STEPS, _SMALLEST_GAP = 4.0, 0.25
"""With news, the gap's deviation is that of so many such steps, and at least so many ticks. No data
can tell it, since the pull does not show. A smaller gap than an event's own news would distort the
mix, and a larger one leaves more to forecast."""
_LINEAR_SHARES = (0.001, 0.003)
"""Of a day's volume. Below the first, measured impact is linear. Beyond the second, orders of a
usual size would lose the square root."""
_AIMED_Y = 0.93 * PUBLISHED_Y[1]


def anchor(
    market: Market | PathLike,
    volatility: float,
    *,
    per: Duration = "1h",
    pull: float | None = None,
    progress: bool = False,
) -> Market:
    """Anchor any market to a stated volatility. An impact law takes the place of its feedback.

    The tables are corrected so that the market keeps its event rate, mix, volume and queues. With
    data at hand, `qrjax.fit` estimates the volatility too.

    Args:
        market: A market, a model file or a preset's name.
        volatility: The standard deviation of the price's change over `per`, in ticks.
        per: For a daily figure, give the length of the trading day, as in "6.5h".
        pull: k, how hard each tick between the price and its target leans the order flow. By
            default it is found so that the price is as near a random walk as can be.
        progress: Show a progress bar.

    Returns:
        The anchored market. One that was anchored before keeps its law.
    """
    market, seconds = load(market).drawn(), arguments.seconds("per", per)
    hourly = arguments.positive("volatility", volatility) * (HOUR / seconds) ** 0.5
    if hourly < 0.5:
        warn(f"The volatility is in ticks, and {hourly:.2g} an hour hardly moves a price.")
    if not market.events_per_hour > 0:
        raise QrjaxError(f"{market.name} has no events, so nothing can follow a fair price.")
    own = simulated(market, market.events_per_hour, 1024, 0, steady=True).behaviour
    wanted = own._replace(variances=dict.fromkeys(HORIZONS[1:], hourly**2 / HOUR))
    first = first_anchor(hourly, wanted, len(market.start_books), market.order_flow)
    if old := market.anchor:
        kept = (*BOUNDS, "linear_below", "half_lives", "basis", "y_stderr", "spells")
        first = dataclasses.replace(first, **{name: getattr(old, name) for name in kept})
    if pull is not None:
        first = dataclasses.replace(first, pull=arguments.positive("pull", pull))
    market = dataclasses.replace(market, m_plus=0.0, m_minus=0.0, feedback_limit=None, anchor=first)
    market = anchored(market, wanted, adjustable(market, hold_pull=pull is not None), progress)
    if old and old.session:
        return with_session(market, old.session)
    return market if old else bearing(market)


def first_anchor(
    volatility: float, wanted: Behaviour, books: int, flow: OrderFlow | None
) -> Anchor:
    """The anchor from which the correction starts."""
    has_news = flow is not None and flow.has_news
    return Anchor(
        volatility=volatility,
        interval=step_interval(wanted.events_per_hour),
        pull=first_pull(volatility, wanted.events_per_hour, has_news),
        start_gaps=(0.0,) * books,
        linear_below=max(_LINEAR_SHARES[0] * wanted.volume_per_hour * USUAL_DAY / HOUR, 1),
    )


def step_interval(events_per_hour: float) -> float:
    """The fair price takes about a step an event."""
    return 2.0 ** round(np.log2(HOUR / events_per_hour))


def first_pull(volatility: float, events_per_hour: float, has_news: bool) -> float:
    step = volatility / events_per_hour**0.5
    return 1 / max(_GAP_STEPS * step, _SMALLEST_GAP) if has_news else _FIRST_PULL / step


def bearing(market: Market, least: float | None = None, y: float = _AIMED_Y) -> Market:
    """The market with a law that is linear far enough for its book to bear `y`.

    By default that is nearly the highest published Y. It is linear below at `least` so many shares.
    """
    old = market.anchor
    assert old is not None
    low, high = np.multiply(_LINEAR_SHARES, market.volume_per_hour * old.day / HOUR)
    sizes = np.maximum(np.geomspace(least or low, max(least or low, high), 65), 1)

    def anchor_at(shares: float) -> Anchor:
        return dataclasses.replace(old, linear_below=shares)

    first = bisect(sizes[:-1], False, key=lambda x: anchor_at(x).largest_y(market) >= y)
    (anchor := anchor_at(sizes[first])).warn_of_y(market)
    return dataclasses.replace(market, anchor=anchor)


def anchored(market: Market, wanted: Behaviour, free: tuple[str, ...], progress: bool) -> Market:
    """Correct a market under its first anchor. Refuse it if it cannot trade as it should."""
    market, got = corrected(market, wanted, free, progress)
    wrong_rates = _misses(
        {
            "event rate": (got.events_per_hour, wanted.events_per_hour),
            "traded volume": (got.volume_per_hour, wanted.volume_per_hour),
        }
    )
    if wrong_rates:
        raise QrjaxError(
            f"Once anchored, this market has {wrong_rates} that it should have, so its costs would "
            "be wrong. Its order flow cannot follow such a volatility, or is known from too few "
            "trades. Check the volatility, fit more data, or state its figures to `qrjax build`."
        )
    shares = zip(KINDS, got.kind_shares, wanted.kind_shares, strict=True)
    missed = _misses(
        {f"share of {kind}s": (own, right) for kind, own, right in shares}
        | {"depth": (got.queues[0], wanted.queues[0])}
    )
    provenance = {key: x for key, x in market.provenance.items() if key != "impact"}
    if missed:
        note = f"once anchored, it has {missed}"
        provenance["missed"] = "; ".join(filter(None, [provenance.get("missed"), note]))
    return dataclasses.replace(market, provenance=provenance)


def _misses(figures: dict[str, tuple[float, float]]) -> str:
    """Each figure is given as the market's own and the wanted one."""
    return ", ".join(
        f"{own / wanted:.2f} times the {name}"
        for name, (own, wanted) in figures.items()
        if wanted > 0 and abs(own / wanted - 1) > STRAY
    )
