"""The audit: what a market can be trusted for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Unpack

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
from qrjax.experiment.options import USUAL, DataOptions, read_options, takes_options
from qrjax.market.loading import load
from qrjax.market.market import Market
from qrjax.model.next_event.clocks import Clock
from qrjax.studies.audit import figures
from qrjax.studies.audit.blocks import block_checks
from qrjax.studies.audit.check import (
    BLOCKS,
    COSTS,
    FEWEST_PATHS,
    FORECASTS,
    ROUND_TRIPS,
    VARIANCE,
    Check,
    Trial,
)
from qrjax.studies.audit.costs import cost_checks
from qrjax.studies.audit.edges import Edge, explanation, measured_edges
from qrjax.studies.audit.forecaster import THIN_QUEUE
from qrjax.studies.audit.round_trips import round_trip_checks
from qrjax.studies.audit.search import VOLUMES, search_check
from qrjax.studies.audit.session import session_checks
from qrjax.studies.audit.variance import variance_checks

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

USES = {
    "optimising strategies": (ROUND_TRIPS, BLOCKS, FORECASTS),
    "comparing orders of other sizes, speeds and slicings": (COSTS,),
    "risk over 10 seconds to 30 minutes": (VARIANCE,),
}
"""What a market is good for if all checks of these topics pass."""


@dataclass(frozen=True, repr=False)
class Audit(Displayed):
    """The result of `audit`."""

    market: Market
    """The market that it ran on."""
    checks: tuple[Check, ...]
    """Every check that was made."""
    paths: int
    """For each check. Adversaries that trade many times a path get a quarter, or at least 64."""
    thin_queue: Estimate | None = None
    """The ticks a share that taking the thin queue earns, with no fees and no latency."""
    edges: tuple[Edge, ...] = ()
    """What each forecaster `earned`, and its markouts on `simulated` and `real` tapes."""
    has_data: bool = False
    """Whether it was given real data."""
    clock: str | Clock = "mixture"
    """The model of waiting times that it ran under."""

    @property
    def assumptions(self) -> Assumptions:
        """The model and Y, and what the market borrowed. Each check states its own fees."""
        return Assumptions.of(self.market, clock=self.clock).without("fees")

    @property
    def passed(self) -> bool:
        """Whether every check did."""
        return all(check.passed for check in self._judged)

    @property
    def verdict(self) -> list[str]:
        """What the market can be trusted for, and what not and why, in sentences."""
        sentences = []
        for use, topics in USES.items():
            checks = [check for check in self._judged if check.topic in topics]
            if not (failed := [check for check in checks if not check.passed]):
                sentences.append(f"Trust it for {use}: all {len(checks)} checks passed.")
                continue
            causes = " ".join(dict.fromkeys(check.cause for check in failed))
            sentences.append(
                f"Do not trust it for {use}: {len(failed)} of {len(checks)} checks failed. {causes}"
            )
        if all(check.passed for check in self._judged if check.topic == FORECASTS):
            sentences += explanation(self.edges, self.market)
        if self.has_data and (unjudged := [repr(x.name) for x in self.edges if x.real is None]):
            sentences.append(
                f"The tapes gave too few fills to compare {', '.join(unjudged)}. Such an edge is "
                "judged as it is without data."
            )
        if self.market.anchor:
            sentences.append(f"No audit can check the size of impact: {self.market.anchor.caveat}.")
        return sentences

    @property
    def _judged(self) -> tuple[Check, ...]:
        """The checks, and one of `thin_queue` if that figure was given without its own."""
        if self.thin_queue is None or any(check.name == THIN_QUEUE for check in self.checks):
            return self.checks
        return (*self.checks, Edge(THIN_QUEUE, False, self.thin_queue).check(self.market))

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
        """A row for each check."""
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
        lines = [
            (x.name, f"{'passed' if x.passed else 'FAILED'}: {x.finding}") for x in self._judged
        ]
        outcome = "passed" if self.passed else "FAILED"
        title = f"Audit of {self.market.label}, on {self.paths:,} paths a check: {outcome}"
        return title, lines + [("verdict", sentence) for sentence in self.verdict]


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
    data: Any = None,
    **options: Unpack[DataOptions],
) -> Audit:
    """Try to make free money in a market, and check its costs and its variance.

    A round trip fails if its mean P&L is over two standard errors above zero, before fees and
    without the spread that its passive fills earned. A block trader fails if it is so after a
    taker's fee of 0.3 ticks. A forecaster, which learns from the market's own events, fails if it
    earns more than real data explains. A market with a daily shape is audited at an average moment,
    and also across its open, its close and its sharpest change. A pass shows that these attempts
    failed, not that none can succeed.

    Args:
        market: A market, a model file or a preset's name.
        paths: For each check; at least 64.
        data: Real files or frames, as `qrjax.fit` takes them, on which the forecasters' cues are
            replayed. Without them, an edge is judged by what the fit noted of its own data.
        **options: With `data`: `hours`, `blocks` and the rest of `qrjax.data.open_days`.

    Returns:
        Each check, and a verdict on what the market can be trusted for.
    """
    given = load(market).drawn()
    market = given.at_time("average")
    trial = Trial.of(market, paths, options, least_paths=FEWEST_PATHS, checks_feedback=False)
    paths = trial.paths
    check_rows(len(VOLUMES) * paths, "results")
    if not min(market.events_per_hour, market.volume_per_hour) > 0:
        raise QrjaxError(f"{market.name} has no events or no trades, so there is nothing to audit.")
    days = _opened(data, market, options)
    checks: list[Check] = []
    edges: list[Edge] = []

    def forecast_checks(trial: Trial) -> list[Check]:
        edges.extend(measured_edges(trial, days))
        return [edge.check(market) for edge in edges]

    parts = (
        round_trip_checks,
        lambda x: [search_check(x)],
        block_checks,
        lambda x: session_checks(replace(x, market=given)),
        forecast_checks,
        cost_checks,
        variance_checks,
    )
    with progress_bar("Auditing", len(parts), show=trial.progress) as advance:
        for part in parts:
            checks += part(replace(trial, progress=False))
            advance(1)
    thin_queue = next(edge.earned for edge in edges if edge.name == THIN_QUEUE)
    has_data = days is not None
    return Audit(given, tuple(checks), paths, thin_queue, tuple(edges), has_data, trial.clock)


def _opened(data: Any, market: Market, options: DataOptions) -> Dataset | None:
    reading = read_options(options, has_data=data is not None)
    if data is None:
        return None
    days = open_for(market, data, **reading)
    check_units(days, market.tick, market.lot)
    return days
