"""Rebuild the preset `pfe-like`: python calibrate/pfe_like.py [OUTPUT]

It is CONSTRUCTED, not fitted. Event probabilities and waiting times were read by eye, to about 5%,
off the figures for PFE by Noble, Rosenbaum and Souilmi (arXiv 2603.24137). Size and depth laws are
made up, with two free means chosen to give PFE's volume and volatility. That it has them is
therefore no evidence for the model.
"""

import sys
from pathlib import Path

import numpy as np

import qrjax
from qrjax.estimation.waiting_times import find_latency, mixture_histogram
from qrjax.model.events import BID_CREATE, BID_TRADE, MAX_SIZE, N_EVENTS
from qrjax.model.next_event.clocks import mixture_mean
from qrjax.paper.stationary_state import settled_market

PRESET = Path(__file__).parents[1] / "qrjax" / "presets" / "pfe-like.qrjax"

# At the best bid with a spread of one tick, for imbalances from -1.0 to 1.0, in thousandths.
ADD = "85 130 152 158 163 170 176 180 187 192 203 201 210 217 223 232 242 254 275 305 320"
CANCEL = "34 64 99 130 151 166 180 192 201 215 208 227 233 244 249 256 267 277 288 320 395"
TRADE = "92 59 39 26 18 13 10 8 6 5 5 4 4 4 4 4 4 4 5 6 7"
WAIT_MS = "200 199 196 192 184 176 163 147 124 89 34"  # for |imbalance| from 0 to 1.0

VOLUME_MES_PER_HOUR, VOLATILITY_5MIN_TICKS = 1200, 2.8

# Made up from here on.
MES = 200
WIDE_SPREAD_WAIT = 0.03
# Weight, mean and deviation of log10 ns: the shoulder, the latency mode and three slower humps.
FAST = [(0.19, 3.65, 0.45), (0.17, 4.48, 0.16), (0.27, 5.7, 0.55), (0.08, 7.1, 0.45)]
SLOW = (8.5, 0.42)


def thousandths(text: str) -> np.ndarray:
    return np.array(text.split(), float) / 1000


def probabilities() -> np.ndarray:
    table = np.zeros((42, N_EVENTS))
    for column, values in ((0, ADD), (4, CANCEL), (BID_TRADE, TRADE)):
        table[:21, column], table[:21, column + 1] = thousandths(values), thousandths(values)[::-1]
    rest = 1 - table[:21].sum(1, keepdims=True)
    table[:21, [2, 3, 6, 7]] = (rest + rest[::-1]) / 8
    table[21:, BID_CREATE:] = 0.5
    return table


def mixture(mean_wait: float) -> np.ndarray:
    """The five humps, with the weight of the slowest set to give the mean."""
    fast, slow = np.array(FAST) / [sum(row[0] for row in FAST), 1, 1], np.array([[1, *SLOW]])
    weight = (mean_wait - mixture_mean(fast)) / (mixture_mean(slow) - mixture_mean(fast))
    return np.vstack([fast * [1 - weight, 1, 1], slow * [weight, 1, 1], [0, 0, 0]])


def geometric(mean: float) -> np.ndarray:
    law = (1 - 1 / mean) ** np.arange(MAX_SIZE)
    return law / law.sum()


def build(trade_mes: float, depth_mes: float) -> qrjax.Market:
    waits = thousandths(WAIT_MS)
    waits = np.concatenate([waits[:0:-1], waits, np.full(21, WIDE_SPREAD_WAIT)])
    mixtures = np.repeat(np.array([mixture(wait) for wait in waits])[:, None], N_EVENTS, 1)
    histograms = mixture_histogram(mixtures)
    sizes = np.array([geometric(mean) for mean in [1.7] * 8 + [trade_mes] * 2 + [3.0] * 2])
    queue = np.arange(1, 513)
    depth = queue**2 * np.exp(-3 * queue / depth_mes)  # a gamma law of shape 3
    return settled_market(
        name="pfe-like",
        constructed=True,
        tick=0.01,
        price=2700,
        mes=(MES,) * 4,
        probabilities=probabilities(),
        sizes=np.tile(sizes, (42, 1, 1)),
        mean_waits=mixture_mean(mixtures),
        mixtures=mixtures,
        wait_histograms=histograms,
        queue_sizes=np.tile(queue, (4, 1)),
        queue_probabilities=np.tile(depth / depth.sum(), (4, 1)),
        latency=find_latency(histograms[:21].mean((0, 1))),
        provenance={
            "origin": "figures published for PFE (arXiv 2603.24137); size and depth laws made up",
            "chosen_means": f"trades {trade_mes:.2f} MES, queues {depth_mes:.1f} MES",
        },
    )


def main() -> None:
    trade_mes, depth_mes = 3.0, 15.0
    for _ in range(10):  # larger trades raise the volume, and deeper queues calm the price
        market = build(trade_mes, depth_mes)
        volatility = qrjax.simulate(market, "5min", 32_768).mid_change_std.value
        volume = market.volume_per_hour / MES
        print(f"{volume:,.0f} MES an hour, {volatility:.2f} ticks in 5 minutes")
        trade_mes *= VOLUME_MES_PER_HOUR / volume
        depth_mes *= (volatility / VOLATILITY_5MIN_TICKS) ** 1.5
    match = qrjax.match_impact(market, paths=262_144, progress=True)
    match.market.save(sys.argv[1] if sys.argv[1:] else PRESET)
    print(match.market, match, sep="\n")


if __name__ == "__main__":
    main()
