"""Fit (τ, β, m) by maximum likelihood, and say how far the answer can be trusted."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from qrjax._host.display import Displayed, Lines
from qrjax._host.figures import BLUE, GREEN, finish, new_figure, set_log_scales
from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax._host.progress import progress_bar
from qrjax.data.opening import open_for
from qrjax.data.read_options import ReadOptions
from qrjax.errors import QrjaxError
from qrjax.estimation.stationary_state import resettled
from qrjax.experiment.assumptions import Assumption, Assumptions
from qrjax.market.loading import load
from qrjax.market.market import Market
from qrjax.model.events import ASK_TRADE, BID_TRADE
from qrjax.model.influences.decay_kernel import (
    CHECKED_TIMES,
    WIDE_HALF_LIVES,
    Kernel,
    power_law,
    rates_of,
    smooth_weights,
)
from qrjax.paper.feedback.flows import ChunkStore, TradeFlows, papers_model
from qrjax.paper.feedback.identification import covariance_of, problems_of
from qrjax.paper.feedback.maximise import BOUNDS, Likelihood, in_pieces, maximise
from qrjax.paper.feedback.profile import Profile, profile_likelihood

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

DAYS_FOR_ROBUST_ERRORS = 20
FEWEST_TRADES = 30
_SAMPLE_ROWS = 250_000
"""Of trades, and of other events. The search starts on such a sample and ends on all the data."""


@dataclass(frozen=True, repr=False, eq=False)
class ImpactFit(Displayed):
    """The result of `fit_impact`. Dictionaries are keyed by `tau`, `beta`, `m` and so on."""

    market: Market
    """The paper's model whose feedback was fitted."""
    estimates: dict[str, float]
    """Of each parameter, with `tau` in seconds."""
    stderr: dict[str, float]
    """From the Hessian: 0 for a parameter held fixed, NaN where the top is not a proper peak."""
    robust_stderr: dict[str, float] | None
    """From the scatter of the days' gradients, given 20 days or more."""
    gain: float
    """In log-likelihood, over m = 0."""
    problems: tuple[str, ...]
    """Why the parameters are not identified, in words."""
    notes: tuple[str, ...]
    """Cautions that do not make the fit unidentified."""
    events: int
    """How many the likelihood used."""
    days: int
    """How many they came from."""
    _sample: TradeFlows

    @property
    def assumptions(self) -> Assumptions:
        """The model, which is the paper's, and what its fit warned of."""
        model = Assumption("model", "the paper's, whose feedback this is", {"model": "paper"})
        others = Assumptions.without_orders(self.market).without("model")
        return Assumptions((model, *others.entries))

    @property
    def identified(self) -> bool:
        """Whether the data pin the parameters down: there are no `problems`."""
        return not self.problems

    @property
    def kernel(self) -> Kernel:
        """The fitted kernel as it is simulated."""
        return Kernel.fit(self.estimates["tau"], self.estimates["beta"])

    @property
    def kernel_error(self) -> float:
        """The largest gap over an hour between the kernel that was fitted and the one simulated."""
        weights = np.asarray(smooth_weights(self.estimates["tau"], self.estimates["beta"]))
        fitted = np.exp(-np.outer(CHECKED_TIMES, rates_of(WIDE_HALF_LIVES))) @ weights
        return float(np.abs(fitted - self.kernel(CHECKED_TIMES)).max())

    def to_market(self, *, force: bool = False) -> Market:
        """The market with these parameters. Unidentified ones are refused unless you `force` it."""
        if self.problems and not force:
            raise QrjaxError(
                f"The impact parameters are not identified, so no model was written. "
                f"{self.problems[0]} To use them all the same, give --force."
            )
        values = dict(self.estimates)
        scale, market = values.pop("trade_scale", None), self.market
        if scale is not None:
            probabilities = market.probabilities.copy()
            probabilities[:, [BID_TRADE, ASK_TRADE]] *= scale
            probabilities /= probabilities.sum(1, keepdims=True)
            market = resettled(market, probabilities=probabilities)
        note = f"maximum likelihood on {self.events:,} events, gain {self.gain:.1f}"
        note += "" if self.identified else "; NOT identified"
        market = market.replace(provenance={**market.provenance, "impact": note})
        return market.with_impact(**values)

    def profile(self, points: int = 16) -> Profile:
        """The profile likelihood on `points` values of each of τ and β.

        Past 250,000 trades or other events it uses a sample.
        """
        points = arguments.count("points", points, most=1000)
        grids = (np.geomspace(*BOUNDS[name], points) for name in ("tau", "beta"))
        return profile_likelihood(self._sample, *grids)

    def to_frame(self) -> pd.DataFrame:
        """A row for each parameter."""
        columns = {"estimate": self.estimates, "stderr": self.stderr}
        if self.robust_stderr:
            columns["robust_stderr"] = self.robust_stderr
        return self.assumptions.label(pd.DataFrame(columns).rename_axis("parameter").reset_index())

    def plot(self) -> "Figure":
        """Draw the profile likelihood, and the fitted kernel beside the paper's."""
        verdict = "identified" if self.identified else "NOT identified"
        title = f"Impact likelihood for {self.market.label}: {verdict}"
        figure, axes = new_figure(title, self.assumptions.footnote(), panels=2)
        plot_profile_likelihood(self, axes[0])
        plot_kernel(self, axes[1])
        return figure

    def _display(self) -> tuple[str, Lines]:
        lines = []
        for name, value in self.estimates.items():
            error = "(held fixed)" if self.stderr[name] == 0 else f"± {self.stderr[name]:.2g}"
            if self.robust_stderr and self.stderr[name]:
                error += f" (by day ± {self.robust_stderr[name]:.2g})"
            unit = " s" if name == "tau" else ""
            lines.append((name, f"{value:.4g}{unit} {error}".replace("± nan", "(no error)")))
        lines += [
            ("gain over m = 0", f"{self.gain:.1f} in log-likelihood"),
            ("kernel", f"simulated within {self.kernel_error:.4f} of the one fitted"),
            ("verdict", "identified" if self.identified else "NOT identified"),
            *(("", text) for text in (*self.problems, *self.notes)),
        ]
        return (
            f"Impact fit for {self.market.label}: {self.events:,} events, {self.days} day(s)",
            lines,
        )


