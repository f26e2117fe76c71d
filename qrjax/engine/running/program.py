"""The two loops of a study, which start its paths and advance them."""

from collections.abc import Hashable
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree, PyTreeDef

from qrjax.engine.advance import advance, row_shapes, start_path
from qrjax.engine.running.batch import Batch
from qrjax.engine.setup import Path, Setup, has_user_classes
from qrjax.kernel.loop import Loop, leaf_types, shapes_of
from qrjax.model.numerics.random import Word, threefry

_WORD = jax.ShapeDtypeStruct((), jnp.uint32)
_ROUNDS_OF_JAX = 20


class Program(NamedTuple):
    """The loops depend on the shapes of a setup alone, so that new values compile nothing."""

    start: Loop
    """Its arguments are a setup, the seed and the path's index."""
    advance: Loop
    rows: list[PyTree]
    """The shapes of a row of each part of the recorder."""

    @classmethod
    def of(cls, batch: Batch) -> "Program":
        setup = shapes_of(batch.first)
        if has_user_classes(setup, setup.params):
            # A user's code may read a global that has changed, so it is traced anew each time.
            return _program(setup, name=None)
        leaves, structure = jax.tree.flatten(setup)
        return _named_program(structure, tuple(leaves), jax.dtypes.canonicalize_dtype(float).name)


@lru_cache(maxsize=64)
def _named_program(
    structure: PyTreeDef, leaves: tuple[jax.ShapeDtypeStruct, ...], float_type: str
) -> Program:
    setup = jax.tree.unflatten(structure, leaves)
    return _program(setup, name=(structure, leaf_types(leaves), float_type))


def _program(setup: Setup, name: Hashable | None) -> Program:
    start_name = None if name is None else ("start", name)
    advance_name = None if name is None else ("advance", name)
    start = Loop.making(_start, (setup, _WORD, _WORD), name=start_name)
    return Program(
        start=start,
        advance=Loop(advance, setup, start.state, name=advance_name),
        rows=row_shapes(setup, start.state),
    )


def _start(arguments: tuple[Setup, Word, Word]) -> Path:
    """Start a path with the key that `path_key(seed, index)` gives."""
    setup, seed, index = arguments
    zero = jnp.uint32(0)
    return start_path(setup, threefry((zero, seed), (zero, index), _ROUNDS_OF_JAX))
