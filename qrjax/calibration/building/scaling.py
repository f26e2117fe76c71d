"""Give an anchored market another volatility, volume and depth.

The unit of time settles the volatility, and the unit of size the depth. What is left is the
fragility σ² D / V. It is reached by a few levers on the order flow, with Gauss-Newton steps on
simulated paths. Of the ways to get there, the steps take one that keeps the spread, and keeps the
price as near a random walk as it was.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64
from threadpoolctl import threadpool_limits

from qrjax._host.workers import Threads
from qrjax.calibration.anchoring.adjustments import Adjustment
from qrjax.calibration.building.figures import Figures, Measured, measured
from qrjax.calibration.building.units import in_other_sizes, in_other_time, whole_shares
from qrjax.errors import QrjaxError
from qrjax.estimation.stationary_state import with_mirror_images
from qrjax.market.market import Market
from qrjax.model.events import ASK_CREATE, ASK_TRADE, BID_CREATE, BID_TRADE, N_EVENTS
from qrjax.model.next_event.history import EVEN, NO_EVENT, ODD

Vector = Float64[np.ndarray, " n"]

_PATHS = 128
_FINAL_PATHS = 512
_STARTS = 1024
_MOST_STEPS = 8
_MOST_RUNS = 6
_BEFORE_A_BURST = [*range(BID_TRADE), BID_CREATE, ASK_CREATE, N_EVENTS, N_EVENTS + 1, NO_EVENT]
"""The contexts at a spread of one tick in which the last event was no trade."""
_TOLERANCES = np.array([0.01, 0.05, 0.02])
"""Of the logs of the fragility, the restlessness and the spread."""
_LONGEST_STEP, _PROBE = 1.5, 0.5
"""In units of `_SCALES`."""
_NEAR = 0.1
"""The error in the log of a figure from which the final runs take over."""
_REACHED = 0.025
"""The same for the end of the search."""
_WIDEST_SPREAD = 1.6
_WIDENING = 1.3
"""A mean spread beyond both so many ticks and this factor on the market's own is a drained book."""


class Levers(NamedTuple):
    """Logs of factors. The first three are on the odds of events at the best quotes."""

    trades: float = 0.0
    cancels: float = 0.0
    creates: float = 0.0
    events: float = 0.0
    """For each tick² of the fair price's variance."""


_SCALES = np.array(Levers(0.8, 0.3, 0.6, 0.6))
"""A move of that size must buy one tolerance of misfit."""


class Rescaled(NamedTuple):
    market: Market
    spread: float
    """Its mean, in ticks."""
    missed: str
    """What it lacks of the wanted figures, in words. Mostly nothing."""


def rescaled(market: Market, own: Figures, wanted: Figures, restlessness: float = 0.01) -> Rescaled:
    """The market, which has about its `own` figures, with the `wanted` ones.

    It keeps its `restlessness`, unless that is less than the one given.

    Raises:
        QrjaxError: If its order flow cannot give those figures.
    """
    with threadpool_limits(1, "blas"):  # whose idle threads spin, and slow the simulations
        search = _Search(market, own, wanted)
        search.approach(restlessness)
        is_reached = search.refine()
    found = search.last
    widest = max(_WIDEST_SPREAD, _WIDENING * market.start_books[:, 0].mean())
    if np.abs(search.errors()).max() > _NEAR or found.spread > widest:
        raise QrjaxError(
            f"The order flow of {market.name} cannot give these figures. At best it has "
            f"{found.figures.volume / wanted.volume:.2f} times the volume, a depth of "
            f"{found.figures.depth:,.1f} for {wanted.depth:,.1f}, and a spread of "
            f"{found.spread:.1f} ticks. No order is smaller than one share, so count depth and "
            "volume in the smallest unit that trades. Or use a coarser tick with the depth within "
            "it, or fit the asset's own quotes and trades with `qrjax fit`."
        )
    if is_reached:
        search.correct_events()
        search.correct_size()
        return Rescaled(search.finished(wanted.depth), found.spread, "")
    # Volume decides costs, so what cannot be reached is taken from depth.
    factor = wanted.volume / found.figures.volume
    search.size *= factor
    depth = factor * found.figures.depth
    missed = f"the depth is {depth / wanted.depth:.2f} times that asked for"
    return Rescaled(search.finished(depth), found.spread, missed)


