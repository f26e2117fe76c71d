"""Commands that simulate a market, alone or with a metaorder."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import qrjax
from qrjax.cli.options import (
    Json,
    Length,
    Model,
    Ordering,
    Paths,
    Plot,
    Running,
    Table,
    UntilStderr,
    with_groups,
)
from qrjax.cli.output import (
    FIGURES,
    TABLES,
    check_output,
    note,
    save_figure,
    save_table,
    show,
    with_errors,
)

if TYPE_CHECKING:
    from qrjax.studies.impact import ImpactStudy
    from qrjax.studies.impact_curve import ImpactCurve


@with_groups
def demo(
    *,
    output: Annotated[Path, Option("-o", "--output", help="A folder.")] = Path("qrjax-demo"),
    paths: Paths = 16_384,
    running: Running,
    as_json: Json = False,
) -> None:
    """Run the paper's metaorder study on a preset, and draw it."""
    table, figure = output / "impact.csv", output / "impact.png"
    check_output(table)
    check_output(figure)
    note("Buying a tenth of an hour's volume over 10 minutes in a market fitted to MSFT in 2012.")
    study = qrjax.impact(running.market("msft-2012"), paths=paths, **running.options)
    _report(study, table, figure, as_json)


@with_groups
def simulate(
    model: Model,
    *,
    duration: Length = "1h",
    paths: Paths = 1000,
    output: Annotated[
        Path | None, Option("-o", "--output", help="Write every event: .parquet or .csv.")
    ] = None,
    every: Annotated[
        str | None, Option(help="With -o, write the book at this interval in place of events.")
    ] = None,
    lobster: Annotated[Path | None, Option(help="Write LOBSTER pairs to this folder.")] = None,
    running: Running,
    as_json: Json = False,
) -> None:
    """Run paths of a market that nobody trades in."""
    if every and not output:
        raise qrjax.QrjaxError("--every needs -o, the file to write the time grid to.")
    check_output(output, TABLES, [model])
    keep: dict[str, Any] = {"record": every} if every else {"output": output}
    market = running.market(model)
    result = qrjax.simulate(market, duration, paths, lobster=lobster, **keep, **running.options)
    if every and output:
        save_table(result.to_frame(), output)
    elif output or lobster:
        note(f"Wrote {output or lobster}")
    shares = result.event_shares
    fields = {
        "market": market.label,
        "paths": result.paths,
        "events": result.events,
        "seconds": result.seconds,
        "event_shares": {kind: share.value for kind, share in shares.items()},
        "event_shares_stderr": {kind: share.stderr for kind, share in shares.items()},
    } | with_errors(
        events_per_hour=result.events_per_hour,
        mid_change_mean=result.mid_change_mean,
        mid_change_std=result.mid_change_std,
    )
    show(repr(result), fields, as_json)


@with_groups
def impact(
    model: Model,
    *,
    paths: Paths = 10_000,
    until_stderr: UntilStderr = None,
    ordering: Ordering,
    observe: Annotated[
        str | None, Option(help="How long to watch (default six times the execution).")
    ] = None,
    baseline: Annotated[bool, Option(help="Also run the order without feedback.")] = True,
    output: Table = None,
    plot: Plot = None,
    running: Running,
    as_json: Json = False,
) -> None:
    """Measure a metaorder's mean impact and cost."""
    check_output(output, TABLES, [model, ordering.schedule or model])
    check_output(plot, FIGURES)
    market = running.market(model)
    order = ordering.order(market)
    study = qrjax.impact(
        market,
        order,
        paths,
        observe=observe,
        baseline=baseline,
        until_stderr=until_stderr,
        **running.options,
    )
    if not market.has_feedback and running.impact_m is None:
        note("This market has no feedback, so impact does not revert. Set m with match-impact.")
    _report(study, output, plot, as_json)


def _report(study: "ImpactStudy", table: Path | None, figure: Path | None, as_json: bool) -> None:
    frame = study.to_frame()
    if table:
        save_table(frame, table)
    if figure:
        save_figure(study.plot(), figure)
    fields = {"market": study.market.label, "order": repr(study.curve.order)} | _fields(study.curve)
    if study.baseline:
        fields["without_feedback"] = _fields(study.baseline)
    rows = frame.iloc[::10].to_string(index=False, float_format="{:.3f}".format)
    show(f"{study!r}\n\n{rows}", fields, as_json)


def _fields(curve: "ImpactCurve") -> dict[str, Any]:
    return {
        "time_s": curve.times,
        "impact_ticks": curve.mean,
        "stderr_ticks": curve.stderr,
        "paths": curve.paths,
        "events": curve.events,
        "seconds": curve.seconds,
    } | with_errors(
        peak_ticks=curve.peak, share_left=curve.left, cost_ticks=curve.cost, exponent=curve.exponent
    )
