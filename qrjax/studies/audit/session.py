"""Can the shape of the day be gamed? Impact is dearer at some times than at others.

A trader could buy where it is cheap and sell where it is dear, or trade blocks when the book is
deep for its volume.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qrjax.studies.audit.blocks import block_checks, block_traders
from qrjax.studies.audit.check import Check, Trial
from qrjax.studies.audit.round_trips import round_trip_checks
from qrjax.studies.audit.script import Move

_CHILDREN, _SECONDS, _SLOWER = 50, 600.0, 6


def session_checks(trial: Trial) -> Iterator[Check]:
    market = trial.market
    if not (market.anchor and (day := market.session) and day.has_shape):
        return
    count, period = len(day.volume), day.seconds / len(day.volume)

    def starting(seconds: float) -> Trial:
        return replace(trial, market=market.at_time(day.clock(round(seconds) % day.seconds)))

    steps = np.diff(np.log(day.volatility) - np.log(day.volume) * market.law.exponent)
    edges = {0, 1, count - 1, 1 + int(steps.argmax()), 1 + int(steps.argmin())}
    for edge in sorted(edges):
        when = "the close and the next open" if edge == 0 else day.clock(edge * period)
        for name, (before, moves) in _trips(trial).items():
            yield from round_trip_checks(
                starting(edge * period - before), {f"{name}, across {when}": moves}
            )

    tightest = int(market.anchor.largest_y_by_period(market).argmin())
    for index in sorted({0, count - 1, tightest}):
        traders = block_traders(trial.queue * day.depth[index], max(period, _SECONDS))
        names = [name for name in traders if name.startswith("reverse blocks of 1 queue")]
        chosen = {f"{name}, from {day.clock(index * period)}": traders[name] for name in names}
        yield from block_checks(starting(index * period), chosen)


def _trips(trial: Trial) -> dict[str, tuple[float, list[Move]]]:
    """Each buys until an edge between periods, so many seconds after its start, and then sells."""

    def trip(
        shares: float, children: int, buying: float, selling: float
    ) -> tuple[float, list[Move]]:
        buys = [Move(buying / children, take=max(shares / children, 1))] * children
        return buying, buys + [
            Move(selling / children, unwind=1 / n) for n in range(children, 0, -1)
        ]

    large, quick = 0.1 * trial.market.volume_per_hour, float(np.ceil(100 * trial.wait))
    return {
        "buy two queues and sell them at once": trip(2 * trial.queue, 4, quick, quick / 10),
        "buy slowly and sell fast": trip(large, _CHILDREN, _SLOWER * _SECONDS, _SECONDS),
        "buy fast and sell slowly": trip(large, _CHILDREN, _SECONDS, _SLOWER * _SECONDS),
    }
