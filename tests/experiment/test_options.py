"""The options that studies share: their defaults, their help, and what is refused."""

import inspect

import pytest

import qrjax
from qrjax import Venue
from qrjax.experiment.experiment import OPTIONS, Experiment
from qrjax.trading import Race

STUDIES = [
    *("simulate", "impact", "match_impact", "costs", "schedule", "basket", "trade", "judge"),
    *("sweep", "optimise", "objective", "trace", "predictiveness", "audit", "validate", "compare"),
    "Expectation",
]


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_shows_the_experiments_defaults_and_describes_each_option(name):
    study = getattr(qrjax, name)
    parameters = inspect.signature(study).parameters
    documentation = inspect.getdoc(study.__init__ if isinstance(study, type) else study)
    shared = OPTIONS & parameters.keys()
    assert {"clock", "backend"} <= shared
    for option in shared:
        assert parameters[option].default == getattr(Experiment, option, None)
        assert documentation.count(f"\n    {option}: ") == 1


@pytest.mark.parametrize(
    ("call", "option"),
    [
        (lambda x: qrjax.simulate(x, venue=Venue()), "venue"),
        (lambda x: qrjax.impact(x, signal=qrjax.OrnsteinUhlenbeck()), "signal"),
        (lambda x: qrjax.optimise(x, "signal", until_stderr=1), "until_stderr"),
        (lambda x: qrjax.trace(x, "signal", checkpoint="folder"), "checkpoint"),
        (lambda x: qrjax.validate(x, "days", checkpoint="folder"), "checkpoint"),
        (lambda x: qrjax.Expectation(x, abs, 1, seed=1), "seed"),
    ],
)
def test_an_option_that_a_study_cannot_use_is_refused_by_name(anchored, call, option):
    with pytest.raises(TypeError, match=f"cannot use '{option}'"):
        call(anchored)


def test_a_misspelt_option_is_named_with_the_one_that_was_meant(anchored):
    with pytest.raises(
        TypeError, match=r"costs\(\) .* 'until_stdder'. Did you mean 'until_stderr'"
    ):
        qrjax.costs(anchored, 100, until_stdder=1)
    with pytest.raises(TypeError, match=r"'hours'\. It takes market, strategy, .* backend"):
        qrjax.trade(anchored, "signal", hours="all")


@pytest.mark.parametrize("option", [{"seed": -1}, {"clock": "sundial"}, {"threads": 0}])
def test_a_wrong_value_is_refused_before_any_file_is_read(option):
    for study in (qrjax.compare, qrjax.basket):
        with pytest.raises(qrjax.QrjaxError, match=f"{next(iter(option))} must"):
            study("no such file", **option)


def test_a_warning_points_at_the_users_own_line(msft):
    with (
        pytest.warns(qrjax.QrjaxWarning, match="above about") as caught,
        pytest.raises(qrjax.QrjaxError, match="seed must"),
    ):
        qrjax.costs(msft.with_impact(0.05), 100, seed=-1)
    assert [x.filename for x in caught] == [__file__]


def test_a_priced_order_loses_races_only_if_its_venue_names_a_rule(anchored):
    def cost(**terms):
        return qrjax.costs(anchored, 6000, "20s", paths=16, venue=Venue(latency="50ms", **terms))[0]

    by_default = cost()
    assert by_default.assumptions["race"] == "NoRace"
    assert by_default.bps == cost(race=qrjax.trading.NoRace()).bps
    assert by_default.bps != cost(race=Race()).bps
