"""How well a signal forecasts the price that it helps to move."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from qrjax._host.display import Displayed, Lines
from qrjax._host.figures import BLUE, ORANGE, draw_band, finish, new_figure, time_unit
from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax._host.inputs.arguments import Duration, show_duration
from qrjax.engine.record import TimeGrid
from qrjax.engine.running.job import Summary
from qrjax.engine.setup import Path
from qrjax.engine.step import World
from qrjax.experiment.assumptions import Assumptions
from qrjax.experiment.checks import check_event_counter, check_rows
from qrjax.experiment.experiment import Experiment, Options
from qrjax.experiment.options import USUAL, takes_options
from qrjax.market.market import Market
from qrjax.market.requirements import require_open
from qrjax.model.influences.signal import OrnsteinUhlenbeck

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LAGS, _WARM_UP, _STARTS = 30, 10, 80
"""In steps of a thirtieth of the horizon. The warm-up lets the flow build up."""
_RESAMPLES = 500


@dataclass(frozen=True, repr=False)
class Predictiveness(Displayed):
    """E[α · ΔP(h)] in ticks, with standard errors and 95% bands from resampling whole paths."""

    market: Market
    """The market that it ran on."""
    columns: dict[str, np.ndarray]
    """Those of `to_frame`."""
    assumptions: Assumptions = field(default_factory=Assumptions)
    """The model, Y, and whatever else the result rests on."""

    def to_frame(self) -> "pd.DataFrame":
        """A row for each horizon, with feedback and without."""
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
        last = self.to_frame().groupby("feedback").last()
        return f"E[α·ΔP] over {show_duration(last['horizon_s'].max())} on {self.market.label}", [
            (
                self._name(feedback=bool(row.Index)),
                f"{row.mean_ticks:.3f} ± {row.stderr_ticks:.3f} ticks",
            )
            for row in last.itertuples()
        ]


def plot_predictiveness(result: Predictiveness, ax: "Axes") -> "Axes":
    """Draw E[α · ΔP(h)] in ticks against the horizon, with 95% bootstrap bands.

    It draws `result`, the result of `qrjax.predictiveness`, on `ax`, and returns `ax`.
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
    paths = experiment.paths
    step = arguments.seconds("horizon", horizon) / _LAGS
    times = step * np.arange(_WARM_UP, _WARM_UP + _STARTS + _LAGS)
    require_open(market, times[-1])
    check_event_counter(market, times[-1])
    check_rows(paths * _LAGS, "products")

    signal = experiment.signal or market.forecast or OrnsteinUhlenbeck()
    experiment = replace(experiment, signal=signal, duration=times[-1])
    summarise = partial(_products, market.anchor.unit if market.anchor and not market.day else None)

    parts = []
    for variant in [market.with_impact(0), market] if market.has_feedback else [market]:
        setup = replace(experiment, market=variant).setup(recorder=TimeGrid.at(times, _view))
        products = experiment.run("Forecasting", setup, summarise).summary.columns()["products"]
        rng = np.random.default_rng(experiment.seed)
        means = [products[rng.integers(paths, size=paths)].mean(0) for _ in range(_RESAMPLES)]
        low, high = np.quantile(means, [0.025, 0.975], axis=0)
        parts.append(
            {
                "feedback": np.full(_LAGS, variant.has_feedback),
                "horizon_s": step * np.arange(1, _LAGS + 1),
                "mean_ticks": products.mean(0),
                "stderr_ticks": np.std(means, axis=0),
                "low_ticks": low,
                "high_ticks": high,
            }
        )
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return Predictiveness(market, columns, experiment.assumptions_without_orders())


def _view(world: World, agent: Any) -> Any:
    walk = world.influences.get("fair_price")
    return world.alpha, world.book.mid, walk and walk.level


def _products(unit: float | None, paths: Path, lanes: range) -> Summary:
    alpha, mid, level = (np.asarray(x, float) for x in paths.record.values)
    if unit is not None:
        mid = mid - unit * level  # no signal forecasts the fair price, so it is only noise here
    changes = (mid[:, lag : lag + _STARTS] - mid[:, :_STARTS] for lag in range(1, _LAGS + 1))
    return Summary(
        rows={"products": [np.column_stack([(alpha[:, :_STARTS] * x).mean(1) for x in changes])]}
    )
