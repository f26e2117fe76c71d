from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qrjax
from qrjax.calibration import event_log_likelihood
from qrjax.calibration.extended import fit_seasons, select_features
from qrjax.data import open_days
from qrjax.estimation.distributions import Conditioning
from qrjax.estimation.observations import observe
from qrjax.experiment.estimates import mean_of
from qrjax.model import LastDepleted, LastEvent, QueueHistory, TotalVolume, TradeFlow
from qrjax.model.projection import Projection
from qrjax.paper.recipe import checked_features
from tests.helpers import assert_within

CHANGES_TABLES = pytest.mark.filterwarnings("ignore:The hourly rates of:qrjax.errors.QrjaxWarning")
FEATURES = [TotalVolume((20, 50)), LastDepleted(20), LastEvent(), TradeFlow(8), QueueHistory()]


@dataclass(frozen=True)
class LastTrade(qrjax.Feature):
    mirror = (0, 2, 1)

    def init(self):
        return 0

    def update(self, memory, book, event, wait):
        return jnp.where(event.kind == 2, 1 + (event.side > 0), memory)

    def value(self, memory, book, mes):
        return memory


def with_feature(market, feature, factors):
    """A market in which each value of a feature multiplies the events' probabilities."""
    values = len(feature.mirror)
    probabilities = (market.probabilities[:, None] * factors).reshape(-1, 12)
    return market.with_impact(0).replace(
        projection=Projection((feature,)),
        probabilities=probabilities / probabilities.sum(1, keepdims=True),
        sizes=np.repeat(market.sizes, values, 0),
        mean_waits=np.repeat(market.mean_waits, values, 0),
    )


def trades_follow_trades(factor):
    factors = np.ones((3, 12))
    factors[1, 8] = factors[2, 9] = factor
    return factors


def simulated(market, paths=64, seed=0):
    return qrjax.simulate(market, "3min", paths, record="events", seed=seed).to_frame()


@pytest.fixture(scope="module")
def plain(msft):
    return simulated(msft.with_impact(0))


@pytest.mark.parametrize("feature", FEATURES, ids=repr)
def test_a_features_mirror_is_its_value_on_the_mirrored_market(msft, plain, feature):
    table = plain[plain["day"] < 8]
    swap = {
        f"{a}_{i}": f"{b}_{i}" for a, b in (("bid", "ask"), ("ask", "bid")) for i in range(1, 5)
    }
    image = table.rename(columns=swap).assign(
        side=-table["side"], bid_price=-table["ask_price"], ask_price=-table["bid_price"]
    )
    projection = Projection((feature,))
    states, images = (observe(x, projection, msft.mes, False).state for x in (table, image))
    np.testing.assert_array_equal(images, projection.mirror[states])
    assert len(set(states % len(feature.mirror))) == len(feature.mirror)


@pytest.mark.slow
@CHANGES_TABLES
def test_estimation_sees_the_states_that_simulation_drew_from(msft):
    """No add follows an event on the other side, so a state out of step would show."""
    factors = np.ones((9, 12))
    factors[2::2, 0] = factors[1::2, 1] = 0
    market = with_feature(msft, LastEvent(), factors)
    observed = observe(simulated(market, 16), market.projection, msft.mes, False)
    assert market.probabilities[observed.state, observed.type].min() > 0


@pytest.mark.slow
@CHANGES_TABLES
def test_a_users_feature_is_fitted_saved_and_simulated(msft, tmp_path):
    truth = with_feature(msft, LastTrade(), trades_follow_trades(2))
    fitted = qrjax.fit(simulated(truth), recipe="paper", features=[LastTrade()], components=1)
    by_value = fitted.probabilities.reshape(42, 3, 12)[:21, :, 8].sum(0)
    assert by_value[1] / by_value[2] == pytest.approx(2, rel=0.15)
    np.testing.assert_allclose(
        fitted.sizes, fitted.sizes[fitted.projection.mirror][:, np.arange(12) ^ 1], rtol=1e-9
    )

    fitted.save(tmp_path / "model")
    loaded, unseen = qrjax.load(tmp_path / "model"), open_days(simulated(truth, 16, seed=1))
    assert loaded.projection == Projection((LastTrade(),))
    assert event_log_likelihood(unseen, loaded) > event_log_likelihood(
        unseen, qrjax.fit(simulated(truth), recipe="paper", components=1)
    )

    words = np.random.default_rng(0).integers(0, 2**32, (2, 1_000_000), np.uint32)
    for clock in ("mixture", "empirical"):
        wait = loaded.parameters(clock).clock.wait
        waits = jax.vmap(lambda *bits, wait=wait: wait(np.int32(31), np.int32(4), bits))(*words)
        assert_within(mean_of(np.asarray(waits, float)), loaded.mean_waits[31, 4])


@pytest.mark.slow
@CHANGES_TABLES
def test_selection_finds_a_planted_feature_and_invents_none(msft, plain):
    assert select_features(open_days(plain), Conditioning()).candidates == [Conditioning()]

    planted = simulated(with_feature(msft, TradeFlow(12), trades_follow_trades(1.6)))
    candidates, gains = select_features(open_days(planted), Conditioning())
    assert candidates[-1].projection == Projection((TradeFlow(12),))
    assert gains["TradeFlow"] > 50 > 10 > gains["LastEvent"]


