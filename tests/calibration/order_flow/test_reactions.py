"""Reactions and leaps: what a market with them simulates, and their estimation."""

import dataclasses

import numpy as np
import pytest

import qrjax
from qrjax.calibration.order_flow.sample import describe_events
from qrjax.calibration.order_flow.sizes import fit_leaps
from qrjax.calibration.order_flow.waits import fit_reactions
from qrjax.data.table import columns_of
from qrjax.model.events import ASK, CREATE, TRADE


@pytest.fixture(scope="module")
def unpulled(wide):
    return dataclasses.replace(wide, anchor=dataclasses.replace(wide.anchor, pull=1e-12))


@pytest.fixture(scope="module")
def table(unpulled):
    return qrjax.simulate(unpulled, "3min", 32, record="events").to_frame()


@pytest.fixture(scope="module")
def sample(table, wide):
    flow = wide.order_flow
    return describe_events(table, wide.mes, flow.scale, flow.wait_limits[0])


def test_a_create_goes_anywhere_inside_the_spread_and_never_crosses_it(table):
    columns = columns_of(table)
    spread = columns["ask_price"] - columns["bid_price"]
    rows = np.flatnonzero((columns["kind"] == CREATE)[:-1] & ~columns["after_gap"][1:])
    assert spread.min() == 1
    assert not columns["level"][rows].any()
    at_five = rows[spread[rows] == 5]
    assert set(spread[at_five + 1]) == {1, 2, 3, 4}


def test_a_remainder_rests_at_the_price_that_it_traded_at(table, sample):
    columns = columns_of(table)
    trades = np.flatnonzero(sample.leaves_remainder[:-2] & ~columns["after_gap"][2:])
    is_buy = columns["side"][trades] == ASK
    queue = np.where(is_buy, columns["ask_1"][trades], columns["bid_1"][trades])
    traded_at = np.where(is_buy, columns["ask_price"][trades], columns["bid_price"][trades])
    rests_at = np.where(is_buy, columns["bid_price"][trades + 2], columns["ask_price"][trades + 2])
    at_one_price = columns["filled"][trades] == queue
    assert (columns["kind"][trades] == TRADE).all()
    assert (columns["ask_price"] - columns["bid_price"] > 2)[trades].sum() > 20
    np.testing.assert_equal(rests_at[at_one_price], traded_at[at_one_price])


def test_the_fit_returns_the_leaps_that_made_the_events(sample, wide):
    is_create = (np.asarray(sample.events.kind) == CREATE) & ~sample.is_remainder
    found = fit_leaps(sample)
    for spread in (3, 4, 5):
        chance = wide.order_flow.leaps[spread]
        creates = np.count_nonzero(is_create & (sample.books.spread == spread))
        stderr = np.sqrt(chance * (1 - chance) / creates)
        assert abs(found[spread] - chance) < 4 * stderr < chance


def test_the_fit_returns_the_reactions_that_made_the_events(sample, wide):
    flow = wide.order_flow
    fitted = dataclasses.replace(flow, **fit_reactions(sample, flow.wait_limits[0]))
    for name in ("prompt", "quick"):
        found, true = (
            getattr(x.reactions, name).log(sample.contexts, sample.inputs) for x in (fitted, flow)
        )
        assert np.std(found - true) < 0.15 * np.std(true)
    np.testing.assert_allclose(fitted.hastes[20:44], flow.hastes[20:44], atol=0.3)


@pytest.mark.slow
def test_bursts_are_the_same_under_every_clock(unpulled, table):
    other = qrjax.simulate(unpulled, "3min", 32, record="events", clock="exponential").to_frame()
    first, second = (x[x["day"] == 0].head(1000) for x in (table, other))
    assert list(first["size"]) == list(second["size"])
    waits, other_waits = (np.diff(x["time_ns"]) for x in (first, second))
    is_reaction = waits < 1e9 * unpulled.order_flow.wait_limits[0]
    assert 0.3 < is_reaction.mean() < 0.9
    np.testing.assert_equal(waits[is_reaction], other_waits[is_reaction])
    assert (waits != other_waits)[~is_reaction].all()
