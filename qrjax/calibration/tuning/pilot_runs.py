"""Short simulations that show how a market under tuning behaves.

Anchoring matches a market's `Moments`, and building matches its `Figures`. Each run also gives the
states in which its paths ended, so that the next one starts nearer to the stationary state.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float32, Float64, Int64, PyTree

from qrjax.calibration.tuning.anchor_settings import anchor_of
from qrjax.engine.record import TimeGrid
from qrjax.engine.running.batch import Batch
from qrjax.engine.running.driver import Run
from qrjax.engine.running.job import Job
from qrjax.engine.setup import Path, Setup
from qrjax.engine.step import World
from qrjax.estimation.start_books import book_rows, with_mirror_images
from qrjax.market.anchor import Anchor
from qrjax.market.market import Market
from qrjax.model.book import Book
from qrjax.model.events import ACTIVE_DEPTH
from qrjax.model.influences.fair_price import STEPS_PER_RUN
from qrjax.model.influences.impact_law import HOUR
from qrjax.model.influences.protocol import Influence
from qrjax.model.influences.time_of_day import Period, TimeOfDay
from qrjax.model.numerics import Int
from qrjax.model.numerics.pytree import as_array
from qrjax.model.numerics.time import Time
from qrjax.model.parameters import Parameters

T = TypeVar("T")

START_BOOKS = 1024
"""A tuned market starts from so many books and their mirror images. The number is fixed, since
tables of one shape share compiled code."""

HORIZONS = (1, 10, 30, 60, 120, 300, 600, 1800)
"""The price's variance is measured over each of these numbers of seconds."""


def run_paths(
    setup: Setup, keep: Callable[[Path], T], *, paths: int, seed: int, rows_a_path: float = 0
) -> T:
    """Run paths, and join along their first axis the arrays that `keep` takes from each block."""
    job = Job(
        label="Tuning",
        batch=Batch.of([setup]),
        paths=paths,
        seed=seed,
        summarise=lambda block, lanes: keep(block),
        rows_a_path=rows_a_path,
    )
    blocks = [kept for _, kept in Run(job, {})]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)


def at_an_average_moment(market: Market) -> Parameters:
    """Return the parameters of a market that runs alone, with no shape to its day."""
    params = market.parameters().without_agent()
    return dataclasses.replace(params, impact=None, activity=None, time_of_day=None)


def event_counts(block: Path) -> Int64[np.ndarray, "paths kinds"]:
    return np.column_stack(block.counts).astype(np.int64)


class Starts(NamedTuple):
    """The states from which paths start, as `Market.start_books` and `Anchor.start_gaps`."""

    books: Int64[np.ndarray, "books 9"]
    gaps: tuple[float, ...]

    @classmethod
    def of(cls, market: Market) -> "Starts":
        return cls(books=market.start_books, gaps=anchor_of(market).start_gaps)

    def with_spread(self, spread: float) -> "Starts":
        """Draw the states again, with weights under which their books have this mean spread.

        A thousand books have a noisier mean than the paths that ended in them.
        """
        order = np.argsort(self.books[:START_BOOKS, 0], kind="stable")
        excess = self.books[order, 0] - spread
        if not excess[0] < 0 < excess[-1]:
            return self
        # The books on each side of that spread share one weight, which balances the other side.
        is_wider = excess > 0
        weights = np.where(is_wider, -excess[~is_wider].sum(), excess[is_wider].sum())
        levels = (np.arange(START_BOOKS) + 0.5) / START_BOOKS
        rows = order[np.searchsorted(np.cumsum(weights), levels * weights.sum())]
        return _Ends(self.books[rows], np.array(self.gaps)[rows]).as_starts()

    def apply(self, market: Market) -> Market:
        anchor = dataclasses.replace(anchor_of(market), start_gaps=self.gaps)
        return dataclasses.replace(market, start_books=self.books, anchor=anchor)


class _Ends(NamedTuple):
    """The state in which each path ended."""

    books: Int64[np.ndarray, "paths 9"]
    gaps: Float64[np.ndarray, " paths"]

    @classmethod
    def of(cls, block: Path, fair_price: Influence | None) -> "_Ends":
        books = book_rows(block.book)
        if fair_price is None:
            return cls(books, gaps=np.zeros(len(books)))
        gaps = _gaps(fair_price, block.world.influences["fair_price"], block.book)
        return cls(books, gaps=np.asarray(gaps, float))

    def as_starts(self) -> Starts:
        rows = np.arange(START_BOOKS) % len(self.gaps)
        gaps = self.gaps[rows].round(4)
        return Starts(
            books=with_mirror_images(self.books[rows]),
            gaps=tuple(np.append(gaps, -gaps).tolist()),
        )


