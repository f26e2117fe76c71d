"""The tables of docs/realism.md: python benchmarks/realism.py [NAME ...]

It needs the vendors' samples. Each market takes some minutes.
"""

import sys
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from common import SAMPLES, header, row, sample

import qrjax
from qrjax.data import Dataset
from qrjax.studies import Validation
from qrjax.studies.validation.scorecard import show_value

LINES = (
    "events_per_hour", "volume_per_hour", "add_share", "cancel_share", "trade_share",
    "create_share", "mid_std_10s", "mid_std_60s", "mid_std_300s", "return_kurtosis_10s",
    "queue_1_mean", "queue_2_mean", "order_flow_std_10s", "trade_sign_acf1", "activity_std_30s",
    "trades_within_10ms",
)  # fmt: skip
TRANSFER = (
    "forecast_slope_30", "forecast_edge_30", "forecast_slope_300", "forecast_edge_300",
    "front_markout", "back_markout",
)  # fmt: skip
PATHS = 64


def block_scatter(table: pd.DataFrame, seconds: float) -> tuple[np.ndarray, np.ndarray]:
    """Over whole 10-minute blocks: the log of the events, and of the volatility."""
    waits = np.where(table["after_gap"], 0, np.diff(table["time_ns"], prepend=0)) * 1e-9
    time, mid = np.cumsum(waits), (table["bid_price"] + table["ask_price"]).to_numpy() / 2
    blocks = int(seconds + 1) // 600
    at = np.minimum(np.searchsorted(time, 10.0 * np.arange(60 * blocks + 1)), len(time) - 1)
    events, moves = np.diff(at[::60]), np.diff(mid[at]).reshape(blocks, 60)
    return np.log(events + 1), np.log(np.sqrt(np.sum(moves**2, 1) + 0.25))


def scatter_rows(name: str, days: Dataset, market: qrjax.Market) -> list[list[str]]:
    real = days.to_frame()
    seconds = np.diff(real["time_ns"])[~real["after_gap"][1:]].sum() * 1e-9
    table = qrjax.simulate(market, seconds, PATHS, record="events").to_frame()
    simulated = np.array([block_scatter(x, seconds) for _, x in table.groupby("day")])
    within, across = simulated.std(2, ddof=1).mean(0), simulated.std((0, 2))
    own = np.std(block_scatter(real, seconds), axis=1, ddof=1)
    return [
        [name, what, *(f"{x[i]:.2f}" for x in (own, within, across))]
        for i, what in enumerate(("Events", "Volatility"))
    ]


def differing(validation: Validation) -> int:
    return sum(score.verdict == "differs" for score in validation.statistics.values())


def show(
    lines: tuple[str, ...], validations: list[Validation], digits: Callable[[float], str]
) -> None:
    """A simulated value that differs is in bold."""
    for line in lines:
        scores = [validation.statistics[line] for validation in validations]
        label = scores[0].label + (f" ({scores[0].unit})" if scores[0].unit else "")
        cells = ((digits(x.simulated), x.verdict) for x in scores)
        row(label, "Real", *(digits(x.real) for x in scores))
        row("", "Simulated", *(f"**{x}**" if verdict == "differs" else x for x, verdict in cells))


def main() -> None:
    warnings.simplefilter("ignore", qrjax.QrjaxWarning)
    names, inside, outside, scatter = sys.argv[1:] or list(SAMPLES), [], [], []
    for name in names:
        days = sample(name)
        market = qrjax.fit(days, recipe="anchored")
        inside.append(qrjax.validate(market, days, PATHS))
        outside.append(qrjax.compare(days, paths=PATHS))
        if name != "INTC":  # which is shorter than two blocks
            scatter += scatter_rows(name, days, market)

    header("In-sample", "", *names)
    show(LINES, inside, show_value)
    row("Statistics that differ, of 49", "", *map(differing, inside))

    held_out = {x: [each.validations[x] for each in outside] for x in outside[0].validations}
    for title, validations in (("In-sample", inside), ("Held out", held_out["anchored"])):
        header(title, "", *names)
        show(TRANSFER, validations, "{:.2f}".format)

    header("Held out", *names)
    for recipe, found in held_out.items():
        row(f"Statistics that differ, `{recipe}`", *map(differing, found))
    for recipe, found in held_out.items():
        row(f"Log-likelihood, `{recipe}`", *(f"{x.log_likelihood:.3f}" for x in found))

    header("Market", "Log of", "Real", "Within a simulated day", "Over all simulated days")
    for cells in scatter:
        row(*cells)


if __name__ == "__main__":
    main()
