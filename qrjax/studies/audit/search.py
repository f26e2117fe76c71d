"""Search schedules of buys and sells for a round trip that pays, by the cross-entropy method.

A schedule is a few legs. Each has a signed size, a number of children, a length, and a pause after
it. The volume is held, at each of a few values, since otherwise the search would settle on trading
nothing. The best schedules are then run on paths that they never saw.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float64

from qrjax.engine.running.batch import Batch
from qrjax.engine.running.job import Summary
from qrjax.engine.setup import Path, Setup
from qrjax.execution.impact.children import ChildOrders
from qrjax.execution.impact.metaorder import Metaorder
from qrjax.experiment.accounts import PerPath, split_points
from qrjax.experiment.control_variates import controlled
from qrjax.experiment.estimates import mean_of
from qrjax.experiment.experiment import Experiment
from qrjax.model.events import MAX_SHARES
from qrjax.model.numerics.time import Time
from qrjax.studies.audit.check import Check, mean_queue, seconds_per_event
from qrjax.studies.audit.round_trips import judge_round_trip

VOLUMES = (2, 8, 40)
"""The volumes of the schedules, buys and sells together, in mean best queues."""

_LEGS = 3
_MOST_CHILDREN = 1024
"""A leg has at most so many child orders."""
_FEWEST_EVENTS = 2
_MOST_EVENTS = 2000
"""A leg, and the pause after it, each last as long as 2 to 2,000 events."""

_GENERATIONS = 6
_CANDIDATES = 32
_ELITE = 6
"""So many of a generation's candidates, the best, decide where the next one is drawn."""

Genes = Float64[np.ndarray, " 4*legs"]
"""A schedule as numbers of about 0 to 1: the legs' sizes, children, lengths and pauses in turn."""
PerLeg = Float64[np.ndarray, " legs"]


def check_best_schedule(experiment: Experiment) -> Check:
    """Search at each volume, and check that the schedule which earns most a share does not pay."""
    market = experiment.market
    rng = np.random.default_rng(experiment.seed)
    orders = [_search(experiment, queues * mean_queue(market), rng) for queues in VOLUMES]

    held_out = _with_new_seed(experiment, rng)
    pnls = [mean_of(pnl) for pnl in _run_orders(held_out, orders)]
    volumes = [float(np.abs(order.shares).sum()) for order in orders]
    best = int(np.argmax(np.divide([pnl.value for pnl in pnls], volumes)))
    check = judge_round_trip(
        market, "best schedule found", pnl=pnls[best], shares=volumes[best], has_quotes=False
    )
    return check._replace(finding=f"{check.finding}: {orders[best]}")


def _search(experiment: Experiment, volume: float, rng: np.random.Generator) -> Metaorder:
    """Return the best schedule of the last generation. All trade about `volume` shares."""
    training = replace(experiment, paths=max(experiment.paths // 32, 8))
    wait = seconds_per_event(experiment.market)
    mean = np.full(4 * _LEGS, 0.5)
    deviation = np.full(4 * _LEGS, 0.5)
    for _ in range(_GENERATIONS):
        candidates = mean + deviation * rng.standard_normal((_CANDIDATES, len(mean)))
        orders = [_decode(genes, volume, wait) for genes in candidates]
        pnls = _run_orders(_with_new_seed(training, rng), orders)
        elite = np.argsort(-np.mean(pnls, axis=1))[:_ELITE]
        mean = candidates[elite].mean(axis=0)
        # So few candidates would narrow the search too soon, so it goes only half way to them.
        deviation = (deviation + candidates[elite].std(axis=0)) / 2
    return orders[elite[0]]


def _with_new_seed(experiment: Experiment, rng: np.random.Generator) -> Experiment:
    return replace(experiment, seed=int(rng.integers(2**32)))


def _decode(genes: Genes, volume: float, wait: float) -> Metaorder:
    """Turn genes into a round trip of about `volume` shares. Events are `wait` seconds apart."""
    size_genes, children_genes, length_genes, pause_genes = genes.reshape(4, _LEGS)

    # The sizes add up to zero. Rounding the positions, and not the sizes, keeps it so.
    sizes = size_genes - size_genes.mean()
    volume = min(volume + 2 * _LEGS, MAX_SHARES)
    positions = np.rint(np.cumsum(sizes) * volume / np.abs(sizes).sum())
    leg_shares = np.diff(positions, prepend=0)

    children = np.rint(_on_log_scale(children_genes, 1, _MOST_CHILDREN)).astype(int)
    lengths = _on_log_scale(length_genes, _FEWEST_EVENTS, _MOST_EVENTS) * wait
    pauses = _on_log_scale(pause_genes, _FEWEST_EVENTS, _MOST_EVENTS) * wait
    starts = np.append(0, np.cumsum(lengths + pauses)[:-1])

    times = []
    shares = []
    for leg, count in enumerate(children):
        times.append(starts[leg] + lengths[leg] * np.arange(count) / count)
        traded_so_far = np.rint(np.linspace(0, leg_shares[leg], count + 1))
        shares.append(np.diff(traded_so_far))
    return Metaorder(np.concatenate(times), np.concatenate(shares))


def _on_log_scale(genes: PerLeg, low: float, high: float) -> PerLeg:
    """Map 0 to `low` and 1 to `high`, and go no further than either."""
    return low * (high / low) ** np.clip(genes, 0, 1)


def _run_orders(experiment: Experiment, orders: Sequence[Metaorder]) -> list[PerPath]:
    """Give each order's P&L in currency on the same paths, without the fair price's noise."""
    market = experiment.market
    params = experiment.parameters()
    setups = []
    for order in orders:
        children = ChildOrders.of(order.times, order.shares, _LEGS * _MOST_CHILDREN)
        setups.append(Setup(params, Time.of(order.duration), children))
    totals = experiment.run("Searching", Batch.of(setups), _summarise_payments)

    pnls = []
    for columns in split_points(totals.summary.columns(), len(orders)):
        pnl = -market.tick_value * columns["paid"]
        if market.anchor:
            fair_pnl = market.tick_value * market.anchor.unit * columns["luck"]
            pnl = controlled(pnl, fair_pnl)
        pnls.append(pnl)
    return pnls


def _summarise_payments(paths: Path, lanes: range) -> Summary:
    """Keep what each path paid, and what the fair price's moves gave it."""
    rows = {"paid": [paths.agent.paid.to_int()]}
    walk = paths.world.influences.get("fair_price")
    if walk is not None:
        rows["luck"] = [walk.fair_pnl()]
    return Summary(rows=rows)
