"""The function that runs many paths through a step, each until it ends.

Paths wait as rows of words. A free lane takes the next one, and hands it back when it has ended,
so no path waits for a longer one. After a `budget` of steps all are handed back as they stand.
"""

import ctypes
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from qrjax.kernel.arguments import is_copied
from qrjax.kernel.codegen.arrays import Array, Slot, set_all, write
from qrjax.kernel.codegen.ir import BOOL, INT, LONG, WORD, Function, Value, Variable
from qrjax.kernel.codegen.lowering import lower
from qrjax.kernel.codegen.memory import Scratch, Table
from qrjax.kernel.loop import TracedStep
from qrjax.kernel.rows import ArrayType, words_in, words_of

_FLUSH_DENORMALS_ON_X86 = 0x8040
_FLUSH_DENORMALS_ON_ARM = 1 << 24
"""These are bits of each processor's control word."""

_CALLS_BY_ADDRESS = ("!llvm.module.flags = !{!0}", '!0 = !{i32 7, !"RtLibUseGOT", i32 1}')
"""A call into the C library reads its address from a table, as with `nonlazybind`. The loader
reserves no room for the stubs of any other call, and would abort the process on meeting one."""


class Call(ctypes.Structure):
    """What the function is given. Every field but the two counts is an address."""

    _fields_ = (
        ("tables", ctypes.c_uint64),  # the address of each argument
        ("own", ctypes.c_uint64),  # a row for each path, with its part of those that vary
        ("rows", ctypes.c_uint64),  # a row for each path, with its state
        ("count", ctypes.c_int64),  # of those paths
        ("budget", ctypes.c_int64),
        ("ended", ctypes.c_uint64),  # a byte for each path
        ("logs", ctypes.c_uint64),  # a `LogPlace` for each log
    )


class LogPlace(NamedTuple):
    """The addresses of a log's two arrays, and the rows that each path has room for."""

    rows: int
    lengths: int
    room: int


def module_text(
    step: TracedStep, varies: Sequence[bool], width: int, triple: str, has_avx_512: bool = False
) -> str:
    """Write LLVM's text of `run(call, scratch)`, and of what it `needs`.

    That is the bytes of its scratch memory, the number of its logs, and the words in a row of each.
    """
    code = Function(width, has_avx_512)
    restore = _flush_denormals(code, triple)
    _Writer(code, step, varies).write()
    code.statement(restore)
    needs = [code.scratch_rows * width * WORD.itemsize, len(step.rows), *map(words_of, step.rows)]
    listed_needs = ", ".join(f"i64 {number}" for number in needs)
    return "\n".join(
        [
            f'target triple = "{triple}"',
            *_CALLS_BY_ADDRESS,
            *code.globals.values(),
            f"@needs = constant [{len(needs)} x i64] [{listed_needs}]",
            "define void @run(ptr %call, ptr noalias align 64 %scratch) nounwind",
            '"frame-pointer"="all"',  # without which spilled vectors straddle cache lines
            f'"min-legal-vector-width"="{32 * width}" {{',
            code.text(),
            "ret void",
            "}",
        ]
    )


def _flush_denormals(code: Function, triple: str) -> str:
    """Take the tiniest floats as zero, as XLA does. Returns the statement that ends that."""
    if triple.startswith("x86"):
        before = code.variable(code.index(0), is_uniform=True)
        during = code.variable(code.index(0), is_uniform=True)
        code.statement(f"call void @llvm.x86.sse.stmxcsr(ptr {before.address})")
        during.set(before.get() | _FLUSH_DENORMALS_ON_X86)
        code.statement(f"call void @llvm.x86.sse.ldmxcsr(ptr {during.address})")
        return f"call void @llvm.x86.sse.ldmxcsr(ptr {before.address})"
    control = code.value("call i64 @llvm.aarch64.get.fpcr()", LONG, True)
    code.statement(f"call void @llvm.aarch64.set.fpcr({control | _FLUSH_DENORMALS_ON_ARM})")
    return f"call void @llvm.aarch64.set.fpcr({control})"


