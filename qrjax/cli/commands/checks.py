"""The commands that check a market: against data, and by trying to game it."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import qrjax
from qrjax.cli.flags import command, given
from qrjax.cli.options import (
    Files,
    Json,
    Model,
    Paths,
    Reading,
    Results,
    Running,
    Sampling,
    Simulating,
)
from qrjax.cli.output import check_output, note, showing

SimulatedDays = Annotated[
    int | None, Option(help="The days to simulate. By default it is 40 to 400.")
]


@command(defaults_of="qrjax:validate")
def validate(
    model: Model,
    files: Files,
    *,
    output: Annotated[Path | None, Option("-o", "--output", help="Write the HTML report.")] = None,
    paths: SimulatedDays = None,
    audit: Annotated[bool, Option(help="Put the market's audit in the report.")] = True,
    reading: Reading,
    simulating: Simulating,
    as_json: Json = False,
) -> None:
    """Compare a market with real data, and write a report."""
    from qrjax.studies.validation.study import checked_paths

    checked_paths(paths)  # now, and not after the data has been read
    check_output(output, (".html", ".htm"), [*simulating.inputs(model), *reading.inputs(files)])
    market = simulating.market(model)
    days = reading.open(files, market)
    options = simulating.options | given(scheduler=reading.scheduler)
    result = qrjax.validate(market, days, **given(paths=paths), **options)
    with showing(result, as_json):
        if output:
            audited = qrjax.audit(market, data=days, **options) if audit else False
            result.save_report(output, audit=audited)
            note(f"Wrote {output}")


@command(defaults_of="qrjax:audit")
def audit(
    model: Model,
    files: Annotated[
        list[str] | None, Argument(help="Real order book files, to see if an edge is real too.")
    ] = None,
    *,
    paths: Paths = None,
    reading: Reading,
    running: Running,
    results: Results,
) -> None:
    """Try to make free money in a market.

    The verdict says what the market can be trusted for.
    """
    results.check([*running.inputs(model), *reading.inputs(files)])
    market = running.market(model)
    flags = given(paths=paths, data=reading.open_if_any(files, market))
    results.deliver(qrjax.audit(market, **flags, **running.options))


@command(defaults_of="qrjax:compare")
def compare(
    files: Files,
    *,
    recipes: Annotated[
        str | None, Option(help="Any of paper, total-volume, extended and anchored, with commas.")
    ] = None,
    in_sample: Annotated[
        bool, Option("--in-sample", help="Fit and judge on the same data.")
    ] = False,
    paths: SimulatedDays = None,
    reading: Reading,
    sampling: Sampling,
    results: Results,
) -> None:
    """Fit each kind of model to your data, and compare them.

    Each is fitted to the even 10-minute blocks, or those of --blocks, and judged on the others.
    """
    results.check(reading.inputs(files))
    flags = given(recipes=recipes, paths=paths, in_sample=in_sample)
    options = reading.options | sampling.options
    results.deliver(qrjax.compare(files, **flags, **options))
