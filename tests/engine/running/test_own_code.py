"""A user's code and settings, as they are now."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qrjax
from qrjax.estimation.observations import observe
from qrjax.model.influences.signal import OrnsteinUhlenbeck
from qrjax.model.projection import Projection
from qrjax.trading import ImbalanceStrategy
from tests.calibration.impact.test_law import past_orders
from tests.data.samples import events, market


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* lie outside the range in which")
def test_a_changed_closure_is_compiled_anew(msft, tmp_path):
    class Once(qrjax.Strategy):
        def update(self, state, view):
            size = jax.jit(lambda x: (x * weights).sum())(jnp.int32(1))
            return state, qrjax.Action(take=jnp.where(view.position == 0, size, 0))

    for shares in (1, 2):
        weights = np.int32([shares, 0])
        run = qrjax.trade(msft, Once(), 10, 1, venue=qrjax.Venue(latency=0), checkpoint=tmp_path)
        assert run.to_frame()["volume"].tolist() == [shares]


def test_a_changed_feature_projects_anew():
    @dataclasses.dataclass(frozen=True)
    class Constant(qrjax.Feature):
        mirror = (0, 1)

        def value(self, memory, book, mes):
            return jnp.int32(level)

    table = events(market())
    projection = Projection((Constant(),))
    states = []
    for level in (0, 1):  # noqa: B007
        states.append(observe(table, projection, (100,) * 4, False).state)
    assert (states[0] != states[1]).all()


@pytest.mark.filterwarnings("ignore:Y = .* is more than the book")
def test_a_law_is_fitted_under_strict_promotion(anchored):
    orders = past_orders(anchored.with_law(0.9), 50, 0, noise=0)
    with jax.numpy_dtype_promotion("strict"):
        assert qrjax.fit_law(orders, anchored).estimates["y"] == pytest.approx(0.9, abs=1e-3)


@pytest.mark.filterwarnings("ignore:Y = .* is more than the book")
def test_settings_as_typed(msft, anchored):
    venue = qrjax.Venue(latency=np.timedelta64(30, "us"), taker_fee="3e-3", max_position="10k")
    assert (venue.taker_fee, venue.max_position) == (0.003, 10_000)
    assert ImbalanceStrategy(threshold="60%").threshold == 0.6
    assert OrnsteinUhlenbeck(half_life="5m").half_life == 300
    assert msft.with_impact(tau="1min").kernel.tau == 60
    assert anchored.with_law(decay="25%").law.decay == 0.25
    with pytest.warns(qrjax.QrjaxWarning, match="in seconds"):
        qrjax.Venue(latency=30)
    with pytest.warns(qrjax.QrjaxWarning, match="No imbalance"):
        ImbalanceStrategy(threshold=60)
