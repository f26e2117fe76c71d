"""Run paths until they have no time left, inside compiled code.

Paths differ tenfold in their number of events, and a block would wait for its busiest. So under
`vmap` the lanes take turns: those with the most time left make the block of the next leg. The
studies do the same from the host, in `running/block.py`.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float32

from qrjax.engine.lanes import Chosen, Lanes, block_for, in_blocks, in_groups, put, taken
from qrjax.engine.leg import Each, run_leg
from qrjax.engine.pace import Lengths, Pace, Waiting
from qrjax.engine.record import Log, Recorder
from qrjax.engine.rows import Rows, packed, unpacked
from qrjax.engine.setup import Path, Setup
from qrjax.fusion import as_one_kernel
from qrjax.model.book import Int
from qrjax.model.influences.protocol import Scalar

TimeLeft = Callable[[Setup, Path], Scalar]
"""In any unit. It is above zero for just as long as the path can go on."""

_POOL = 1024
"""The most lanes that take turns with each other. Each turn ranks them all."""
_HEAVIEST = 2048
"""The most numbers that a lane may hold. Moving more would cost more than waiting does."""
_EXTRA_ROUNDS = 4
"""In each further leg, for the few paths that needed more steps than was expected."""


class _Pool(NamedTuple):
    rows: Rows
    left: Float32[Array, " lanes"]
    pace: Pace


def run_out(left: TimeLeft, setup: Setup, path: Path) -> Path:
    """The path once it has no time `left`."""
    return in_blocks(partial(together, left), setup, path, partial(_many, left))


def run_evenly(left: TimeLeft, setup: Setup, path: Path, steps: int) -> Path:
    """The same where every path needs about so many `steps`, and none need take turns.

    A round is one step long. In longer ones, a quiet market would wait for the fair price's next
    run after each event, and its whole block would wait with it.
    """

    def run(setup: Setup, each: Each, path: Path) -> Path:
        def leg(carry: tuple[Path, Int]) -> tuple[Path, Int]:
            path, rounds = carry
            return run_leg(setup, each, path, Lengths(1, rounds))[0], jnp.int32(_EXTRA_ROUNDS)

        first = path, jnp.int32(steps)
        return jax.lax.while_loop(lambda x: (each(left, x[0]) > 0).any(), leg, first)[0]

    return in_blocks(run, setup, path)


def together(left: TimeLeft, setup: Setup, each: Each, path: Path) -> Path:
    """One loop, in which every lane waits for the busiest."""

    def legs(path: Path) -> Path:
        # Under a plain `vmap` the loop's test costs a pass over the record, so it is made rarely.
        count = Recorder.rounds_per_turn // setup.recorder.rounds_per_turn
        return jax.lax.scan(leg, path, length=count)[0]

    def leg(path: Path, _: None) -> tuple[Path, None]:
        return run_leg(setup, each, path, setup.fixed_lengths, setup.has_long_step)[0], None

    return jax.lax.while_loop(lambda path: (each(left, path) > 0).any(), legs, path)


def _many(left: TimeLeft, lanes: Lanes, paths: Path) -> Path:
    numbers = sum(math.prod(x.shape[1:]) for x in jax.tree.leaves((lanes.own, paths)))
    if numbers <= _HEAVIEST and not isinstance(lanes.setup.recorder, Log):
        return in_groups(partial(_in_turns, left), _POOL, lanes, paths)
    block = block_for(lanes.setup)
    return in_groups(lambda x, paths: x.run(partial(together, left), paths), block, lanes, paths)


def _in_turns(left: TimeLeft, lanes: Lanes, paths: Path) -> Path:
    is_compact = lanes.setup.has_long_step
    has_turn = lanes.setup.agent.has_one_turn and not is_compact

    def leg(rows: Rows, chosen: Chosen, lengths: Lengths) -> tuple[Rows, Array, Waiting]:
        each, block = lanes.only(chosen).each, unpacked(rows, paths)
        block, waiting = run_leg(lanes.setup, each, block, lengths, is_compact)
        return packed(block), each(left, block), waiting

    def turn(pool: _Pool) -> _Pool:
        before, chosen = jax.lax.top_k(pool.left, block_for(lanes.setup))
        block = taken(pool.rows, chosen)
        rows, after, waiting = as_one_kernel(leg, block, chosen, pool.pace.lengths)
        # A path that has ended waits for the end of the leg, as one does for its recorder.
        waiting = Waiting(waiting.for_round & (after > 0), waiting.for_recorder | (after == 0))
        pace = pool.pace.after(waiting, before > 0, has_turn, moves=True)
        return _Pool(*put((pool.rows, pool.left), chosen, (rows, after)), pace)

    first = _Pool(packed(paths), lanes.each(left, paths), Pace.first())
    return unpacked(jax.lax.while_loop(lambda x: x.left.max() > 0, turn, first).rows, paths)
