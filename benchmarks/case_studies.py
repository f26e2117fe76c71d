"""The paper's case studies on two presets: the tables of docs/paper.md."""

import warnings

from common import header, row

import qrjax
from qrjax.experiment.accounts import without_luck
from qrjax.experiment.estimates import mean_of

MARKET, ANCHORED = qrjax.load("pfe-like"), qrjax.load("msft-2012-anchored")
PAPERS_M = 0.036


def pnl_rows(
    market: qrjax.Market,
    name: str,
    key: str,
    lines: dict[str, float],
    limits: list[int],
    paths: int,
) -> None:
    """P&L against the inventory limit, without what own impact adds to the last position's mark."""
    grid = {key: list(lines.values()), "max_inventory": limits}
    accounts = iter(qrjax.sweep(market, name, grid, "1h", paths).accounts)
    for label in lines:
        own = [next(accounts) for _ in limits]
        row(
            f"`{name}`, {label}",
            *(f"{mean_of(without_luck(x) - x.get('own_mark', 0)):,.0f}" for x in own),
        )


def main() -> None:
    warnings.simplefilter("ignore", qrjax.QrjaxWarning)
    limits, switch = [2, 10, 20, 30, 60, 120], {"no self-impact": 0, "self-impact": 1}
    header("`pfe-like`: P&L an hour, by inventory limit (MES)", *map(str, limits))
    feedback = {
        "no feedback": 0,
        f"m = {PAPERS_M}": PAPERS_M,
        "m = 0.06": 0.06,
        "the preset's m = 0.102": MARKET.m_plus,
    }
    pnl_rows(MARKET, "signal", "m", feedback, limits, 2048)
    pnl_rows(MARKET, "imbalance", "self_impact", switch, limits, 1024)

    limits = [10, 30, 100, 300, 1000, 3000]
    header("`msft-2012-anchored`", *map(str, limits))
    for name in ("signal", "imbalance"):
        pnl_rows(ANCHORED, name, "self_impact", switch, limits, 128)

    header("Figure", "Value")
    for market in (MARKET.with_impact(PAPERS_M), MARKET):
        last = qrjax.predictiveness(market, "30min", 4096).to_frame().groupby("feedback").last()
        for x in list(last.itertuples())[market is MARKET :]:
            label = f"m = {market.m_plus:.3g}" if x.Index else "no feedback"
            row(f"E[α·ΔP] at 30 min, {label}", f"{x.mean_ticks:.2f} ± {x.stderr_ticks:.2f} ticks")
    for clock in ("exponential", "mixture"):
        rate = qrjax.trade(MARKET, "imbalance", "1h", 256, clock=clock).statistics["fill_rate"]
        row(f"Fill rate of `imbalance`, {clock} clock", f"{rate:.1%}")


if __name__ == "__main__":
    main()
