"""What a result assumes, in the forms that its summary, table, JSON and figure need.

A result that has an `assumptions` attribute prints them, and its figure and `--json` hold them.
Its `to_frame` ends with `assumptions.label(frame)`.
"""

import dataclasses
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from qrjax._host.display import Displayed, Lines, listing
from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import show_duration
from qrjax.market.market import Market, money_unit
from qrjax.market.tables import ESTIMATED_SPREAD, OUTDATED, WIDE_SPREAD
from qrjax.model.events import MAX_SHARES
from qrjax.model.influences.signal import Signal
from qrjax.model.next_event.clocks import Clock
from qrjax.trading.races import NoRace, Race
from qrjax.trading.strategy import Strategy
from qrjax.trading.venue import Venue

if TYPE_CHECKING:
    import pandas as pd

Value = str | float | None

COLUMNS = (
    *("model", "y", "y_basis", "m", "m_plus", "m_minus", "maker_fee", "taker_fee", "latency_s"),
    *("race", "start", "close_share", "overnight", "borrowed", ESTIMATED_SPREAD, WIDE_SPREAD),
    *("stressed", "missed", "warnings"),
)
"""The keys that tables hold, where they apply."""

_RACES: dict[type, str] = {
    Race: "a market order is lost if another event comes first",
    NoRace: "every order gets through",
}
_SWEPT = "varied"


class Assumption(NamedTuple):
    """What a result assumes about one subject."""

    label: str
    """The subject, as in "fees"."""
    text: str
    """What the summary and the figure say. It is empty if there is nothing to remark on."""
    values: dict[str, Value]
    """What tables and JSON hold."""


@dataclass(frozen=True, repr=False, eq=False)
class Assumptions(Displayed, Mapping[str, Value]):
    """`result.assumptions`: the model, Y, fees, latency, and what the market borrowed or missed.

    It reads as a dict, with the keys that `--json` has under `assumptions`.
    """

    entries: tuple[Assumption, ...] = ()
    """There is one for each subject."""

    @classmethod
    def of(
        cls,
        market: Market,
        venue: Venue | None = None,
        *,
        strategy: Strategy | None = None,
        signal: Signal | None = None,
        clock: str | Clock = "mixture",
        swept: Collection[str] = (),
    ) -> "Assumptions":
        """Collect the assumptions of a run.

        Args:
            market: The market that it ran on.
            venue: Its terms. Without one, orders pay no fee and arrive at once.
            strategy: The one whose latency applies if the venue has none.
            signal: The one that moved the market, if any.
            clock: The model of waiting times.
            swept: The keys that have no one value, such as those of a sweep.

        Returns:
            The assumptions.
        """
        entries = [_model(market, swept), _size_of_impact(market, swept)]
        entries.append(_fees(venue or Venue(), swept))
        if venue is not None:
            entries += [_latency(market, venue, strategy, swept), _limits(venue, swept)]
        entries += [_signal(signal, swept), _clock(clock), _start(market), _profile(market)]
        entries.append(_money(market))
        return cls((*entries, *_provenance(market)))

    @classmethod
    def without_orders(
        cls, market: Market, clock: str | Clock = "mixture", signal: Signal | None = None
    ) -> "Assumptions":
        """Collect the assumptions of a `market` that runs alone, under a `clock` and `signal`."""
        return cls.of(market, signal=signal, clock=clock).without("size of impact", "fees", "money")

    @classmethod
    def shared(cls, several: Iterable["Assumptions"]) -> "Assumptions":
        """Keep what `several` results have in common. A subject on which they differ says so."""
        by_label: dict[str, list[Assumption]] = {}
        for assumptions in several:
            for entry in assumptions.entries:
                by_label.setdefault(entry.label, []).append(entry)
        return cls(tuple(map(_common, by_label.values())))

    @classmethod
    def by_name(cls, named: Iterable[tuple[str, "Assumptions"]], most: float) -> "Assumptions":
        """Do as `shared` does, but list up to `most` texts of a subject, each after its names."""
        named = list(named)
        names = {name for name, _ in named}
        holders: dict[str, dict[str, dict[str, None]]] = {}
        for name, assumptions in named:
            for entry in assumptions.entries:
                if entry.text:
                    holders.setdefault(entry.label, {}).setdefault(entry.text, {})[name] = None

        entries = []
        for entry in cls.shared(assumptions for _, assumptions in named).entries:
            lines = [
                text if own.keys() == names else f"{listing(own)}: {text}"
                for text, own in holders.get(entry.label, {}).items()
            ]
            if len(lines) > most:
                rest = len(lines) - int(most)
                lines[int(most) :] = [f"and {rest:,} more, in the result's table and on its page"]
            entries.append(entry._replace(text="\n".join(lines)))
        return cls(tuple(entries))

    def plus(self, entries: Iterable[Assumption]) -> "Assumptions":
        return Assumptions((*self.entries, *entries))

    def without(self, *labels: str) -> "Assumptions":
        """Leave out the subjects with these `labels`, on which a result does not depend."""
        return Assumptions(tuple(x for x in self.entries if x.label not in labels))

    def lines(self) -> Lines:
        """The lines of a summary, as pairs of a label and a text."""
        return [(entry.label, line) for entry in self.entries for line in entry.text.splitlines()]

    def footnote(self) -> Lines:
        """The lines under a figure. They name the unit of money only if that is an unusual one."""
        if self.get("multiplier") is None and self.get("lot") == 1:
            return self.without("money").lines()
        return self.lines()

    def columns(self) -> dict[str, Value]:
        """The values that a row of a table holds."""
        values = dict(self)
        return {name: values[name] for name in COLUMNS if values.get(name) is not None}

    def label(self, frame: "pd.DataFrame", *, words: bool = False) -> "pd.DataFrame":
        """Add columns to a result's table, and put every assumption in `attrs["assumptions"]`.

        Args:
            frame: The table. A column that it has already stays as it is.
            words: Add text even to a table of numbers. By default that gains only numbers, with
                `paper_model` as 0 or 1, so that `.mean()` still works on it.

        Returns:
            The labelled copy.
        """
        columns = self.columns()
        if not words and all(dtype.kind in "biuf" for dtype in frame.dtypes):
            numbers = {name: x for name, x in columns.items() if not isinstance(x, str)}
            columns = {"paper_model": int(self.get("model") == "paper"), **numbers}
        new = {name: value for name, value in columns.items() if name not in frame}
        labelled = frame.assign(**new)
        labelled.attrs["assumptions"] = dict(self)
        return labelled

    def __getitem__(self, key: str) -> Value:
        for entry in self.entries:
            if key in entry.values:
                return entry.values[key]
        raise KeyError(key)

    def __iter__(self) -> Iterator[str]:
        return (key for entry in self.entries for key in entry.values)

    def __len__(self) -> int:
        return sum(len(entry.values) for entry in self.entries)

    def _display(self) -> tuple[str, Lines]:
        return "Assumptions", self.lines()


