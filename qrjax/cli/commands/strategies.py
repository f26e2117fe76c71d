"""The commands that judge, sweep, optimise and trace a strategy."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import qrjax
from qrjax._host.files import atomic_path
from qrjax._host.inputs import arguments
from qrjax.cli.flags import command, given
from qrjax.cli.options import (
    InOneMarket,
    Json,
    Model,
    PathDuration,
    Paths,
    Plot,
    Reading,
    Results,
    Running,
    Terms,
    UntilStderr,
)
from qrjax.cli.output import FIGURES, check_output, note, save_study, showing
from qrjax.cli.strategy_text import Grid, read_bounds, read_grid, read_strategy
from qrjax.errors import QrjaxError

StrategyName = Annotated[
    str,
    Option(
        help="The strategy: signal, imbalance, market-maker, or your own as FILE.py:NAME. "
        "Parameters follow after commas, as in imbalance,threshold=0.9."
    ),
]
RealFiles = Annotated[
    list[str] | None, Argument(help="Real order book files, on which to replay the strategy.")
]
Horizons = Annotated[
    list[float] | None,
    Option(help="The horizons of the markouts, as in 1s,10s,1min."),
    arguments.seconds,
]


@command(defaults_of="qrjax:judge")
def judge(
    model: Model,
    files: RealFiles = None,
    *,
    strategy: StrategyName,
    against: Annotated[str | None, Option(help="A second strategy to compare it with.")] = None,
    duration: PathDuration = None,
    paths: Paths = None,
    until_stderr: UntilStderr = None,
    horizons: Horizons = None,
    terms: Terms,
    reading: Reading,
    running: Running,
    results: Results,
) -> None:
    """Make a strategy's tear sheet, alone or beside another's."""
    results.check([*running.inputs(model), *reading.inputs(files)])
    market = running.market(model)
    judged = read_strategy(strategy)
    flags = given(
        against=read_strategy(against) if against else None,
        duration=duration,
        paths=paths,
        until_stderr=until_stderr,
        horizons=horizons,
        venue=terms.venue(),
        data=reading.open_if_any(files, market),
    )
    results.deliver(qrjax.judge(market, judged, **flags, **running.options))


@command(defaults_of="qrjax:sweep")
def sweep(
    model: Model,
    # An option takes one word, so in `--grid a=1,2 b=3,4` the second term arrives here.
    more_grid: Annotated[list[str] | None, Argument(hidden=True)] = None,
    *,
    strategy: StrategyName,
    grid: Annotated[
        list[str] | None,
        Option(
            metavar="KEY=V1,V2",
            help="The values to try. A key is a parameter of the strategy, such as threshold, or "
            "one of latency, self_impact, y, m, tau, beta and signal_strength. max_inventory and "
            "order_size are in multiples of the market's median event size.",
        ),
    ] = None,
    duration: PathDuration = None,
    paths: Paths = None,
    until_stderr: UntilStderr = None,
    terms: Terms,
    running: Running,
    results: Results,
) -> None:
    """Run a strategy over a grid of parameters."""
    results.check(running.inputs(model))
    market = running.market(model)
    axes = read_grid([*(grid or ()), *(more_grid or ())])
    swept = read_strategy(strategy)
    _refuse_overridden_flags(axes, swept, terms, running)
    if results.plot and all(len(set(values)) < 2 for values in axes.values()):
        raise QrjaxError("--plot needs a grid key with two values or more.")
    flags = given(
        grid=axes, duration=duration, paths=paths, until_stderr=until_stderr, venue=terms.venue()
    )
    results.deliver(qrjax.sweep(market, swept, **flags, **running.options))


def _refuse_overridden_flags(
    grid: Grid, strategy: "qrjax.Strategy", terms: Terms, running: Running
) -> None:
    flag_of_key = {}
    if terms.latency is not None:
        flag_of_key["latency"] = "--latency"
    if terms.maker_fee:
        flag_of_key["maker_fee"] = "--maker-fee"
    if terms.taker_fee:
        flag_of_key["taker_fee"] = "--taker-fee"
    if running.impact_y is not None:
        flag_of_key["y"] = "--impact-y"
    if running.impact_m is not None:
        flag_of_key["m"] = "--impact-m"
    for key, flag in flag_of_key.items():
        if key in grid and key not in vars(strategy):  # a strategy's own parameter has precedence
            raise QrjaxError(f"The grid gives every value of {key}, so leave out {flag}.")


@command(defaults_of="qrjax:optimise")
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
    duration: PathDuration = None,
    paths: Paths = None,
    risk_aversion: Annotated[
        float | None, Option(help="The weight of the P&L's variance against its mean.")
    ] = None,
    generations: Annotated[int | None, Option(help="The steps of the search.")] = None,
    population: Annotated[int | None, Option(help="The candidates in each step.")] = None,
    training_paths: Annotated[
        int | None, Option(help="The paths on which a candidate is tried.")
    ] = None,
    audit: Annotated[bool | None, Option(help="First check that no round trip pays.")] = None,
    horizons: Horizons = None,
    terms: Terms,
    reading: Reading,
    output: Annotated[
        Path | None, Option("-o", "--output", help="Write the parameters found: .json.")
    ] = None,
    plot: Plot = None,
    running: Running,
    as_json: Json = False,
) -> None:
    """Search a strategy's parameters.

    The best of them is then judged on seeds that the search has not seen.
    """
    inputs = [*running.inputs(model), *reading.inputs(files)]
    check_output(output, (".json",), inputs)
    check_output(plot, FIGURES, inputs)
    market = running.market(model)
    start = read_strategy(strategy)
    flags = given(
        free=read_bounds(free) if free else None,
        duration=duration,
        paths=paths,
        risk_aversion=risk_aversion,
        generations=generations,
        population=population,
        training_paths=training_paths,
        audit=audit,
        horizons=horizons,
        venue=terms.venue(),
        data=reading.open_if_any(files, market),
    )
    result = qrjax.optimise(market, start, **flags, **running.options)
    with showing(result, as_json) as fields:
        if output:
            with atomic_path(output) as scratch:
                scratch.write_text(json.dumps(fields["parameters"], indent=1), encoding="utf-8")
            note(f"Wrote {output}")
        save_study(result, figure=plot)


@command(defaults_of="qrjax:trace")
def trace(
    model: Model,
    *,
    strategy: StrategyName,
    duration: PathDuration = None,
    path: Annotated[int | None, Option(help="The number of the path, from 0.")] = None,
    terms: Terms,
    simulating: InOneMarket,
    results: Results,
) -> None:
    """Replay one path of a strategy, and log all that happens."""
    results.check(simulating.inputs(model))
    market = simulating.market(model)
    flags = given(duration=duration, path=path, venue=terms.venue())
    result = qrjax.trace(market, read_strategy(strategy), **flags, **simulating.options)

    log = result.to_frame().loc[:, :"ask_price"]
    first_actions = log.query("who == 'strategy' and what != 'wake'").head(20)
    text = repr(result)
    if len(first_actions):
        text += "\n\n" + first_actions.to_string(index=False)
    results.deliver(result, text)
