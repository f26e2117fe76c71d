"""Give an anchored market another volatility, volume, depth and spread.

The unit of time settles the volatility, and the unit of size the depth. What is left is the
fragility σ² D / V, and the spread. They are reached through a few controls on the order flow, with
Gauss-Newton steps on pilot runs. Of the ways to get there, the steps take one that keeps the price
as near a random walk as it was.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64
from threadpoolctl import threadpool_limits

from qrjax._host.workers import Threads, available_cores
from qrjax.calibration.building.units import round_at_random, scale_sizes, scale_time
from qrjax.calibration.order_flow.quickening import Quickening
from qrjax.calibration.tuning.adjustments import Adjustment
from qrjax.calibration.tuning.pilot_runs import Figures, FiguresRun, Starts, measure_figures
from qrjax.errors import QrjaxError
from qrjax.market.market import Market
from qrjax.model.events import ASK_CREATE, ASK_TRADE, BID_CREATE, BID_TRADE, N_EVENTS
from qrjax.model.next_event.history import CONTEXTS, EVEN, NO_EVENT, ODD

LEAST_FRAGILITY = 0.02
MOST_FRAGILITY = 12.0
"""An order flow is scaled only within these two, at a spread of one tick. The donors have from 0.17
to 6."""

_PATHS = 128
_FINAL_PATHS = 512
_MOST_STEPS = 8
_MOST_RUNS = 6
_MOST_FAR_RUNS = 4
"""At a wide spread the volume follows the events only in part, so it takes more runs to reach."""

_NEAR = 0.1
"""Under this error in the log of a figure, the final runs take over."""
_REACHED = 0.025
"""Under this error in the log of every figure, the search ends."""

_WIDEST_SPREAD = 1.6
_MOST_WIDENING = 1.3
"""A mean spread beyond both so many ticks and this factor on the market's own is a drained book."""
_NARROWEST_SPREAD = 1.01
"""Every emptied queue opens the spread for a moment, so no search aims below this."""
_SPREAD_MISSED = 0.05
"""Beyond this error in the log of a wanted spread, the market says that it misses it."""
_WIDE_SPREAD_SLOPE = 0.45
"""The log of a wide spread falls by about so much for a unit of the log odds of a create."""

_BEFORE_A_BURST = [*range(BID_TRADE), BID_CREATE, ASK_CREATE, N_EVENTS, N_EVENTS + 1, NO_EVENT]
"""The contexts at a spread of one tick in which the last event was no trade."""


class _Controls(NamedTuple):
    """The logs of the factors through which the search changes the order flow."""

    trades: float = 0.0
    """The factor on the odds that a burst of trades begins."""
    cancels: float = 0.0
    """The factor on the odds of a cancel at the best quotes."""
    creates: float = 0.0
    """The factor on the odds of a create."""
    events: float = 0.0
    """The factor on the number of events for each tick² of the fair price's variance."""


class _Outputs(NamedTuple):
    """The logs of what the controls are steered by."""

    fragility: float
    variance_ratio: float
    spread: float

    @classmethod
    def of(cls, run: FiguresRun) -> "_Outputs":
        return cls(
            fragility=np.log(run.figures.fragility),
            variance_ratio=np.log(run.variance_ratio),
            spread=np.log(run.spread),
        )


_TOLERANCES = np.array(_Outputs(fragility=0.01, variance_ratio=0.05, spread=0.02))
_SCALES = np.array(_Controls(trades=0.8, cancels=0.3, creates=0.6, events=0.6))
"""A move of this size costs as much as an output that is one tolerance off."""

Point = Float64[np.ndarray, " controls"]
"""The controls, in units of `_SCALES`."""
_LONGEST_STEP = 1.5
_PROBE_STEP = 0.5


class Rescaled(NamedTuple):
    market: Market
    missed: str
    """What it lacks of the wanted figures, in words. This is mostly empty."""


