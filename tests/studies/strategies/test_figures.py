"""The figures of runs, tear sheets, traces and searches show their results' own numbers."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import qrjax
from qrjax.studies import Estimate, Optimisation
from qrjax.trading import MarketMaker
from tests import drawn


@pytest.fixture(scope="module")
def run(msft):
    return qrjax.trade(msft, MarketMaker(), 60, 16, record="20s")


def test_a_run_shows_its_first_paths_their_median_and_the_final_pnl(run):
    figure = drawn.figure_of(run)
    pnl = run.to_frame().pivot(index="time_s", columns="path", values="pnl")
    *paths, median = drawn.panel(figure, "The first paths").lines
    for path, line in zip(range(12), paths, strict=True):
        drawn.assert_line(line, pnl.index, pnl[path])
    drawn.assert_line(median, pnl.index, pnl.median(axis=1))
    final = drawn.panel(figure, f"a mean of {run.pnl:,.2f}")
    drawn.assert_histogram(drawn.bars(final), run.final["pnl"])


@pytest.fixture(scope="module")
def sheet(msft):
    other = MarketMaker(threshold=0.5)
    return qrjax.judge(msft, MarketMaker(), "60s", 64, against=other, horizons=[1, 10, 30])


def test_a_tear_sheet_shows_both_strategies(sheet):
    figure = drawn.figure_of(sheet)
    table = figure.axes[0]
    for i, own in enumerate([sheet, sheet.other]):
        for title, name in (("P&L over time", "pnl"), ("Position", "position")):
            ax = drawn.panel(figure, title)
            low, median, high = np.quantile(own.paths[name], [0.05, 0.5, 0.95], axis=0)
            drawn.assert_line(ax.lines[i], np.arange(61), median)
            np.testing.assert_allclose(drawn.bands(ax)[i][1:], [low, high])
        drawn.assert_histogram(
            drawn.panel(figure, "P&L at the end").containers[i], own.final["pnl"]
        )
        drawdowns = drawn.panel(figure, "Largest fall").containers[i]
        drawn.assert_histogram(drawdowns, own.paths["drawdown"])
        markouts = drawn.error_bars(drawn.panel(figure, "Markouts"))[i]
        drawn.assert_estimates(markouts, own.horizons, own.markouts["passive"])

        colour = markouts.dots.get_color()
        _, pnl, *_, fill_rate = [x.get_text() for x in table.texts if x.get_color() == colour]
        assert pnl == f"{own.pnl:,.2f}"
        assert fill_rate == f"{own.statistics['fill_rate']:.1%}"
    assert f"{sheet.difference.pnl:,.2f}" in table.texts[-1].get_text()
    assert drawn.legend(drawn.panel(figure, "Markouts")) == ["passive"]


def test_markouts_go_on_an_axis_of_your_own_in_your_colour(sheet):
    ax = qrjax.report.plot_markouts(sheet.other, Figure().subplots(), "red")
    (bars,) = drawn.error_bars(ax)
    drawn.assert_estimates(bars, sheet.horizons, sheet.other.markouts["passive"])
    assert bars.dots.get_color() == "red"
    assert drawn.tick_labels(ax.xaxis) == ["1 s", "10 s", "30 s"]


def test_a_part_of_a_trace_is_drawn_from_its_start_to_its_end(run):
    trace = run.trace(0)
    book, queues, position = drawn.figure_of(trace, 20, 50).axes
    log = trace.to_frame()
    log["time"] = log["time_ns"] / 1e9
    before = log[log["time"] < 20]
    within = log[log["time"].between(20, 50)]
    tick = trace.market.tick

    held = [before["position"].iloc[-1], *within["position"], within["position"].iloc[-1]]
    drawn.assert_line(*position.lines, [20, *within["time"], 50], held)
    (quotes,) = drawn.bands(book)
    assert quotes.x[[0, -1]].tolist() == [20, 50]
    first = within.iloc[0]
    assert quotes.low[0] == pytest.approx(tick * first["bid_price"])
    assert quotes.high[0] == pytest.approx(tick * first["ask_price"])

    fills = within[within["note"] == "maker"]
    assert len(fills) > 0
    marks = book.collections[-1].get_offsets()
    np.testing.assert_allclose(marks, np.column_stack([fills["time"], tick * fills["price"]]))
    times = np.concatenate(queues.collections[0].get_segments())[:, 0]
    assert (times.min(), times.max()) == (20, 50)


def test_a_search_shows_its_generations_between_the_levels_on_unseen_seeds(run):
    before = Estimate(-3.0, 0.5)
    after = Estimate(2.0, 0.25)
    result = Optimisation(
        market=run.market,
        start=run.strategy,
        strategy=run.strategy,
        duration=60,
        before=before,
        after=after,
        gain=Estimate(5.0, 0.4),
        final=run.final,
        history=np.array([-4.0, 0.0, 1.0]),
        exploits=None,
        assumptions=run.assumptions,
    )
    (ax,) = drawn.figure_of(result).axes
    assert ax.get_title() == f"Gain: {result.gain:.2f}"
    drawn.assert_line(drawn.line(ax, "candidates"), [0, 1, 2], result.history)
    levels = {"start": before, "result": after}
    for (label, level), band in zip(levels.items(), drawn.bands(ax), strict=True):
        assert list(drawn.line(ax, label).get_ydata()) == [level.value] * 2
        drawn.assert_band(band, np.full(2, level.value), level.stderr)
