"""The commands that make event tables: by simulation, or from order book files."""

from pathlib import Path
from typing import Annotated

from typer import Option

import qrjax
from qrjax.cli.flags import command, given
from qrjax.cli.options import Files, Json, Model, PathDuration, Paths, Reading, Running
from qrjax.cli.output import TABLES, check_output, note, save_table, show, showing
from qrjax.errors import QrjaxError


@command(defaults_of="qrjax:simulate")
def simulate(
    model: Model,
    *,
    duration: PathDuration = None,
    paths: Paths = None,
    output: Annotated[
        Path | None, Option("-o", "--output", help="Write every event: .parquet or .csv.")
    ] = None,
    every: Annotated[
        str | None,
        Option(
            metavar="DURATION", help="With -o, write the book at this interval in place of events."
        ),
    ] = None,
    lobster: Annotated[Path | None, Option(help="Write LOBSTER pairs to this folder.")] = None,
    running: Running,
    as_json: Json = False,
) -> None:
    """Simulate a market without any orders of yours."""
    if every and not output:
        raise QrjaxError("--every needs -o, the file to write the time grid to.")
    check_output(output, TABLES, running.inputs(model))
    flags = given(duration=duration, paths=paths, lobster=lobster)
    # Events are written as they are made. A grid is small, and is written at the end.
    recording = given(record=every) if every else given(output=output)
    result = qrjax.simulate(running.market(model), **flags, **recording, **running.options)
    with showing(result, as_json):
        if every and output:
            save_table(result.to_frame(), output)
        elif output or lobster:
            note(f"Wrote {output or lobster}")


@command()
def events(
    files: Files,
    *,
    output: Annotated[Path, Option("-o", "--output", help="The event table: .parquet or .csv.")],
    reading: Reading,
    as_json: Json = False,
) -> None:
    """Turn order book files into one table of events."""
    check_output(output, TABLES, reading.inputs(files))
    days = qrjax.data.open_days(files, **reading.options)
    days.save(output)
    note(f"Wrote {output}")
    show(days.account, days.to_dict(), as_json)
