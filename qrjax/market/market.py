"""A market: its tables with any optional parts, and the copies and the pytree that it gives."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float64

from qrjax._host.display import Displayed, Lines
from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax.errors import QrjaxError
from qrjax.market.anchor import Anchor
from qrjax.market.archive import write_archive
from qrjax.market.changes import honest
from qrjax.market.component import Component
from qrjax.market.given_book import Levels, start_books, warn_of_price
from qrjax.market.migration import with_published_y
from qrjax.market.order_flow import OrderFlow
from qrjax.market.real_day import RealDay
from qrjax.market.session import Session
from qrjax.market.tables import CLOCKS, Tables, restored_tables, stored_tables
from qrjax.market.validity import require
from qrjax.model.book import Book
from qrjax.model.influences.decay_kernel import Kernel
from qrjax.model.influences.fair_price import FairPrice
from qrjax.model.influences.impact_law import HOUR, ImpactLaw, OwnImpact
from qrjax.model.influences.recorded_day import RecordedPrice
from qrjax.model.influences.signal import Signal
from qrjax.model.influences.time_of_day import TimeOfDay
from qrjax.model.next_event.clocks import Clock
from qrjax.model.next_event.protocol import NextEvent
from qrjax.model.next_event.tables import FromPulledTables, FromTables
from qrjax.model.numerics.pytree import as_array
from qrjax.model.parameters import Parameters, QueueSizes

_COMPONENTS: dict[str, type[Component]] = {
    "anchor": Anchor,
    "order_flow": OrderFlow,
    "day": RealDay,
}

TO_ANCHOR = (
    "Use the preset msft-2012-anchored, fit your data with the default recipe, or give this market "
    "a volatility with `qrjax anchor`."
)

_AS_SET = "as you set it"
_SHAPELESS, _SHAPED = 0.5, 0.9
"""Shares of a session. A run this short meets none of its shape, and one this long meets all."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Market(Tables, Displayed):
    """A fitted market. Get one from `qrjax.fit` or `qrjax.load`; `replace` makes a changed copy.

    States are those of `projection`, and events those of `qrjax.model.EVENT_TYPES`.
    """

    anchor: Anchor | None = None
    """The fair price, the pull and the impact law, if the market is anchored."""
    order_flow: OrderFlow | None = None
    """The anchored recipe's model of events. With it, `probabilities` and `sizes` only describe the
    data, and are not simulated."""
    multiplier: float | None = None
    """What one contract gains, in currency, when its price rises by 1: 50 for the E-mini S&P."""
    day: RealDay | None = None
    """The prices that the fair price follows, if they are not drawn."""
    lot: float = 1.0
    """What one simulated share is in the unit that prices are quoted for: 0.001 of a coin, say."""

    def __post_init__(self) -> None:
        if self.multiplier is not None:
            vars(self)["multiplier"] = arguments.positive("multiplier", self.multiplier)
        vars(self)["lot"] = arguments.positive("lot", self.lot)
        super().__post_init__()
        for name, part in self._components.items():
            kind = _COMPONENTS[name]
            require(isinstance(part, kind), f"{name} must come from {kind.made_by}")
            require(self.anchor, f"{name} needs an anchor")
            part.check(self)

    @property
    def label(self) -> str:
        """The name as results and figures show it."""
        name = f"{self.name} (constructed, not fitted to data)" if self.constructed else self.name
        if self.session and self.session.start is not None:
            strength = self.session.strength
            part = f", with {strength:.0%} of the day's shape" if strength < 1 else ""
            return f"{name}, from {self.session.clock(self.session.start)}{part}"
        return f"{name}, following a real day" if self.day else name

    @property
    def session(self) -> Session | None:
        """The trading day's hours and shape, if it has any. A real day has its own."""
        return self.anchor.session if self.anchor and not self.day else None

    @property
    def time_of_day(self) -> TimeOfDay | None:
        """The session as the engine runs it, and as the methods of `law` take it."""
        return self.session.time_of_day(self._anchored().exponent) if self.session else None

    @property
    def forecast(self) -> Signal | None:
        """The forecast that was recorded on the day that it follows, if any."""
        return self.day.signal() if self.day else None

    @property
    def law(self) -> ImpactLaw:
        """The impact law of an anchored market."""
        return self._anchored().law(self.volume_per_hour)

    @property
    def tick_value(self) -> float:
        """What one share, lot or contract gains from one tick, in currency."""
        return self.tick * self.lot * (self.multiplier or 1)

    def replace(self, **changes: Any) -> "Market":
        """Copy the market with other fields. Start books and hourly rates are not simulated again.

        A change that its paths would ignore is refused. One that outdates the hourly rates gets a
        warning, and is noted beside them.

        Args:
            **changes: New values by field, as in `multiplier=50`.

        Returns:
            The copy, which is checked as any market is.
        """
        names = [field.name for field in dataclasses.fields(self)]
        if unknown := [name for name in changes if name not in names]:
            raise QrjaxError(f"A market has no field {unknown[0]}. It has {', '.join(names)}.")
        market = dataclasses.replace(self, **changes)
        vars(market)["provenance"] = honest(self, market, set(changes))
        return market

    def with_impact(
        self,
        m: float | None = None,
        *,
        m_plus: float | None = None,
        m_minus: float | None = None,
        tau: float | None = None,
        beta: float | None = None,
    ) -> "Market":
        """Copy the market with other parameters of the paper's feedback.

        Args:
            m: The multiplier on both sides; 0 switches feedback off.
            m_plus: The multiplier after net buying.
            m_minus: The multiplier after net selling.
            tau: The kernel's time scale, in seconds.
            beta: The kernel's exponent.

        Returns:
            The copy. What is not given stays as it is.
        """

        def first(*values: float | None) -> float:
            return next(value for value in values if value is not None)

        kernel = self.kernel
        if tau is not None or beta is not None:
            kernel = Kernel.fit(
                arguments.positive("tau", first(tau, kernel.tau), arguments.seconds),
                arguments.positive("beta", first(beta, kernel.beta)),
            )
        return self._with_same_tables(
            kernel=kernel,
            m_plus=arguments.ratio("The impact multiplier m", first(m_plus, m, self.m_plus)),
            m_minus=arguments.ratio("The impact multiplier m", first(m_minus, m, self.m_minus)),
        )

    def with_law(
        self,
        y: float | None = None,
        *,
        exponent: float | None = None,
        decay: float | None = None,
        linear_below: float | None = None,
        basis: str | None = _AS_SET,
        y_stderr: float | None = None,
    ) -> "Market":
        """Copy an anchored market with another `ImpactLaw`.

        Args:
            y: Y, the size of impact; 0 leaves no lasting impact.
            exponent: Of impact against the order's size.
            decay: The share of a peak that is gone in an hour.
            linear_below: The shares below which impact is proportional to size.
            basis: Where Y came from, in words. Results show it beside Y.
            y_stderr: Y's standard error. A new Y without one gives costs the published range.

        Returns:
            The copy. What is not given stays as it is. A law that moves the price further than
            trading through the book costs gets a warning.
        """
        given = {"y": y, "exponent": exponent, "decay": decay, "linear_below": linear_below}
        changes: dict[str, Any] = {
            name: arguments.ratio(name, x) for name, x in given.items() if x is not None
        }
        if y is not None or basis not in (None, _AS_SET):
            changes["basis"] = _AS_SET if basis is None else str(basis)
        if y is not None or y_stderr is not None:
            changes["y_stderr"] = y_stderr
        anchor = dataclasses.replace(self._anchored(), **changes)
        if changes:
            anchor.warn_of_y(self)
        return self._with_same_tables(anchor=anchor)

    def drawn(self) -> "Market":
        """Itself, or if it follows a real day, a copy whose fair price is drawn again.

        Paths then start from the market's own books again, at the day's first price.
        """
        if self.day is None:
            return self
        if self.day.usual_books is None:
            return self._with_same_tables(day=None)
        return self.replace(day=None, start_books=self.day.usual_books)

    def starting_at(self, bids: Levels, asks: Levels) -> "Market":
        """Copy the market so that all paths start from one book.

        Queues behind the last price given are drawn as usual.

        Args:
            bids: The shares at each price in currency, as in `{30.88: 1200, 30.87: 5000}`.
            asks: The same for the other side.

        Returns:
            The copy. Its volatility in ticks stays as it is.
        """
        if self.day:
            raise QrjaxError(f"{self.name} follows a real day, which decides where it starts.")
        price, books = start_books(bids, asks, self.tick, self.start_books)
        warn_of_price(self, price)
        return dataclasses.replace(self, price=price, start_books=books)

    def at_time(self, start: Any) -> "Market":
        """Copy a market with a session so that its paths start at one time of day.

        Without this, a short run takes place at an average moment, and a long one starts at the
        open: see `for_run`.

        Args:
            start: As in "09:30" or "3pm", on the exchange's clock; or "open", or "average".

        Returns:
            The copy. No order may go on after its close.
        """
        is_average = str(start).lower() == "average"
        if self.day:
            raise QrjaxError(
                f"{self.name} follows a real day, which decides when it starts. Follow a record "
                "that starts later: cut its prices, or read its files with later --hours."
            )
        if self.session:
            session = self.session.flat() if is_average else self.session.starting(start)
            return self._with_session(session)
        if not is_average:
            raise QrjaxError(
                f"{self.name} has no session, so it cannot start at {start}. Give it one with "
                "`qrjax stress MODEL --profile us`, or with --hours."
            )
        return self

    def for_run(self, seconds: float) -> "Market":
        """Place a run in the day, unless a start was set.

        A run of up to half the session takes place at an average moment. A longer one starts at
        the open, and meets more of the day's shape as it nears the whole session, so that its
        figures change smoothly with its length.

        Args:
            seconds: The length of the run.

        Returns:
            The market that it runs on.
        """
        session = self.session
        if session is None or not session.has_shape or session.start is not None:
            return self
        strength = (seconds / session.seconds - _SHAPELESS) / (_SHAPED - _SHAPELESS)
        if strength < 0.01:
            return self
        return self._with_session(session.softened(strength).starting("open"))

    @property
    def seconds_to_close(self) -> float:
        """From the start of a path. It is infinite if the market has no session."""
        if self.day:
            return self.day.duration
        if self.session:
            return self.session.seconds - (self.session.start or 0.0)
        return math.inf

    def expected_volume(self, seconds: float, parts: int = 1) -> Float64[np.ndarray, " parts"]:
        """The shares that trade on average in each of so many equal `parts` of a path."""
        day = self.session or Session()
        return self.volume_per_hour * seconds / HOUR / parts * day.means(day.volume, seconds, parts)

    def parameters(
        self, clock: str | Clock = "mixture", signal: Signal | None = None
    ) -> Parameters:
        """Turn the market into JAX arrays.

        Args:
            clock: The model of waiting times: "exponential", "mixture", "empirical", or a clock of
                your own.
            signal: By default the forecast of the day that it follows, if any.

        Returns:
            The pytree that `qrjax.engine` simulates.
        """
        if not isinstance(signal, Signal | None):
            raise QrjaxError(f"signal must be an instance of qrjax.Signal, not {signal!r:.60}.")
        events, queues, starts, clocks = self._tables
        if isinstance(clock, str):
            if clock not in clocks:
                clocks[clock] = self._clock(arguments.choice("clock", clock, CLOCKS))
            clock = clocks[clock]
        elif not hasattr(clock, "wait"):
            raise QrjaxError(f"clock must be one of {', '.join(CLOCKS)}, or have a `wait` method.")
        return Parameters(
            events=events,
            clock=clock,
            mean_wait=as_array(self.state_waits),
            queues=queues,
            starts=starts,
            mes=tuple(as_array(size, np.int32) for size in self.mes),
            mean_trade=as_array(self._mean_trade),
            impact=self.impact() if self.has_feedback else None,
            signal=signal or self.forecast,
            activity=None if self.day else self._activity(),
            fair_price=self._fair_price,
            law=self._own_impact,
            projection=self.projection,
            time_of_day=self.time_of_day,
        )

    def save(self, path: PathLike) -> None:
        """Write the market to the file `path`, which `qrjax.load` reads."""
        entries = stored_tables(self) | {"multiplier": self.multiplier, "lot": self.lot}
        for name, part in self._components.items():
            entries |= part.stored(name)
        write_archive(path, entries)

    @property
    def _components(self) -> dict[str, Component]:
        return {name: part for name in _COMPONENTS if (part := getattr(self, name)) is not None}

    def _display(self) -> tuple[str, Lines]:
        return f"Market {self.label}", [
            ("tick", f"{self.tick:g}; paths start at {self.price * self.tick:g}"),
            ("money", money_unit(self)),
            *self._table_lines(),
            *(() if self.anchor else self._feedback.lines()),
            *(line for part in self._components.values() for line in part.lines(self)),
            *(() if self.day else self._activity_lines()),
            *self._provenance_lines(),
        ]

    def _anchored(self) -> Anchor:
        if self.anchor is None:
            raise QrjaxError(f"{self.name} is not anchored, so it has no impact law. {TO_ANCHOR}")
        return self.anchor

    def _with_session(self, session: Session) -> "Market":
        return self._with_same_tables(anchor=dataclasses.replace(self._anchored(), session=session))

    def _with_same_tables(self, **changes: Any) -> "Market":
        market = self.replace(**changes)
        vars(market)["_tables"] = self._tables  # they are slow to build, and free of impact
        return market

    @property
    def _fair_price(self) -> FairPrice | RecordedPrice | None:
        if self.anchor and self.day:
            return self.day.fair_price(self.anchor, self.price)
        return self.anchor.fair_price() if self.anchor else None

    @property
    def _own_impact(self) -> OwnImpact | None:
        return self.anchor.own_impact(self.volume_per_hour) if self.anchor else None

    @cached_property
    def _tables(self) -> tuple[NextEvent, QueueSizes, Book, dict[str, Clock]]:
        return self._next_event(), self._queue_sizes(), self._starts(), {}

    def _next_event(self) -> NextEvent:
        if not self.anchor:
            return FromTables.build(self.probabilities, self.sizes)
        if self.order_flow:
            return self.order_flow.next_event(self.anchor.pull, self.mes[0])
        return FromPulledTables.build(self.probabilities, self.sizes, self.anchor.pull)


def restored_market(stored: dict[str, Any]) -> Market:
    """From the entries that `Market.save` wrote."""
    parts = {
        name: kind.restored(stored[name]) for name, kind in _COMPONENTS.items() if name in stored
    }
    fields: dict[str, Any] = restored_tables(stored) | parts
    if "anchor" in stored and "half_lives" not in stored["anchor"]:
        fields["anchor"] = with_published_y(fields["anchor"], fields["volume_per_hour"])
    return Market(**fields)


def money_unit(market: Market) -> str:
    units = [f"a share is a lot of {market.lot:g}"] * (market.lot != 1)
    units += [f"contract multiplier {market.multiplier:g}"] if market.multiplier else []
    if not units:
        return "is price times shares. For a future, set its contract multiplier"
    return f"{', '.join(units)}: a tick is worth {market.tick_value:g}"
