"""The arguments, flags and groups of flags that several commands share."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

from typer import Argument, Option

import qrjax
from qrjax._host.inputs import arguments
from qrjax.cli.flags import flag_name, given
from qrjax.cli.output import (
    FIGURES,
    PAGES,
    TABLES,
    Inputs,
    Study,
    check_output,
    save_page,
    save_study,
    showing,
)
from qrjax.errors import QrjaxError

if TYPE_CHECKING:
    from qrjax.data import Dataset


def _read_paths(name: str, text: str) -> int:
    """Apply the engine's limit before a command's first run, and not at the run that meets it."""
    from qrjax.engine.running.job import MAX_PATHS

    return arguments.count(name, text, most=MAX_PATHS)


Model = Annotated[
    str, Argument(help="A model file, or a preset: msft-2012-anchored, msft-2012 or pfe-like.")
]
Files = Annotated[list[str], Argument(help="Order book files, folders, zips or globs.")]
ModelFile = Annotated[Path, Option("-o", "--output", help="The model file to write.")]
Plot = Annotated[Path | None, Option(help="Write a figure: .png, .svg or .pdf.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]

Paths = Annotated[
    int | None, Option(help="The number of independent paths to simulate."), _read_paths
]
PathDuration = Annotated[
    str | None, Option(metavar="DURATION", help="The length of a path, as in 90s, 10min or 1h.")
]
OrderDuration = Annotated[
    str | None, Option(metavar="DURATION", help="How long the order trades, as in 90s or 1h.")
]
Observe = Annotated[
    str | None,
    Option(
        metavar="DURATION",
        help="How long to follow the price. By default it is six times the duration.",
    ),
]
Side = Annotated[str | None, Option(help="The order's side: buy or sell.")]
UntilStderr = Annotated[
    str | None,
    Option(
        help="Stop early, once the standard error is this small: in bps for a cost, in currency "
        "for a P&L, in ticks for impact, or as a share of the mean, as in 1%."
    ),
]
Multiplier = Annotated[float | None, Option(help="A future's contract multiplier, as 50 for ES.")]
Scheduler = Annotated[str | None, Option(help="Work on the Dask cluster at this address.")]


@dataclass
class Results:
    """Where the table, the figure and the text of a result go."""

    output: Annotated[
        Path | None, Option("-o", "--output", help="Write the table: .csv or .parquet.")
    ] = None
    plot: Plot = None
    as_json: Json = False

    def check(self, inputs: Inputs) -> None:
        check_output(self.output, TABLES, inputs)
        check_output(self.plot, FIGURES, inputs)

    def deliver(self, study: Study, text: str | None = None) -> None:
        """Write the files, and print the study's summary or else `text`."""
        with showing(study, self.as_json, text):
            save_study(study, table=self.output, figure=self.plot)


@dataclass
class Reports(Results):
    """The same for a result that also has a page."""

    output: Annotated[
        Path | None,
        Option("-o", "--output", help="Write a report as .html, or the table as .csv or .parquet."),
    ] = None

    def check(self, inputs: Inputs) -> None:
        check_output(self.output, PAGES + TABLES, inputs)
        check_output(self.plot, FIGURES, inputs)

    def deliver(self, study: Any, text: str | None = None) -> None:
        if not (self.output and self.output.suffix.lower() in PAGES):
            super().deliver(study, text)
            return
        with showing(study, self.as_json, text):
            save_page(study, self.output)
            save_study(study, figure=self.plot)


@dataclass
class Drawing:
    """How a path is drawn. Every study takes these."""

    defaults_of: ClassVar[str] = "qrjax.experiment.experiment:Experiment"

    seed: Annotated[int | None, Option(help="The same seed gives the same result.")] = None
    clock: Annotated[
        str | None,
        Option(help="The model of the waits between events: exponential, mixture or empirical."),
    ] = None

    def __post_init__(self) -> None:
        """Refuse now what would otherwise fail after the data has been read."""
        from qrjax.market.tables import CLOCKS

        if self.clock is not None:
            self.clock = arguments.choice("--clock", self.clock, CLOCKS)
        if self.seed is not None:
            arguments.seed("--seed", self.seed)

    @property
    def options(self) -> dict[str, Any]:
        """The keywords for a study."""
        return given(seed=self.seed, clock=self.clock)


