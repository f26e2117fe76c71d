"""Accelerators round the factors of a float32 matrix product unless it states its precision."""

from functools import partial

import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import qrjax
from qrjax.calibration.impact import law_fit, least_squares
from qrjax.calibration.order_flow import probabilities
from qrjax.model.events import N_EVENTS
from qrjax.model.influences.impact_law import ImpactLaw
from qrjax.model.next_event.pull import Pull
from qrjax.paper.feedback import flows, likelihood, maximise

HIGHEST = (jax.lax.Precision.HIGHEST,) * 2
THETA = qrjax.ImpactParameters(3.0, 1.5, 0.25, 0.25)
LAW = ImpactLaw(0.5, 0.5, 1 / 3, volatility=25.0, volume=2e6, linear_below=1e4)

ONES, INDICES, RATES = np.ones(5, np.float32), np.zeros(5, np.int32), len(flows.RATES)
CHUNK = flows.Chunk(np.ones((2, RATES)), INDICES, ONES, np.ones((5, 2)), INDICES, ONES)


def precisions(jaxpr):
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dot_general":
            yield equation.params["precision"]
        for inner in jaxprs_in_params(equation.params):
            yield from precisions(inner)


def of(computation):
    return set(precisions(jax.make_jaxpr(computation)().jaxpr))


def likelihood_and_gradient():
    return jax.value_and_grad(qrjax.calibration.impact_log_likelihood)(THETA, CHUNK.expand())


def likelihood_and_hessian():
    return maximise._derivatives(ONES[:3], {}, CHUNK, ("tau", "beta", "m"))


def profile_likelihood():
    return likelihood._best_m(np.ones(RATES), CHUNK.expand())


def law_residuals():
    return least_squares._linearised(
        law_fit._slippage_residuals,
        ("y",),
        LAW,
        law_fit._Observed(ONES, ONES, ONES, ONES),
        ONES[:1],
    )


def gap_filter():
    logs = np.ones((5, N_EVENTS), np.float32)
    rows = probabilities._Row(logs, ONES, INDICES > 0, INDICES, INDICES > 0)
    pull = Pull(ONES[0], ONES[None], ONES[0], ONES[None], ONES[None], ONES[0])
    return probabilities._filter_gap(pull, ONES[0], ONES[0], rows)


def test_a_bare_product_is_found_inside_a_loop():
    assert of(partial(jax.lax.map, jax.jit(lambda x: x @ x), np.ones((2, 3)))) == {None}


@pytest.mark.parametrize(
    "computation",
    [
        likelihood_and_gradient,
        likelihood_and_hessian,
        profile_likelihood,
        law_residuals,
        gap_filter,
    ],
)
def test_every_matrix_product_has_the_highest_precision(computation):
    assert of(computation) <= {HIGHEST}
