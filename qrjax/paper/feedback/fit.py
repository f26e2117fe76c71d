"""Fit (τ, β, m) by maximum likelihood, and say how far the answer can be trusted."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Unpack

import numpy as np
import pandas as pd

from qrjax._host.display import Displayed, Lines
from qrjax._host.figures import BLUE, GREEN, finish, new_figure, set_log_scales
from qrjax._host.files import PathLike
from qrjax._host.inputs import arguments
from qrjax._host.json_values import Fields, json_object
from qrjax._host.progress import progress_bar
from qrjax.data.opening import open_for
from qrjax.data.options import ReadOptions
from qrjax.errors import QrjaxError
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
from qrjax.paper.feedback.likelihood import Profile, profile_likelihood
from qrjax.paper.feedback.maximise import BOUNDS, Likelihood, Matrix, Vector, in_pieces, maximise
from qrjax.paper.stationary_state import settle

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DAYS_FOR_ROBUST_ERRORS = 20
_FEWEST_TRADES = 30
_SAMPLE_ROWS = 250_000
"""The search starts on so many trades and so many other events, and ends on all the data."""


@dataclass(frozen=True, repr=False, eq=False)
class ImpactFit(Displayed):
    """The result of `fit_impact`. Dictionaries are keyed by `tau`, `beta`, `m` and so on."""

    market: Market
    """The paper's model whose feedback was fitted."""
    estimates: dict[str, float]
    """The value of each parameter, with `tau` in seconds."""
    stderr: dict[str, float]
    """Errors from the Hessian: 0 for a fixed parameter, NaN where the top is not a proper peak."""
    robust_stderr: dict[str, float] | None
    """Errors from the scatter of the days' gradients, given 20 days or more."""
    gain: float
    """The gain in log-likelihood over m = 0."""
    problems: tuple[str, ...]
    """Why the parameters are not identified, in words."""
    notes: tuple[str, ...]
    """Cautions that do not make the fit unidentified."""
    events: int
    """The number of events that the likelihood used."""
    days: int
    """The number of days that they came from."""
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
        """Give the market these parameters. Unidentified ones are refused unless you `force` it."""
        if self.problems and not force:
            raise QrjaxError(
                f"The impact parameters are not identified, so no model was written. "
                f"{self.problems[0]} To use them all the same, give --force."
            )
        market = self.market
        feedback = dict(self.estimates)
        trade_scale = feedback.pop("trade_scale", None)
        if trade_scale is not None:
            probabilities = market.probabilities.copy()
            probabilities[:, [BID_TRADE, ASK_TRADE]] *= trade_scale
            probabilities /= probabilities.sum(1, keepdims=True)
            market = settle(replace(market, probabilities=probabilities))
        note = f"maximum likelihood on {self.events:,} events, gain {self.gain:.1f}"
        if not self.identified:
            note += "; NOT identified"
        market = market.replace(provenance={**market.provenance, "impact": note})
        return market.with_impact(**feedback)

    def profile(self, points: int = 16) -> Profile:
        """Compute the profile likelihood on `points` values of each of τ and β.

        Past 250,000 trades or other events it uses a sample.
        """
        points = arguments.count("points", points, most=1000)
        taus = np.geomspace(*BOUNDS["tau"], points)
        betas = np.geomspace(*BOUNDS["beta"], points)
        return profile_likelihood(self._sample, taus, betas)

    def to_dict(self) -> Fields:
        """Give the figures as the plain values that `qrjax fit-impact --json` prints."""
        fields = {
            "market": self.market.label,
            **self.estimates,
            "stderr": self.stderr,
            "robust_stderr": self.robust_stderr,
            "gain": self.gain,
            "identified": self.identified,
            "problems": self.problems,
            "notes": self.notes,
            "kernel_error": self.kernel_error,
            "events": self.events,
            "days": self.days,
            "assumptions": self.assumptions,
        }
        return json_object(fields)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each parameter, with its estimate and its errors."""
        columns = {"estimate": self.estimates, "stderr": self.stderr}
        if self.robust_stderr:
            columns["robust_stderr"] = self.robust_stderr
        frame = pd.DataFrame(columns).rename_axis("parameter").reset_index()
        return self.assumptions.label(frame)

    def plot(self) -> "Figure":
        """Draw the profile likelihood, and the fitted kernel beside the paper's."""
        verdict = "identified" if self.identified else "NOT identified"
        title = f"Impact likelihood for {self.market.label}: {verdict}"
        figure, axes = new_figure(title, self.assumptions.footnote(), panels=2)
        plot_profile_likelihood(self, axes[0])
        plot_kernel(self, axes[1])
        return figure

    def _display(self) -> tuple[str, Lines]:
        lines = [(name, self._describe(name)) for name in self.estimates]
        lines += [
            ("gain over m = 0", f"{self.gain:.1f} in log-likelihood"),
            ("kernel", f"simulated within {self.kernel_error:.4f} of the one fitted"),
            ("verdict", "identified" if self.identified else "NOT identified"),
        ]
        lines += [("", text) for text in self.problems + self.notes]
        title = f"Impact fit for {self.market.label}: {self.events:,} events, {self.days} day(s)"
        return title, lines

    def _describe(self, name: str) -> str:
        unit = " s" if name == "tau" else ""
        estimate = f"{self.estimates[name]:.4g}{unit}"
        if self.stderr[name] == 0:
            return f"{estimate} (held fixed)"
        if np.isnan(self.stderr[name]):
            return f"{estimate} (no error)"
        by_day = f" (by day ± {self.robust_stderr[name]:.2g})" if self.robust_stderr else ""
        return f"{estimate} ± {self.stderr[name]:.2g}{by_day}"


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
    data: object,
    market: Market | PathLike,
    *,
    fixed: Mapping[str, float] | None = None,
    asymmetric: bool = False,
    refit_trade_rate: bool = False,
    **options: Unpack[ReadOptions],
) -> ImpactFit:
    """Maximise the paper's reduced log-likelihood jointly over τ, β and m.

        fit = qrjax.fit_impact("data/", "msft-2012", fixed={"beta": 1.5})
        market = fit.to_market()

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
    progress = options.get("progress", False)
    names = ["tau", "beta", "m"]
    if asymmetric:
        names.append("m_minus")
    if refit_trade_rate:
        names.append("trade_scale")
    held = _checked_fixed(fixed or {}, names)
    free = tuple(name for name in names if name not in held)

    days = open_for("paper", data, **options)
    market = papers_model(market, days)
    store = ChunkStore(days, market, progress)
    if store.trades < _FEWEST_TRADES:
        raise QrjaxError(
            f"Too little data: {store.trades} trades, and the likelihood needs at least "
            f"{_FEWEST_TRADES}. Give more days, or a wider window with --hours."
        )
    sample = store.sample(_SAMPLE_ROWS)
    on_sample = Likelihood(in_pieces(sample), free, held)
    on_all = Likelihood(store, free, held)

    with progress_bar("Maximising", 3, show=progress) as advance:
        starts = _starting_points(sample, free, held)
        advance(1)
        tops = [maximise(on_sample, start, on_sample.hessian(start)) for start in starts]
        start = max(tops, key=lambda top: top.gain).x
        advance(1)
        top = maximise(on_all, start, on_sample.hessian(start))
        by_chunk = on_all.derivatives(top.x)

    values = held | dict(zip(free, top.x.tolist(), strict=True))
    estimates = {name: values[name] for name in names}
    gain = top.gain
    notes: tuple[str, ...] = ()
    if refit_trade_rate:
        gain -= _gain_without_feedback(store, estimates, refit="trade_scale" in free)
    else:
        notes = _trade_count_notes(on_sample, estimates, store.trades)

    def standard_errors(covariance: Matrix) -> dict[str, float]:
        of_free = dict(zip(free, np.sqrt(np.diag(covariance)).tolist(), strict=True))
        return {name: of_free.get(name, 0.0) for name in names}

    covariance = _inverse_or_nan(-np.sum(by_chunk.hessian, axis=0))
    by_day = pd.DataFrame(by_chunk.gradient).groupby(np.array(store.day_of_chunk)).sum().to_numpy()
    robust_stderr = None
    larger_covariance = covariance
    if len(by_day) >= _DAYS_FOR_ROBUST_ERRORS:
        scatter = len(by_day) * np.atleast_2d(np.cov(by_day.T))
        sandwich = covariance @ scatter @ covariance
        robust_stderr = standard_errors(sandwich)
        larger_covariance = np.fmax(covariance, sandwich)

    problems = _identification_problems(estimates, standard_errors(larger_covariance), free, gain)
    if not top.converged:
        problems.append("The search did not converge.")
    return ImpactFit(
        market=market,
        estimates=estimates,
        stderr=standard_errors(covariance),
        robust_stderr=robust_stderr,
        gain=gain,
        problems=tuple(problems),
        notes=notes,
        events=store.events,
        days=len(by_day),
        _sample=sample,
    )


def _checked_fixed(fixed: object, names: list[str]) -> dict[str, float]:
    if not isinstance(fixed, Mapping):
        raise QrjaxError(f'fixed must map names to values, as in {{"beta": 1.5}}; not {fixed!r}.')
    held = {}
    for typed_name, typed_value in fixed.items():
        name = arguments.choice("A fixed parameter", typed_name, names)
        if name == "tau":
            value = arguments.seconds(name, typed_value)
        else:
            value = arguments.ratio(name, typed_value)
        low, high = BOUNDS.get(name, (-np.inf, np.inf))
        if not low <= value <= high:
            raise QrjaxError(f"{name} must lie between {low:g} and {high:g}, not {value:g}.")
        held[name] = value
    if len(held) == len(names):
        raise QrjaxError("Every parameter is held fixed. Leave at least one to fit.")
    return held


def _starting_points(
    sample: TradeFlows, free: tuple[str, ...], held: dict[str, float]
) -> list[Vector]:
    """Take the best point of a coarse profile for each sign of m, since L* has a kink between."""
    taus = np.array([held["tau"]]) if "tau" in held else np.geomspace(0.5, 500, 7)
    betas = np.array([held["beta"]]) if "beta" in held else np.array([0.5, 1.5, 4])
    coarse = profile_likelihood(sample, taus, betas)
    distinct = dict.fromkeys([coarse.best(1), coarse.best(-1)])
    starts = []
    for tau, beta, m in distinct:
        point = {"tau": tau, "beta": beta, "m": m, "m_minus": m, "trade_scale": 1.0}
        starts.append(np.array([point[name] for name in free]))
    return starts


def _gain_without_feedback(store: ChunkStore, estimates: dict[str, float], *, refit: bool) -> float:
    """Find what the trade scale gains by itself, with m = 0."""
    held = {"tau": estimates["tau"], "beta": estimates["beta"], "m": 0.0}
    likelihood = Likelihood(store, ("trade_scale",), held)
    scale = np.array([estimates["trade_scale"]])
    if refit:
        return maximise(likelihood, scale, likelihood.hessian(scale)).gain
    gain, _ = likelihood.value_and_gradient(scale)
    return gain


def _trade_count_notes(
    likelihood: Likelihood, estimates: dict[str, float], trades: int
) -> tuple[str, ...]:
    """Say so if the fitted model makes clearly more or fewer trades than the data has."""
    # The slope of L* in the trade scale is the count of trades seen less the count predicted.
    of_scale = Likelihood(likelihood.pieces, ("trade_scale",), estimates)
    _, slope = of_scale.value_and_gradient(np.ones(1))
    surplus = -slope[0]
    if abs(surplus) < max(4 * trades**0.5, 0.01 * trades):
        return ()
    return (
        f"With this feedback the model makes {surplus / trades:+.1%} trades against the "
        "data, which biases m. Give --refit-trade-rate to fit the trade rate as well.",
    )


def _inverse_or_nan(information: Matrix) -> Matrix:
    """Invert the information matrix if it is positive definite, whatever the parameters' units."""
    unit = 1 / np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-300))
    scaled = information * np.outer(unit, unit)
    if not np.isfinite(scaled).all() or np.linalg.eigvalsh(scaled)[0] < 1e-10:
        return np.full_like(information, np.nan)
    return np.linalg.inv(scaled) * np.outer(unit, unit)


