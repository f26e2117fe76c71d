"""The noise of gradient estimators for the time that they take."""

import jax.numpy as jnp
import numpy as np
from common import header, row

import qrjax
from qrjax.trading import MarketMaker

MARKET, VENUE = "msft-2012-anchored", qrjax.Venue(maker_fee=-0.002, taker_fee=0.003)


def gradients(pairs: int = 4096, step: float = 0.05) -> None:
    """Of the built-in maker's P&L by its threshold. Each estimator runs as many paths."""
    low, high = (
        qrjax.trade(MARKET, MarketMaker(threshold=0.5 + x), "2min", pairs, venue=VENUE).final
        for x in (-step, step)
    )
    unpaired = np.concatenate([high["pnl"][::2], low["pnl"][1::2]])
    signs = np.repeat([1, -1], pairs // 2)
    paired = high["pnl"] - low["pnl"]
    estimates = {  # the score has one run's worth of paths here, and is scaled to two
        "Score function": (signs * (unpaired - unpaired.mean()) / step, 2 * pairs),
        "Shared seeds": (paired / (2 * step), pairs),
        "Shared seeds, less the fair price": (
            (paired - high["luck"] + low["luck"]) / (2 * step),
            pairs,
        ),
    }
    header("Estimator", "Slope", "Standard error")
    for name, (values, count) in estimates.items():
        row(name, f"{jnp.mean(values):.1f}", f"{values.std() / count**0.5:.2f}")


if __name__ == "__main__":
    gradients()
