"""How many components the mixtures of waiting times need, by the Bayesian information criterion."""

from typing import Unpack

import numpy as np
import pandas as pd
from jaxtyping import Float64

from qrjax._host.inputs import arguments
from qrjax.data.opening import open_for
from qrjax.data.options import ReadOptions
from qrjax.estimation.counts import count_days, require_enough
from qrjax.estimation.distributions import ENOUGH
from qrjax.estimation.waiting_times import bin_masses, fit_by_em
from qrjax.model.next_event.clocks import BINS_PER_DECADE
from qrjax.model.projection import Projection


def mixture_bic(
    data: object, *, most_components: int = 8, **options: Unpack[ReadOptions]
) -> pd.DataFrame:
    """Compare mixtures of waiting times by their BIC, summed over cells.

    A cell is a state and a type of event. Thin cells are left out, and mirror images count once.

        qrjax.calibration.mixture_bic("data/", most_components=6)

    Args:
        data: Order book files, frames or a dataset, as `qrjax.data.open_days` takes them.
        most_components: Mixtures of 1 to so many Gaussians are fitted.
        **options: `symbol`, `hours`, `progress` and the rest of `qrjax.data.open_days`.

    Returns:
        A row for each count of `components`, with its `bic`, and its `delta_bic` against one.
    """
    most_components = arguments.count("most_components", most_components, most=15)
    days = open_for("paper", data, **options)
    counts = count_days(
        days,
        Projection(),
        wide_spread_events=False,
        scheduler=options.get("scheduler"),
        progress=options.get("progress", False),
    )
    require_enough(counts, days)
    bid_cells = counts.pooled_with_mirror(Projection()).waits[:, ::2]
    positive_waits = bid_cells[..., 1:].sum(-1)
    cells = bid_cells[positive_waits >= ENOUGH]
    components = range(1, most_components + 1)
    bic = np.array([total_bic(cells, count) for count in components])
    return pd.DataFrame({"components": components, "bic": bic, "delta_bic": bic - bic[0]})


def total_bic(histograms: Float64[np.ndarray, "cells bins"], components: int) -> float:
    """Sum the BIC over cells, each of which is fitted by itself on its positive waits."""
    parameters = 3 * components - 1
    bic = 0.0
    for histogram in histograms:
        density = bin_masses(fit_by_em(histogram, components)).sum(0) * BINS_PER_DECADE
        positive = histogram[1:]
        bic += parameters * np.log(positive.sum()) - 2 * positive @ np.log(density)
    return float(bic)
