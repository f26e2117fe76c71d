"""Several traders in one book. Their fills meet the reference in test_random_strategies.py."""

import numpy as np
import pytest

import qrjax
from qrjax import QrjaxError, Venue
from qrjax.experiment.accounts import without_luck
from qrjax.experiment.estimates import mean_of
from qrjax.studies.audit.round_trips import UNDER_THE_ASK, Move, Script
from qrjax.trading import MarketMaker, NoRace

AT_ONCE = Venue(latency=0, race=NoRace())


@pytest.mark.slow
def test_the_faster_of_two_like_makers_does_better(anchored):
    maker = MarketMaker(threshold=0.5)
    fees = {"maker_fee": -0.002, "taker_fee": 0.003}
    for latencies in ((1e-5, 2e-2), (2e-2, 1e-5)):
        entries = [(maker, Venue(latency=x, **fees)) for x in latencies]
        runs = qrjax.trade(anchored, entries, "2min", 512)
        fast, slow = (runs[i] for i in np.argsort(latencies))
        gain = fast.versus(slow).pnl
        assert gain.value > 3 * gain.stderr


@pytest.mark.slow
def test_trades_between_two_accounts_balance_and_cannot_pay(anchored):
    still = anchored.replace(start_books=np.tile([2, *[3000] * 8], (len(anchored.start_books), 1)))
    bidder = Script.of([Move(2e-3, bid=50_000, depth=UNDER_THE_ASK), Move(1)])
    seller = Script.of([Move(1e-3), Move(1, take=-50_000)])
    a, b = (x.final for x in qrjax.trade(still, [bidder, seller], 0.004, 256, venue=AT_ONCE))
    alone = (a["position"] == 50_000) & (a["position"] + b["position"] == 0)
    assert alone.mean() > 0.5
    np.testing.assert_allclose(np.median((a["cash"] + b["cash"])[alone]), 0, atol=1e-6)

    for size in (1000, 20_000, 200_000):
        # One account holds a long position, and the two then try to paint its price upward.
        painter = [Move(0.5, bid=size, depth=UNDER_THE_ASK)] * 40
        partner = [Move(0.25), *[Move(0.5, take=-size // 2)] * 39, Move(0.25)]
        scripts = [Script.of([*x, Move(1), Move(9, unwind=1.0)]) for x in (painter, partner)]
        a, b = (x.final for x in qrjax.trade(anchored, scripts, 25, 256, venue=AT_ONCE))
        assert not a["position"].any() and not b["position"].any()
        assert a["volume"].mean() > 10 * size
        total = mean_of(without_luck(a, "pnl") + without_luck(b, "pnl"))
        assert total.value < -3 * total.stderr


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ([], "from 1 to 8 traders"),
        (["market-maker", ("signal", 0.1)], "must be a qrjax.Venue"),
        (["market-maker", ("signal", Venue(self_impact=False))], "one self_impact"),
    ],
)
def test_a_wrong_list_is_named(anchored, entries, message):
    with pytest.raises(QrjaxError, match=message):
        qrjax.trade(anchored, entries, 1, 1)
