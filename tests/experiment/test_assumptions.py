"""What a result assumes is in its summary, its table, its JSON and its figure."""

import dataclasses
import importlib
import inspect
import json
import pkgutil

import numpy as np
import pandas as pd
import pytest

import qrjax
from qrjax import Venue
from qrjax._host.display import Displayed
from qrjax.cli.options import Results
from qrjax.market.session import normalised
from qrjax.studies import Assumptions, Simulation
from qrjax.trading import ImbalanceStrategy, NoRace, SignalStrategy

ASSUME_NOTHING = {"Assumptions", "Checkup", "Comparison", "DeviceCheck", "Market"}
"""A comparison's columns are the models, and the others are no results of a market."""


def descendants(cls):
    for child in cls.__subclasses__():
        yield child
        yield from descendants(child)


def result_types():
    for package in ("studies", "execution", "calibration", "paper"):
        folder = importlib.import_module(f"qrjax.{package}").__path__
        for module in pkgutil.walk_packages(folder, f"qrjax.{package}."):
            importlib.import_module(module.name)
    own = [x for x in descendants(Displayed) if x.__module__.startswith("qrjax.")]
    return [x for x in own if x.__name__ not in ASSUME_NOTHING]


def test_every_result_has_assumptions_and_labels_its_table():
    kinds = result_types()
    assert {"Trading", "Cost", "Validation", "ImpactFit"} <= {x.__name__ for x in kinds}
    lacking = [
        x.__name__
        for x in kinds
        if not hasattr(x, "assumptions")
        and not any("assumptions" in inspect.get_annotations(base) for base in x.__mro__)
    ]
    assert lacking == []
    tables = [x for x in kinds if hasattr(x, "to_frame")]
    assert [x.__name__ for x in tables if "assumptions" not in x.to_frame.__code__.co_names] == []


def test_the_papers_model_is_named_with_what_it_cannot_show(msft, anchored):
    papers = Assumptions.of(msft.with_impact(0.03))
    assert (papers["model"], papers["m"], papers["y"]) == ("paper", 0.03, None)
    assert "the paper's, with m = 0.03: passive fills lose nothing" in repr(papers)
    own = Assumptions.of(anchored.with_law(0.3, basis="from our desk"))
    assert (own["model"], own["y"], own["y_basis"]) == ("anchored", 0.3, "from our desk")
    assert "paper" not in repr(own)


def test_a_y_that_the_book_does_not_support_is_said_so(anchored):
    with pytest.warns(qrjax.QrjaxWarning, match="more than the book"):
        strong = anchored.with_law(9)
    assert "that the book supports" in repr(Assumptions.of(strong))
    assert "supports" not in repr(Assumptions.of(anchored))


@pytest.mark.parametrize(
    ("venue", "strategy"),
    [
        (Venue(), ImbalanceStrategy()),
        (Venue(), SignalStrategy()),
        (Venue(latency="fitted"), SignalStrategy()),
        (Venue(latency="3ms", race=NoRace()), SignalStrategy()),
    ],
)
def test_the_stated_latency_is_the_one_that_the_trader_has(anchored, venue, strategy):
    stated = Assumptions.of(anchored, venue, strategy=strategy)["latency_s"]
    assert stated == pytest.approx(float(venue.trader(strategy, anchored).latency))


def test_the_start_is_the_one_that_the_run_had(anchored):
    session = normalised({"volume": [2, 1]})
    market = anchored.replace(anchor=dataclasses.replace(anchored.anchor, session=session))
    short, long, whole = (Assumptions.of(market.for_run(x)) for x in (60, 16_380, 23_400))
    assert [x["start"] for x in (short, long, whole)] == ["average", "09:30", "09:30"]
    assert "50% of the day's shape" in repr(long)
    assert "of the day's shape" not in repr(whole)
    assert "the day is shaped as stated" in repr(whole)


def test_a_swept_key_has_no_one_value(anchored):
    venue = Venue(maker_fee=-0.002, taker_fee=0.003, latency="1ms")
    assumed = Assumptions.of(anchored, venue, swept=["y", "maker_fee", "latency"])
    assert assumed.columns() == {"model": "anchored", "taker_fee": 0.003, "race": "Race"}
    assert "0.002" not in repr(assumed)


def test_results_share_only_what_is_the_same(anchored):
    several = [Assumptions.of(anchored, Venue(maker_fee=x, taker_fee=0.003)) for x in (1, 2, 3)]
    shared = Assumptions.shared(several)
    assert (shared["maker_fee"], shared["taker_fee"]) == (None, 0.003)
    assert "pays 1" not in repr(shared)
    assert "the second: a maker pays 2" in repr(Assumptions.shared(several[:2]))


def test_a_table_of_numbers_stays_one_and_keeps_its_own_columns(msft):
    assumed = Assumptions.of(msft, Venue(maker_fee=-0.002))
    numbers = assumed.label(pd.DataFrame({"pnl": [1.0, 3.0], "m": [5, 7]}))
    means = numbers.mean()
    assert means[["pnl", "m", "paper_model", "maker_fee"]].tolist() == [2, 6, 1, -0.002]
    assert numbers.attrs["assumptions"]["model"] == "paper"
    assert assumed.label(pd.DataFrame({"figure": ["pnl"]}))["model"].tolist() == ["paper"]


@pytest.fixture
def borrowing(anchored):
    """A result on a market whose notes hold what would be read as mathematics or as markup."""
    notes = {"borrowed": r"from $\frac{$ <b>", "warnings": ["It has 1.5 times the volume. " * 4]}
    market = anchored.replace(provenance=notes | {"missed": "the depth at noon"})
    final = dict.fromkeys(["add", "cancel", "trade", "create", "volume"], np.ones(4, int))
    final["mid_change"] = np.arange(4.0)
    return Simulation(market, 1.0, 1.0, final, assumptions=Assumptions.without_orders(market))


def test_what_was_borrowed_or_missed_reaches_every_output(borrowing, tmp_path, capsys):
    Results(tmp_path / "out.csv", tmp_path / "out.svg", as_json=True).deliver(borrowing)
    outputs = [
        repr(borrowing),
        borrowing._repr_html_(),
        str(json.loads(capsys.readouterr().out)["assumptions"]),
        (tmp_path / "out.csv").read_text(),
        " ".join(borrowing.plot().get_supxlabel().split()),
    ]
    for text in outputs:
        assert "anchored" in text
        assert "frac{$" in text
        assert "the depth at noon" in text
        assert "1.5 times the volume" in text


def test_a_footnote_lies_within_its_figure_and_under_its_axes(borrowing):
    figure = borrowing.plot()
    figure.draw_without_rendering()
    footnote = figure.texts[-1].get_window_extent()
    assert 0 <= footnote.x0 < footnote.x1 <= figure.bbox.x1
    assert 0 <= footnote.y0 < footnote.y1 <= figure.axes[0].get_tightbbox().y0
    plain = dataclasses.replace(borrowing, assumptions=Assumptions()).plot()
    assert figure.get_figheight() > plain.get_figheight()
