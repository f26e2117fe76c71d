"""The two loops of a study, which start its paths and advance them."""

from collections.abc import Hashable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qrjax.engine.advance import advance, row_shapes, start_path
from qrjax.engine.running.batch import Batch
from qrjax.engine.setup import Path, Setup, has_user_classes
from qrjax.kernel.fingerprint import Code
from qrjax.kernel.loop import Loop, shapes_of
from qrjax.model.numerics.random import Word, threefry

_WORD = jax.ShapeDtypeStruct((), jnp.uint32)
_ROUNDS_OF_JAX = 20


class Program(NamedTuple):
    """They depend on the shapes of a setup alone, so that new values compile nothing."""

    start: Loop
    """Its arguments are a setup, the seed and the path's index."""
    advance: Loop
    rows: list[Any]
    """The shapes of a row of each part of the recorder."""

    @classmethod
    def of(cls, batch: Batch) -> "Program":
        setup = shapes_of(batch.first)
        if has_user_classes(
            setup, setup.params
        ):  # which may read anything, so they are traced anew
            return _program(setup, name=None)
        leaves, structure = jax.tree.flatten(setup)
        return _named_program(structure, tuple(leaves), jax.dtypes.canonicalize_dtype(float))


def own_code(setup: Setup) -> Code | None:
    """The code of a path's start and of its step, if any part of it is a user's."""
    if not has_user_classes(setup, setup.params):
        return None
    zero = jnp.uint32(0)
    return Code.of(lambda setup: advance(setup, start_path(setup, (zero, zero))), setup)


@lru_cache(maxsize=64)
def _named_program(structure: Any, leaves: tuple[Any, ...], floats: Any) -> Program:
    forms = tuple((x.shape, x.dtype.name) for x in leaves)
    return _program(jax.tree.unflatten(structure, leaves), (structure, forms, floats.name))


def _program(setup: Setup, name: Hashable | None) -> Program:
    start = Loop.making(_start, (setup, _WORD, _WORD), name=name and ("start", name))
    return Program(
        start=start,
        advance=Loop(advance, setup, start.state, name=name and ("advance", name)),
        rows=row_shapes(setup, start.state),
    )


def _start(arguments: tuple[Setup, Word, Word]) -> Path:
    """The key is that of `path_key(seed, index)`."""
    setup, seed, index = arguments
    zero = jnp.uint32(0)
    return start_path(setup, threefry((zero, seed), (zero, index), _ROUNDS_OF_JAX))