def plot_profile_likelihood(fit: ImpactFit, ax: "Axes") -> "Axes":
    """Draw the gain over m = 0 across τ and β with m profiled out, and the joint optimum.

    It draws `fit`, the result of `qrjax.fit_impact`, on `ax`, and returns `ax`.
    """
    profile = fit.profile()
    taus, betas = np.meshgrid(profile.taus, profile.betas, indexing="ij")
    contours = ax.contourf(taus, betas, profile.gain, levels=16, cmap="viridis")
    ax.figure.colorbar(contours, ax=ax, label="gain in log-likelihood")
    negative = profile.m < 0
    if negative.any():
        ax.plot(taus[negative], betas[negative], "_", color="silver", label="best m < 0")
    ax.plot(
        fit.estimates["tau"],
        fit.estimates["beta"],
        "*",
        color="red",
        markeredgecolor="white",
        markersize=15,
        clip_on=False,  # an optimum that is not identified often lies on the edge
        label="joint optimum",
    )
    set_log_scales(ax)
    finish(ax, "Profile likelihood", x="τ (seconds)", y="β")
    ax.legend(fontsize=8.5, loc="lower right")  # with a frame, to be legible on the contours
    return ax


def plot_kernel(fit: ImpactFit, ax: "Axes") -> "Axes":
    """Draw the fitted kernel as it is simulated, beside the paper's.

    It draws `fit`, the result of `qrjax.fit_impact`, on `ax`, and returns `ax`.
    """
    times = np.geomspace(0.01, 3600, 300)
    reference = power_law(times, 50, 1.5)
    ax.plot(times, reference, color=BLUE, label="reference: τ = 50 s, β = 1.5")
    kernel = fit.kernel
    label = f"fitted: τ = {kernel.tau:.3g} s, β = {kernel.beta:.3g}"
    ax.plot(times, kernel(times), color=GREEN, label=label)
    set_log_scales(ax, "x")
    return finish(ax, "Decay kernel", x="time since a trade (seconds)", y="G")


