"""The loop of a replay: the `Trader` of a simulation, with a tape for its market."""

from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int64

from qrjax.data.table import Columns
from qrjax.kernel.arguments import Argument, Arguments
from qrjax.kernel.backends import Runner, named_backend, runner_for
from qrjax.kernel.loop import Entry, Log, Loop, Stepped, shapes_of
from qrjax.kernel.rows import packed, unpacked
from qrjax.model.book import Book, Event
from qrjax.model.events import DEPTH, TRADE
from qrjax.model.numerics import Flag, Int, Scalar
from qrjax.model.numerics.pytree import lookup, select
from qrjax.model.numerics.random import Bits
from qrjax.model.numerics.time import Time
from qrjax.model.numerics.wide import Wide
from qrjax.studies.tape import matching
from qrjax.studies.tape.matching import Shadow, Sweep
from qrjax.studies.tape.stretches import Line, Stretch, TapeRow
from qrjax.trading.outbox import Outbox
from qrjax.trading.strategy import Quote
from qrjax.trading.trader import Desk, Trader, reads_signal, with_alarm

_LINES = 4096
"""Of a page. Every call to the compiled code is given one, and takes at most so many steps."""


class Scene(NamedTuple):
    """As much of a market, and of its parameters, as a trader looks at."""

    key: Bits
    time: Time
    book: Book
    alpha: Scalar
    volume: Wide
    mes: tuple[Int, ...]


class Play(NamedTuple):
    """The state of a run."""

    scene: Scene
    shadow: Shadow
    desk: Desk


class Filled(NamedTuple):
    """What an order got in one step: signed shares, at a mean price of `price + beyond` ticks."""

    time: Time
    shares: Int
    price: Int
    beyond: Scalar

    @classmethod
    def of(cls, time: Time, sweep: Sweep) -> "Filled":
        shares, first = matching.total(sweep), sweep[0].price
        beyond = sum(jnp.float32(jnp.abs(x.shares)) * jnp.float32(x.price - first) for x in sweep)
        return cls(time, shares, first, beyond / jnp.float32(jnp.maximum(jnp.abs(shares), 1)))


class PlayedStep(NamedTuple):
    """A step in which anything was sent or filled, with the line of the page that was next."""

    line: Int
    orders: Int
    taken: list[Filled]
    made: list[Filled]


class Player:
    """Plays stretches to a trader that starts anew every `duration`, with new random numbers."""

    def __init__(self, trader: Trader, mes: int, duration: float, seed: int) -> None:
        self._trader = jax.tree.map(_as_argument, trader).padded()
        self._duration = duration
        play = _anywhere(self._trader, seed, mes)
        self._like = shapes_of((play, jnp.int32(0)))
        self._row = np.array([packed(jax.device_get((play, jnp.int32(0))))])
        self._runner: Runner | None = None

    def play(self, stretch: Stretch) -> tuple[Columns, int]:
        """The fills, and how many orders were sent.

        The fills have `time_ns`, signed `shares`, a mean `price` in ticks, and `passive`.
        """
        lines, origins = stretch.in_runs(self._duration)
        fills, orders, done = [], 0, 0
        while done < len(origins):
            passed, steps = self._advance(_page(lines, done))
            zeros = origins.take(done + steps.line, mode="clip")
            fills += [_columns(x, zeros, passive=False) for x in steps.taken]
            fills += [_columns(x, zeros, passive=True) for x in steps.made]
            orders += int(steps.orders.sum())
            done += passed
        joined = {name: np.concatenate([x[name] for x in fills]) for name in fills[0]}
        order = np.lexsort((~joined["passive"], joined["time_ns"]))
        return {name: x[order] for name, x in joined.items()}, orders

    def _advance(self, page: Line) -> tuple[int, PlayedStep]:
        """Play on from the top of a page. It gives how many lines were passed, and the steps."""
        leaves = jax.tree.leaves((self._trader, page))
        if self._runner is None:
            loop = Loop(_played, (self._trader, page), self._like)
            device = jax.local_devices(backend="cpu")[0]  # one path is no work for an accelerator
            varies = (False,) * len(leaves)
            self._runner = runner_for(loop, varies, 1, [_LINES], device, named_backend(None))
            (self._step_like,) = loop.traced.rows
        arguments = Arguments.of([Argument(np.asarray(x)) for x in leaves], 1)
        log = Log.empty(1, _LINES, self._step_like)
        self._row[0, -1] = 0  # the number of the next line
        self._runner.run(arguments, self._row, [log], budget=_LINES)
        return int(self._row[0, -1]), unpacked(log.rows[0, : log.lengths[0]], self._step_like)


def _as_argument(leaf: Any) -> np.ndarray:
    return np.asarray(leaf, jax.dtypes.result_type(leaf))


def uses_signal(trader: Trader) -> bool:
    scene, _, desk = _anywhere(trader)
    return reads_signal(trader.strategy, desk.state, trader.view(desk, scene, scene))


def _page(lines: Line, first: int) -> Line:
    """It is filled up with starts at time zero, between which nobody wakes."""

    def part(column: np.ndarray, filler: int = 0) -> Any:
        own = column[first : first + _LINES]
        return np.concatenate([own, np.full(_LINES - len(own), filler, column.dtype)])

    return jax.tree.map(part, lines)._replace(is_start=part(np.asarray(lines.is_start), 1))


