"""Anchor any market to a stated volatility."""

import dataclasses

from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import Duration
from qrjax.calibration.anchoring.correction import correct
from qrjax.calibration.tuning.adjustments import Adjustment
from qrjax.calibration.tuning.anchor_settings import initial_anchor, with_supported_law
from qrjax.calibration.tuning.pilot_runs import HORIZONS, measure_moments
from qrjax.calibration.tuning.session import with_session
from qrjax.errors import QrjaxError, warn
from qrjax.market.loading import load
from qrjax.market.market import Market
from qrjax.model.influences.impact_law import BOUNDS, HOUR

_KEPT = (*BOUNDS, "linear_below", "half_lives", "usual_depth", "basis", "y_stderr", "spells")
"""A market that is anchored anew keeps these fields: its impact law and its clustering."""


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

        market = qrjax.anchor("pfe-like", 4.0, per="5min")

    Args:
        market: A market, a model file or a preset's name.
        volatility: The standard deviation of the price's change over `per`, in ticks.
        per: For a daily figure, give the length of the trading day, as in "6.5h".
        pull: k, how strongly each tick between the price and its target biases the order flow. By
            default it is found so that the price is as near a random walk as can be.
        progress: Show a progress bar.

    Returns:
        The anchored market. One that was anchored before keeps its law.
    """
    market = load(market).drawn()
    seconds = arguments.seconds("per", per)
    hourly = arguments.positive("volatility", volatility) * (HOUR / seconds) ** 0.5
    if hourly < 0.5:
        warn(f"The volatility is in ticks, and {hourly:.2g} an hour hardly moves a price.")
    if not market.events_per_hour > 0:
        raise QrjaxError(f"{market.name} has no events, so nothing can follow a fair price.")

    # The market should go on behaving as it does, except that its price is a random walk.
    run = measure_moments(market, market.events_per_hour, paths=1024, seed=0, clustering=False)
    wanted = run.moments._replace(variances=dict.fromkeys(HORIZONS[1:], hourly**2 / HOUR))
    wanted = wanted._replace(spread=None)  # which may well change with the volatility

    old = market.anchor
    new = initial_anchor(
        volatility=hourly,
        events_per_hour=wanted.events_per_hour,
        volume_per_hour=wanted.volume_per_hour,
        books=len(market.start_books),
        has_news=market.order_flow is not None and market.order_flow.has_news,
    )
    if old:
        new = dataclasses.replace(new, **{name: getattr(old, name) for name in _KEPT})

    held = set() if market.order_flow else {"creates", "whole_queues"}
    if pull is not None:
        new = dataclasses.replace(new, pull=arguments.positive("pull", pull))
        held.add("pull")
    free = tuple(name for name in Adjustment._fields if name not in held)

    market = dataclasses.replace(market, m_plus=0.0, m_minus=0.0, feedback_limit=None, anchor=new)
    market = correct(market, wanted, free, progress=progress)
    if old is None:
        return with_supported_law(market)
    if old.session:
        return with_session(market, old.session)
    return market
