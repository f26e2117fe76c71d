"""What the two preset recipes share."""

from pathlib import Path

import numpy as np

import qrjax

PRESETS = Path(__file__).parents[1] / "qrjax" / "presets"


def coarse_search(market: qrjax.Market, candidates: np.ndarray) -> float:
    """The m whose metaorder curve is nearest to the paper's square-root target."""

    def distance(m: float) -> float:
        curve = qrjax.impact(market.with_impact(m), paths=16_384, baseline=False).curve
        t = curve.times / curve.order.duration
        target = np.sqrt(t) - np.sqrt(np.maximum(t - 1, 0))
        return np.mean((curve.mean / curve.peak.value - target) ** 2)

    return float(min(candidates.round(4), key=distance))
