"""The adversaries' parts, and the rules by which an edge is explained."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.stats import norm

import qrjax
from qrjax.calibration.forecast_edge import (
    PREDICTORS,
    Examples,
    RunningPredictors,
    fit_linear,
    held_out_edge,
    record_edge,
    recorded_edge,
    table_predictors,
)
from qrjax.data import open_days
from qrjax.data.table import ASK_QUEUES, BID_QUEUES, columns_of
from qrjax.model.book import Book
from qrjax.studies import Audit, Estimate
from qrjax.studies.audit.blocks import BlockTrader
from qrjax.studies.audit.edges import Edge, judge_edge
from qrjax.studies.audit.forecasters import THIN_QUEUE, BoostedForecast, Forecaster, fit_trees
from qrjax.studies.audit.variance import observed_ratios
from qrjax.trading.strategy import Quote, Trades, View
from tests.helpers import assert_agree, assert_within, book
from tests.studies.validation.test_forecast import random_day


def view(**given):
    idle = {"time": 0.0, "position": 0, "market": Trades(*[0] * 6), "orders": (Quote(0, 0),)}
    return View(**dict.fromkeys(View._fields) | idle | given)


def quoted(bid, ask, spread=1):
    return book(100, 100 + spread, [bid, 500, 500, 500], [ask, 500, 500, 500])


def test_a_running_strategy_sees_the_cues_that_it_learned_from():
    table = columns_of(random_day(0)[:1200])
    prices = table["bid_price"], table["ask_price"]
    books = Book(*prices, *(tuple(table[x] for x in side) for side in (BID_QUEUES, ASK_QUEUES)))
    bought = np.roll(table["side"] * table["filled"], 1)

    def step(memory, row):
        memory = memory.after(view(book=row[0], market=Trades(0, 0, row[1], 0, 0, 0)), 400.0)
        return memory, memory.values(400.0)

    seen = jax.lax.scan(step, RunningPredictors.blank(), jax.tree.map(np.int32, (books, bought)))[1]
    np.testing.assert_allclose(seen, table_predictors(table, 400.0), atol=1e-3)


@pytest.mark.parametrize("moments", [6, 2000], ids=["trees that stop early", "full trees"])
def test_trees_in_jax_equal_scikit_learns(moments):
    cues, fresh = np.float32(np.random.default_rng(0).normal(size=(2, 2000, PREDICTORS)))
    moves = cues[:, 0] + np.sign(cues[:, 1]) * (np.abs(cues[:, 2]) > 1)
    weights = fit_linear(cues, moves)
    boosted = fit_trees(Examples(cues[:moments], moves[:moments], None), weights, 0)
    linear = fresh @ weights
    side = np.sign(linear)
    expected = linear + side * boosted.predict(side[:, None] * np.column_stack([fresh, linear]))
    forecast = jax.jit(jax.vmap(BoostedForecast.linear(weights).with_trees(boosted).__call__))
    np.testing.assert_allclose(forecast(fresh), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("is_maker", "seen", "take", "quote"),
    [
        (False, {"book": quoted(900, 100)}, 100, 0),
        (False, {"book": quoted(100, 900), "position": -260}, -40, 0),
        (False, {"book": quoted(900, 100, spread=2)}, 0, 0),
        (True, {"book": quoted(900, 100)}, 0, 300),
        (True, {"book": quoted(600, 400)}, 0, 0),
        (True, {"book": quoted(600, 400), "orders": (Quote(100, 300),)}, 0, 300),
        (True, {"book": quoted(400, 600), "orders": (Quote(100, 300),)}, 0, 0),
    ],
)
def test_a_forecasters_orders(is_maker, seen, take, quote):
    forecast = BoostedForecast.linear(np.eye(PREDICTORS)[0])
    strategy = Forecaster(
        forecast=forecast, threshold=0.7, most=300, queue=500.0, is_maker=is_maker
    )
    _, action = jax.jit(Forecaster.update)(strategy, strategy.init(), view(**seen))
    assert (action.take, action.quotes[0].shares) == (take, quote)
    if quote:
        assert action.quotes[0].price == 100


@pytest.mark.parametrize(
    ("rule", "seen", "take", "side"),
    [
        ({}, {"book": quoted(100, 900), "position": -600}, 900, -1),
        ({}, {"book": quoted(100, 500)}, 0, 1),
        ({}, {"book": quoted(100, 900), "events_since_trade": 100}, 0, 1),
        ({"imbalance": 0.3}, {"book": quoted(1000, 900)}, 0, 1),
        ({"imbalance": 0.3}, {"book": quoted(2000, 900)}, 600, -1),
        ({"buys_in_lots": True}, {"book": quoted(100, 100)}, 21, 1),
        ({"buys_in_lots": True}, {"book": quoted(100, 100), "position": 590}, 10, -1),
        ({}, {"book": quoted(100, 100), "position": 450, "time": 60.0}, -450, 1),
    ],
)
def test_a_block_traders_orders(rule, seen, take, side):
    trader = BlockTrader(size=600, end=60.0, **rule)
    turned, action = jax.jit(BlockTrader.update)(
        trader, 1, view(**{"events_since_trade": 999} | seen)
    )
    assert (action.take, turned) == (take, side)


@pytest.mark.parametrize(("moments", "signal"), [(40_000, 0.8), (800, 0.0)])
def test_the_held_out_edge_of_a_gaussian_signal_has_its_closed_form(moments, signal):
    """With no signal and many cues, weights that had seen the moves would find an edge."""
    rng = np.random.default_rng(0)
    cues = rng.normal(size=(moments, PREDICTORS if signal else 200))
    moves = signal * cues[:, 0] + rng.normal(size=moments)
    expected = signal * norm.pdf(norm.ppf(0.975)) / 0.025 - 0.5
    assert_within(held_out_edge(Examples(cues, moves, moves)), expected)


def test_a_fit_notes_the_edge_of_its_data_if_there_is_enough(msft, real_data, tmp_path):
    record_edge(msft, open_days(real_data / "msft-hour", hours="all")).save(tmp_path / "m.qrjax")
    # What a forecast of other cues earns on that hour, when it is learned on simulated paths.
    assert_agree(recorded_edge(qrjax.load(tmp_path / "m.qrjax")), (0.08, 0.08), errors=2)
    minute = open_days(real_data / "msft-hour", hours="10:00-10:01")
    assert recorded_edge(record_edge(msft, minute)) is None


@pytest.mark.parametrize(
    ("is_maker", "earned", "noted", "tapes", "passes", "words"),
    [
        (False, 0.38, None, (), True, "Charge your strategies that fee"),
        (False, 0.42, None, (), False, "nothing shows that a real market pays as much"),
        (True, 0.08, None, (), True, "needs no explanation"),
        (True, 0.12, None, (), False, "nothing shows"),
        (False, 0.9, (0.8, 0.01), (), True, "the data of the fit explains it"),
        (False, 1.0, (0.8, 0.01), (), False, "easier to forecast"),
        (False, 1.0, (0.8, 0.2), (), True, "earns 0.80 ± 0.20 there"),
        (False, 0.9, None, ((0.8, 0.01), (0.7, 0.01)), True, "the real tape explains it"),
        (False, 0.9, None, ((0.8, 0.01), (0.5, 0.2)), True, "the real tape explains it"),
        (False, 0.9, None, ((0.5, 0.01), (0.9, 0.01)), True, "the real tape explains it"),
        (False, 0.2, (0.8, 0.01), ((0.2, 0.01), (0.0, 0.01)), False, "easier to forecast"),
    ],
)
def test_trust_needs_an_explanation(msft, is_maker, earned, noted, tapes, passes, words):
    keys = ("forecast_edge_ticks", "forecast_edge_stderr_ticks")
    market = msft.replace(provenance=dict(zip(keys, noted or (), strict=False)))
    edge = Edge("a learner", is_maker, Estimate(earned, 0.01), *(Estimate(*x) for x in tapes))
    audit = Audit(market, (judge_edge(edge, market),), 64, edges=(edge,))
    assert audit.passed == audit.verdict[0].startswith("Trust it for optimising") == passes
    assert words in " ".join(audit.verdict)


@pytest.mark.parametrize(("earned", "passes"), [(0.2, True), (0.6, False)])
def test_the_thin_queue_counts_too(msft, earned, passes):
    edge = Edge(THIN_QUEUE, is_maker=False, earned=Estimate(earned, 0.01))
    audit = Audit(msft, (judge_edge(edge, msft),), 64, edges=(edge,))
    assert audit.thin_queue == edge.earned
    assert audit.passed == audit.verdict[0].startswith("Trust it for optimising") == passes


def test_data_whose_price_never_moved_has_no_variance_ratios(anchored):
    assert observed_ratios(anchored)[10] == 1
    still = tuple(variance._replace(rate=0.0) for variance in anchored.anchor.observed)
    market = anchored.replace(anchor=replace(anchored.anchor, observed=still))
    assert observed_ratios(market) == {}


def test_options_of_data_are_checked_before_anything_runs(msft, real_data):
    with pytest.raises(qrjax.QrjaxError, match="hours says how to read data, and none was given"):
        qrjax.audit(msft, hours="all")
    with pytest.raises(TypeError, match="'hour'"):
        qrjax.audit(msft, data=real_data / "msft-hour", hour="all")
    with pytest.raises(qrjax.QrjaxError, match=r"tick of 0\.01 and the market one of 0\.25"):
        qrjax.audit(msft.replace(tick=0.25), data=real_data / "msft-hour", hours="all")
