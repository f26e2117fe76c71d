import jax
import numpy as np
import pytest

import qrjax
from qrjax import ImpactParameters
from qrjax.calibration import impact_log_likelihood, trade_flows
from qrjax.data import open_days
from qrjax.paper.feedback import flows as flows_module
from tests import drawn
from tests.helpers import assert_within
from tests.reference.market import state_of

TRUTH = {"tau": 3.0, "beta": 1.5, "m": 0.25}


def simulated(market, duration, paths, seed=0):
    return qrjax.simulate(market, duration, paths, record="events", seed=seed).to_frame()


def brute_force(table, market, tau, beta, m, m_minus):
    """The sum in the paper's appendix, with the exact power law over every past trade."""
    total = 0.0
    for _, day in table.groupby("day"):
        times, roots, before = [], [], 0.0
        for row in day.itertuples():
            phi = np.sum(np.array(roots) * (1 + (before - np.array(times)) / tau) ** -beta)
            bias = phi * (m if phi > 0 else m_minus)
            state = state_of(row.bid_1, row.ask_1, row.ask_price - row.bid_price, market.mes[0])
            boost = np.ones(12)
            boost[8:10] = np.exp([max(bias, 0), max(-bias, 0)])
            total -= np.log(boost @ market.probabilities[state])
            before = row.time_ns * 1e-9
            if row.kind == "trade":
                total += np.log(boost[8 + (row.side > 0)])
                times.append(before)
                roots.append(row.side * np.sqrt(row.filled / market.mes[0]))
    return total


@pytest.fixture(scope="module")
def small(msft):
    return simulated(msft.with_impact(**TRUTH), 60, 16).query("day < 3")


@pytest.fixture(scope="module")
def days(msft):
    return open_days(simulated(msft.with_impact(**TRUTH), "10min", 32))


@pytest.fixture(scope="module")
def fit(msft, days):
    return qrjax.fit_impact(days, msft)


@pytest.mark.parametrize("theta", [(3, 1.5, 0.2, 0.2), (50, 0.5, 0.05, 0.1), (1, 3, -0.1, -0.1)])
def test_the_likelihood_equals_a_brute_force_sum(msft, small, theta, monkeypatch):
    monkeypatch.setattr(flows_module, "_CHUNK_TRADES", 16)  # many chunks a day
    value = impact_log_likelihood(ImpactParameters(*map(float, theta)), trade_flows(small, msft))
    assert value == pytest.approx(brute_force(small, msft, *theta), abs=0.01)


def test_its_gradient_equals_finite_differences(msft, small):
    flows, x = trade_flows(small, msft), np.array([5.0, 1.2, 0.2, 0.1, 0.9])
    with jax.enable_x64(True):
        f = jax.jit(lambda x: impact_log_likelihood(ImpactParameters(*x[:4]), flows, x[4]))
        differences = [(f(x + h) - f(x - h)) / 2e-6 for h in 1e-6 * np.eye(5)]
        np.testing.assert_allclose(jax.grad(f)(x), differences, rtol=1e-5)


@pytest.mark.slow
def test_known_parameters_are_recovered(fit):
    assert fit.identified, fit.problems
    assert not fit.notes
    for name, value in TRUTH.items():
        assert_within((fit.estimates[name], fit.stderr[name]), value, errors=3)
        assert fit.robust_stderr[name] == pytest.approx(fit.stderr[name], rel=4 / np.sqrt(2 * 32))
    market = fit.to_market()
    assert (market.m_plus, market.kernel.tau) == (fit.estimates["m"], fit.estimates["tau"])
    assert fit.kernel_error < 0.005


@pytest.mark.slow
def test_the_joint_optimum_beats_the_profile_grid(fit):
    profile = fit.profile(8)
    assert fit.gain - 20 < profile.gain.max() <= fit.gain


@pytest.mark.slow
def test_the_figure_marks_the_optimum_on_the_profile_and_shows_its_kernel(fit):
    figure = drawn.figure_of(fit)
    profile = drawn.panel(figure, "Profile likelihood")
    optimum = drawn.line(profile, "joint optimum")
    drawn.assert_line(optimum, [fit.estimates["tau"]], [fit.estimates["beta"]])
    contours = profile.collections[0]
    assert contours.levels[-1] == pytest.approx(fit.gain, rel=0.1)
    highest = contours.get_paths()[-1]
    assert highest.get_extents().contains(*optimum.get_xydata()[0])

    kernels = drawn.panel(figure, "Decay kernel")
    times = drawn.line(kernels, "fitted").get_xdata()
    drawn.assert_line(drawn.line(kernels, "fitted"), times, fit.kernel(times))
    drawn.assert_line(drawn.line(kernels, "reference"), times, (1 + times / 50) ** -1.5)


