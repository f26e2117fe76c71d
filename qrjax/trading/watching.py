"""A trader under watch: all that each step did to it is kept, for a trace."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from qrjax.engine.record import Log, Transition
from qrjax.engine.step import Flag, World
from qrjax.model.book import Book, Event
from qrjax.model.influence import Scalar
from qrjax.model.parameters import Parameters
from qrjax.model.pytree import pytree
from qrjax.trading.overseer import Overseer
from qrjax.trading.trader import Desk


class Turn(NamedTuple):
    """The desk before and after its turn, without the strategy's own state, and what it saw."""

    taken: Flag
    before: Desk
    after: Desk
    book: Book
    signal: Scalar


class Watched(NamedTuple):
    desk: Desk
    turn: Turn


@pytree
class Watcher(Overseer):
    @property
    def acts_often(self) -> bool:
        return True

    def init(self, params: Parameters, world: World) -> Watched:
        desk = self.trader.init(params, world)
        return Watched(desk, _turn(jnp.bool_(False), desk, desk, world))

    def observe(
        self,
        state: Watched,
        params: Parameters,
        before: World,
        after: World,
        event: Event,
        fired: Flag,
    ) -> tuple[Watched, World]:
        desk, after = self.trader.observe(state.desk, params, before, after, event, fired)
        return state._replace(desk=desk), after

    def act(
        self, state: Watched, params: Parameters, world: World, awake: Flag
    ) -> tuple[Watched, World]:
        desk, after = self.trader.act(state.desk, params, world, awake)
        return Watched(desk, _turn(awake, state.desk, desk, world)), after


@pytree
class EveryStep(Log):
    """Keeps each `Transition` of a `Watcher` in which anything happened."""

    def row(self, transition: Transition) -> tuple[Flag, Any]:
        desk, turn = transition.agent
        kept = transition._replace(agent=Watched(_bare(desk), turn))
        return transition.fired | turn.taken, kept


def _turn(taken: Flag, before: Desk, after: Desk, world: World) -> Turn:
    return Turn(taken, _bare(before), _bare(after), world.book, world.alpha)


def _bare(desk: Desk) -> Desk:
    return desk._replace(state=(), out_of_view=None)
