"""A loop as machine code: written, compiled once, and called."""

import hashlib
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from functools import lru_cache

import jax
import numpy as np
from jaxtyping import Bool

from qrjax._host.workers import awaited, in_background
from qrjax.kernel import kept
from qrjax.kernel.arguments import Argument, Arguments
from qrjax.kernel.codegen.lanes import Call, LogPlace, module_text
from qrjax.kernel.codegen.lowering import obstacle
from qrjax.kernel.loop import Log, Loop, tracing
from qrjax.kernel.machine import MachineCode, Processor, object_code, this_processor
from qrjax.kernel.rows import HostRows, Rows, words_of

_NARROW_LANES = 8

_one_at_a_time = threading.RLock()


def obstacle_to(loop: Loop) -> str | None:
    """Why the loop cannot be a kernel here, in words; or None if it can."""
    processor = this_processor()
    if not processor.is_supported:
        return f"any step for a processor of the kind {processor.triple}"
    return obstacle(loop.traced.jaxpr)


def lanes_for(paths: int) -> int:
    """The width of the vectors for so many paths. A single one runs quickest as scalars."""
    if paths == 1:
        return 1
    return _NARROW_LANES if paths <= _NARROW_LANES else this_processor().lanes


class Kernel:
    """The machine code of a loop whose arguments vary by path as `varies` says."""

    def __init__(self, loop: Loop, varies: tuple[bool, ...], stored: "_Stored") -> None:
        self._arguments = jax.tree.leaves(loop.arguments)
        self._words = words_of(loop.state)
        self._varies = varies
        self._stored = stored
        # The leaves of the last call, which need no second check.
        self._checked: Sequence[Argument | None] = [None] * len(varies)

    @classmethod
    def found(cls, loop: Loop, varies: tuple[bool, ...], lanes: int) -> "Kernel | None":
        """Find a kernel that was compiled before, in this process or another, without tracing."""
        if loop.name is None:
            return None
        stored = _stored((loop.name, varies, lanes))
        return cls(loop, varies, stored) if stored.exists() else None

    @classmethod
    def of(cls, loop: Loop, varies: tuple[bool, ...], lanes: int) -> "Kernel":
        """Start to compile a loop that has no obstacle. Without a name, its text serves as one.

        LLVM works in the background, so the caller can trace its next loop meanwhile.
        """
        processor = this_processor()
        with tracing():
            text = module_text(loop.traced, varies, lanes, processor.triple, processor.has_avx_512)
        name = (loop.name, varies, lanes) if loop.name else hashlib.sha256(text.encode()).digest()
        stored = _stored(name)
        with _one_at_a_time:
            if not stored.exists():
                stored.compile(text, processor)
        return cls(loop, varies, stored)

    def wait_until_compiled(self) -> None:
        self._stored.code()

    def run(
        self, arguments: Arguments, rows: HostRows, logs: Sequence[Log], budget: int
    ) -> Bool[np.ndarray, " paths"]:
        """Advance the paths in `rows`, in place, and say which have ended.

        It stops after `budget` steps of its lanes, so later paths may not have begun.
        """
        self._check(arguments, rows, logs)
        own = arguments.own[arguments.paths]
        ended = np.zeros(len(rows), bool)
        log_table = np.array([_log_place(log) for log in logs], np.uint64)
        call = Call(
            tables=_address(arguments.addresses),
            own=_address(own),
            rows=_address(rows),
            count=len(rows),
            budget=budget,
            ended=_address(ended),
            logs=_address(log_table),
        )
        self._stored.code()(call)
        return ended

    def _check(self, arguments: Arguments, rows: HostRows, logs: Sequence[Log]) -> None:
        """Check the size of every buffer, since machine code trusts all that it is given."""
        paths = len(arguments.paths)
        is_sound = rows.shape == (paths, self._words)
        is_sound &= [log.rows.shape[2] for log in logs] == self._stored.code().log_words
        for buffer in jax.tree.leaves((rows, logs)):
            is_sound &= buffer.flags.c_contiguous and buffer.itemsize == 4 and len(buffer) == paths
        given = zip(arguments.leaves, self._checked, self._arguments, self._varies, strict=True)
        for leaf, checked, like, varies in given:
            if leaf is not checked:
                shape = leaf.values.shape[1:] if varies else leaf.values.shape
                is_sound &= (leaf.choices is not None) == varies
                is_sound &= shape == like.shape and leaf.values.dtype == like.dtype
        if not is_sound:
            raise TypeError("The kernel was compiled for arrays of other shapes or types.")
        self._checked = arguments.leaves


def _address(array: Rows) -> int:
    assert isinstance(array, np.ndarray), "the kernel works on the host's memory"
    return array.ctypes.data


def _log_place(log: Log) -> LogPlace:
    return LogPlace(rows=_address(log.rows), lengths=_address(log.lengths), room=log.rows.shape[1])


class _Stored:
    """The machine code of one name, in memory and on disk."""

    def __init__(self, name: Hashable) -> None:
        self._name = name
        self._code: MachineCode | None = None
        self._compiling: Future[bytes] | None = None

    def exists(self) -> bool:
        """Whether the code is in memory, on disk, or being compiled."""
        with _one_at_a_time:
            if self._code is None and self._compiling is None:
                found = kept.read(self._name)
                self._code = MachineCode(found) if found else None
            return self._code is not None or self._compiling is not None

    def compile(self, text: str, processor: Processor) -> None:
        self._compiling = in_background(object_code, text, processor)

    def code(self) -> MachineCode:
        """Return code that exists. If it is new, wait for the compiler and keep it on disk."""
        if self._code is None:
            assert self._compiling is not None
            compiled = awaited(self._compiling)
            with _one_at_a_time:
                if self._code is None:
                    kept.write(self._name, compiled)
                    self._code = MachineCode(compiled)
        return self._code


_stored: Callable[[Hashable], _Stored] = lru_cache(maxsize=256)(_Stored)
