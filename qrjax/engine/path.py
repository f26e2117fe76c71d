"""One path, from its key to its horizon, as a pure function."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike
from jaxtyping import Array, PRNGKeyArray, PyTree

from qrjax.engine.advance import advance, start_path
from qrjax.engine.agent import Agent
from qrjax.engine.record import Recorder, Recording
from qrjax.engine.setup import Path, Setup
from qrjax.errors import QrjaxError, warn
from qrjax.kernel import callback
from qrjax.kernel.backends import named_backend
from qrjax.kernel.loop import Log, Loop, Step
from qrjax.kernel.rows import Rows, unpacked, words_of
from qrjax.model.numerics import Flag
from qrjax.model.numerics.pytree import pytree, static
from qrjax.model.numerics.random import Bits
from qrjax.model.numerics.time import Time
from qrjax.model.parameters import Parameters

T = TypeVar("T")

PathStarter = Callable[[Setup, Bits], Path]
"""`start_path`, or a jitted version of it whose trace a caller wants to use again."""


def path_key(seed: int | ArrayLike, index: int | ArrayLike) -> PRNGKeyArray:
    """Return the key that every study gives to path number `index` under `seed`.

    So `simulate_path(params, path_key(7, 0), 60.0)` is the first path of a study with `seed=7`.
    """
    words = jnp.stack([jnp.uint32(0), jnp.uint32(seed)])
    return jax.random.fold_in(jax.random.wrap_key_data(words, impl="threefry2x32"), index)


def checked_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """Return a user's key, or refuse a seed that was given in its place."""
    if isinstance(key, int | np.integer):
        raise QrjaxError(f"key must be a JAX key, such as jax.random.key({key}), not a number.")
    return key


def bits_of(key: PRNGKeyArray) -> Bits:
    """Return the two words of a JAX key, which is the form in which the model takes it."""
    words = jax.random.key_data(checked_key(key))
    return words[0], words[1]


def simulate_path(
    params: Parameters,
    key: PRNGKeyArray,
    duration: ArrayLike,
    *,
    agent: Agent | None = None,
    recorder: Recorder | None = None,
    backend: str | None = None,
) -> Path:
    """Run one path for `duration` seconds. It is a pure function, for your own `jit` and `vmap`.

    It has no derivative, and says so if it is asked for one. `qrjax.objective` has those of means.

    Args:
        params: The market, as `Market.parameters` gives it.
        key: A JAX key. `path_key(seed, i)` gives the path that studies run.
        duration: The length of the path, in seconds.
        agent: An agent that trades, as `Venue.trader` gives one.
        recorder: What to keep on the way: a `TimeGrid`, `EveryEvent` or `EveryFill`.
        backend: "kernel" or "plain". By default a CPU takes the kernel where it can. Ask for
            "plain" to export the function, since the kernel is reached by a callback.

    Returns:
        The path at its end, with its record.

    >>> import qrjax
    >>> params = qrjax.load("msft-2012-anchored").parameters()
    >>> keys = jax.random.split(jax.random.key(0), 8)
    >>> jax.jit(jax.vmap(lambda key: simulate_path(params, key, 10.0).mid_change))(keys).shape
    (8,)
    """
    setup = Setup(
        params=without_derivative(params),
        horizon=Time.of(without_derivative(duration)),
        agent=Agent() if agent is None else without_derivative(agent),
        recorder=Recorder() if recorder is None else recorder,
    )

    @jax.jit  # so that a call outside any `jit` is not compiled piece by piece
    def run(key: Bits) -> Path:
        return _run_packed(setup, key, named_backend(backend))

    return run(bits_of(key))


def _run_packed(setup: Setup, key: Bits, backend: str | None) -> Path:
    start = PackedPath.start(start_path, setup, key, backend=backend)
    loop = Loop(advance, setup, start.shapes)
    row, logs = callback.run_out(loop, setup, start.row, _capacities(setup), backend=backend)
    return _with_record(setup, loop, unpacked(row, loop.state), logs)


def _capacities(setup: Setup) -> list[int]:
    return [part.capacity for part in setup.recorder.parts]


def _with_record(setup: Setup, loop: Loop, path: Path, logs: tuple[Log, ...]) -> Path:
    """Put what the logs have kept in the place of the recorder's own state."""
    recordings = [
        Recording(values=unpacked(log.rows, row_shapes), length=jnp.asarray(log.lengths))
        for log, row_shapes in zip(logs, loop.traced.rows, strict=True)
    ]
    return path._replace(record=setup.recorder.record(recordings))


@pytree
class PackedPath:
    """A path as one row of words, which is the form that the kernel runs.

    JAX then carries one array from one step of an environment to the next, and not hundreds.
    """

    row: Rows
    # These two are the `shapes` in a form that can be hashed, as a static field must be.
    structure: PyTreeDef = static()
    leaves: tuple[jax.ShapeDtypeStruct, ...] = static()

    @classmethod
    def start(
        cls, starter: PathStarter, setup: Setup, key: Bits, *, backend: str | None
    ) -> "PackedPath":
        """Return `starter(setup, key)`, worked out by the back end."""
        loop = _starting_loop(starter, setup, key)
        leaves, structure = jax.tree.flatten(loop.state)
        blank = cls(jnp.zeros(words_of(loop.state), np.uint32), structure, tuple(leaves))
        return blank._run_loop(loop, (setup, key), backend=backend)

    @property
    def shapes(self) -> Path:
        """The path, with the shape and type of each leaf in its place."""
        return jax.tree.unflatten(self.structure, self.leaves)

    def unpack(self) -> Path:
        """Return the path itself. Under `jit`, only what is read of it costs anything."""
        return unpacked(self.row, self.shapes)

    def restart(
        self, starter: PathStarter, setup: Setup, key: Bits, *, where: Flag, backend: str | None
    ) -> "PackedPath":
        """Return a new start `where` the flag holds, and otherwise this path."""
        loop = _starting_loop(starter, setup, key)
        return self._run_loop(loop, (setup, key), where=where, backend=backend)

    def run(self, step: Step, arguments: PyTree, *, backend: str | None) -> "PackedPath":
        """Repeat `step(arguments, path)`, which keeps no log, until it says that it has ended."""
        return self._run_loop(Loop(step, arguments, self.shapes), arguments, backend=backend)

    def _run_loop(
        self, loop: Loop, arguments: PyTree, *, where: Flag | bool = True, backend: str | None
    ) -> "PackedPath":
        row, _ = callback.run_out(loop, arguments, self.row, where=where, backend=backend)
        return dataclasses.replace(self, row=row)


def _starting_loop(starter: PathStarter, setup: Setup, key: Bits) -> Loop:
    return Loop.making(lambda arguments: starter(*arguments), (setup, key))


def without_derivative(inputs: T) -> T:
    """Cut what decides a path off from differentiation, with a warning if that is under way."""

    def cut(leaf: ArrayLike) -> ArrayLike:
        if isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.floating):
            return jax.lax.stop_gradient(_warn_if_differentiated(leaf))
        return leaf

    return jax.tree.map(cut, inputs)


@jax.custom_jvp
def _warn_if_differentiated(value: Array) -> Array:
    return value


@_warn_if_differentiated.defjvp
def _warn_of_no_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    warn(
        "A single path has no derivative: it is a chain of discrete events, so JAX is given zeros "
        "for it. The mean over paths has one. Use qrjax.objective for a P&L or a cost, or "
        "qrjax.Expectation for any statistic of a path."
    )
    return primals[0], tangents[0]
