"""The validation report: one HTML file with no script and nothing to fetch."""

import base64
import io
from collections.abc import Callable, Iterable
from html import escape
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qrjax._host.figures import new_figure
from qrjax._host.files import PathLike, atomic_path
from qrjax.studies.audit.study import Audit, audit_plots
from qrjax.studies.validation.figures import breakdowns as b
from qrjax.studies.validation.figures import dynamics as d
from qrjax.studies.validation.figures import real_and_simulated as r
from qrjax.studies.validation.scorecard import short, with_unit
from qrjax.studies.validation.study import Validation

Plot = Callable[[Validation, Axes], Axes]

# fmt: off
SECTIONS: dict[str, list[Plot]] = {
    "Events and trades": [
        r.plot_event_mix, r.plot_hourly_volume, r.plot_imbalance_before_trades,
        r.plot_spread_at_trades, r.plot_trade_sign_correlation, r.plot_order_flow_imbalance],
    "Prices": [
        r.plot_volatility_by_horizon, r.plot_realised_volatility, r.plot_move_continuation,
        r.plot_returns, r.plot_returns_qq, r.plot_responses],
    "From seconds to minutes": [
        d.plot_mid_variance_ratios, d.plot_volatility_clustering, d.plot_activity_clustering,
        d.plot_event_counts, d.plot_move_against_volume, d.plot_volume_slopes],
    "Timing": [
        r.plot_waiting_times, r.plot_latency_mode, r.plot_fast_and_slow_trades,
        b.plot_mixture_fits, b.plot_mixture_bic],
    "Queues and states": [
        r.plot_queue_sizes, r.plot_queue_survival, r.plot_state_counts,
        r.plot_state_probabilities, r.plot_state_waits],
    "The real data by period and by resting volume": [
        b.plot_probabilities_by_period, b.plot_waits_by_period, b.plot_probabilities_by_volume,
        b.plot_counts_by_volume, b.plot_waits_by_volume],
}
_OVERVIEW = [
    r.plot_event_mix, r.plot_imbalance_before_trades, r.plot_waiting_times,
    r.plot_volatility_by_horizon, r.plot_trade_sign_correlation, r.plot_responses]
# fmt: on

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1d1d1f; background: #fff;
       max-width: 1240px; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2rem; border-bottom: 1px solid #ddd }
p { max-width: 62rem }
.scroll { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: .18rem .8rem; text-align: right; border-bottom: 1px solid #eee }
th:first-child, td:first-child, th:last-child, td:last-child { text-align: left }
.words td, .words th { text-align: left }
.matches, .passed { background: #dcf2e3 } .close { background: #fdf3cf }
.differs, .failed { background: #fadbd8 } .too { background: #ececec }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(380px, 100%), 1fr)) }
img { width: 100% }
pre { background: #f6f6f6; padding: 1rem; white-space: pre-wrap; font-size: 13px }
"""

_KEY = """The band holds 95% of the model's own samples of this size, so a perfect model still
misses about one line in twenty. <b>Matches</b>: inside the band. <b>Close</b>: outside it, but
within a tenth of the real value (0.05 for correlations and responses, 0.2 for a forecast's slope,
0.15 ticks for its edge, and 0.1 for markouts). <b>Differs</b>: neither.
<b>Too little data</b>: under 20 independent observations."""


def overview_figure(validation: Validation) -> Figure:
    figure, axes = new_figure(
        f"{validation.market.label}: {validation.summary}",
        validation.assumptions.footnote(),
        panels=6,
    )
    for plot, ax in zip(_OVERVIEW, axes, strict=True):
        plot(validation, ax)
    return figure


def write_report(validation: Validation, path: PathLike, audit: Audit | None) -> None:
    title = escape(f"Validation of {validation.market.label}")
    scores = (
        [
            with_unit(s.label, s.unit),
            short(s.real),
            short(s.simulated),
            f"{short(s.low)} to {short(s.high)}",
            s.verdict,
        ]
        for s in validation.statistics.values()
    )
    distances = (
        [with_unit(x.label, x.unit), *map(short, x[2:6]), x.verdict]
        for x in validation.distances.values()
    )
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{_STYLE}</style><h1>{title}</h1>",
        *(
            f"<p><b>{key.capitalize()}:</b> {escape(x)}.</p>"
            for key, x in validation.description.items()
        ),
        *(
            f"<p><b>{label.capitalize()}:</b> {escape(text.rstrip('.'))}.</p>"
            for label, text in validation.assumptions.lines()
        ),
        f"<h2>Scorecard</h2><p><b>{validation.summary.capitalize()}.</b> {_KEY}</p>",
        _table(["Statistic", "Real", "Simulated", "95% band", "Verdict"], scores),
        f"<p>Log-likelihood of an event's type and size: {validation.log_likelihood:.4f}.</p>",
        "<h2>Distances between distributions</h2><p>Each limit is the distance that the model's "
        "own samples stay under 95% of the time. The verdict is on the total variation, and under "
        "0.05 is close.</p>",
        _table(
            ["Distribution", "Total variation", "Limit", "Wasserstein-1", "Limit", "Verdict"],
            distances,
        ),
    ]
    if audit:
        parts += _audit_section(audit)
    for heading, plots in SECTIONS.items():
        images = "".join(_image(plot, validation) for plot in plots)
        parts.append(f'<h2>{heading}</h2><div class="figures">{images}</div>')
    parts.append(f"<h2>The market</h2><pre>{escape(repr(validation.market))}</pre></html>")
    with atomic_path(path) as scratch:
        scratch.write_text("\n".join(parts), encoding="utf-8", errors="replace")


def _audit_section(audit: Audit) -> list[str]:
    rows = ([x.name, x.finding, "passed" if x.passed else "failed"] for x in audit.checks)
    images = "".join(_image(plot, audit) for plot in audit_plots(audit))
    return [
        f"<h2>Audit: {'passed' if audit.passed else 'failed'}</h2>",
        *(f"<p>{escape(sentence)}</p>" for sentence in audit.verdict),
        f'<div class="words">{_table(["Check", "Finding", "Verdict"], rows)}</div>',
        f'<div class="figures">{images}</div>',
    ]


def _table(header: list[str], rows: Iterable[list[str]]) -> str:
    """The last cell of each row is a verdict."""
    lines = ["".join(f"<th>{name}</th>" for name in header)]
    for *cells, verdict in rows:
        line = "".join(f"<td>{escape(cell)}</td>" for cell in cells)
        lines.append(f'{line}<td class="{verdict.split()[0]}">{verdict}</td>')
    return f'<div class="scroll"><table><tr>{"</tr><tr>".join(lines)}</tr></table></div>'


def _image(plot: Callable[[Any, Axes], Axes], result: Validation | Audit) -> str:
    figure = Figure(figsize=(5.0, 3.7), layout="constrained")
    ax = plot(result, figure.subplots())
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=130)
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(ax.get_title())}" src="data:image/png;base64,{data}">'
