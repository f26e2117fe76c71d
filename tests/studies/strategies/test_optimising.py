"""The search, the parameters that it moves, and what it finds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qrjax
from qrjax import Action, Strategy
from qrjax.studies.strategies.optimising import Evolution, FreeParameters, Space
from qrjax.trading import MarketMaker, NoRace


class Policy(Strategy):
    """Buys in 20 steps, and faster or slower than evenly as its weights say."""

    weights: jax.Array
    shares: int = 10_000
    wakes_on_events = False
    default_latency = 0.0
    default_signal = qrjax.OrnsteinUhlenbeck()

    def update(self, state, view):
        steps = jnp.maximum(jnp.rint((300 - view.time) / 15), 1)
        inputs = jnp.stack([view.signal, view.book.imbalance, jnp.float32(1)])
        share = jnp.minimum(jnp.exp(self.weights @ inputs) / steps, 1)
        take = jnp.where(steps > 1, share, 1) * (self.shares - view.position)
        return state, Action(take=take, wake_in=15)


def test_weights_do_not_flood_titles():
    assert repr(Policy(weights=jnp.ones((4, 16)))) == "Policy(weights=<64 numbers>, shares=10000)"
    assert repr(Policy(weights=np.float32([0.1, 2]))) == "Policy(weights=[0.1, 2.0], shares=10000)"


def test_the_search_finds_a_noisy_peak_within_its_bounds():
    rng = np.random.default_rng(0)
    peak = np.array([3.0, -0.2, 40.0])
    space = Space(
        start=np.array([1.0, 0, 10]),
        scale=np.array([0.5, 0.3, 5]),
        low=np.full(3, -9.0),
        high=np.array([2.0, 9, 99]),
    )
    search = Evolution(space, population=16, rng=rng)
    for _ in range(60):
        distances = np.sum(((search.ask() - peak) / space.scale) ** 2, axis=1)
        search.tell(rng.normal(size=16) - distances)
    assert search.best() == pytest.approx([2, -0.2, 40], rel=0.1, abs=0.1)


def test_free_parameters_keep_their_shapes_and_types():
    start = Policy(weights={"a": jnp.zeros((2, 2)), "b": 0.5})
    assert FreeParameters(start, None).names == ["weights"]
    found = FreeParameters(start, {"shares": ("1k", "5k"), "weights": None})
    assert found.space.start.tolist() == [5000, 0, 0, 0, 0, 0.5]
    new = found.strategy(np.arange(6) + 0.6)
    assert (new.shares, new.weights["b"], new.weights["a"].shape) == (1, 5.6, (2, 2))
    each = FreeParameters(Policy(weights=jnp.ones(2)), {"weights": ([0, -4], [0.5, 4])}).space
    assert (each.start.tolist(), each.scale.tolist()) == ([0.5, 1], [0.125, 2])
    with pytest.raises(qrjax.QrjaxError, match="low, high"):
        FreeParameters(MarketMaker(), {"threshold": (-1, 1)})


@pytest.mark.slow
def test_a_policy_that_sees_the_signal_beats_twap(anchored):
    result = qrjax.optimise(
        anchored,
        Policy(weights=jnp.zeros(3)),
        "286s",
        1024,
        objective=lambda x: x["cash"],
        generations=10,
        training_paths=16,
        audit=False,
        venue=qrjax.Venue(race=NoRace()),
    )
    assert (result.final["position"] == 10_000).all()
    assert result.gain.value > 3 * result.gain.stderr
    assert result.strategy.weights[0] > 0


@pytest.mark.filterwarnings("ignore:These market orders.* lie outside the range")
def test_optimising_warns_of_a_market_that_can_be_gamed(msft):
    with pytest.warns(qrjax.QrjaxWarning, match="can be gamed.*drip odd-lot sales"):
        result = qrjax.optimise(msft, "imbalance", "10s", 16, generations=2, training_paths=4)
    assert min(vars(result.strategy).values()) >= 0
