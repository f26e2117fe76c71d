"""The commands that price an order, find its schedule and measure its impact."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import qrjax
from qrjax._host.inputs import arguments
from qrjax.cli.flags import command, given
from qrjax.cli.options import (
    Files,
    Json,
    Lasting,
    Model,
    Observe,
    OrderDuration,
    Ordering,
    Paths,
    Plot,
    Reading,
    Reports,
    Results,
    Running,
    Side,
    Terms,
    UntilStderr,
)
from qrjax.cli.output import note, save_study, showing

if TYPE_CHECKING:
    from qrjax.execution.impact.study import ImpactStudy

ShareList = Annotated[
    list[int], Option("--shares", help="One order size or several, as in 10k,50k.")
]
DurationList = Annotated[
    list[str] | None,
    Option(
        "--duration",
        metavar="DURATION,...",
        help="How long the order trades, or for how many days. Give one or several, as in 5min,1h "
        "or 3d.",
    ),
]


@command(defaults_of="qrjax:costs")
def costs(
    model: Model,
    *,
    shares: ShareList,
    duration: DurationList = None,
    algorithm: Annotated[
        list[str] | None,
        Option(
            help="One or more names with commas, such as twap, vwap, pov, almgren-chriss (or "
            "is), passive and close. With a setting: pov:10%, almgren-chriss:0.01 (risk "
            "aversion), passive:5k (shares shown)."
        ),
    ] = None,
    side: Side = None,
    limit: Annotated[
        str | None,
        Option(help="A limit price, as in 27.05, or its distance from the mid, as in 10bps."),
    ] = None,
    paths: Paths = None,
    until_stderr: UntilStderr = None,
    terms: Terms,
    running: Running,
    results: Reports,
) -> None:
    """Price orders over sizes, durations and algorithms.

    To find the best schedule for one order, use `qrjax schedule`.
    """
    results.check(running.inputs(model))
    market = running.market(model)
    flags = given(
        duration=[x for text in duration or () for x in arguments.names("--duration", text)]
        or None,
        algorithm=",".join(algorithm) if algorithm else None,
        side=side,
        limit=limit,
        paths=paths,
        until_stderr=until_stderr,
        venue=terms.venue_for_orders(),
    )
    results.deliver(qrjax.costs(market, shares, **flags, **running.options))


@command(defaults_of="qrjax:schedule")
def schedule(
    model: Model,
    *,
    shares: Annotated[int, Option(help="The order's size in shares.")],
    duration: OrderDuration = None,
    risk_aversion: Annotated[
        float | None,
        Option(help="The weight of the cost's variance against its mean, in bps, as in 0.01."),
    ] = None,
    side: Side = None,
    paths: Paths = None,
    until_stderr: UntilStderr = None,
    terms: Terms,
    output: Annotated[
        Path | None,
        Option("-o", "--output", help="Write the child orders, for `impact --schedule`."),
    ] = None,
    plot: Plot = None,
    running: Running,
    as_json: Json = False,
) -> None:
    """Find an order's best schedule, and confirm it by simulation."""
    results = Results(output, plot, as_json)
    results.check(running.inputs(model))
    market = running.market(model)
    flags = given(
        duration=duration,
        risk_aversion=risk_aversion,
        side=side,
        paths=paths,
        until_stderr=until_stderr,
        venue=terms.venue_for_orders(),
    )
    results.deliver(qrjax.schedule(market, shares, **flags, **running.options))


