"""Commands that anchor a market, and make it follow a real day."""

import dataclasses
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import qrjax
from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import ratio
from qrjax.cli.data_options import DataOptions
from qrjax.cli.options import Json, Model, ModelFile, with_groups
from qrjax.cli.output import check_output, deliver_market


def anchor(
    model: Model,
    *,
    output: Annotated[Path, Option("-o", "--output", help="The anchored model to write.")],
    volatility: Annotated[
        float | None,
        Option(help="The standard deviation of the price's change over --per, in ticks."),
    ] = None,
    per: Annotated[
        str | None,
        Option(help="The time that --volatility is for, as in 5min or 6.5h. By default 1h."),
    ] = None,
    pull: Annotated[
        float | None,
        Option(help="How hard order flow leans toward the fair price. By default it is fitted."),
    ] = None,
    y: Annotated[
        float | None, Option("--y", "--impact-y", help="Y, where impact is Y σ √(Q / V)."), ratio
    ] = None,
    exponent: Annotated[
        float | None, Option(help="The power of the size with which impact grows."), ratio
    ] = None,
    decay: Annotated[
        float | None, Option(help="The share of the peak impact that is gone after an hour."), ratio
    ] = None,
    linear_below: Annotated[
        str | None, Option(help="The shares below which impact is linear, as in 100k.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Give a market a fair price, or set its impact law."""
    check_output(output)
    market = qrjax.load(model)
    shares = None if linear_below is None else arguments.positive("--linear-below", linear_below)
    if volatility is not None:
        for name, value in {"y": y, "exponent": exponent, "decay": decay}.items():
            _check_bounds(name, value)  # now, and not after the search
        market = qrjax.anchor(market, volatility, per=per or "1h", pull=pull, progress=True)
    elif not market.anchor or per is not None or pull is not None:
        raise qrjax.QrjaxError("Give --volatility: the price's standard deviation, in ticks.")
    market = market.with_law(y, exponent=exponent, decay=decay, linear_below=shares)
    deliver_market(market, output, as_json)


def _check_bounds(name: str, value: float | None) -> None:
    from qrjax.model.influences.impact_law import BOUNDS

    low, high = BOUNDS[name]
    if value is not None and not low <= value <= high:
        raise qrjax.QrjaxError(f"--{name} must be from {low:g} to {high:g}, not {value:g}.")


@with_groups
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
    reading: DataOptions,
    as_json: Json = False,
) -> None:
    """Make an anchored market follow the prices of a real day."""
    check_output(output, inputs=[model, *reading.inputs(files or []), prices, forecast])
    market = qrjax.load(model)
    if not files and dataclasses.replace(reading, tz=None) != DataOptions():
        raise qrjax.QrjaxError("Of the flags that read order book files, --prices takes only --tz.")
    try:
        days = reading.open(files, market) if files else None
    except qrjax.QrjaxError as error:
        raise qrjax.QrjaxError(
            f"{error} A table of times and prices goes after --prices."
        ) from error
    market = qrjax.follow(market, days, prices=prices, forecast=forecast, day=day, tz=reading.tz)
    deliver_market(market, output, as_json)
