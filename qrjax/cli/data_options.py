"""The flags of commands that read market data."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from typer import Option

from qrjax.cli.options import Scheduler
from qrjax.cli.output import Inputs
from qrjax.errors import QrjaxError

if TYPE_CHECKING:
    from qrjax.data import Dataset


@dataclass
class Reading:
    symbol: Annotated[str | None, Option(help="Which symbol, if there are several.")] = None
    publisher: Annotated[
        str | None, Option(help="Which venue, by name or id, if there are several.")
    ] = None
    tick: Annotated[str | None, Option(help="As in 0.01 or 1/64. Inferred if not given.")] = None
    tz: Annotated[str, Option(help="The exchange's time zone.")] = "America/New_York"
    hours: Annotated[
        str,
        Option(help="The window in that zone, or 'all'. With a break: 09:30-11:30,13:00-15:00."),
    ] = "10:00-15:30"
    skip_damaged: Annotated[
        bool, Option("--skip-damaged", help="Leave out files that cannot be read.")
    ] = False
    cache: Annotated[bool, Option(help="Keep each day's events for the next run.")] = True
    scheduler: Scheduler = None
    blocks: Annotated[
        str | None, Option(help="even or odd: keep alternate 10-minute blocks of the window.")
    ] = None
    trades: Annotated[
        list[str] | None,
        Option(help="The trades of another vendor's books: a file, folder or quoted glob."),
    ] = None
    columns: Annotated[
        str | None, Option(help="That vendor's column names, as in time=ts,bid_price=bp{}.")
    ] = None
    lot: Annotated[str | None, Option(help="What counts as one share, if sizes are fractions.")] = (
        None
    )

    def inputs(self, files: list[str]) -> Inputs:
        """The files that would be read, with those in folders and behind globs."""
        from qrjax.data.files.sources import files_of, find_sources

        named = [*files, *(self.trades or ())]
        try:
            return [*named, *(file.path for file in files_of(find_sources([*named])))]
        except QrjaxError:  # reading will say what is wrong
            return named

    def open(self, files: list[str]) -> "Dataset":
        from qrjax.data import open_days

        return open_days(files, **vars(self), progress=True)

    def open_if_any(self, files: list[str] | None) -> "Dataset | None":
        """For a command that also works without data."""
        if files:
            return self.open(files)
        for name, usual in vars(Reading(scheduler=self.scheduler)).items():
            if getattr(self, name) != usual:
                flag = name.replace("_", "-")
                raise QrjaxError(f"--{flag} says how to read data. Name its files after the model.")
        return None
