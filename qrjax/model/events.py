"""What can happen to the book."""

BID, ASK = -1, 1
"""The side of the queue that an event touches. A trade at the ask is a buy, so ε is the side."""

KINDS = ("add", "cancel", "trade", "create")
ADD, CANCEL, TRADE, CREATE = range(4)

DEPTH = 4
"""Queues tracked on each side, one tick apart."""

ACTIVE_DEPTH = 2
"""Adds and cancels reach this many queues. Deeper ones only move up or down the book."""