def rescale(
    market: Market,
    own: Figures,
    wanted: Figures,
    spread: float | None = None,
    least_variance_ratio: float = 0.01,
) -> Rescaled:
    """Give the `wanted` figures to a market that has about its `own`.

    Without a `spread` it keeps about its own. It keeps its variance ratio, unless that is under
    `least_variance_ratio`.

    Raises:
        QrjaxError: If its order flow cannot give those figures.
    """
    scaled = _reach(market, own, wanted, spread, least_variance_ratio)
    quickening = Quickening()
    while (quicker := quickening.next_round(scaled.market)) is not None:
        scaled = _reach(quicker, wanted, wanted, spread, least_variance_ratio)
    return scaled


def _reach(
    market: Market, own: Figures, wanted: Figures, spread: float | None, least_variance_ratio: float
) -> Rescaled:
    with threadpool_limits(1, "blas"):  # whose idle threads spin, and slow the simulations
        search = _Search(market, own, wanted, spread)
        search.approach(least_variance_ratio)
        is_reached = search.refine()
        is_near = np.abs(search.log_errors()).max() <= _NEAR
        if is_near and not is_reached:
            is_near = search.pay_in_depth()
    got = search.last.figures
    if spread is None:
        widest = max(_WIDEST_SPREAD, _MOST_WIDENING * market.spread)
        has_spread = search.last.spread <= widest
    else:
        has_spread = abs(search.spread_error()) <= _NEAR
    if not (is_near and has_spread):
        raise QrjaxError(
            f"The order flow of {market.name} cannot give these figures. At best it has "
            f"{got.volume / wanted.volume:.2f} times the volume, a depth of "
            f"{got.depth:,.1f} for {wanted.depth:,.1f}, and a spread of "
            f"{search.last.spread:.1f} ticks. No order is smaller than one share, so count depth "
            "and volume in the smallest unit that trades. Or use a coarser tick with the depth "
            "within it, or fit the asset's own quotes and trades with `qrjax fit`."
        )
    misses = []
    if abs(search.spread_error()) > _SPREAD_MISSED:
        misses.append(f"the spread is {search.last.spread:.2f} ticks, for {spread:g} asked for")
    reached_spread = search.last.spread
    if search.spread and abs(search.spread_error()) < _REACHED:
        reached_spread = search.spread
    depth = wanted.depth
    if is_reached:
        search.correct_events()
        search.correct_spread()
        search.correct_size()
    else:
        depth = got.depth * wanted.volume / got.volume
        search.size *= wanted.volume / got.volume
        misses.append(f"the depth is {depth / wanted.depth:.2f} times that asked for")
    return Rescaled(search.finish(depth, reached_spread), missed="; ".join(misses))


