"""Schedules against the optima that linear algebra gives."""

import numpy as np
import pytest

import qrjax
from qrjax.execution import VWAP, AlmgrenChriss, Participation, Passive, Scheduled
from qrjax.execution.algorithms import algorithm_of
from qrjax.execution.schedule.model import CostModel
from qrjax.model.influences.impact_law import HALF_LIVES

N, SHARES, SECONDS, SIGMA = 120, 50_000, 600.0, 25.0
STEP = SECONDS / N


def least_quadratic(matrix):
    """The weights w with sum 1 that minimise w' matrix w."""
    weights = np.linalg.solve(matrix, np.ones(len(matrix)))
    return weights / weights.sum()


def risk_matrix():
    """The variance of a share bought at s, with one bought at t, is σ² min(s, t)."""
    middles = STEP * (np.arange(N) + 0.5)
    return SIGMA**2 / 3600 * (np.minimum.outer(middles, middles) - np.eye(N) * STEP / 6)


def model(y, haste):
    law = qrjax.ImpactLaw(y, 1.0, 0.5, SIGMA, 2e6, 1e4)
    return CostModel(law, haste, 0.5, SHARES, SECONDS)


@pytest.mark.slow
@pytest.mark.oldest
def test_almgren_chriss_is_the_optimum_of_its_problem(anchored):
    aversion, law = 0.02, anchored.law
    plan = AlmgrenChriss(risk_aversion=aversion).strategy(anchored, SHARES, SECONDS).plan
    eta = float(law.steady_cost(SHARES, SECONDS)) / (SHARES / SECONDS)
    risk = aversion * anchored.basis_points * risk_matrix() * (law.volatility / SIGMA) ** 2
    best = least_quadratic(eta * SHARES / STEP * np.eye(N) + risk)
    assert best[0] > 2 * best[-1]
    np.testing.assert_allclose(np.diff(plan), best, rtol=1e-3)


@pytest.mark.parametrize("urgency", [0, 1e4])
def test_almgren_chriss_at_its_extremes(anchored, urgency):
    plan = AlmgrenChriss(urgency=urgency).strategy(anchored, SHARES, SECONDS).plan
    np.testing.assert_allclose(plan, np.arange(N + 1) > 0 if urgency else np.arange(N + 1) / N)


def test_with_haste_alone_the_best_schedule_is_almgren_and_chrisses():
    haste, aversion = 0.02, 0.05
    kappa = np.sqrt(aversion * SIGMA**2 / 3600 / (haste * SHARES))
    left = np.sinh(kappa * (SECONDS - STEP * np.arange(N + 1))) / np.sinh(kappa * SECONDS)
    np.testing.assert_allclose(model(0.0, haste).best(aversion), -np.diff(left), rtol=2e-3)


@pytest.mark.parametrize("aversion", [0, 0.002])
def test_under_a_linear_law_the_best_schedule_solves_a_linear_system(aversion):
    own = model(3.0, 3e-4)
    lags = STEP * np.abs(np.subtract.outer(range(N), range(N)))
    kernel = 0.5 ** (lags[..., None] / np.array(HALF_LIVES)) @ np.asarray(
        own.law.amplitudes(), float
    )
    matrix = SHARES * (kernel / 2 / own.law.linear_below + own.haste / STEP * np.eye(N))
    best = least_quadratic(matrix + aversion * risk_matrix())
    assert best.min() > 0
    assert best[0] > 2 * best[N // 2]
    np.testing.assert_allclose(own.best(aversion), best, rtol=5e-3)
    assert own.figures(best) == pytest.approx(
        (0.5 + best @ matrix @ best, best @ risk_matrix() @ best), rel=1e-4
    )


def test_a_schedule_as_children(anchored):
    order = Scheduled(weights=[3, 0, 1], child_shares=100).order(anchored, -1200, 60)
    assert order.shares.tolist() == [-225] * 4 + [-75] * 4
    assert order.times.tolist() == [0, 5, 10, 15, 40, 45, 50, 55]


def test_algorithms_as_people_write_them():
    found = [algorithm_of("algorithm", x) for x in ("POV:10%", "passive:5k", "Almgren Chriss:0.01")]
    assert found == [
        Participation(0.1),
        Passive(5000),
        AlmgrenChriss(risk_aversion=0.01),
    ]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"algorithm": "pov:10"}, "between 0 and 1"),
        ({"algorithm": "twap:5"}, "no setting"),
        ({"algorithm": "iceberg"}, "one of twap"),
        ({"algorithm": VWAP}, "an instance"),
        ({"shares": -100}, "side="),
        ({"shares": "50,000,100,000"}, "50k,100k"),
        ({"venue": {"taker_fee": 0.003}}, "must be a qrjax.Venue"),
        ({"signal": 0.5}, "qrjax.Signal"),
    ],
)
def test_a_wrong_order_is_refused(anchored, arguments, cause):
    with pytest.raises(qrjax.QrjaxError, match=cause):
        qrjax.costs(anchored, **{"shares": 100} | arguments)
