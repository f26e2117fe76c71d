"""The loop of a replay: the `Trader` of a simulation, with a tape for its market."""

import itertools
from collections.abc import Callable
from functools import lru_cache, partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qrjax.data.table import Columns
from qrjax.engine.running.fingerprint import Code
from qrjax.engine.step import Flag
from qrjax.fusion import as_one_kernel, fused, hinted, hints_for
from qrjax.model.book import Book, Event, Int
from qrjax.model.events import DEPTH, TRADE
from qrjax.model.influences.protocol import Scalar
from qrjax.model.numerics.pytree import select
from qrjax.model.numerics.random import Bits
from qrjax.model.numerics.time import Time
from qrjax.model.numerics.wide import Wide
from qrjax.studies.tape import matching
from qrjax.studies.tape.matching import Shadow, Sweep
from qrjax.studies.tape.stretches import Row, Stretch
from qrjax.trading.agents.trader import Desk, Trader, with_alarm
from qrjax.trading.desk.outbox import Outbox
from qrjax.trading.strategy import Quote

STEPS = 4096
"""Of one call to the compiled code. A step passes one event at most."""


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


class Player:
    """Plays stretches to a trader that starts anew every `duration`, with new random numbers."""

    def __init__(self, trader: Trader, mes: int, duration: float, seed: int) -> None:
        self._trader = jax.device_put(jax.tree.map(np.asarray, trader).with_room())
        self._mes, self._duration = np.int32(mes), duration
        self._keys = ((np.uint32(seed), np.uint32(run)) for run in itertools.count())
        self._begin, self._advance = _compiled(Code.of(_first_call, self._trader).fingerprint)

    def play(self, stretch: Stretch) -> tuple[Columns, int]:
        """The fills, and how many orders were sent.

        The fills have `time_ns`, signed `shares`, a mean `price` in ticks, and `passive`.
        """
        fills, orders = [], 0
        for start, end in stretch.runs(self._duration):
            cursor, horizon = int(stretch.following(start)), Time.of((end - start) * 1e-9)
            last = jax.tree.map(itemgetter(cursor - 1), stretch.rows)
            play, is_over = self._begin(self._trader, next(self._keys), last, self._mes), False
            while not is_over:
                page = stretch.page(cursor, STEPS + 1, start, end)
                (play, news), _ = self._advance(self._trader, horizon, play, *page)
                passed, is_over, (taken, made) = jax.device_get(news)
                cursor += int(passed)
                fills += [_columns(x, start, passive=False) for x in taken]
                fills += [_columns(x, start, passive=True) for x in made]
            orders += int(play.desk.account.orders)
        joined = {name: np.concatenate([x[name] for x in fills]) for name in fills[0]}
        order = np.lexsort((~joined["passive"], joined["time_ns"]))
        return {name: x[order] for name, x in joined.items()}, orders


def _columns(steps: Filled, start: int, *, passive: bool) -> Columns:
    which = np.flatnonzero(steps.shares)
    time, shares, price, beyond = jax.tree.map(lambda x: x[which], steps)
    return {
        "time_ns": start + time.to_ns(),
        "shares": shares.astype(np.int64),
        "price": price + beyond.astype(float),
        "passive": np.full(len(which), passive),
    }


@lru_cache(maxsize=64)
def _compiled(code: str) -> tuple[Callable[..., Play], Callable[..., Any]]:
    """Anew for each version of a user's `code`, since JAX would not see that it was edited."""
    hints = hints_for(jax.default_backend())

    def advance(*arguments: Any) -> Any:
        # XLA aborts on a kernel with an unused argument, such as a column that nobody reads.
        with hinted(hints):
            return as_one_kernel(lambda *xs: (_advance(*xs), xs), *arguments)

    return jax.jit(partial(_begin)), jax.jit(advance)


def _begin(trader: Trader, key: Bits, last: Row, mes: Int) -> Play:
    scene = Scene(
        key, Time(jnp.int32(0), jnp.int32(0)), last.book, last.signal, Wide.zero(), (mes,)
    )
    return Play(scene, Shadow.of(last.book), trader.init(scene, scene)._replace(out_of_view=None))


def _first_call(trader: Trader) -> Desk:
    """All of the strategy's own code."""
    one = jnp.int32(1)
    row = Row(one, one, Book(one, one, (one,) * DEPTH, (one,) * DEPTH), jnp.float32(0))
    scene, _, desk = _begin(trader, (jnp.uint32(0), jnp.uint32(0)), row, one)
    return trader.wake(desk, scene, scene, jnp.bool_(True))


def _advance(
    trader: Trader, horizon: Time, play: Play, times: Time, rows: Row
) -> tuple[Play, tuple[Int, Flag, Any]]:
    """Also how many events it passed, whether the run is over, and each step's fills."""

    def at(columns: Any, index: Int) -> Any:
        return jax.tree.map(
            lambda x: jax.lax.dynamic_index_in_dim(x, index, keepdims=False), columns
        )

    def step(carry: tuple[Play, Int], _: None) -> tuple[tuple[Play, Int], Any]:
        play, passed = carry
        play, fired, fills = fused(_step)(trader, horizon, play, *at((times, rows), passed))
        return (play, passed + jnp.int32(fired)), fills

    (play, passed), fills = jax.lax.scan(step, (play, jnp.int32(0)), length=STEPS)
    is_over = ~horizon.is_after(play.desk.alarm.earliest(at(times, passed)))
    return play, (passed, is_over, fills)


def _step(
    trader: Trader, horizon: Time, play: Play, due: Time, row: Row
) -> tuple[Play, Flag, tuple[list[Filled], list[Filled]]]:
    """The strategy wakes, its orders arrive and the next event happens, each if its time has come.

    At one instant the event is first, as in a simulation.
    """
    scene = play.scene._replace(book=play.shadow.shown(play.desk.orders))
    play = play._replace(desk=trader.wake(play.desk, scene, scene, due.is_after(play.desk.alarm)))

    arrives = play.desk.outbox.has_work(play.desk.orders) & due.is_after(play.desk.alarm)
    play, taken = _only_if(arrives, play, *_arrival(trader, play))

    fires = horizon.is_after(due) & ~due.is_after(play.desk.alarm)
    play, made = _only_if(fires, play, *_event(trader, play, due, row))
    return play, fires, (taken, made)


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


def _event(trader: Trader, play: Play, time: Time, row: Row) -> tuple[Play, list[Filled]]:
    scene, shadow, desk = play
    # A real trade may sweep several prices. The strategy is told of all its shares, at the first.
    swept = shadow.book._replace(bids=(row.traded,), asks=(row.traded,))
    trade = Event(jnp.int32(TRADE), row.side, jnp.int32(1), row.traded)
    shadow, orders, fills = matching.meet(shadow, desk.orders, row.side, row.traded, row.book)
    desk = _booked(desk, fills, passive=True)
    desk = desk._replace(
        orders=orders,
        unseen=desk.unseen._replace(wake=time) if trader.acts_often else desk.unseen,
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
