"""Each figure of a validation agrees with its scorecard, or with a plain reading of its data."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import qrjax
from qrjax.estimation.observations import observe
from qrjax.model.projection import Projection
from qrjax.studies.validation.figures.page import SECTIONS
from tests import drawn

IMBALANCES = np.linspace(-1, 1, 21)


@pytest.fixture(scope="module")
def day(msft):
    """An hour, with each event's wait, the mid before it, and its state."""
    events = qrjax.simulate(msft, "1h", 1, record="events", seed=5).to_frame()
    return events.assign(
        wait=events["time_ns"].diff() / 1e9,
        mid=(events["bid_price"] + events["ask_price"]) / 2,
        state=observe(events, Projection(), msft.mes, False).state,
    )


@pytest.fixture(scope="module")
def validation(msft, day):
    return qrjax.validate(msft, day.drop(columns=["wait", "mid", "state"]), 40)


@pytest.fixture
def plot(validation):
    return lambda name: getattr(qrjax.report, f"plot_{name}")(validation, Figure().subplots())


def dots(ax):
    return [line.get_ydata() for line in drawn.lines(ax) if line.get_linestyle() == "None"]


def shares(values, bins):
    return values.value_counts(normalize=True).reindex(bins, fill_value=0).to_numpy()


def each_second(day, values):
    time = day["time_ns"]
    seconds = np.arange(time.iloc[0], time.iloc[-1], 10**9)
    return pd.Series(values.to_numpy()[np.searchsorted(time, seconds, side="right")])


def test_the_report_holds_every_figure_of_a_validation():
    plots = [getattr(qrjax.report, name) for name in qrjax.report.__all__]
    expected = {plot for plot in plots if plot.__code__.co_varnames[0] == "validation"}
    assert {plot for section in SECTIONS.values() for plot in section} == expected


def test_the_overview_names_its_data_and_its_verdicts(validation):
    figure = drawn.figure_of(validation)
    assert validation.summary in figure.get_suptitle().lower()
    assert validation.description["data"] in drawn.footnote(figure)
    real = drawn.line(drawn.panel(figure, "Trade sign"), "real")
    assert real.get_ydata()[0] == validation.statistics["trade_sign_acf1"].real


@pytest.mark.parametrize(
    ("name", "x", "statistic", "scale"),
    [
        ("trade_sign_correlation", 10, "trade_sign_acf10", 1),
        ("volatility_by_horizon", 60, "mid_std_60s", 60**-0.5),
        ("mid_variance_ratios", 300, "variance_ratio_300s", 1),
        ("volatility_clustering", 60, "volatility_acf_60s", 1),
        ("activity_clustering", 300, "activity_acf_300s", 1),
        ("volume_slopes", 60, "signed_volume_slope_60s", 1),
    ],
)
def test_a_curve_passes_through_its_line_of_the_scorecard(
    validation, plot, name, x, statistic, scale
):
    ax = plot(name)
    (band,) = drawn.bands(ax)
    at = band.x.tolist().index(x)
    real = drawn.line(ax, "real").get_ydata()[at]
    simulated = drawn.line(ax, "simulated").get_ydata()[at]
    line = validation.statistics[statistic]
    expected = scale * np.array([line.real, line.simulated, line.low, line.high])
    assert [real, simulated, band.low[at], band.high[at]] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "label", "statistic"),
    [
        ("event_mix", "add", "add_share"),
        ("event_mix", "trade", "trade_share"),
        ("move_continuation", "repeats", "move_continuation"),
    ],
)
def test_a_pair_of_bars_is_a_line_of_the_scorecard(validation, plot, name, label, statistic):
    ax = plot(name)
    at = drawn.tick_labels(ax.xaxis).index(label)
    real = drawn.bars(ax, "real")
    simulated = drawn.bars(ax, "simulated")
    low, high = simulated.errorbar.lines[2][0].get_segments()[at][:, 1]
    line = validation.statistics[statistic]
    shown = [real[at].get_height(), simulated[at].get_height(), low, high]
    assert shown == pytest.approx([line.real, line.simulated, line.low, line.high])


