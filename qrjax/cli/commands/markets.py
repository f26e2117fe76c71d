"""The commands that make a market."""

import inspect
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import qrjax
from qrjax._host.inputs import arguments
from qrjax.cli.flags import command, given
from qrjax.cli.options import Files, Json, Model, ModelFile, Multiplier, Reading
from qrjax.cli.output import check_output, deliver_market, note, save_market, show
from qrjax.errors import QrjaxError


@dataclass
class Day:
    """The shape of a market's day."""

    profile: Annotated[
        str | None,
        Option(
            help="The intraday profile: us for that of US stocks, flat, or a csv of time, volume, "
            "volatility and depth, with a row for each equal period."
        ),
    ] = None
    hours: Annotated[
        str | None, Option(help="The trading session. A new market has 09:30-16:00.")
    ] = None
    day_deviation: Annotated[
        str | None, Option(help="The standard deviation of the log of a day's volume, as in 25%.")
    ] = None
    close_share: Annotated[
        str | None, Option(help="The closing auction's share of the day's volume, as in 10%.")
    ] = None
    overnight: Annotated[
        str | None, Option(help="The night's volatility over the session's, as in 60%.")
    ] = None


@command()
def build(
    *,
    price: Annotated[str, Option(help="The price in currency, as in 27.")],
    tick: Annotated[str, Option(help="The smallest step of the price, in currency, as in 0.01.")],
    daily_volume: Annotated[str, Option(help="The shares traded on the book in a day, as in 30M.")],
    daily_volatility: Annotated[
        str, Option(help="The standard deviation of a day's return, as in 1.6%.")
    ],
    depth: Annotated[str, Option(help="The mean shares at the best bid, or at the best ask.")],
    spread: Annotated[
        str | None,
        Option(help="The mean spread in ticks, from 1 to 5. By default it is estimated."),
    ] = None,
    output: ModelFile,
    day: Day,
    name: Annotated[str | None, Option(help="The market's name; by default the file's.")] = None,
    multiplier: Multiplier = None,
    as_json: Json = False,
) -> None:
    """Make a market from six figures, without any data."""
    check_output(output, inputs=[day.profile])
    figures = given(
        price=price,
        tick=tick,
        daily_volume=daily_volume,
        daily_volatility=daily_volatility,
        depth=depth,
        spread=spread,
        multiplier=multiplier,
        **vars(day),
    )
    market = qrjax.build(name=name or output.stem, **figures)
    deliver_market(market, output, as_json)


@command(defaults_of="qrjax:fit")
def fit(
    files: Files,
    *,
    output: ModelFile,
    recipe: Annotated[
        str | None,
        Option(help="The model: anchored (for costs and P&L), paper, total-volume or extended."),
    ] = None,
    components: Annotated[
        int | None, Option(help="The Gaussians in each mixture of waiting times.")
    ] = None,
    bic: Annotated[
        bool, Option("--bic", help="Also compare 1 to 8 components by their BIC.")
    ] = False,
    name: Annotated[str | None, Option(help="The market's name; by default the symbol.")] = None,
    multiplier: Multiplier = None,
    flat: Annotated[
        bool, Option("--flat", help="Fit no intraday profile, and no difference between days.")
    ] = False,
    reading: Reading,
    as_json: Json = False,
) -> None:
    """Fit a market to order book files."""
    from qrjax.calibration.fitting import RECIPES
    from qrjax.paper.mixture_bic import mixture_bic

    check_output(output, inputs=reading.inputs(files))
    if recipe is None:  # it is needed before the fit, since it decides which hours are read
        recipe = inspect.signature(qrjax.fit).parameters["recipe"].default
    recipe = arguments.choice("recipe", recipe, RECIPES)
    days = reading.open(files, recipe)
    note(days.account)

    flags = given(
        components=components, name=name, multiplier=multiplier, scheduler=reading.scheduler
    )
    market = qrjax.fit(days, recipe=recipe, shaped=not flat, progress=True, **flags)
    save_market(market, output)

    text = repr(market)
    fields = days.to_dict() | market.to_dict()
    fields["events"] = market.provenance["events"]  # those that the fit kept
    if bic:
        table = mixture_bic(days)
        text += "\n" + table.to_string(index=False, float_format="{:,.0f}".format)
        fields["bic"] = table.to_dict("records")
    show(text, fields, as_json)


@command()
def info(model: Model, as_json: Json = False) -> None:
    """Describe a market."""
    market = qrjax.load(model)
    show(market, market.to_dict(), as_json)


@command(defaults_of="qrjax:stress")
def stress(
    model: Model,
    *,
    output: ModelFile,
    volatility: Annotated[
        str | None, Option(help="A factor on the volatility: 2 doubles it.")
    ] = None,
    volume: Annotated[str | None, Option(help="A factor on the traded volume.")] = None,
    depth: Annotated[str | None, Option(help="A factor on the shares at the best quotes.")] = None,
    day: Day,
    as_json: Json = False,
) -> None:
    """Copy a market with another volatility, volume, depth or day."""
    check_output(output, inputs=[model, day.profile])
    flags = given(volatility=volatility, volume=volume, depth=depth, **vars(day))
    deliver_market(qrjax.stress(model, **flags), output, as_json)


@command()
def follow(
    model: Model,
    files: Annotated[list[str] | None, Argument(help="Order book files of the day.")] = None,
    *,
    output: ModelFile,
    prices: Annotated[
        Path | None, Option(help="A csv of time and price, in place of order book files.")
    ] = None,
    forecast: Annotated[
        Path | None,
        Option(help="A csv of time and forecast, which strategies see as their signal."),
    ] = None,
    day: Annotated[str | None, Option(help="The date, if the files have several.")] = None,
    reading: Reading,
    as_json: Json = False,
) -> None:
    """Make an anchored market follow the prices of a real day."""
    check_output(output, inputs=[model, *reading.inputs(files), prices, forecast])
    market = qrjax.load(model)
    if not files and set(reading.changed) - {"tz"}:
        raise QrjaxError("Of the flags that read order book files, --prices takes only --tz.")
    try:
        days = reading.open(files, market) if files else None
    except QrjaxError as error:
        raise QrjaxError(f"{error} A table of times and prices goes after --prices.") from error
    market = qrjax.follow(market, days, prices=prices, forecast=forecast, day=day, tz=reading.tz)
    deliver_market(market, output, as_json)
