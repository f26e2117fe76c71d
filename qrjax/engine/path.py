"""One path, from its key to its horizon, as a pure function."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from qrjax.engine.advance import advance, start_path
from qrjax.engine.agent import Agent
from qrjax.engine.record import Recorder, Recording
from qrjax.engine.setup import Path, Setup
from qrjax.engine.step import Flag
from qrjax.errors import QrjaxError, warn
from qrjax.kernel import callback, plain
from qrjax.kernel.backends import named_backend
from qrjax.kernel.loop import Log, Loop, Step, once, shapes_of
from qrjax.kernel.rows import Rows, unpacked, words_of
from qrjax.model.numerics.pytree import pytree, static
from qrjax.model.numerics.random import Bits
from qrjax.model.numerics.time import Time
from qrjax.model.parameters import Parameters

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


def path_key(seed: int | ArrayLike, index: int | ArrayLike) -> PRNGKeyArray:
    """The key that every study gives to path number `index` under `seed`."""
    words = jnp.stack([jnp.uint32(0), jnp.uint32(seed)])
    return jax.random.fold_in(jax.random.wrap_key_data(words, impl="threefry2x32"), index)


def checked_key(key: Any) -> PRNGKeyArray:
    if isinstance(key, int | np.integer):
        raise QrjaxError(f"key must be a JAX key, such as jax.random.key({key}), not a number.")
    return key


def bits_of(key: PRNGKeyArray) -> Bits:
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
    """Run one path for `duration` seconds. A pure function, for your own `jit` and `vmap`.

    It has no derivative, and says so if it is asked for one. `qrjax.objective` has those of means.

    Args:
        params: From `Market.parameters`.
        key: A JAX key. `path_key(seed, i)` gives the path that studies run.
        duration: In seconds.
        agent: One that trades, as from `Venue.trader`.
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
    # Its log-probability does have a derivative.
    rest, duration, agent = without_derivative((replace(params, scored=None), duration, agent))
    params = replace(rest, scored=params.scored)
    setup = Setup(params, Time.of(duration), agent or Agent(), recorder or Recorder())

    @jax.jit  # so that a call outside any `jit` is not compiled piece by piece
    def run(key: Bits) -> Path:
        if params.scored is None:
            return _run_packed(setup, key, named_backend(backend))
        return _run_differentiably(setup, key)

    return run(bits_of(key))


def _run_packed(setup: Setup, key: Bits, backend: str | None) -> Path:
    start = PackedPath.started(setup, key, backend=backend)
    loop = Loop(advance, setup, start.shapes)
    row, logs = callback.run_out(loop, setup, start.row, _rooms(setup), backend=backend)
    return _with_record(setup, loop, unpacked(row, loop.state), logs)


def _run_differentiably(setup: Setup, key: Bits) -> Path:
    """Packing a path into words would lose the derivative of its log-probability."""
    start = start_path(setup, key)
    loop = Loop(advance, setup, start)
    finished = plain.run_out(loop, setup, start, _rooms(setup))
    return _with_record(setup, loop, finished.state, finished.logs)


def _rooms(setup: Setup) -> list[int]:
    return [part.capacity for part in setup.recorder.parts]


def _with_record(setup: Setup, loop: Loop, path: Path, logs: tuple[Log, ...]) -> Path:
    pairs = zip(logs, loop.traced.rows, strict=True)
    recordings = [
        Recording(unpacked(log.rows, like), jnp.asarray(log.lengths)) for log, like in pairs
    ]
    return path._replace(record=setup.recorder.record(recordings))


@pytree
class PackedPath:
    """A path as one row of words. JAX then carries one array between steps, and not hundreds."""

    row: Rows
    structure: Any = static()
    leaves: tuple[jax.ShapeDtypeStruct, ...] = static()

    @classmethod
    def started(cls, setup: Setup, key: Bits, *, backend: str | None = None) -> "PackedPath":
        loop = Loop.making(_start, (setup, key))
        blank = cls._like(jnp.zeros(words_of(loop.state), np.uint32), loop.state)
        return blank._after(loop, (setup, key), True, backend)

    @property
    def shapes(self) -> Path:
        return jax.tree.unflatten(self.structure, self.leaves)

    def unpacked(self) -> Path:
        """Under `jit`, only what is read of it costs anything."""
        return unpacked(self.row, self.shapes)

    def restarted(
        self, setup: Setup, key: Bits, where: Flag | bool, *, backend: str | None = None
    ) -> "PackedPath":
        return self._after(Loop.making(_start, (setup, key)), (setup, key), where, backend)

    def changed(
        self, function: Callable[[T, Path], Path], arguments: T, *, backend: str | None = None
    ) -> "PackedPath":
        """With `function(arguments, path)` in its place."""
        loop = Loop(once(function), arguments, self.shapes, is_single=True)
        return self._after(loop, arguments, True, backend)

    def run_out(self, step: Step, arguments: Any, *, backend: str | None = None) -> "PackedPath":
        """Once the `step`, which keeps no log, says that it has ended."""
        return self._after(Loop(step, arguments, self.shapes), arguments, True, backend)

    def _after(
        self, loop: Loop, arguments: Any, where: Flag | bool, backend: str | None
    ) -> "PackedPath":
        row, _ = callback.run_out(
            loop, arguments, self.row, where=where, backend=named_backend(backend)
        )
        return replace(self, row=row)

    @classmethod
    def _like(cls, row: Rows, path: Path) -> "PackedPath":
        leaves, structure = jax.tree.flatten(shapes_of(path))
        return cls(row, structure, tuple(leaves))


def _start(arguments: tuple[Setup, Bits]) -> Path:
    return start_path(*arguments)


def jitted_if_eager(method: F) -> F:
    """Outside any `jit`, a method of an environment would trace its step anew in every call."""
    by_identity = jax.jit(method, static_argnums=0)
    by_value = jax.jit(method)

    @wraps(method)
    def call(self: Any, *given: Any, **named: Any) -> Any:
        leaves = jax.tree.leaves((self, given, named))
        if any(isinstance(x, jax.core.Tracer) for x in leaves):
            return method(self, *given, **named)
        is_pytree = leaves[0] is not self
        return (by_value if is_pytree else by_identity)(self, *given, **named)

    return cast(F, call)


def without_derivative(inputs: T) -> T:
    """What decides a path, with a warning if it is being differentiated."""

    def cut(x: Any) -> Any:
        is_live = isinstance(x, jax.core.Tracer) and jnp.issubdtype(x.dtype, jnp.floating)
        return jax.lax.stop_gradient(_watched(x)) if is_live else x

    return jax.tree.map(cut, inputs)


@jax.custom_jvp
def _watched(x: Any) -> Any:
    return x


@_watched.defjvp
def _warn(primals: Any, tangents: Any) -> Any:
    warn(
        "A single path has no derivative: it is a chain of discrete events, so JAX is given zeros "
        "for it. The mean over paths has one. Use qrjax.objective for a P&L or a cost, or "
        "qrjax.Expectation for any statistic of a path."
    )
    return primals[0], tangents[0]