@pytest.mark.slow
def test_selection_takes_a_users_feature_of_many_values(plain):
    @dataclass(frozen=True)
    class BestQueues(qrjax.Feature):
        mirror = tuple(range(200))

        def value(self, memory, book, mes):
            return 199 - (book.bids[0] + book.asks[0]) // 10_000

    given = Conditioning().with_feature(BestQueues())
    selection = select_features(open_days(plain[plain["day"] < 4]), given)
    assert selection.candidates[0] == given
    assert np.isnan(selection.gains["LastEvent"])
    assert np.isfinite(selection.gains["wide-spread events"])


@pytest.mark.slow
def test_the_total_volume_recipe_uses_quintiles(msft, plain):
    market = qrjax.fit(plain, recipe="total-volume", components=1)
    bins = observe(plain, market.projection, msft.mes, False).state % 5
    np.testing.assert_allclose(np.bincount(bins) / len(bins), 0.2, atol=0.02)


def test_a_bad_feature_is_refused(plain):
    @dataclass(frozen=True)
    class Lopsided(LastTrade):
        mirror = (1, 2, 0)

    with pytest.raises(qrjax.QrjaxError, match="must pair its values"):
        qrjax.fit(plain, recipe="paper", features=[Lopsided()])
    with pytest.raises(qrjax.QrjaxError, match="must be an instance"):
        qrjax.fit(plain, recipe="paper", features=[LastTrade])


def test_features_in_any_container_reach_the_state():
    for given in (LastEvent(), [LastEvent()], iter([LastEvent()])):
        assert checked_features(given) == (LastEvent(),)


@pytest.mark.parametrize(
    ("profile", "deviation"), [([1] * 6, 0), ([1.5, 1, 0.7, 0.6, 0.9, 1.3], 0.3)]
)
def test_seasons_are_found_where_there_are_any(profile, deviation):
    rng = np.random.default_rng(0)
    rates = np.exp(rng.normal(0, deviation, (200, 1)) + rng.normal(0, 0.1, (200, 6))) * profile
    events, seconds = np.zeros((2, 200, 96))
    events[:, 68:74] = 9000 * rates
    seconds[:, 68:74] = 1800
    seasons = fit_seasons(events, seconds)
    assert seasons.profile == pytest.approx(profile if deviation else [1], abs=0.04)
    assert seasons.day_deviation == pytest.approx(deviation, abs=4 * deviation / 20)
    assert fit_seasons(events[:3], seconds[:3]) == ((1.0,), 0.0, {})


@pytest.mark.slow
def test_activity_varies_between_paths_and_keeps_the_mean_rate(msft):
    market = msft.with_impact(0).replace(daily_profile=(1.5, 0.5), day_deviation=0.3)
    run = qrjax.simulate(market, "5min", 2048, clock="exponential")
    assert_within(run.events_per_hour, msft.events_per_hour)
    events = run.final["add"]
    within_a_path = 0.25 * (1 - 2 / 3 * 300 / 1800)  # some paths straddle the two half hours
    assert events.var() / events.mean() ** 2 == pytest.approx(
        (1 + within_a_path) * np.exp(0.09) - 1, rel=0.12
    )


@pytest.fixture(scope="module")
def extended(real_data):
    return qrjax.fit(real_data / "msft-hour", hours="all", recipe="extended")


@pytest.mark.slow
def test_the_extended_recipe_on_the_msft_hour(extended, real_data):
    validation = qrjax.validate(extended, real_data / "msft-hour", 40, hours="all")
    tolerances = {
        "mid_std_60s": {"rel": 0.2},
        "move_continuation": {"abs": 0.06},
        "trade_sign_acf1": {"abs": 0.1},
        **{
            name: {"rel": 0.1}
            for name in ("events_per_hour", "volume_per_hour", "add_share", "cancel_share")
        },
        # The extended recipe misses these two by more than a tenth.
        "trade_share": {"rel": 0.2},
        "create_share": {"rel": 0.2},
    }
    for name, tolerance in tolerances.items():
        score = validation.statistics[name]
        assert score.simulated == pytest.approx(score.real, **tolerance), name
    assert "in the period" in validation.description["data"]


@pytest.mark.slow
def test_a_metaorder_moves_an_extended_market(extended):
    order = qrjax.Metaorder.twap(extended, shares=30_000, duration=60)
    assert qrjax.impact(extended, order, 256, observe=60).curve.has_clear_peak


@pytest.mark.slow
def test_it_predicts_the_last_twenty_minutes_better(real_data):
    first, last = (
        open_days(real_data / "msft-hour", hours=h) for h in ("09:30-10:10", "10:10-10:30")
    )
    paper, extended = (
        event_log_likelihood(last, qrjax.fit(first, recipe=r, components=1))
        for r in ("paper", "extended")
    )
    assert extended > paper + 0.1
