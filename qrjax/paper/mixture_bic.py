"""How many components the mixtures of waiting times need."""

from typing import Any, Unpack

import numpy as np
import pandas as pd

from qrjax._host.inputs import arguments
from qrjax.data.opening import open_for
from qrjax.data.read_options import ReadOptions
from qrjax.estimation.day_counts import count_days, require_enough
from qrjax.estimation.distributions import ENOUGH
from qrjax.estimation.waiting_times import total_bic
from qrjax.model.projection import Projection


def mixture_bic(
    data: Any, *, most_components: int = 8, **options: Unpack[ReadOptions]
) -> pd.DataFrame:
    """Compare mixtures of waiting times by their BIC, summed over cells.

    Thin cells are left out, and mirror images count once.

    Args:
        data: Order book files, frames or a dataset, as `qrjax.data.open_days` takes them.
        most_components: Mixtures of 1 to so many Gaussians are fitted.
        **options: `symbol`, `hours`, `progress` and the rest of `qrjax.data.open_days`.

    Returns:
        A row for each count of `components`, with its `bic`, and its `delta_bic` against one.
    """
    ks = range(1, arguments.count("most_components", most_components, most=15) + 1)
    days = open_for("paper", data, **options)
    projection = Projection()
    raw, _ = count_days(
        days, projection, False, options.get("scheduler"), options.get("progress", False)
    )
    require_enough(raw, days)
    cells = raw.pooled_with_mirror(projection).waits[:, ::2]
    cells = cells[cells[..., 1:].sum(-1) >= ENOUGH]
    bic = np.array([total_bic(cells, k) for k in ks])
    return pd.DataFrame({"components": ks, "bic": bic, "delta_bic": bic - bic[0]})
