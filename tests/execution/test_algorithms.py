"""Execution algorithms: their plans, their names, and adding one."""

import textwrap

import numpy as np
import pytest
from typer.testing import CliRunner

import qrjax
from qrjax.calibration.tuning.anchor_settings import with_anchor
from qrjax.cli import app
from qrjax.execution import AlmgrenChriss, Participation, Passive, Scheduled, algorithms
from qrjax.execution.algorithms import algorithm_of
from qrjax.execution.working.strategies import SLICES
from qrjax.market.session import Session


@pytest.mark.parametrize(
    ("urgency", "expected"), [(0, np.linspace(0, 1, SLICES + 1)), (1e4, [0] + [1] * SLICES)]
)
def test_almgren_chriss_at_its_extremes(anchored, urgency, expected):
    plan = AlmgrenChriss(urgency=urgency).strategy(anchored, 50_000, 600).plan
    np.testing.assert_allclose(plan, expected)


def test_a_schedule_as_children(anchored):
    order = Scheduled(weights=[3, 0, 1], child_shares=100).order(anchored, -1200, 60)
    assert order.shares.tolist() == [-225] * 4 + [-75] * 4
    assert order.times.tolist() == [0, 5, 10, 15, 40, 45, 50, 55]


def test_algorithms_as_people_write_them():
    found = [algorithm_of("algorithm", x) for x in ("POV:10%", "passive:5k", "Almgren Chriss:0.01")]
    assert found == [
        Participation(0.1),
        Passive(5000),
        AlmgrenChriss(risk_aversion=0.01),
    ]


def test_one_class_adds_an_algorithm_to_costs_baskets_and_the_command_line(anchored, monkeypatch):
    monkeypatch.setattr(algorithms, "_BY_NAME", dict(algorithms._BY_NAME))
    example = algorithms.__doc__.split("this file:")[1].split("`qrjax.costs`")[0]
    exec(textwrap.dedent(example), dict(vars(algorithms)))

    usual, later = qrjax.costs(anchored, 6000, 60, "back-loaded,back-loaded:3", 32)
    assert [usual.algorithm, later.algorithm] == ["back-loaded:2", "back-loaded:3"]
    assert usual.completed.value == 1
    assert usual.deviation_bps < later.deviation_bps

    order = {"model": ["msft-2012-anchored"], "shares": 600, "duration": 20}
    (in_basket,) = qrjax.basket(order | {"algorithm": "back-loaded:3"}, paths=32)
    assert in_basket.algorithm == "back-loaded:3"

    command = "costs msft-2012-anchored --shares 600 --duration 20s --paths 32 --algorithm"
    result = CliRunner().invoke(app, [*command.split(), "back-loaded:3"])
    assert "by back-loaded:3" in result.stdout
    with pytest.raises(qrjax.QrjaxError, match=r"must be one of twap.*back-loaded"):
        algorithm_of("algorithm", "iceberg")


@pytest.mark.parametrize("name", algorithms._BY_NAME)
def test_every_named_algorithm_is_exported_and_finishes_an_order(anchored, name):
    assert type(algorithm_of("algorithm", name)).__name__ in qrjax.execution.__all__
    market = with_anchor(anchored, session=Session(close_share=0.1))
    (cost,) = qrjax.costs(market, 3000, 20, name, 32, side="sell")
    assert cost.completed.value == 1


@pytest.mark.parametrize("weights", [[], [0, 0], [2, -1], [1, np.inf], [[1, 2]]])
def test_weights_that_make_no_plan_are_refused(weights):
    with pytest.raises(qrjax.QrjaxError, match="weights must be a list of numbers"):
        Scheduled(weights)
