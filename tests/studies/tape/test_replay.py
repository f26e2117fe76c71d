"""A strategy's would-be fills on an event table, and their markouts."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import qrjax
from qrjax import Action, Quote, Venue
from qrjax.data.table import ASK_QUEUES, BID_QUEUES, columns_of, event_table
from qrjax.model.events import ADD, CANCEL, CREATE, TRADE
from qrjax.studies.tape.markouts import Blocks, TapeFills
from qrjax.studies.tape.replay import _PAGE, Player, replay
from qrjax.studies.tape.stretches import Stretch, stretches
from tests.reference.replay import reference_fills
from tests.studies.tape.samples import SECOND

LATENCY = 2**-9  # a whole number of nanoseconds, in float32 too


def table_of(*rows):
    """From the second, kind, side and size of each event, and the bid, ask and queues before it."""
    second, kind, side, size, bid, ask, bids, asks = map(np.array, zip(*rows, strict=True))
    queues = dict(zip(BID_QUEUES + ASK_QUEUES, np.hstack([bids, asks]).T, strict=True))
    events = {"time_ns": second * SECOND, "kind": kind, "side": side, "level": 1, "size": size}
    return event_table(day=0, bid_price=bid, ask_price=ask, **events, **queues)


def fills_of(strategy, market, table, duration=1000.0, forecast=None, **terms):
    trader = Venue(**terms).trader(strategy, market)
    player = Player(trader, mes=market.mes[0], duration=duration, seed=0)
    parts = []
    for stretch in stretches(columns_of(table), forecast):
        fills, _ = player.play(stretch)
        parts.append(pd.DataFrame(fills._asdict()))
    return pd.concat(parts).to_numpy().tolist()


class Scripted(qrjax.Strategy):
    """Bids for `quoted` shares at 100 once, and buys `taken` up to `limit` at every call."""

    quoted: int = 0
    taken: int = 0
    limit: int = 101
    slots = 1

    def update(self, state, view):
        bid = Quote(100, jnp.where(view.time == 0, self.quoted, view.orders[0].shares))
        return state, Action(take=self.taken, limit=self.limit, quotes=(bid,))


WORKED = table_of(
    (0, ADD, -1, 100, 100, 101, (400, 900, 900, 900), (300, 200, 900, 900)),
    (1, ADD, -1, 300, 100, 101, (500, 900, 900, 900), (300, 200, 900, 900)),
    (2, CANCEL, -1, 200, 100, 101, (800, 900, 900, 900), (300, 200, 900, 900)),
    (3, TRADE, -1, 400, 100, 101, (600, 900, 900, 900), (300, 200, 900, 900)),
    (4, ADD, 1, 50, 100, 101, (200, 900, 900, 900), (300, 200, 900, 900)),
    (5, TRADE, -1, 130, 100, 101, (200, 900, 900, 900), (350, 200, 900, 900)),
    (6, CANCEL, -1, 70, 100, 101, (70, 900, 900, 900), (350, 200, 900, 900)),
    (7, CREATE, 1, 40, 99, 101, (900, 900, 900, 900), (350, 200, 900, 900)),
    (8, ADD, -1, 100, 99, 100, (900, 900, 900, 900), (40, 350, 200, 900)),
    (9, ADD, -1, 100, 99, 100, (1000, 900, 900, 900), (40, 350, 200, 900)),
)


def test_a_quote_waits_behind_the_queue_and_fills_when_the_other_side_reaches_it(msft):
    # 500 are in front. The cancel comes from behind, so the second trade has 30 left for it.
    fills = fills_of(Scripted(quoted=100), msft, WORKED, latency=0.5)
    assert fills == [[5 * SECOND, 30, 100, True], [7 * SECOND, 40, 100, True]]

    result = replay(Scripted(quoted=100), msft, Venue(latency=0.5), 60, (0.5, 1.5, 3), [WORKED])
    assert (result.orders, result.fills["passive"], result.volume["passive"]) == (1, 2, 70)
    # The mids are 100.5, 100 and 99.5 after the first fill. The tape ends 2 s after the second.
    expected = [(30 * 0.5 - 40 * 0.5) / 70, -40 * 0.5 / 70, -0.5]
    assert [x.value for x in result.markouts["passive"]] == pytest.approx(expected)
    assert np.isnan(result.markouts["aggressive"][0].value)


def test_a_take_walks_the_book_to_its_limit_and_gets_each_share_once(msft):
    fills = fills_of(Scripted(taken=400, limit=102), msft, WORKED, latency=0.5)
    expected = [(0.5, 400, 101.25), (1.5, 100, 102), (4.5, 50, 101), (7.5, 40, 100)]
    assert fills == [[time * SECOND, shares, price, False] for time, shares, price in expected]


def test_a_take_meets_the_book_of_its_arrival(msft):
    fills = fills_of(Scripted(taken=999), msft, WORKED, latency="4.5s", max_position=360)
    assert fills == [[4.5 * SECOND, 350, 101, False]]


def test_a_strategy_starts_flat_after_each_duration_and_each_gap(msft):
    table = WORKED.assign(after_gap=WORKED.index == 7)
    fills = fills_of(Scripted(taken=10), msft, table, 4, latency=0.5, max_position=10)
    assert [time / SECOND for time, *_ in fills] == [0.5, 4.5, 7.5]
    two_days = WORKED.assign(day=np.int32(WORKED.index >= 7))
    result = replay(
        Scripted(taken=10), msft, Venue(latency=0.5, max_position=10), 4, [2], [two_days]
    )
    assert result.seconds == 8
    assert result.markouts["aggressive"][0].value == -0.5  # only the first fill has 2 s left


class Erratic(qrjax.Strategy):
    """Acts on a hash of all that it sees, so that one wrong number changes all later orders."""

    slots = 2

    def init(self):
        return jnp.uint32(1)

    def update(self, state, view):
        own = [jnp.where(x.shares != 0, x.price, 0) + x.shares for x in view.orders]
        seen = view._replace(
            time=4 * view.time + 0.3,
            pnl=2 * view.pnl,
            orders=own,
            noise=None,
            net_pnl=None,
            market=view.market._replace(vwap=0),
        )
        for x in jax.tree.leaves(seen):
            state = (state ^ jnp.int32(x).astype(jnp.uint32)) * jnp.uint32(2654435761)
            state ^= state >> 15

        def draw(shift, count):
            return jnp.int32((state >> shift) % count)

        def quote(shift, old):
            sign = 2 * draw(shift, 2) - 1
            price = view.book.price(-sign) - sign * (draw(shift + 1, 7) - 2)
            is_new = (draw(shift + 3, 29) == 0) | (old.shares == 0) & (draw(shift + 3, 3) == 0)
            kept = jnp.where(draw(shift, 31) == 0, old.shares // 2, old.shares)
            new = sign * (1 + draw(shift, 900))
            return Quote(jnp.where(is_new, price, old.price), jnp.where(is_new, new, kept))

        take = jnp.where(draw(2, 23) == 0, draw(5, 4001) - 2000, 0)
        return state, Action(
            take=take,
            limit=view.book.price(jnp.sign(take)) + jnp.sign(take) * (draw(9, 6) - 1),
            quotes=tuple(quote(5 * i, old) for i, old in enumerate(view.orders)),
            wake_in=(1 + draw(20, 4)) / 8,
        )


def assert_equals_reference(strategy, market, table, duration):
    terms = {"latency": LATENCY, "max_position": 3000}
    fills = fills_of(strategy, market, table, duration, **terms)
    expected = reference_fills(
        strategy, table, duration * SECOND, int(LATENCY * SECOND), 3000, market.mes[0]
    )
    assert min(sum(x[3] == passive for x in expected) for passive in (False, True)) > 30
    fills = np.array(sorted(fills), float)
    expected = np.array(sorted(expected), float)
    np.testing.assert_allclose(fills, expected, rtol=0, atol=1e-5)


@pytest.fixture(scope="module")
def thin_table(thin):
    return qrjax.simulate(thin, "6min", 2, record="events", seed=3).to_frame()


@pytest.mark.slow
def test_it_equals_the_plain_reference_on_a_simulated_tape(thin, thin_table):
    assert thin_table.groupby("day").size().min() > _PAGE
    assert_equals_reference(Erratic(), thin, thin_table, 330)


@pytest.mark.slow
def test_it_equals_the_plain_reference_on_a_real_tape(msft, real_data):
    table = qrjax.read_events(real_data / "msft-hour", hours="all")[:6000]
    assert_equals_reference(Erratic(), msft, table, 60)


@pytest.mark.slow
def test_no_order_depends_on_what_comes_later(thin, thin_table):
    """Another future is spliced in, with other deep queues in the first row that is yet to come."""
    table, other = (x[:2000].reset_index(drop=True) for _, x in thin_table.groupby("day"))
    whole = fills_of(Erratic(), thin, table, latency=LATENCY)
    quiet = (table[["bid_price", "ask_price"]].diff() == 0).all(axis=1)
    cuts = table.index[quiet & (table["time_ns"].diff() > SECOND // 4)]
    assert len(cuts) > 30
    for cut in cuts[:: len(cuts) // 10]:
        now = table["time_ns"][cut]
        changed = table[: cut + 1].copy()
        changed.loc[cut, ["bid_3", "bid_4", "ask_3", "ask_4", "filled", "time_ns"]] += 700
        changed.loc[cut, "side"] *= -1
        future = other[other["time_ns"] > now + 700].assign(day=0)
        fills = fills_of(Erratic(), thin, pd.concat([changed, future]), latency=LATENCY)
        assert [x for x in fills if x[0] < now] == [x for x in whole if x[0] < now]
        assert fills != whole


def test_deep_queues_are_not_read_from_the_next_row():
    table = WORKED.assign(bid_3=np.arange(10), bid_4=np.arange(10, 20))
    (stretch,) = stretches(columns_of(table))
    # After the seventh event the bid is a tick lower, and the fourth queue has become the third.
    assert stretch.events.book.bids[2].tolist() == [0, 1, 2, 3, 4, 5, 16, 7, 8]


def test_errors_hold_when_markouts_overlap():
    """A buy every second on a random walk, so that each markout shares most of its moves."""
    rng = np.random.default_rng(0)
    times = np.arange(7200) * SECOND
    ones = np.ones(len(times) - 1)
    scores = []
    for _ in range(400):
        mids = rng.normal(size=len(times)).cumsum()
        fills = TapeFills(time_ns=times[:-1], shares=ones, price=mids[1:], passive=ones == 0)
        value, stderr = Blocks.of(Stretch(times, mids, None), fills, 30).markout
        scores.append(value / stderr)
    # Neighbouring blocks share a fifteenth of the variance, which makes the error 3.5% too small.
    assert abs(np.std(scores) - 1.035) < 3 / (2 * len(scores)) ** 0.5
