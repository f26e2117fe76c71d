"""Paths of a market that nobody trades in."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple, Unpack

import numpy as np
from jaxtyping import Int64

from qrjax._host.display import Displayed, Lines
from qrjax._host.figures import BLUE, PATHS_SHOWN, finish, new_figure, time_unit
from qrjax._host.files import PathLike
from qrjax._host.inputs.arguments import Duration, show_duration
from qrjax._host.json_values import Fields, json_object
from qrjax.engine.record import TimeGrid
from qrjax.engine.running.columns import book_columns
from qrjax.engine.running.job import Summary
from qrjax.engine.setup import Path
from qrjax.errors import QrjaxError
from qrjax.experiment.accounts import Columns, pop_prefixed
from qrjax.experiment.assumptions import Assumptions
from qrjax.experiment.checks import check_rows, grid_times
from qrjax.experiment.estimates import Estimate, deviation_of, mean_of, ratio_of, with_stderr
from qrjax.experiment.event_tables import EventTables, final_states
from qrjax.experiment.experiment import Experiment, Options
from qrjax.experiment.options import USUAL, takes_options
from qrjax.market.market import Market
from qrjax.model.events import KINDS
from qrjax.model.numerics.time import NS_PER_SECOND

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ROWS_A_WRITE = 200_000
"""Events are streamed to a file in tables of about so many rows."""
_GRID = "grid_"
"""The prefix of those columns of a summary that belong to the time grid."""


@dataclass(frozen=True, repr=False)
class Simulation(Displayed):
    """The paths that `qrjax.simulate` ran. Prices are in ticks, and sizes are in shares."""

    market: Market
    """The market that was simulated."""
    duration: float
    """The length of each path, in seconds."""
    seconds: float
    """The wall time of the run, without compilation."""
    final: Columns
    """Each path's count of each kind of event, its `volume`, its `mid_change` and its last book."""
    recorded: "Columns | pd.DataFrame | None" = None
    """The columns of the time grid, or the event table, if either was kept."""
    assumptions: Assumptions = field(default_factory=Assumptions)
    """The model, Y, and whatever else the result rests on."""

    @property
    def paths(self) -> int:
        """The number of paths."""
        return len(self.final["mid_change"])

    @property
    def events(self) -> int:
        """The number of events on all paths together."""
        return int(self._events_by_path.sum())

    @property
    def events_per_hour(self) -> Estimate:
        """The mean number of events in an hour of a path."""
        return mean_of(self._events_by_path * 3600 / self.duration)

    @property
    def event_shares(self) -> dict[str, Estimate]:
        """The shares of adds, cancels, trades and creates among all events."""
        return {kind: ratio_of(self.final[kind], self._events_by_path) for kind in KINDS}

    @property
    def mid_change_mean(self) -> Estimate:
        """The mean change of the mid from the start of a path to its end."""
        return mean_of(self.final["mid_change"])

    @property
    def mid_change_std(self) -> Estimate:
        """The standard deviation of the mid's change from the start of a path to its end."""
        return deviation_of(self.final["mid_change"])

    @property
    def _events_by_path(self) -> Int64[np.ndarray, " paths"]:
        return np.stack([self.final[kind] for kind in KINDS]).sum(axis=0, dtype=np.int64)

    def to_dict(self) -> Fields:
        """Give the figures as the plain values that `qrjax simulate --json` prints."""
        shares = self.event_shares
        fields = {
            "market": self.market.label,
            "paths": self.paths,
            "events": self.events,
            "seconds": self.seconds,
            "event_shares": {kind: share.value for kind, share in shares.items()},
            "event_shares_stderr": {kind: share.stderr for kind, share in shares.items()},
            **with_stderr(
                events_per_hour=self.events_per_hour,
                mid_change_mean=self.mid_change_mean,
                mid_change_std=self.mid_change_std,
            ),
            "assumptions": self.assumptions,
        }
        return json_object(fields)

    def to_frame(self) -> "pd.DataFrame":
        """Give the event table or the time grid if one was recorded, and else a row a path."""
        import pandas as pd

        if self.recorded is None:
            return self.assumptions.label(pd.DataFrame({"path": range(self.paths), **self.final}))
        if isinstance(self.recorded, dict):
            return self.assumptions.label(pd.DataFrame(self.recorded))
        events = pd.DataFrame(self.recorded)  # an event table has just the columns of its schema
        events.attrs["assumptions"] = dict(self.assumptions)
        return events

    def plot(self) -> "Figure":
        """Draw the distribution of the mid change, and the first paths if they were recorded."""
        has_paths = self.recorded is not None
        title = f"{self.paths:,} paths of {self.market.label}"
        figure, axes = new_figure(title, self.assumptions.footnote(), panels=2 if has_paths else 1)
        if has_paths:
            plot_mid_paths(self, axes[0])
        plot_mid_changes(self, axes[-1])
        return figure

    def _display(self) -> tuple[str, Lines]:
        volume = mean_of(self.final["volume"] * 3600 / self.duration)
        shares = ", ".join(f"{kind} {x:.2%}" for kind, x in self.event_shares.items())
        speed = f"{self.events / self.seconds / 1e6:.1f} million a second"
        title = f"{self.paths:,} paths of {show_duration(self.duration)} on {self.market.label}"
        return title, [
            ("events an hour", f"{self.events_per_hour:,.0f}"),
            ("event mix", shares),
            ("volume an hour", f"{volume:,.0f} shares"),
            ("mid change, mean", f"{self.mid_change_mean:.3f} ticks"),
            ("mid change, std. dev.", f"{self.mid_change_std:.3f} ticks"),
            ("run", f"{self.events:,} events in {self.seconds:.2f} s ({speed})"),
        ]


