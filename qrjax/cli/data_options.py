"""The flags of commands that read market data."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from typer import Option

from qrjax.cli.options import Scheduler
from qrjax.cli.output import Inputs
from qrjax.errors import QrjaxError

if TYPE_CHECKING:
    from qrjax.data import Dataset
    from qrjax.market.market import Market


@dataclass
class DataOptions:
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
    cache: Annotated[bool, Option(help="Keep each day's parsed events on disk.")] = True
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

    def inputs(self, files: list[str]) -> Inputs:
        """The files that would be read, with those in folders and behind globs."""
        from qrjax.data.files.sources import files_of, find_sources

        named = [*files, *(self.trades or ())]
        try:
            return [*named, *(file.path for file in files_of(find_sources([*named])))]
        except QrjaxError:  # reading will say what is wrong
            return named

    def open(self, files: list[str], user: "str | Market" = "anchored") -> "Dataset":
        """Without --hours, it is read as the `user` reads it: a recipe, or a market's recipe."""
        from qrjax.data.opening import open_for

        return open_for(user, files, **vars(self), progress=True)

    def open_if_any(self, files: list[str] | None, market: "Market") -> "Dataset | None":
        """For a command that also works without data."""
        if files:
            return self.open(files, market)
        for name, usual in vars(DataOptions(scheduler=self.scheduler)).items():
            if getattr(self, name) != usual:
                flag = name.replace("_", "-")
                raise QrjaxError(f"--{flag} says how to read data. Name its files after the model.")
        return None
