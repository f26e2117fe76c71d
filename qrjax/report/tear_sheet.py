"""A strategy's tear sheet, with any second strategy in another colour."""

import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from qrjax._host.inputs.arguments import show_duration
from qrjax.report.style import (
    BLUE,
    GREY,
    ORANGE,
    costed,
    finish,
    line_with_band,
    new_figure,
    time_unit,
)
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
_FORMS = {"passive": "o-", "aggressive": "s--"}
_TAPES = {
    "passive": "passive fills",
    "aggressive": "aggressive fills",
    NET: "all fills, after fees",
}


def tear_sheet_figure(sheet: TearSheet) -> Figure:
    sheets = [(sheet, BLUE), *([(sheet.other, ORANGE)] if sheet.other else [])]
    names = " against ".join(str(x.strategy) for x, _ in sheets)
    figure, axes = new_figure(f"{names} on {costed(sheet.market)}", 3, 3 if sheet.tape else 2)
    table, pnl, law, drawdown, position, markouts, *tapes = axes
    unit, name = time_unit(sheet.duration)
    times = np.linspace(0, sheet.duration / unit, SHOWN + 1)
    for own, colour in sheets:
        for ax, paths in ((pnl, own.paths["pnl"]), (position, own.paths["position"])):
            low, median, high = np.quantile(paths, [0.05, 0.5, 0.95], axis=0)
            ax.plot(times, median, color=colour)
            ax.fill_between(times, low, high, color=colour, alpha=0.18, linewidth=0)
        plot_markouts(own, markouts, colour)
    _histograms(law, {colour: own.final["pnl"] for own, colour in sheets})
    _histograms(drawdown, {colour: own.paths["drawdown"] for own, colour in sheets})
    finish(pnl, "P&L: the median, and 5% to 95%", f"time ({name})", "currency")
    finish(position, "Position: the median, and 5% to 95%", f"time ({name})", "shares")
    finish(law, "Final P&L", "currency", "paths")
    finish(drawdown, "Largest drawdown", "currency", "paths")
    if sheet.other and (roles := sheet.markouts | sheet.other.markouts):  # colours tell whose
        keys = [markouts.plot([], _FORMS[role], color=GREY, ms=4)[0] for role in roles]
        markouts.legend(keys, list(roles), frameon=False, fontsize=8.5)
    _table(table, sheets)
    _tapes(tapes, [(own.tape, colour) for own, colour in sheets if own.tape])
    return figure


def tape_figure(check: TapeCheck) -> Figure:
    figure, axes = new_figure(
        f"Did the cues of {check.strategy} pay? {check.verdict.capitalize()}", 3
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
        ax.plot([], "x--", color=GREY, label="simulated tapes")
        ax.plot([], "o", color=GREY, label="real tape (hollow: too few)")
        _over_horizons(ax, f"On tapes that do not react: {name}", horizons)


def _histograms(ax: Axes, samples: dict[str, np.ndarray]) -> None:
    """By their colours, on the same bins."""
    edges = np.histogram_bin_edges(np.concatenate([*samples.values()]), 40).tolist()
    for colour, sample in samples.items():
        if np.ptp(sample):
            ax.hist(sample, edges, color=colour, alpha=0.55)
        else:
            ax.axvline(sample[0], color=colour)


def _table(ax: Axes, sheets: list[tuple[TearSheet, str]]) -> None:
    def write(x: float, row: float, text: str, colour: str = "black", align: str = "right") -> None:
        ax.text(
            x, 0.97 - row / 10, text, color=colour, ha=align, va="top", fontsize=9, parse_math=False
        )

    ax.axis("off")
    for column, (sheet, colour) in enumerate(sheets):
        statistics, x = sheet.statistics, 0.64 + 0.34 * column
        is_twin = column and type(sheet.strategy) is type(sheets[0][0].strategy)
        title = "the other" if is_twin else type(sheet.strategy).__name__
        write(x, 0, textwrap.shorten(title, 24), colour)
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