@command(defaults_of="qrjax:basket")
def basket(
    orders: Annotated[
        Path,
        Argument(
            help="A table with a row for each order: symbol, side, a size as shares, notional or "
            "pct_adv, and either a model or price, tick, daily_volume, daily_volatility and depth. "
            "It may also have spread, duration, start, algorithm, limit, profile, hours, tz, "
            "close_share, overnight, multiplier, currency and fx_rate."
        ),
    ],
    *,
    correlation: Annotated[
        str | None, Option(help="The correlation between the returns of any two symbols.")
    ] = None,
    algorithm: Annotated[str | None, Option(help="The algorithm for rows that name none.")] = None,
    profile: Annotated[
        str | None, Option(help="The intraday profile for rows that name none: us, or a csv.")
    ] = None,
    paths: Paths = None,
    terms: Terms,
    lasting: Lasting,
    results: Reports,
) -> None:
    """Price a table of orders, with their total cost and risk."""
    results.check([orders, profile])
    flags = given(
        correlation=correlation,
        algorithm=algorithm,
        profile=profile,
        paths=paths,
        venue=terms.venue_for_orders(),
    )
    results.deliver(qrjax.basket(orders, **flags, **lasting.options))


@command(defaults_of="qrjax:tca")
def tca(
    fills: Annotated[
        Path,
        Argument(
            help="A table with a row for each fill: order_id, arrival_time, time, side, shares and "
            "price. It may also have symbol, broker, algorithm and other labels."
        ),
    ],
    files: Files,
    *,
    model: Annotated[
        str | None, Option(help="The market of the fills. By default it is fitted to the files.")
    ] = None,
    by: Annotated[
        str | None,
        Option(
            help="The columns to sum orders up by. By default, broker and algorithm if present."
        ),
    ] = None,
    paths: Annotated[
        int | None,
        Option(help="The simulated paths of each order. By default 32 to 256, as time allows."),
    ] = None,
    reading: Reading,
    lasting: Lasting,
    results: Reports,
) -> None:
    """Review your fills against the market's data and the model."""
    results.check([fills, model, *reading.inputs(files)])
    flags = given(model=model, by=by, paths=paths)
    results.deliver(qrjax.tca(fills, files, **flags, **(reading.options | lasting.options)))


@command(defaults_of="qrjax:impact")
def impact(
    model: Model,
    *,
    paths: Paths = None,
    until_stderr: UntilStderr = None,
    ordering: Ordering,
    observe: Observe = None,
    baseline: Annotated[bool | None, Option(help="Also run the order without feedback.")] = None,
    running: Running,
    results: Results,
) -> None:
    """Measure how an order moves the price, during and after it."""
    results.check([*running.inputs(model), ordering.schedule])
    market = running.market(model)
    flags = given(paths=paths, observe=observe, baseline=baseline, until_stderr=until_stderr)
    study = qrjax.impact(market, ordering.order(market), **flags, **running.options)
    if not (market.has_feedback or market.anchor) and running.impact_m is None:
        note(
            "This market has no feedback and no anchor, so impact is linear and does not revert. "
            "For costs, use an anchored market. For the paper's feedback, run match-impact."
        )
    results.deliver(study, _summary_with_curve(study))


@command()
def demo(
    model: Model = "msft-2012-anchored",
    *,
    output: Annotated[Path, Option("-o", "--output", help="The folder to write to.")] = Path(
        "qrjax-demo"
    ),
    paths: Paths = 2048,
    running: Running,
    as_json: Json = False,
) -> None:
    """Draw one large order's impact, by default on MSFT in 2012."""
    results = Results(output / "impact.csv", output / "impact.png")
    results.check(running.inputs(model))
    market = running.market(model)
    note(f"Buying a tenth of an hour's volume over 10 minutes on {market.label}.")
    study = qrjax.impact(market, **given(paths=paths), **running.options)
    with showing(study, as_json, _summary_with_curve(study)) as fields:
        if market.anchor:
            fields["anchored"] = study.to_dict()  # where the manual of 0.3 has these figures
        save_study(study, table=results.output, figure=results.plot)


def _summary_with_curve(study: "ImpactStudy") -> str:
    curve = study.to_frame().filter(regex="_(s|shares|ticks)$")  # the summary has the other columns
    rows = curve.iloc[::10].to_string(index=False, float_format="{:.3f}".format)
    return f"{study!r}\n\n{rows}"
