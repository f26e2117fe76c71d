"""JAX's operations that move an array's elements about, or combine them.

Each takes the code, the type of its result, its operands and the primitive's parameters. An index
that comes from data is clamped, as in XLA, so that nothing is read outside an array.
"""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from itertools import accumulate
from typing import NamedTuple, TypeVar

import numpy as np
from jax.core import ShapedArray
from jax.lax import (
    DotDimensionNumbers,
    GatherDimensionNumbers,
    GatherScatterMode,
    ScatterDimensionNumbers,
)
from numpy.typing import ArrayLike

from qrjax.kernel.codegen.arrays import (
    SMALL,
    Array,
    Element,
    Index,
    Shape,
    flattened,
    fold,
    in_memory,
    indices,
    tabulate,
    unflattened,
)
from qrjax.kernel.codegen.ir import BOOL, INT, Function, Operand, Value, where
from qrjax.kernel.codegen.memory import Offset, Scratch
from qrjax.kernel.codegen.scalar_ops import converted, maximum, minimum, sort_key
from qrjax.kernel.rows import words_in

T = TypeVar("T")

Axes = Sequence[int]
Combine = Callable[[Value, Value], Value]

_SUMS_AT_ONCE = 8
"""A large matrix product works out this many sums together. They share each load of the other
operand, and do not wait for each other."""


def _view(made: ShapedArray, element: Element) -> Array:
    return Array(made.shape, made.dtype, element)


def _picked(values: Sequence[T], axes: Iterable[int]) -> tuple[T, ...]:
    return tuple(values[axis] for axis in axes)


def _other_axes(count: int, *taken: Axes) -> list[int]:
    return [axis for axis in range(count) if not any(axis in axes for axes in taken)]


def _placed(count: int, *parts: tuple[Axes, Sequence[Offset]]) -> Index:
    """Make an index from some axes and the positions along them. It is 0 along the others."""
    positions: dict[int, Offset] = {}
    for axes, along_them in parts:
        positions.update(zip(axes, along_them, strict=True))
    return tuple(positions.get(axis, 0) for axis in range(count))


def _clamped(position: Offset, last: int) -> Offset:
    """Bring a position of any integer type within 0 to `last`."""
    if not isinstance(position, Value):
        return min(max(int(position), 0), last)
    if position.literal is not None:
        return _clamped(int(position.literal), last)
    if position.dtype.itemsize < INT.itemsize:
        position = position.resized(INT)
    if position.dtype.kind == "i":
        position = maximum(position, position.like(0))
    return minimum(position, position.like(last)).resized(INT)


def _is_within(code: Function, position: Offset, last: int) -> Value:
    if not isinstance(position, Value):
        return code.constant(0 <= position <= last, BOOL)
    wide = position if position.dtype.itemsize >= INT.itemsize else position.resized(INT)
    return wide.binary("icmp ule", last, BOOL)


def _all(code: Function, flags: Iterable[Value]) -> Value:
    return reduce(operator.and_, flags, code.constant(True, BOOL))


def _overlaid(code: Function, under: Element, over: Array, shifted: Index, index: Index) -> Value:
    """The element of `over` at `shifted`, if it has one there, or else that `under` it."""
    lasts = [length - 1 for length in over.shape]
    if not over.size:
        return under(index)
    if all(isinstance(x, int) for x in shifted):
        is_inside = all(0 <= x <= last for x, last in zip(shifted, lasts, strict=True))
        return over.at(shifted) if is_inside else under(index)
    inside = _all(code, map(partial(_is_within, code), shifted, lasts))
    return where(inside, over.at(tuple(map(_clamped, shifted, lasts))), under(index))


# Operations that only move elements


def _broadcast(
    code: Function, made: ShapedArray, x: Array, *, broadcast_dimensions: Axes, **_: object
) -> Array:
    def element(index: Index) -> Value:
        axes = zip(broadcast_dimensions, x.shape, strict=True)
        return x.at(tuple(index[axis] if length > 1 else 0 for axis, length in axes))

    return _view(made, element)


def _transpose(code: Function, made: ShapedArray, x: Array, *, permutation: Axes) -> Array:
    return _permuted(x, permutation)


def _permuted(x: Array, order: Axes) -> Array:
    return Array(_picked(x.shape, order), x.dtype, lambda i: x.at(_placed(len(i), (order, i))))