def _identification_problems(
    estimates: dict[str, float], errors: dict[str, float], free: tuple[str, ...], gain: float
) -> list[str]:
    """Give each reason, in words, why the data do not pin the estimates down."""
    from scipy.stats import chi2

    problems = []
    gain_by_chance = chi2.ppf(0.99, len(free)) / 2
    if gain < gain_by_chance:
        problems.append(
            f"The data do not tell the feedback from none: the gain is {gain:.1f}, and chance "
            f"alone can give {gain_by_chance:.1f}."
        )
    for name in free:
        value = estimates[name]
        if name in BOUNDS:
            log_distance_to_bound = np.abs(np.log(value / np.array(BOUNDS[name]))).min()
            if log_distance_to_bound < 0.02:
                problems.append(
                    f"{name} ended at a bound of the search, {value:.3g}: hold it fixed."
                )
            elif errors[name] > value / 2:
                problems.append(
                    f"{name} lies on a flat ridge: its standard error is over half its value. "
                    "Hold tau or beta fixed, or give more days."
                )
        elif value < 0:
            problems.append(
                f"{name} is negative: here trades follow trades, which is the opposite of the "
                "paper's mean-reverting feedback."
            )
        elif value < 2 * errors[name]:
            problems.append(f"{name} is within two standard errors of zero.")
    if np.isnan(list(errors.values())).any():
        problems.append("The likelihood is flat or has no proper peak here, so no errors exist.")
    return problems