def plot_mid_paths(simulation: Simulation, ax: "Axes") -> "Axes":
    """Draw the mid of the first dozen paths in ticks, from a time grid or recorded events.

    It draws `simulation`, the result of `qrjax.simulate`, on `ax`, and returns `ax`.
    """
    if simulation.recorded is None:
        raise QrjaxError('No paths were recorded. Simulate with record="1s" or record="events".')
    frame = simulation.to_frame()
    if "day" in frame:  # an event table calls each path a day
        frame = frame.assign(path=frame["day"], time_s=frame["time_ns"] / NS_PER_SECOND)
    unit = time_unit(simulation.duration)
    for _, path in frame[frame["path"] < PATHS_SHOWN].groupby("path"):
        mid = (path["bid_price"] + path["ask_price"]).to_numpy() / 2
        ax.step(path["time_s"] / unit.seconds, mid - mid[0], linewidth=0.9)
    return finish(ax, "The first paths", x=f"time ({unit.name})", y="mid change (ticks)")


def plot_mid_changes(simulation: Simulation, ax: "Axes") -> "Axes":
    """Draw the histogram of the mid's change over a whole path, in ticks.

    It draws `simulation`, the result of `qrjax.simulate`, on `ax`, and returns `ax`.
    """
    changes = simulation.final["mid_change"]
    # The mid moves in half ticks, so each bin is whole ticks wide and no edge falls on a value.
    width = max(1, round(np.ptp(changes) / 40))
    edges = np.arange(np.floor(changes.min()) - 0.75, changes.max() + width, width)
    ax.hist(changes, edges.tolist(), color=BLUE, alpha=0.8)
    title = f"Final mid change: std {simulation.mid_change_std:.2f} ticks"
    return finish(ax, title, x="mid change (ticks)", y="paths")