class _Search:
    """The market's `levers` and `size`, and the `last` run, from whose ends the next one starts."""

    def __init__(self, market: Market, own: Figures, wanted: Figures) -> None:
        self.market = market
        self.wanted = wanted
        self.pace = (wanted.volatility / own.volatility) ** 2
        self.levers = np.zeros(len(_SCALES))  # in units of `_SCALES`
        self.size = wanted.depth / own.depth
        self.busier = 1.0  # the events of its paths, over those expected
        self.gain = 1.0  # the share of a run's error that is corrected
        self.seeds = itertools.count()
        self.last = measured(self.trial(self.levers, None), 2 * _PATHS, next(self.seeds))

    def approach(self, restlessness: float) -> None:
        """Move all the levers, until the fragility is near."""
        # Orders of under one share are rounded up, so a thin book starts out too deep.
        for _ in range(_MOST_RUNS):
            if abs(self.errors().depth) < _NEAR:
                break
            self.run(_PATHS)
        goal = np.log(
            [self.wanted.fragility, max(restlessness, self.last.restlessness), self.last.spread]
        )
        if np.abs(goal - _logs(self.last)).max() < _NEAR:
            return
        for step in range(_MOST_STEPS):
            if step % 3 == 0:
                slopes = self.slopes()
            move = _step(self.levers, (_logs(self.last) - goal) / _TOLERANCES, slopes)
            self.levers += move
            self.run(_PATHS)
            is_near = abs(_logs(self.last)[0] - goal[0]) < _NEAR
            if is_near and np.abs(move).max() < _LONGEST_STEP / 2:
                break

    def refine(self) -> bool:
        """Correct the rate of events and the size in turn. It says if the figures were reached."""
        errors: list[Figures] = []
        for _ in range(_MOST_RUNS):
            self.correct_events()
            self.run(max(_FINAL_PATHS, self.last.enough_paths))
            errors.append(self.errors())
            if len(errors) > 1:
                # What is left is mostly noise, which is large in a deep book: do not chase it.
                self.gain = 0.5
            if any(np.abs(np.mean(errors[-n:], axis=0)).max() < _REACHED for n in (1, 2)):
                return True
        return False

    def correct_events(self) -> None:
        """By the last run's fragility. Volume follows events closely, and depth hardly at all."""
        excess = self.gain * np.log(self.last.figures.fragility / self.wanted.fragility)
        self.levers += Levers(events=np.clip(excess, -3 * _NEAR, 3 * _NEAR)) / _SCALES

    def correct_size(self) -> float:
        """By the last run's depth. It returns the factor."""
        factor = (self.wanted.depth / self.last.figures.depth) ** self.gain
        self.size *= factor
        return factor

    def finished(self, depth: float) -> Market:
        """The market as it stands, whose paths have the wanted volume and this depth."""
        market = self.trial(self.levers, self.last)
        books = market.start_books.copy()  # a few hundred, whose mean is noisier than the paths'
        books[:, 1:] = whole_shares(books[:, 1:] * depth / market.depth)
        found = self.last.figures
        shares_an_event = found.volume / self.last.events_per_hour * depth / found.depth
        return dataclasses.replace(
            market,
            start_books=books,
            events_per_hour=self.wanted.volume / shares_an_event,
            volume_per_hour=self.wanted.volume,
        )

    def errors(self) -> Figures:
        """The logs of the last run's figures over those wanted."""
        return Figures(*np.log(np.divide(self.last.figures, self.wanted)))

    def run(self, paths: int) -> None:
        """Correct the size by the last run's depth, and measure again."""
        factor = self.correct_size()
        trial = self.trial(self.levers, self.last, factor)
        self.last = measured(trial, paths, next(self.seeds))
        if paths < _FINAL_PATHS:  # it sets the pull, which the final runs must leave as it is
            self.busier *= self.last.events_per_hour / trial.events_per_hour

    def slopes(self) -> Float64[np.ndarray, "3 levers"]:
        """Of `_logs` in tolerances, by each lever."""

        def probe(step: Vector) -> Vector:
            return _logs(measured(self.trial(self.levers + _PROBE * step, self.last), _PATHS, 0))

        with Threads(2) as pool:  # one builds its tables while the other runs
            probes = np.array([*pool.map(probe, np.eye(len(_SCALES)))])
        return ((probes - _logs(self.last)) / _TOLERANCES).T / _PROBE

    def trial(self, scaled_levers: Vector, ended: Measured | None, growth: float = 1.0) -> Market:
        """Its paths start where a run `ended`, with queues `growth` times as large."""
        levers = Levers(*scaled_levers * _SCALES)
        market = Adjustment(cancels_1=levers.cancels, creates=levers.creates).applied(self.market)
        market = _trading(market, levers.trades)
        pace = self.pace * np.exp(levers.events)
        market = in_other_time(market, pace, self.busier, self.wanted.volatility)
        market = in_other_sizes(market, self.size)
        return _starting(market, ended, growth if ended else self.size)


def _logs(found: Measured) -> Vector:
    return np.log([found.figures.fragility, found.restlessness, found.spread])


def _step(x: Vector, misfit: Vector, slopes: np.ndarray) -> Vector:
    """One of least squares, which also draws the levers `x` toward 0."""
    step = np.linalg.lstsq(np.vstack([slopes, np.eye(len(x))]), -np.append(misfit, x))[0]
    return step * min(1, _LONGEST_STEP / np.abs(step).max(initial=1e-9))


def _trading(market: Market, log: float) -> Market:
    """With more bursts of trades, each as it was. Longer ones would soon empty the book."""
    if (flow := market.order_flow) is None or log <= 0:
        return Adjustment(trades=log).applied(market)
    context, even, odd = flow.context.copy(), flow.even.copy(), flow.odd.copy()
    context[np.ix_(_BEFORE_A_BURST, [BID_TRADE, ASK_TRADE])] += log
    even[:, EVEN.index("recent trades")] /= np.exp(log)
    odd[
        :, [i for i, x in enumerate(ODD[: odd.shape[1]]) if x in ("recent trades", "traded size")]
    ] /= np.exp(log / 2)
    return dataclasses.replace(
        market, order_flow=dataclasses.replace(flow, context=context, even=even, odd=odd)
    )


def _starting(market: Market, ended: Measured | None, growth: float) -> Market:
    assert market.anchor is not None
    books = market.start_books.copy()
    gaps = market.anchor.start_gaps
    if ended:
        rows = np.arange(_STARTS) % len(ended.gaps)  # tables of one shape share compiled code
        books = with_mirror_images(ended.books[rows])
        half = ended.gaps[rows].round(4)
        gaps = (*half.tolist(), *(-half).tolist())
    books[:, 1:] = whole_shares(growth * books[:, 1:])
    anchor = dataclasses.replace(market.anchor, start_gaps=gaps)
    return dataclasses.replace(market, start_books=books, anchor=anchor)
