"""The figures of costs, baskets, schedules and impact show their results' own numbers."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import qrjax
from qrjax.studies import ImpactMatch
from tests import drawn

SIZES = (2000, 4000)
DURATIONS = (20, 60)


@pytest.fixture(scope="module")
def costs(anchored):
    venue = qrjax.Venue(maker_fee=-0.002, taker_fee=0.003)
    return qrjax.costs(anchored, SIZES, DURATIONS, "twap,passive", 32, side="sell", venue=venue)


@pytest.fixture(scope="module")
def costs_figure(costs):
    return drawn.figure_of(costs)


def test_each_line_of_costs_is_one_algorithm_at_one_value_of_the_other_key(costs, costs_figure):
    bps = {(x.algorithm, -x.shares, x.duration): x.bps for x in costs}
    by_size = drawn.panel(costs_figure, "Against size")
    by_duration = drawn.panel(costs_figure, "Against duration")
    size_lines = iter(drawn.error_bars(by_size))
    duration_lines = iter(drawn.error_bars(by_duration))
    for name in ("twap", "passive"):
        for seconds in DURATIONS:
            expected = [bps[name, size, seconds] for size in SIZES]
            drawn.assert_estimates(next(size_lines), SIZES, expected)
        for size in SIZES:
            expected = [bps[name, size, seconds] for seconds in DURATIONS]
            drawn.assert_estimates(next(duration_lines), DURATIONS, expected)
    assert drawn.legend(by_size) == ["twap", "passive", "20 s", "1 min"]
    assert drawn.tick_labels(by_size.xaxis) == ["2k", "4k"]

    keys = {line.get_label(): line for line in by_size.lines}
    passive_in_20_s = drawn.error_bars(by_size)[2].dots
    assert passive_in_20_s.get_color() == keys["passive"].get_color() != keys["twap"].get_color()
    assert passive_in_20_s.get_linestyle() == keys["20 s"].get_linestyle()


def test_the_parts_and_risks_are_those_of_the_largest_and_slowest_order(costs, costs_figure):
    largest = costs.orders[-2:]
    parts = drawn.panel(costs_figure, "Parts: sell 4,000 in 1 min")
    assert drawn.tick_labels(parts.xaxis) == ["twap", "passive"]
    for name in largest[0].parts_bps:
        expected = [cost.parts_bps[name].value for cost in largest]
        assert drawn.heights(drawn.bars(parts, name)) == pytest.approx(expected)
    spread_tops = drawn.spans(drawn.bars(parts, "spread"))[:, 1]
    assert drawn.spans(drawn.bars(parts, "impact"))[0, 0] == pytest.approx(spread_tops[0])
    drawn.assert_estimates(*drawn.error_bars(parts), [0, 1], [cost.bps for cost in largest])
    ranges = np.array(parts.collections[0].get_segments())[:, :, 1]
    np.testing.assert_allclose(ranges, [cost.range_bps for cost in largest])

    def quantiles(*levels):
        return [[cost.quantile_bps(level).value for level in levels] for cost in largest]

    risks = drawn.panel(costs_figure, "Its risk")
    np.testing.assert_allclose(drawn.spans(drawn.bars(risks)), quantiles(0.25, 0.75))
    whiskers = np.array(risks.collections[0].get_segments())[:, :, 1]
    np.testing.assert_allclose(whiskers, quantiles(0.05, 0.95))
    shortfalls = [cost.shortfall_bps().value for cost in largest]
    drawn.assert_line(drawn.line(risks, "worst 5%"), [0, 1], shortfalls)


def test_costs_are_drawn_only_against_what_varies(costs):
    one_size = dataclasses.replace(costs, orders=costs.orders[:4])
    titles = [ax.get_title() for ax in one_size.plot().axes]
    assert titles == ["Against duration", "Parts: sell 2,000 in 1 min", "Its risk"]
    with pytest.raises(qrjax.QrjaxError, match="key must be one of"):
        qrjax.report.plot_costs(costs, Figure().subplots(), "price")


def test_a_basket_shows_each_orders_estimate_within_its_range():
    columns = {"symbol": ["$A$", "B"], "shares": [2000, -4000], "duration": "20s"}
    basket = qrjax.basket(pd.DataFrame(columns).assign(model="msft-2012-anchored"), paths=32)
    (ax,) = drawn.figure_of(basket).axes
    assert drawn.tick_labels(ax.xaxis) == ["$A$, buy", "B, sell"]
    np.testing.assert_allclose(drawn.spans(drawn.bars(ax)), [cost.range_bps for cost in basket])
    drawn.assert_estimates(*drawn.error_bars(ax), [0, 1], [cost.bps for cost in basket])


@pytest.mark.slow
def test_a_schedule_shows_its_children_and_its_frontier(anchored):
    schedule = qrjax.schedule(anchored, 50_000, 120, 0.02, 32, venue=qrjax.Venue(taker_fee=0.003))
    figure = drawn.figure_of(schedule)
    seconds, percent = drawn.line(drawn.panel(figure, "The schedules"), "chosen").get_data()
    children = schedule.order
    done_before = 100 * (np.cumsum(children.shares) - children.shares) / 50_000
    assert np.interp(children.times, seconds, percent) == pytest.approx(done_before, abs=0.5)

    frontier = drawn.panel(figure, "frontier")
    rows = pd.DataFrame(schedule.frontier_rows)
    law_costs = rows["law_cost_bps"] + schedule.twap.parts_bps["fees"].value
    drawn.assert_line(drawn.line(frontier, "impact law"), rows["law_deviation_bps"], law_costs)
    marks = {bars.label: bars for bars in drawn.error_bars(frontier)}
    expected = {
        "simulated": [point.cost for point in schedule.frontier],
        "chosen": [schedule.cost],
        "TWAP": [schedule.twap],
    }
    for label, costs in expected.items():
        risks = [cost.deviation_bps.value for cost in costs]
        drawn.assert_estimates(marks[label], risks, [cost.bps for cost in costs])


@pytest.fixture(scope="module")
def study(anchored):
    order = qrjax.Metaorder.twap(anchored, shares=20_000, duration=60)
    return qrjax.impact(anchored, order, 128)


def test_impact_is_drawn_in_ticks_and_as_a_share_of_its_peak(study):
    figure = drawn.figure_of(study)
    curve = study.curve
    minutes = curve.times / 60
    for title, scale in (("Mean impact", 1), ("Shape", curve.peak.value)):
        ax = drawn.panel(figure, title)
        assert ax.get_xlabel() == "time (minutes)"
        drawn.assert_line(drawn.line(ax, "in the book, 128 paths"), minutes, curve.mean / scale)
        drawn.assert_band(*drawn.bands(ax), curve.mean / scale, curve.stderr / scale)
        drawn.assert_line(drawn.line(ax, "law alone"), minutes, study.law / scale)


def test_a_log_scale_shortens_a_bar_of_impact_only_below(study):
    noisy = dataclasses.replace(study.curve, covariance=1e4 * study.curve.covariance)
    ax = Figure().subplots()
    qrjax.report.plot_impact_against_volume(dataclasses.replace(study, curve=noisy), ax)
    (bars,) = drawn.error_bars(ax)
    shown = (noisy.times > 0) & (noisy.times <= 60) & (noisy.mean > 0)
    np.testing.assert_allclose(bars.x, noisy.order.executed(noisy.times[shown]))
    np.testing.assert_allclose(bars.y, noisy.mean[shown])
    np.testing.assert_allclose(bars.high, bars.y + 1.96 * noisy.stderr[shown])
    assert (bars.low > 0).all()


def test_a_curve_without_a_clear_peak_gets_no_shape(study):
    noisy = dataclasses.replace(study.curve, covariance=1e4 * study.curve.covariance)
    figure = dataclasses.replace(study, curve=noisy).plot()
    assert [ax.get_title() for ax in figure.axes] == ["Mean impact, with 95% bands"]


def test_a_baseline_is_drawn_beside_the_curve_with_feedback(msft):
    study = qrjax.impact(msft, qrjax.Metaorder.twap(msft, shares=6000, duration=20), 16)
    ax = drawn.panel(drawn.figure_of(study), "Mean impact")
    drawn.assert_line(drawn.line(ax, "with feedback"), study.curve.times, study.curve.mean)
    drawn.assert_line(drawn.line(ax, "without feedback"), study.curve.times, study.baseline.mean)


@pytest.mark.parametrize("absolute", [True, False])
def test_a_match_shows_its_curve_in_the_targets_unit(study, absolute):
    curve = study.curve
    target = np.linspace(0, 1, len(curve.times))
    match = ImpactMatch(
        market=study.market,
        intervals={"y": (0.4, 0.6)},
        curve=curve,
        target=target,
        absolute=absolute,
        problems=(),
        assumptions=study.assumptions,
    )
    (ax,) = drawn.figure_of(match).axes
    scale = 1 if absolute else curve.peak.value
    drawn.assert_line(drawn.line(ax, "simulated, y = 0.5"), curve.times / 60, curve.mean / scale)
    drawn.assert_band(*drawn.bands(ax), curve.mean / scale, curve.stderr / scale)
    drawn.assert_line(drawn.line(ax, "target"), curve.times / 60, target)
    assert ("ticks" in ax.get_ylabel()) == absolute
