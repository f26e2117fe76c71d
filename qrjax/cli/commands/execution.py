"""Commands that price an order and find its schedule."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import qrjax
from qrjax.cli.options import (
    ClockName,
    DurationList,
    Json,
    Length,
    Model,
    Paths,
    Plot,
    Results,
    Running,
    Seed,
    ShareList,
    Threads,
    UntilError,
    with_groups,
)
from qrjax.cli.output import (
    FIGURES,
    TABLES,
    assumed,
    check_output,
    market_notes,
    save_result,
    showing,
)
from qrjax.cli.strategy_options import VenueOptions

Side = Annotated[str, Option(help="The order's side: buy or sell.")]


@with_groups
def costs(
    model: Model,
    *,
    shares: ShareList,
    duration: DurationList = [600.0],  # noqa: B006
    algorithm: Annotated[
        list[str],
        Option(
            help="One or more of twap, vwap, pov, almgren-chriss and passive, with commas. With a "
            "setting: pov:10%, almgren-chriss:0.01 (risk aversion), passive:5k (shares shown)."
        ),
    ] = ["twap"],  # noqa: B006
    side: Side = "buy",
    limit: Annotated[
        str | None,
        Option(help="A limit price, as in 27.05, or its distance from the mid, as in 10bps."),
    ] = None,
    paths: Paths = 512,
    until_stderr: UntilError = None,
    terms: VenueOptions,
    running: Running,
    results: Results,
) -> None:
    """Price orders over sizes, durations and algorithms.

    To find the best schedule for one order, use `qrjax schedule`.
    """
    results.check(running.inputs(model))
    market, names = running.market(model), ",".join(algorithm)
    venue = terms.venue(races=False)
    result = qrjax.costs(
        market,
        shares,
        duration,
        names,
        paths,
        side=side,
        limit=limit,
        venue=venue,
        until_stderr=until_stderr,
        **running.options,
    )
    results.deliver(result, market_notes(market) | {"rows": result.rows})


@with_groups
def schedule(
    model: Model,
    *,
    shares: Annotated[int, Option(help="The order's size in shares.")],
    duration: Length = "10min",
    risk_aversion: Annotated[
        float,
        Option(help="The weight of the cost's variance against its mean, in bps, as in 0.01."),
    ] = 0.0,
    side: Side = "buy",
    paths: Paths = 1024,
    until_stderr: UntilError = None,
    terms: VenueOptions,
    output: Annotated[
        Path | None,
        Option("-o", "--output", help="Write the child orders, for `impact --schedule`."),
    ] = None,
    plot: Plot = None,
    running: Running,
    as_json: Json = False,
) -> None:
    """Find the best schedule for an order, and confirm it by simulation."""
    check_output(output, TABLES, running.inputs(model))
    check_output(plot, FIGURES)
    market, venue = running.market(model), terms.venue(races=False)
    result = qrjax.schedule(
        market,
        shares,
        duration,
        risk_aversion,
        paths,
        side=side,
        venue=venue,
        until_stderr=until_stderr,
        **running.options,
    )
    fields = (
        market_notes(market)
        | result.cost.row
        | assumed(result)
        | {
            "risk_aversion": result.risk_aversion,
            "twap_cost_bps": result.twap.bps.value,
            "twap_stderr_bps": result.twap.bps.stderr,
            "twap_deviation_bps": result.twap.deviation_bps.value,
            "gain_bps": result.gain_bps.value,
            "gain_bps_stderr": result.gain_bps.stderr,
            "confirmed": result.is_confirmed,
            "frontier": result.frontier_rows,
        }
    )
    with showing(repr(result), fields, as_json):
        save_result(result, output, plot)


@with_groups
def basket(
    orders: Annotated[
        Path,
        Argument(
            help="A table with a row for each order: symbol, side, a size as shares, notional or "
            "pct_adv, and either a model or price, tick, daily_volume, daily_volatility and depth. "
            "It may also have duration, start, algorithm, limit, profile, hours, multiplier, "
            "currency and fx_rate."
        ),
    ],
    *,
    correlation: Annotated[
        str, Option(help="The correlation between the returns of any two symbols.")
    ] = "0.3",
    algorithm: Annotated[str, Option(help="The algorithm for rows that name none.")] = "vwap",
    profile: Annotated[
        str | None, Option(help="The intraday profile for rows that name none: us, or a csv.")
    ] = None,
    paths: Paths = 64,
    terms: VenueOptions,
    seed: Seed = 0,
    clock: ClockName = "mixture",
    threads: Threads = None,
    results: Results,
) -> None:
    """Price a table of orders, and give the cost and the risk of them all."""
    results.check([orders, profile])
    result = qrjax.basket(
        orders,
        correlation,  # type: ignore[arg-type]
        paths,
        algorithm=algorithm,
        profile=profile,
        venue=terms.venue(races=False),
        clock=clock,
        seed=seed,
        threads=threads,
        progress=True,
    )
    results.deliver(result, {"total": result.total, "rows": result.rows})
