"""The anchored recipe's law of events: what it simulates, and its estimation."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest

import qrjax
from qrjax.calibration.building.donors import open_donor
from qrjax.calibration.order_flow.clustering import Clustering
from qrjax.calibration.order_flow.probabilities import event_probabilities
from qrjax.calibration.order_flow.sample import describe_events
from qrjax.calibration.order_flow.sizes import fit_sizes
from qrjax.calibration.order_flow.weights import fit_types
from qrjax.data.table import event_table
from qrjax.experiment.estimates import mean_of
from qrjax.market.anchor import Spells
from qrjax.model.influences.fair_price import STRIDE
from qrjax.model.next_event.order_flow import REST, SWEEP, WHOLE
from tests.helpers import assert_within

CHANGES_TABLES = pytest.mark.filterwarnings("ignore:The hourly rates of:qrjax.errors.QrjaxWarning")


def unpulled_copy(market):
    return market.replace(anchor=dataclasses.replace(market.anchor, pull=1e-9))


@pytest.fixture(scope="module")
def unpulled():
    return unpulled_copy(open_donor("intc-2015"))


@pytest.fixture(scope="module")
def simulation(unpulled):
    return qrjax.simulate(unpulled, "50s", 64, record="events")


def sample(table, market):
    return describe_events(
        table, market.mes, market.order_flow.scale, market.order_flow.wait_limits[0]
    )


@pytest.mark.slow
def test_a_marketable_order_is_written_as_in_real_data(simulation):
    table = simulation.to_frame()
    following = table.groupby("day").shift(-1)
    trades = table["kind"] == "trade"
    best = np.where(table["side"] > 0, table["ask_1"], table["bid_1"])
    assert (table["size"] == table["filled"])[trades].all()
    assert 0.1 < (table["size"] == best)[trades].mean() < 0.4
    assert 0.003 < (table["size"] > best)[trades].mean() < 0.05
    at_once = following["time_ns"] == table["time_ns"]
    assert at_once.sum() > 5
    assert (trades & (following["kind"] == "create") & (following["side"] != table["side"]))[
        at_once
    ].all()
    assert simulation.events == len(table)
    assert simulation.final["volume"].sum() == table["filled"].sum()


@pytest.mark.slow
@CHANGES_TABLES
def test_the_fit_returns_the_weights_that_made_the_events(simulation, unpulled):
    events, flow = sample(simulation.to_frame(), unpulled), unpulled.order_flow
    fitted = dataclasses.replace(flow, **fit_types(events))
    table = simulation.to_frame()
    true, found = (
        np.log(event_probabilities(table, unpulled.replace(order_flow=x)).type).sum()
        for x in (flow, fitted)
    )
    assert -20 < found - true < 200  # half the number of free weights is the gain by chance
    common = np.s_[:4]
    contrasts = [x.odd[common] for x in (fitted, flow)]
    assert np.corrcoef(*map(np.ravel, contrasts))[0, 1] > 0.95


@pytest.mark.slow
@CHANGES_TABLES
def test_the_probabilities_are_those_of_the_simulation(simulation, unpulled):
    """A likelihood ratio against the law that made the events averages 1."""
    flow = unpulled.order_flow
    other = dataclasses.replace(
        flow, context=0.9 * flow.context, sizes=(flow.sizes + flow.sizes[:, ::-1]) / 2
    )
    table = simulation.to_frame()
    for true, changed in zip(
        *(event_probabilities(table, unpulled.replace(order_flow=x)) for x in (flow, other)),
        strict=True,
    ):
        assert np.mean(true > 0) > 0.999  # sweeps of three prices or more are not scored
        true, changed = true[true > 0], changed[true > 0]
        assert np.mean(changed / true) == pytest.approx(1, abs=0.02)
        assert np.log(true).mean() > np.log(changed).mean()


@pytest.mark.slow
def test_without_news_the_hidden_gap_is_inferred_from_past_events(without_news):
    table = qrjax.simulate(without_news, "100s", 64, record="events").to_frame()
    filtered, blind = (
        event_probabilities(table, x).type for x in (without_news, unpulled_copy(without_news))
    )
    assert np.mean(blind / filtered) == pytest.approx(1, abs=0.01)
    gain = mean_of(np.log(filtered / blind))
    assert gain.value > 10 * gain.stderr


def test_sizes_know_the_book_and_lose_no_volume(anchored):
    """A sweep of two and a half queues, an exact trade whose rest is posted, and a huge add."""
    queues = {f"{side}_{n}": 1000 for side in ("bid", "ask") for n in range(1, 5)}
    rows = event_table(
        day=0, time_ns=[0, 1, 1, 2], kind=[2, 2, 3, 0], side=[1, 1, -1, 1], level=[1, 1, 0, 1],
        size=[2500, 1000, 70, 900_001], bid_price=100, ask_price=[101, 101, 102, 101], **queues,
    )  # fmt: skip
    table = pd.concat([rows] * 5000)
    fitted = fit_sizes(sample(table, anchored), (100,) * 4)
    sizes, shares = fitted["sizes"][:, :, 12], fitted["shares"]  # queues of 8 to 12 MES
    assert sizes[4, 0, [WHOLE, SWEEP, REST]] == pytest.approx([0, 0.5, 0.5], abs=0.01)
    assert sizes[4, 1, SWEEP] == pytest.approx(0.5, abs=0.01)
    assert shares[4, sizes[4, 1, :WHOLE].argmax()] == 500
    assert sizes[5, 1] @ shares[5] == pytest.approx(70, abs=1)
    assert sizes[0, 0] @ shares[0] == pytest.approx(900_001, rel=0.001)


@pytest.mark.slow
def test_queues_revert_from_far_above_the_datas_range(anchored):
    books = anchored.start_books * [1, *[20] * 8]
    final = qrjax.simulate(anchored.replace(start_books=books), "10min", 64).final
    assert np.median(final["bid_1"]) < 2 * np.median(anchored.start_books[:, 1])


def log_paces(clustering, runs, paths=1):
    def step(logs, word):
        logs = clustering.update(logs, word)
        return logs, clustering.pace_and_stride(logs)

    words = np.random.default_rng(0).integers(0, 2**32, (paths, runs), np.uint32)
    return jax.vmap(lambda x: jax.lax.scan(step, clustering.init(x[0]), x[1:])[1])(words)


SPELLS = Spells((64.0, 300.0, 900.0, 3600.0), (0.0, 0.5, 0.4, 0.0), (-1.0, 3.0), 0.6)


def test_clustering_keeps_the_mean_pace_and_the_mean_variance():
    pace, stride = (np.asarray(x, float) for x in log_paces(SPELLS.clustering(1.0), 4000, 64))
    assert_within(mean_of((1 / pace[:, 200:]).mean(1)), 1)
    assert_within(mean_of((stride[:, 200:] ** 2).mean(1)), STRIDE**2)
    start = jax.vmap(
        lambda x: SPELLS.clustering(1.0).pace_and_stride(SPELLS.clustering(1.0).init(x))[0]
    )
    assert np.mean(start(np.arange(4096, dtype=np.uint32))) == pytest.approx(1, abs=0.005)


def test_clustering_is_estimated_from_waits_and_prices():
    rng = np.random.default_rng(1)

    def events(spells):
        pace, stride = (np.repeat(x[0], 32) for x in log_paces(spells.clustering(1.0), 20_000))
        prices = np.rint(np.cumsum(stride * rng.normal(size=len(pace))))
        return {
            "time_ns": np.cumsum(1e9 * rng.exponential(1 / pace)).astype(np.int64),
            "after_gap": np.arange(len(pace)) == 0,
            "bid_price": prices,
            "ask_price": prices + 1,
            "bid_1": 1,
            "ask_1": 1,
        }

    def fitted(real):
        clustering = Clustering.of(real, 1.0, interval=1.0)
        spells = clustering.calm
        for _ in range(6):
            times = events(spells)["time_ns"] / 1e9
            pieces = int(times[-1] / clustering.windows.duration)
            spells = clustering.corrected(spells, clustering.windows.scatter(times, pieces), 1.0)
        return spells

    real = events(SPELLS)
    spells = fitted(real)
    assert np.linalg.norm(spells.deviations) == pytest.approx(np.hypot(0.5, 0.4), rel=0.1)

    # Given the spells of activity, the clustering of volatility tells the agitation.
    clustering = Clustering.of(real, 1.0, interval=1.0)
    spells = dataclasses.replace(SPELLS, agitation=0.1)
    for gain in (1.0, 1.0, 0.7, 0.5, 0.3):
        simulated = events(spells)
        times = simulated["time_ns"] / 1e9
        pieces = int(times[-1] / clustering.windows.duration)
        got = clustering.windows.volatility_clustering(times, simulated, pieces)
        spells = clustering.agitated(spells, got, gain)
    assert spells.agitation == pytest.approx(0.6, abs=0.12)

    steady = dataclasses.replace(SPELLS, deviations=(0.0,) * 4)
    assert np.linalg.norm(fitted(events(steady)).deviations) < 0.03


@pytest.mark.parametrize("name", ["anchored", "wide"])
def test_a_file_keeps_the_order_flow_and_a_damaged_one_is_named(request, name, tmp_path):
    anchored = request.getfixturevalue(name)
    anchored.save(tmp_path / "m.qrjax")
    np.testing.assert_equal(
        vars(qrjax.load(tmp_path / "m.qrjax").order_flow), vars(anchored.order_flow)
    )
    with pytest.raises(qrjax.QrjaxError, match="sizes must sum to 1"):
        dataclasses.replace(anchored.order_flow, sizes=2 * anchored.order_flow.sizes)
