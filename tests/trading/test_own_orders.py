"""How any market reacts to own orders, and the warnings for those outside its range."""

import dataclasses
import warnings

import jax
import numpy as np
import pytest

import qrjax
from qrjax import Action, Metaorder, QrjaxWarning, Venue
from qrjax.engine import TimeGrid, path_key, step
from qrjax.engine.advance import start_path
from qrjax.engine.path import bits_of
from qrjax.engine.setup import Setup
from qrjax.experiment.estimates import mean_of
from qrjax.model import LastDepleted, LastEvent, TradeFlow
from qrjax.model.numerics.time import Time
from qrjax.model.projection import Projection
from qrjax.studies.audit.round_trips import UNDER_THE_ASK, Move, Script
from qrjax.trading import NoRace
from tests.helpers import assert_agree, run_block
from tests.trading.marks import trades_outside_the_feedbacks_range


def memory_after(market, children):
    """What three features remember of own buys from a deep queue."""
    projection = Projection((LastEvent(), LastDepleted(50), TradeFlow(12)))
    params = dataclasses.replace(market.parameters(), projection=projection, mean_trade=900.0)
    world = start_path(Setup(market.parameters(), Time.of(1)), bits_of(path_key(0, 0))).world
    book = world.book._replace(asks=(np.int32(10**6), *world.book.asks[1:]))
    memory = (np.int32(0), np.int32(-20), np.float32(0))

    def buy(world, shares):
        return step._show_own_trades(params, world, shares), None

    world, _ = jax.lax.scan(buy, world._replace(book=book, memory=memory), np.int32(children))
    return tuple(float(x) for x in world.memory)


@pytest.mark.slow
@pytest.mark.oldest
def test_features_react_to_own_trades_by_size(msft):
    assert memory_after(msft, [1] * 120) == memory_after(msft, [120]) == (0, -20, 0)
    assert memory_after(msft, [1, -1] * 2000) == (0, -20, 0)
    for children in ([1] * 9000, [100] * 90, [3000] * 3, [9000]):
        assert memory_after(msft, children) == pytest.approx((6, -20, 10))


def books_during(market, moves, seconds):
    trader = Venue(latency=0, race=NoRace()).trader(Script.of(moves), market)
    setup = Setup(market.parameters(), Time.of(seconds[-1]), trader, TimeGrid.at(seconds))
    return run_block(setup, 64).record.values


@pytest.fixture(scope="module")
def still(msft):
    """A market in which nothing happens for minutes."""
    with pytest.warns(QrjaxWarning, match="The hourly rates"):
        return msft.with_impact(0).replace(mean_waits=np.full_like(msft.mean_waits, 1e6))


@pytest.mark.parametrize("sweep", [15_000, 40_000, 1_000_000])
def test_a_quote_that_is_pulled_leaves_the_book_as_it_was(still, sweep):
    moves = [Move(1, take=sweep), Move(1, bid=100, depth=UNDER_THE_ASK), Move(1)]
    books = books_during(still, moves, [0.5, 1.5, 2.5])
    assert (books.spread[:, 1] == 1).all()
    assert (books.spread[:, 0] > 1).mean() > 0.5
    for column in jax.tree.leaves(books):
        np.testing.assert_array_equal(column[:, 2], column[:, 0])


def test_others_refill_what_was_swept(msft):
    """A bid that rests for minutes has real support behind it by then."""
    moves = [Move(1e-3, take=100_000), Move(200, bid=10**7, depth=UNDER_THE_ASK), Move(1)]
    books = books_during(msft.with_impact(0), moves, [100, 199.9, 200.002])
    assert np.mean(books.bid_price[:, 1] - books.bid_price[:, 2]) < 2


class Once(qrjax.Strategy):
    at: float
    wakes_on_events = False

    def update(self, state, view):
        sends = (view.time >= self.at) & (view.position == 0) & (view.time < self.at + 0.1)
        return state, Action(take=100 * sends, wake_in=jax.numpy.where(sends, 9, self.at))


@trades_outside_the_feedbacks_range
def test_a_path_starts_in_the_middle_of_a_wait(msft):
    first, later = qrjax.sweep(msft, Once(at=0), {"at": [0.0, 3.0]}, 3.5, 20_000).accounts
    assert first["orders"].min() == later["orders"].min() == 1
    assert first["races_lost"].mean() < 0.003
    assert_agree(mean_of(first["races_lost"]), mean_of(later["races_lost"]))


@pytest.mark.parametrize(
    ("child", "message"), [(100, "changes sign.*square root.*too hard"), (3000, "too little")]
)
def test_children_outside_the_feedbacks_range_are_named(msft, child, message):
    order = Metaorder.twap(msft, shares=60_000, child_shares=child, duration=120)
    with pytest.warns(QrjaxWarning, match=message) as caught:
        qrjax.impact(msft, order, 256, observe=120, baseline=False)
    assert "match" not in str(caught[0].message)


@pytest.mark.slow
def test_strategies_outside_the_range_are_named(msft, anchored):
    def messages(market, **move):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            qrjax.trade(market, Script.of([Move(1, **move)] * 5), 5, 16, venue=Venue(latency=0))
        return " ".join(str(x.message) for x in caught)

    assert "of about 2 shares" in messages(msft, take=2)
    assert "tied to no fair value" in messages(msft.with_impact(0), bid=50_000)
    assert not messages(msft, take=600, bid=300)
    assert not messages(anchored, take=2, bid=50_000)
