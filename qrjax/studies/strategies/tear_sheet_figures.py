"""A strategy's tear sheet, with any second strategy in another colour."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from qrjax._host.drawing import figure_of
from qrjax._host.figures import (
    BLUE,
    GREY,
    ORANGE,
    finish,
    line_with_band,
    new_figure,
    time_unit,
)
from qrjax._host.inputs.arguments import show_duration
from qrjax.experiment.accounts import path_pnl
from qrjax.experiment.estimates import Estimate
from qrjax.studies.strategies.judging import SHOWN, TearSheet
from qrjax.studies.tape.check import TOO_FEW, TapeCheck
from qrjax.studies.tape.markouts import NET

_FIGURES = {
    "P&L a path": ("pnl", ",.2f"),
    "Sharpe ratio, a year": ("sharpe", ".1f"),
    "Loss of the worst 5%": ("expected_shortfall", ",.0f"),
    "Drawdown": ("drawdown", ",.1f"),
    "Inventory (shares)": ("inventory", ",.0f"),
    "Volume (shares)": ("volume", ",.0f"),
    "Fill rate": ("fill_rate", ".1%"),
}
_THIN, _FIRM_TICKS = 4, 0.15
"""A markout is thin if its error is so many times the usual one, and more than so many ticks."""
_FORMS = {"passive": "o-", "aggressive": "s--"}
_TAPES = {
    "passive": "passive fills",
    "aggressive": "aggressive fills",
    NET: "all fills, after fees",
}


@figure_of.register
def tear_sheet_figure(sheet: TearSheet) -> Figure:
    sheets = [(sheet, BLUE), *([(sheet.other, ORANGE)] if sheet.other else [])]
    names = " against ".join(str(x.strategy) for x, _ in sheets)
    figure, axes = new_figure(f"{names} on {sheet.market.label}", 3, 3 if sheet.tape else 2)
    table, pnl, final, drawdown, position, markouts, *tapes = axes
    unit, name = time_unit(sheet.duration)
    times = np.linspace(0, sheet.duration / unit, SHOWN + 1)
    for own, colour in sheets:
        for ax, paths in ((pnl, own.paths["pnl"]), (position, own.paths["position"])):
            low, median, high = np.quantile(paths, [0.05, 0.5, 0.95], axis=0)
            ax.plot(times, median, color=colour)
            ax.fill_between(times, low, high, color=colour, alpha=0.18, linewidth=0)
        plot_markouts(own, markouts, colour)
    _scale_to_the_firm(
        markouts, [x for own, _ in sheets for xs in own.markouts.values() for x in xs]
    )
    _histograms(final, {colour: path_pnl(own.final) for own, colour in sheets})
    _histograms(drawdown, {colour: own.paths["drawdown"] for own, colour in sheets})
    finish(pnl, "P&L at the mid: the median, and 5% to 95%", f"time ({name})", "currency")
    finish(position, "Position: the median, and 5% to 95%", f"time ({name})", "shares")
    finish(final, "Final P&L", "currency", "paths")
    finish(drawdown, "Largest drawdown", "currency", "paths")
    if sheet.other and (roles := sheet.markouts | sheet.other.markouts):  # colours tell whose
        keys = [markouts.plot([], _FORMS[role], color=GREY, ms=4)[0] for role in roles]
        markouts.legend(keys, list(roles), frameon=False, fontsize=8.5)
    _table(table, sheets)
    _tapes(tapes, [(own.tape, colour) for own, colour in sheets if own.tape])
    return figure


@figure_of.register
def tape_figure(check: TapeCheck) -> Figure:
    figure, axes = new_figure(
        f"Was {check.strategy} profitable on real data? {check.verdict.capitalize()}", 3
    )
    _tapes(axes, [(check, BLUE)])
    return figure


def plot_markouts(sheet: TearSheet, ax: Axes, colour: str = BLUE) -> Axes:
    """Draw the mid after a fill against its price, in ticks a share, with 95% bars.

    Args:
        sheet: The result of `qrjax.judge`.
        ax: The axes to draw on.
        colour: Of the lines.

    Returns:
        `ax`.
    """
    for role, markouts in sheet.markouts.items():
        mean, stderr = np.array(markouts).T
        form = _FORMS[role]
        ax.errorbar(sheet.horizons, mean, 1.96 * stderr, fmt=form, ms=4, color=colour, label=role)
    return _over_horizons(ax, "Markouts", sheet.horizons)


def _scale_to_the_firm(ax: Axes, estimates: Sequence[Estimate]) -> None:
    """Set the vertical axis by the better known markouts. One from a few fills may lie off it."""
    value, stderr = np.array(estimates, float).reshape(-1, 2).T
    if (known := np.isfinite(value + stderr)).any():
        firm = known & (stderr <= max(_THIN * np.quantile(stderr[known], 0.25), _FIRM_TICKS))
        low, high = (
            min((value - 2 * stderr)[firm].min(), 0),
            max((value + 2 * stderr)[firm].max(), 0),
        )
        margin = 0.15 * (high - low) or 0.1
        ax.set_ylim(low - margin, high + margin)


def _over_horizons(ax: Axes, title: str, horizons: Sequence[float]) -> Axes:
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.set_xlim(horizons[0] / 1.4, horizons[-1] * 1.4)
    ax.set_xscale("log")
    ax.set_xticks(horizons, list(map(show_duration, horizons)))
    ax.xaxis.set_minor_locator(NullLocator())
    return finish(ax, title, "time after the fill", "ticks a share")


def _tapes(axes: list[Axes], checks: list[tuple[TapeCheck, str]]) -> None:
    """Real markouts with 95% bars, over the band of the simulated ones. A panel for each role."""
    for ax, (role, name) in zip(axes, _TAPES.items(), strict=False):
        own = {colour: [x for x in check.findings if x.role == role] for check, colour in checks}
        if not (horizons := sorted({x.horizon for found in own.values() for x in found})):
            ax.text(0.5, 0.5, f"Next to no would-be {role} fills", color=GREY, ha="center")
            ax.axis("off")
            continue
        for i, (colour, found) in enumerate(own.items()):
            if found:
                mean, stderr = np.array([x.simulated for x in found]).T
                line_with_band(ax, horizons, mean, stderr, color=colour, ls="--", marker="x")
            for x in found:
                face, bar = "white" if x.outcome == TOO_FEW else colour, 1.96 * x.real.stderr
                ax.errorbar(x.horizon * 1.08**i, x.real.value, bar, fmt="o", color=colour, mfc=face)
        findings = [x for found in own.values() for x in found]
        real = [x.real for x in findings if x.outcome != TOO_FEW]
        _scale_to_the_firm(ax, [*real, *(x.simulated for x in findings)])
        ax.plot([], "x--", color=GREY, label="simulated events")
        ax.plot([], "o", color=GREY, label="real data (hollow: too few fills)")
        _over_horizons(ax, f"Replayed without impact: {name}", horizons)


def _histograms(ax: Axes, samples: dict[str, np.ndarray]) -> None:
    """By their colours, on the same bins. The outermost paths count in the end bins."""
    low, high = np.quantile(np.concatenate([*samples.values()]), [0.005, 0.995])
    edges = np.histogram_bin_edges([low, high], 40).tolist()
    for colour, sample in samples.items():
        if np.ptp(sample):
            ax.hist(sample.clip(low, high), edges, color=colour, alpha=0.55)
        else:
            ax.axvline(sample[0], color=colour)


def _heading(sheet: TearSheet, both: list[TearSheet]) -> str:
    """A strategy's class. Beside another of that class, also a parameter in which they differ."""
    own, lines = sheet.strategy, [type(sheet.strategy).__name__]
    if len(both) > 1 and type(both[0].strategy) is type(both[1].strategy):
        first, second = (vars(x.strategy) for x in both)
        names = [x for x in first if np.isscalar(first[x]) and first[x] != second[x]]
        ordinal = "the first" if sheet is both[0] else "the second"
        lines.append(f"{names[0]}={getattr(own, names[0])}" if names else ordinal)
    return "\n".join(x if len(x) <= 22 else f"{x[:21]}…" for x in lines)


def _table(ax: Axes, sheets: list[tuple[TearSheet, str]]) -> None:
    def write(x: float, row: float, text: str, colour: str = "black", align: str = "right") -> None:
        ax.text(
            x, 0.97 - row / 10, text, color=colour, ha=align, va="top", fontsize=9, parse_math=False
        )

    ax.axis("off")
    for column, (sheet, colour) in enumerate(sheets):
        statistics, x = sheet.statistics, 0.64 + 0.34 * column
        write(x, -0.7, _heading(sheet, [x for x, _ in sheets]), colour)
        for row, (name, form) in enumerate(_FIGURES.values(), 1):
            write(
                x,
                row,
                "none" if np.isnan(statistics[name].value) else format(statistics[name], form),
                colour,
            )
    for row, label in enumerate(_FIGURES, 1):
        write(0, row, label, align="left")
    if difference := sheets[0][0].difference:
        write(
            0,
            len(_FIGURES) + 1.3,
            f"Difference in P&L {difference.pnl:,.2f}, paired:\n{difference.verdict}",
            align="left",
        )
