import numpy as np
import pandas as pd
import pytest

import qrjax
from qrjax.calibration import mixture_bic
from qrjax.data import open_days
from qrjax.data.table import event_table
from qrjax.estimation.counts import QUEUE_SIZES, count, count_days, wait_bin
from qrjax.estimation.distributions import Conditioning, event_distributions, wait_histograms
from qrjax.estimation.observations import observe
from qrjax.estimation.waiting_times import _quantiles, find_latency, fit_by_em, fit_mixtures
from qrjax.model.events import ADD, CANCEL, CREATE, TRADE
from qrjax.model.next_event.clocks import BINS_PER_DECADE, mixture_mean
from qrjax.model.projection import Projection

MES = (100,) * 4


def day(rows):
    """An event table from (time_ns, kind, spread, size, after_gap) rows, all on the bid side."""
    time, kind, spread, size, gap = np.array(rows).T
    queues = {f"{side}_{i}": 500 for side in ("bid", "ask") for i in range(1, 5)} | {"bid_2": 10**6}
    return event_table(
        day=1, time_ns=time, kind=kind, side=-1, level=kind != CREATE, size=size, after_gap=gap,
        bid_price=100, ask_price=100 + spread, **queues,
    )  # fmt: skip


@pytest.fixture(scope="module")
def refit(msft):
    table = qrjax.simulate(msft.with_impact(0), "1h", 32, record="events").to_frame()
    observed = observe(table, Projection(), msft.mes, False)
    counts = count(observed, Projection(), msft.mes).pooled_with_mirror(Projection())
    return qrjax.fit(table, recipe="paper"), counts.events, observed


def test_no_time_is_lost_and_no_wait_spans_a_gap():
    rows = [(0, ADD, 1, 1, 1), (10, ADD, 2, 1, 0), (30, CREATE, 2, 1, 0), (30, TRADE, 1, 1, 0)]
    rows += [(900, CANCEL, 3, 1, 1), (950, ADD, 1, 1, 0), (957, ADD, 1, 1, 0)]
    observed = observe(day(rows), Projection(), MES, False)
    np.testing.assert_allclose(observed.wait * 1e9, [np.nan, 30, 0, np.nan, 7])
    assert observed.state.tolist() == [10, 31, 10, 10, 10]


def test_a_day_without_a_kept_event_counts_nothing():
    observed = observe(day([(0, ADD, 2, 1, 1)]), Projection(), MES, False)
    assert not any(np.any(table) for table in count(observed, Projection(), MES))


def test_orders_are_capped_and_queues_are_not():
    rows = [(0, ADD, 1, 101, 1), (5, ADD, 1, 10**6, 0), (5, ADD, 1, 100, 0)]
    counts = count(observe(day(rows), Projection(), MES, False), Projection(), MES)
    assert np.flatnonzero(counts.sizes[10, 0]).tolist() == [0, 1, 49]
    assert QUEUE_SIZES[counts.queues[1] > 0] == pytest.approx([5, 10_000], rel=0.01)
    assert counts.waits[10, 0, 0] == 1  # the wait of zero


def test_thin_cells_borrow_and_unseen_states_have_valid_laws():
    rows = [(i * 1000, ADD, 1, 300, i == 0) for i in range(60)] + [(61_000, TRADE, 1, 700, 0)]
    counts = count(observe(day(rows), Projection(), MES, False), Projection(), MES)
    pooled = counts.pooled_with_mirror(Projection())
    tables = event_distributions(pooled.sizes, Conditioning())
    assert tables.sizes[10, 0, 2] == 1
    assert 1 / 50 < tables.sizes[10, 8, 6] < 0.1
    np.testing.assert_allclose(
        tables.probabilities[10, [0, 1, 8, 9]], np.array([60, 60, 1, 1]) / 122
    )
    np.testing.assert_array_equal(tables.probabilities[30], [0] * 10 + [0.5, 0.5])
    for law in (tables.probabilities, tables.sizes, wait_histograms(pooled)):
        np.testing.assert_allclose(law.sum(-1), 1)


def test_the_statistics_of_days_add_up(msft):
    table = qrjax.simulate(msft, 60, 16, record="events").to_frame()

    def counts(frame):
        return count(observe(frame, Projection(), msft.mes, False), Projection(), msft.mes)

    parts = counts(table[table["day"] < 5]).plus(counts(table[table["day"] >= 5]))
    for part, whole in zip(parts, counts(table), strict=True):
        np.testing.assert_allclose(part, whole, rtol=1e-12)


