"""What the step asks of a model of the next event."""

from typing import Generic, NamedTuple, TypeVar

from qrjax.model.book import Book, Event
from qrjax.model.influences.time_of_day import Period
from qrjax.model.numerics import Flag, Int, Scalar
from qrjax.model.numerics.random import Bits

Seen = TypeVar("Seen")
Recall = TypeVar("Recall")

SIZE_BITS = 6
TYPE_BITS = 4


class Happened(NamedTuple):
    """An `event` that, after `wait` seconds, has turned `book` into `after`."""

    book: Book
    event: Event
    after: Book
    wait: Scalar


class NextEvent(Generic[Seen, Recall]):
    """A model of the next event, which draws its type and its size as one number, the *outcome*.

    `Recall` is what it remembers of a path's past events, and `Seen` is what it takes from the
    market for one draw. The influences reach it as one number, the *bias*: the paper's b, or on an
    anchored market the ticks from the micro-price to the target. It is None if none has a term.
    """

    def init(self) -> Recall:
        """Return the memory at the start of a path."""
        raise NotImplementedError

    def during(self, period: Period) -> "NextEvent[Seen, Recall]":
        """Return the model as it is in a period of the day."""
        raise NotImplementedError

    def see(self, state: Int, book: Book, mes: tuple[Int, ...], recall: Recall) -> Seen:
        """Work out what `draw` and `wait` need of the market."""
        raise NotImplementedError

    def draw(self, seen: Seen, bias: Scalar | None, bits: Bits) -> Int:
        """Draw an outcome with two random words."""
        raise NotImplementedError

    def wait(self, seen: Seen, bias: Scalar | None, drawn: Scalar, pace: Scalar | None) -> Scalar:
        """Turn the seconds that the clock has `drawn` into the wait before the event."""
        raise NotImplementedError

    def event(self, outcome: Int, book: Book, mes: tuple[Int, ...]) -> Event:
        """Return the event, in shares, that an outcome stands for when it meets `book`."""
        raise NotImplementedError

    def continues(self, outcome: Int) -> Flag:
        """Whether an outcome is a further part of the trade before it, and no event of its own."""
        raise NotImplementedError

    def remember(self, recall: Recall, outcome: Int, happened: Happened, bits: Bits) -> Recall:
        """Return the memory once an outcome has `happened`. It may hold two new random words."""
        raise NotImplementedError


def event_type(outcome: Int) -> Int:
    """The index in `EVENT_TYPES`, which every model keeps in the same bits of an outcome."""
    return (outcome >> SIZE_BITS) & ((1 << TYPE_BITS) - 1)