@jax.jit
def _gaps(fair_price: Influence, state: PyTree, book: Book) -> Float32[Array, " paths"] | None:
    return fair_price.bias(state, book)


def _hours_at_mean_pace(block: Path, anchor: Anchor) -> Float64[np.ndarray, " paths"]:
    """Return how long each path would have taken at the mean pace.

    The fair price's steps follow the pace, so they are a clock in which rates have little noise.
    They come in runs, of which the unfinished last one counts as half.
    """
    runs = block.world.influences["fair_price"].run.number + 0.5
    return runs * STEPS_PER_RUN * anchor.interval / HOUR


# The moments, which anchoring matches.

_EVENTS_FOR_MOMENTS = 8192
_FEWEST_EVENTS_A_SAMPLE = 4


class Moments(NamedTuple):
    """The statistics in which an anchored market should agree with its data."""

    events_per_hour: float
    kind_shares: Float64[np.ndarray, " kinds"]
    """The shares of adds, cancels, trades and creates among all events."""
    volume_per_hour: float
    queues: Float64[np.ndarray, " levels"]
    """The mean shares at each active level, over time."""
    variances: dict[int, float]
    """The variance of the mid's change over some of `HORIZONS`, in ticks² a second."""
    spread: float | None = None
    """The mean spread over time, in ticks. It is None if it is left free."""
    most_trend: float | None = None
    """A limit on `trend_of` the mid's variances, if there is one."""


def trend_of(variances: dict[int, float]) -> float:
    """Divide the variance a second over 5 minutes by that over 10 s, or as near those as is known.

    It is above 1 where the order flow is too slow for the fair price, so that the mid trails it.
    """
    horizons = [seconds for seconds in variances if 10 <= seconds <= 300]
    if not horizons:
        return 1.0
    return variances[max(horizons)] / max(variances[min(horizons)], 1e-30)


class MomentsRun(NamedTuple):
    moments: Moments
    starts: Starts
    """Where the paths ended."""


class _BothSides(NamedTuple):
    """The bid plus the ask, of the price and of each active queue; and the spread between them."""

    prices: Int
    queues: list[Int]
    spread: Int


class _PathMoments(NamedTuple):
    counts: Int64[np.ndarray, "paths kinds"]
    volume: Int64[np.ndarray, " paths"]
    hours: Float64[np.ndarray, " paths"]
    queues: Float64[np.ndarray, "paths levels"]
    spread: Float64[np.ndarray, " paths"]
    squared_changes: dict[int, Float64[np.ndarray, " paths"]]
    """The mean square of the mid's change, by horizon."""
    ends: _Ends


