"""The two functions that a run compiles: start a block of paths, and advance it some steps."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from qrjax.engine.leg import run_leg
from qrjax.engine.pace import Pace, for_an_accelerator
from qrjax.engine.path import is_running, path_key, share_left, start_paths
from qrjax.engine.record import WINDOW, Log
from qrjax.engine.rows import Rows, packed, unpacked
from qrjax.engine.setup import Path, Setup
from qrjax.fusion import Hints, as_one_kernel, hinted
from qrjax.model.book import Int


class PackedPaths(NamedTuple):
    """Paths between calls. Handing an array to the device takes as long as several steps do."""

    rows: Rows
    record: Any

    @classmethod
    def of(cls, paths: Path, concatenate: Any = jnp.concatenate) -> "PackedPaths":
        return cls(packed(paths._replace(record=None), concatenate), paths.record)

    def paths(self, like: Path) -> Path:
        """Where this is compiled, a kernel for each number would add seconds to the wait."""
        state = as_one_kernel(partial(unpacked, like=like._replace(record=None)), self.rows)
        return state._replace(record=self.record)


class Kernels(NamedTuple):
    start: Any
    """(leaves, seed, path indices) -> paths"""
    advance: Any
    """(leaves, packed paths, steps) -> those, the share of its horizon that each has left, steps

    It stops early when all are done, or before the recorder could run out of room.
    """


def trees_of(leaves: int, path: Path) -> list[tuple[Any, Any]]:
    """For each kernel, the structures of its arguments and of its results."""
    rows = {str(x.dtype): x for x in jax.tree.leaves(path._replace(record=None))}
    block = PackedPaths(rows, path.record)
    calls = [((0, 0), path), ((block, 0), (block, 0, 0))]
    return [
        (jax.tree.structure((([0] * leaves, *given), {})), jax.tree.structure(made))
        for given, made in calls
    ]


class _Progress(NamedTuple):
    paths: Path
    running: Bool[Array, " lanes"]
    pace: Pace
    steps: Int
    legs: Int


def block_kernels(
    structure: Any,
    varies: tuple[bool, ...],
    like: Path,
    *,
    hints: Hints,
    on_cpu: bool,
    is_compact: bool = False,
) -> Kernels:
    """Kernels over the flat leaves of a `Setup`, of which those that vary have a lane axis.

    `like` holds the shapes of a block's paths.
    """
    axes = [0 if flag else None for flag in varies]

    def each_lane(leaves: list[Any], function: Callable[..., Any], *xs: Any) -> Any:
        over_lanes = jax.vmap(lambda own, xs: function(structure.unflatten(own), *xs), (axes, 0))
        return over_lanes(leaves, xs)

    def start(leaves: list[Any], seed: Any, index: Any) -> Path:
        with hinted(hints):
            return start_paths(partial(each_lane, leaves), jax.vmap(partial(path_key, seed))(index))

    def advance(leaves: list[Any], block: PackedPaths, steps: Int) -> tuple[PackedPaths, Any, Int]:
        setup: Setup = structure.unflatten(leaves)
        each = partial(each_lane, leaves)
        has_turn = setup.agent.has_one_turn and not is_compact
        is_paced = on_cpu and not isinstance(setup.recorder, Log)
        fixed = setup.fixed_lengths if on_cpu else for_an_accelerator(setup.fixed_lengths, has_turn)
        if isinstance(setup.recorder, Log):
            steps = jnp.minimum(steps, setup.recorder.capacity)

        def leg(so_far: _Progress) -> _Progress:
            pace = so_far.pace
            lengths = pace.lengths if is_paced else fixed
            paths, waiting = run_leg(setup, each, so_far.paths, lengths, is_compact)
            running = each(is_running, paths)
            pace = pace.after(waiting, running, has_turn) if is_paced else pace
            taken = so_far.steps + lengths.steps * lengths.rounds
            return _Progress(paths, running, pace, taken, so_far.legs + 1)

        def goes_on(so_far: _Progress) -> Bool[Array, ""]:
            return so_far.running.any() & (so_far.steps < steps) & (so_far.legs < WINDOW)

        zero = jnp.int32(0)
        with hinted(hints):
            paths = block.paths(like)
            first = _Progress(paths, each(is_running, paths), Pace.first(), zero, zero)
            last = jax.lax.while_loop(goes_on, leg, first)
        return PackedPaths.of(last.paths), each(share_left, last.paths), last.steps

    return Kernels(start, advance)
