"""Schedules against the optima that linear algebra gives, and against a TWAP in the book."""

import numpy as np
import pytest

import qrjax
from qrjax.execution import AlmgrenChriss
from qrjax.execution.schedule.model import CostModel
from qrjax.model.influences.impact_law import HALF_LIVES

N = 120
SHARES = 50_000
SECONDS = 600.0
SIGMA = 25.0
STEP = SECONDS / N


def least_quadratic(matrix):
    """The weights w with sum 1 that minimise w' matrix w."""
    weights = np.linalg.solve(matrix, np.ones(len(matrix)))
    return weights / weights.sum()


def risk_matrix():
    """The variance of a share bought at s, with one bought at t, is σ² min(s, t)."""
    middles = STEP * (np.arange(N) + 0.5)
    return SIGMA**2 / 3600 * (np.minimum.outer(middles, middles) - np.eye(N) * STEP / 6)


def model(y, temporary_impact):
    law = qrjax.ImpactLaw(y, 1.0, 0.5, SIGMA, 2e6, 1e4)
    return CostModel(law, temporary_impact, 0.5, SHARES, SECONDS)


@pytest.mark.slow
@pytest.mark.oldest
def test_almgren_chriss_is_the_optimum_of_its_problem(anchored):
    aversion = 0.02
    law = anchored.law
    plan = AlmgrenChriss(risk_aversion=aversion).strategy(anchored, SHARES, SECONDS).plan
    eta = float(law.steady_cost(SHARES, SECONDS)) / (SHARES / SECONDS)
    risk = aversion * anchored.basis_points * risk_matrix() * (law.volatility / SIGMA) ** 2
    best = least_quadratic(eta * SHARES / STEP * np.eye(N) + risk)
    assert best[0] > 2 * best[-1]
    np.testing.assert_allclose(np.diff(plan), best, rtol=1e-3)


def test_with_temporary_impact_alone_the_best_schedule_is_almgren_and_chrisses():
    temporary_impact = 0.02
    aversion = 0.05
    kappa = np.sqrt(aversion * SIGMA**2 / 3600 / (temporary_impact * SHARES))
    left = np.sinh(kappa * (SECONDS - STEP * np.arange(N + 1))) / np.sinh(kappa * SECONDS)
    np.testing.assert_allclose(
        model(0.0, temporary_impact).best(aversion), -np.diff(left), rtol=2e-3
    )


@pytest.mark.parametrize("aversion", [0, 0.002])
def test_under_a_linear_law_the_best_schedule_solves_a_linear_system(aversion):
    own = model(3.0, 3e-4)
    lags = STEP * np.abs(np.subtract.outer(range(N), range(N)))
    kernel = 0.5 ** (lags[..., None] / np.array(HALF_LIVES)) @ np.asarray(
        own.law.amplitudes(), float
    )
    matrix = SHARES * (kernel / 2 / own.law.linear_below + own.temporary_impact / STEP * np.eye(N))
    best = least_quadratic(matrix + aversion * risk_matrix())
    assert best.min() > 0
    assert best[0] > 2 * best[N // 2]
    np.testing.assert_allclose(own.best(aversion), best, rtol=5e-3)
    assert own.evaluate(best) == pytest.approx(
        (0.5 + best @ matrix @ best, best @ risk_matrix() @ best), rel=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shares", "seconds", "aversion"), [(500_000, 3600, 0), (40_000, 180, 0.02)]
)
def test_the_best_schedule_beats_twap_in_the_book(anchored, shares, seconds, aversion):
    best = qrjax.schedule(anchored, shares, seconds, aversion, 256)
    assert best.is_confirmed, best
    assert best.order.shares.sum() == shares
    risks, costs = np.array(
        [(x.cost.deviation_bps.value, x.cost.bps.value) for x in best.frontier]
    ).T
    assert risks[0] > 2 * risks[-1]
    assert costs[0] < costs[-1]
    assert costs == pytest.approx([x.law_cost_bps for x in best.frontier], rel=0.2)
