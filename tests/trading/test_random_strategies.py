"""Properties that must hold whatever a strategy does."""

import jax.numpy as jnp
import numpy as np
import pytest

import qrjax
from qrjax import Action, Quote, Venue
from qrjax.engine import EveryEvent, TimeGrid
from qrjax.engine.setup import Setup
from qrjax.model.numerics.time import Time
from qrjax.trading import EveryFill
from qrjax.trading.venue import seat_traders
from tests.helpers import run_block
from tests.reference.trader import ReferenceTraders, Seat
from tests.trading.marks import trades_outside_the_feedbacks_range

pytestmark = pytest.mark.slow

SLOTS = 3
SECONDS = 40


def choose(uniform, where, rate, bid, ask, orders):
    """Random orders: near and far, inside the spread and through it. Works in Python and in JAX."""

    def whole(index, low, high):
        return low + (uniform(index) * (high - low + 1)).astype(np.int32)

    buys = uniform(0) < 0.5
    take = where(uniform(1) < rate / 4, whole(2, 1, 1500) * where(buys, 1, -1), 0)
    limit = where(buys, ask + whole(3, -1, 2), bid - whole(3, -1, 2))
    quotes = []
    for slot, (price, shares) in enumerate(orders):
        i = 4 + 5 * slot
        buys = uniform(i) < 0.5
        depth = where(uniform(i + 4) < 0.5, 0, whole(i + 1, -2, 5))
        new = (where(buys, bid - depth, ask + depth), whole(i + 2, 0, 900) * where(buys, 1, -1))
        shares = where(uniform(i + 3) > 1 - rate / 4, shares // 2, shares)
        quotes.append(
            tuple(
                where(uniform(i + 3) < rate, a, b)
                for a, b in zip(new, (price, shares), strict=True)
            )
        )
    return take, limit, quotes


class Random(qrjax.Strategy):
    rate: float
    slots = SLOTS

    def update(self, state, view):
        book = view.book
        take, limit, quotes = choose(
            view.noise.uniform, jnp.where, self.rate, book.bid_price, book.ask_price, view.orders
        )
        return state, Action(take=take, limit=limit, quotes=tuple(Quote(*q) for q in quotes))


def setup_of(market, rate, latency, max_position, recorder):
    trader = Venue(latency=latency, max_position=max_position).trader(Random(rate=rate), market)
    return Setup(market.parameters(), Time.of(SECONDS), trader, recorder)


CASES = [
    ("msft", 1 / 16, 0.0, 10**8),
    ("thin", 1 / 8, 2**-13, 10**8),
    ("thin", 1 / 64, 2**-9, 2000),
    ("thin_anchored", 1 / 8, 2**-13, 10**8),
]


def plain_seat(rate, latency, max_position):
    def decide(me, market):
        orders = [(o.price, -o.side * o.size) if o else (0, 0) for o in me.orders]
        pick = lambda c, a, b: int(a if c else b)  # noqa: E731
        return choose(
            lambda i: np.float32(me.uniform(i)), pick, rate, market.best(-1), market.best(1), orders
        )

    return Seat(decide, SLOTS, round(latency * 1e9), max_position)


def follow(market, paths, index, seats):
    """The reference's run of a path, once its events are found equal to the engine's."""
    time, event, book = paths.record[index]
    reference = ReferenceTraders(market, 0, index, time.to_ns(), seats)
    reference.trade_until(SECONDS * 10**9)
    rows = np.column_stack([event.size, book.bid_price, book.ask_price, *book.bids, *book.asks])
    assert list(map(tuple, rows.tolist())) == [row[4:] for row in reference.log]
    return reference


def totals(account, index):
    return account.position[index], account.cash.to_int()[index], account.races_lost[index]


@pytest.mark.parametrize(("name", "rate", "latency", "max_position"), CASES)
@pytest.mark.oldest
def test_fills_equal_the_references(request, name, rate, latency, max_position):
    market = request.getfixturevalue(name)
    fills, events = (
        run_block(setup_of(market, rate, latency, max_position, recorder))
        for recorder in (EveryFill(4096), EveryEvent(4096))
    )

    passive_fills = 0
    for index in range(8):
        seat = plain_seat(rate, latency, max_position)
        follow(market, events, index, [seat])
        fill, passive = fills.record[index]
        columns = (fill.time.to_ns(), fill.price, fill.shares, passive)
        assert list(zip(*(x.tolist() for x in columns), strict=True)) == seat.fills
        account = fills.agent.account
        assert totals(account, index) == (seat.position, seat.cash, seat.races_lost)
        passive_fills += passive.sum()
    assert passive_fills > (5 if market.anchor else 10)


@pytest.mark.parametrize("name", ["thin", "thin_anchored"])
def test_two_traders_equal_the_reference(request, name):
    market = request.getfixturevalue(name)
    traders = [(1 / 8, 2**-9, 10**8), (1 / 16, 0.0, 3000)]
    entries = [(Random(rate=x), Venue(latency=y, max_position=z)) for x, y, z in traders]
    crowd, _ = seat_traders(market, entries, None)
    paths = run_block(Setup(market.parameters(), Time.of(SECONDS), crowd, EveryEvent(4096)))
    crossed = 0
    for index in range(8):
        seats = [plain_seat(*x) for x in traders]
        crossed += follow(market, paths, index, seats).crossed
        for own, seat in zip(paths.agent.seats, seats, strict=True):
            assert totals(own.desk.account, index) == (seat.position, seat.cash, seat.races_lost)
    assert crossed > 1000


def snapshot(world, desk):
    return world.book, desk.orders, desk.account.position


@pytest.mark.parametrize(("name", "rate", "latency", "max_position"), CASES)
def test_the_book_stays_valid_and_limits_hold(request, name, rate, latency, max_position):
    grid = TimeGrid.at(np.linspace(0, SECONDS, 400), snapshot)
    setup = setup_of(request.getfixturevalue(name), rate, latency, max_position, grid)
    book, orders, position = run_block(setup, 64).record.values
    assert (book.spread > 0).all()
    assert min(book.bids[0].min(), book.asks[0].min()) > 0
    assert abs(position).max() <= max_position
    for side, best, queues in ((-1, book.bid_price, book.bids), (1, book.ask_price, book.asks)):
        assert all(
            (side * (o.price - best) >= 0)[(o.side == side) & (o.size > 0)].all() for o in orders
        )
        for level, queue in enumerate(queues):
            here = [o.is_at(side, best + side * level) for o in orders]
            others = queue - sum(o.size * at for o, at in zip(orders, here, strict=True))
            assert (others >= 0).all()
            assert all(
                ((o.ahead >= 0) & (o.ahead <= others))[at].all()
                for o, at in zip(orders, here, strict=True)
            )
    assert any(((o.side * (o.price - book.mid) > 4) & (o.size > 0)).any() for o in orders)


@trades_outside_the_feedbacks_range
def test_the_account_is_the_sum_of_the_fills(thin):
    venue = Venue(latency=1e-4, maker_fee=-0.002, taker_fee=0.003)
    run = qrjax.trade(thin, Random(rate=0.1), SECONDS, 16, venue=venue, record="fills")
    for index, fills in run.to_frame().groupby("path"):
        final = {name: values[index] for name, values in run.final.items()}
        fees = (abs(fills["shares"]) * np.where(fills["passive"], -0.002, 0.003)).sum()
        assert final["position"] == fills["shares"].sum()
        assert final["volume"] == abs(fills["shares"]).sum() <= final["shares_sent"]
        assert final["cash"] == pytest.approx(
            -0.01 * (fills["shares"] * fills["price"]).sum() - fees, abs=1e-6
        )

        # The average cost, share by share.
        held = 0
        entry = 0.0
        realised = 0.0
        for shares, price in zip(fills["shares"], fills["price"], strict=True):
            for step in [np.sign(shares)] * abs(shares):
                if held * step < 0:
                    realised += step * (entry - price)
                else:
                    entry += (price - entry) / (abs(held) + 1)
                held += step
        assert final["realised"] == pytest.approx(0.01 * realised - fees, abs=0.01)
