"""The paper's case studies on the constructed preset: the tables of docs/strategies.md."""

import numpy as np
import pandas as pd
from common import header, row

import qrjax
from qrjax.studies.statistics import mean_of

MARKET = qrjax.load("pfe-like")


def main() -> None:
    limits = [2, 5, 10, 20, 30, 60]
    header("P&L an hour, by inventory limit (MES)", *map(str, limits))
    for name in ("signal", "imbalance"):
        grid = {"self_impact": [0, 1], "max_inventory": limits}
        accounts = qrjax.sweep(MARKET, name, grid, "1h", 2048).accounts
        if name == "signal":
            none = qrjax.sweep(MARKET.with_impact(0), name, {"max_inventory": limits}, "1h", 2048)
            row("`signal`, no feedback", *(f"{mean_of(x['pnl']):.0f}" for x in none.accounts))
        for label, part in (("no self-impact", accounts[:6]), ("self-impact", accounts[6:])):
            row(f"`{name}`, {label}", *(f"{mean_of(x['pnl']):.0f}" for x in part))

    header("Figure", "Value")
    for x in (
        qrjax.predictiveness(MARKET, "30min", 4096)
        .to_frame()
        .groupby("feedback")
        .last()
        .itertuples()
    ):
        row(
            f"E[α·ΔP] at 30 min, {'with' if x.Index else 'without'} feedback",
            f"{x.mean_ticks:.2f} ± {x.stderr_ticks:.2f} ticks",
        )
    for clock in ("exponential", "mixture"):
        rate = qrjax.trade(MARKET, "imbalance", "1h", 256, clock=clock).statistics["fill_rate"]
        row(f"Fill rate of `imbalance`, {clock} clock", f"{rate:.1%}")

    fills, grid = (
        qrjax.trade(MARKET, "market-maker", "1h", 256, record=x).to_frame() for x in ("fills", "1s")
    )
    fills = fills[fills["passive"]].assign(time_s=lambda x: np.ceil(x["time_ns"] * 1e-9) + 10)
    fills = pd.merge(fills, grid, on=["path", "time_s"])
    for label, mid in (("just before it", "mid_before"), ("10 s later", "mid")):
        edge = (
            (np.sign(fills["shares"]) * (fills[mid] - fills["price"])).groupby(fills["path"]).mean()
        )
        row(f"A passive fill's edge over the mid {label}", f"{mean_of(edge.to_numpy()):.3f} ticks")


if __name__ == "__main__":
    main()
