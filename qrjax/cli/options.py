"""Arguments and flags that several commands share.

A group of flags is a dataclass. `with_groups` spreads its fields into a command's signature for
typer, and hands the command one object. Groups may share a flag. Numbers are read by
`qrjax.cli.typed`.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import qrjax
from qrjax._host.inputs import arguments
from qrjax.cli.output import FIGURES, TABLES, Inputs, assumed, check_output, save_result, showing


def _paths(name: str, text: str) -> int:
    """The engine's limit, before the first of a command's runs and not at the one that meets it."""
    from qrjax.engine.running.job import MAX_PATHS

    return arguments.count(name, text, most=MAX_PATHS)


Model = Annotated[
    str, Argument(help="A model file, or a preset: msft-2012-anchored, msft-2012 or pfe-like.")
]
Files = Annotated[list[str], Argument(help="Order book files, folders, zips or globs.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Paths = Annotated[int, Option(help="The number of independent paths to simulate."), _paths]
Length = Annotated[str, Option("--duration", help="The length of a path, as in 90s, 10min or 1h.")]
Scheduler = Annotated[str | None, Option(help="Work on the Dask cluster at this address.")]
Seed = Annotated[int, Option(help="The same seed gives the same result.")]
ClockName = Annotated[
    str, Option(help="The model of the waits between events: exponential, mixture or empirical.")
]
Threads = Annotated[
    int | None,
    Option(help="The threads to run on. By default there is one for each core or device."),
]
UntilError = Annotated[
    str | None,
    Option(
        help="Stop early, once the standard error is this small: a share of the mean, as in 1%, or "
        "a number in bps for a cost, in currency for a P&L, and in ticks for impact."
    ),
]
Plot = Annotated[Path | None, Option(help="Write a figure: .png, .svg or .pdf.")]
Multiplier = Annotated[float | None, Option(help="A future's contract multiplier, as 50 for ES.")]
ShareList = Annotated[
    list[int], Option("--shares", help="One order size or several, as in 10k,50k.")
]
DurationList = Annotated[
    list[float],
    Option("--duration", help="How long the order trades. Give one or several, as in 5min,1h."),
    arguments.seconds,
]
SimulatedDays = Annotated[
    int | None, Option(help="The days to simulate. By default it is 40 to 400.")
]
Observe = Annotated[
    str | None,
    Option(help="How long to follow the price. By default it is six times the duration."),
]
ModelFile = Annotated[Path, Option("-o", "--output", help="The model file to write.")]
Table = Annotated[Path | None, Option("-o", "--output", help="Write the table: .csv or .parquet.")]


@dataclass
class Results:
    """Where the table, the figure and the text of a result go."""

    output: Table = None
    plot: Plot = None
    as_json: Json = False

    def check(self, inputs: Inputs) -> None:
        check_output(self.output, TABLES, inputs)
        check_output(self.plot, FIGURES, inputs)

    def deliver(self, result: Any, fields: dict[str, Any], text: str | None = None) -> None:
        with showing(text or repr(result), fields | assumed(result), self.as_json):
            save_result(result, self.output, self.plot)


@dataclass
class Simulating:
    seed: Seed = 0
    clock: ClockName = "mixture"
    impact_m: Annotated[
        float | None,
        Option(help="The strength m of the paper's feedback, in place of the model's. 0 is off."),
        arguments.ratio,
    ] = None
    impact_y: Annotated[
        float | None,
        Option(help="Y, where impact is Y σ √(Q / V), in place of the model's own."),
        arguments.ratio,
    ] = None
    multiplier: Multiplier = None
    book: Annotated[
        Path | None, Option(help="Start from this book: a csv of side, price and shares.")
    ] = None
    start: Annotated[
        str | None,
        Option(help="The time of day at which paths start, as in 09:30. It needs a session."),
    ] = None
    threads: Threads = None
    backend: Annotated[
        str | None,
        Option(help="kernel or plain. By default a CPU takes the kernel, which is faster."),
    ] = None

    def __post_init__(self) -> None:
        """Refuse now what would otherwise fail after the data has been read."""
        from qrjax.market.tables import CLOCKS

        self.clock = arguments.choice("--clock", self.clock, CLOCKS)
        arguments.seed("--seed", self.seed)
        if self.threads is not None:
            arguments.count("--threads", self.threads, most=1024)

    def inputs(self, model: str) -> Inputs:
        return [model, self.book]

    def market(self, model: str) -> "qrjax.Market":
        market = qrjax.load(model)
        market = market if self.multiplier is None else market.replace(multiplier=self.multiplier)
        if self.book:
            from qrjax.calibration.real_days.tables import read_book

            market = market.starting_at(*read_book(self.book, market.price * market.tick))
        market = market if self.start is None else market.at_time(self.start)
        market = market if self.impact_m is None else market.with_impact(self.impact_m)
        return market if self.impact_y is None else market.with_law(self.impact_y)

    @property
    def options(self) -> dict[str, Any]:
        running = {"threads": self.threads, "backend": self.backend, "progress": True}
        return {"seed": self.seed, "clock": self.clock, **running}


@dataclass
class Running(Simulating):
    scheduler: Scheduler = None
    checkpoint: Annotated[
        Path | None, Option(help="A folder in which to keep progress, and from which to resume.")
    ] = None

    @property
    def options(self) -> dict[str, Any]:
        return super().options | {"scheduler": self.scheduler, "checkpoint": self.checkpoint}


@dataclass
class Ordering:
    side: Annotated[str | None, Option(help="The order's side: buy, the default, or sell.")] = None
    shares: Annotated[int | None, Option(help="The order's size in shares.")] = None
    volume_share: Annotated[
        float | None,
        Option(help="Its size as a share of an hour's volume, by default 10%."),
        arguments.ratio,
    ] = None
    child_shares: Annotated[
        int | None,
        Option(help="The shares of a child order. By default it is twice the median event size."),
    ] = None
    duration: Annotated[str | None, Option(help="How long the order trades, by default 10min.")] = (
        None
    )
    schedule: Annotated[
        Path | None, Option(help="In place of a TWAP: a csv of time_s and signed shares.")
    ] = None

    def order(self, market: "qrjax.Market") -> "qrjax.Metaorder":
        twap = {k: x for k, x in vars(self).items() if x is not None and k != "schedule"}
        if self.schedule is None:
            return qrjax.Metaorder.twap(market, **twap)
        if twap:
            flag = "--" + next(iter(twap)).replace("_", "-")
            raise qrjax.QrjaxError(f"--schedule gives the whole order, so leave out {flag}.")
        return qrjax.Metaorder.read(self.schedule)


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    groups: dict[str, Any] = {}
    flags: dict[str, inspect.Parameter] = {}
    for parameter in inspect.signature(command).parameters.values():
        if dataclasses.is_dataclass(group := parameter.annotation) and isinstance(group, type):
            groups[parameter.name] = group
            flags |= inspect.signature(group).parameters
        else:
            flags[parameter.name] = parameter

    @functools.wraps(command)
    def spread(**values: Any) -> None:
        own = {
            name: x for name, x in values.items() if name in inspect.signature(command).parameters
        }
        for name, group in groups.items():
            own[name] = group(**{f.name: values[f.name] for f in dataclasses.fields(group)})
        command(**own)

    keywords = [flag.replace(kind=inspect.Parameter.KEYWORD_ONLY) for flag in flags.values()]
    vars(spread)["__signature__"] = inspect.Signature(keywords)
    spread.__annotations__ = {flag.name: flag.annotation for flag in keywords}
    return spread
