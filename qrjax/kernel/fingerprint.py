"""What a user's own code computes just now, with every global, closure and constant that it reads.

A class stays the same object when those change, so it cannot name stored or compiled results.
"""

import hashlib
import re
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.typing import ArrayLike
from jaxtyping import PyTree

_CALLBACKS = ("pure_callback", "io_callback")


class Code(NamedTuple):
    """A traced function, as text and arrays that are the same in every process."""

    text: str
    constants: list[np.ndarray]
    """The arrays that the text leaves out, at any depth."""
    opaque: bool
    """Whether it calls back into Python, where anything may have changed."""

    @classmethod
    def of(cls, function: Callable[..., PyTree], *arguments: PyTree) -> "Code":
        # The lambda is new each time, so JAX cannot reuse an earlier trace.
        return cls.of_traced(jax.make_jaxpr(lambda *xs: function(*xs))(*arguments))

    @classmethod
    def of_traced(cls, traced: ClosedJaxpr) -> "Code":
        parts = list(_contents(traced))
        operations = {part for part in parts if isinstance(part, str)}
        return cls(
            text=re.sub(r"0x[0-9a-f]+", "", str(traced)),  # without the addresses of objects
            constants=[_numpy(part) for part in parts if not isinstance(part, str)],
            opaque=not operations.isdisjoint(_CALLBACKS),
        )

    @property
    def fingerprint(self) -> str:
        """A name that is equal only for code that computes the same."""
        return uuid.uuid4().hex if self.opaque else digest(self.text, self.constants)


def digest(text: str, arrays: Iterable[np.ndarray]) -> str:
    """Hash a text, and the shapes, types and values of some arrays."""
    result = hashlib.sha256(text.encode())
    for array in arrays:
        result.update(repr((array.shape, array.dtype.str)).encode() + array.tobytes())
    return result.hexdigest()[:24]


def _contents(item: object) -> Iterator[ArrayLike | str]:
    """Yield the arrays in traced code, and the names of its operations."""
    if isinstance(item, ClosedJaxpr):  # in later releases of JAX the two classes are one
        yield from item.consts
        item = item.jaxpr
    if isinstance(item, Jaxpr):
        for equation in item.eqns:
            yield equation.primitive.name
            yield from _contents([*equation.invars, *equation.params.values()])
        yield from _contents(item.outvars)
    elif isinstance(item, tuple | list):
        for part in item:
            yield from _contents(part)
    elif isinstance(item, Literal) and np.ndim(item.val):
        yield item.val
    elif isinstance(item, np.ndarray | jax.Array):
        yield item


def _numpy(constant: ArrayLike) -> np.ndarray:
    is_key = jax.dtypes.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(constant) if is_key else constant)
