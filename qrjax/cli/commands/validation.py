"""The commands that judge a market: against data, and by trying to game it."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import qrjax
from qrjax.cli.data_options import DataOptions
from qrjax.cli.options import (
    ClockName,
    Files,
    Json,
    Model,
    Paths,
    Results,
    Running,
    Seed,
    SimulatedDays,
    Simulating,
    Threads,
    with_groups,
)
from qrjax.cli.output import assumed, check_output, note, showing, with_errors


@with_groups
def validate(
    model: Model,
    files: Files,
    *,
    output: Annotated[Path | None, Option("-o", "--output", help="Write the HTML report.")] = None,
    paths: SimulatedDays = None,
    audit: Annotated[bool, Option(help="Put the market's audit in the report.")] = True,
    reading: DataOptions,
    simulating: Simulating,
    as_json: Json = False,
) -> None:
    """Compare a market with real data, and write a report."""
    from qrjax.studies.validation.study import checked_paths

    checked_paths(paths)
    check_output(output, (".html", ".htm"), [*simulating.inputs(model), *reading.inputs(files)])
    market = simulating.market(model)
    days = reading.open(files, market)
    options: dict[str, Any] = {**simulating.options, "scheduler": reading.scheduler}
    result = qrjax.validate(market, days, paths, **options)
    fields = {
        "market": market.label,
        **result.description,
        "statistics": {name: x._asdict() for name, x in result.statistics.items()},
        "distances": {name: x._asdict() for name, x in result.distances.items()},
        "log_likelihood": result.log_likelihood,
    }
    with showing(repr(result), fields | assumed(result), as_json):
        if output:
            result.save_report(output, audit=audit and qrjax.audit(market, data=days, **options))
            note(f"Wrote {output}")


@with_groups
def compare(
    files: Files,
    *,
    recipes: Annotated[
        str, Option(help="Any of paper, total-volume, extended and anchored, with commas.")
    ] = "paper,extended,anchored",
    in_sample: Annotated[
        bool, Option("--in-sample", help="Fit and judge on the same data.")
    ] = False,
    paths: SimulatedDays = None,
    reading: DataOptions,
    seed: Seed = 0,
    clock: ClockName = "mixture",
    threads: Threads = None,
    results: Results,
) -> None:
    """Fit each kind of model to your data, and compare them.

    Each is fitted to the even 10-minute blocks, or those of --blocks, and judged on the others.
    """
    results.check(reading.inputs(files))
    result = qrjax.compare(
        files, recipes, paths,
        in_sample=in_sample, clock=clock, seed=seed, threads=threads,
        progress=True, **vars(reading),
    )  # fmt: skip
    fitted = {
        recipe: {
            "statistics": {name: x._asdict() for name, x in validation.statistics.items()},
            "lines_that_differ": result.lines_that_differ[recipe],
            "log_likelihood": validation.log_likelihood,
        }
        for recipe, validation in result.validations.items()
    }
    fields = {"held_out": result.held_out, "description": result.description, "recipes": fitted}
    results.deliver(result, fields | {"failures": result.failures})


@with_groups
def audit(
    model: Model,
    files: Annotated[
        list[str] | None, Argument(help="Real order book files, to see if an edge is real too.")
    ] = None,
    *,
    paths: Paths = 512,
    reading: DataOptions,
    running: Running,
    results: Results,
) -> None:
    """Try to make free money in a market, and say what it can be trusted for."""
    results.check([*running.inputs(model), *reading.inputs(files or [])])
    market = running.market(model)
    result = qrjax.audit(market, paths, data=reading.open_if_any(files, market), **running.options)
    fields = {"market": market.label, "passed": result.passed, "verdict": result.verdict}
    fields |= with_errors(thin_queue=result.thin_queue)
    fields["markouts"] = {
        x.name: with_errors(simulated=x.simulated, real=x.real) for x in result.edges if x.real
    }
    results.deliver(result, fields | {"checks": [x._asdict() for x in result.checks]})
