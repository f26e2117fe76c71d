"""The commands that calibrate a market's impact."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import qrjax
from qrjax._host.inputs import arguments
from qrjax.cli.flags import command, given
from qrjax.cli.options import (
    Json,
    Model,
    ModelFile,
    Observe,
    Ordering,
    Paths,
    Plot,
    Reading,
    Running,
)
from qrjax.cli.output import FIGURES, check_output, deliver_market, save_market, save_study, showing
from qrjax.errors import QrjaxError


@command(defaults_of="qrjax:anchor")
def anchor(
    model: Model,
    *,
    output: ModelFile,
    volatility: Annotated[
        float | None,
        Option(help="The standard deviation of the price's change over --per, in ticks."),
    ] = None,
    per: Annotated[
        str | None,
        Option(metavar="DURATION", help="The time that --volatility is for, as in 5min or 6.5h."),
    ] = None,
    pull: Annotated[
        float | None,
        Option(help="How hard the fair price pulls on order flow. By default it is fitted."),
    ] = None,
    y: Annotated[
        float | None,
        Option("--y", "--impact-y", help="Y, where impact is Y σ √(Q / V)."),
        arguments.ratio,
    ] = None,
    exponent: Annotated[
        float | None, Option(help="The power of the size with which impact grows."), arguments.ratio
    ] = None,
    decay: Annotated[
        float | None,
        Option(help="The share of the peak impact that is gone after an hour."),
        arguments.ratio,
    ] = None,
    linear_below: Annotated[
        float | None,
        Option(help="The shares below which impact is linear, as in 100k."),
        arguments.positive,
    ] = None,
    as_json: Json = False,
) -> None:
    """Give a market a fair price, or set its impact law."""
    check_output(output)
    market = qrjax.load(model)
    law = given(y=y, exponent=exponent, decay=decay)
    anchoring = given(per=per, pull=pull)
    if volatility is not None:
        _check_bounds(law)  # now, and not after the search for the anchor
        market = qrjax.anchor(market, volatility, progress=True, **anchoring)
    elif anchoring or not market.anchor:
        raise QrjaxError("Give --volatility: the price's standard deviation, in ticks.")
    deliver_market(market.with_law(linear_below=linear_below, **law), output, as_json)


def _check_bounds(law: dict[str, float]) -> None:
    from qrjax.model.influences.impact_law import BOUNDS

    for name, value in law.items():
        low, high = BOUNDS[name]
        if not low <= value <= high:
            raise QrjaxError(f"--{name} must be from {low:g} to {high:g}, not {value:g}.")


@command(defaults_of="qrjax:fit_law")
def fit_law(
    orders: Annotated[
        Path,
        Argument(
            help="A csv of side, shares, duration_s, and slippage_bps or slippage_ticks. With "
            "market data, it is a table of fills, as `qrjax tca` takes it."
        ),
    ],
    files: Annotated[list[str] | None, Argument(help="The market data of the fills' days.")] = None,
    *,
    model: Annotated[str, Option(help="The anchored market: a file or a preset.")],
    output: Annotated[Path | None, Option("-o", "--output", help="The model to write.")] = None,
    free: Annotated[
        str | None,
        Option(
            help="What to fit, as in y,exponent,decay. By default, all that the orders can tell."
        ),
    ] = None,
    spread_cost: Annotated[
        float | None,
        Option(help="The ticks of each slippage that are spread. By default half the spread."),
    ] = None,
    reading: Reading,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Fit an anchored market's impact law to your own past orders."""
    check_output(output, inputs=[orders, *reading.inputs(files)])
    check_output(plot, FIGURES)
    of_data = {name: getattr(reading, name) for name in reading.changed}
    flags = given(data=files, free=free, spread_cost=spread_cost)
    fit = qrjax.fit_law(orders, model, **flags, **of_data)
    with showing(fit, as_json):
        if output:
            save_market(fit.market, output)
        save_study(fit, figure=plot)


@command(defaults_of="qrjax:match_impact")
def match_impact(
    model: Model,
    *,
    output: ModelFile,
    paths: Paths = None,
    target: Annotated[
        Path | None,
        Option(help="A csv of time_s and impact_ticks. By default it is the square-root curve."),
    ] = None,
    absolute: Annotated[
        bool, Option("--absolute", help="Match the curve's size too, and not only its shape.")
    ] = False,
    free: Annotated[
        str | None, Option(help="What to search: m, or m,tau,beta; if anchored, y,exponent,decay.")
    ] = None,
    ordering: Ordering,
    observe: Observe = None,
    plot: Plot = None,
    running: Running,
    as_json: Json = False,
) -> None:
    """Match a market's impact to a curve that you have measured."""
    check_output(output, inputs=[target, ordering.schedule, running.book])
    check_output(plot, FIGURES)
    market = running.market(model)
    flags = given(paths=paths, target=target, absolute=absolute, free=free, observe=observe)
    match = qrjax.match_impact(market, ordering.order(market), **flags, **running.options)
    with showing(match, as_json):
        save_market(match.market, output)
        save_study(match, figure=plot)
