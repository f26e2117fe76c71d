"""Paths of a market that nobody trades in."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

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


@dataclass(frozen=True, repr=False)
class Simulation(Displayed):
    """The result of `simulate`. Prices are in ticks and sizes in shares."""

    market: Market
    """The market that it ran on."""
    duration: float
    """Of each path, in seconds."""
    seconds: float
    """Wall time, without compilation."""
    final: dict[str, np.ndarray]
    """For each path: its count of each kind of event, `volume`, `mid_change` and its last book."""
    recorded: Any = None
    """The columns of the time grid or the event table, if either was kept."""
    assumptions: Assumptions = field(default_factory=Assumptions)
    """The model, Y, and whatever else the result rests on."""

    @property
    def paths(self) -> int:
        """How many were run."""
        return len(self.final["mid_change"])

    @property
    def events(self) -> int:
        """On all paths together."""
        return int(self._events.sum())

    @property
    def events_per_hour(self) -> Estimate:
        """The mean over paths."""
        return mean_of(self._events * 3600 / self.duration)

    @property
    def event_shares(self) -> dict[str, Estimate]:
        """Of adds, cancels, trades and creates among all events."""
        return {kind: ratio_of(self.final[kind], self._events) for kind in KINDS}

    @property
    def mid_change_mean(self) -> Estimate:
        """From the start of a path to its end."""
        return mean_of(self.final["mid_change"])

    @property
    def mid_change_std(self) -> Estimate:
        """The deviation of that change over paths."""
        return deviation_of(self.final["mid_change"])

    @property
    def _events(self) -> np.ndarray:
        return np.stack([self.final[kind] for kind in KINDS]).sum(0, dtype=np.int64)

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
        """What was recorded: the event table, a row for each path and time, or a row a path."""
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
        speed = self.events / self.seconds / 1e6
        return f"{self.paths:,} paths of {show_duration(self.duration)} on {self.market.label}", [
            ("events an hour", f"{self.events_per_hour:,.0f}"),
            ("event mix", shares),
            ("volume an hour", f"{volume:,.0f} shares"),
            ("mid change, mean", f"{self.mid_change_mean:.3f} ticks"),
            ("mid change, std. dev.", f"{self.mid_change_std:.3f} ticks"),
            (
                "run",
                f"{self.events:,} events in {self.seconds:.2f} s ({speed:.1f} million a second)",
            ),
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
        paths: How many.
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
    market = experiment.market
    duration = experiment.duration
    paths = experiment.paths
    assumed = experiment.assumptions_without_orders()

    if (output is not None) + (lobster is not None) + (record != "final") > 1:
        raise QrjaxError("Choose one of record, output and lobster: each says what to keep.")
    if record == "events" or output is not None or lobster is not None:
        if record == "events":
            events = paths * market.events_per_hour * duration / 3600
            check_rows(events, "events", ", or stream them to a file with `output`")
        if lobster is not None:
            from qrjax.data.vendors.lobster_export import check_export

            check_export(paths, duration, market.tick)
        tables = EventTables(experiment, keeps_all=record == "events")
        table = _deliver(tables, market, output, lobster)
        return Simulation(market, duration, tables.seconds, tables.final.columns(), table, assumed)

    if record == "final":
        summary, seconds = experiment.run("Simulating", experiment.setup(), final_states)
        return Simulation(market, duration, seconds, summary.columns(), assumptions=assumed)

    times = grid_times(record, duration, paths, 'record (if not "final" or "events")')
    setup = experiment.setup(recorder=TimeGrid.at(times))
    summary, seconds = experiment.run("Simulating", setup, _with_grid)
    final = summary.columns()
    grid = {"path": np.repeat(np.arange(paths), len(times)), "time_s": np.tile(times, paths)}
    grid |= {name[5:]: final.pop(name).ravel() for name in list(final) if name.startswith("grid_")}
    return Simulation(market, duration, seconds, final, grid, assumed)


def _with_grid(paths: Path, lanes: range) -> Summary:
    summary, books = final_states(paths, lanes), paths.record.values
    columns = {"mid": books.mid} | book_columns(books)
    summary.rows |= {f"grid_{name}": [x] for name, x in columns.items()}
    return summary


def _deliver(
    tables: EventTables,
    market: Market,
    output: PathLike | None,
    lobster: PathLike | None,
) -> "pd.DataFrame | None":
    from qrjax.data import write_events, write_lobster
    from qrjax.data.table import unit_columns

    units = unit_columns(market.tick, market.mes, market.lot)
    if output is not None:
        write_events(tables.joined(units, _ROWS_A_WRITE), output, tick=market.tick, mes=market.mes)
    elif lobster is not None:
        write_lobster(iter(tables), lobster, tick=market.tick)
    else:
        (table,) = tables.joined(units)
        return table
    return None