class _Writer:
    """It writes the body of the function. Each lane has its path's words in scratch memory."""

    def __init__(self, code: Function, step: TracedStep, varies: Sequence[bool]) -> None:
        self._code = code
        self._step = step
        self._varies = varies
        self._argument_types = step.jaxpr.in_avals[: step.arguments]
        self._state_types = step.jaxpr.in_avals[step.arguments :]
        own_types = itertools.compress(self._argument_types, varies)
        self._own_words = sum(words_in(like) if is_copied(like) else 1 for like in own_types)
        self._state_words = sum(words_in(like) for like in self._state_types)
        self._own = Scratch.reserve(code, self._own_words)
        self._state = Scratch.reserve(code, self._state_words)
        self._paths = Scratch.reserve(code, 1).words._replace(dtype=INT)  # the one in each lane

    def write(self) -> None:
        code = self._code
        busy = code.variable(code.constant(False, BOOL))
        taken = code.variable(code.constant(0, LONG), is_uniform=True)
        steps_left = code.variable(self._count("budget"), is_uniform=True)

        def has_work() -> Value:
            with code.if_(steps_left.get() > 0):
                self._take_paths(busy, taken)
            return busy.get().in_any_lane()

        with code.while_(has_work):
            active = busy.get()
            ended = self._step_until_one_ends(active, steps_left)
            leaving = active & (ended | (steps_left.get() <= 0))
            with code.for_lanes(leaving) as lane:
                row = self._row_of("rows", lane, self._state_words)
                self._state.read_lane(lane, row, self._state_words)
                self._table("ended", BOOL).store(self._paths.load(lane), ended.in_lane(lane))
            busy.set(active & ~leaving)

    def _take_paths(self, busy: Variable, taken: Variable) -> None:
        """Give each free lane the next of the paths that have not been `taken`, if any is left."""
        code = self._code
        with code.for_lanes(~busy.get()) as lane, code.if_(taken.get() < self._count("count")):
            self._paths.store(lane, taken.get().resized(INT))
            self._own.fill_lane(lane, self._row_of("own", lane, self._own_words), self._own_words)
            row = self._row_of("rows", lane, self._state_words)
            self._state.fill_lane(lane, row, self._state_words)
            busy.set(busy.get() | code.lane_numbers().compare("eq", lane))
            taken.set(taken.get() + 1)

    def _step_until_one_ends(self, active: Value, steps_left: Variable) -> Value:
        """Step with the state in registers, as far as it fits, and return the lanes that ended."""
        code = self._code
        arguments = self._arguments()
        places = _places(self._state, self._state_types)
        slots = [
            Slot(code, Array.in_scratch(place, like.shape, like.dtype))
            for place, like in zip(places, self._state_types, strict=True)
        ]
        ended = code.variable(code.constant(False, BOOL))

        def goes_on() -> Value:
            return ~(ended.get() & active).in_any_lane() & (steps_left.get() > 0)

        with code.while_(goes_on):
            state = [slot.get() for slot in slots]
            results = iter(lower(code, self._step.jaxpr, [*arguments, *state], active))
            new_state = [next(results) for _ in slots]
            ended.set(next(results).scalar)
            for number, like in enumerate(self._step.rows):
                keep = next(results).scalar
                row = [next(results) for _ in jax.tree.leaves(like)]
                self._log(number, keep & active, row)
            set_all(code, slots, new_state)
            steps_left.set(steps_left.get() - 1)

        for place, slot in zip(places, slots, strict=True):
            write(code, place, slot.get())
        return ended.get()

    def _arguments(self) -> list[Array]:
        tables = self._table("tables", LONG)
        own = self._own
        arguments = []
        for i, (like, varies) in enumerate(zip(self._argument_types, self._varies, strict=True)):
            if not varies:
                arguments.append(Array.in_table(tables.pointer(i, like.dtype), like.shape))
            elif is_copied(like):
                arguments.append(Array.in_scratch(own, like.shape, like.dtype))
                own = own.after(words_in(like))
            else:
                first = own.load(0, INT) * like.size
                arguments.append(Array.in_part_of(tables.pointer(i, like.dtype), like.shape, first))
                own = own.after(1)
        return arguments

    def _log(self, number: int, keep: Value, row: Sequence[Array]) -> None:
        """Add each lane's row to its path's log, if there is room. It is counted either way."""
        code = self._code
        words = sum(x.words for x in row)
        scratch = Scratch.reserve(code, words)
        with code.if_(keep.in_any_lane()):
            fields = LogPlace._fields
            log = self._table("logs", LONG).after(len(fields) * number)
            rows = log.pointer(fields.index("rows"), WORD)
            lengths = log.pointer(fields.index("lengths"), INT, is_fixed=False)
            room = log.load(fields.index("room"))
            for place, array in zip(_places(scratch, row), row, strict=True):
                write(code, place, array)
            with code.for_lanes(keep) as lane:
                path = self._paths.load(lane)
                length = lengths.load(path)
                lengths.store(path, length + 1)
                position = length.view(WORD).resized(LONG)
                with code.if_(position < room):
                    first = (path.resized(LONG) * room + position) * words
                    scratch.read_lane(lane, rows.after(first), words)

    def _row_of(self, field: str, lane: Value, words: int) -> Table:
        return self._table(field, WORD).after(self._paths.load(lane).resized(LONG) * words)

    def _table(self, field: str, dtype: np.dtype) -> Table:
        return Table(self._code, "%call", LONG).pointer(_place_of(field), dtype, is_fixed=False)

    def _count(self, field: str) -> Value:
        return Table(self._code, "%call", LONG).load(_place_of(field))


def _place_of(field: str) -> int:
    return getattr(Call, field).offset // LONG.itemsize


def _places(scratch: Scratch, likes: Sequence[ArrayType]) -> list[Scratch]:
    """Where each of some arrays begins, if they follow each other."""
    starts = np.cumsum([0, *map(words_in, likes)])
    return [scratch.after(int(start)) for start in starts[:-1]]
