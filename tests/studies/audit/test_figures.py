"""The figure of an audit shows each check beside its name, and in red if it failed."""

import numpy as np
import pytest
from matplotlib.colors import to_hex

from qrjax._host.figures import RED
from qrjax.studies import Audit, Check, Estimate
from qrjax.studies.audit.edges import Edge
from qrjax.studies.audit.variance import HORIZONS
from tests import drawn


def check(name, topic, value, passed=True):
    return Check(name, topic, passed, value, stderr=0.1, unit="", finding="", cause="")


CHECKS = (
    check("wait", "round trips", -2.0),
    check("a wall", "round trips", 3.0, passed=False),
    check("blocks", "blocks", -0.5),
    check("taker", "forecasts", 0.9, passed=False),
    check("maker", "forecasts", -0.3),
    *(check(f"over {seconds}", "variance", 1 + seconds / 1e4) for seconds in HORIZONS[1:]),
)
EDGES = (
    Edge("taker", is_maker=False, earned=Estimate(0.9, 0.1)),
    Edge("maker", True, Estimate(-0.3, 0.1), Estimate(-0.2, 0.05), Estimate(-0.4, 0.2)),
)


@pytest.fixture(scope="module")
def figure(anchored):
    return drawn.figure_of(Audit(anchored, CHECKS, 64, edges=EDGES))


@pytest.mark.parametrize(
    ("title", "topic"),
    [("Round trips", "round trips"), ("Block traders", "blocks"), ("Forecasters", "forecasts")],
)
def test_each_check_has_a_bar_with_two_errors(figure, title, topic):
    ax = drawn.panel(figure, title)
    checks = [check for check in CHECKS if check.topic == topic]
    bars = drawn.bars(ax)
    assert drawn.tick_labels(ax.yaxis) == [check.name for check in checks]
    assert [bar.get_center()[1] for bar in bars] == pytest.approx(ax.get_yticks())
    assert [bar.get_width() for bar in bars] == [check.value for check in checks]
    assert [to_hex(bar.get_facecolor()) != RED for bar in bars] == [x.passed for x in checks]
    ends = np.array(bars.errorbar.lines[2][0].get_segments())[:, :, 0]
    np.testing.assert_allclose(ends, [(x.value - 0.2, x.value + 0.2) for x in checks])


def test_markouts_stand_by_their_own_forecaster(figure):
    simulated, real = drawn.error_bars(drawn.panel(figure, "Forecasters"))
    assert (simulated.label, real.label) == ("markout, simulated tape", "markout, real tape")
    assert [*simulated.x, *real.x, *real.low] == pytest.approx([-0.2, -0.4, -0.8])
    assert np.rint([*simulated.y, *real.y]).tolist() == [1, 1]


def test_variance_ratios_stand_beside_those_of_the_data(figure, anchored):
    ax = drawn.panel(figure, "Variance ratios")
    ratios = [(1, 0), *((x.value, x.stderr) for x in CHECKS if x.topic == "variance")]
    drawn.assert_estimates(*drawn.error_bars(ax), HORIZONS, ratios)
    rates = {x.seconds: x.rate for x in anchored.anchor.observed}
    seconds, real = drawn.line(ax, "the data").get_data()
    assert list(real) == pytest.approx([rates[x] / rates[10] for x in seconds])


def test_a_topic_without_checks_has_no_panel(anchored):
    figure = Audit(anchored, CHECKS[:5], 64, edges=EDGES).plot()
    assert [ax.get_title() for ax in figure.axes] == ["Round trips", "Block traders", "Forecasters"]
    assert figure.get_suptitle().endswith("failed")
