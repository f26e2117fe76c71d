"""The two kinds of pytree that the model is made of, and small functions on pytrees and tables."""

import copy
import dataclasses
import inspect
from collections.abc import Iterable
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int32, PyTree, Shaped
from numpy.typing import DTypeLike

from qrjax.model.numerics import Flag

T = TypeVar("T")
P = TypeVar("P", bound="Part")

_MOST_NUMBERS_SHOWN = 6
_PADDED_LENGTHS = (1 << 16, 1 << 20, 1 << 24, 1 << 28)


def static(default: object = dataclasses.MISSING) -> Any:
    """Mark a field of a `pytree` as structure, so that a new value of it compiles anew."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass whose fields JAX can trace and batch."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Part:
    """The base of the parts that users write, such as a strategy, a signal or a clock.

    A subclass is a frozen dataclass and a pytree. Its annotated fields are its parameters, which
    are given by keyword, and whose values can change without a new compilation.

    >>> class Threshold(Part):
    ...     level: float = 0.3
    >>> Threshold(level=0.5)
    Threshold(level=0.5)
    """

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[object]]]

    def __init_subclass__(cls) -> None:
        # A dataclass refuses an array as a default, so each instance gets a copy of it.
        for name, annotation in inspect.get_annotations(cls).items():
            default = vars(cls).get(name)
            if isinstance(default, np.ndarray | Array) and "ClassVar" not in str(annotation):
                setattr(cls, name, dataclasses.field(default_factory=default.copy))
        dataclasses.dataclass(cls, frozen=True, kw_only=True, eq=False, repr=False)
        cls.__setattr__ = _refuse_assignment  # type: ignore[method-assign, assignment]

        # The fields are looked up late: a class sent to a cluster gets them after it is made.
        def flatten(part: Part) -> tuple[list[PyTree], tuple[str, ...]]:
            names = tuple(field.name for field in dataclasses.fields(part))
            children = [(jax.tree_util.GetAttrKey(name), getattr(part, name)) for name in names]
            return children, names

        # This skips `__post_init__`, whose checks are for a user's values and not for tracers.
        def unflatten(names: tuple[str, ...], values: Iterable[PyTree]) -> Part:
            part = object.__new__(cls)
            vars(part).update(zip(names, values, strict=True))
            return part

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def __new__(cls, *values: object, **parameters: object) -> Self:
        accepted = inspect.signature(cls.__init__).parameters
        accepts_any = any(
            parameter.kind == parameter.VAR_KEYWORD for parameter in accepted.values()
        )
        unannotated = [name for name in parameters if name not in accepted and hasattr(cls, name)]
        if unannotated and not accepts_any:
            raise TypeError(
                f"{cls.__name__}.{unannotated[0]} is not a parameter. Only annotated fields are, "
                "as in `threshold: float = 0.3`. Set any other in the class."
            )
        return super().__new__(cls)

    def __repr__(self) -> str:
        names = [field.name for field in dataclasses.fields(self)]
        shown = [f"{name}={_brief_repr(getattr(self, name))}" for name in names]
        return f"{type(self).__name__}({', '.join(shown)})"


def _refuse_assignment(part: Part, name: str, value: object) -> None:
    raise dataclasses.FrozenInstanceError(
        f"Cannot assign to {type(part).__name__}.{name}. Declare parameters in the class, as in "
        f"`{name}: float = 0.3`, with no __init__. dataclasses.replace makes a changed copy."
    )


def _brief_repr(value: PyTree) -> str:
    """Show a parameter briefly enough for a title. Of many weights it gives only the number."""
    size = sum(np.size(leaf) for leaf in jax.tree.leaves(value))
    if size > _MOST_NUMBERS_SHOWN:
        return f"<{size:,} numbers>"
    is_array = isinstance(value, np.ndarray | np.generic | Array)
    if not is_array or isinstance(value, jax.core.Tracer):
        return repr(value)
    if value.dtype.kind == "f" and size:
        value = np.vectorize(lambda number: float(f"{number:.4g}"))(value)
    return repr(value.tolist())


def with_floats(part: P) -> P:
    """Copy a part, with floats for any integer array in a field whose default is a float.

    A threshold of 1 then shares compiled code with one of 0.5. What a float would round is kept.
    """
    result = copy.copy(part)
    for field in dataclasses.fields(part):
        value = getattr(part, field.name)
        is_whole = isinstance(value, np.ndarray) and value.dtype.kind == "i"
        if is_whole and type(field.default) is float:
            floats = value.astype(jax.dtypes.canonicalize_dtype(float))
            if (floats == value).all():
                vars(result)[field.name] = floats
    return result


def strong(tree: T) -> T:
    """Turn a user's first state into strongly typed arrays. Python numbers get 32 bits."""
    narrow = {int: jnp.int32, float: jnp.float32}
    return jax.tree.map(lambda x: jnp.asarray(x, narrow.get(type(x), jnp.result_type(x))), tree)


def cast_like(new: T, old: T) -> T:
    """Give a user's next state the types of the one before, as a loop needs."""
    return jax.tree.map(lambda leaf, like: jnp.asarray(leaf, like.dtype), new, old)


def select(condition: Flag | bool, if_true: T, if_false: T) -> T:
    """Apply `jnp.where` to two pytrees of one structure. A leaf that they share costs nothing."""
    if isinstance(condition, bool):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def as_array(values: object, dtype: DTypeLike = np.float32) -> Array:
    """Put host values on the device. Unlike `jnp.asarray` with a dtype, it compiles nothing.

    The result is no tracer even under `jit`, so a market can keep it.
    """
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.asarray(values, dtype))


def padded(values: Any, filler: float) -> Any:
    """Pad an array to one of very few lengths, so that runs share compiled code.

    One that differs from path to path stays as it is, since each path would carry the filler.
    """
    if np.ndim(values) > 1:
        return values
    length = min(length for length in _PADDED_LENGTHS if length >= len(values))
    return np.pad(values, (0, length - len(values)), constant_values=filler)


def lookup(
    table: Shaped[Array | np.ndarray, " n"], index: Int32[Array, "*batch"]
) -> Shaped[Array, "*batch"]:
    """Read `table[index]` as a bare load. The caller guarantees that the index is in range."""
    if not isinstance(index, jax.Array) or index.ndim:
        return jnp.asarray(table).at[index].get(mode="promise_in_bounds")
    # It is clamped all the same, path by path. Without a sign that takes half the instructions.
    return jax.lax.dynamic_index_in_dim(jnp.asarray(table), jnp.uint32(index), keepdims=False)
