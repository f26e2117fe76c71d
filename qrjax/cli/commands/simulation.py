"""Commands that simulate a market, alone or with a metaorder."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import qrjax
from qrjax.cli.options import (
    Json,
    Length,
    Model,
    Observe,
    Ordering,
    Paths,
    Results,
    Running,
    UntilError,
    with_groups,
)
from qrjax.cli.output import (
    TABLES,
    assumed,
    check_output,
    note,
    save_table,
    showing,
    with_errors,
)

if TYPE_CHECKING:
    from qrjax.execution.impact.curve import ImpactCurve
    from qrjax.execution.impact.study import ImpactStudy


@with_groups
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
    """Draw one large order's impact on a market fitted to MSFT in 2012, or on another."""
    results = Results(output / "impact.csv", output / "impact.png", as_json)
    results.check(running.inputs(model))
    market = running.market(model)
    note(f"Buying a tenth of an hour's volume over 10 minutes on {market.label}.")
    study = qrjax.impact(market, paths=paths, **running.options)
    text, fields = _report(study)
    results.deliver(study, fields | ({"anchored": fields} if market.anchor else {}), text)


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
    """Simulate a market without any orders of yours."""
    if every and not output:
        raise qrjax.QrjaxError("--every needs -o, the file to write the time grid to.")
    check_output(output, TABLES, running.inputs(model))
    keep: dict[str, Any] = {"record": every} if every else {"output": output}
    market = running.market(model)
    result = qrjax.simulate(market, duration, paths, lobster=lobster, **keep, **running.options)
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
    with showing(repr(result), fields | assumed(result), as_json):
        if every and output:
            save_table(result.to_frame(), output)
        elif output or lobster:
            note(f"Wrote {output or lobster}")


@with_groups
def impact(
    model: Model,
    *,
    paths: Paths = 10_000,
    until_stderr: UntilError = None,
    ordering: Ordering,
    observe: Observe = None,
    baseline: Annotated[bool, Option(help="Also run the order without feedback.")] = True,
    running: Running,
    results: Results,
) -> None:
    """Measure how a large order moves the price, during and after it."""
    results.check([*running.inputs(model), ordering.schedule])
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
    if not (market.has_feedback or market.anchor) and running.impact_m is None:
        note(
            "This market has no feedback and no anchor, so impact is linear and does not revert. "
            "For costs, use an anchored market. For the paper's feedback, run match-impact."
        )
    text, fields = _report(study)
    results.deliver(study, fields, text)


def _report(study: "ImpactStudy") -> tuple[str, dict[str, Any]]:
    """The text and the JSON fields."""
    fields = {"market": study.market.label, "order": repr(study.curve.order)} | _fields(study.curve)
    fields |= with_errors(cost_bps=study.cost_bps, cost_currency=study.cost_currency)
    if study.baseline:
        fields["without_feedback"] = _fields(study.baseline)
    if study.market.anchor:
        fields |= {"law_ticks": study.law, "size_of_impact": study.market.anchor.caveat}
        fields |= dict(zip(("low_bps", "high_bps"), study.range_bps, strict=True))
    frame = study.to_frame().filter(regex="_(s|shares|ticks)$")  # the summary has the rest
    rows = frame.iloc[::10].to_string(index=False, float_format="{:.3f}".format)
    return f"{study!r}\n\n{rows}", fields


def _fields(curve: "ImpactCurve") -> dict[str, Any]:
    return {
        "time_s": curve.times,
        "impact_ticks": curve.mean,
        "stderr_ticks": curve.stderr,
        "cost_deviation_ticks": curve.cost_deviation,
        "paths": curve.paths,
        "events": curve.events,
        "seconds": curve.seconds,
    } | with_errors(
        peak_ticks=curve.peak, share_left=curve.left, cost_ticks=curve.cost, exponent=curve.exponent
    )
