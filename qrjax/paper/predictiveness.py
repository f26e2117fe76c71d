"""How well a signal forecasts the price that it helps to move."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Unpack

import numpy as np
from jaxtyping import Float64, PyTree

from qrjax._host.display import Displayed, Lines
from qrjax._host.figures import BLUE, ORANGE, draw_band, finish, new_figure, time_unit
from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import Duration, show_duration
from qrjax.engine.record import TimeGrid
from qrjax.engine.running.job import Summary
from qrjax.engine.setup import Path
from qrjax.engine.step import World
from qrjax.experiment.accounts import Columns
from qrjax.experiment.assumptions import Assumptions
from qrjax.experiment.checks import check_event_counter, check_rows
from qrjax.experiment.experiment import Experiment, Options
from qrjax.experiment.options import USUAL, takes_options
from qrjax.market.market import Market
from qrjax.market.requirements import require_open
from qrjax.model.influences.signal import OrnsteinUhlenbeck
from qrjax.model.numerics import Int, Scalar

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A path is looked at in even steps. After a warm-up, in which the flow builds up, each of its
# starting times is paired with each of the lags that make up the longest horizon.
_WARM_UP = 10
_STARTS = 80
_LAGS = 30

_RESAMPLES = 500


@dataclass(frozen=True, repr=False)
class Predictiveness(Displayed):
    """E[α · ΔP(h)] in ticks, with standard errors and 95% bands from resampling whole paths."""

    market: Market
    """The market that it ran on."""
    columns: Columns
    """The columns of `to_frame`."""
    assumptions: Assumptions = field(default_factory=Assumptions)
    """The model, Y, and whatever else the result rests on."""

    def to_frame(self) -> "pd.DataFrame":
        """Make a table with a row for each horizon, with feedback and without."""
        import pandas as pd

        return self.assumptions.label(pd.DataFrame(self.columns))

    def plot(self) -> "Figure":
        """Draw the mean against the horizon, with its band."""
        title = f"Signal predictiveness on {self.market.label}"
        figure, (ax,) = new_figure(title, self.assumptions.footnote())
        plot_predictiveness(self, ax)
        return figure

    def _name(self, *, feedback: bool) -> str:
        if self.market.anchor:
            return "mean"
        return "with feedback" if feedback else "without feedback"

    def _display(self) -> tuple[str, Lines]:
        horizons = self.columns["horizon_s"]
        lines = []
        for row in np.flatnonzero(horizons == horizons.max()):
            mean = self.columns["mean_ticks"][row]
            stderr = self.columns["stderr_ticks"][row]
            name = self._name(feedback=self.columns["feedback"][row])
            lines.append((name, f"{mean:.3f} ± {stderr:.3f} ticks"))
        return f"E[α·ΔP] over {show_duration(horizons.max())} on {self.market.label}", lines


def plot_predictiveness(result: Predictiveness, ax: "Axes") -> "Axes":
    """Draw E[α · ΔP(h)] in ticks against the horizon, with 95% bootstrap bands.

    Args:
        result: The result of `qrjax.predictiveness`.
        ax: The axes to draw on.

    Returns:
        `ax`.
    """
    frame = result.to_frame()
    unit = time_unit(frame["horizon_s"].max())
    for feedback, rows in frame.groupby("feedback"):
        colour = BLUE if feedback or result.market.anchor else ORANGE
        horizons = rows["horizon_s"] / unit.seconds
        label = result._name(feedback=bool(feedback))
        ax.plot(horizons, rows["mean_ticks"], color=colour, label=label)
        draw_band(ax, horizons, rows["low_ticks"], rows["high_ticks"], colour)
    return finish(ax, "With 95% bootstrap bands", x=f"horizon ({unit.name})", y="E[α · ΔP] (ticks)")


@takes_options("signal", *USUAL)
def predictiveness(
    market: Market | PathLike,
    horizon: Duration = "30min",
    paths: int = 2048,
    **options: Unpack[Options],
) -> Predictiveness:
    """Measure how a signal α forecasts the mid, E[α · ΔP(h)], with feedback and without.

        qrjax.predictiveness("pfe-like", "30min").plot()

    Each path lasts four horizons, and is averaged over many starting times. By default the
    signal is the forecast of the market's day, or else the paper's Ornstein-Uhlenbeck process.

    Args:
        market: A market, a model file or a preset's name.
        horizon: The longest h: seconds, or text such as "30min".
        paths: How many independent paths to run.

    Returns:
        The mean at each of 30 horizons, in ticks, with its error and band.
    """
    experiment = Experiment.of(market, paths, options, least_paths=2)
    market = experiment.market
    step = arguments.seconds("horizon", horizon) / _LAGS
    times = step * np.arange(_WARM_UP, _WARM_UP + _STARTS + _LAGS)
    require_open(market, times[-1])
    check_event_counter(market, times[-1])
    check_rows(experiment.paths * _LAGS, "products")

    experiment = replace(experiment.with_signal_of(), duration=times[-1])
    if experiment.signal is None:
        experiment = replace(experiment, signal=OrnsteinUhlenbeck())
    fair_unit = market.anchor.unit if market.anchor and not market.day else None
    summarise = partial(_summarise, fair_unit=fair_unit)

    variants = [market.with_impact(0), market] if market.has_feedback else [market]
    tables = []
    for variant in variants:
        setup = replace(experiment, market=variant).setup(recorder=TimeGrid.at(times, _view))
        summary = experiment.run("Forecasting", setup, summarise).summary
        table = {
            "feedback": np.full(_LAGS, variant.has_feedback),
            "horizon_s": step * np.arange(1, _LAGS + 1),
            **_bootstrap(summary.columns()["products"], experiment.seed),
        }
        tables.append(table)
    columns = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    return Predictiveness(market, columns, experiment.assumptions_without_orders())


class _Snapshot(NamedTuple):
    alpha: Scalar
    mid: Scalar
    fair_level: Int | None
    """The steps that the fair price has walked, if the market has one."""


def _view(world: World, agent: PyTree) -> _Snapshot:
    walk = world.influences.get("fair_price")
    return _Snapshot(world.alpha, world.book.mid, None if walk is None else walk.level)


def _summarise(paths: Path, lanes: range, *, fair_unit: float | None) -> Summary:
    """Average α · ΔP over each path's starting times, at each lag.

    `fair_unit` is the ticks in one step of a drawn fair price. No signal forecasts that, so its
    moves are only noise here, and are taken off.
    """
    snapshots = paths.record.values
    alpha = np.asarray(snapshots.alpha, float)[:, :_STARTS]
    mid = np.asarray(snapshots.mid, float)
    if fair_unit is not None:
        mid = mid - fair_unit * np.asarray(snapshots.fair_level, float)

    products = []
    for lag in range(1, _LAGS + 1):
        change = mid[:, lag : lag + _STARTS] - mid[:, :_STARTS]
        products.append(np.mean(alpha * change, axis=1))
    return Summary(rows={"products": [np.column_stack(products)]})


def _bootstrap(products: Float64[np.ndarray, "paths lags"], seed: int) -> Columns:
    """Give the mean at each lag, with its error and its 95% band from resampling whole paths."""
    rng = np.random.default_rng(seed)
    paths = len(products)
    means = [products[rng.integers(paths, size=paths)].mean(axis=0) for _ in range(_RESAMPLES)]
    low, high = np.quantile(means, [0.025, 0.975], axis=0)
    return {
        "mean_ticks": products.mean(axis=0),
        "stderr_ticks": np.std(means, axis=0),
        "low_ticks": low,
        "high_ticks": high,
    }