@dataclass
class Sampling(Drawing):
    """A study of many paths also takes threads, and shows its progress."""

    threads: Annotated[
        int | None,
        Option(help="The threads to run on. By default there is one for each core or device."),
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.threads is not None:
            arguments.count("--threads", self.threads, most=1024)

    @property
    def options(self) -> dict[str, Any]:
        return super().options | given(threads=self.threads, progress=True)


@dataclass
class InOneMarket(Drawing):
    """A study of one market also takes changes to that market."""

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
    backend: Annotated[
        str | None,
        Option(help="kernel or plain. By default a CPU takes the kernel, which is faster."),
    ] = None

    def inputs(self, model: str) -> Inputs:
        return [model, self.book]

    def market(self, model: str) -> "qrjax.Market":
        """Load the model, with the changes that the flags ask for."""
        market = qrjax.load(model)
        if self.multiplier is not None:
            market = market.replace(multiplier=self.multiplier)
        if self.book:
            from qrjax.calibration.real_days.tables import read_book

            market = market.starting_at(*read_book(self.book, market.price * market.tick))
        if self.start is not None:
            market = market.at_time(self.start)
        if self.impact_m is not None:
            market = market.with_impact(self.impact_m)
        if self.impact_y is not None:
            market = market.with_law(self.impact_y)
        return market

    @property
    def options(self) -> dict[str, Any]:
        return super().options | given(backend=self.backend)


@dataclass
class Simulating(InOneMarket, Sampling):
    """A study of many paths of one market takes the flags of both."""


@dataclass
class Lasting(Sampling):
    """A study that may run for long also takes a cluster and a checkpoint."""

    scheduler: Scheduler = None
    checkpoint: Annotated[
        Path | None, Option(help="A folder in which to keep progress, and from which to resume.")
    ] = None

    @property
    def options(self) -> dict[str, Any]:
        return super().options | given(scheduler=self.scheduler, checkpoint=self.checkpoint)


@dataclass
class Running(Lasting, Simulating):
    """A long study of one market takes the flags of both."""


@dataclass
class Terms:
    """The latency and the fees of the venue."""

    defaults_of: ClassVar[str] = "qrjax:Venue"

    latency: Annotated[
        str | None, Option(help="The time that an order takes to arrive, as in 30us, or 'fitted'.")
    ] = None
    maker_fee: Annotated[
        float | None,
        Option(help="The fee for a passive share, in currency. A rebate is negative."),
    ] = None
    taker_fee: Annotated[
        float | None, Option(help="The fee for an aggressive share, in currency.")
    ] = None

    def venue(self) -> "qrjax.Venue":
        return qrjax.Venue(**given(**vars(self)))

    def venue_for_orders(self) -> "qrjax.Venue":
        """A priced order loses no race anyway, but the rule is part of its checkpoint's name."""
        from qrjax.trading.races import NoRace

        return qrjax.Venue(race=NoRace(), **given(**vars(self)))


@dataclass
class Ordering:
    """The metaorder whose impact is measured."""

    defaults_of: ClassVar[str] = "qrjax:Metaorder.twap"

    side: Side = None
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
    duration: OrderDuration = None
    schedule: Annotated[
        Path | None, Option(help="In place of a TWAP: a csv of time_s and signed shares.")
    ] = None

    def order(self, market: "qrjax.Market") -> "qrjax.Metaorder":
        flags = given(**vars(self))
        if self.schedule is None:
            return qrjax.Metaorder.twap(market, **flags)
        for name in flags:
            if name != "schedule":
                raise QrjaxError(
                    f"--schedule gives the whole order, so leave out {flag_name(name)}."
                )
        return qrjax.Metaorder.read(self.schedule)


@dataclass
class Reading:
    """How market data is read."""

    defaults_of: ClassVar[str] = "qrjax.data:open_days"

    symbol: Annotated[str | None, Option(help="The symbol to read, if there are several.")] = None
    publisher: Annotated[
        str | None, Option(help="The venue to read, by name or id, if there are several.")
    ] = None
    tick: Annotated[
        str | None, Option(help="The tick size, as in 0.01 or 1/64. By default it is inferred.")
    ] = None
    tz: Annotated[
        str | None, Option(help="The exchange's time zone. By default that of the data's venue.")
    ] = None
    hours: Annotated[
        str | None,
        Option(
            help="The hours to read, as in 09:30-11:30,13:00-15:00, or 'all'. By default the "
            "data's continuous session, which the paper's model reads without its first and last "
            "half hour."
        ),
    ] = None
    skip_damaged: Annotated[
        bool, Option("--skip-damaged", help="Leave out files that cannot be read.")
    ] = False
    cache: Annotated[bool | None, Option(help="Keep each day's parsed events on disk.")] = None
    scheduler: Scheduler = None
    blocks: Annotated[
        str | None,
        Option(
            help="Keep only the even or the odd 10-minute blocks, to hold half of the data out."
        ),
    ] = None
    trades: Annotated[
        list[str] | None,
        Option(help="The trades, if they are apart from the quotes: a file, folder or glob."),
    ] = None
    columns: Annotated[
        str | None,
        Option(help="Your columns, if their names are unusual, as in time=ts,bid_price=bp{}."),
    ] = None
    lot: Annotated[
        str | None,
        Option(help="The size that counts as one share, if sizes are fractions, as in 0.001."),
    ] = None

    @property
    def options(self) -> dict[str, Any]:
        """The keywords for `open_days`."""
        return given(**vars(self), progress=True)

    @property
    def changed(self) -> list[str]:
        """The names of the flags that change how data is read."""
        unchanged = Reading(cache=True) if self.cache else Reading()
        return [name for name, value in vars(self).items() if value != getattr(unchanged, name)]

    def inputs(self, files: list[str] | None) -> Inputs:
        """List the files that would be read, with those in folders and behind globs."""
        from qrjax.data.files.sources import files_of, find_sources

        named = [*(files or ()), *(self.trades or ())]
        try:
            found = [file.path for file in files_of(find_sources([*named]))]
        except QrjaxError:  # reading will say what is wrong
            return named
        return [*named, *found]

    def open(self, files: list[str], purpose: "str | qrjax.Market") -> "Dataset":
        """Open data for a recipe or a market, which decides the hours if none were given."""
        from qrjax.data.opening import open_for

        return open_for(purpose, files, **self.options)

    def open_if_any(self, files: list[str] | None, market: "qrjax.Market") -> "Dataset | None":
        """Open the data of a command that also works without any."""
        if files:
            return self.open(files, market)
        for name in self.changed:
            if name != "scheduler":  # which the simulation uses too
                raise QrjaxError(
                    f"{flag_name(name)} says how to read data. Name its files after the model."
                )
        return None
