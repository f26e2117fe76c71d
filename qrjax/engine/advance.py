"""A path's start, and its one step: the recorder's look, the agent's turn or the market's event.

A step does whichever is due first, and does nothing once the path has ended. Lanes cannot branch by
themselves, so it works out each case and chooses with `where`. Work that few steps need stands
behind `when`.
"""

from typing import Any

import jax
import jax.numpy as jnp

from qrjax.engine import step
from qrjax.engine.record import Transition
from qrjax.engine.setup import Path, Setup
from qrjax.engine.step import Flag, Order, World
from qrjax.kernel.branches import when_worthwhile
from qrjax.kernel.loop import Stepped
from qrjax.model.numerics.random import Bits
from qrjax.model.numerics.time import Time


def start_path(setup: Setup, key: Bits) -> Path:
    world = step.start(setup.params, key)
    return Path(world.book, world, setup.agent.init(setup.params, world), setup.recorder.init())


def advance(setup: Setup, path: Path) -> Stepped:
    """At one instant a market event comes first, then the recorder's look, then the agent."""
    params, horizon, agent, recorder = setup
    before = path.world
    state = path.agent

    look = recorder.alarm(path.record)
    is_look = before.pending.due.is_after(look) & ~look.is_after(
        agent.alarm(state).earliest(horizon)
    )
    record, looks = recorder.look(path.record, before, state, is_look)
    look = recorder.alarm(record)

    event = step.pending_event(params, before)
    is_turn = _is_agents_time(setup, before, state, look)
    before = step.with_reserve(params, before, event, is_turn)
    state, order, alarm = _turn(setup, before, state, look, is_turn)

    event = agent.admit(state, before, event)
    fires = ~before.pending.due.is_after(alarm.earliest(look.earliest(horizon)))
    event = event._replace(size=jnp.where(fires, event.size, 0))
    after = step.happen(params, before, event, fires, agent.filled_by(state, before, event), order)
    state, after = agent.observe(state, params, before, after, event, fires)

    logged = recorder.log(Transition(before.book, event, fires, after.time, state))
    path = Path(path.first_book, step.draw_next(params, after, fires, order), state, record)
    return Stepped(path, ~is_running(setup, path), (*logged, *looks))


def is_running(setup: Setup, path: Path) -> Flag:
    """Whether anything is still due within the horizon."""
    alarm = setup.agent.alarm(path.agent).earliest(setup.recorder.alarm(path.record))
    is_over = path.world.pending.due.earliest(alarm).is_after(setup.horizon)
    return ~(is_over | setup.agent.is_done(path.agent))


def row_shapes(setup: Setup, path: Path) -> list[Any]:
    """Of each part of the recorder, without tracing a whole step."""

    def rows(setup: Setup, path: Path) -> list[Any]:
        world = path.world
        no = jnp.bool_(False)
        event = step.pending_event(setup.params, world)
        logged = setup.recorder.log(Transition(world.book, event, no, world.time, path.agent))
        _, looks = setup.recorder.look(path.record, world, path.agent, no)
        return [entry.row for entry in (*logged, *looks)]

    return jax.eval_shape(rows, setup, path) if setup.recorder.parts else []


def _is_agents_time(setup: Setup, world: World, state: Any, look: Time) -> Flag:
    alarm = setup.agent.alarm(state)
    is_first = world.pending.due.is_after(alarm) & look.is_after(alarm)
    return is_first & ~alarm.is_after(setup.horizon)


def _turn(
    setup: Setup, world: World, state: Any, look: Time, is_turn: Flag
) -> tuple[Any, Order | None, Time]:
    """The agent's state, its order, and its alarm as it stood before that order."""
    agent = setup.agent

    def turn() -> tuple[Any, Order | None, Time]:
        woken = agent.wake(state, setup.params, world, is_turn)
        arrives = _is_agents_time(setup, world, woken, look)
        return *agent.act(woken, setup.params, world, arrives), agent.alarm(woken)

    if agent.acts_often:
        return turn()
    idle: tuple[Any, Order | None, Time] = (agent.rest(state), Order.none(), agent.alarm(state))
    return when_worthwhile(is_turn, turn, idle)
