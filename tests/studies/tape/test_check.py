"""What `judge` and `optimise` say of a strategy on real data."""

import dataclasses
import re

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import qrjax
from qrjax import Action, QrjaxError, Venue
from qrjax.data import open_days
from qrjax.data.dataset import is_in_sample
from qrjax.experiment.experiment import Experiment
from qrjax.studies import TapeCheck
from qrjax.studies.tape.check import RealTape
from qrjax.studies.tape.markouts import Replay, TapeFills
from qrjax.studies.tape.stretches import Stretch
from tests import drawn
from tests.helpers import assert_within
from tests.studies.tape.samples import SECOND, rising

pytestmark = pytest.mark.filterwarnings("ignore:The clock of")


def replayed(means, minutes=60, fee=0.0):
    """A buy a minute, whose markouts after 1 s and 10 s are `means` with errors of 0.1 an hour."""
    noise = np.resize([1, -1], minutes) * 0.1 * 59**0.5
    mids = np.zeros((minutes, 60))
    mids[:, 2], mids[:, 11] = np.add.outer(means, noise)
    times = np.arange(mids.size) * SECOND
    fills = TapeFills(
        time_ns=times[::60],
        shares=np.full(minutes, 100),
        price=np.zeros(minutes),
        passive=np.full(minutes, False),
    )
    result = Replay((1.0, 10.0), {"passive": 0.0, "aggressive": fee}, duration=600)
    result.add(Stretch(times, mids.ravel(), None), fills, orders=minutes)
    return result


def check_of(real, simulated):
    return TapeCheck(Buyer(), None, {}, real, simulated, 0.01)


class Buyer(qrjax.Strategy):
    """Trades so many shares every 20 s."""

    shares: float = 100.0
    wakes_on_events = False
    default_latency = 0.0

    def update(self, state, view):
        return state, Action(take=self.shares, wake_in=20.0)


@pytest.mark.parametrize(
    ("means", "fee", "paid", "words"),
    [
        ((0.35, 0.35), 0, True, "yes: after fees, its real fills paid at 1 s, 10 s"),
        ((0.35, 0.35), 0.1, None, "cannot tell: after fees, its real fills were not clear of zero"),
        ((-0.5, 0.35), 0, True, "lost at 1 s; paid at 10 s"),
        ((0.35, 0), 0, True, "paid at 1 s; were not clear of zero at 10 s"),
        ((0.35, -0.25), 0, False, "no: "),
        ((-0.5, 0), 0, None, "cannot tell"),
    ],
)
def test_the_verdict_follows_the_real_fills_after_fees(means, fee, paid, words):
    check = check_of(replayed(means, fee=fee), replayed((5, 5), fee=fee))
    assert check.paid is paid
    assert words in check.verdict
    markouts = [x.real for x in check.findings]
    np.testing.assert_allclose(
        markouts, [(x - cut, 0.1) for cut in (0, fee) for x in means], 0, 1e-9
    )


def test_a_gap_is_named_or_else_the_size_that_could_be_missed():
    check = check_of(replayed((0, 0)), replayed((0.3, -0.3)))
    assert check.agreement == (
        "simulated fills earn more than real ones at 1 s; "
        "simulated fills earn less than real ones at 10 s"
    )
    row = check.to_frame().iloc[0]
    assert (row["difference"], row["difference_stderr"]) == pytest.approx((-0.3, 0.02**0.5))
    close = check_of(replayed((0, 0)), replayed((0.25, 0)))
    assert close.agreement.startswith("no gap shows at 1 s, 10 s. A gap under 0.28 ticks")


def test_a_few_minutes_of_fills_give_no_verdict_however_good():
    check = check_of(replayed((9, 9), minutes=8), replayed((0, 0)))
    assert check.paid is None
    assert "too little time to tell" in check.verdict
    assert "too little time to compare" in check.agreement


@pytest.mark.parametrize(("orders", "cause"), [(0, "sent no order"), (7, "filled .* of 7 sent")])
def test_with_no_fill_it_says_why(orders, cause):
    idle = Replay((1.0, 10.0), {"passive": 0, "aggressive": 0}, duration=600)
    no_fills = TapeFills(np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(0, bool))
    idle.add(Stretch(np.arange(60) * SECOND, np.zeros(60), None), no_fills, orders)
    for check in (check_of(idle, replayed((0, 0))), check_of(idle, idle)):
        assert check.paid is None
        assert re.search(cause, check.verdict)
        assert "nan" not in repr(check)


def test_data_is_known_to_be_in_the_fit_or_held_out():
    table = rising(minutes=40)
    whole = open_days(table)
    odd = open_days(table, blocks="odd")
    period = ["2024-03-04 10:00:00", "2024-03-04 10:29:59"]
    assert is_in_sample(whole, {"period": period}) is True
    assert is_in_sample(odd, {"period": period}) is True
    assert is_in_sample(odd, {"period": period, "blocks": "even"}) is False
    assert is_in_sample(whole, {"period": [x.replace("-04", "-01") for x in period]}) is False
    assert is_in_sample(whole, {}) is None


