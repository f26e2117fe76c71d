"""What the step asks of a model of the next event."""

from typing import Any

import jax.numpy as jnp

from qrjax.model.book import Book, Event, Int
from qrjax.model.influences.protocol import Scalar
from qrjax.model.influences.time_of_day import Period
from qrjax.model.next_event.clocks import SHORTEST_WAIT
from qrjax.model.numerics.random import Bits

SIZE_BITS = 6


class NextEvent:
    """A model draws an event's type and size as one number, its *outcome*.

    By default it sees the projected state and has no memory, and an outcome is a type and a size in
    MES.
    """

    def init(self) -> Any:
        return ()

    def during(self, period: Period) -> "NextEvent":
        """The model at a time of day. Sizes that are counted in MES follow those of the period."""
        return self

    def see(self, state: Int, book: Book, mes: tuple[Int, ...], recall: Any) -> Any:
        """What `draw` and `wait` need of the market. `recall` is the model's own memory."""
        return state

    def draw(self, seen: Any, bias: Scalar | None, bits: Bits) -> Int:
        raise NotImplementedError

    def event(self, outcome: Int, book: Book, mes: tuple[Int, ...]) -> Event:
        """The event, in shares, that an outcome stands for when it meets `book`."""
        event = Event.of_type(event_type(outcome), (outcome & (1 << SIZE_BITS) - 1) + 1)
        return event._replace(size=event.size * jnp.where(event.level == 2, mes[1], mes[0]))

    def continues(self, outcome: Int) -> Int:
        """Whether it is a further part of the trade before it, and so no event of its own."""
        return jnp.bool_(False)

    def remember(
        self, recall: Any, outcome: Int, book: Book, event: Event, after: Book, wait: Scalar
    ) -> Any:
        """The memory once `event` has turned `book` into `after`, `wait` seconds after the last."""
        return recall

    def wait(self, seen: Any, bias: Scalar | None, drawn: Scalar, pace: Scalar | None) -> Scalar:
        """The seconds until the event, from those that the clock has drawn."""
        return jnp.maximum(drawn if pace is None else drawn / pace, SHORTEST_WAIT)


def event_type(outcome: Int) -> Int:
    return outcome >> SIZE_BITS & 15