@pytest.mark.slow
def test_fitting_simulated_events_returns_the_tables(msft, refit):
    market, n, observed = refit
    assert (market.mes, market.tick) == (msft.mes, msft.tick)

    def assert_standard_normal(z):
        assert len(z) > 100
        assert abs(z).max() < 4.5
        assert abs(z.std() - 1) < 4 / np.sqrt(len(z))

    def z_of_law(fitted, true, total):
        used = true * total > 20
        return (fitted - true)[used] / np.sqrt(true * (1 - true) / total + 1e-30)[used]

    assert_standard_normal(z_of_law(market.probabilities, msft.probabilities, n.sum(1)[:, None]))
    enough = np.where(n >= 50, n, 1e-9)[..., None]
    assert_standard_normal(z_of_law(market.sizes, msft.sizes, enough))

    cell, busy = observed.state * 12 + observed.type, n > 3000
    deviation = pd.Series(observed.wait).groupby(cell).std().reindex(range(504)).to_numpy()
    error = (market.mean_waits - msft.mean_waits)[busy]
    assert_standard_normal(error / (deviation.reshape(42, 12)[busy] / np.sqrt(n[busy])))
    assert market.latency.mode == pytest.approx(msft.latency.mode, rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["probabilities", "sizes", "mean_waits", "mixtures", "wait_histograms"]
)
def test_symmetry_is_exact(refit, name):
    for market in (refit[0], qrjax.load("msft-2012"), qrjax.load("pfe-like")):
        table = getattr(market, name)
        image = table[market.projection.mirror][:, np.arange(12) ^ 1]
        np.testing.assert_allclose(table, image, rtol=1e-12, atol=1e-15)


def test_em_finds_the_components_and_keeps_the_mean():
    rng = np.random.default_rng(0)
    logs = np.concatenate([rng.normal(4.47, 0.15, 60_000), rng.normal(8, 0.5, 30_000)])
    waits = np.concatenate([10 ** (logs - 9), np.zeros(10_000)])
    histogram = np.bincount(wait_bin(waits), minlength=256) / len(waits)
    mixture = fit_mixtures(histogram[None, None], 2)[0, 0]
    np.testing.assert_allclose(mixture, [[0.6, 4.47, 0.15], [0.3, 8, 0.5], [0.1, 0, 0]], atol=0.01)
    assert mixture_mean(mixture) == pytest.approx(waits.mean(), rel=2e-3)

    half_width = 0.15 * np.sqrt(-2 * np.log(0.7))
    expected = 4.47 + np.array([0, -half_width, half_width])
    np.testing.assert_allclose(np.log10(find_latency(histogram)) + 9, expected, atol=0.02)


@pytest.mark.parametrize("components", [1, 5])
def test_em_takes_the_steps_of_scikit_learns(msft, components):
    from sklearn.mixture import GaussianMixture

    histogram = msft.wait_histograms[10, 0]
    points = _quantiles(histogram)
    groups = np.array_split(points, components)
    reference = GaussianMixture(
        components,
        covariance_type="spherical",
        reg_covar=BINS_PER_DECADE**-2 / 12,
        tol=1e-4,
        max_iter=200,
        init_params="random_from_data",
        weights_init=np.full(components, 1 / components),
        means_init=[[group.mean()] for group in groups],
        precisions_init=[1 / (group.var() + 0.01) for group in groups],
    ).fit(points[:, None])
    expected = [reference.weights_, reference.means_[:, 0], np.sqrt(reference.covariances_)]
    np.testing.assert_allclose(fit_by_em(histogram, components).T, expected, rtol=1e-8)


@pytest.mark.slow
def test_bic_is_lowest_at_the_true_number_of_components(msft):
    two = np.broadcast_to([[0.5, 4.5, 0.3], [0.5, 7.8, 0.4], [0, 0, 0]], (42, 12, 3, 3))
    table = qrjax.simulate(msft.replace(mixtures=two), 60, 16, record="events").to_frame()
    bic = mixture_bic(table, most_components=3).set_index("components")
    assert bic["bic"].idxmin() == 2
    assert bic["delta_bic"][1] == 0


def test_too_little_data(msft):
    table = qrjax.simulate(msft, 20, 1, record="events").to_frame()
    with pytest.raises(qrjax.QrjaxError, match=r"Too little data.*more days"):
        qrjax.fit(table, recipe="paper")


def test_a_fit_resumes_from_each_days_stored_counts(msft, tmp_path, monkeypatch):
    for seed in range(3):
        table = qrjax.simulate(msft, 60, 1, record="events", seed=seed).to_frame()
        table.assign(day=seed).to_parquet(tmp_path / f"{seed}.parquet")
    counted = []
    monkeypatch.setattr("qrjax.estimation.counts.count", lambda *a: counted.append(1) or count(*a))

    def total(pattern):
        days = open_days(tmp_path / pattern, cache=tmp_path / "cache")
        return count_days(days, Projection(), False).events.sum()

    assert total("[01].parquet") < (events := total("*.parquet"))
    assert len(counted) == 3
    next((tmp_path / "cache" / "counts").iterdir()).write_bytes(b"damaged")
    assert total("*.parquet") == events
    assert len(counted) == 4
