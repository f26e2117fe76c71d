"""The fast engine beside the slow, plain one, event by event on the same draws."""

import itertools

import numpy as np
import pandas as pd
import pytest

import qrjax
from qrjax.engine.record import EveryEvent
from qrjax.engine.running.columns import book_columns
from qrjax.engine.setup import Setup
from qrjax.execution.impact.children import ChildOrders
from qrjax.model.events import KINDS
from qrjax.model.numerics.time import Time
from tests.helpers import run_block
from tests.reference.market import Reference


def slow(values):
    return pytest.param(*values, marks=pytest.mark.slow)


def assert_same_events(table, log):
    assert len(table) == len(log) > 200
    columns = ["kind", "side", "level", "size", *table.loc[:, "bid_price":"ask_4"]]
    assert list(table[columns].itertuples(index=False, name=None)) == [row[1:] for row in log]


@pytest.mark.parametrize(
    ("name", "clock"),
    [
        *itertools.product(["msft", "thin"], ["mixture"]),
        *map(slow, itertools.product(["msft", "thin"], ["exponential", "empirical"])),
        slow(["pulled", "mixture"]),
    ],
)
@pytest.mark.filterwarnings("ignore:m = .* is above about")
def test_a_bare_market(request, name, clock):
    market = request.getfixturevalue(name)
    market = market if market.anchor else market.with_impact(m_plus=0.1, m_minus=0.05)
    table = qrjax.simulate(market, 90, 16, record="events", clock=clock, seed=7).to_frame()
    for index in (0, 5, 15):
        path = table[table["day"] == index]
        reference = Reference(market, clock, 7, index, path["time_ns"])
        reference.run_until(90 * 10**9)
        assert_same_events(path, reference.log)


def test_the_thin_market_meets_every_rare_case(thin):
    table = qrjax.simulate(thin, 90, 16, record="events", seed=7).to_frame()
    assert (table["size"] > table["filled"])[table["kind"] == "trade"].any()
    assert (table.groupby("day")["ask_price"].diff() == 4).any()
    assert (table["ask_price"] > table["bid_price"]).all()
    assert (table[["bid_1", "ask_1"]] > 0).all(axis=None)


@pytest.mark.parametrize(
    "name",
    [
        "msft",
        "thin",
        slow(["pulled"]),
        slow(["anchored"]),
        "wide",
        slow(["without_news"]),
        slow(["thin_anchored"]),
    ],
)
def test_a_metaorder(request, name):
    market = request.getfixturevalue(name)
    times = [0, 0, *np.arange(1, 40) * 1.25]
    shares = np.random.default_rng(0).choice([-700, 150, 600, 9000], len(times)).tolist()
    setup = Setup(market.parameters(), Time.of(60), ChildOrders.of(times, shares), EveryEvent(4096))
    paths = run_block(setup, seed=3)
    for index in range(1 if name == "thin_anchored" else 4):  # its reference is slow
        time, event, book = paths.record[index]
        reference = Reference(market, "mixture", 3, index, time.to_ns())
        orders = zip(times, shares, strict=True)
        paid = sum(reference.market_order(round(t * 1e9), size) for t, size in orders)
        reference.run_until(60 * 10**9)
        columns = event._asdict() | {"kind": np.array(KINDS)[event.kind], "time_ns": time.to_ns()}
        assert_same_events(pd.DataFrame(columns | book_columns(book)), reference.log)
        assert paths.agent.paid.to_int()[index] == paid