@pytest.mark.parametrize("study", [qrjax.judge, qrjax.optimise])
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"data": rising(5).assign(tick=0.05)}, "tick of 0.05 and the market one of 0.01"),
        ({"data": rising(5)[:50]}, "Too little data to replay: 50 events"),
        ({"data": rising(5), "horizons": "6min"}, "longer than the shortest horizon of 6 min"),
        ({"hours": "all"}, "hours says how to read data, and none was given"),
    ],
)
def test_bad_data_is_refused_before_anything_runs(msft, study, options, cause):
    with pytest.raises(QrjaxError, match=cause):
        study(msft, "market-maker", "1h", 10**5, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:These market orders.* lie outside the range")
def test_an_edge_that_only_the_data_has_is_found_and_told_from_the_market(msft):
    options = {"data": rising(minutes=30), "hours": "10:00-10:20", "venue": Venue(taker_fee=0.003)}
    sheet = qrjax.judge(
        msft, Buyer(), "1min", 16, against=Buyer(shares=-100), horizons=10, **options
    )
    gross, net = sheet.tape.findings
    _, seller = sheet.other.tape.findings
    # The price gains a tick every 5 s, and a take pays half a tick and a fee of 0.3.
    assert [x.real.value for x in (gross, net, seller)] == pytest.approx([1.5, 1.2, -2.8])
    assert_within(gross.simulated, -0.5 * msft.start_books[:, 0].mean())
    assert (sheet.tape.paid, net.gap) == (True, "understates")
    assert (sheet.other.tape.paid, seller.gap) == (False, "flatters")
    figures = sheet.to_frame().groupby("figure")["value"].first()
    assert figures["tape_real_aggressive_10s"] == gross.real.value
    for words in ("60 orders", "held out", "cannot see", "the other on real data"):
        assert words in repr(sheet)
    assert "view.signal" not in repr(sheet)

    own = drawn.figure_of(sheet.tape)
    assert sheet.tape.verdict in own.get_suptitle().lower()
    assert not any("passive" in ax.get_title() for ax in own.axes)
    takes = drawn.panel(own, "aggressive fills")
    drawn.assert_estimates(*drawn.error_bars(takes), [10], [gross.real])
    drawn.assert_band(*drawn.bands(takes), [gross.simulated.value], [gross.simulated.stderr])
    both = drawn.error_bars(drawn.panel(drawn.figure_of(sheet), "after fees"))
    assert [bars.y[0] for bars in both] == [net.real.value, seller.real.value]

    assert "not tested" not in repr(sheet)
    flattered = sheet.paths | {
        "aggressive": sheet.paths["aggressive"] + 3 * sheet.paths["aggressive_shares"]
    }
    assert "not tested" in repr(dataclasses.replace(sheet, paths=flattered))


class Follower(Buyer):
    def update(self, state, view):
        return state, Action(take=self.shares * jnp.sign(view.signal), wake_in=20.0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The hourly rates of .* were measured before")
def test_a_signal_is_real_only_on_the_day_that_it_was_recorded_on(pulled):
    table = rising(minutes=30)
    forecast = pd.Series([0.0, 1.0, 0.0], [0, 290, 1190])
    lively = pulled.replace(anchor=dataclasses.replace(pulled.anchor, volatility=50))  # as the ramp
    market = qrjax.follow(lively, table, forecast=forecast)

    def check(data):
        experiment = Experiment.of(market, 1, {}).lasting("25min").for_strategies(Follower())
        return RealTape.of(open_days(data), market, 10).check(experiment, Follower(), [10])

    own = check(table)
    assert own.paid
    assert "45 orders" in repr(own)
    # A simulated run begins at its path's first event, which may shift it by an order.
    assert own._simulated.orders == pytest.approx(16 * 45, abs=16)
    other = check(table[:-100])
    assert "sent no order" in other.verdict
    assert "reads view.signal, which a tape does not have" in repr(other)


def test_a_replay_has_the_pnl_and_the_position_of_each_run():
    """The mid rises a tick a second. The first run buys and sells, and the second ends short."""
    times = np.arange(31) * SECOND
    fills = TapeFills(
        time_ns=np.array([2, 4, 7, 20]) * SECOND,
        shares=np.array([100, 200, -300, -50]),
        price=np.array([3.0, 5.0, 7.0, 20.0]),
        passive=np.array([True, False, False, False]),
    )
    tape = Replay((1.0,), {"passive": -0.25, "aggressive": 0.5}, duration=20)
    tape.add(Stretch(times, np.arange(31.0), None), fills, orders=4)
    first_run = -300 - 1000 + 2100 + 0.25 * 100 - 0.5 * 500
    second_run = -50 * (30 - 20) - 0.5 * 50
    assert tape.runs.pnl.tolist() == [first_run, second_run]

    check = check_of(tape, tape)
    account = check.accounts["real"]
    assert account.total_pnl == pytest.approx(0.01 * (first_run + second_run))
    assert account.pnl.value == pytest.approx(account.total_pnl / 1.5)
    assert (account.last_position.value, account.largest_position) == (25, 300)
    assert check.to_dict()["accounts"]["real"]["largest_position"] == 300
