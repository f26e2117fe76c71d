"""The commands that only the paper's model needs."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import qrjax
from qrjax._host.inputs import arguments
from qrjax.cli.flags import command, given
from qrjax.cli.options import Files, Json, Model, ModelFile, Plot, Reading
from qrjax.cli.output import (
    FIGURES,
    check_output,
    deliver_market,
    note,
    save_market,
    save_study,
    showing,
)

Held = Annotated[float | None, Option(help="Hold this parameter at a value."), arguments.ratio]


@command()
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
    reading: Reading,
    as_json: Json = False,
) -> None:
    """Fit the paper's impact feedback by maximum likelihood.

    Given an anchored market, it fits the paper's model to the files first. To fit an anchored
    market's own impact, use `qrjax fit-law`.
    """
    check_output(output, inputs=reading.inputs(files))
    check_output(plot, FIGURES)
    market = qrjax.load(model)
    fit = qrjax.fit_impact(
        reading.open(files, "paper"),
        market,
        fixed=given(tau=tau, beta=beta, m=m, m_minus=m_minus),
        asymmetric=asymmetric or m_minus is not None,
        refit_trade_rate=refit_trade_rate,
        progress=True,
    )
    with showing(fit, as_json) as fields:
        fields["written"] = False
        if output and (fit.identified or force):
            save_market(fit.to_market(force=force), output)
            fields["written"] = True
        elif output:
            note(f"{output} was NOT written, since the fit is not identified. --force writes it.")
        save_study(fit, figure=plot)


@command(defaults_of="qrjax.calibration:import_parameters")
def import_params(
    folder: Annotated[
        Path, Argument(help="The folder that holds qr_params/ and daily_estimates/params.json.")
    ],
    output: ModelFile,
    tick: Annotated[float | None, Option(help="The tick, which the files do not give.")] = None,
    price: Annotated[float | None, Option(help="The price at which paths start.")] = None,
    as_json: Json = False,
) -> None:
    """Read a market from the csv files of the paper's C++ engine."""
    check_output(output)
    market = qrjax.calibration.import_parameters(folder, **given(tick=tick, price=price))
    deliver_market(market, output, as_json)


@command()
def export_params(
    model: Model, output: Annotated[Path, Option("-o", "--output", help="The folder to write.")]
) -> None:
    """Write a market as csv files for the paper's C++ engine."""
    qrjax.calibration.export_parameters(model, output)
    note(f"Wrote {output}")
