"""The command that compares a market with data."""

from pathlib import Path
from typing import Annotated

from typer import Option

import qrjax
from qrjax.cli.options import Files, Json, Model, Reading, Simulating, with_groups
from qrjax.cli.output import check_output, note, show


@with_groups
def validate(
    model: Model,
    files: Files,
    *,
    output: Annotated[Path | None, Option("-o", "--output", help="Write the HTML report.")] = None,
    paths: Annotated[int | None, Option(help="Simulated days; 40 to 400 if not given.")] = None,
    reading: Reading,
    simulating: Simulating,
    as_json: Json = False,
) -> None:
    """Compare a market with real data, and write a report."""
    check_output(output, (".html", ".htm"), [model, *files])
    market = simulating.market(model)
    result = qrjax.validate(
        market, reading.open(files), paths, scheduler=reading.scheduler, **simulating.options
    )
    if output:
        result.save_report(output)
        note(f"Wrote {output}")
    fields = {
        "market": market.label,
        **result.description,
        "statistics": {name: x._asdict() for name, x in result.statistics.items()},
        "distances": {name: x._asdict() for name, x in result.distances.items()},
        "log_likelihood": result.log_likelihood,
    }
    show(repr(result), fields, as_json)
