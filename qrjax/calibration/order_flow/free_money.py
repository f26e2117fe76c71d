"""Keep a market from paying a taker who reads its book and its tape.

A flow learns whatever ran on in its data, and its price trails the fair price in volatile spells.
Both grow with the ticks by which an event moves the price, and a taker's cost does not keep up. A
simulation shows the fair price, and so how far the mid has yet to go at any event. Where a taker
could foresee too much of that, the price is made to get there sooner, and by quotes, not trades.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float32, Float64

from qrjax.calibration.forecast_edge import TRADED_SHARE, fit_linear, narrow_spread
from qrjax.calibration.order_flow.habits import Habits, HabitTuning, habits_of
from qrjax.calibration.order_flow.responses import Responses
from qrjax.calibration.tuning.adjustments import with_cancel_news
from qrjax.calibration.tuning.anchor_settings import anchor_of, flow_of, with_anchor
from qrjax.calibration.tuning.pilot_runs import at_an_average_moment, run_paths
from qrjax.data.table import Columns
from qrjax.engine.record import Log, Transition
from qrjax.engine.setup import Path, Setup
from qrjax.experiment.event_tables import EventTables
from qrjax.experiment.experiment import Experiment, Options
from qrjax.market.market import Market
from qrjax.market.order_flow import BEST_CANCEL_PAIR, MICRO_PRICE, OrderFlow
from qrjax.model.book import Book
from qrjax.model.influences.fair_price import FairPrice
from qrjax.model.influences.impact_law import HOUR
from qrjax.model.next_event.history import ODD, QueueScale
from qrjax.model.numerics import Flag, Int, Scalar
from qrjax.model.numerics.pytree import as_array, pytree
from qrjax.model.numerics.time import Time

Weights = Float64[np.ndarray, " odd"]

_PATHS = 256
_EVENTS_A_PATH = 8000
_EVENTS_A_SAMPLE = 32
_PAGE = 512
_PATHS_A_TASK = 16
"""Pages and tasks are small, since a table of orders builds a market on each core at once."""

_DEEP = 2
"""A queue of so many mean queues is deep. A block takes up to twice as much."""
_FEWEST_BLOCKS = 1000
"""A gain that is measured on so many blocks counts by half. Rarer ones are mostly noise."""

_NEWS_OF_A_CANCEL = 0.6
"""To take a whole forecast away, cancels are made to tell of so much more of the usual gap."""
_CANCELS_OF_THE_LARGER = 0.3
"""For each tick that blocks gain, cancels lean this much more toward the larger best queue."""
_HABITS_RESTORED = 0.7
"""A round takes the trades this share of the way back to their habits. A whole step overshoots."""


class Takings(NamedTuple):
    """What two takers gain once the mid has reached the fair price, in ticks a share."""

    of_a_forecast: float
    """The strongest linear forecasts gain this at a narrow spread, after half of that spread."""
    of_a_block: float
    """A deep queue at a spread of one tick gains this, before any cost and any own impact."""

    @property
    def are_harmless(self) -> bool:
        return self.of_a_forecast <= _MOST.of_a_forecast and self.of_a_block <= _MOST.of_a_block

    def __str__(self) -> str:
        return (
            f"with no latency, a forecaster gains {self.of_a_forecast:.1f} ticks a share before "
            f"fees, and a taker of deep queues {self.of_a_block:.1f} before any cost"
        )


_MOST = Takings(of_a_forecast=1.0, of_a_block=0.3)
"""No real market of ours is known to pay a forecast more. A block that gains more is paid for its
spread and its fee once its own impact is added."""
_AIM = Takings(of_a_forecast=0.6, of_a_block=0.1)
"""Tuning the other figures again brings a part back, so each round aims lower."""


class Measured(NamedTuple):
    takings: Takings
    foreseen: Weights
    """The weights that foretell the fair price less the mid, from the flow's own inputs."""


def quickened(market: Market, measured: Measured) -> Market:
    """Make the price reach the fair price sooner, by as much as takers were `measured` to gain."""
    takings, foreseen = measured
    flow = flow_of(market)
    if takings.of_a_forecast > _AIM.of_a_forecast:
        move = takings.of_a_forecast + narrow_spread(market) / 2
        share = (takings.of_a_forecast - _AIM.of_a_forecast) / move
        flow = _against_a_forecast(flow, foreseen, share, gap=1 / anchor_of(market).pull)
    if takings.of_a_block > _AIM.of_a_block:
        flow = _against_blocks(flow, ticks=takings.of_a_block - _AIM.of_a_block)
    return dataclasses.replace(market, order_flow=flow)


def _against_a_forecast(flow: OrderFlow, foreseen: Weights, share: float, gap: float) -> OrderFlow:
    """Take a `share` of what was `foreseen` out of the best guess, so the pull leans against it."""
    excess = foreseen - MICRO_PRICE[: len(foreseen)]
    flow = dataclasses.replace(flow, forecast=flow.forecast - share * excess)
    return with_cancel_news(flow, _NEWS_OF_A_CANCEL * share * gap)


