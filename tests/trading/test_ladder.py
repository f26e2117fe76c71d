"""A ladder of quotes keeps its places in the queues, whichever slots hold them."""

import jax.numpy as jnp
import numpy as np

import qrjax
from qrjax import Action, Quote


class Ladder(qrjax.Strategy):
    """Bids at the three best prices. `by_price` gives each price a slot that it keeps."""

    by_price: bool = False
    slots = 3
    default_latency = 0.0

    def update(self, state, view):
        best = view.book.bid_price
        quotes = []
        for slot in range(self.slots):
            behind = jnp.where(self.by_price, (best - slot) % self.slots, slot)
            quotes.append(Quote(best - behind, 100))
        return state, Action(quotes=tuple(quotes))


def test_a_ladder_trades_as_if_each_price_kept_its_slot(anchored):
    by_level, by_price = (qrjax.trace(anchored, Ladder(by_price=x), "2min") for x in (False, True))
    logs = [trace.to_frame() for trace in (by_level, by_price)]
    for what in ("fill", "rest", "cancel"):
        first, second = (log[log["what"] == what].sort_values(["time_ns", "price"]) for log in logs)
        assert len(first) > 10
        for column in ("time_ns", "price", "shares", "note"):
            np.testing.assert_array_equal(first[column], second[column])

    resting = by_level.resting_orders()
    assert (resting.groupby("order")["price"].nunique() == 1).all()
    assert (resting[resting["shares"] == 0].groupby("order").size() == 1).all()
