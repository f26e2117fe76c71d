"""Commands that judge, optimise and trace a strategy."""

import dataclasses
import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import qrjax
from qrjax._host.files import atomic_path
from qrjax._host.inputs import arguments
from qrjax.cli.data_options import DataOptions
from qrjax.cli.options import (
    Json,
    Length,
    Model,
    Paths,
    Plot,
    Results,
    Running,
    Simulating,
    UntilError,
    with_groups,
)
from qrjax.cli.output import (
    FIGURES,
    assumed,
    check_output,
    market_notes,
    note,
    save_figure,
    showing,
    with_errors,
)
from qrjax.cli.strategy_options import StrategyName, VenueOptions, named_strategy

if TYPE_CHECKING:
    from qrjax.studies import TapeCheck

RealFiles = Annotated[
    list[str] | None, Argument(help="Real order book files, on which to replay the strategy.")
]
Horizons = Annotated[
    list[float] | None,
    Option(help="The horizons of the markouts, as in 1s,10s,1min."),
    arguments.seconds,
]


@with_groups
def judge(
    model: Model,
    files: RealFiles = None,
    *,
    strategy: StrategyName,
    against: Annotated[str | None, Option(help="A second strategy to compare it with.")] = None,
    duration: Length = "1h",
    paths: Paths = 1000,
    until_stderr: UntilError = None,
    horizons: Horizons = None,
    terms: VenueOptions,
    reading: DataOptions,
    running: Running,
    results: Results,
) -> None:
    """Make a strategy's tear sheet, alone or beside another's."""
    results.check([*running.inputs(model), *reading.inputs(files or [])])
    market = running.market(model)
    sheet = qrjax.judge(
        market,
        named_strategy(strategy),
        duration,
        paths,
        against=named_strategy(against) if against else None,
        horizons=horizons,
        until_stderr=until_stderr,
        venue=terms.venue(),
        data=reading.open_if_any(files, market),
        **running.options,
    )
    tapes = _tapes(tape=sheet.tape, tape_against=sheet.other.tape if sheet.other else None)
    results.deliver(sheet, market_notes(market) | {"rows": sheet.rows} | tapes)


@with_groups
def optimise(
    model: Model,
    files: RealFiles = None,
    *,
    strategy: StrategyName,
    free: Annotated[
        list[str] | None,
        Option(
            metavar="KEY[=LOW:HIGH],...", help="The parameters to search. By default all floats."
        ),
    ] = None,
    duration: Length = "10min",
    paths: Paths = 2048,
    risk_aversion: Annotated[
        float, Option(help="The weight of the P&L's variance against its mean.")
    ] = 0.0,
    generations: Annotated[int, Option(help="The steps of the search.")] = 30,
    population: Annotated[int, Option(help="The candidates in each step.")] = 16,
    training_paths: Annotated[int, Option(help="The paths on which a candidate is tried.")] = 32,
    audit: Annotated[bool, Option(help="First check that no round trip pays.")] = True,
    horizons: Horizons = None,
    terms: VenueOptions,
    reading: DataOptions,
    output: Annotated[
        Path | None, Option("-o", "--output", help="Write the parameters found: .json.")
    ] = None,
    plot: Plot = None,
    running: Running,
    as_json: Json = False,
) -> None:
    """Search a strategy's parameters, and judge the best on unseen seeds."""
    import jax
    import numpy as np

    inputs = [*running.inputs(model), *reading.inputs(files or [])]
    check_output(output, (".json",), inputs)
    check_output(plot, FIGURES, inputs)
    market = running.market(model)
    result = qrjax.optimise(
        market,
        named_strategy(strategy),
        duration,
        paths,
        free=_bounds(free) if free else None,
        risk_aversion=risk_aversion,
        generations=generations,
        population=population,
        training_paths=training_paths,
        audit=audit,
        horizons=horizons,
        venue=terms.venue(),
        data=reading.open_if_any(files, market),
        **running.options,
    )
    found = jax.tree.map(lambda x: np.asarray(x).tolist(), dataclasses.asdict(result.strategy))
    fields = market_notes(market) | with_errors(
        before=result.before, after=result.after, gain=result.gain
    )
    fields |= _tapes(tape=result.tape) | assumed(result)
    exploits = None if result.exploits is None else [x.name for x in result.exploits]
    with showing(repr(result), fields | {"parameters": found, "exploits": exploits}, as_json):
        if output:
            with atomic_path(output) as scratch:
                scratch.write_text(json.dumps(found, indent=1), encoding="utf-8")
            note(f"Wrote {output}")
        if plot:
            save_figure(result.plot(), plot)


@with_groups
def trace(
    model: Model,
    *,
    strategy: StrategyName,
    duration: Length = "1min",
    path: Annotated[int, Option(help="The number of the path, from 0.")] = 0,
    terms: VenueOptions,
    running: Simulating,
    results: Results,
) -> None:
    """Replay one path of a strategy, with a log of all that happens."""
    results.check(running.inputs(model))
    market, own, venue = running.market(model), named_strategy(strategy), terms.venue()
    result = qrjax.trace(
        market, own, duration, path, venue=venue, clock=running.clock, seed=running.seed
    )
    frame = result.to_frame().loc[:, :"ask_price"]
    first = frame[(frame["who"] == "strategy") & (frame["what"] != "wake")].head(20)
    text = f"{result!r}\n\n{first.to_string(index=False)}" if len(first) else repr(result)
    results.deliver(result, {"market": market.label, "path": path, **result.counts}, text)


def _tapes(**checks: "TapeCheck | None") -> dict[str, Any]:
    fields = ("paid", "verdict", "agreement", "in_sample", "notes", "cannot_see", "rows")
    return {name: {x: getattr(own, x) for x in fields} for name, own in checks.items() if own}


def _bounds(terms: list[str]) -> dict[str, Any]:
    pairs = (item.partition("=") for term in terms for item in term.split(","))
    return {key.strip(): limits.split(":") if limits else None for key, _, limits in pairs}
