"""What a user's own code computes just now, with every global, closure and constant that it reads.

A class stays the same object when those change, so it cannot name stored or compiled results.
"""

import hashlib
import re
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

_CALLBACKS = ("pure_callback", "io_callback")


class Code(NamedTuple):
    text: str
    constants: list[np.ndarray]
    """The arrays that the text leaves out, at any depth."""
    opaque: bool
    """Whether it calls back into Python, where anything may have changed."""

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Any) -> "Code":
        # The lambda is new each time, so JAX cannot reuse an earlier trace.
        return cls.of_traced(jax.make_jaxpr(lambda *xs: function(*xs))(*arguments))

    @classmethod
    def of_traced(cls, traced: ClosedJaxpr) -> "Code":
        parts = list(_contents(traced))
        return cls(
            without_addresses(traced),
            [_numpy(part) for part in parts if not isinstance(part, str)],
            any(part in _CALLBACKS for part in parts if isinstance(part, str)),
        )

    @property
    def fingerprint(self) -> str:
        """Equal only for code that computes the same."""
        return uuid.uuid4().hex if self.opaque else digest(self.text, self.constants)


def without_addresses(value: Any) -> str:
    """As text that is the same in every process."""
    return re.sub(r"0x[0-9a-f]+", "", str(value))


def digest(text: str, arrays: Iterable[np.ndarray]) -> str:
    result = hashlib.sha256(text.encode())
    for array in arrays:
        result.update(repr((array.shape, array.dtype.str)).encode() + array.tobytes())
    return result.hexdigest()[:24]


def _contents(item: Any) -> Iterator[Any]:
    """The arrays in traced code, and the names of its operations."""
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


def _numpy(constant: Any) -> np.ndarray:
    is_key = jax.dtypes.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(constant) if is_key else constant)