def _columns(steps: Filled, zeros: Int64[np.ndarray, " steps"], *, passive: bool) -> Columns:
    which = np.flatnonzero(steps.shares)
    time, shares, price, beyond = jax.tree.map(itemgetter(which), steps)
    return {
        "time_ns": zeros[which] + time.to_ns(),
        "shares": shares.astype(np.int64),
        "price": price + beyond.astype(float),
        "passive": np.full(len(which), passive),
    }


def _begin(trader: Trader, key: Bits, row: TapeRow, mes: tuple[Int, ...]) -> Play:
    scene = Scene(key, Time(jnp.int32(0), jnp.int32(0)), row.book, row.signal, Wide.zero(), mes)
    return Play(scene, Shadow.of(row.book), trader.init(scene, scene)._replace(out_of_view=None))


def _anywhere(trader: Trader, seed: int = 0, mes: int = 1) -> Play:
    """The start of a run on no tape in particular."""
    one = jnp.int32(1)
    row = TapeRow(one, one, Book(one, one, (one,) * DEPTH, (one,) * DEPTH), jnp.float32(0))
    return _begin(trader, (jnp.uint32(seed), jnp.uint32(0)), row, (jnp.int32(mes),))


def _played(arguments: tuple[Trader, Line], state: tuple[Play, Int]) -> Stepped:
    """One step of a page, whose state is the play and the number of the next line."""
    trader, page = arguments
    play, index = state
    line = jax.tree.map(lambda column: lookup(column, index), page)
    play, passed, orders, taken, made = _step(trader, play, line)
    has_news = orders > 0
    for fill in (*taken, *made):
        has_news |= fill.shares != 0
    following = index + jnp.int32(passed)
    entry = Entry(has_news, PlayedStep(index, orders, taken, made))
    return Stepped((play, following), following >= _LINES, (entry,))


def _step(
    trader: Trader, play: Play, line: Line
) -> tuple[Play, Flag, Int, list[Filled], list[Filled]]:
    """The strategy wakes, its orders arrive and the line is passed, each if its time has come.

    At one instant the event is first, as in a simulation.
    """
    due, desk = line.time, play.desk
    scene = play.scene._replace(book=play.shadow.shown(desk.orders))
    play = play._replace(desk=trader.wake(desk, scene, scene, due.is_after(desk.alarm)))
    orders = play.desk.account.orders - desk.account.orders

    arrives = play.desk.outbox.has_work(play.desk.orders) & due.is_after(play.desk.alarm)
    play, taken = _only_if(arrives, play, *_arrival(trader, play))

    passed = ~due.is_after(play.desk.alarm)
    play, made = _only_if(passed & ~line.is_start, play, *_event(trader, play, due, line.row))
    fresh = _begin(trader, (scene.key[0], scene.key[1] + 1), line.row, scene.mes)
    return select(passed & line.is_start, fresh, play), passed, orders, taken, made


def _arrival(trader: Trader, play: Play) -> tuple[Play, list[Filled]]:
    desk, slots = play.desk, len(play.desk.orders)
    shadow, orders, sweeps = matching.arrive(
        play.shadow,
        desk.orders,
        desk.outbox,
        desk.account.position,
        trader.max_position,
        desk.placed,
    )
    fills = [Filled.of(desk.alarm, sweep) for sweep in sweeps]
    took = sum(jnp.abs(x.shares) for x in fills) > 0
    desk = _booked(desk, [part for sweep in sweeps for part in sweep], passive=False)._replace(
        orders=orders,
        outbox=Outbox.empty(slots),
        placed=desk.placed + slots,
        events_since_trade=jnp.where(took, 0, desk.events_since_trade),
    )
    return Play(play.scene, shadow, with_alarm(desk)), fills


def _event(trader: Trader, play: Play, time: Time, row: TapeRow) -> tuple[Play, list[Filled]]:
    scene, shadow, desk = play
    # A real trade may sweep several prices. The strategy is told of all its shares, at the first.
    swept = shadow.book._replace(bids=(row.traded,), asks=(row.traded,))
    trade = Event(jnp.int32(TRADE), row.side, jnp.int32(1), row.traded)
    shadow, orders, fills = matching.meet(shadow, desk.orders, row.side, row.traded, row.book)
    desk = _booked(desk, fills, passive=True)
    desk = desk._replace(
        orders=orders,
        unseen=trader.count_event(desk.unseen, True, time),
        events_since_trade=desk.events_since_trade + 1,
        tape=desk.tape and desk.tape.after(swept, trade),
    )
    scene = scene._replace(alpha=row.signal, volume=scene.volume.add(row.traded))
    return Play(scene, shadow, with_alarm(desk)), [Filled.of(time, (x,)) for x in fills]


def _booked(desk: Desk, fills: list[Quote], *, passive: bool) -> Desk:
    account, unseen = desk.account, desk.unseen
    for price, shares in fills:
        account, unseen = account.fill(shares, price, passive), unseen.fill(shares)
    return desk._replace(account=account, unseen=unseen)


def _only_if(
    happens: Flag, before: Play, after: Play, fills: list[Filled]
) -> tuple[Play, list[Filled]]:
    kept = [x._replace(shares=jnp.where(happens, x.shares, 0)) for x in fills]
    return select(happens, after, before), kept
