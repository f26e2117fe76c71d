"""A loop as machine code: written, compiled once, and called."""

import hashlib
import threading
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from qrjax._host.workers import awaited, in_background
from qrjax.kernel import kept
from qrjax.kernel.arguments import Argument, Arguments
from qrjax.kernel.lanes import Call, module_text
from qrjax.kernel.loop import Log, Loop, tracing
from qrjax.kernel.lowering import obstacle
from qrjax.kernel.machine import MachineCode, object_code, this_processor
from qrjax.kernel.rows import HostRows, words_of

_one_at_a_time = threading.RLock()


def obstacle_to(loop: Loop) -> str | None:
    """Why the loop cannot be a kernel here, in words; or None if it can."""
    processor = this_processor()
    if not processor.is_supported:
        return f"any step for a processor of the kind {processor.triple}"
    return obstacle(loop.traced.jaxpr)


def lanes_for(paths: int) -> int:
    """A single path runs quickest as scalars."""
    return 1 if paths == 1 else this_processor().lanes


class Kernel:
    """The machine code of a loop whose arguments vary by path as `varies` says."""

    def __init__(self, loop: Loop, varies: tuple[bool, ...], code: MachineCode) -> None:
        self._arguments = jax.tree.leaves(loop.arguments)
        self._words = words_of(loop.state)
        self._varies = varies
        self._code = code
        self._checked: Sequence[Argument | None] = [None] * len(varies)

    @classmethod
    def found(cls, loop: Loop, varies: tuple[bool, ...], lanes: int) -> "Kernel | None":
        """One that was compiled before, in this process or another. Nothing is traced."""
        code = _stored((loop.name, varies, lanes)).load() if loop.name else None
        return cls(loop, varies, code) if code else None

    @classmethod
    def of(cls, loop: Loop, varies: tuple[bool, ...], lanes: int) -> "Kernel":
        """The loop must have no obstacle. If it has no name, its text serves as one."""
        processor = this_processor()
        with tracing():
            text = module_text(loop.traced, varies, lanes, processor.triple)
        name = (loop.name, varies, lanes) if loop.name else hashlib.sha256(text.encode()).digest()
        stored = _stored(name)
        with _one_at_a_time:
            code = stored.load() or stored.save(
                awaited(in_background(object_code, text, processor))
            )
        return cls(loop, varies, code)

    def run(
        self, arguments: Arguments, rows: HostRows, logs: Sequence[Log], budget: int
    ) -> Bool[np.ndarray, " paths"]:
        """Advance the paths in `rows`, in place, and say which have ended.

        It stops after `budget` steps of its lanes, so later paths may not have begun.
        """
        self._check(arguments, rows, logs)
        own = arguments.own[arguments.paths]
        ended = np.zeros(len(rows), bool)
        places = [(_address(x.rows), _address(x.lengths), x.rows.shape[1]) for x in logs]
        places_of_logs = np.array(places, np.uint64)
        call = Call(
            tables=_address(arguments.addresses),
            own=_address(own),
            rows=_address(rows),
            count=len(rows),
            budget=budget,
            ended=_address(ended),
            logs=_address(places_of_logs),
        )
        self._code(call)
        return ended

    def _check(self, arguments: Arguments, rows: HostRows, logs: Sequence[Log]) -> None:
        """Machine code trusts the size of all that it is given."""
        paths = len(arguments.paths)
        buffers: list[Any] = [rows, *(x for log in logs for x in log)]
        is_sound = (
            rows.shape == (paths, self._words)
            and [x.rows.shape[2] for x in logs] == self._code.log_words
            and all(x.flags.c_contiguous and x.itemsize == 4 and len(x) == paths for x in buffers)
        )
        given = zip(arguments.leaves, self._checked, self._arguments, self._varies, strict=True)
        for leaf, checked, like, varies in given:
            if leaf is not checked:
                is_sound &= (leaf.choices is not None) == varies
                is_sound &= (leaf.values.shape[varies:], leaf.values.dtype) == (
                    like.shape,
                    like.dtype,
                )
        if not is_sound:
            raise TypeError("The kernel was compiled for arrays of other shapes or types.")
        self._checked = arguments.leaves


def _address(array: Any) -> int:
    return array.ctypes.data


class _Stored:
    """The machine code of one name, in memory and on disk."""

    def __init__(self, name: Hashable) -> None:
        self._name = name
        self._code: MachineCode | None = None

    def load(self) -> MachineCode | None:
        if self._code is None:
            found = kept.read(self._name)
            self._code = MachineCode(found) if found else None
        return self._code

    def save(self, code: bytes) -> MachineCode:
        kept.write(self._name, code)
        self._code = MachineCode(code)
        return self._code


_stored: Callable[[Hashable], _Stored] = lru_cache(maxsize=256)(_Stored)
