"""One path: rounds of steps until the horizon, with an agent and a recorder as optional parts.

Paths in a batch step together but keep their own clocks. One that meets an alarm, or needs a
reserve that it has used, idles until its turn comes. Idling changes nothing, so a finished path
is frozen, and a path does not depend on who is looking at it.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from qrjax.engine import step
from qrjax.engine.agent import Agent
from qrjax.engine.record import Recorder, Transition
from qrjax.engine.step import Flag, World
from qrjax.model.book import Book, Int
from qrjax.model.fusion import as_one_kernel, cpu_hints, hints_apply, materialise
from qrjax.model.influence import Scalar
from qrjax.model.parameters import Parameters
from qrjax.model.time import Time
from qrjax.model.wide import Wide

STEPS_PER_ROUND = 16
"""A round refills the reserve and gives the agent a turn. More steps spread that cost wider;
fewer leave a waiting path idle for less long."""


class Setup(NamedTuple):
    """All that decides a path, save its key."""

    params: Parameters
    horizon: Time
    agent: Agent = Agent()
    recorder: Recorder = Recorder()


class Path(NamedTuple):
    """A path so far: the market, the agent's state and what was recorded."""

    first_book: Book
    world: World
    agent: Any
    record: Any

    @property
    def book(self) -> Book:
        return self.world.book

    @property
    def mid_change(self) -> jax.Array:
        """In ticks, since the start."""
        return self.book.mid - self.first_book.mid

    @property
    def counts(self) -> tuple[Int, ...]:
        """The market's adds, cancels, trades and creates."""
        return self.world.counts

    @property
    def volume(self) -> Wide:
        """The shares traded by the market's own orders."""
        return self.world.volume


def path_key(seed: int | ArrayLike, index: int | ArrayLike) -> PRNGKeyArray:
    """The key that every study gives to path number `index` under `seed`."""
    words = jnp.stack([jnp.uint32(0), jnp.uint32(seed)])
    return jax.random.fold_in(jax.random.wrap_key_data(words, impl="threefry2x32"), index)


def simulate_path(
    params: Parameters,
    key: PRNGKeyArray,
    duration: ArrayLike,
    *,
    agent: Agent | None = None,
    recorder: Recorder | None = None,
) -> Path:
    """Run one path for `duration` seconds. A pure function, for your own `jit` and `vmap`.

    >>> import qrjax
    >>> params = qrjax.load("msft-2012").parameters()
    >>> keys = jax.random.split(jax.random.key(0), 8)
    >>> jax.jit(jax.vmap(lambda key: simulate_path(params, key, 10.0).mid_change))(keys).shape
    (8,)
    """
    setup = Setup(params, Time.of(duration), agent or Agent(), recorder or Recorder())
    return run_to_horizon(setup, start_path(setup, key))


def start_path(setup: Setup, key: PRNGKeyArray) -> Path:
    words = jax.random.key_data(key)
    world = step.start(setup.params, (words[0], words[1]))
    agent = setup.agent.init(setup.params, world)
    return Path(world.book, world, agent, setup.recorder.init(setup.params, world, agent))


def run_to_horizon(setup: Setup, path: Path) -> Path:
    def legs(path: Path) -> Path:
        # Under `vmap` the loop's test costs a pass over all that is recorded, so it is made rarely.
        count = Recorder.rounds_per_turn // setup.recorder.rounds_per_turn
        return jax.lax.scan(lambda path, _: (run_leg(setup, path), None), path, length=count)[0]

    with cpu_hints(hints_apply(jax.default_backend())):
        return jax.lax.while_loop(partial(is_running, setup), legs, path)


def is_running(setup: Setup, path: Path) -> Flag:
    """Whether anything is still due within the horizon."""
    alarm = setup.agent.alarm(path.agent).earliest(setup.recorder.alarm(path.record))
    is_over = path.world.pending.due.earliest(alarm).is_after(setup.horizon)
    return ~(is_over | setup.agent.is_done(path.agent))


def share_left(setup: Setup, path: Path) -> Scalar:
    """Of the horizon. It is above zero for just as long as the path is running."""
    left = setup.horizon.since(path.world.time) / setup.horizon.to_seconds()
    return jnp.where(is_running(setup, path), jnp.fmax(left, 1e-6), 0)


def run_leg(setup: Setup, path: Path) -> Path:
    """Rounds of steps with the agent's turns among them, then the recorder's turn.

    At one instant a market event comes first, then the recorder, then the agent.
    """
    params, horizon, agent, recorder = setup
    look = recorder.alarm(path.record)
    (world, state), rows = as_one_kernel(_rounds, setup, path.world, path.agent, look)
    reached = world.pending.due.is_after(look) & ~look.is_after(
        agent.alarm(state).earliest(horizon)
    )
    record = recorder.update(path.record, params, world, state, rows, reached)
    return Path(path.first_book, world, state, record)


def _rounds(setup: Setup, world: World, state: Any, look: Time) -> tuple[tuple[World, Any], Any]:
    params, horizon, agent, recorder = setup
    limit = look.earliest(horizon)

    def agent_turn(world: World, state: Any) -> tuple[World, Any]:
        alarm = agent.alarm(state)
        is_next = world.pending.due.earliest(look).is_after(alarm) & ~alarm.is_after(horizon)
        state, world = agent.act(state, params, world, materialise(is_next))
        return world, state

    def market_step(carry: tuple[World, Any], is_first: Flag) -> tuple[tuple[World, Any], Any]:
        before, state = agent_turn(*carry) if agent.acts_often else carry
        event = agent.admit(state, before, step.pending_event(params, before))
        is_due = ~before.pending.due.is_after(agent.alarm(state).earliest(limit))
        fires = materialise(is_due & (before.has_reserve | ~before.book.depleted_by(event)))
        event = event._replace(size=materialise(jnp.where(fires, event.size, 0)))
        after = step.happen(params, before, event, agent.filled_by(state, before, event), fires)
        state, after = agent.observe(state, params, before, after, event, fires)
        row = recorder.row(
            Transition(before.book, event, fires, after.time, state, is_first | agent.acts_often)
        )
        return (step.draw_next(params, after, fires), state), row

    def one_round(carry: tuple[World, Any], _: None) -> tuple[tuple[World, Any], Any]:
        world, state = step.refill(params, carry[0]), carry[1]
        carry = (world, state) if agent.acts_often else agent_turn(world, state)
        return jax.lax.scan(market_step, carry, jnp.arange(STEPS_PER_ROUND) == 0)

    return jax.lax.scan(one_round, (world, state), length=recorder.rounds_per_turn)