def test_responses(validation, plot):
    ax = plot("responses")
    for kind, real in zip(("add", "cancel", "trade", "create"), dots(ax), strict=True):
        line = validation.statistics[f"response_to_{kind}"]
        lags, simulated = drawn.line(ax, kind).get_data()
        at = list(lags).index(100)
        assert real[at] == line.real
        assert line.low < simulated[at] < line.high


@pytest.mark.parametrize(
    ("name", "statistic"),
    [("hourly_volume", "volume_per_hour"), ("realised_volatility", "realised_volatility_5min")],
)
def test_one_real_day_is_a_line_on_the_histogram_of_simulated_ones(
    validation, plot, name, statistic
):
    ax = plot(name)
    line = validation.statistics[statistic]
    (real,) = ax.collections[0].get_segments()
    assert real[0, 0] == pytest.approx(line.real, rel=1e-3)
    mean = sum(bar.get_center()[0] * bar.get_width() * bar.get_height() for bar in ax.patches)
    assert mean == pytest.approx(line.simulated, abs=ax.patches[0].get_width() / 2)


def test_trades_by_imbalance_and_spread(plot, day, msft):
    trades = day[day["kind"] == "trade"]
    real = drawn.line(plot("imbalance_before_trades"), "real")
    drawn.assert_line(real, IMBALANCES, shares(trades["state"], range(21)))
    spreads = shares(trades["ask_price"] - trades["bid_price"], range(1, 6))
    assert drawn.heights(drawn.bars(plot("spread_at_trades"), "real")) == pytest.approx(spreads)

    fast = trades[trades["wait"].between(msft.latency.low, msft.latency.high)]
    slow = trades[trades["wait"] > msft.latency.high]
    expected = [shares(fast["state"], range(21)), shares(slow["state"], range(21))]
    np.testing.assert_allclose(dots(plot("fast_and_slow_trades")), expected)


def test_counts_waits_and_probabilities_by_state(plot, day):
    narrow = day[day["state"] < 21]
    counts = drawn.line(plot("state_counts"), "real")
    drawn.assert_line(counts, IMBALANCES, shares(narrow["state"], range(21)))
    waits = drawn.line(plot("state_waits"), "real")
    drawn.assert_line(waits, IMBALANCES, 1e3 * narrow.groupby("state")["wait"].mean())
    at_best_bid = (narrow["side"] == -1) & (narrow["level"] == 1)
    expected = [
        (at_best_bid & (narrow["kind"] == kind)).groupby(narrow["state"]).mean()
        for kind in ("add", "cancel", "trade")
    ]
    np.testing.assert_allclose(dots(plot("state_probabilities")), expected)


def test_the_density_of_waits(plot, day, msft):
    x, density = drawn.line(plot("waiting_times"), "real").get_data()
    step = x[1] - x[0]
    log_waits = np.log10(day["wait"][day["wait"] > 1e-9]) + 9
    assert density.sum() * step == pytest.approx(1, abs=0.01)
    assert np.average(x, weights=density) == pytest.approx(log_waits.mean(), abs=step / 2)

    near = plot("latency_mode")
    near_x = drawn.line(near, "real").get_xdata()
    assert near_x.mean() == pytest.approx(np.log10(msft.latency.mode) + 9, abs=step)
    drawn.assert_line(drawn.line(near, "real"), near_x, density[np.isin(x, near_x)])


def test_the_mixtures_lie_on_the_waits_that_they_drew(plot):
    ax = plot("mixture_fits")
    assert [label.split()[1] for label in drawn.legend(ax)] == ["add", "cancel", "trade"]
    for real, fitted in zip(drawn.bands(ax), ax.lines, strict=True):
        x, density = fitted.get_data()
        gap = np.abs(np.cumsum(real.high - density)).max() * (x[1] - x[0])
        assert gap < 0.1


@pytest.mark.slow
def test_more_components_fit_those_waits_better(plot):
    components, gain = plot("mixture_bic").lines[0].get_data()
    assert list(components) == list(range(1, 9))
    assert gain[0] == 0 > gain[1] > gain[2]