def _reshape(
    code: Function, made: ShapedArray, x: Array, *, dimensions: Axes | None = None, **_: object
) -> Array:
    return _reshaped(_permuted(x, dimensions) if dimensions else x, made.shape)


def _reshaped(x: Array, shape: Shape) -> Array:
    return Array(shape, x.dtype, lambda i: x.at(unflattened(flattened(i, shape), x.shape)))


def _squeeze(code: Function, made: ShapedArray, x: Array, *, dimensions: Axes) -> Array:
    kept = _other_axes(len(x.shape), dimensions)
    return _view(made, lambda index: x.at(_placed(len(x.shape), (kept, index))))


def _reverse(code: Function, made: ShapedArray, x: Array, *, dimensions: Axes) -> Array:
    def element(index: Index) -> Value:
        mirrored = list(index)
        for axis in sorted(dimensions):
            mirrored[axis] = x.shape[axis] - 1 - index[axis]
        return x.at(tuple(mirrored))

    return _view(made, element)


def _slice(
    code: Function,
    made: ShapedArray,
    x: Array,
    *,
    start_indices: Sequence[Offset],
    strides: Axes | None = None,
    **_: object,
) -> Array:
    def element(index: Index) -> Value:
        steps = index if strides is None else map(operator.mul, index, strides)
        return x.at(tuple(map(operator.add, start_indices, steps)))

    return _view(made, element)


def _dynamic_slice(
    code: Function, made: ShapedArray, x: Array, *starts: Array, **_: object
) -> Array:
    return _slice(code, made, x, start_indices=_window_start(x, made.shape, starts))


def _window_start(x: Array, window: Shape, starts: Sequence[Array]) -> list[Offset]:
    axes = zip(starts, x.shape, window, strict=True)
    return [_clamped(start.scalar, length - size) for start, length, size in axes]


def _update_slice(code: Function, made: ShapedArray, x: Array, new: Array, *starts: Array) -> Array:
    first = _window_start(x, new.shape, starts)

    def element(index: Index) -> Value:
        return _overlaid(code, x.at, new, tuple(map(operator.sub, index, first)), index)

    return tabulate(code, made.shape, made.dtype, element)


def _split(
    code: Function, made: list[ShapedArray], x: Array, *, sizes: Axes, axis: int
) -> list[Array]:
    parts = []
    for part, start in zip(made, accumulate(sizes, initial=0), strict=False):
        corner = _placed(len(x.shape), ([axis], [int(start)]))
        parts.append(_slice(code, part, x, start_indices=corner))
    return parts


def _unstack(code: Function, made: list[ShapedArray], x: Array, *, axis: int) -> list[Array]:
    def part(number: int) -> Array:
        return _view(made[0], lambda index: x.at((*index[:axis], number, *index[axis:])))

    return [part(number) for number in range(len(made))]


def _concatenate(code: Function, made: ShapedArray, *parts: Array, dimension: int) -> Array:
    starts = accumulate((part.shape[dimension] for part in parts), initial=0)
    if math.prod(made.shape) <= SMALL:
        # Each part is laid over those before it, and the first over zeros.
        element = _view(made, lambda _: code.constant(0, made.dtype)).at
        for part, start in zip(parts, starts, strict=False):
            element = partial(_with_part, code, element, part, dimension, start)
        return tabulate(code, made.shape, made.dtype, element)
    scratch = Scratch.reserve(code, words_in(made))
    for part, start in zip(parts, starts, strict=False):
        for index in indices(code, part.shape):
            scratch.store(flattened(_moved(index, dimension, start), made.shape), part.at(index))
    return Array.in_scratch(scratch, made.shape, made.dtype)


def _with_part(
    code: Function, under: Element, part: Array, axis: int, start: int, index: Index
) -> Value:
    return _overlaid(code, under, part, _moved(index, axis, -start), index)


def _moved(index: Index, axis: int, by: int) -> Index:
    return (*index[:axis], index[axis] + by, *index[axis + 1 :])


def _stack(code: Function, made: ShapedArray, *parts: Array, axis: int) -> Array:
    shape = (*made.shape[:axis], 1, *made.shape[axis + 1 :])
    return _concatenate(code, made, *(_reshaped(x, shape) for x in parts), dimension=axis)


