import jax.numpy as jnp
import numpy as np
import pytest

from qrjax.model.book import Edit, Event, apply_event
from qrjax.model.events import ADD, ASK, BID, CANCEL, CREATE, EVENT_TYPES, TRADE
from tests.helpers import book, plain

HIDDEN = (11, 12, 8, 5)


def after(start, *event):
    hidden = tuple(map(jnp.int32, HIDDEN))
    return plain(apply_event(book(*start), Event(*map(jnp.int32, event)), hidden))


def test_the_papers_price_move():
    start = (3000, 3002, (5, 9, 0, 6), (7, 0, 4, 3))
    assert after(start, TRADE, ASK, 1, 7) == (3000, 3004, (5, 9, 0, 6), (4, 3, 8, 5))


def test_the_papers_create():
    start = (3000, 3002, (5, 9, 0, 6), (4, 3, 8, 5))
    assert after(start, CREATE, BID, 0, 3) == (3001, 3002, (3, 5, 9, 0), (4, 3, 8, 5))


@pytest.mark.parametrize(
    ("event", "expected"),
    [
        ((ADD, BID, 2, 4), (100, 101, (5, 13, 0, 6), (7, 0, 0, 0))),
        ((CANCEL, BID, 2, 99), (100, 101, (5, 0, 0, 6), (7, 0, 0, 0))),
        ((CANCEL, BID, 1, 99), (99, 101, (9, 0, 6, 5), (7, 0, 0, 0))),
        ((CANCEL, ASK, 1, 7), (100, 105, (5, 9, 0, 6), HIDDEN)),
        ((TRADE, BID, 1, 8), (99, 100, (9, 0, 6, 5), (3, 7, 0, 0))),
        ((TRADE, ASK, 1, 9), (101, 105, (2, 5, 9, 0), HIDDEN)),
        ((CREATE, ASK, 0, 0), (100, 101, (5, 9, 0, 6), (7, 0, 0, 0))),
    ],
    ids=["add", "large cancel", "cancel of the best", "a side runs out", "a remainder rests",
         "a remainder and an empty side", "size zero"],
)  # fmt: skip
def test_events(event, expected):
    assert after((100, 101, (5, 9, 0, 6), (7, 0, 0, 0)), *event) == expected


def test_a_remainder_rests_at_the_trade_price_across_a_wide_spread():
    start = (100, 103, (5, 9, 1, 6), (7, 2, 0, 0))
    assert after(start, TRADE, ASK, 1, 10) == (103, 104, (3, 0, 0, 5), (2, 0, 0, 5))


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ((BID, 2998, 4), (3000, 3003, (5, 9, 4, 6), (7, 0, 4, 3))),
        ((ASK, 3001, 2), (3000, 3001, (5, 9, 0, 6), (2, 0, 7, 0))),
        ((BID, 3000, -5), (2999, 3003, (9, 0, 6, 5), (7, 0, 4, 3))),
    ],
)
def test_own_shares_go_to_any_price_that_does_not_cross(change, expected):
    start = book(3000, 3003, (5, 9, 0, 6), (7, 0, 4, 3))
    edit = Edit.at(start, *map(jnp.int32, change))
    assert plain(start.edited(edit, tuple(map(jnp.int32, HIDDEN)))) == expected


def test_event_types_round_trip_and_neighbours_mirror():
    events = Event.of_type(jnp.arange(12), jnp.ones(12, jnp.int32))
    assert list(zip(*plain((events.kind, events.level, events.side)), strict=True)) == [
        *EVENT_TYPES
    ]
    np.testing.assert_array_equal(events.type, np.arange(12))
    np.testing.assert_array_equal(events.side[::2], -events.side[1::2])
