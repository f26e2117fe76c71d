"""Small helpers for the pytrees that the model is made of."""

import copy
import dataclasses
import inspect
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int32, Shaped
from numpy.typing import DTypeLike

T = TypeVar("T")
P = TypeVar("P", bound="Part")

_MOST_SHOWN = 6
_ROOMS = (1 << 16, 1 << 20, 1 << 24, 1 << 28)


def static(default: Any = dataclasses.MISSING) -> Any:
    """Mark a field of a `pytree` as structure: a new value compiles anew."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass whose fields JAX can trace and batch."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Part:
    """The base of plug-in parts. A subclass is a frozen dataclass and a pytree of its fields."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __init_subclass__(cls) -> None:
        for name, kind in inspect.get_annotations(cls).items():
            array = vars(cls).get(name)  # which a dataclass refuses as a default
            if isinstance(array, np.ndarray | Array) and "ClassVar" not in str(kind):
                setattr(cls, name, dataclasses.field(default_factory=array.copy))
        dataclasses.dataclass(cls, frozen=True, kw_only=True, eq=False, repr=False)
        cls.__setattr__ = _refuse_assignment  # type: ignore[method-assign, assignment]

        # The fields are looked up late: a class sent to a cluster gets them after it is made.
        def flatten(part: Any) -> tuple[list[Any], tuple[str, ...]]:
            names = tuple(field.name for field in dataclasses.fields(part))
            return [(jax.tree_util.GetAttrKey(n), getattr(part, n)) for n in names], names

        def unflatten(names: tuple[str, ...], values: Any) -> Any:
            part = object.__new__(cls)
            vars(part).update(zip(names, values, strict=True))
            return part

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def __new__(cls, *values: Any, **parameters: Any) -> Self:
        taken = inspect.signature(cls.__init__).parameters
        unannotated = [name for name in parameters if name not in taken and hasattr(cls, name)]
        if unannotated and all(x.kind != x.VAR_KEYWORD for x in taken.values()):
            raise TypeError(
                f"{cls.__name__}.{unannotated[0]} is not a parameter. Only annotated fields are, "
                "as in `threshold: float = 0.3`. Set any other in the class."
            )
        return super().__new__(cls)

    def __repr__(self) -> str:
        fields = (f"{x.name}={_brief(getattr(self, x.name))}" for x in dataclasses.fields(self))
        return f"{type(self).__name__}({', '.join(fields)})"


def _refuse_assignment(part: Part, name: str, value: Any) -> None:
    raise dataclasses.FrozenInstanceError(
        f"Cannot assign to {type(part).__name__}.{name}. Declare parameters in the class, as in "
        f"`{name}: float = 0.3`, with no __init__. dataclasses.replace makes a changed copy."
    )


def with_floats(part: P) -> P:
    """A part of arrays in which a field whose default is a float holds no integers.

    A threshold of 1 then shares compiled code with one of 0.5. What a float would round is kept.
    """
    result = copy.copy(part)
    for field in dataclasses.fields(part):
        value = getattr(part, field.name)
        is_whole = isinstance(value, np.ndarray) and value.dtype.kind == "i"
        if is_whole and type(field.default) is float:
            floats = value.astype(jax.dtypes.canonicalize_dtype(float))
            vars(result)[field.name] = floats if (floats == value).all() else value
    return result


def _brief(value: Any) -> str:
    """A parameter as a title can hold it. Of many weights it gives only the number."""
    leaves = jax.tree.leaves(value)
    if (size := sum(map(np.size, leaves))) > _MOST_SHOWN:
        return f"<{size:,} numbers>"
    if isinstance(value, np.ndarray | np.generic | Array) and not isinstance(
        value, jax.core.Tracer
    ):
        return repr(
            np.vectorize(lambda x: float(f"{x:.4g}"))(value).tolist()
            if value.dtype.kind == "f" and size
            else value.tolist()
        )
    return repr(value)


def strong(tree: T) -> T:
    """A user's first state as arrays. Python numbers get 32 bits, whatever JAX's mode."""
    narrow = {int: jnp.int32, float: jnp.float32}
    return jax.tree.map(lambda x: jnp.asarray(x, narrow.get(type(x), jnp.result_type(x))), tree)


def cast_like(new: T, old: T) -> T:
    """A user's next state with the types of the one before, as a loop needs."""
    return jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), new, old)


def as_array(values: Any, dtype: DTypeLike = np.float32) -> Array:
    """Put host values on the device. Unlike `jnp.asarray` with a dtype, it compiles nothing.

    The result is no tracer even under `jit`, so a market can keep it.
    """
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.asarray(values, dtype))


def padded(values: Any, filler: float) -> Any:
    """A list that is filled up to one of very few lengths, so that runs share compiled code.

    Lists that differ from path to path stay as they are, since each path would carry the filler.
    """
    if np.ndim(values) > 1:
        return values
    room = next(room for room in _ROOMS if room >= len(values))
    return np.pad(values, (0, room - len(values)), constant_values=filler)


def select(condition: Bool[Array, ""] | bool, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    if isinstance(condition, bool):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def lookup(table: Shaped[Array, " n"], index: Int32[Array, "*batch"]) -> Shaped[Array, "*batch"]:
    """`table[index]` as a bare load. The caller guarantees that the index is in range."""
    if not isinstance(index, jax.Array) or index.ndim:
        return jnp.asarray(table).at[index].get(mode="promise_in_bounds")
    # It is clamped all the same, path by path. Without a sign that takes half the instructions.
    return jax.lax.dynamic_index_in_dim(jnp.asarray(table), jnp.uint32(index), keepdims=False)
