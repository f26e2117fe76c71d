"""The validation report: one HTML file with no script and nothing to fetch."""

import base64
import io
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING, TypeVar

from qrjax._host.display import Lines
from qrjax.studies.audit.study import Audit, audit_plots
from qrjax.studies.validation.figures import breakdowns, events, prices
from qrjax.studies.validation.scorecard import (
    CLOSE_VARIATION,
    DIFFERS,
    FEWEST_OBSERVATIONS,
    LINE_HEADER,
    MATCHES,
    VERDICT_COLOURS,
    Distance,
    Scorecard,
    line_cells,
    show_value,
    with_unit,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Result = TypeVar("Result")

SECTIONS = {
    "Events and trades": [
        events.plot_event_mix,
        events.plot_hourly_volume,
        events.plot_imbalance_before_trades,
        events.plot_spread_at_trades,
        events.plot_trade_sign_correlation,
        events.plot_order_flow_imbalance,
    ],
    "Prices": [
        prices.plot_volatility_by_horizon,
        prices.plot_realised_volatility,
        prices.plot_move_continuation,
        prices.plot_returns,
        prices.plot_returns_qq,
        prices.plot_responses,
    ],
    "From seconds to minutes": [
        prices.plot_mid_variance_ratios,
        prices.plot_volatility_clustering,
        prices.plot_activity_clustering,
        prices.plot_event_counts,
        prices.plot_move_against_volume,
        prices.plot_volume_slopes,
    ],
    "Timing": [
        events.plot_waiting_times,
        events.plot_latency_mode,
        events.plot_fast_and_slow_trades,
        events.plot_mixture_fits,
        events.plot_mixture_bic,
    ],
    "Queues and states": [
        events.plot_queue_sizes,
        events.plot_queue_survival,
        events.plot_state_counts,
        events.plot_state_probabilities,
        events.plot_state_waits,
    ],
    "The real data by period and by resting volume": [
        breakdowns.plot_probabilities_by_period,
        breakdowns.plot_waits_by_period,
        breakdowns.plot_probabilities_by_volume,
        breakdowns.plot_counts_by_volume,
        breakdowns.plot_waits_by_volume,
    ],
}

_COLOURS = VERDICT_COLOURS | {
    "passed": VERDICT_COLOURS[MATCHES],
    "failed": VERDICT_COLOURS[DIFFERS],
}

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
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(380px, 100%), 1fr)) }
img { width: 100% }
pre { background: #f6f6f6; padding: 1rem; white-space: pre-wrap; font-size: 13px }
"""

_VERDICT_KEY = f"""The band holds 95% of the model's own samples of this size, so a perfect model
still misses about one line in twenty. <b>Matches</b>: inside the band. <b>Close</b>: outside it,
but within a tenth of the real value (0.05 for correlations, responses and a move's repeating, 0.02
for trades at a wide spread, 0.2 for a forecast's slope, 0.15 ticks for its edge, and 0.1 for
markouts). <b>Differs</b>: neither. <b>Too little data</b>: under {FEWEST_OBSERVATIONS} independent
observations."""

_DISTANCE_KEY = f"""Each limit is the distance that the model's own samples stay under 95% of the
time. The verdict is on the total variation, and under {CLOSE_VARIATION} is close."""

_FIGURE_KEY = """A shaded band or an error bar holds 95% of simulated samples of the real data's
size. MES is the median event size, and δ is the market's latency."""


def report_page(validation: Scorecard, audit: Audit | None) -> str:
    """Write the HTML of the scorecard, any audit, and every figure."""
    title = escape(f"Validation of {validation.market.label}")
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{_STYLE}</style><h1>{title}</h1>",
        *_paragraphs([*validation.description.items(), *validation.assumptions.lines()]),
        *_scorecard_section(validation),
        *_distance_section(validation.distances),
    ]
    if audit:
        parts += _audit_section(audit)
    parts.append(f"<h2>Figures</h2><p>{_FIGURE_KEY}</p>")
    for heading, plots in SECTIONS.items():
        parts.append(f"<h3>{heading}</h3>{_images(plots, validation)}")
    parts.append(f"<h2>The market</h2><pre>{escape(repr(validation.market))}</pre></html>")
    return "\n".join(parts)


def _paragraphs(lines: Lines) -> list[str]:
    return [
        f"<p><b>{label.capitalize()}:</b> {escape(text.rstrip('.'))}.</p>" for label, text in lines
    ]


def _scorecard_section(validation: Scorecard) -> list[str]:
    header = [name.capitalize() for name in LINE_HEADER]
    return [
        "<h2>Scorecard</h2>",
        f"<p><b>{validation.summary.capitalize()}.</b> {_VERDICT_KEY}</p>",
        _table(header, map(line_cells, validation.statistics.values())),
        f"<p>Log-likelihood of an event's type and size: {validation.log_likelihood:.4f}.</p>",
    ]


def _distance_section(distances: Mapping[str, Distance]) -> list[str]:
    header = ["Distribution", "Total variation", "Limit", "Wasserstein-1", "Limit", "Verdict"]
    rows = [
        [
            with_unit(distance.label, distance.unit),
            show_value(distance.total_variation),
            show_value(distance.total_variation_limit),
            show_value(distance.wasserstein),
            show_value(distance.wasserstein_limit),
            distance.verdict,
        ]
        for distance in distances.values()
    ]
    return [
        "<h2>Distances between distributions</h2>",
        f"<p>{_DISTANCE_KEY}</p>",
        _table(header, rows),
    ]


def _audit_section(audit: Audit) -> list[str]:
    def outcome(passed: bool) -> str:
        return "passed" if passed else "failed"

    rows = [[check.name, check.finding, outcome(check.passed)] for check in audit.checks]
    return [
        f"<h2>Audit: {outcome(audit.passed)}</h2>",
        *(f"<p>{escape(sentence)}</p>" for sentence in audit.verdict),
        f'<div class="words">{_table(["Check", "Finding", "Verdict"], rows)}</div>',
        _images(audit_plots(audit), audit),
    ]


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Write a table in which the last cell of each row is a verdict, and has its colour."""
    names = "".join(f"<th>{name}</th>" for name in header)
    lines = [f"<tr>{names}</tr>"]
    for *cells, verdict in rows:
        data = "".join(f"<td>{escape(cell)}</td>" for cell in cells)
        lines.append(f'<tr>{data}<td style="background: {_COLOURS[verdict]}">{verdict}</td></tr>')
    return f'<div class="scroll"><table>{"".join(lines)}</table></div>'


def _images(plots: Iterable[Callable[[Result, "Axes"], "Axes"]], result: Result) -> str:
    # Unlike those of pyplot, these figures open no window and do not show in a notebook.
    from matplotlib.figure import Figure

    images = []
    for plot in plots:
        figure = Figure(figsize=(5.0, 3.7), layout="constrained")
        ax = plot(result, figure.subplots())
        png = io.BytesIO()
        figure.savefig(png, format="png", dpi=130)
        data = base64.b64encode(png.getvalue()).decode()
        images.append(f'<img alt="{escape(ax.get_title())}" src="data:image/png;base64,{data}">')
    return f'<div class="figures">{"".join(images)}</div>'
