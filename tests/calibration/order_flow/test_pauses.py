"""The pauses between bursts: their measure on known waits, and their tuning."""

import dataclasses

import numpy as np
import pytest

import qrjax
from qrjax.calibration.building.donors import open_donor
from qrjax.calibration.order_flow.pauses import Pauses, with_pauses
from qrjax.data.table import columns_of


@pytest.fixture(scope="module")
def steady():
    donor = open_donor("itx-2025")
    return dataclasses.replace(donor, anchor=dataclasses.replace(donor.anchor, spells=None))


def test_exponential_pauses_have_the_index_of_their_closed_form():
    waits = np.zeros(400_000)
    waits[::4] = np.random.default_rng(0).exponential(1e9, 100_000)
    after_gap = np.arange(len(waits)) % 100_000 == 0
    times = np.cumsum(waits + 1e15 * after_gap).astype(np.int64)
    pauses = Pauses.of({"time_ns": times, "after_gap": after_gap}, prompt=1e-6)
    assert pauses.log_odds == pytest.approx(np.log(1 / 3), abs=1e-3)
    assert pauses.inequality == pytest.approx(1 - np.euler_gamma, abs=4 * 0.54 / 100_000**0.5)


@pytest.mark.parametrize("clock", ["mixture", "empirical"])
def test_tuning_moves_the_pauses_toward_the_wanted_ones_and_keeps_the_rate(steady, clock):
    def simulated(market):
        events = qrjax.simulate(market, "1h", 64, record="events", clock=clock).to_frame()
        return len(events), Pauses.of(columns_of(events), market.order_flow.wait_limits[0])

    events, before = simulated(steady)
    wanted = Pauses(before.log_odds + 0.3, 0.8 * before.inequality)
    events_after, after = simulated(with_pauses(steady, got=before, wanted=wanted, gain=1.0))
    for share in np.subtract(after, before) / np.subtract(wanted, before):
        assert 0.3 < share < 1.5
    assert events_after == pytest.approx(events, rel=0.1)