@pytest.mark.slow
def test_a_fit_that_starts_on_a_sample_ends_at_the_same_top(msft, days, fit, monkeypatch):
    monkeypatch.setattr("qrjax.paper.feedback.fit._SAMPLE_ROWS", 4000)
    rough = qrjax.fit_impact(days, msft)
    assert rough.gain == pytest.approx(fit.gain, abs=1e-3)
    assert rough.estimates == pytest.approx(fit.estimates, rel=5e-3)


@pytest.mark.slow
def test_intervals_cover_the_truth(msft):
    table = simulated(msft.with_impact(**TRUTH), "5min", 48, seed=1)
    fixed = {"tau": TRUTH["tau"], "beta": TRUTH["beta"]}
    fits = [qrjax.fit_impact(day, msft, fixed=fixed) for _, day in table.groupby("day")]
    z = np.array([(fit.estimates["m"] - TRUTH["m"]) / fit.stderr["m"] for fit in fits])
    assert np.mean(abs(z) < 1.96) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / len(z))
    assert z.std() == pytest.approx(1, abs=3 / np.sqrt(2 * len(z)))
    assert fits[0].stderr["tau"] == 0
    assert fits[0].robust_stderr is None


@pytest.mark.slow
def test_two_multipliers(msft):
    table = simulated(msft.with_impact(tau=3, m_plus=0.3, m_minus=0.1), "5min", 16)
    fit = qrjax.fit_impact(table, msft, fixed={"tau": 3, "beta": 1.5}, asymmetric=True)
    assert_within((fit.estimates["m"], fit.stderr["m"]), 0.3)
    assert_within((fit.estimates["m_minus"], fit.stderr["m_minus"]), 0.1)
    assert fit.to_market().m_minus == fit.estimates["m_minus"]


@pytest.mark.slow
def test_tables_counted_on_the_same_data_need_their_trade_rate_refitted(msft, days):
    market, fixed = qrjax.fit(days, recipe="paper"), {"tau": 3, "beta": 1.5}
    plain = qrjax.fit_impact(days, market, fixed=fixed)
    assert plain.estimates["m"] < TRUTH["m"] - 4 * plain.stderr["m"]
    assert "--refit-trade-rate" in plain.notes[0]
    joint = qrjax.fit_impact(days, market, fixed=fixed, refit_trade_rate=True)
    assert plain.estimates["m"] + 4 * plain.stderr["m"] < joint.estimates["m"] < TRUTH["m"]
    assert joint.to_market().volume_per_hour < market.volume_per_hour


@pytest.mark.slow
def test_no_feedback_is_not_identified_and_not_written(msft):
    fit = qrjax.fit_impact(simulated(msft.with_impact(0), "5min", 16), msft)
    assert "do not tell the feedback from none" in fit.problems[0]
    with pytest.raises(qrjax.QrjaxError, match="--force"):
        fit.to_market()
    assert "NOT identified" in fit.to_market(force=True).provenance["impact"]


@pytest.mark.slow
def test_an_optimum_at_a_bound_is_reported(msft):
    table = simulated(msft.with_impact(0.5, tau=0.05, beta=1.5), "5min", 16)
    assert "tau ended at a bound" in " ".join(
        qrjax.fit_impact(table, msft, fixed={"beta": 1.5}).problems
    )


@pytest.mark.slow
def test_the_msft_hour_does_not_identify_mean_reversion(msft, real_data):
    fit = qrjax.fit_impact(real_data / "msft-hour", msft, hours="all")
    assert not fit.identified
    assert any("trades follow trades" in problem for problem in fit.problems)
    flows = trade_flows(real_data / "msft-hour", msft, hours="all")
    gains = [
        impact_log_likelihood(ImpactParameters(50.0, 1.5, m), flows) for m in np.arange(20) / 2000
    ]
    assert max(gains) < 1
