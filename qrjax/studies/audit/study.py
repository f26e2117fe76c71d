"""The audit: what a market can be trusted for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Unpack

from qrjax._host.display import Displayed, Lines
from qrjax._host.figures import new_figure
from qrjax._host.files import PathLike
from qrjax._host.json_values import Fields, json_object
from qrjax._host.progress import progress_bar
from qrjax.data import Dataset
from qrjax.data.dataset import check_units
from qrjax.data.opening import open_for
from qrjax.errors import QrjaxError
from qrjax.experiment.assumptions import Assumptions
from qrjax.experiment.checks import check_rows
from qrjax.experiment.estimates import Estimate, with_stderr
from qrjax.experiment.experiment import Experiment
from qrjax.experiment.options import USUAL, DataOptions, read_options, takes_options
from qrjax.market.loading import load
from qrjax.market.market import Market
from qrjax.model.next_event.clocks import Clock
from qrjax.studies.audit import figures
from qrjax.studies.audit.blocks import check_block_traders
from qrjax.studies.audit.check import (
    BLOCKS,
    COSTS,
    FEWEST_PATHS,
    FORECASTS,
    ROUND_TRIPS,
    VARIANCE,
    Check,
)
from qrjax.studies.audit.close import check_close
from qrjax.studies.audit.costs import check_costs
from qrjax.studies.audit.edges import Edge, explain_best_edge, judge_edge, measure_edges
from qrjax.studies.audit.forecasters import THIN_QUEUE
from qrjax.studies.audit.round_trips import check_round_trips
from qrjax.studies.audit.search import VOLUMES, check_best_schedule
from qrjax.studies.audit.session import check_session
from qrjax.studies.audit.variance import check_variance

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_USES = {
    "optimising strategies": (ROUND_TRIPS, BLOCKS, FORECASTS),
    "comparing orders of other sizes, speeds and slicings": (COSTS,),
    "risk over 10 seconds to 30 minutes": (VARIANCE,),
}
"""A market can be trusted for each use if all checks of these topics pass."""

_STAGES = 7
"""The progress bar has a step for each group of checks that `audit` makes."""


@dataclass(frozen=True, repr=False)
class Audit(Displayed):
    """What `qrjax.audit` found. Printing it shows each check, and then the verdict."""

    market: Market
    """The market that was audited."""
    checks: tuple[Check, ...]
    """Every check that was made."""
    paths: int
    """The paths of a check. Adversaries that trade often on each get a quarter, or at least 64."""
    edges: tuple[Edge, ...] = ()
    """What each forecaster `earned`, and its markouts on `simulated` and `real` tapes."""
    has_data: bool = False
    """Whether the audit was given real data."""
    clock: str | Clock = "mixture"
    """The model of waiting times under which it ran."""

    @property
    def assumptions(self) -> Assumptions:
        """The model and Y, and what the market borrowed. Each check states its own fees."""
        return Assumptions.of(self.market, clock=self.clock).without("fees")

    @property
    def passed(self) -> bool:
        """Whether every check passed."""
        return all(check.passed for check in self.checks)

    @property
    def thin_queue(self) -> Estimate | None:
        """The ticks a share that taking the thin queue earns, with no fees and no latency."""
        return next((edge.earned for edge in self.edges if edge.name == THIN_QUEUE), None)

    @property
    def verdict(self) -> list[str]:
        """What the market can be trusted for, and what not and why, in sentences."""
        sentences = []
        for use, topics in _USES.items():
            checks = [check for check in self.checks if check.topic in topics]
            sentences.append(_verdict_on(use, checks))

        if all(check.passed for check in self.checks if check.topic == FORECASTS):
            explanation = explain_best_edge(self.edges, self.market)
            if explanation is not None:
                sentences.append(explanation)
        without_markouts = [repr(edge.name) for edge in self.edges if edge.real is None]
        if self.has_data and without_markouts:
            sentences.append(
                f"The tapes gave too few fills to compare {', '.join(without_markouts)}. Such an "
                "edge is judged as it is without data."
            )
        if self.market.anchor:
            sentences.append(f"No audit can check the size of impact: {self.market.anchor.caveat}.")
        return sentences

    def to_dict(self) -> Fields:
        """Give the findings as the plain values that `qrjax audit --json` prints."""
        markouts = {
            edge.name: with_stderr(simulated=edge.simulated, real=edge.real)
            for edge in self.edges
            if edge.simulated and edge.real
        }
        fields = {
            "market": self.market.label,
            "passed": self.passed,
            "verdict": self.verdict,
            "markouts": markouts,
            "checks": [check._asdict() for check in self.checks],
            "assumptions": self.assumptions,
        }
        if self.thin_queue is not None:
            fields |= with_stderr(thin_queue=self.thin_queue)
        return json_object(fields)

    def to_frame(self) -> "pd.DataFrame":
        """Give a table with a row for each check, and the fields of `Check` as its columns."""
        import pandas as pd

        return self.assumptions.label(pd.DataFrame(self.checks))

    def plot(self) -> "Figure":
        """Draw the P&L of each round trip, block trader and forecaster, and the variance ratios."""
        outcome = "passed" if self.passed else "failed"
        title = f"Audit of {self.market.label}: {outcome}"
        plots = audit_plots(self)
        figure, axes = new_figure(title, self.assumptions.footnote(), panels=len(plots), columns=2)
        for plot, ax in zip(plots, axes, strict=True):
            plot(self, ax)
        return figure

    def _display(self) -> tuple[str, Lines]:
        outcome = _outcome(self.passed)
        title = f"Audit of {self.market.label}, on {self.paths:,} paths a check: {outcome}"
        lines = [(x.name, f"{_outcome(x.passed)}: {x.finding}") for x in self.checks]
        lines += [("verdict", sentence) for sentence in self.verdict]
        return title, lines


def _outcome(passed: bool) -> str:
    return "passed" if passed else "FAILED"


def _verdict_on(use: str, checks: Sequence[Check]) -> str:
    """Say whether the checks that bear on a use allow it. Each cause of failure is given once."""
    failed = [check for check in checks if not check.passed]
    if not failed:
        return f"Trust it for {use}: all {len(checks)} checks passed."
    causes = " ".join(dict.fromkeys(check.cause for check in failed))
    return f"Do not trust it for {use}: {len(failed)} of {len(checks)} checks failed. {causes}"


def audit_plots(audit: Audit) -> list[Callable[[Audit, "Axes"], "Axes"]]:
    """List the plots of those topics for which an audit has checks."""
    plots = {
        ROUND_TRIPS: plot_round_trips,
        BLOCKS: plot_block_traders,
        FORECASTS: plot_edges,
        VARIANCE: plot_variance_ratios,
    }
    topics = {check.topic for check in audit.checks}
    return [plot for topic, plot in plots.items() if topic in topics]


def plot_round_trips(audit: Audit, ax: "Axes") -> "Axes":
    """Draw each round trip's P&L in ticks a share, ± two errors. Those that pay are red.

    It draws `audit`, the result of `qrjax.audit`, on `ax`, and returns `ax`.
    """
    return figures.draw_round_trips(ax, audit.checks)


def plot_block_traders(audit: Audit, ax: "Axes") -> "Axes":
    """Draw each block trader's P&L after fees in ticks a share, ± two errors. Profits are red.

    It draws `audit`, the result of `qrjax.audit`, on `ax`, and returns `ax`.
    """
    return figures.draw_block_traders(ax, audit.checks)


def plot_edges(audit: Audit, ax: "Axes") -> "Axes":
    """Draw what each forecaster earns, beside what the data pays. Unexplained edges are red.

    It draws `audit`, the result of `qrjax.audit`, on `ax`, and returns `ax`.
    """
    return figures.draw_edges(ax, audit.checks, audit.edges, audit.market)


def plot_variance_ratios(audit: Audit, ax: "Axes") -> "Axes":
    """Draw the variance a second over each horizon, against that over the shortest.

    It draws `audit`, the result of `qrjax.audit`, on `ax`, and returns `ax`.
    """
    return figures.draw_variance_ratios(ax, audit.checks, audit.market)


@takes_options(*USUAL, reads_data=True)
def audit(
    market: Market | PathLike,
    paths: int = 512,
    *,
    data: object = None,
    **options: Unpack[DataOptions],
) -> Audit:
    """Try to make free money in a market, and check its costs and its variance.

    A round trip fails if its mean P&L is over two standard errors above zero, before fees and
    without the spread that its passive fills earned. A block trader fails if it is so after a
    taker's fee of 0.3 ticks. A forecaster, which learns from the market's own events, fails if it
    earns more than real data explains. A market with a daily shape is audited at an average moment,
    and also across its open, its close and its sharpest change. Round trips also go through any
    closing auction. A pass shows that these attempts failed, not that none can succeed.

        result = qrjax.audit("msft-2012-anchored", paths=64)
        print(result.passed, *result.verdict)

    Args:
        market: A market, a model file or a preset's name.
        paths: How many paths each check runs. It must be at least 64.
        data: Real files or frames, as `qrjax.fit` takes them, on which the forecasters' cues are
            replayed. Without them, an edge is judged by what the fit noted of its own data.
        **options: With `data`: `hours`, `blocks` and the rest of `qrjax.data.open_days`.

    Returns:
        Each check, and a verdict on what the market can be trusted for.
    """
    given = load(market).drawn()
    average = given.at_time("average")
    experiment = Experiment.of(
        average, paths, options, least_paths=FEWEST_PATHS, checks_feedback=False
    )
    check_rows(len(VOLUMES) * experiment.paths, "results")
    if not (average.events_per_hour > 0 and average.volume_per_hour > 0):
        raise QrjaxError(
            f"{average.name} has no events or no trades, so there is nothing to audit."
        )
    days = _open_data(data, average, options)

    checks: list[Check] = []
    with progress_bar("Auditing", _STAGES, show=experiment.progress) as advance:
        experiment = replace(experiment, progress=False)  # this one bar stands for all the runs

        def finish_stage(found: Sequence[Check]) -> None:
            checks.extend(found)
            advance(1)

        finish_stage(check_round_trips(experiment))
        finish_stage([check_best_schedule(experiment)])
        finish_stage(check_block_traders(experiment))
        in_its_day = replace(experiment, market=given)
        finish_stage(check_session(in_its_day) + check_close(in_its_day))
        edges = measure_edges(experiment, days)
        finish_stage([judge_edge(edge, average) for edge in edges])
        finish_stage(check_costs(experiment))
        finish_stage(check_variance(experiment))

    return Audit(
        market=given,
        checks=tuple(checks),
        paths=experiment.paths,
        edges=tuple(edges),
        has_data=days is not None,
        clock=experiment.clock,
    )


def _open_data(data: object, market: Market, options: DataOptions) -> Dataset | None:
    # This comes first, since it refuses options of reading that came without data.
    reading = read_options(options, has_data=data is not None)
    if data is None:
        return None
    days = open_for(market, data, **reading)
    check_units(days, market.tick, market.lot)
    return days