def _common(entries: list[Assumption]) -> Assumption:
    first = entries[0]
    values: dict[str, Value] = {}
    for key, value in first.values.items():
        is_shared = all(entry.values.get(key) == value for entry in entries)
        values[key] = value if is_shared else None

    if all(entry.text == first.text for entry in entries):
        text = first.text
    elif len(entries) == 2:
        text = f"the first: {first.text or 'none'}\nthe second: {entries[1].text or 'none'}"
    else:
        text = "not the same for all: see the columns of the result's table"
    return Assumption(first.label, text, values)


def _model(market: Market, swept: Collection[str]) -> Assumption:
    if market.anchor:
        return Assumption("model", "anchored", {"model": "anchored"})
    values: dict[str, Value] = {"model": "paper", "m": None}
    if {"m", "m_plus", "m_minus"} & set(swept):
        feedback = f"m {_SWEPT}"
    elif market.m_plus == market.m_minus:
        feedback = f"m = {market.m_plus:.3g}"
        values["m"] = market.m_plus
    else:
        feedback = f"m+ = {market.m_plus:.3g} and m- = {market.m_minus:.3g}"
        values |= {"m_plus": market.m_plus, "m_minus": market.m_minus}
    text = f"the paper's, with {feedback}: passive fills lose nothing, and costs are not realistic"
    return Assumption("model", text, values)


def _size_of_impact(market: Market, swept: Collection[str]) -> Assumption:
    anchor = market.anchor
    if anchor is None or "y" in swept:
        text = f"Y is {_SWEPT}" if anchor else ""
        return Assumption("size of impact", text, {"y": None, "y_basis": None})
    text = anchor.caveat
    largest = anchor.largest_y(market)
    if anchor.y > largest:
        text += f", and above the {largest:.2f} that the book supports"
    return Assumption("size of impact", text, {"y": anchor.y, "y_basis": anchor.basis})


