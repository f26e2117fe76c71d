"""Commands that calibrate a market's impact: its law, or the paper's feedback."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import qrjax
from qrjax._host.inputs import arguments
from qrjax.cli.data_options import DataOptions
from qrjax.cli.options import (
    Files,
    Json,
    Model,
    Observe,
    Ordering,
    Paths,
    Plot,
    Running,
    with_groups,
)
from qrjax.cli.output import FIGURES, assumed, check_output, note, save_figure, save_market, showing

Held = Annotated[float | None, Option(help="Hold this parameter at a value."), arguments.ratio]


def fit_law(
    orders: Annotated[
        Path,
        Argument(help="A csv of side, shares, duration_s, and slippage_bps or slippage_ticks."),
    ],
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
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Fit an anchored market's impact law to your own past orders."""
    check_output(output, inputs=[orders])
    check_output(plot, FIGURES)
    fit = qrjax.fit_law(orders, model, free=free, spread_cost=spread_cost)
    law = fit.market.law
    fields = {"market": fit.market.label, "y": law.y, "exponent": law.exponent, "decay": law.decay}
    fields |= {"stderr": fit.stderr, "intervals": fit.intervals, "notes": fit.notes} | assumed(fit)
    with showing(repr(fit), fields, as_json):
        if output:
            save_market(fit.market, output)
        if plot:
            save_figure(fit.plot(), plot)


@with_groups
def fit_impact(
    files: Files,
    *,
    model: Annotated[str, Option(help="The market whose impact is fitted: a file or a preset.")],
    output: Annotated[
        Path | None, Option("-o", "--output", help="Write the model, if the fit is identified.")
    ] = None,
    force: Annotated[
        bool, Option("--force", help="Write it even if it is not identified.")
    ] = False,
    tau: Annotated[
        float | None, Option(help="Hold the kernel's time scale at this value."), arguments.seconds
    ] = None,
    beta: Held = None,
    m: Held = None,
    m_minus: Held = None,
    asymmetric: Annotated[bool, Option("--asymmetric", help="Fit m+ and m- separately.")] = False,
    refit_trade_rate: Annotated[
        bool, Option("--refit-trade-rate", help="Also fit a factor on the trade probabilities.")
    ] = False,
    plot: Plot = None,
    reading: DataOptions,
    as_json: Json = False,
) -> None:
    """Fit the paper's impact feedback by maximum likelihood.

    Given an anchored market, it fits the paper's model to the files first. To fit an anchored
    market's own impact, use `qrjax fit-law`.
    """
    check_output(output, inputs=reading.inputs(files))
    check_output(plot, FIGURES)
    market = qrjax.load(model)
    given = {"tau": tau, "beta": beta, "m": m, "m_minus": m_minus}
    fit = qrjax.fit_impact(
        reading.open(files, "paper"),
        market,
        fixed={name: value for name, value in given.items() if value is not None},
        asymmetric=asymmetric or m_minus is not None,
        refit_trade_rate=refit_trade_rate,
        progress=True,
    )
    names = ("stderr", "robust_stderr", "gain", "identified", "problems", "notes", "kernel_error")
    fields = fit.estimates | {name: getattr(fit, name) for name in names}
    fields |= {"market": market.label, "events": fit.events, "days": fit.days, "written": False}
    fields |= assumed(fit)
    with showing(repr(fit), fields, as_json):
        if output and (fit.identified or force):
            save_market(fit.to_market(force=force), output)
            fields["written"] = True
        elif output:
            note(f"{output} was NOT written, since the fit is not identified. --force writes it.")
        if plot:
            save_figure(fit.plot(), plot)


@with_groups
def match_impact(
    model: Model,
    *,
    output: Annotated[Path, Option("-o", "--output", help="The calibrated model to write.")],
    paths: Paths = 16_384,
    target: Annotated[
        Path | None,
        Option(help="A csv of time_s and impact_ticks. By default it is the square-root curve."),
    ] = None,
    absolute: Annotated[
        bool, Option("--absolute", help="Match the curve's size too, and not only its shape.")
    ] = False,
    free: Annotated[
        str, Option(help="What to search: m, or m,tau,beta; if anchored, y,exponent,decay.")
    ] = "m",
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
    match = qrjax.match_impact(
        market, ordering.order(market), paths,
        target=target, absolute=absolute, free=free, observe=observe, **running.options,
    )  # fmt: skip
    kernel = match.market.kernel
    fields = {"market": market.label, "m": match.m, "tau": kernel.tau, "beta": kernel.beta}
    fields |= match.parameters | assumed(match)
    fields |= {"mse": match.mse, "intervals": match.intervals, "problems": match.problems}
    with showing(repr(match), fields, as_json):
        save_market(match.market, output)
        if plot:
            save_figure(match.plot(), plot)
