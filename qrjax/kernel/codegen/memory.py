"""Read and write memory: tables that all lanes share, and rows of words with a word for each lane.

Nothing here checks an index. `array_ops.py` clamps each one that comes from data.
"""

from typing import NamedTuple

import numpy as np

from qrjax.kernel.codegen.ir import BOOL, INT, LONG, WORD, Function, Value, scalar_type, where
from qrjax.kernel.rows import words_a_number

Offset = Value | int

_MOST_TO_PERMUTE = 128


class Table(NamedTuple):
    """Numbers of one type, side by side at an address."""

    code: Function
    address: str
    dtype: np.dtype
    is_fixed: bool = True
    """Whether it stays as it is while the function runs, so that one load serves all readers."""

    @classmethod
    def of_constants(cls, code: Function, values: np.ndarray) -> "Table":
        name = f"@table{len(code.globals)}"
        escaped = "\\" + values.tobytes().hex("\\")
        code.globals[name] = (
            f'{name} = private constant [{values.nbytes} x i8] c"{escaped}", align 8'
        )
        return cls(code, name, values.dtype)

    def after(self, offset: Offset) -> "Table":
        """The rest of the table, from a uniform offset on."""
        offset = self.code.index(offset)
        text = f"getelementptr {scalar_type(self._stored)}, ptr {self.address}, {offset}"
        return self._replace(address=self.code.result(text))

    def load(self, offset: Offset) -> Value:
        """Read a number. An offset that differs between lanes gives each lane its own."""
        code = self.code
        offset = code.index(offset)
        value = self._one(offset) if offset.is_uniform else self._gathered(offset)
        return value.compare("ne", 0) if self.dtype == BOOL else value

    def _one(self, offset: Value) -> Value:
        text = f"load {scalar_type(self._stored)}, ptr {self.after(offset).address}, align 1"
        return self.code.value(text, self._stored, is_uniform=True, is_pure=self.is_fixed)

    def _gathered(self, offsets: Value) -> Value:
        """Load lane by lane, since a processor's own gather keeps its vector units waiting."""
        code = self.code
        vector = code.type_of(self._stored, is_uniform=False)
        name = "poison"
        for lane, offset in enumerate(offsets.by_lane()):
            name = code.result(f"insertelement {vector} {name}, {self._one(offset)}, i32 {lane}")
        return Value(code, name, self._stored, is_uniform=False)

    def lookup(self, offset: Offset, size: int) -> Value:
        """Read a number as `load` does, from a table whose `size` is known.

        AVX-512 picks from two vectors in one quick instruction, whereas a load takes dozens.
        """
        code = self.code
        offset = code.index(offset)
        is_small = size <= _MOST_TO_PERMUTE and self.dtype.itemsize == offset.dtype.itemsize == 4
        if offset.is_uniform or not is_small or not code.has_avx_512 or code.width == 1:
            return self.load(offset)
        permute = f"@llvm.x86.avx512.vpermi2var.d.{32 * code.width}"

        def picked(first: int) -> Value:
            low = self._vector(first, size)
            high = self._vector(first + code.width, size)
            return low.instruction(f"call {low.type} {permute}({low}, {offset}, {high})")

        found = picked(0)
        for first in range(2 * code.width, size, 2 * code.width):
            found = where(offset >= first, picked(first), found)
        return found.view(self.dtype)

    def _vector(self, first: int, size: int) -> Value:
        """Load a vector of the words from `first` on, without reading beyond the `size`."""
        code = self.code
        vector = code.type_of(INT, False)
        is_inside = code.lane_numbers() < size - first
        place = f"ptr align 1 {self.after(first).address}"
        text = f"call {vector} @llvm.masked.load({place}, {is_inside}, {vector} zeroinitializer)"
        return code.value(text, INT, False, is_pure=self.is_fixed)

    def store(self, offset: Offset, value: Value) -> None:
        """Write a value. A vector fills as many places as it has lanes."""
        stored = value.resized(self._stored) if self.dtype == BOOL else value
        self.code.statement(f"store {stored}, ptr {self.after(offset).address}, align 1")

    def pointer(self, offset: int, dtype: np.dtype, *, is_fixed: bool = True) -> "Table":
        """The table whose address stands in this one, which holds 64-bit addresses."""
        address = self.code.result(f"load ptr, ptr {self.after(offset).address}")
        return Table(self.code, address, dtype, is_fixed)

    @property
    def _stored(self) -> np.dtype:
        return np.dtype(np.uint8) if self.dtype == BOOL else self.dtype


class Scratch(NamedTuple):
    """Working memory. Its row i holds word i of every lane, so that a row loads as one vector."""

    words: Table

    @classmethod
    def reserve(cls, code: Function, rows: int) -> "Scratch":
        scratch = cls(Table(code, "%scratch", WORD, is_fixed=False)).after(code.scratch_rows)
        code.scratch_rows += rows
        return scratch

    def after(self, row: Offset) -> "Scratch":
        return Scratch(self.words.after(row * self.words.code.width))

    def load(self, element: Offset, dtype: np.dtype) -> Value:
        row = element * words_a_number(dtype)
        low = self._row(row)
        if dtype.itemsize == 8:
            high = self._row(row + 1).resized(LONG).binary("shl", 32)
            return (high | low.resized(LONG)).view(dtype)
        if dtype == BOOL:
            return low.compare("ne", 0)
        return low.view(dtype) if dtype.itemsize == 4 else low.resized(dtype)

    def store(self, element: Offset, value: Value) -> None:
        """Write a value at an `element`, which must be the same in all lanes."""
        value = value.in_lanes()
        if value.dtype.itemsize == 8:
            bits = value.view(LONG)
            words = [bits.resized(WORD), bits.binary("lshr", 32).resized(WORD)]
        else:
            words = [value.view(WORD) if value.dtype.itemsize == 4 else value.resized(WORD)]
        for i, word in enumerate(words):
            self.after(element * len(words) + i).words.store(0, word)

    def fill_lane(self, lane: Value, row: Table, words: int) -> None:
        """Copy one path's words into a lane."""
        code = self.words.code
        with code.for_(words) as word:
            self.words.store(word * code.width + lane, row.load(word))

    def read_lane(self, lane: Value, row: Table, words: int) -> None:
        """Copy a lane's words to one path's row."""
        code = self.words.code
        with code.for_(words) as word:
            row.store(word, self.words.load(word * code.width + lane))

    def _row(self, row: Offset) -> Value:
        code = self.words.code
        if isinstance(row, Value) and not row.is_uniform:
            return self.words.load(row * code.width + code.lane_numbers())
        text = f"load {code.type_of(INT, False)}, ptr {self.after(row).words.address}, align 4"
        return code.value(text, WORD, False, is_pure=False)