class _Search:
    """The state of the search. Each pilot run starts where the last one ended."""

    def __init__(self, market: Market, own: Figures, wanted: Figures, spread: float | None) -> None:
        self.market = market
        self.wanted = wanted
        self.spread = None if spread is None else max(spread, _NARROWEST_SPREAD)
        self.point: Point = np.zeros(len(_SCALES))
        self.pace = (wanted.volatility / own.volatility) ** 2
        self.size = wanted.depth / own.depth  # the factor on all orders and queues
        self.excess_events = 1.0  # the events of the paths, over those that the pace would give
        self.gain = 1.0  # the share of a run's error that is corrected
        self.seeds = itertools.count()
        first = self._candidate(self.point, Starts.of(market), queue_factor=self.size)
        self.last = measure_figures(first, paths=2 * _PATHS, seed=next(self.seeds))

    def approach(self, least_variance_ratio: float) -> None:
        """Move all the controls, until the fragility and the spread are near."""
        # Orders of under one share are rounded up, so a thin book starts out too deep.
        for _ in range(_MOST_RUNS):
            if abs(self.log_errors().depth) < _NEAR:
                break
            self._run(_PATHS)

        goal = _Outputs(
            fragility=np.log(self.wanted.fragility),
            variance_ratio=np.log(max(least_variance_ratio, self.last.variance_ratio)),
            spread=np.log(self.spread or self.last.spread),
        )
        if np.abs(np.subtract(_Outputs.of(self.last), goal)).max() < _NEAR:
            return
        for step in range(_MOST_STEPS):
            if step % 3 == 0:
                slopes = self._slopes()
            residuals = np.subtract(_Outputs.of(self.last), goal) / _TOLERANCES
            move = _gauss_newton(self.point, residuals, slopes)
            self.point += move
            self._run(_PATHS)
            is_near = abs(_Outputs.of(self.last).fragility - goal.fragility) < _NEAR
            is_near &= abs(self.spread_error()) < _NEAR
            if is_near and np.abs(move).max() < _LONGEST_STEP / 2:
                break

    def refine(self) -> bool:
        """Correct the event rate, the spread and the size, and return whether the figures hold."""
        for _ in range(_MOST_FAR_RUNS):
            if abs(self.log_errors().volume) < 2 * _NEAR:
                break
            self._correct_and_run(_PATHS)

        errors: list[Figures] = []
        for _ in range(_MOST_RUNS):
            self._correct_and_run(max(_FINAL_PATHS, self.last.enough_paths))
            errors.append(self.log_errors())
            if len(errors) > 1:
                # What is left is mostly noise, which is large in a deep book: do not chase it.
                self.gain = 0.5
            of_last_run = np.abs(errors[-1]).max()
            of_last_two = np.abs(np.mean(errors[-2:], axis=0)).max()
            is_reached = bool(min(of_last_run, of_last_two) < _REACHED)
            if is_reached and abs(self.spread_error()) < _REACHED:
                break
        return is_reached

    def pay_in_depth(self) -> bool:
        """Correct the volume by the size, since it decides costs. Return whether that worked.

        It does not in a book whose orders are of one share already.
        """
        factor = self.wanted.volume / self.last.figures.volume
        self.size *= factor
        self._measure(max(_FINAL_PATHS, self.last.enough_paths), queue_factor=factor)
        return abs(self.log_errors().volume) < 2 * _REACHED

    def correct_events(self) -> None:
        """Correct the fragility by the event rate, which volume follows closely, and depth not."""
        error = np.log(self.last.figures.fragility / self.wanted.fragility)
        change = _Controls(events=np.clip(self.gain * error, -3 * _NEAR, 3 * _NEAR))
        self.point += np.array(change) / _SCALES

    def correct_spread(self) -> None:
        """Correct the spread by the odds of a create. What it has above one tick follows them."""
        if abs(self.spread_error()) < _REACHED / 2:
            return  # near one tick it hardly follows them, and ever fewer would drain the depth
        slope = np.clip(1 - 1 / self.last.spread, 0.02, _WIDE_SPREAD_SLOPE)
        creates = np.clip(self.gain * self.spread_error() / slope, -1, 1)
        self.point += np.array(_Controls(creates=creates)) / _SCALES

    def spread_error(self) -> float:
        """Return the log of the last run's spread over that wanted, if any is."""
        return float(np.log(self.last.spread / self.spread)) if self.spread else 0.0

    def correct_size(self) -> float:
        """Correct the depth by the size of all orders, and return the factor on that."""
        factor = (self.wanted.depth / self.last.figures.depth) ** self.gain
        self.size *= factor
        return factor

    def log_errors(self) -> Figures:
        """Return the logs of the last run's figures over those wanted."""
        return Figures(*np.log(np.divide(self.last.figures, self.wanted)))

    def finish(self, depth: float, spread: float) -> Market:
        """Return the market as it stands, stating the wanted volume and these two figures."""
        market = self._candidate(self.point, self.last.starts.with_spread(spread))
        # A few hundred books have a noisier mean than the paths, so they are scaled to the depth.
        books = market.start_books.copy()
        books[:, 1:] = round_at_random(books[:, 1:] * depth / market.depth)
        got = self.last.figures
        shares_an_event = got.volume / self.last.events_per_hour * depth / got.depth
        return dataclasses.replace(
            market,
            start_books=books,
            events_per_hour=self.wanted.volume / shares_an_event,
            volume_per_hour=self.wanted.volume,
        )

    def _correct_and_run(self, paths: int) -> None:
        self.correct_events()
        self.correct_spread()
        self._run(paths)

    def _run(self, paths: int) -> None:
        """Correct the size by the last run's depth, and measure again."""
        self._measure(paths, queue_factor=self.correct_size())

    def _measure(self, paths: int, queue_factor: float) -> None:
        market = self._candidate(self.point, self.last.starts, queue_factor)
        self.last = measure_figures(market, paths=paths, seed=next(self.seeds))
        if paths < _FINAL_PATHS:  # this sets the pull, which the final runs must leave as it is
            self.excess_events *= self.last.events_per_hour / market.events_per_hour

    def _slopes(self) -> Float64[np.ndarray, "outputs controls"]:
        """Take forward differences of the outputs, in units of their tolerances."""

        def probe(direction: Point) -> _Outputs:
            market = self._candidate(self.point + _PROBE_STEP * direction, self.last.starts)
            return _Outputs.of(measure_figures(market, paths=_PATHS, seed=0))

        # One thread builds its tables while the other runs.
        with Threads(min(available_cores(), 2)) as pool:
            probes = list(pool.map(probe, np.eye(len(_SCALES))))
        changes = np.subtract(probes, _Outputs.of(self.last))
        return (changes / _TOLERANCES).T / _PROBE_STEP

    def _candidate(self, point: Point, starts: Starts, queue_factor: float = 1.0) -> Market:
        """Return the market at a point. The queues of its `starts` are scaled by `queue_factor`."""
        controls = _Controls(*(point * _SCALES))
        market = Adjustment(cancels_1=controls.cancels, creates=controls.creates).apply(self.market)
        market = _scale_trades(market, controls.trades)
        market = scale_time(
            market,
            pace=self.pace * np.exp(controls.events),
            volatility=self.wanted.volatility,
            excess_events=self.excess_events,
        )
        market = scale_sizes(market, self.size)
        books = starts.books.copy()
        books[:, 1:] = round_at_random(queue_factor * books[:, 1:])
        return Starts(books, starts.gaps).apply(market)


