"""Find the pull, and tables under which the pulled market behaves as it should.

Counted tables are averages over the hidden gap. Pulling on them empties queues more often, which
gives too many trades and creates. So a few smooth adjustments are tuned together with the pull, by
Gauss-Newton steps on simulated behaviour.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64

from qrjax._host.progress import progress_bar
from qrjax.calibration.anchored.behaviour import Behaviour, Outcome, simulated
from qrjax.calibration.settling import with_mirror_images
from qrjax.market.market import Market
from qrjax.model.events import ADD, CANCEL, CREATE, EVENT_TYPES, MAX_SIZE, PUSHES_UP, TRADE
from qrjax.model.projection import IMBALANCE_BINS

Vector = Float64[np.ndarray, " n"]

PULLS = (0.3, 3.0)
"""Below this range the price trails an own order's impact by minutes, and above it nearly every
event is pulled."""

_ROUNDS, _FRESH_SLOPES = 7, (1, 3)
_PATHS, _FINAL_PATHS = 512, 1024
_PROBE, _LONGEST_STEP = 1.0, 1.5
"""In units of `_SCALES`."""


class Adjustment(NamedTuple):
    """Logs of factors. All zero is the market as it came, with the pull that it started from."""

    pull: float
    trades: float
    cancels_1: float
    cancels_2: float
    trade_sizes: float
    add_sizes: float
    create_sizes: float
    """The power of its size by which such an event's probability is multiplied."""
    resilience: float
    """On events that bring the best queues toward balance, at full imbalance."""


_SCALES = np.array(Adjustment(0.7, 0.2, 0.1, 0.1, 0.2, 0.1, 0.3, 0.2))
"""A typical size of each. An adjustment of that size must buy one tolerance of misfit."""


def corrected(
    market: Market, wanted: Behaviour, *, hold_pull: bool, progress: bool
) -> tuple[Market, Behaviour]:
    """The anchored `market` with corrected tables and stationary starts, and how it behaves."""
    assert market.anchor is not None
    low, high = np.full((2, len(_SCALES)), [[-15.0], [15.0]])
    low[0], high[0] = (
        (0, 0) if hold_pull else np.log(np.divide(PULLS, market.anchor.pull)) / _SCALES[0]
    )

    def run(x: Vector, seed: int, paths: int = _PATHS) -> Outcome:
        return simulated(_adjusted(market, x), wanted.events_per_hour, paths, seed)

    def misfit(outcome: Outcome) -> Vector:
        return _misfit(outcome.behaviour, wanted)

    x, slopes = np.zeros(len(_SCALES)), None
    with progress_bar("Anchoring", _ROUNDS, show=progress) as advance:
        for number in range(_ROUNDS):
            outcome = run(x, number)
            if number in _FRESH_SLOPES:
                steps = _PROBE * np.eye(len(x))
                ups, downs = (
                    [misfit(run(x + s * d, number, _PATHS)) for d in steps] for s in (1, -1)
                )
                slopes = np.subtract(ups, downs).T / (2 * _PROBE)
            if slopes is not None:
                x = _stepped(x, misfit(outcome), slopes, low, high)
            market = _restarted(market, outcome, wanted)
            advance(1)

    market = _restarted(market, run(x, _ROUNDS, _FINAL_PATHS), wanted)
    final = run(x, _ROUNDS + 1, _FINAL_PATHS).behaviour
    rates = {name: getattr(final, name) for name in ("events_per_hour", "volume_per_hour")}
    return _adjusted(market, x).replace(**rates), final


def _adjusted(market: Market, x: Vector) -> Market:
    assert market.anchor is not None
    by = Adjustment(*x * _SCALES)
    kind, level, _ = np.array(EVENT_TYPES).T
    logs = by.trades * (kind == TRADE) + (kind == CANCEL) * np.where(
        level == 1, by.cancels_1, by.cancels_2
    )
    bins = np.unravel_index(np.arange(market.projection.size), market.projection.shape)[1]
    imbalance = 2 * bins / (IMBALANCE_BINS - 1) - 1
    logs = logs + by.resilience * np.outer(imbalance, np.where(PUSHES_UP, -1, 1) * (level == 1))
    exponents = np.array([by.add_sizes, 0, by.trade_sizes, by.create_sizes])[kind]
    powers = np.arange(1, MAX_SIZE + 1) ** exponents[:, None]
    return market.replace(
        probabilities=_normalised(market.probabilities * np.exp(logs)),
        sizes=_normalised(market.sizes * powers),
        anchor=dataclasses.replace(market.anchor, pull=market.anchor.pull * float(np.exp(by.pull))),
    )


def _normalised(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(-1, keepdims=True)


def _restarted(market: Market, outcome: Outcome, wanted: Behaviour) -> Market:
    """The market starting where the outcome ended, and with the wanted event rate."""
    assert market.anchor is not None
    copies = _FINAL_PATHS // len(outcome.gaps)  # tables of one shape share compiled code
    gaps = np.tile(outcome.gaps.round(4), copies)
    return market.replace(
        mean_waits=market.mean_waits * outcome.behaviour.events_per_hour / wanted.events_per_hour,
        start_books=with_mirror_images(np.tile(outcome.books, (copies, 1))),
        anchor=dataclasses.replace(market.anchor, start_gaps=(*gaps.tolist(), *(-gaps).tolist())),
    )


def _misfit(got: Behaviour, wanted: Behaviour) -> Vector:
    """Logs of ratios, each over its tolerance."""
    pace = got.events_per_hour / wanted.events_per_hour  # which `_restarted` puts right
    # The pull adds creates. A lack of them is the tables' own, and only flicker would make it up.
    creates = got.kind_shares[CREATE], wanted.kind_shares[CREATE]
    terms = [
        *((got.kind_shares[k], wanted.kind_shares[k], 0.02) for k in (ADD, CANCEL, TRADE)),
        (*creates, 0.03 if creates[0] > creates[1] else 0.2),
        (got.volume_per_hour / pace, wanted.volume_per_hour, 0.02),
        *((got.queues[i], wanted.queues[i], 0.1) for i in range(2)),
        *(
            (got.variances[h], wanted.variances[h], 0.03 if h > 1 else 0.1)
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
