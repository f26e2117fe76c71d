"""Commands that turn data into event tables and markets."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import qrjax
from qrjax._host.inputs import arguments
from qrjax.cli.data_options import DataOptions
from qrjax.cli.options import Files, Json, Model, ModelFile, Multiplier, with_groups
from qrjax.cli.output import (
    TABLES,
    check_output,
    deliver_market,
    market_fields,
    note,
    save_market,
    show,
)


@with_groups
def events(
    files: Files,
    *,
    output: Annotated[Path, Option("-o", "--output", help="The event table: .parquet or .csv.")],
    reading: DataOptions,
    as_json: Json = False,
) -> None:
    """Turn order book files into one table of events."""
    check_output(output, TABLES, reading.inputs(files))
    days = reading.open(files)
    days.save(output)
    note(f"Wrote {output}")
    show(days.account, vars(days.account) | {"mes": days.mes, "tick": days.tick}, as_json)


@with_groups
def fit(
    files: Files,
    *,
    output: ModelFile,
    recipe: Annotated[
        str,
        Option(help="The model: anchored (for costs and P&L), paper, total-volume or extended."),
    ] = "anchored",
    components: Annotated[int, Option(help="The Gaussians in each mixture of waiting times.")] = 5,
    bic: Annotated[
        bool, Option("--bic", help="Also compare 1 to 8 components by their BIC.")
    ] = False,
    name: Annotated[str | None, Option(help="The market's name; by default the symbol.")] = None,
    multiplier: Multiplier = None,
    flat: Annotated[
        bool, Option("--flat", help="Fit no intraday profile, and no difference between days.")
    ] = False,
    reading: DataOptions,
    as_json: Json = False,
) -> None:
    """Fit a market to order book files."""
    from qrjax.calibration.fitting import RECIPES
    from qrjax.paper.mixture_bic import mixture_bic

    check_output(output, inputs=reading.inputs(files))
    days = reading.open(files, arguments.choice("recipe", recipe, RECIPES))
    note(days.account)
    market = qrjax.fit(
        days,
        recipe=recipe,
        components=components,
        name=name,
        multiplier=multiplier,
        shaped=not flat,
        scheduler=reading.scheduler,
        progress=True,
    )
    save_market(market, output)
    text = repr(market)
    fields = market_fields(market) | vars(days.account) | {"events": market.provenance["events"]}
    if bic:
        table = mixture_bic(days)
        text += "\n" + table.to_string(index=False, float_format="{:,.0f}".format)
        fields["bic"] = table.to_dict("records")
    show(text, fields, as_json)


def info(model: Model, as_json: Json = False) -> None:
    """Describe a market."""
    market = qrjax.load(model)
    show(repr(market), market_fields(market), as_json)


def import_params(
    folder: Annotated[Path, Argument(help="Holds qr_params/ and daily_estimates/params.json.")],
    output: ModelFile,
    tick: Annotated[float, Option(help="The tick, which the files do not give.")] = 0.01,
    price: Annotated[float, Option(help="The price at which paths start.")] = 30.0,
    as_json: Json = False,
) -> None:
    """Read a market from the csv files of the paper's C++ engine."""
    from qrjax.calibration import import_parameters

    check_output(output)
    market = import_parameters(folder, tick=tick, price=price)
    deliver_market(market, output, as_json)


def export_params(
    model: Model, output: Annotated[Path, Option("-o", "--output", help="The folder to write.")]
) -> None:
    """Write a market as csv files for the paper's C++ engine."""
    from qrjax.calibration import export_parameters

    export_parameters(model, output)
    note(f"Wrote {output}")
