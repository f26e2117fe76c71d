"""What both back ends run: a step that is repeated until its path ends."""

import gc
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, Bool, Int32, PyTree, PyTreeDef, UInt32

from qrjax.kernel.rows import words_of

_one_trace_at_a_time = threading.RLock()


class Entry(NamedTuple):
    """A row that a step offers to a log, and whether to keep it."""

    keep: Bool[Array, ""]
    row: PyTree


class Stepped(NamedTuple):
    """What a step returns. It has an entry for each log."""

    state: PyTree
    has_ended: Bool[Array, ""]
    entries: tuple[Entry, ...] = ()


Step = Callable[[PyTree, PyTree], Stepped]
"""A step takes the arguments, which never change, and the state."""


class Log(NamedTuple):
    """The rows that paths have kept. A length goes on counting once the room is used up."""

    rows: UInt32[np.ndarray | Array, "*paths room words"]
    lengths: Int32[np.ndarray | Array, "*paths"]

    @classmethod
    def empty(cls, paths: int, room: int, row: PyTree) -> "Log":
        return cls(np.zeros((paths, room, words_of(row)), np.uint32), np.zeros(paths, np.int32))


class TracedStep(NamedTuple):
    """A step as a flat function: (*arguments, *state) -> (*state, has_ended, *entries).

    Each entry is its flag, and then the leaves of its row.
    """

    jaxpr: ClosedJaxpr
    arguments: int
    """The number of its inputs that are arguments."""
    results: PyTreeDef
    """The structure of the `Stepped` that its outputs make."""
    rows: tuple[PyTree, ...]
    """The shapes of each log's row."""


class Loop:
    """A step for arguments and a state of certain shapes. It is traced only when that is needed.

    Args:
        step: The step of one path.
        arguments: A pytree with the shapes and the types of its arguments.
        state: A pytree with the shapes and the types of its state.
        name: All that decides the step's code, if that can be said. Its machine code is then found
            again without tracing it.
        is_single: Whether the first step always ends the path.
    """

    def __init__(
        self,
        step: Step,
        arguments: PyTree,
        state: PyTree,
        *,
        name: Hashable | None = None,
        is_single: bool = False,
    ) -> None:
        self.arguments = shapes_of(arguments)
        self.state = shapes_of(state)
        self.name = name
        self.is_single = is_single
        self._step = step
        self._traced: TracedStep | None = None

    @classmethod
    def making(
        cls,
        function: Callable[[PyTree], PyTree],
        arguments: PyTree,
        *,
        name: Hashable | None = None,
    ) -> "Loop":
        """Make a loop whose only step turns the state into `function(arguments)`."""
        # The trace that tells the state's shapes is kept, and serves for the step too.
        jitted = jax.jit(lambda arguments: function(arguments))
        with tracing():
            state = jitted.eval_shape(shapes_of(arguments))
        step = once(lambda arguments, _: jitted(arguments))
        return cls(step, arguments, state, name=name, is_single=True)

    @property
    def traced(self) -> TracedStep:
        with tracing():
            if self._traced is None:
                self._traced = self._trace()
            return self._traced

    def _trace(self) -> TracedStep:
        # The lambda is new each time, so JAX cannot reuse the trace of a user's earlier code.
        trace = jax.make_jaxpr(lambda *given: self._step(*given), return_shape=True)
        jaxpr, stepped = trace(self.arguments, self.state)
        if getattr(jaxpr, "is_high", False):  # newer releases of JAX expand some functions late
            jaxpr = jax.jit(jaxpr_as_fun(jaxpr)).trace(*jaxpr.in_avals).lojax.jaxpr
        if leaf_types(stepped.state) != leaf_types(self.state):
            raise TypeError("A step must return a state of the shapes and types that it was given.")
        return TracedStep(
            jaxpr=jaxpr,
            arguments=len(jax.tree.leaves(self.arguments)),
            results=jax.tree.structure(stepped._replace(state=self.state)),
            rows=tuple(shapes_of(entry.row) for entry in stepped.entries),
        )


@contextmanager
def tracing() -> Iterator[None]:
    """Let one thread at a time make code, with full precision in products of matrices.

    Tracing leaves many objects and little garbage, so Python's collector rests meanwhile.
    """
    # An accelerator multiplies float32 matrices with fewer digits unless it is told otherwise.
    precision = jax.config.values["jax_default_matmul_precision"] or "highest"
    with _one_trace_at_a_time, jax.default_matmul_precision(precision):
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if was_collecting:
                gc.enable()


def once(function: Callable[[PyTree, PyTree], PyTree]) -> Step:
    """A step that turns the state into `function(arguments, state)`, and so ends the path."""
    return lambda arguments, state: Stepped(function(arguments, state), jnp.bool_(True))


def leaf_types(tree: PyTree) -> tuple[tuple[tuple[int, ...], str], ...]:
    """List the shape and the type of each leaf, as plain values that can be compared or stored."""
    return tuple((leaf.shape, leaf.dtype.name) for leaf in jax.tree.leaves(tree))


def shapes_of(tree: PyTree) -> PyTree:
    """Replace each leaf by its shape and type. A Python number stays weak, and promotes nothing."""

    def shape(leaf: PyTree) -> jax.ShapeDtypeStruct:
        is_weak = getattr(leaf, "weak_type", type(leaf) in (int, float))
        return jax.ShapeDtypeStruct(np.shape(leaf), jax.dtypes.result_type(leaf), weak_type=is_weak)

    return jax.tree.map(shape, tree)
