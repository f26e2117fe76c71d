"""The figure of a simulation shows its own paths."""

import subprocess
import sys

import pytest
from matplotlib.figure import Figure

import qrjax
from tests import drawn


def test_the_first_paths_of_a_grid_end_at_their_final_changes(msft):
    simulation = qrjax.simulate(msft, "6min", 16, record="1min")
    figure = drawn.figure_of(simulation)
    changes = simulation.final["mid_change"]
    ax = drawn.panel(figure, "The first paths")
    assert ax.get_xlabel() == "time (minutes)"
    assert [line.get_xydata()[-1].tolist() for line in ax.lines] == [[6, x] for x in changes[:12]]
    histogram = drawn.panel(figure, f"std {simulation.mid_change_std:.2f} ticks")
    drawn.assert_histogram(drawn.bars(histogram), changes)


def test_a_path_of_events_has_a_step_for_each(msft):
    simulation = qrjax.simulate(msft, 10, 16, record="events")
    ax = qrjax.report.plot_mid_paths(simulation, Figure().subplots())
    events = simulation.to_frame().query("day == 3")
    mid = (events["bid_price"] + events["ask_price"]) / 2
    drawn.assert_line(ax.lines[3], events["time_ns"] / 1e9, mid - mid.iloc[0])
    assert ax.lines[3].get_drawstyle() == "steps-pre"  # a row holds the book before its event


def test_without_a_record_only_the_final_changes_are_drawn(msft):
    simulation = qrjax.simulate(msft, 60, 16)
    (ax,) = simulation.plot().axes
    drawn.assert_histogram(drawn.bars(ax), simulation.final["mid_change"])
    with pytest.raises(qrjax.QrjaxError, match="No paths were recorded"):
        qrjax.report.plot_mid_paths(simulation, ax)


@pytest.mark.slow
def test_matplotlib_is_not_imported_until_something_is_drawn():
    code = "import sys, qrjax.report; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
