"""What differs only in its numbers shares compiled code."""

import jax
import numpy as np
import pytest

import qrjax
from tests.helpers import compilations


def test_compilations_are_counted():
    with compilations() as names:
        jax.jit(lambda x: x * 3.25)(np.ones(7))
    assert len(names) == 1


@pytest.mark.parametrize("recipe", ["msft", "anchored"])
@pytest.mark.filterwarnings("ignore:.* lie outside the range in which")
@pytest.mark.filterwarnings("ignore:.* of all that would trade")
def test_other_orders_and_paths_and_markets_compile_nothing(recipe, request):
    market = request.getfixturevalue(recipe)
    other = request.getfixturevalue("thin") if recipe == "msft" else market.with_law(0.3)

    def study(market=market, shares=6000, child=600, duration=10, observe=None, paths=100):
        order = qrjax.Metaorder.twap(market, shares=shares, child_shares=child, duration=duration)
        return qrjax.impact(market, order, paths, observe=observe, baseline=False).to_frame()

    study()
    with compilations() as names:
        study(shares=60_000)
        study(shares=600)
        study(child=60)
        study(duration=100, observe=100)
        study(duration=1)
        study(paths=10)
        study(paths=1000)
        study(other)
    assert names == []


@pytest.mark.filterwarnings("ignore:.* lie outside the range in which")
def test_other_grids_and_durations_of_a_strategy_compile_nothing(msft):
    def run(duration=20, paths=50, threshold=0.85):
        strategy = qrjax.trading.ImbalanceStrategy(threshold=threshold)
        return qrjax.trade(msft, strategy, duration, paths, record="0.5s").recorded

    short = run()
    with compilations() as names:
        long = run(duration=200)
        run(paths=500), run(paths=5), run(threshold=0.5), run(threshold=1)
    assert names == []
    for name, column in short.items():
        np.testing.assert_array_equal(long[name].reshape(50, 401)[:, :41], column.reshape(50, 41))


def test_markets_with_sessions_of_any_length_share_code_and_keep_their_paths(msft):
    def market(periods):
        profile = np.linspace(0.5, 1.5, periods)
        return msft.replace(daily_profile=profile, day_deviation=0.2)

    qrjax.simulate(market(11), 20, 16)
    with compilations() as names:
        shared = qrjax.simulate(market(3), 3000, 16).final["add"]
    assert names == []
    params = market(3).parameters()
    alone = jax.jit(lambda: qrjax.engine.simulate_path(params, qrjax.engine.path_key(0, 5), 3000))
    assert shared[5] == alone().counts[0]
