"""What can happen to the book, as plain Python constants."""

BID = -1
ASK = 1
"""The side of the queue that an event touches. A trade at the ask is a buy, so ε is the side."""

KINDS = ("add", "cancel", "trade", "create")
ADD, CANCEL, TRADE, CREATE = range(4)

DEPTH = 4
"""The number of queues that are tracked on each side, one tick apart."""

ACTIVE_DEPTH = 2
"""Adds and cancels reach this many queues. Deeper ones only move up or down the book."""

LARGE_TICK_SHARE = 0.75
"""A large-tick asset spends at least this share of the time at a spread of one tick."""

WIDEST_MEAN_SPREAD = 5
"""Beyond a mean spread of so many ticks most prices are empty, and the queues that are tracked hold
too little of the book."""

MAX_SIZE = 50
"""The largest order, in median event sizes (MES) of its level."""

MAX_SHARES = 100_000_000
"""The largest queue or order. Ten times this fits in an int32, as binning needs."""

EVENT_TYPES = tuple(
    (kind, level, side)
    for kind, level in ((ADD, 1), (ADD, 2), (CANCEL, 1), (CANCEL, 2), (TRADE, 1), (CREATE, 0))
    for side in (BID, ASK)
)
"""The (kind, level, side) along the event axis of every table. Neighbours mirror each other."""

N_EVENTS = len(EVENT_TYPES)
BID_TRADE, ASK_TRADE, BID_CREATE, ASK_CREATE = range(8, 12)

PAIRS = N_EVENTS // 2
"""A pair is two neighbours of `EVENT_TYPES`: one event, on either side."""

PUSHES_UP = tuple((kind in (ADD, CREATE)) == (side == BID) for kind, _, side in EVENT_TYPES)
"""Whether each type presses the price upward: it builds up the bid, or wears down the ask."""