def measure_moments(
    market: Market, events_per_hour: float, *, paths: int, seed: int, clustering: bool
) -> MomentsRun:
    """Run paths of some 8,000 events without feedback, given about how many come in an hour.

    Without `clustering` the pace is constant. Changes of pace mostly bend time, and would make the
    variances too noisy to tune to.
    """
    rate = events_per_hour / HOUR
    long_enough = [seconds for seconds in HORIZONS if seconds * rate >= _FEWEST_EVENTS_A_SAMPLE]
    step = min(long_enough, default=HORIZONS[-1])
    # The grid's length is rounded up, so that similar markets share compiled code.
    steps = 16 * math.ceil(_EVENTS_FOR_MOMENTS / (step * rate) / 16)
    duration = float(step * steps)
    horizons = [seconds for seconds in HORIZONS if seconds % step == 0 and seconds <= duration / 3]

    params = at_an_average_moment(market)
    if market.anchor and not clustering:
        fair_price = dataclasses.replace(market.anchor.fair_price(), clustering=None)
        params = dataclasses.replace(params, fair_price=fair_price)

    def keep(block: Path) -> _PathMoments:
        samples: _BothSides = block.record.values
        mids = np.asarray(samples.prices) / 2
        if clustering:
            hours = _hours_at_mean_pace(block, anchor_of(market))
        else:
            hours = np.full(len(mids), duration / HOUR)
        return _PathMoments(
            counts=event_counts(block),
            volume=block.volume.to_int(),
            hours=hours,
            queues=np.column_stack([np.mean(both, axis=1) / 2 for both in samples.queues]),
            spread=np.mean(samples.spread, axis=1),
            squared_changes={h: _squared_changes(mids, h // step).mean(1) for h in horizons},
            ends=_Ends.of(block, params.fair_price),
        )

    grid = TimeGrid.at(np.linspace(0, duration, steps + 1), _both_sides)
    kept = run_paths(Setup(params, Time.of(duration), recorder=grid), keep, paths=paths, seed=seed)
    counts = kept.counts.sum(0)
    moments = Moments(
        events_per_hour=float(counts.sum() / kept.hours.sum()),
        kind_shares=counts / counts.sum(),
        volume_per_hour=float(kept.volume.sum() / kept.hours.sum()),
        queues=kept.queues.mean(0),
        variances={h: float(kept.squared_changes[h].mean() / h) for h in horizons},
        spread=float(kept.spread.mean()),
    )
    return MomentsRun(moments, kept.ends.as_starts())


def _both_sides(world: World, agent: PyTree) -> _BothSides:
    book = world.book
    return _BothSides(
        prices=book.bid_price + book.ask_price,
        queues=[book.bids[level] + book.asks[level] for level in range(ACTIVE_DEPTH)],
        spread=book.spread,
    )


def _squared_changes(
    prices: Float64[np.ndarray, "paths samples"], lag: int
) -> Float64[np.ndarray, "paths windows"]:
    return (prices[:, lag:] - prices[:, :-lag]) ** 2


# The figures, which building matches.

_SAMPLES = 128
_EVENTS_A_SAMPLE = 48
_SHORT_LAGS = (1, 2, 4)
"""Over so many samples the price should move as much as its fair price does."""
_VOLUME_ERROR = 0.0125
"""The relative standard error at which the volume counts as well measured."""
_MOST_PATHS = 2560
_LONGEST_HALF_LIFE = 64
"""A pilot run cuts the half-lives of clustering to so many runs of the fair price. With fewer, a
quiet spell ends before the book has deepened, and the depth is measured several percent too low."""


class Figures(NamedTuple):
    """The three figures that describe a market of a given price and tick."""

    volatility: float
    """σ: the price's deviation over an hour, in ticks."""
    volume: float
    """V: the shares traded on the book in an hour."""
    depth: float
    """D: the mean best queue over time, in shares."""

    @classmethod
    def of(cls, market: Market) -> "Figures":
        """Return the figures that an anchored market states."""
        return cls(market.law.volatility, market.volume_per_hour, market.depth)

    @property
    def turnover(self) -> float:
        """V / D: the best queues' worth of shares that trade in an hour."""
        return self.volume / self.depth

    @property
    def fragility(self) -> float:
        """σ² D / V: the variance, in ticks², while one best queue's worth of shares trades.

        Changing the unit of size or of time leaves it alone, so it tells markets apart.
        """
        return self.volatility**2 * self.depth / self.volume


class FiguresRun(NamedTuple):
    figures: Figures
    events_per_hour: float
    variance_ratio: float
    """The micro-price's variance over about a hundred events, over that of the fair price. Above 1
    the price reverts, and below 1 it trends."""
    spread: float
    """The mean spread, in ticks."""
    enough_paths: int
    """How many paths would measure the volume well. If it comes in rare bursts, they are many."""
    starts: Starts
    """Where the paths ended."""


class _TopOfBook(NamedTuple):
    twice_mid: Int
    spread: Int
    bid_queue: Int
    ask_queue: Int
    fair_level: Int
    """The fair price, in units of `Anchor.unit`."""


class _PathFigures(NamedTuple):
    events: Int64[np.ndarray, " paths"]
    volume: Int64[np.ndarray, " paths"]
    hours: Float64[np.ndarray, " paths"]
    depth: Float64[np.ndarray, " paths"]
    spread: Float64[np.ndarray, " paths"]
    micro_squares: Float64[np.ndarray, "paths lags"]
    """The sum of the micro-price's squared changes."""
    fair_squares: Float64[np.ndarray, "paths lags"]
    """The sum of the fair price's squared changes."""
    ends: _Ends


def measure_figures(
    market: Market,
    *,
    paths: int,
    seed: int,
    time_of_day: TimeOfDay | None = None,
    seconds: float | None = None,
) -> FiguresRun:
    """Run paths of so many `seconds`, or else of some 6,000 events.

    Without a `time_of_day`, they run at an average moment.
    """
    anchor = anchor_of(market)
    time_of_day = time_of_day or steady_day()  # so that all pilot runs share compiled code
    params = dataclasses.replace(
        market.parameters().without_agent(),
        activity=None,
        time_of_day=time_of_day,
        fair_price=_with_short_clusters(anchor).fair_price(),
    )
    if seconds is None:
        pace = float(time_of_day.table.volatility[0]) ** 2
        seconds = _SAMPLES * _EVENTS_A_SAMPLE * HOUR / (pace * market.events_per_hour)

    def keep(block: Path) -> _PathFigures:
        top = jax.tree.map(lambda x: np.asarray(x, float), block.record.values)
        both_queues = top.bid_queue + top.ask_queue
        micro_prices = (top.twice_mid + (top.bid_queue - top.ask_queue) / both_queues) / 2
        return _PathFigures(
            events=event_counts(block).sum(1),
            volume=block.volume.to_int(),
            hours=_hours_at_mean_pace(block, anchor),
            depth=both_queues[:, _SAMPLES // 4 :].mean(1) / 2,  # it settles in the first quarter
            spread=top.spread.mean(1),
            micro_squares=_short_squares(micro_prices),
            fair_squares=_short_squares(anchor.unit * top.fair_level),
            ends=_Ends.of(block, params.fair_price),
        )

    grid = TimeGrid.at(np.linspace(0, seconds, _SAMPLES + 1), _top_of_book)
    kept = run_paths(Setup(params, Time.of(seconds), recorder=grid), keep, paths=paths, seed=seed)
    volume = float(kept.volume.sum() / kept.hours.sum())
    variance_ratios = kept.micro_squares.sum(0) / kept.fair_squares.sum(0)
    return FiguresRun(
        figures=Figures(anchor.volatility, max(volume, 1e-9), float(kept.depth.mean())),
        events_per_hour=float(kept.events.sum() / kept.hours.sum()),
        variance_ratio=float(np.exp(np.log(variance_ratios).mean())),
        spread=float(kept.spread.mean()),
        enough_paths=_enough_paths(kept.volume / kept.hours),
        starts=kept.ends.as_starts(),
    )


def steady_day(
    *, volatility: float = 1.0, size: float = 1.0, events: float = 1.0, trades: float = 0.0
) -> TimeOfDay:
    """Make a day of one period, which has these fields of `Period`."""
    period = Period(
        volume=as_array([1.0]),
        volatility=as_array([volatility]),
        size=as_array([size]),
        events=as_array([events]),
        trades=as_array([trades]),
        carry=as_array([0.0]),
    )
    return TimeOfDay.build(period, seconds=86_400, start=0, day_deviation=0)


def _with_short_clusters(anchor: Anchor) -> Anchor:
    """Keep activity's clusters as strong, but make them short, so that paths differ less."""
    if anchor.spells is None:
        return anchor
    longest = _LONGEST_HALF_LIFE * STEPS_PER_RUN * anchor.interval
    half_lives = tuple(min(seconds, longest) for seconds in anchor.spells.half_lives)
    spells = dataclasses.replace(anchor.spells, half_lives=half_lives)
    return dataclasses.replace(anchor, spells=spells)


def _top_of_book(world: World, agent: PyTree) -> _TopOfBook:
    book = world.book
    return _TopOfBook(
        twice_mid=book.bid_price + book.ask_price,
        spread=book.spread,
        bid_queue=book.bids[0],
        ask_queue=book.asks[0],
        fair_level=world.influences["fair_price"].level,
    )


def _short_squares(
    prices: Float64[np.ndarray, "paths samples"],
) -> Float64[np.ndarray, "paths lags"]:
    return np.column_stack([_squared_changes(prices, lag).sum(1) for lag in _SHORT_LAGS])


def _enough_paths(hourly_volumes: Float64[np.ndarray, " paths"]) -> int:
    relative_deviation = hourly_volumes.std() / max(hourly_volumes.mean(), 1e-9)
    paths = (relative_deviation / _VOLUME_ERROR) ** 2
    return min(64 * math.ceil(paths / 64), _MOST_PATHS)
