"""Tie a market to a hidden fair price."""

import dataclasses
import warnings

import numpy as np

from qrjax._host import arguments
from qrjax._host.arguments import Duration
from qrjax._host.files import PathLike
from qrjax.calibration.anchored.behaviour import HORIZONS, Behaviour, simulated
from qrjax.calibration.anchored.correction import corrected
from qrjax.calibration.anchored.evidence import Evidence
from qrjax.errors import QrjaxError, QrjaxWarning
from qrjax.market.anchor import Anchor
from qrjax.market.file import load
from qrjax.market.market import Market
from qrjax.model.events import KINDS
from qrjax.model.law import HOUR

_FIRST_PULL = 0.6
_EVENTS_A_STEP = 4
"""About how many events pass between two steps of the fair price."""
_LINEAR_SHARE = 0.0065
"""Of an hour's volume: a thousandth of a day's, below which measured impact is linear."""
_STRAY = 0.15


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
    data at hand, `qrjax.fit(recipe="anchored")` estimates the volatility too.

    Args:
        market: A market, a model file or a preset's name.
        volatility: The standard deviation of the price's change over `per`, in ticks.
        per: For a daily figure, give the length of the trading day, as in "6.5h".
        pull: k. By default it is found so that the price is as near a random walk as can be.
    """
    market, seconds = load(market), arguments.seconds("per", per)
    hourly = arguments.positive("volatility", volatility) * (HOUR / seconds) ** 0.5
    if not market.events_per_hour > 0:
        raise QrjaxError(f"{market.name} has no events, so nothing can follow a fair price.")
    own = simulated(market, market.events_per_hour, 1024, 0).behaviour
    wanted = own._replace(variances=dict.fromkeys(HORIZONS[1:], hourly**2 / HOUR))
    return _anchored(market, wanted, hourly, pull, progress)


def anchor_to_data(market: Market, evidence: Evidence, progress: bool) -> Market:
    market = _anchored(market, evidence.behaviour, evidence.volatility, None, progress)
    assert market.anchor is not None
    measured = dataclasses.replace(
        market.anchor, volatility_stderr=evidence.volatility_stderr, observed=evidence.variances
    )
    return market.replace(anchor=measured)


def _anchored(
    market: Market,
    wanted: Behaviour,
    volatility: float,
    pull: float | None,
    progress: bool,
) -> Market:
    fields = {
        "volatility": volatility,
        "volatility_stderr": None,
        "observed": (),
        "interval": 2.0 ** round(np.log2(_EVENTS_A_STEP * HOUR / wanted.events_per_hour)),
        "pull": _FIRST_PULL if pull is None else arguments.positive("pull", pull),
        "start_gaps": (0.0,) * len(market.start_books),
        "linear_below": max(_LINEAR_SHARE * wanted.volume_per_hour, 1),
    }
    first = Anchor(**(vars(market.anchor) if market.anchor else {}) | fields)
    market, got = corrected(
        market.replace(m_plus=0.0, m_minus=0.0, feedback_limit=None, anchor=first),
        wanted,
        hold_pull=pull is not None,
        progress=progress,
    )
    provenance = {key: x for key, x in market.provenance.items() if key != "impact"}
    if faults := _faults(got, wanted):
        note = f"Under the pull this market has {faults}. Run `qrjax audit` before you use it."
        warnings.warn(note, QrjaxWarning, stacklevel=3)
        provenance["warnings"] = [*provenance.get("warnings", ()), note]
    return market.replace(provenance=provenance)


def _faults(got: Behaviour, wanted: Behaviour) -> str:
    pairs = {
        "event rate": (got.events_per_hour, wanted.events_per_hour),
        "traded volume": (got.volume_per_hour, wanted.volume_per_hour),
        **{
            f"share of {k}s": (got.kind_shares[i], wanted.kind_shares[i])
            for i, k in enumerate(KINDS)
        },
    }
    return ", ".join(
        f"{a / b:.2f} times the {what}"
        for what, (a, b) in pairs.items()
        if b > 0 and abs(a / b - 1) > _STRAY
    )
