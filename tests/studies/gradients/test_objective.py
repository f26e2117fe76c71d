"""Gradients of means, against sweeps on other seeds and against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qrjax
from qrjax import Action, QrjaxError, Quote, Venue
from qrjax.execution import Scheduled
from qrjax.experiment.gradients import Gradient
from qrjax.studies.gradients.differences import Design, mirrored
from qrjax.trading import MarketMaker
from tests.helpers import assert_agree, assert_within

VENUE = Venue(maker_fee=-0.002, taker_fee=0.003)


@pytest.mark.parametrize(("count", "pairs"), [(1, 64), (5, 256), (700, 512)])
def test_a_design_finds_slopes_and_their_errors(count, pairs):
    random, scores = np.random.default_rng(count), []
    for seed in range(max(400 // count, 2)):
        design, truth = Design.of(count, pairs, seed), random.normal(size=count)
        points = np.tile(mirrored(design.signs), (design.repeats, 1))
        values = points @ truth + (points @ truth) ** 2 + random.normal(size=len(points))
        slopes, errors = design.slopes((values[::2] - values[1::2]) / 2)
        scores.extend((slopes - truth) / errors)
    assert_within((np.mean(scores), len(scores) ** -0.5), 0)
    assert_within((np.std(scores), (2 * len(scores)) ** -0.5), 1)


def test_a_gradient_prints_each_derivative_by_name_with_its_error():
    slopes = {"layer": {"weights": np.arange(10.0)}, "threshold": -13.0}
    result = Gradient(2.5, 0.25, slopes, jax.tree.map(lambda x: 0 * x + 0.5, slopes))
    mean, weights, threshold = str(result).splitlines()
    assert mean.startswith("The mean is 2.5 ± 0.25") and threshold == "  threshold is -13 ± 0.5"
    assert weights.startswith("  layer.weights is 0 ± 0.5, 1 ± 0.5")
    assert weights.endswith("7 ± 0.5 and 2 more")


def slope_of(market, low, high, width, seconds, venue=VENUE):
    low, high = (qrjax.trade(market, x, seconds, 4096, venue=venue, seed=9) for x in (low, high))
    return high.versus(low).pnl / width


@pytest.mark.slow
def test_the_gradient_by_a_threshold_and_a_fee(anchored):
    pnl, maker = qrjax.objective(anchored, 60, 4096, venue=VENUE), MarketMaker(threshold=0.6)
    result = pnl.gradient(maker)
    found = result.gradient.threshold, result.gradient_stderr.threshold
    assert found[0] < -3 * found[1]
    ends = (MarketMaker(threshold=x) for x in (0.5, 0.7))
    assert_agree(found, slope_of(anchored, *ends, 0.2, 60))

    value, slopes = jax.jit(jax.value_and_grad(pnl))(maker)
    np.testing.assert_allclose((value, slopes.threshold), (result.value, found[0]), rtol=1e-6)

    by_fee = pnl.gradient(maker, venue={"maker_fee": -0.002}, wrt="venue")
    run = qrjax.trade(anchored, maker, 60, 4096, venue=VENUE)
    assert run.pnl.value == pytest.approx(float(result.value), rel=1e-5)
    found = by_fee.gradient["maker_fee"], by_fee.gradient_stderr["maker_fee"]
    assert_within(found, -run.final["maker_volume"].mean())


class Network(qrjax.Strategy):
    weights: dict
    slots = 1

    def update(self, state, view):
        seen = jnp.stack([view.book.imbalance, view.position / 1000, 1.0])
        hidden = jnp.tanh((self.weights["in"] * seen).sum(1))
        shares = jnp.int32(500 * jax.nn.sigmoid((self.weights["out"] * hidden).sum()))
        return state, Action(quotes=(Quote(view.book.bid_price, shares),))


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.filterwarnings("ignore:A fee of 0.03 is 3 ticks:qrjax.QrjaxWarning")
def test_the_gradient_by_a_networks_weights(anchored):
    weights = {"in": jnp.array([[1.0, -1, 0.5], [0.5, 1, -1]]), "out": jnp.array([1.0, -1])}
    venue = Venue(maker_fee=-0.03)  # which makes the P&L depend much on the size quoted
    pnl = qrjax.objective(anchored, 30, 8192, venue=venue)
    result = pnl.gradient(Network(weights=weights))
    along = {"in": jnp.array([[0.0, 0, 1], [0, 0, -1]]), "out": jnp.array([1.0, -1])}

    def dot(tree, power):
        return sum(((along[k] * tree.weights[k]) ** power).sum() for k in along) ** (1 / power)

    found = dot(result.gradient, 1), dot(result.gradient_stderr, 2)
    assert abs(found[0]) > 3 * found[1]
    ends = (
        Network(weights=jax.tree.map(lambda x, y, h=h: x + h * y, weights, along))
        for h in (-0.1, 0.1)
    )
    assert_agree(found, slope_of(anchored, *ends, 0.2, 30, venue))


@pytest.mark.slow
def test_the_gradient_by_a_schedule_and_by_y(anchored):
    cost = qrjax.objective(anchored, 300, 2048, shares=100_000)
    result = cost.gradient([0.5, 0.5, 0.5, 4])
    found = result.gradient[0], result.gradient_stderr[0]
    assert found[0] < -3 * found[1]
    ends = [Scheduled([x, 0.5, 0.5, 4]) for x in (0.25, 0.75)]
    low, high = qrjax.costs(anchored, 100_000, 300, ends, 1024, seed=9)
    assert_agree(found, high.versus(low) / 0.5)

    result = cost.gradient([1.0, 1], law={"y": 0.5}, wrt="law")
    found = result.gradient["y"], result.gradient_stderr["y"]
    with pytest.warns(qrjax.QrjaxWarning, match="more than the book"):
        markets = [anchored.with_law(y) for y in (0.4, 0.6)]
    low, high = (qrjax.costs(x, 100_000, 300, paths=1024, seed=9)[0] for x in markets)
    assert_agree(found, high.versus(low) / 0.2)
    assert_within(found, anchored.law.steady_cost(1e5, 300) / 0.5 * anchored.basis_points)


@pytest.mark.slow
@pytest.mark.long
def test_an_expectation_is_differentiated_by_the_law(anchored):
    order = qrjax.Metaorder.twap(anchored, shares=40_000, duration=50)
    move = qrjax.Expectation(anchored, lambda path: path.mid_change, 60, 512, order=order)
    result = move.gradient(anchored.law, jax.random.key(0))
    found = result.gradient.y, result.gradient_stderr.y
    assert found[0] > 3 * found[1]
    # The law is proportional to Y.
    assert_agree(found, (result.value / anchored.law.y, result.stderr / anchored.law.y))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f("market-maker", law={"m": 0.1}), "key of law.*y"),
        (lambda f: f("market-maker", venue=VENUE), "venue must be a dict"),
        (lambda f: f("market-maker", law={"y": [1, 2]}), "one number"),
        (lambda f: f.gradient("market-maker", wrt="law"), "values to differentiate at"),
        (lambda f: jax.hessian(lambda y: f("market-maker", law={"y": y}))(0.5), "first deriv"),
    ],
)
def test_mistakes_are_named(anchored, call, message):
    with pytest.raises(QrjaxError, match=message):
        call(qrjax.objective(anchored, 1, 16))
