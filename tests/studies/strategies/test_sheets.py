"""The figures on a sheet add up, are of strategies that ran, and hold no pay for own impact."""

import dataclasses
import itertools
import re

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import qrjax
from qrjax import Action, QrjaxError, Quote, Venue
from qrjax.experiment.accounts import without_luck
from qrjax.experiment.estimates import mean_of
from qrjax.market.session import Session
from qrjax.studies import Sweep, Trading
from qrjax.trading import MarketMaker, NoRace
from tests import drawn
from tests.helpers import assert_agree


def made_up_accounts(seed, paths=32):
    """Their luck is mostly that of any other seed, as for two strategies on one fair price."""
    random = np.random.default_rng(seed)
    luck = np.random.default_rng(0).normal(0, 20, paths) + random.normal(0, 5, paths)
    pnl = luck + random.normal(-seed, 5, paths)
    counts = dict.fromkeys(["volume", "shares_sent", "races_lost", "events"], np.ones(paths))
    return {"pnl": pnl, "luck": luck, "realised": pnl / 2, "fees": np.zeros(paths), **counts}


def printed(result, label):
    return float(re.search(rf"^ +{label} +(\S+)", repr(result), re.MULTILINE)[1])


def test_a_difference_is_that_of_the_two_means(anchored):
    first, second = (Trading(anchored, MarketMaker(), 1, 1, made_up_accounts(x)) for x in (1, 2))
    difference = first.versus(second)
    assert difference.pnl.value == pytest.approx(first.pnl.value - second.pnl.value)
    assert difference.unpaired_stderr == pytest.approx(
        np.hypot(first.pnl.stderr, second.pnl.stderr)
    )


def test_the_parts_of_a_pnl_add_up(anchored):
    run = Trading(anchored, MarketMaker(), 1, 1, made_up_accounts(1))
    parts = printed(run, "realised") + printed(run, "unrealised")
    assert parts == pytest.approx(printed(run, "P&L a path"), abs=0.011)


@pytest.mark.parametrize("count", [1, 2, 3, 5])
def test_a_sweeps_figure_shows_only_strategies_that_ran(anchored, count):
    keys = ["threshold", "max_inventory", "order_size", "latency", "y"][:count]
    points = [dict(zip(keys, x, strict=True)) for x in itertools.product([1, 2], repeat=count)]
    accounts = [made_up_accounts(seed) for seed in range(1, 1 + len(points))]
    sweep = Sweep(anchored, MarketMaker(), 1, 1, points, accounts)
    axes = sweep.plot().axes
    shown_keys = [ax.get_xlabel().split()[0] for ax in axes]
    assert shown_keys == (["max_inventory"] if count == 2 else keys)
    best = max(row["pnl_mean"] for row in sweep.rows)
    errors = {row["pnl_mean"]: row["pnl_stderr"] for row in sweep.rows}
    for key, ax in zip(shown_keys, axes, strict=True):
        shown = {tuple(point) for line in ax.lines for point in line.get_xydata()}
        assert shown == {(row[key], row["pnl_mean"]) for row in sweep.rows}
        bold = drawn.error_bars(ax)
        assert any(best in bars.y for bars in bold)
        for bars in bold:
            drawn.assert_estimates(bars, [1, 2], [(pnl, errors[pnl]) for pnl in bars.y])
        assert ax.get_title().count(" = ") == max(count - 2, 0)


class Painter(qrjax.Strategy):
    """Buys for 20 s. It then sweeps the asks, and bids just under the new best one."""

    child: float = 10_000.0
    sweep: float = 0.0
    slots = 1
    wakes_on_events = False

    def update(self, state, view):
        is_late = view.time > 19.5
        has_swept = view.time > 20.0005
        take = jnp.where(is_late, jnp.where(has_swept, 0, self.sweep), self.child)
        bid = Quote(view.book.ask_price - 1, jnp.where(has_swept, 1, 0))
        return state, Action(take, quotes=(bid,), wake_in=jnp.where(is_late, 0.001, 1))


@pytest.mark.slow
def test_nobody_is_paid_by_the_mark_of_their_last_position(anchored):
    grid = {"sweep": [0, 400_000], "signal_strength": [0, 30]}
    at_once = Venue(latency=0, race=NoRace())
    signal = qrjax.OrnsteinUhlenbeck()
    sweep = qrjax.sweep(anchored, Painter(), grid, 20.002, 64, venue=at_once, signal=signal)
    held, _, swept, _ = sweep.rows
    for row in (held, swept):
        assert row["marked_pnl_mean"] > 3 * row["marked_pnl_stderr"]
        assert row["pnl_mean"] < -3 * row["pnl_stderr"]
    assert swept["pnl_mean"] < held["pnl_mean"]

    # A small position is worth the last mid, on each path and however far a signal has moved it.
    small = qrjax.sweep(
        anchored, Painter(child=5), grid | {"sweep": [0]}, 20.002, 64, venue=at_once, signal=signal
    )
    for row, accounts in zip(small.rows, small.accounts, strict=True):
        ticks = (accounts["fair_pnl"] - accounts["pnl"]) / accounts["position"] / anchored.tick
        assert np.median(np.abs(ticks)) < 1.5
        assert_agree((row["pnl_mean"], row["pnl_stderr"]), mean_of(without_luck(accounts)))
    assert small.accounts[1]["pnl"].std() > 2 * small.accounts[0]["pnl"].std()


@pytest.mark.slow
def test_on_a_real_day_the_last_position_is_worth_that_days_price(anchored):
    seconds = np.arange(41.0)
    day = qrjax.follow(anchored, pd.Series(30 + 0.01 * np.minimum(seconds, 10), seconds))
    final = qrjax.trade(day, Painter(), 20.002, 16, venue=Venue(latency=0, race=NoRace())).final
    worth = (final["fair_pnl"] - final["cash"]) / final["position"]
    assert worth == pytest.approx(30.10, abs=0.01)
    assert np.mean((final["pnl"] - final["cash"]) / final["position"]) > 30.12


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: qrjax.objective(x, 1, 16, side="sell"), "side is that of an order"),
        (lambda x: qrjax.trade(x, "signal", 1, 16, until_stderr="1bps"), "in currency"),
        (
            lambda x: qrjax.Expectation(x, abs, 10, order=qrjax.Metaorder([0, 30], [1, 1])),
            "part of it would never trade",
        ),
    ],
)
def test_what_would_be_passed_over_is_refused(anchored, call, message):
    with pytest.raises(QrjaxError, match=message):
        call(anchored)


ROUND_TRIP = qrjax.Metaorder([0, 900], [100, -100])


@pytest.mark.parametrize(
    "call",
    [
        lambda x: qrjax.trade(x, "signal", "15min"),
        lambda x: qrjax.trade(x, ["signal", "imbalance"], "15min"),
        lambda x: qrjax.judge(x, "signal", "15min"),
        lambda x: qrjax.sweep(x, "signal", {"threshold": [1]}, "15min"),
        lambda x: qrjax.optimise(x, "signal", "15min"),
        lambda x: qrjax.trace(x, "signal", "15min"),
        lambda x: qrjax.objective(x, "15min"),
        lambda x: qrjax.predictiveness(x, "15min"),
        lambda x: qrjax.impact(x, ROUND_TRIP),
        lambda x: qrjax.Expectation(x, abs, "20min", order=ROUND_TRIP),
    ],
)
def test_nothing_trades_after_the_close(anchored, call):
    anchor = dataclasses.replace(anchored.anchor, session=Session().starting("15:50"))
    with pytest.raises(QrjaxError, match="after the close"):
        call(anchored.replace(anchor=anchor))