def test_returns(plot, day):
    mid = each_second(day, day["mid"])
    ticks, share = drawn.line(plot("returns"), "real").get_data()
    assert share.sum() == pytest.approx(1)
    assert ticks @ share == pytest.approx(mid.diff(300).mean())

    ax = plot("returns_qq")
    for label, seconds in (("10 s", 10), ("1 min", 60), ("5 min", 300)):
        changes = mid.diff(seconds).dropna()
        expected = np.quantile(changes, np.linspace(0.01, 0.99, 50), method="inverted_cdf")
        assert drawn.line(ax, label).get_ydata() == pytest.approx(expected, abs=0.5)


def test_distributions_have_the_scorecards_moments(validation, plot):
    flow, share = drawn.line(plot("order_flow_imbalance"), "real").get_data()
    expected = validation.statistics["order_flow_std_10s"].real
    assert np.sqrt(share @ flow**2) == pytest.approx(expected, rel=0.05)

    log10_events, share = drawn.line(plot("event_counts"), "real").get_data()
    deviation = np.sqrt(np.cov(np.log(10) * log10_events, aweights=share, ddof=0))
    assert deviation == pytest.approx(validation.statistics["activity_std_30s"].real, abs=0.03)


def test_the_mids_move_after_heavy_buying(plot, day, msft):
    signed = day["side"] * day["filled"] / msft.mes[0]
    bought = each_second(day, signed.cumsum() - signed).diff(10)
    moves = each_second(day, day["mid"]).diff(10)
    heavy = np.arcsinh(bought).between(3.5, 4.5)
    volume, move = drawn.line(plot("move_against_volume"), "real").get_data()
    assert move[volume == np.sinh(4)] == pytest.approx([moves[heavy].mean()])


def test_queues(validation, plot, day, msft):
    ax = plot("queue_sizes")
    for level, real in zip((1, 2), dots(ax), strict=True):
        queues = pd.concat([day[f"bid_{level}"], day[f"ask_{level}"]]) / msft.mes[level - 1]
        sizes = drawn.line(ax, f"level {level}").get_xdata()
        assert real == pytest.approx([(queues <= size).mean() for size in sizes])

    fresh, worn = dots(plot("queue_survival"))
    sums = validation._measurements.real.queues
    counts = [*sums.fresh_survival.n, *sums.worn_survival.n]
    mean = np.average(np.nan_to_num([*fresh, *worn]), weights=counts)
    assert mean == pytest.approx(validation.statistics["queue_survival"].real)


def assert_middle_state(ax_of_probabilities, ax_of_waits, part, events):
    """Check one part's lines at an imbalance of zero, which is its own mirror image."""
    events = events[events["state"] == 10]
    adds = (events["kind"] == "add") & (events["level"] == 1)
    assert drawn.lines(ax_of_probabilities)[part].get_ydata()[10] == pytest.approx(adds.mean() / 2)
    assert drawn.lines(ax_of_waits)[part].get_ydata()[10] == pytest.approx(
        1e3 * events["wait"].sum() / len(events)
    )


def test_the_last_quarter_of_the_period(plot, day):
    time = day["time_ns"] - day["time_ns"].iloc[0]
    probabilities = plot("probabilities_by_period")
    assert drawn.legend(probabilities)[3] == "quarter 4"
    events = day[time > 0.75 * time.iloc[-1]]
    assert_middle_state(probabilities, plot("waits_by_period"), 3, events)


def test_the_lowest_quintile_of_resting_volume(plot, day, msft):
    counts = plot("counts_by_volume")
    total = sum(line.get_ydata().sum() for line in drawn.lines(counts))
    assert total == (day["state"] < 21).sum()
    edge = int(drawn.legend(counts)[0].split()[1])
    volume = np.ceil(day["bid_1"] / msft.mes[0]) + np.ceil(day["ask_1"] / msft.mes[0])
    events = day[volume < edge]
    assert_middle_state(plot("probabilities_by_volume"), plot("waits_by_volume"), 0, events)
