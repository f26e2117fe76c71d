"""One path's array, as the means to read any of its elements.

So a slice or a transpose costs nothing until it is read. A small array is worked out element by
element, into registers, and a large one by loops, into scratch memory. `tabulate` and `fold` make
that choice, so that each operation is defined once for both.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from qrjax.kernel.codegen.ir import Function, Value, where
from qrjax.kernel.codegen.memory import Offset, Scratch, Table
from qrjax.kernel.rows import words_in

SMALL = 16
"""The most elements for which code is written out."""

Shape = tuple[int, ...]
Index = tuple[Offset, ...]
Element = Callable[[Index], Value]


class Array(NamedTuple):
    shape: Shape
    dtype: np.dtype
    at: Element
    """It writes the code that reads an element. The index must lie within the shape."""

    @classmethod
    def of_scalar(cls, value: Value) -> "Array":
        return cls((), value.dtype, lambda _: value)

    @classmethod
    def in_table(cls, table: Table, shape: Shape) -> "Array":
        size = math.prod(shape)
        return cls(shape, table.dtype, lambda index: table.lookup(flattened(index, shape), size))

    @classmethod
    def in_part_of(cls, table: Table, shape: Shape, first: Value) -> "Array":
        """The array that each lane has in its own part of a table, from its `first` number on."""
        return cls(shape, table.dtype, lambda index: table.load(first + flattened(index, shape)))

    @classmethod
    def in_scratch(cls, scratch: Scratch, shape: Shape, dtype: np.dtype) -> "Array":
        return cls(shape, dtype, lambda index: scratch.load(flattened(index, shape), dtype))

    @classmethod
    def in_registers(cls, values: Sequence[Value], shape: Shape, dtype: np.dtype) -> "Array":
        def at(index: Index) -> Value:
            wanted = flattened(index, shape)
            if not isinstance(wanted, Value):
                return values[wanted]
            found = values[0]
            for place in range(1, len(values)):
                found = where(wanted.compare("eq", place), values[place], found)
            return found

        return cls(shape, dtype, at)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def words(self) -> int:
        return words_in(self)

    @property
    def scalar(self) -> Value:
        return self.at(())


def flattened(index: Index, shape: Shape) -> Offset:
    offset: Offset = 0
    for position, length in zip(index, shape, strict=True):
        is_zero = isinstance(offset, int) and offset == 0  # which then needs no instruction
        offset = position if is_zero else offset * length + position
    return offset


def unflattened(offset: Offset, shape: Shape) -> Index:
    if not shape:
        return ()
    later: list[Offset] = []
    for length in reversed(shape[1:]):
        if length > 1:
            later.append(offset % length)
            offset = offset // length
        else:
            later.append(0)
    return (offset, *reversed(later))


def indices(code: Function, shape: Shape) -> Iterator[Index]:
    """Yield each index of a small shape, or once the counters of loops that go over a large one."""
    if math.prod(shape) <= SMALL:
        yield from np.ndindex(shape)
        return
    with ExitStack() as loops:
        yield tuple(loops.enter_context(code.for_(n)) if n > 1 else 0 for n in shape)


def tabulate(code: Function, shape: Shape, dtype: np.dtype, element: Element) -> Array:
    """Work out every element now."""
    array = Array(shape, dtype, element)
    if array.size <= SMALL:
        return Array.in_registers([element(i) for i in np.ndindex(shape)], shape, dtype)
    return in_memory(code, array)


def in_memory(code: Function, array: Array) -> Array:
    scratch = Scratch.reserve(code, array.words)
    write(code, scratch, array)
    return Array.in_scratch(scratch, array.shape, array.dtype)


def write(code: Function, scratch: Scratch, array: Array) -> None:
    for index in indices(code, array.shape):
        scratch.store(flattened(index, array.shape), array.at(index))


def fold(
    code: Function,
    shape: Shape,
    first: Sequence[Value],
    combine: Callable[[Sequence[Value], Index], Sequence[Value]],
) -> Sequence[Value]:
    """Take each index of `shape` in order into some running values."""
    if math.prod(shape) <= SMALL:
        running = first
        for index in np.ndindex(shape):
            running = combine(running, index)
        return running
    variables = [code.variable(x) for x in first]
    for place in indices(code, shape):
        combined = combine([x.get() for x in variables], place)
        for variable, value in zip(variables, combined, strict=True):
            variable.set(value)
    return [x.get() for x in variables]


class Slot:
    """An array that a branch or a loop may change."""

    def __init__(self, code: Function, first: Array) -> None:
        self._code = code
        self._first = first
        if first.size <= SMALL:
            self._variables = [code.variable(first.at(i)) for i in np.ndindex(first.shape)]
        else:
            self._scratch = Scratch.reserve(code, first.words)
            write(code, self._scratch, first)

    def get(self) -> Array:
        """Read the array. A large one is not copied, so it changes with the next `set`."""
        shape = self._first.shape
        dtype = self._first.dtype
        if self._first.size <= SMALL:
            return Array.in_registers([x.get() for x in self._variables], shape, dtype)
        return Array.in_scratch(self._scratch, shape, dtype)

    def set(self, array: Array) -> None:
        if array.size <= SMALL:
            for variable, index in zip(self._variables, np.ndindex(array.shape), strict=True):
                variable.set(array.at(index))
        else:
            write(self._code, self._scratch, array)


def set_all(code: Function, slots: Sequence[Slot], arrays: Sequence[Array]) -> None:
    """Set several slots. New values may be views of the old, so all are worked out first."""
    copies = [tabulate(code, array.shape, array.dtype, array.at) for array in arrays]
    for slot, array in zip(slots, copies, strict=True):
        slot.set(array)


def chosen(flag: Value, if_true: Array, if_false: Array) -> Array:
    """The array that is one of two in each lane, by that lane's `flag`."""
    return if_true._replace(at=lambda index: where(flag, if_true.at(index), if_false.at(index)))
