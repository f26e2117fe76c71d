"""A path's start, and its one step: the recorder's look, the agent's turn or the market's event.

A step does whichever is due first, and does nothing once the path has ended. Lanes cannot branch by
themselves, so it works out each case and chooses with `where`. Work that few steps need stands
behind `when`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from qrjax.engine import step
from qrjax.engine.record import Transition
from qrjax.engine.setup import Path, Setup
from qrjax.engine.step import Order, World
from qrjax.kernel.branches import when_worthwhile
from qrjax.kernel.loop import Stepped
from qrjax.model.numerics import Flag
from qrjax.model.numerics.random import Bits
from qrjax.model.numerics.time import Time


class _Turn(NamedTuple):
    """What comes of the agent's turn."""

    state: PyTree
    order: Order | None
    """None for an agent that never sends one, which then costs nothing."""
    alarm: Time
    """The agent's alarm as it stood before that order. It holds the market back until then."""


def start_path(setup: Setup, key: Bits) -> Path:
    world = step.start(setup.params, key)
    return Path(
        first_book=world.book,
        world=world,
        agent=setup.agent.init(setup.params, world),
        record=setup.recorder.init(),
    )


def advance(setup: Setup, path: Path) -> Stepped:
    """Take one step. At one instant a market event comes first, then the look, then the agent."""
    params, horizon, agent, recorder = setup
    before = path.world

    # The recorder looks if nothing else is due before its time.
    look_time = recorder.alarm(path.record)
    last_chance = agent.alarm(path.agent).earliest(horizon)
    is_look = before.pending.due.is_after(look_time) & ~look_time.is_after(last_chance)
    record, grid_entries = recorder.look(path.record, before, path.agent, is_look)
    look_time = recorder.alarm(record)

    # The agent acts if its alarm comes before the next look and the market's event.
    event = step.pending_event(params, before)
    is_turn = _is_agents_time(setup, before, path.agent, look_time)
    before = step.with_reserve(params, before, event, is_turn)
    turn = _take_turn(setup, before, path.agent, look_time, is_turn)

    # The market's event fires if neither holds it back. Where it does not, it has no shares.
    event = agent.admit(turn.state, before, event)
    fires = ~before.pending.due.is_after(turn.alarm.earliest(look_time.earliest(horizon)))
    event = event._replace(size=jnp.where(fires, event.size, 0))
    filled = agent.filled_by(turn.state, before, event)
    after = step.happen(params, before, event, fires, filled, turn.order)
    state, after = agent.observe(turn.state, params, before, after, event, fires)

    transition = Transition(before, after, event, fired=fires, agent=state)
    log_entries = recorder.log(transition)
    world = step.draw_next(params, after, fires, turn.order)
    path = path._replace(world=world, agent=state, record=record)
    return Stepped(path, has_ended=~is_running(setup, path), entries=(*log_entries, *grid_entries))


def is_running(setup: Setup, path: Path) -> Flag:
    """Whether anything is still due within the horizon."""
    alarm = setup.agent.alarm(path.agent).earliest(setup.recorder.alarm(path.record))
    is_over = path.world.pending.due.earliest(alarm).is_after(setup.horizon)
    return ~(is_over | setup.agent.is_done(path.agent))


def row_shapes(setup: Setup, path: Path) -> list[PyTree]:
    """Find the shapes of a row of each part of the recorder, without tracing a whole step."""
    if not setup.recorder.parts:
        return []

    def rows(setup: Setup, path: Path) -> list[PyTree]:
        world = path.world
        no = jnp.bool_(False)
        event = step.pending_event(setup.params, world)
        transition = Transition(world, world, event, fired=no, agent=path.agent)
        log_entries = setup.recorder.log(transition)
        _, grid_entries = setup.recorder.look(path.record, world, path.agent, no)
        return [entry.row for entry in (*log_entries, *grid_entries)]

    return jax.eval_shape(rows, setup, path)


def _is_agents_time(setup: Setup, world: World, state: PyTree, look_time: Time) -> Flag:
    alarm = setup.agent.alarm(state)
    is_first = world.pending.due.is_after(alarm) & look_time.is_after(alarm)
    return is_first & ~alarm.is_after(setup.horizon)


def _take_turn(setup: Setup, world: World, state: PyTree, look_time: Time, is_turn: Flag) -> _Turn:
    agent = setup.agent

    def turn() -> _Turn:
        woken = agent.wake(state, setup.params, world, is_turn)
        # Waking moves the alarm on to the arrival of an order, which may have to wait for an event.
        arrives = _is_agents_time(setup, world, woken, look_time)
        acted, order = agent.act(woken, setup.params, world, arrives)
        return _Turn(acted, order, agent.alarm(woken))

    if agent.acts_often:
        return turn()
    no_turn = _Turn(agent.rest(state), Order.none(), agent.alarm(state))
    return when_worthwhile(is_turn, turn, no_turn)
