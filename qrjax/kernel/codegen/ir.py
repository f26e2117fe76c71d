"""Write one LLVM function whose values are vectors, with a lane for each path.

A value that is the same in every lane is *uniform*, and stays a scalar until it meets a vector.
"""

import struct
from collections import ChainMap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

BOOL = np.dtype(bool)
INT = np.dtype(np.int32)
LONG = np.dtype(np.int64)
WORD = np.dtype(np.uint32)

_COMPARISONS = {"eq": "oeq", "ne": "une", "lt": "olt", "le": "ole", "gt": "ogt", "ge": "oge"}


def scalar_type(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "float" if dtype.itemsize == 4 else "double"
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


@dataclass(eq=False, slots=True)
class Value:
    """A number in each lane. Its operators write instructions, with the meaning that LLVM gives."""

    code: "Function"
    name: str
    dtype: np.dtype
    is_uniform: bool
    literal: Any = None
    """The number itself, if it is known as the code is written."""

    @property
    def type(self) -> str:
        return self.code.type_of(self.dtype, self.is_uniform)

    @property
    def signedness(self) -> str:
        """The letter with which LLVM's operations on integers of this type begin."""
        return "s" if self.dtype.kind == "i" else "u"

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def __add__(self, other: "Operand") -> "Value":
        return self.arithmetic("add", other)

    def __sub__(self, other: "Operand") -> "Value":
        return self.arithmetic("sub", other)

    def __rsub__(self, other: float) -> "Value":
        return self.like(other) - self

    def __mul__(self, other: "Operand") -> "Value":
        return self.arithmetic("mul", other)

    def __truediv__(self, other: "Operand") -> "Value":
        return self.binary("fdiv", other)

    def __rtruediv__(self, other: float) -> "Value":
        return self.like(other) / self

    def __floordiv__(self, other: int) -> "Value":
        # This and the remainder are for indices, which are never negative.
        return self.binary("udiv", other)

    def __mod__(self, other: int) -> "Value":
        return self.binary("urem", other)

    def __and__(self, other: "Operand") -> "Value":
        return self.binary("and", other)

    def __or__(self, other: "Operand") -> "Value":
        return self.binary("or", other)

    def __invert__(self) -> "Value":
        return self.binary("xor", ~np.zeros((), self.dtype))

    def __neg__(self) -> "Value":
        return self.instruction(f"fneg {self}") if self.dtype.kind == "f" else 0 - self

    def __lt__(self, other: "Operand") -> "Value":
        return self.compare("lt", other)

    def __le__(self, other: "Operand") -> "Value":
        return self.compare("le", other)

    def __gt__(self, other: "Operand") -> "Value":
        return self.compare("gt", other)

    def __ge__(self, other: "Operand") -> "Value":
        return self.compare("ge", other)

    __radd__ = __add__
    __rmul__ = __mul__

    def like(self, number: "Operand") -> "Value":
        """Turn a number into a constant of this value's type."""
        return number if isinstance(number, Value) else self.code.constant(number, self.dtype)

    def instruction(self, text: str, dtype: np.dtype | None = None) -> "Value":
        """Write an instruction whose result has this value's lanes, and by default its type."""
        return self.code.value(text, self.dtype if dtype is None else dtype, self.is_uniform)

    def arithmetic(self, operation: str, other: "Operand") -> "Value":
        return self.binary(f"f{operation}" if self.dtype.kind == "f" else operation, other)

    def binary(self, opcode: str, other: "Operand", dtype: np.dtype | None = None) -> "Value":
        left, right = alike(self, self.like(other))
        return left.instruction(f"{opcode} {left}, {right.name}", dtype)

    def compare(self, relation: str, other: "Operand") -> "Value":
        """Compare two values. A NaN is unequal to everything, and neither less nor greater."""
        if self.dtype.kind == "f":
            return self.binary(f"fcmp {_COMPARISONS[relation]}", other, BOOL)
        if relation in ("eq", "ne"):
            return self.binary(f"icmp {relation}", other, BOOL)
        return self.binary(f"icmp {self.signedness}{relation}", other, BOOL)

    def cast(self, opcode: str, dtype: DTypeLike) -> "Value":
        dtype = np.dtype(dtype)
        wanted = self.code.type_of(dtype, self.is_uniform)
        if wanted == self.type:
            return Value(self.code, self.name, dtype, self.is_uniform)
        return self.instruction(f"{opcode} {self} to {wanted}", dtype)

    def view(self, dtype: DTypeLike) -> "Value":
        return self.cast("bitcast", dtype)

    def resized(self, dtype: DTypeLike) -> "Value":
        """Turn an integer or a truth value into an integer of another width. It wraps around."""
        if np.dtype(dtype).itemsize < self.dtype.itemsize:
            return self.cast("trunc", dtype)
        return self.cast("sext" if self.dtype.kind == "i" else "zext", dtype)

    def intrinsic(self, name: str, *others: "Operand", flag: str = "") -> "Value":
        """Call one of LLVM's functions on numbers of this type. Some also take a constant flag."""
        operands = alike(self, *map(self.like, others))
        arguments = [str(operand) for operand in operands]
        if flag:
            arguments.append(flag)
        first = operands[0]
        return first.instruction(f"call {first.type} @llvm.{name}({', '.join(arguments)})")

    def times_plus(self, factor: "Operand", term: "Operand") -> "Value":
        """Multiply and add floats, and round once, after the sum."""
        return self.intrinsic("fma", factor, term)

    def in_lanes(self) -> "Value":
        """The same value as a vector."""
        if not self.is_uniform:
            return self
        code = self.code
        vector = code.type_of(self.dtype, False)
        if self.literal is not None:
            return Value(code, f"splat ({self})", self.dtype, False)
        first = code.value(f"insertelement {vector} poison, {self}, i32 0", self.dtype, False)
        zeros = f"{code.type_of(INT, False)} zeroinitializer"
        return first.instruction(f"shufflevector {first}, {vector} poison, {zeros}")

    def in_lane(self, lane: "Value") -> "Value":
        return self.code.value(f"extractelement {self.in_lanes()}, {lane}", self.dtype, True)

    def by_lane(self) -> list["Value"]:
        """Take a vector apart into a uniform value for each lane."""
        code = self.code
        if code.width == 1:
            return [self.in_lane(code.index(0))]
        # Loads from memory are quicker than extractions, which LLVM would use but for `volatile`.
        address = code.stored(self)
        scalar = scalar_type(self.dtype)
        numbers = []
        for lane in range(code.width):
            place = code.result(f"getelementptr {scalar}, ptr {address}, i32 {lane}")
            numbers.append(code.value(f"load volatile {scalar}, ptr {place}", self.dtype, True))
        return numbers

    def lane_bits(self) -> "Value":
        """Gather truth values into one uniform word, with a bit for each lane."""
        narrow = f"i{self.code.width}"
        bits = self.code.result(f"bitcast {self.in_lanes()} to {narrow}")
        return self.code.value(f"zext {narrow} {bits} to i64", LONG, True)

    def in_any_lane(self) -> "Value":
        return self if self.is_uniform else self.lane_bits().compare("ne", 0)


Operand = Value | int | float | np.generic | np.ndarray


def alike(*values: Value) -> tuple[Value, ...]:
    """Turn all values into vectors, unless all are uniform."""
    if all(x.is_uniform for x in values):
        return values
    return tuple(x.in_lanes() for x in values)


def where(flag: Value, if_true: Operand, if_false: Operand) -> Value:
    """Choose by a `flag`. At least one of the two must be a `Value`, whose type the result has."""
    typed = if_true if isinstance(if_true, Value) else if_false
    assert isinstance(typed, Value)
    flag, if_true, if_false = alike(flag, typed.like(if_true), typed.like(if_false))
    if if_true.name == if_false.name:
        return if_true
    return if_true.instruction(f"select {flag}, {if_true}, {if_false}")


class Variable(NamedTuple):
    """A value that a branch or a loop may change. LLVM then keeps it in a register."""

    code: "Function"
    address: str
    dtype: np.dtype
    is_uniform: bool

    def get(self) -> Value:
        type_ = self.code.type_of(self.dtype, self.is_uniform)
        name = self.code.result(f"load {type_}, ptr {self.address}", is_pure=False)
        return Value(self.code, name, self.dtype, self.is_uniform)

    def set(self, value: Value) -> None:
        value = value if self.is_uniform else value.in_lanes()
        self.code.statement(f"store {value}, ptr {self.address}")


class Function:
    """The text of a function, as it grows. An instruction that is already there is not repeated."""

    def __init__(self, width: int, has_avx_512: bool) -> None:
        self.width = width
        """The number of lanes."""
        self.has_avx_512 = has_avx_512
        self.globals: dict[str, str] = {}
        """What the module must declare or define beside it, by name."""
        self.scratch_rows = 0
        """The memory that it needs at `%scratch`, in rows of one word a lane."""
        self._variables: list[str] = []
        self._lines: list[str] = []
        self._known: ChainMap[str, str] = ChainMap()
        self._names = 0

    def text(self) -> str:
        return "\n".join([*self._variables, *self._lines])

    def type_of(self, dtype: np.dtype, is_uniform: bool) -> str:
        scalar = scalar_type(dtype)
        return scalar if is_uniform else f"<{self.width} x {scalar}>"

    def constant(self, number: ArrayLike, dtype: DTypeLike) -> Value:
        dtype = np.dtype(dtype)
        literal = np.asarray(number).astype(dtype)[()]
        if dtype.kind == "f":  # LLVM spells a float by the bits of the equal double
            name = f"0x{struct.pack('>d', literal).hex()}"
        elif dtype == BOOL:
            name = "true" if literal else "false"
        else:
            name = str(literal.astype(f"i{dtype.itemsize}"))
        return Value(self, name, dtype, True, literal)

    def index(self, index: Value | int) -> Value:
        return index if isinstance(index, Value) else self.constant(index, INT)

    def lane_numbers(self) -> Value:
        numbers = ", ".join(f"i32 {lane}" for lane in range(self.width))
        return Value(self, f"<{numbers}>", INT, False)

    def statement(self, text: str) -> None:
        self._lines.append(text)

    def result(self, text: str, *, is_pure: bool = True) -> str:
        """Write an instruction, and return the name of its result."""
        name = self._known.get(text) if is_pure else None
        if name is None:
            name = f"%{self._new_name()}"
            self._lines.append(f"{name} = {text}")
            if is_pure:
                self._known[text] = name
        return name

    def value(self, text: str, dtype: np.dtype, is_uniform: bool, *, is_pure: bool = True) -> Value:
        return Value(self, self.result(text, is_pure=is_pure), dtype, is_uniform)

    def variable(self, first: Value, *, is_uniform: bool = False) -> Variable:
        address = f"%{self._new_name()}"
        self._variables.append(f"{address} = alloca {self.type_of(first.dtype, is_uniform)}")
        variable = Variable(self, address, first.dtype, is_uniform)
        variable.set(first)
        return variable

    def stored(self, vector: Value) -> str:
        """Copy a vector to memory, once, and return its address."""
        key = f"stored {vector}"
        if key not in self._known:
            self._known[key] = self.variable(vector).address
        return self._known[key]

    @contextmanager
    def if_(self, flag: Value) -> Iterator[None]:
        """What is written inside runs only if the uniform `flag` holds."""
        after = self._new_name()
        with self._block_if(flag, after):
            yield
            self._lines.append(f"br label %{after}")
        self._lines.append(f"{after}:")

    @contextmanager
    def while_(self, goes_on: Callable[[], Value]) -> Iterator[None]:
        """What is written inside runs for as long as `goes_on` gives a uniform true."""
        test = self._new_name()
        after = self._new_name()
        self._lines += [f"br label %{test}", f"{test}:"]
        with self._block_if(goes_on(), after):
            yield
            self._lines.append(f"br label %{test}")
        self._lines.append(f"{after}:")

    @contextmanager
    def for_(self, count: int) -> Iterator[Value]:
        """What is written inside runs `count` times, and is given the number of its pass."""
        passes = self.variable(self.index(0), is_uniform=True)
        with self.while_(lambda: passes.get() < count):
            number = passes.get()
            yield number
            passes.set(number + 1)

    @contextmanager
    def for_lanes(self, chosen: Value) -> Iterator[Value]:
        """What is written inside runs for each `chosen` lane, and is given its number."""
        left = self.variable(chosen.lane_bits(), is_uniform=True)
        with self.while_(lambda: left.get().compare("ne", 0)):
            bits = left.get()
            yield bits.intrinsic("cttz", flag="i1 true").resized(INT)
            left.set(bits & (bits - 1))

    @contextmanager
    def _block_if(self, flag: Value, otherwise: str) -> Iterator[None]:
        inside = self._new_name()
        self._lines += [f"br {flag}, label %{inside}, label %{otherwise}", f"{inside}:"]
        # What the block works out is not there on the way around it.
        self._known = self._known.new_child()
        yield
        self._known = self._known.parents

    def _new_name(self) -> str:
        self._names += 1
        return f"v{self._names}"
