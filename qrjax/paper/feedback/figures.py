"""Figures of the impact likelihood."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from qrjax._host.drawing import figure_of
from qrjax._host.figures import BLUE, GREEN, finish, new_figure
from qrjax.model.influences.decay_kernel import power_law
from qrjax.paper.feedback.fit import ImpactFit


@figure_of.register
def impact_fit_figure(fit: ImpactFit) -> Figure:
    verdict = "identified" if fit.identified else "NOT identified"
    figure, axes = new_figure(f"Impact likelihood for {fit.market.label}: {verdict}", 2)
    plot_profile_likelihood(fit, axes[0])
    plot_kernel(fit, axes[1])
    return figure


def plot_profile_likelihood(fit: ImpactFit, ax: Axes) -> Axes:
    """Draw the gain over m = 0 across τ and β with m profiled out, and the joint optimum.

    It draws `fit`, the result of `qrjax.fit_impact`, on `ax`, and returns `ax`.
    """
    profile = fit.profile()
    filled = ax.contourf(profile.taus, profile.betas, profile.gain.T, levels=16, cmap="viridis")
    ax.figure.colorbar(filled, ax=ax, label="gain in log-likelihood")
    taus, betas = np.meshgrid(profile.taus, profile.betas, indexing="ij")
    if (negative := profile.m < 0).any():
        ax.plot(taus[negative], betas[negative], "_", color="silver", ms=5, label="best m < 0")
    optimum = fit.estimates["tau"], fit.estimates["beta"]
    ax.plot(*optimum, "*", color="red", mec="white", ms=15, clip_on=False, label="joint optimum")
    ax.set(xscale="log", yscale="log")
    ax.set_yticks([0.25, 0.5, 1, 2, 4], ["0.25", "0.5", "1", "2", "4"])
    ax.yaxis.set_minor_formatter(NullFormatter())
    finish(ax, "Profile likelihood", "τ (seconds)", "β")
    ax.legend(fontsize=8.5, loc="lower right")
    return ax


def plot_kernel(fit: ImpactFit, ax: Axes) -> Axes:
    """Draw the fitted kernel as it is simulated, beside the paper's.

    It draws `fit`, the result of `qrjax.fit_impact`, on `ax`, and returns `ax`.
    """
    t, kernel = np.geomspace(0.01, 3600, 300), fit.kernel
    ax.semilogx(t, power_law(t, 50, 1.5), color=BLUE, label="reference: τ = 50 s, β = 1.5")
    ax.semilogx(
        t, kernel(t), color=GREEN, label=f"fitted: τ = {kernel.tau:.3g} s, β = {kernel.beta:.3g}"
    )
    return finish(ax, "Decay kernel", "time since a trade (seconds)", "G")