def _pad(
    code: Function,
    made: ShapedArray,
    x: Array,
    filler: Array,
    *,
    padding_config: Sequence[tuple[int, int, int]],
) -> Array:
    def element(index: Index) -> Value:
        shifted: list[Offset] = []
        for position, (low, _, between) in zip(index, padding_config, strict=True):
            shifted.append(_undilated(position - int(low), int(between) + 1))
        return _overlaid(code, lambda _: filler.scalar, x, tuple(shifted), index)

    return tabulate(code, made.shape, made.dtype, element)


def _undilated(position: Offset, stride: int) -> Offset:
    """The element that stands at a position if they are `stride` apart, or -1 if none does."""
    if stride == 1:
        return position
    if not isinstance(position, Value):
        return -1 if position % stride else position // stride
    return where((position >= 0) & (position % stride).compare("eq", 0), position // stride, -1)


def _iota(code: Function, made: ShapedArray, *, dimension: int, **_: object) -> Array:
    return _view(made, lambda index: converted(code.index(index[dimension]), made.dtype))


# Operations that are given indices


def _gather(
    code: Function,
    made: ShapedArray,
    x: Array,
    places: Array,
    *,
    dimension_numbers: GatherDimensionNumbers,
    slice_sizes: Shape,
    mode: GatherScatterMode,
    fill_value: Operand,
    **_: object,
) -> Array:
    axes = dimension_numbers
    rank = len(x.shape)
    batch_axes = _other_axes(made.ndim, axes.offset_dims)
    window_axes = _other_axes(rank, axes.collapsed_slice_dims, axes.operand_batching_dims)
    lasts = [x.shape[axis] - slice_sizes[axis] for axis in axes.start_index_map]

    def element(index: Index) -> Value:
        batch = _picked(index, batch_axes)
        starts = [places.at((*batch, i)) for i in range(len(lasts))]
        first = _placed(
            rank,
            (axes.start_index_map, list(map(_clamped, starts, lasts))),
            (axes.operand_batching_dims, _picked(batch, axes.start_indices_batching_dims)),
        )
        within = _placed(rank, (window_axes, _picked(index, axes.offset_dims)))
        found = x.at(tuple(map(operator.add, first, within)))
        if mode != GatherScatterMode.FILL_OR_DROP:
            return found
        return where(_all(code, map(partial(_is_within, code), starts, lasts)), found, fill_value)

    return tabulate(code, made.shape, made.dtype, element)


def _scatter(
    combine: Combine,
    code: Function,
    made: ShapedArray,
    x: Array,
    places: Array,
    updates: Array,
    *,
    dimension_numbers: ScatterDimensionNumbers,
    mode: GatherScatterMode,
    **_: object,
) -> Array:
    # Lanes write to different elements, so each element looks through the updates for its own.
    axes = dimension_numbers
    rank = len(x.shape)
    batch_axes = _other_axes(len(updates.shape), axes.update_window_dims)
    window_axes = _other_axes(rank, axes.inserted_window_dims, axes.operand_batching_dims)
    window = dict(zip(window_axes, _picked(updates.shape, axes.update_window_dims), strict=True))
    lasts = [x.shape[axis] - window.get(axis, 1) for axis in axes.scatter_dims_to_operand_dims]

    def updated(index: Index, running: Sequence[Value], update: Index) -> list[Value]:
        batch = _picked(update, batch_axes)
        starts = [places.at((*batch, i)) for i in range(len(lasts))]
        first = _placed(
            rank,
            (axes.scatter_dims_to_operand_dims, list(map(_clamped, starts, lasts))),
            (axes.operand_batching_dims, _picked(batch, axes.scatter_indices_batching_dims)),
        )
        within = _placed(rank, (window_axes, _picked(update, axes.update_window_dims)))
        targets = zip(first, within, index, strict=True)
        hits = [code.index(start + offset).compare("eq", at) for start, offset, at in targets]
        if mode != GatherScatterMode.CLIP:
            hits += map(partial(_is_within, code), starts, lasts)
        (old,) = running
        return [where(_all(code, hits), combine(old, updates.at(update)), old)]

    def element(index: Index) -> Value:
        return fold(code, updates.shape, [x.at(index)], partial(updated, index))[0]

    return tabulate(code, made.shape, made.dtype, element)


# Operations that combine elements


def _sum(x: Value, y: Value) -> Value:
    return x | y if x.dtype == BOOL else x + y


def _neutral(combine: Combine, dtype: np.dtype) -> ArrayLike:
    """The number that changes nothing when it is combined with another."""
    if combine in (_sum, operator.or_):
        return 0
    if combine is operator.mul:
        return 1
    if combine is operator.and_:
        return ~np.zeros((), dtype)
    if dtype.kind == "f":
        return np.inf if combine is minimum else -np.inf
    if dtype == BOOL:
        return combine is minimum
    return dtype.type(np.iinfo(dtype).max if combine is minimum else np.iinfo(dtype).min)


def _along(x: Array, axes: Axes, index: Index) -> Array:
    """The array that lies along `axes`, at an index of the other axes."""
    rank = len(x.shape)
    others = (_other_axes(rank, axes), index)
    return Array(_picked(x.shape, axes), x.dtype, lambda i: x.at(_placed(rank, others, (axes, i))))


def _total(code: Function, combine: Combine, x: Array) -> Value:
    neutral = code.constant(_neutral(combine, x.dtype), x.dtype)
    (total,) = fold(code, x.shape, [neutral], lambda so_far, i: [combine(so_far[0], x.at(i))])
    return total


def _reduce(
    combine: Combine, code: Function, made: ShapedArray, x: Array, *, axes: Axes, **_: object
) -> Array:
    def element(index: Index) -> Value:
        return _total(code, combine, _along(x, axes, index))

    return tabulate(code, made.shape, made.dtype, element)


def _cumulate(
    combine: Combine, code: Function, made: ShapedArray, x: Array, *, axis: int, reverse: bool
) -> Array:
    scratch = Scratch.reserve(code, x.words)
    others = _other_axes(len(x.shape), [axis])
    length = x.shape[axis]

    def running(line: Index, so_far: Sequence[Value], step: Index) -> list[Value]:
        position = length - 1 - step[0] if reverse else step[0]
        index = _placed(len(x.shape), (others, line), ([axis], [position]))
        total = combine(so_far[0], x.at(index))
        scratch.store(flattened(index, x.shape), total)
        return [total]

    neutral = code.constant(_neutral(combine, x.dtype), x.dtype)
    for line in indices(code, _picked(x.shape, others)):
        fold(code, (length,), [neutral], partial(running, line))
    return Array.in_scratch(scratch, x.shape, x.dtype)


def _first_best(
    relation: str, code: Function, made: ShapedArray, x: Array, *, axes: Axes, **_: object
) -> Array:
    """Find the place of the first greatest or least element. A NaN beats every number."""

    def element(index: Index) -> Value:
        line = _along(x, axes, index)

        def better(so_far: Sequence[Value], at: Index) -> list[Value]:
            best, place = so_far
            value = line.at(at)
            is_first_nan = value.compare("ne", value) & best.compare("eq", best)
            wins = value.compare(relation, best) | is_first_nan
            return [where(wins, value, best), where(wins, at[0], place)]

        _, place = fold(code, line.shape, [line.at((0,)), code.index(0)], better)
        return place.resized(made.dtype)

    return tabulate(code, made.shape, made.dtype, element)


def _sort(
    code: Function,
    made: list[ShapedArray],
    *arrays: Array,
    dimension: int,
    num_keys: int,
    **_: object,
) -> list[Array]:
    # An element's place is the number of those that come before it, so no lane needs a branch.
    arrays = tuple(in_memory(code, x) for x in arrays)
    shape = arrays[0].shape

    def beside(index: Index, position: Offset) -> Index:
        return (*index[:dimension], position, *index[dimension + 1 :])

    def place(index: Index) -> Value:
        def counted(so_far: Sequence[Value], other: Index) -> list[Value]:
            is_before = code.index(other[0]) < index[dimension]  # among equals, so it is stable
            for key in reversed(arrays[:num_keys]):
                theirs = sort_key(key.at(beside(index, other[0])))
                own = sort_key(key.at(index))
                is_before = where(theirs.compare("eq", own), is_before, theirs < own)
            return [so_far[0] + is_before.resized(INT)]

        return fold(code, (shape[dimension],), [code.index(0)], counted)[0]

    places = in_memory(code, Array(shape, INT, place))

    def element(array: Array, index: Index) -> Value:
        def found(so_far: Sequence[Value], other: Index) -> list[Value]:
            source = beside(index, other[0])
            is_it = places.at(source).compare("eq", index[dimension])
            return [where(is_it, array.at(source), so_far[0])]

        return fold(code, (shape[dimension],), [code.constant(0, array.dtype)], found)[0]

    return [tabulate(code, shape, x.dtype, partial(element, x)) for x in arrays]


class _Factor(NamedTuple):
    """An operand of a matrix product, and what each of its axes is."""

    array: Array
    summed: Axes
    shared: Axes
    """The batch axes, which the other operand and the result have too."""

    @property
    def own(self) -> Axes:
        return _other_axes(len(self.array.shape), self.summed, self.shared)

    def at(self, shared: Index, own: Index, term: Index) -> Value:
        rank = len(self.array.shape)
        index = _placed(rank, (self.shared, shared), (self.own, own), (self.summed, term))
        return self.array.at(index)


def _dot(
    code: Function,
    made: ShapedArray,
    left: Array,
    right: Array,
    *,
    dimension_numbers: DotDimensionNumbers,
    **_: object,
) -> Array:
    (left_summed, right_summed), (left_shared, right_shared) = dimension_numbers
    terms = _picked(left.shape, left_summed)
    size = math.prod(made.shape)
    is_written_out = size <= SMALL and math.prod(terms) <= SMALL

    def readable(x: Array) -> Array:
        # A loop cannot read registers by their number.
        return in_memory(code, x) if x.size <= SMALL and not is_written_out else x

    first_factor = _Factor(readable(left), left_summed, left_shared)
    second_factor = _Factor(readable(right), right_summed, right_shared)
    # The result has the shared axes, then the first factor's own, and then the second's.
    first_own = len(left_shared)
    second_own = first_own + len(first_factor.own)

    def with_product(total: Value, index: Index, term: Index) -> Value:
        shared = index[:first_own]
        x = converted(first_factor.at(shared, index[first_own:second_own], term), made.dtype)
        y = converted(second_factor.at(shared, index[second_own:], term), made.dtype)
        if made.dtype.kind == "f":
            return x.times_plus(y, total)
        return _sum(total, x * y)

    def sums(places: Sequence[Offset]) -> Sequence[Value]:
        wanted = [unflattened(place, made.shape) for place in places]

        def added(so_far: Sequence[Value], term: Index) -> list[Value]:
            return [with_product(x, i, term) for x, i in zip(so_far, wanted, strict=True)]

        return fold(code, terms, [code.constant(0, made.dtype)] * len(places), added)

    if size <= SMALL:
        return Array.in_registers(sums(range(size)), made.shape, made.dtype)
    scratch = Scratch.reserve(code, words_in(made))
    with code.for_(math.ceil(size / _SUMS_AT_ONCE)) as group:
        # The last group overlaps the one before, so that it stays within the result.
        first = minimum(group * _SUMS_AT_ONCE, code.index(size - _SUMS_AT_ONCE))
        places = [first + i for i in range(_SUMS_AT_ONCE)]
        for place, total in zip(places, sums(places), strict=True):
            scratch.store(place, total)
    return Array.in_scratch(scratch, made.shape, made.dtype)


_COMBINATIONS: dict[str, Combine] = {
    "sum": _sum,
    "prod": operator.mul,
    "min": minimum,
    "max": maximum,
}

ARRAY_OPS: dict[str, Callable[..., Array | list[Array]]] = {
    "broadcast_in_dim": _broadcast,
    "transpose": _transpose,
    "reshape": _reshape,
    "squeeze": _squeeze,
    "rev": _reverse,
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _update_slice,
    "split": _split,
    "unstack": _unstack,
    "concatenate": _concatenate,
    "stack": _stack,
    "pad": _pad,
    "iota": _iota,
    "gather": _gather,
    "scatter": partial(_scatter, lambda _, new: new),
    "scatter-add": partial(_scatter, _sum),
    "scatter-sub": partial(_scatter, operator.sub),
    "scatter-mul": partial(_scatter, operator.mul),
    "scatter-min": partial(_scatter, minimum),
    "scatter-max": partial(_scatter, maximum),
    **{f"reduce_{name}": partial(_reduce, how) for name, how in _COMBINATIONS.items()},
    "reduce_and": partial(_reduce, operator.and_),
    "reduce_or": partial(_reduce, operator.or_),
    **{f"cum{name}": partial(_cumulate, how) for name, how in _COMBINATIONS.items()},
    "argmax": partial(_first_best, "gt"),
    "argmin": partial(_first_best, "lt"),
    "sort": _sort,
    "dot_general": _dot,
}
"""The function for each of JAX's primitives."""
