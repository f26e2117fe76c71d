"""Search schedules of buys and sells for a round trip that pays, by the cross-entropy method.

A schedule is a few legs. Each has a signed size, a number of children, a length, and a pause after
it. The volume is held, at each of a few values, since otherwise the search would settle on trading
nothing. The best schedules are then run on paths that they never saw.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float64

from qrjax.engine.running.batch import Batch
from qrjax.engine.running.job import Summary
from qrjax.engine.setup import Path, Setup
from qrjax.execution.impact.children import ChildOrders
from qrjax.execution.impact.metaorder import Metaorder
from qrjax.experiment.control_variates import controlled
from qrjax.experiment.estimates import mean_of
from qrjax.model.events import MAX_SHARES
from qrjax.model.numerics.time import Time
from qrjax.studies.audit.check import Check, Trial
from qrjax.studies.audit.round_trips import round_trip_check

VOLUMES = (2, 8, 40)
"""In best queues, bought and sold together."""

_LEGS, _MOST_CHILDREN = 3, 1024
_GENERATIONS, _CANDIDATES, _KEPT = 6, 32, 6

Genes = Float64[np.ndarray, " genes"]
"""Numbers near 0 to 1: each leg's size, children, length and pause."""


def search_check(trial: Trial) -> Check:
    rng = np.random.default_rng(trial.seed)
    orders = [_searched(trial, volume, rng) for volume in VOLUMES]
    results = [mean_of(x) for x in _pnl(trial, orders, trial.paths, int(rng.integers(2**32)))]
    best = int(np.argmax([x.value / _volume(o) for x, o in zip(results, orders, strict=True)]))
    check = round_trip_check(trial, "best schedule found", results[best], _volume(orders[best]))
    return check._replace(finding=f"{check.finding}: {orders[best]}")


def _searched(trial: Trial, queues: float, rng: np.random.Generator) -> Metaorder:
    centre, reach = np.full((2, 4 * _LEGS), 0.5)
    for _ in range(_GENERATIONS):
        genes = centre + reach * rng.standard_normal((_CANDIDATES, len(centre)))
        orders = [schedule(x, queues * trial.queue, trial.wait) for x in genes]
        pnl = _pnl(trial, orders, max(trial.paths // 32, 8), int(rng.integers(2**32)))
        kept = np.argsort(-np.mean(pnl, axis=1))[:_KEPT]
        centre, reach = genes[kept].mean(0), (reach + genes[kept].std(0)) / 2
    return orders[kept[0]]


def schedule(genes: Genes, volume: float, wait: float) -> Metaorder:
    """The round trip of about `volume` shares that `genes` stand for, given the mean wait."""

    def between(low: float, high: float, x: np.ndarray) -> np.ndarray:
        return low * (high / low) ** np.clip(x, 0, 1)

    sizes, children, lengths, pauses = genes.reshape(4, _LEGS)
    sizes = sizes - sizes.mean()
    volume = min(volume + 2 * _LEGS, MAX_SHARES)
    legs = np.diff(np.rint(np.cumsum(sizes) * volume / np.abs(sizes).sum()), prepend=0)
    counts = np.rint(between(1, _MOST_CHILDREN, children)).astype(int)
    lengths, pauses = (between(2, 2000, x) * wait for x in (lengths, pauses))
    starts = np.append(0, np.cumsum(lengths + pauses)[:-1])
    times = [t + x * np.arange(n) / n for t, x, n in zip(starts, lengths, counts, strict=True)]
    shares = [np.diff(np.rint(np.linspace(0, x, n + 1))) for x, n in zip(legs, counts, strict=True)]
    return Metaorder(np.concatenate(times), np.concatenate(shares))


def _volume(order: Metaorder) -> float:
    return float(np.abs(order.shares).sum())


def _pnl(trial: Trial, orders: list[Metaorder], paths: int, seed: int) -> list[np.ndarray]:
    """Each order's P&L in currency on the same paths, less its luck."""
    market, params = trial.market, trial.parameters()
    setups = [
        Setup(
            params, Time.of(x.duration), ChildOrders.of(x.times, x.shares, _LEGS * _MOST_CHILDREN)
        )
        for x in orders
    ]
    run = replace(trial, paths=paths, seed=seed).run("Searching", Batch.of(setups), _paid_and_luck)
    columns = run.summary.columns()
    pnl = -market.tick_value * columns["paid"].reshape(paths, -1).T
    if not market.anchor:
        return list(pnl)
    luck = market.tick_value * market.anchor.unit * columns["luck"].reshape(paths, -1).T
    return [controlled(*pair) for pair in zip(pnl, luck, strict=True)]


def _paid_and_luck(paths: Path, lanes: range) -> Summary:
    walk = paths.world.influences.get("fair_price")
    luck = {"luck": [walk.fair_pnl()]} if walk else {}
    return Summary(rows={"paid": [paths.agent.paid.to_int()], **luck})
