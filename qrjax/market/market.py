"""A market: its tables with any optional parts, and the copies and the pytree that it gives."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float64

from qrjax._host.display import Displayed, Lines
from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax._host.json_values import Fields, json_object
from qrjax.errors import QrjaxError
from qrjax.market.anchor import Anchor
from qrjax.market.archive import stored_tables, write_archive
from qrjax.market.changes import (
    VOLATILITY,
    Levels,
    changed_fields,
    check_price,
    given_start,
    updated_provenance,
)
from qrjax.market.component import Component
from qrjax.market.order_flow import OrderFlow
from qrjax.market.real_day import RealDay
from qrjax.market.session import Session
from qrjax.market.tables import CLOCKS, Tables, require
from qrjax.model.book import Book
from qrjax.model.influences.decay_kernel import Kernel
from qrjax.model.influences.fair_price import FairPrice
from qrjax.model.influences.impact_law import HOUR, ImpactLaw
from qrjax.model.influences.recorded_day import RecordedPrice
from qrjax.model.influences.signal import Signal
from qrjax.model.influences.time_of_day import TimeOfDay
from qrjax.model.next_event.clocks import Clock
from qrjax.model.next_event.protocol import NextEvent
from qrjax.model.next_event.tables import FromPulledTables, FromTables
from qrjax.model.numerics.pytree import as_array
from qrjax.model.parameters import Parameters, QueueSizes

COMPONENTS: dict[str, type[Component]] = {
    "anchor": Anchor,
    "order_flow": OrderFlow,
    "day": RealDay,
}
"""The optional parts, by their fields. A later one may take over from those before it."""

TO_ANCHOR = (
    "Use the preset msft-2012-anchored, fit your data with the default recipe, or give this market "
    "a volatility with `qrjax anchor`."
)

_AS_SET = "as you set it"

# A run of the first share of a session meets none of its shape, and one of the second meets all.
_SHAPELESS = 0.5
_SHAPED = 0.9


class _OnDevice(NamedTuple):
    """The JAX tables that are slow to build, and that neither feedback nor law changes."""

    events: NextEvent
    queues: QueueSizes
    starts: Book
    clocks: dict[str, Clock]
    """The clocks that have been asked for so far, by name."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Market(Tables, Displayed):
    """A fitted market. Get one from `qrjax.fit` or `qrjax.load`; `replace` makes a changed copy.

    States are those of `projection`, and events those of `qrjax.model.EVENT_TYPES`.

        market = qrjax.load("msft-2012-anchored")
        market.with_law(0.8).save("stronger.qrjax")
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
            kind = COMPONENTS[name]
            require(isinstance(part, kind), f"{name} must come from {kind.made_by}")
            require(self.anchor, f"{name} needs an anchor")
            part.check(self)

    @property
    def label(self) -> str:
        """The name as results and figures show it."""
        name = f"{self.name} (constructed, not fitted to data)" if self.constructed else self.name
        if self.day:
            return f"{name}, following a real day"
        if self.session and self.session.start is not None:
            name += f", from {self.session.clock(self.session.start)}"
            if self.session.strength < 1:
                name += f", with {self.session.strength:.0%} of the day's shape"
        return name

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
            **changes: New values by field, as in `market.replace(multiplier=50)`.

        Returns:
            The copy, which is checked as any market is.
        """
        names = [field.name for field in dataclasses.fields(self)]
        for name in changes:
            if name not in names:
                raise QrjaxError(f"A market has no field {name}. It has {', '.join(names)}.")
        market = dataclasses.replace(self, **changes)

        changed = changed_fields(self, market, changes)
        if self.anchor and market.anchor and self.anchor.volatility != market.anchor.volatility:
            changed.append(VOLATILITY)
        for part in reversed(market._components.values()):
            part.check_changes(market, changed)
        if "price" in changed and "tick" not in changes:
            check_price(self, market)
        vars(market)["provenance"] = updated_provenance(self, market, changes, changed)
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

            market.with_impact(0.02, tau="1min")

        Args:
            m: The multiplier on both sides; 0 switches feedback off.
            m_plus: The multiplier after net buying.
            m_minus: The multiplier after net selling.
            tau: The kernel's time scale, in seconds.
            beta: The kernel's exponent.

        Returns:
            The copy. What is not given stays as it is.
        """
        kernel = self.kernel
        if tau is not None or beta is not None:
            kernel = Kernel.fit(
                arguments.positive("tau", kernel.tau if tau is None else tau, arguments.seconds),
                arguments.positive("beta", kernel.beta if beta is None else beta),
            )
        if m_plus is None:
            m_plus = self.m_plus if m is None else m
        if m_minus is None:
            m_minus = self.m_minus if m is None else m
        return self._with_same_tables(
            kernel=kernel,
            m_plus=arguments.ratio("The impact multiplier m", m_plus),
            m_minus=arguments.ratio("The impact multiplier m", m_minus),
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

            market.with_law(0.8, basis="from our own orders")

        Args:
            y: Y, the size of impact; 0 leaves no lasting impact.
            exponent: The power of an order's size with which its impact grows.
            decay: The share of a peak that is gone in an hour.
            linear_below: The shares below which impact is proportional to size.
            basis: Where Y came from, in words. Results show it beside Y.
            y_stderr: Y's standard error. A new Y without one gives costs the published range.

        Returns:
            The copy. What is not given stays as it is. A law that moves the price further than
            trading through the book costs gets a warning.
        """
        given = {"y": y, "exponent": exponent, "decay": decay, "linear_below": linear_below}
        changes: dict[str, Any] = {}
        for name, value in given.items():
            if value is not None:
                changes[name] = arguments.ratio(name, value)
        if y is not None or basis not in (None, _AS_SET):
            changes["basis"] = _AS_SET if basis is None else str(basis)
        if y is not None or y_stderr is not None:
            changes["y_stderr"] = y_stderr
        anchor = dataclasses.replace(self._anchored(), **changes)
        if changes:
            anchor.warn_of_y(self)
        return self._with_same_tables(anchor=anchor)

    def drawn(self) -> "Market":
        """Copy a market that follows a real day so that its fair price is drawn again.

        Paths then start from the market's own books, at the day's first price. Any other market
        comes back as it is.
        """
        if self.day is None:
            return self
        if self.day.usual_books is None:
            return self._with_same_tables(day=None)
        return self.replace(day=None, start_books=self.day.usual_books)

    def starting_at(self, bids: Levels, asks: Levels) -> "Market":
        """Copy the market so that all paths start from one book.

        Queues behind the last price given are drawn as usual.

            market.starting_at(bids={30.88: 1200, 30.87: 5000}, asks={30.89: 300})

        Args:
            bids: The shares at each price of the bid side, in currency.
            asks: The shares at each price of the ask side.

        Returns:
            The copy. Its volatility in ticks stays as it is.
        """
        if self.day:
            raise QrjaxError(f"{self.name} follows a real day, which decides where it starts.")
        price, books = given_start(self, bids, asks)
        return dataclasses.replace(self, price=price, start_books=books)

    def at_time(self, start: object) -> "Market":
        """Copy a market with a session so that its paths start at one time of day.

        Without this, a short run takes place at an average moment, and a long one starts at the
        open: see `for_run`.

            market.at_time("15:30")

        Args:
            start: A time on the exchange's clock, such as "09:30" or "3pm"; "open"; or "average".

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
        """The seconds from the start of a path to the close, or infinity without a session."""
        if self.day:
            return self.day.duration
        if self.session:
            return self.session.seconds - (self.session.start or 0.0)
        return math.inf

    @property
    def closing_volume(self) -> float:
        """The mean shares of the closing auction, or 0 without one."""
        if self.session is None:
            return 0.0
        on_the_book = self.volume_per_hour * self.session.seconds / HOUR
        return on_the_book * self.session.close_share / (1 - self.session.close_share)

    def starting_after(self, seconds: float) -> "Market":
        """Copy the market so that its paths start so many `seconds` of trading after the open.

        One without a session is given that of US stocks, with every moment alike.
        """
        return self._with_session(dataclasses.replace(self.session or Session(), start=seconds))

    def expected_volume(self, seconds: float, parts: int = 1) -> Float64[np.ndarray, " parts"]:
        """The mean shares that trade in each of so many equal `parts` of a path's `seconds`."""
        day = self.session or Session()
        return self.volume_per_hour * seconds / HOUR / parts * day.means(day.volume, seconds, parts)

    def parameters(
        self, clock: str | Clock = "mixture", signal: Signal | None = None
    ) -> Parameters:
        """Turn the market into JAX arrays.

            simulate_path(market.parameters("exponential"), key, 60.0)

        Args:
            clock: The model of waiting times: "exponential", "mixture", "empirical", or a clock of
                your own.
            signal: One that moves the market. By default it is that of any day that it follows.

        Returns:
            The pytree that `qrjax.engine` simulates.
        """
        if not isinstance(signal, Signal | None):
            raise QrjaxError(f"signal must be an instance of qrjax.Signal, not {signal!r:.60}.")
        tables = self._on_device
        if isinstance(clock, str):
            if clock not in tables.clocks:
                tables.clocks[clock] = self._clock(arguments.choice("clock", clock, CLOCKS))
            clock = tables.clocks[clock]
        elif not hasattr(clock, "wait"):
            raise QrjaxError(f"clock must be one of {', '.join(CLOCKS)}, or have a `wait` method.")
        return Parameters(
            events=tables.events,
            clock=clock,
            mean_wait=as_array(self.state_waits),
            queues=tables.queues,
            starts=tables.starts,
            mes=tuple(as_array(size, np.int32) for size in self.mes),
            mean_trade=as_array(self._mean_trade),
            impact=self.impact() if self.has_feedback else None,
            signal=signal or self.forecast,
            activity=None if self.day else self._activity(),
            fair_price=self._fair_price(),
            law=self.anchor.own_impact(self.volume_per_hour) if self.anchor else None,
            projection=self.projection,
            time_of_day=self.time_of_day,
        )

    def to_dict(self) -> Fields:
        """Describe the market in the plain values that `qrjax info --json` prints."""
        anchor = None
        if self.anchor:
            anchor = dataclasses.asdict(self.anchor)
            del anchor["start_gaps"]
            anchor["largest_y"] = self.anchor.largest_y(self)
        fields = {
            "name": self.name,
            "constructed": self.constructed,
            "tick": self.tick,
            "multiplier": self.multiplier,
            "lot": self.lot,
            "mes": self.mes,
            "states": self.projection.size,
            "events_per_hour": self.events_per_hour,
            "volume_per_hour": self.volume_per_hour,
            "depth": self.depth,
            "spread": self.spread,
            "latency_s": self.latency._asdict(),
            "tau": self.kernel.tau,
            "beta": self.kernel.beta,
            "m_plus": self.m_plus,
            "m_minus": self.m_minus,
            "anchor": anchor,
            "provenance": self.provenance,
        }
        return json_object(fields)

    def save(self, path: PathLike) -> None:
        """Write the market to the file `path`, which `qrjax.load` reads."""
        entries = stored_tables(self) | {"multiplier": self.multiplier, "lot": self.lot}
        for name, part in self._components.items():
            entries |= part.stored(name)
        write_archive(path, entries)

    @property
    def _components(self) -> dict[str, Component]:
        parts = {name: getattr(self, name) for name in COMPONENTS}
        return {name: part for name, part in parts.items() if part is not None}

    def _display(self) -> tuple[str, Lines]:
        lines = [
            ("tick", f"{self.tick:g}; paths start at {self.price * self.tick:g}"),
            ("money", money_unit(self)),
            *self._table_lines(),
        ]
        if not self.anchor:
            lines += self._feedback_lines()
        for part in self._components.values():
            lines += part.lines(self)
        if not self.day:
            lines += self._activity_lines()
        lines += self._provenance_lines()
        return f"Market {self.label}", lines

    def _anchored(self) -> Anchor:
        if self.anchor is None:
            raise QrjaxError(f"{self.name} is not anchored, so it has no impact law. {TO_ANCHOR}")
        return self.anchor

    def _with_session(self, session: Session) -> "Market":
        return self._with_same_tables(anchor=dataclasses.replace(self._anchored(), session=session))

    def _with_same_tables(self, **changes: Any) -> "Market":
        market = self.replace(**changes)
        vars(market)["_on_device"] = self._on_device
        return market

    @cached_property
    def _on_device(self) -> _OnDevice:
        return _OnDevice(self._next_event(), self._queue_sizes(), self._starts(), clocks={})

    def _next_event(self) -> NextEvent:
        if not self.anchor:
            return FromTables.build(self.probabilities, self.sizes)
        if self.order_flow:
            return self.order_flow.next_event(self.anchor.pull, self.mes[0])
        return FromPulledTables.build(self.probabilities, self.sizes, self.anchor.pull)

    def _fair_price(self) -> FairPrice | RecordedPrice | None:
        if not self.anchor:
            return None
        if self.day:
            return self.day.fair_price(self.anchor, self.price)
        return self.anchor.fair_price()


def money_unit(market: Market) -> str:
    """Say in words how a market's prices and shares turn into money."""
    units = []
    if market.lot != 1:
        units.append(f"a share is a lot of {market.lot:g}")
    if market.multiplier:
        units.append(f"contract multiplier {market.multiplier:g}")
    if not units:
        return "price times shares. For a future, set its contract multiplier"
    return f"{', '.join(units)}: a tick is worth {market.tick_value:g}"


def money_fields(market: Market) -> Fields:
    """Gather what a result's JSON says of its market beside every sum of money."""
    fields = {"market": market.label, "multiplier": market.multiplier, "lot": market.lot}
    if market.anchor:
        fields["size_of_impact"] = market.anchor.caveat
    return fields