def _against_blocks(flow: OrderFlow, ticks: float) -> OrderFlow:
    """Have a deep queue withdrawn sooner once the fair price has passed it."""
    queues = ODD.index("best queues")
    forecast = flow.forecast.copy()
    forecast[queues] -= ticks
    odd = flow.odd.copy()
    odd[BEST_CANCEL_PAIR, queues] += _CANCELS_OF_THE_LARGER * ticks
    flow = dataclasses.replace(flow, forecast=forecast, odd=odd)
    return with_cancel_news(flow, 0, if_emptying=ticks)


class TradeWays(NamedTuple):
    """What a market's trades foretell, and when they come.

    Beside quicker cancels they foretell less, which would make passive fills look too good, and
    they follow each other less.
    """

    responses: Responses
    habits: Habits

    @classmethod
    def of(cls, market: Market, seed: int) -> "TradeWays":
        def measure(path: Columns) -> TradeWays:
            return cls(Responses.of(path), habits_of(path, flow_of(market)))

        options: Options = {"seed": seed, "block_size": _PATHS_A_TASK}
        experiment = Experiment.of(with_anchor(market, session=None), _PATHS, options)
        each = EventTables(experiment.lasting(_path_seconds(market))).map(measure)
        return cls(
            responses=Responses.joined([path.responses for path in each]),
            habits=Habits(*np.mean([path.habits for path in each], axis=0)),
        )

    def restored_in(self, market: Market, seed: int) -> Market:
        """Give these ways back to a market that has drifted from them."""
        got = TradeWays.of(market, seed)
        lacking = self.responses.means - got.responses.means
        flow = got.responses.with_more_news(flow_of(market), lacking)
        if flow.has_reactions:  # older model files lack some of the habits' weights
            flow = HabitTuning(self.habits).step(flow, got.habits, gain=_HABITS_RESTORED)
        return dataclasses.replace(market, order_flow=flow)


def _path_seconds(market: Market) -> float:
    return _EVENTS_A_PATH * HOUR / market.events_per_hour


class _Moment(NamedTuple):
    """The market just after an event."""

    is_sample: Flag
    block: Int
    """The shares of a deep queue that has just come within one tick, negative at the bid."""
    spread: Int
    to_go: Scalar
    """The fair price less the mid, in ticks."""
    inputs: Float32[Array, " odd"]


@pytree
class _Moments(Log):
    """Keeps an even sample of the events, and each that gives the chance of a block."""

    scale: QueueScale = dataclasses.field(kw_only=True)
    fair_price: FairPrice = dataclasses.field(kw_only=True)
    deep: Scalar = dataclasses.field(kw_only=True)
    """The shares of a deep queue."""

    def row(self, transition: Transition) -> tuple[Flag, _Moment]:
        world = transition.after
        book = world.book
        block = self._block(book)
        is_new = jnp.sign(block) != jnp.sign(self._block(transition.before.book))
        over_micro_price = self.fair_price.bias(world.influences["fair_price"], book)
        moment = _Moment(
            is_sample=(world.draws + 1) % _EVENTS_A_SAMPLE == 0,
            block=jnp.where(is_new, block, 0),
            spread=book.spread,
            to_go=over_micro_price + book.imbalance / 2,
            inputs=jnp.stack(self.scale.inputs(world.recall.history, book).odd),
        )
        return transition.fired & (moment.is_sample | (moment.block != 0)), moment

    def _block(self, book: Book) -> Int:
        larger = jnp.where(book.asks[0] > book.bids[0], book.asks[0], -book.bids[0])
        return jnp.where((book.spread == 1) & (jnp.abs(larger) >= self.deep), larger, 0)


def measure_takings(market: Market, seed: int) -> Measured:
    """Run a market alone, at an average moment of its day."""
    moments = _simulate(market, seed)
    to_go = np.asarray(moments.to_go, float)

    largest = 2 * _DEEP * market.depth
    blocks = np.clip(moments.block, -largest, largest)
    shares = np.abs(blocks).sum() + _FEWEST_BLOCKS * _DEEP * market.depth
    of_a_block = float(blocks @ to_go / shares)

    known = len(flow_of(market).forecast)  # older model files weigh only the first inputs
    inputs = np.asarray(moments.inputs[:, :known], float)
    weights = fit_linear(inputs[moments.is_sample], to_go[moments.is_sample])
    spread = narrow_spread(market)
    may_take = np.asarray(moments.is_sample & (moments.spread == spread))
    forecasts = inputs[may_take] @ weights
    strongest = np.argsort(-np.abs(forecasts))[: int(TRADED_SHARE * len(forecasts))]
    gains = (np.sign(forecasts) * to_go[may_take])[strongest] - spread / 2
    of_a_forecast = float(gains.sum() / max(len(gains), 1))
    return Measured(Takings(of_a_forecast, of_a_block), foreseen=weights)


def _simulate(market: Market, seed: int) -> _Moment:
    recorder = _Moments(
        capacity=_PAGE,
        scale=flow_of(market).scale,
        fair_price=anchor_of(market).fair_price(),
        deep=as_array(_DEEP * market.depth),
    )

    def keep(block: Path) -> _Moment:
        return jax.tree.map(lambda *paths: np.concatenate(paths), *block.record)

    setup = Setup(at_an_average_moment(market), Time.of(_path_seconds(market)), recorder=recorder)
    rows = _EVENTS_A_PATH / _EVENTS_A_SAMPLE
    return run_paths(setup, keep, paths=_PATHS, seed=seed, rows_a_path=rows)
