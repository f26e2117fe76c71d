"""A strategy that both quotes and takes, its venue, and accounts that need no run."""

import jax.numpy as jnp
import numpy as np

import qrjax
from qrjax import Action, Quote, Strategy

VENUE = qrjax.Venue(latency="200us", maker_fee=-0.002, taker_fee=0.003)


class Busy(Strategy):
    """Quotes at the bid, and sells what it holds once that is 900 shares or the book leans down."""

    slots = 1

    def update(self, state, view):
        sells = (view.position >= 900) | (view.book.imbalance < -0.5)
        bid = Quote(view.book.bid_price, jnp.where(sells, 0, 300))
        return state, Action(take=jnp.where(sells, -view.position, 0), quotes=(bid,))


def made_up_accounts(seed, paths=32):
    """Make accounts that mostly share the fair price's moves with those of any other seed."""
    random = np.random.default_rng(seed)
    luck = np.random.default_rng(0).normal(0, 20, paths) + random.normal(0, 5, paths)
    pnl = luck + random.normal(-seed, 5, paths)
    counts = dict.fromkeys(["volume", "shares_sent", "races_lost", "events"], np.ones(paths))
    return {"pnl": pnl, "luck": luck, "realised": pnl / 2, "fees": np.zeros(paths), **counts}
