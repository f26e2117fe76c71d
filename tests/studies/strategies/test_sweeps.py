"""A sweep shows only strategies that ran, and none is paid for its own impact."""

import itertools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import qrjax
from qrjax import Action, Quote, Venue
from qrjax.experiment.accounts import without_luck
from qrjax.experiment.estimates import mean_of
from qrjax.studies import Sweep
from qrjax.trading import MarketMaker, NoRace
from tests import drawn
from tests.helpers import assert_agree
from tests.studies.strategies.samples import made_up_accounts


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


def test_the_size_of_impact_is_left_out_only_if_the_grid_replaces_the_markets_y(anchored):
    class WithOwnY(MarketMaker):
        y: float = 1.0

    def fields(strategy):
        return Sweep(anchored, strategy, 1, 1, [{"y": 2.0}], [made_up_accounts(1)]).to_dict()

    assert "size_of_impact" not in fields(MarketMaker())
    assert "size_of_impact" in fields(WithOwnY())
