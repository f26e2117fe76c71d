"""Adjust a pulled market's distribution of events until it behaves as it should.

Counted tables are averages over the hidden gap. Pulling on them empties queues more often, which
gives too many trades and creates. An order flow with news errs far less, but its gap is not quite
Gaussian. So a few smooth adjustments are tuned, together with any pull that is not held, by
Gauss-Newton steps on simulated behaviour.
"""

import dataclasses
import itertools

import numpy as np
from jaxtyping import Float64

from qrjax._host.progress import progress_bar
from qrjax.calibration.anchoring.adjustments import SCALES, Adjustment
from qrjax.calibration.anchoring.behaviour import Behaviour, Outcome, simulated
from qrjax.estimation.stationary_state import with_mirror_images
from qrjax.market.market import Market
from qrjax.model.events import ADD, CANCEL, CREATE, TRADE

Vector = Float64[np.ndarray, " n"]

PULLS = (0.4, 4.0)
"""As multiples of the first pull. Below that the price trails an own order's impact by minutes."""

STRAY = 0.15
"""A figure that stays off by this share is missed."""

_STEPS, _FRESH_SLOPES = 6, (0, 2)
_PATHS, _FINAL_PATHS = 512, 1024
_LONGEST_STEP = 1.5
"""In units of `SCALES`."""
_QUEUES = 0.05
_FEW_CREATES = 0.03
_ANY_CREATES = 0.2
"""Tolerances, as logs of ratios."""


def corrected(
    market: Market, wanted: Behaviour, free: tuple[str, ...], progress: bool
) -> tuple[Market, Behaviour]:
    """The `market` with its `free` adjustments and stationary starts, and how it behaves."""
    tuned, got = _tuned(market, wanted, free, progress, _FEW_CREATES)
    # Longer queues empty less often, so an excess of creates that is out of reach buys depth.
    has_excess = got.kind_shares[CREATE] > (1 + STRAY) * wanted.kind_shares[CREATE]
    if has_excess and got.queues[0] > (1 + _QUEUES) * wanted.queues[0]:
        return _tuned(market, wanted, free, progress, _ANY_CREATES)
    return tuned, got


def _tuned(
    market: Market, wanted: Behaviour, free: tuple[str, ...], progress: bool, excess: float
) -> tuple[Market, Behaviour]:
    """`excess` is the tolerance for too many creates."""
    x, seeds = np.zeros(len(free)), itertools.count()
    scales = np.array([getattr(SCALES, name) for name in free])
    bounds = [np.log(PULLS) / SCALES.pull if name == "pull" else (-10.0, 10.0) for name in free]
    low, high = np.array(bounds).T

    def adjusted(x: Vector) -> Market:
        return Adjustment(**dict(zip(free, x * scales, strict=True))).applied(market)

    def run(x: Vector, seed: int, paths: int = _PATHS) -> Outcome:
        # Spells would make variances too noisy to tune to.
        steady = bool(wanted.variances)
        return simulated(adjusted(x), wanted.events_per_hour, paths, seed, steady=steady)

    def misfit(outcome: Outcome) -> Vector:
        return _misfit(outcome.behaviour, wanted, excess)

    def slopes_at(x: Vector, seed: int) -> np.ndarray:
        ups, downs = (
            [misfit(run(x + step, seed)) for step in sign * np.eye(len(x))] for sign in (1, -1)
        )
        return np.subtract(ups, downs).T / 2

    with progress_bar("Anchoring", _STEPS, show=progress) as advance:
        market = _restarted(market, run(x, next(seeds)), wanted)
        for number in range(_STEPS):
            outcome = run(x, next(seeds))
            market = _restarted(market, outcome, wanted)
            if number in _FRESH_SLOPES:
                slopes = slopes_at(x, next(seeds))
            # Shorter steps at the end average the noise of several runs.
            reach = 1 if number <= _FRESH_SLOPES[-1] else 0.5
            x += reach * (_stepped(x, misfit(outcome), slopes, low, high) - x)
            advance(1)

    market = _restarted(market, run(x, next(seeds), _FINAL_PATHS), wanted)
    final = run(x, next(seeds), _FINAL_PATHS).behaviour
    rates = {name: getattr(final, name) for name in ("events_per_hour", "volume_per_hour")}
    return dataclasses.replace(adjusted(x), **rates), final


def _restarted(market: Market, outcome: Outcome, wanted: Behaviour) -> Market:
    """The market starting where the outcome ended, and with the wanted event rate."""
    assert market.anchor is not None
    copies = _FINAL_PATHS // len(outcome.gaps)  # tables of one shape share compiled code
    gaps = np.tile(outcome.gaps.round(4), copies)
    return dataclasses.replace(
        market,
        mean_waits=market.mean_waits * outcome.behaviour.events_per_hour / wanted.events_per_hour,
        start_books=with_mirror_images(np.tile(outcome.books, (copies, 1))),
        anchor=dataclasses.replace(market.anchor, start_gaps=(*gaps.tolist(), *(-gaps).tolist())),
    )


def _misfit(got: Behaviour, wanted: Behaviour, excess: float) -> Vector:
    """Logs of ratios, each over its tolerance."""
    pace = got.events_per_hour / wanted.events_per_hour  # which `_restarted` puts right
    # The pull adds creates. A lack of them is the tables' own, and only flicker would make it up.
    creates = got.kind_shares[CREATE], wanted.kind_shares[CREATE]
    terms = [
        *((got.kind_shares[k], wanted.kind_shares[k], 0.02) for k in (ADD, CANCEL, TRADE)),
        (*creates, excess if creates[0] > creates[1] else _ANY_CREATES),
        (got.volume_per_hour / pace, wanted.volume_per_hour, 0.02),
        *((got.queues[i], wanted.queues[i], _QUEUES) for i in np.flatnonzero(wanted.queues)),
        *(
            (got.variances[h], wanted.variances[h], 0.05 if h > 1 else 0.1)
            for h in got.variances
            if h in wanted.variances
        ),
    ]
    return np.array([np.log((a + 1e-9) / (b + 1e-9)) / tolerance for a, b, tolerance in terms])


def _stepped(x: Vector, misfit: Vector, slopes: np.ndarray, low: Vector, high: Vector) -> Vector:
    """One step of least squares. A figure that is out of reach must not drag the others along, so
    beyond three tolerances its weight falls."""
    from scipy.optimize import lsq_linear

    weights = np.minimum(1, 3 / np.maximum(np.abs(misfit), 1e-9)) ** 0.5
    matrix = np.vstack([slopes * weights[:, None], np.eye(len(x))])
    bounds = np.maximum(low - x, -_LONGEST_STEP) - 1e-9, np.minimum(high - x, _LONGEST_STEP) + 1e-9
    step = lsq_linear(matrix, -np.concatenate([misfit * weights, x]), bounds).x
    return np.clip(x + step, low, high)
