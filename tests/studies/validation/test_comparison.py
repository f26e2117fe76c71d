import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex

import qrjax
from qrjax.calibration import event_log_likelihood
from qrjax.studies.validation import comparison
from qrjax.studies.validation.scorecard import VERDICT_COLOURS, show_value
from tests import drawn
from tests.cli.conftest import cli  # noqa: F401

FAST = {"paths": 40}

# The fixture `day` widens some spreads by hand, so its events do not explain its books.
pytestmark = pytest.mark.filterwarnings("ignore:.*events that do not lead to the next row's book")


@pytest.fixture(scope="module")
def day(msft):
    """Twenty minutes, in which some adds come at a wide spread."""
    table = qrjax.simulate(msft, "20min", 16, record="events").to_frame().query("day == 0")
    wide = (table["kind"] == "add") & (np.arange(len(table)) % 5 == 0)
    return table.assign(ask_price=table["ask_price"] + wide)


@pytest.fixture(scope="module")
def paper(day):
    return qrjax.fit(day, recipe="paper", blocks="even", components=1)


@pytest.fixture(scope="module")
def result(day):
    """Stand-ins for the slow recipes: one keeps wide-spread events and warns, and two fail."""

    def fit(data, recipe, **options):
        if recipe == "extended":
            raise qrjax.QrjaxError("It has <b>no</b> $tate$.")
        if recipe == "total-volume":
            raise FloatingPointError("overflow")
        if recipe == "anchored":
            warnings.warn("It is odd.", qrjax.QrjaxWarning, stacklevel=1)
        wide = recipe == "anchored"
        return qrjax.fit(
            data, recipe="paper", wide_spread_events=wide, components=1, name="<i>$x^$", **options
        )

    with pytest.MonkeyPatch.context() as patch, pytest.warns(qrjax.QrjaxWarning) as caught:
        patch.setattr(comparison, "fit", fit)
        found = qrjax.compare(day, "extended, paper,total-volume,anchored", **FAST)
    assert "anchored: It is odd." in [str(x.message) for x in caught]
    return found


@pytest.mark.slow
def test_a_recipe_is_fitted_to_even_blocks_and_judged_on_odd_ones(result, day, paper):
    alone = qrjax.validate(paper, day, blocks="odd", **FAST).to_frame()
    rows = result.to_frame().query("recipe == 'paper'").dropna(subset="statistic")
    pd.testing.assert_frame_equal(rows[alone.columns].reset_index(drop=True), alone)
    assert result.lines_that_differ["paper"] == (alone["verdict"] == "differs").sum()
    second_half = day[day["time_ns"] >= 600 * 10**9]
    assert result.log_likelihoods["paper"] == event_log_likelihood(second_half, paper)
    assert {x.market.mes for x in result.validations.values()} == {paper.mes}


@pytest.mark.slow
def test_each_recipe_shows_the_real_value_of_its_own_events(result, day):
    odd = day[day["time_ns"] >= 600 * 10**9]
    shares = result.to_frame().query("statistic == 'add_share'").set_index("recipe")["real"]
    assert shares["anchored"] == pytest.approx((odd["kind"] == "add").mean())
    assert shares["paper"] < shares["anchored"] - 0.03
    lines = {line.split("  ")[1]: line for line in repr(result).splitlines()[1:]}
    assert f"(real {shares['anchored']:.3g})" in lines["Share of adds"]
    assert "(real" not in lines["Mean trade (MES)"]
    assert "real values" in result.description


@pytest.mark.slow
def test_failures_keep_their_cause_and_text_stays_text(result):
    causes = {
        "extended": "It has <b>no</b> $tate$.",
        "total-volume": "FloatingPointError: overflow",
    }
    assert result.failures == causes
    assert dict(result.to_frame().dropna(subset="failure")[["recipe", "failure"]].values) == causes
    assert all(cause in repr(result) for cause in causes.values())
    page = result._repr_html_()
    assert "&lt;b&gt;no" in page and "<i>" not in page


@pytest.mark.slow
def test_the_figure_has_each_value_in_the_colour_of_its_verdict(result):
    figure = result.plot()
    figure.draw_without_rendering()  # the name is no valid mathematics
    assert all(cause in drawn.footnote(figure) for cause in result.failures.values())
    (table,) = figure.axes[0].tables
    for column, (recipe, validation) in enumerate(result.validations.items(), start=2):
        assert table[0, column].get_text().get_text() == recipe
        for row, line in enumerate(validation.statistics.values(), start=1):
            assert table[row, 0].get_text().get_text().startswith(line.label)
            cell = table[row, column]
            assert cell.get_text().get_text().startswith(show_value(line.simulated))
            assert to_hex(cell.get_facecolor()) == VERDICT_COLOURS[line.verdict]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"recipes": "paper,best"}, "recipe must be one of .* not 'best'"),
        ({"recipes": []}, "one or more"),
        ({"recipes": 3}, "one or more"),
        ({"paths": 3}, "^paths must"),
        ({"clock": "sundial"}, "^clock must"),
        ({"seed": -1}, "^seed must"),
        ({"blocks": "both"}, "--blocks must"),
        ({}, "no events in the odd .* --in-sample"),
        ({"in_sample": True}, "paper, extended: Too little data to fit.*\nanchored: Too little"),
    ],
)
def test_bad_input_names_its_cause(day, options, message):
    with pytest.raises(qrjax.QrjaxError, match=message):
        qrjax.compare(day[:300], **options)


@pytest.mark.slow
def test_the_commands(cli, day, tmp_path):  # noqa: F811
    day.to_parquet(tmp_path / "day.parquet")
    odd = int((day["time_ns"] >= 600 * 10**9).sum())
    assert cli("events day.parquet --blocks odd -o odd.parquet --json")["events"] == odd
    shown = cli(
        "compare day.parquet --recipes total-volume --blocks odd --in-sample --paths 40 "
        "--clock exponential -o table.csv --json"
    )
    assert (shown["held_out"], shown["failures"]) == (False, {})
    assert shown["description"]["fitted to"].startswith(f"{odd:,} events in the odd")
    table = pd.read_csv(tmp_path / "table.csv").set_index("statistic")
    statistics = shown["recipes"]["total-volume"]["statistics"]
    assert table["verdict"].to_dict() == {name: x["verdict"] for name, x in statistics.items()}