@takes_options(*USUAL)
def simulate(
    market: Market | PathLike,
    duration: Duration = "1h",
    paths: int = 1000,
    *,
    record: Duration = "final",
    output: PathLike | None = None,
    lobster: PathLike | None = None,
    **options: Unpack[Options],
) -> Simulation:
    """Run independent paths of a market.

    Args:
        market: A market, a model file or a preset's name.
        duration: The length of each path.
        paths: How many paths to run.
        record: What to keep in memory: "final" states, all "events", or the book on a time grid,
            given by its step, as in "10s".
        output: Stream every event to this parquet or csv file, as an event table.
        lobster: Stream every event to this folder, as a LOBSTER pair for each path.

    Returns:
        Each path's final state, statistics with their errors, and whatever was recorded.

    >>> paths = simulate("msft-2012-anchored", "10s", paths=4, record="5s")
    >>> paths.to_frame()["time_s"].tolist()[:4]
    [0.0, 5.0, 10.0, 0.0]
    """
    experiment = Experiment.of(market, paths, options).lasting(duration, trades=False)
    assumptions = experiment.assumptions_without_orders()
    choices = [record != "final", output is not None, lobster is not None]
    if choices.count(True) > 1:
        raise QrjaxError("Choose one of record, output and lobster: each says what to keep.")

    if output is not None:
        kept = _stream_to_file(experiment, output)
    elif lobster is not None:
        kept = _stream_to_lobster(experiment, lobster)
    elif record == "events":
        kept = _keep_events(experiment)
    elif record == "final":
        kept = _keep_final_states(experiment)
    else:
        kept = _keep_grid(experiment, step=record)
    return Simulation(
        market=experiment.market,
        duration=experiment.duration,
        seconds=kept.seconds,
        final=kept.final,
        recorded=kept.recorded,
        assumptions=assumptions,
    )


# The five ways to run. Those that make event tables import `qrjax.data` late, since it is slow to
# load and the others have no need of it.


class _Kept(NamedTuple):
    """The fields of a `Simulation` that come from its run."""

    seconds: float
    final: Columns
    recorded: "Columns | pd.DataFrame | None" = None


def _keep_final_states(experiment: Experiment) -> _Kept:
    totals = experiment.run("Simulating", experiment.setup(), final_states)
    return _Kept(totals.seconds, totals.summary.columns())


def _keep_grid(experiment: Experiment, step: Duration) -> _Kept:
    paths = experiment.paths
    times = grid_times(step, experiment.duration, paths, 'record (if not "final" or "events")')
    setup = experiment.setup(recorder=TimeGrid.at(times))
    totals = experiment.run("Simulating", setup, _summarise_with_grid)

    final = totals.summary.columns()
    grid = {"path": np.repeat(np.arange(paths), len(times)), "time_s": np.tile(times, paths)}
    for name, by_path_and_time in pop_prefixed(final, _GRID).items():
        grid[name] = by_path_and_time.ravel()
    return _Kept(totals.seconds, final, recorded=grid)


def _summarise_with_grid(paths: Path, lanes: range) -> Summary:
    summary = final_states(paths, lanes)
    books = paths.record.values
    for name, column in {"mid": books.mid, **book_columns(books)}.items():
        summary.rows[_GRID + name] = [column]
    return summary


def _keep_events(experiment: Experiment) -> _Kept:
    from qrjax.data.table import unit_columns

    market = experiment.market
    events = experiment.paths * market.events_per_hour * experiment.duration / 3600
    check_rows(events, "events", ", or stream them to a file with `output`")
    tables = EventTables(experiment, keeps_all=True)
    (table,) = tables.joined(unit_columns(market.tick, market.mes, market.lot))
    return _Kept(tables.seconds, tables.final.columns(), recorded=table)


def _stream_to_file(experiment: Experiment, path: PathLike) -> _Kept:
    from qrjax.data import write_events
    from qrjax.data.table import unit_columns

    market = experiment.market
    tables = EventTables(experiment)
    units = unit_columns(market.tick, market.mes, market.lot)
    write_events(tables.joined(units, _ROWS_A_WRITE), path, tick=market.tick, mes=market.mes)
    return _Kept(tables.seconds, tables.final.columns())


def _stream_to_lobster(experiment: Experiment, folder: PathLike) -> _Kept:
    from qrjax.data.vendors.lobster_export import check_export, write_lobster

    tick = experiment.market.tick
    check_export(experiment.paths, experiment.duration, tick)
    tables = EventTables(experiment)
    write_lobster(iter(tables), folder, tick=tick)
    return _Kept(tables.seconds, tables.final.columns())