def fit_impact(
    data: Any,
    market: Market | PathLike,
    *,
    fixed: Mapping[str, float] | None = None,
    asymmetric: bool = False,
    refit_trade_rate: bool = False,
    **options: Unpack[ReadOptions],
) -> ImpactFit:
    """Maximise the paper's reduced log-likelihood jointly over τ, β and m.

    Args:
        data: Files or frames, as `qrjax.fit` takes them. Days stream through.
        market: Gives the event probabilities without feedback, and the MES. An anchored market has
            no feedback, so the paper's model is fitted to `data` in its place.
        fixed: Parameters to hold, as in `{"beta": 1.5}`. `tau` is in seconds.
        asymmetric: Fit `m` (after net buying) and `m_minus` (after net selling) separately.
        refit_trade_rate: Also fit `trade_scale`, a factor on the market's trade probabilities. If
            those were counted on the same data they already hold the feedback's extra trades, and m
            comes out too low. This removes part of that bias.
        **options: `symbol`, `hours`, `progress` and the rest of `qrjax.data.open_days`.

    Returns:
        The estimates with their errors, and whether the data identify them.
    """
    market = load(market)
    show = options.get("progress", False)
    names = ["tau", "beta", "m", *["m_minus"] * asymmetric, *["trade_scale"] * refit_trade_rate]
    held = _checked(fixed or {}, names)
    free = tuple(name for name in names if name not in held)
    days = open_for("paper", data, **options)
    market = papers_model(market, days)
    store = ChunkStore(days, market, show)
    if store.trades < FEWEST_TRADES:
        raise QrjaxError(
            f"Too little data: {store.trades} trades, and the likelihood needs at least "
            f"{FEWEST_TRADES}. Give more days, or a wider window with --hours."
        )
    sample = store.sample(_SAMPLE_ROWS, _SAMPLE_ROWS)
    full, rough = (Likelihood(pieces, free, held) for pieces in (store, in_pieces(sample)))

    with progress_bar("Maximising", 3, show=show) as advance:
        starts = _starts(sample, free, held)
        advance(1)
        tops = [maximise(rough, start, rough.total(start, 2)[2]) for start in starts]
        x = max(tops, key=lambda top: top[1])[0]
        advance(1)
        x, gain, converged = maximise(full, x, rough.total(x, 2)[2])
        _, gradients, hessians = full.derivatives(x, 2)

    estimates = {name: (held | dict(zip(free, x.tolist(), strict=True)))[name] for name in names}
    covariance = covariance_of(-hessians.sum(0))
    by_day = pd.DataFrame(gradients).groupby(np.array(store.day_of_chunk)).sum().to_numpy()
    robust = None
    if len(by_day) >= DAYS_FOR_ROBUST_ERRORS:
        robust = covariance @ (len(by_day) * np.atleast_2d(np.cov(by_day.T))) @ covariance

    def errors(covariance: np.ndarray) -> dict[str, float]:
        deviations = np.sqrt(np.diag(covariance)).tolist()
        return dict.fromkeys(names, 0.0) | dict(zip(free, deviations, strict=True))

    if refit_trade_rate:
        gain -= _gain_without_feedback(store, estimates, "trade_scale" in free)
    cautious = errors(covariance if robust is None else np.fmax(covariance, robust))
    return ImpactFit(
        market=market,
        estimates=estimates,
        stderr=errors(covariance),
        robust_stderr=None if robust is None else errors(robust),
        gain=float(gain),
        problems=problems_of(estimates, cautious, free, gain, converged),
        notes=() if refit_trade_rate else _trade_count_note(rough, estimates, store),
        events=store.events,
        days=len(by_day),
        _sample=sample,
    )


def _checked(fixed: Mapping[str, float], names: list[str]) -> dict[str, float]:
    if not isinstance(fixed, Mapping):
        raise QrjaxError(f'fixed must map names to values, as in {{"beta": 1.5}}; not {fixed!r}.')
    held = {}
    for name, value in fixed.items():
        name = arguments.choice("A fixed parameter", name, names)
        held[name] = value = (arguments.seconds if name == "tau" else arguments.ratio)(name, value)
        low, high = BOUNDS.get(name, (-np.inf, np.inf))
        if not low <= value <= high:
            raise QrjaxError(f"{name} must lie between {low:g} and {high:g}, not {value:g}.")
    if len(held) == len(names):
        raise QrjaxError("Every parameter is held fixed. Leave at least one to fit.")
    return held


def _starts(sample: TradeFlows, free: tuple[str, ...], held: dict[str, float]) -> list[np.ndarray]:
    """The best points of a coarse profile for each sign of m: L* has a kink between them."""
    taus = [held["tau"]] if "tau" in held else np.geomspace(0.5, 500, 7)
    betas = [held["beta"]] if "beta" in held else [0.5, 1.5, 4]
    coarse = profile_likelihood(sample, np.array(taus), np.array(betas))
    points = [
        {"tau": tau, "beta": beta, "m": m, "m_minus": m, "trade_scale": 1.0}
        for tau, beta, m in dict.fromkeys([coarse.best(1), coarse.best(-1)])
    ]
    return [np.array([point[name] for name in free]) for point in points]


def _gain_without_feedback(store: ChunkStore, estimates: dict[str, float], refit: bool) -> float:
    """What the trade scale gains by itself, with m = 0."""
    null = estimates | {name: 0.0 for name in ("m", "m_minus") if name in estimates}
    scale = np.array([null.pop("trade_scale")])
    likelihood = Likelihood(store, ("trade_scale",), null)
    value, _, hessian = likelihood.total(scale, 2)
    return maximise(likelihood, scale, hessian)[1] if refit else float(value)


def _trade_count_note(
    rough: Likelihood, values: dict[str, float], store: ChunkStore
) -> tuple[str, ...]:
    """The slope of L* in the trade scale is the count of trades seen less the count predicted."""
    surplus = -replace(rough, free=("trade_scale",), values=values).total(np.ones(1))[1][0]
    if abs(surplus) < max(4 * store.trades**0.5, 0.01 * store.trades):
        return ()
    return (
        f"With this feedback the model makes {surplus / store.trades:+.1%} trades against the "
        "data, which biases m. Give --refit-trade-rate to fit the trade rate as well.",
    )