def _gauss_newton(
    point: Point,
    residuals: Float64[np.ndarray, " outputs"],
    slopes: Float64[np.ndarray, "outputs controls"],
) -> Point:
    """Return one step of least squares, which also draws the point toward 0."""
    design = np.vstack([slopes, np.eye(len(point))])
    step = np.linalg.lstsq(design, -np.append(residuals, point))[0]
    return step * min(1, _LONGEST_STEP / np.abs(step).max(initial=1e-9))


def _scale_trades(market: Market, log_factor: float) -> Market:
    """Change the odds of trades. More come as more bursts: longer ones would empty the book."""
    flow = market.order_flow
    if flow is None or log_factor <= 0:
        return Adjustment(trades=log_factor).apply(market)
    context = flow.context.copy()
    # With reactions, the first contexts are those of the events that begin a burst.
    before_a_burst = range(CONTEXTS) if flow.has_reactions else _BEFORE_A_BURST
    context[np.ix_(before_a_burst, [BID_TRADE, ASK_TRADE])] += log_factor

    # The inputs that sum recent trades grow with their number, so their weights shrink. A signed
    # sum grows only as the square root.
    even = flow.even.copy()
    even[:, EVEN.index("recent trades")] /= np.exp(log_factor)
    odd = flow.odd.copy()
    for column, name in enumerate(ODD[: odd.shape[1]]):  # a flow without news has fewer inputs
        if name in ("recent trades", "traded size"):
            odd[:, column] /= np.exp(log_factor / 2)
    flow = dataclasses.replace(flow, context=context, even=even, odd=odd)
    return dataclasses.replace(market, order_flow=flow)