def _fees(venue: Venue, swept: Collection[str]) -> Assumption:
    fees = {"maker": venue.maker_fee, "taker": venue.taker_fee}
    values: dict[str, Value] = {}
    texts = []
    for role, fee in fees.items():
        key = f"{role}_fee"
        values[key] = None if key in swept else fee
        if key in swept:
            texts.append(f"the {role}'s is {_SWEPT}")
        elif fee < 0:
            texts.append(f"a {role} earns {-fee:g} a share")
        elif fee > 0:
            texts.append(f"a {role} pays {fee:g} a share")
    return Assumption("fees", ", and ".join(texts) or "none", values)


def _latency(
    market: Market, venue: Venue, strategy: Strategy | None, swept: Collection[str]
) -> Assumption:
    given = venue.latency if strategy is None else venue.latency_of(strategy)
    if "latency" in swept:
        seconds = None
        delay = _SWEPT
    elif given is None or given == "fitted":
        seconds = float(market.latency.mode)
        source = "the market's own"
        if market.provenance.get("clock_step_s"):
            source = "from the data's coarse clock, and not measured"
        rounded = float(f"{seconds:.2g}")
        delay = f"about {show_duration(rounded)}, {source}"
    else:
        seconds = arguments.seconds("latency", given, allow_zero=True)
        delay = show_duration(seconds) if seconds else "none"
    race = type(venue.race or Race())
    rule = _RACES.get(race, f"races are decided by {race.__name__}")
    text = delay if seconds == 0 else f"{delay}; {rule}"
    return Assumption("latency", text, {"latency_s": seconds, "race": race.__name__})


def _limits(venue: Venue, swept: Collection[str]) -> Assumption:
    values: dict[str, Value] = {"self_impact": None, "max_position": None}
    texts = []
    if "self_impact" not in swept:
        values["self_impact"] = bool(venue.self_impact)
        if not venue.self_impact:
            texts.append("own trades move the book, but have no lasting impact")
    if "max_position" not in swept and venue.max_position < MAX_SHARES:
        values["max_position"] = venue.max_position
        texts.append(f"positions of up to {venue.max_position:,} shares")
    return Assumption("venue", "; ".join(texts), values)


def _signal(signal: Signal | None, swept: Collection[str]) -> Assumption:
    if signal is None:
        return Assumption("signal", "", {"signal": None})
    settings = []
    for field in dataclasses.fields(signal):
        value = getattr(signal, field.name)
        if f"signal_{field.name}" in swept:
            settings.append(f"{field.name} {_SWEPT}")
        elif isinstance(value, int | float):
            settings.append(f"{field.name}={value:g}")
    text = f"{type(signal).__name__}({', '.join(settings)})"
    return Assumption("signal", text, {"signal": text})


def _clock(clock: str | Clock) -> Assumption:
    name = clock if isinstance(clock, str) else type(clock).__name__
    return Assumption("clock", "" if name == "mixture" else name, {"clock": name})


def _start(market: Market) -> Assumption:
    session = market.session
    if session is None or (session.start is None and not session.has_shape):
        return Assumption("start", "", {"start": None})
    if session.start is None:
        return Assumption("start", "an average moment of the day", {"start": "average"})
    time = session.clock(session.start)
    text = f"{time}, in a session of {session}"
    if session.strength < 1:
        text += f", with {session.strength:.0%} of the day's shape since no start was given"
    return Assumption("start", text, {"start": time})


def _profile(market: Market) -> Assumption:
    session = market.session
    text = f"the day is shaped {session.basis}" if session and session.has_shape else ""
    return Assumption("profile", text, {})


def _money(market: Market) -> Assumption:
    values: dict[str, Value] = {"multiplier": market.multiplier, "lot": market.lot}
    return Assumption("money", money_unit(market), values)


def _provenance(market: Market) -> list[Assumption]:
    """List what the market borrowed, how it was stressed, what it missed, and its warnings."""
    provenance = market.provenance
    entries = []
    for key in ("borrowed", ESTIMATED_SPREAD, WIDE_SPREAD, "stressed", "missed"):
        text = str(provenance.get(key, ""))
        entries.append(Assumption(key.replace("_", " "), text, {key: text or None}))

    stored = provenance.get("warnings") or []
    warnings = list(map(str, stored)) if isinstance(stored, list | tuple) else [str(stored)]
    if OUTDATED in provenance:
        warnings.append(f"The hourly rates were measured before {provenance[OUTDATED]} changed.")
    values: dict[str, Value] = {"warnings": " ".join(warnings) or None}
    return [*entries, Assumption("warning", "\n".join(warnings), values)]
