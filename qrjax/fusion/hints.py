"""Three hints to XLA's CPU backend. The first two rest on attributes that it does not document."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax

BLOCK = 64
"""With fewer lanes, the compiler unrolls the loops over them in place of vectorising them."""


def fewest_lanes(*, is_own: bool, is_wide: bool) -> int:
    """Of a block whose step `is_own`, a user's, and whose vectors may be 512 bits wide.

    LLVM does four vectors in a pass. Where one pass covers the block, a kernel's loops merge into
    one straight run of code, which for a user's network takes tens of gigabytes to compile.
    """
    return 2 * BLOCK if is_own and is_wide else BLOCK


class Hints(NamedTuple):
    stored_values: bool = False
    """Keep chosen values, in place of computing them again in each loop that reads them."""
    one_kernel: bool = False
    """Make one piece of machine code of a leg's many small loops."""
    wide_vectors: bool = False
    """XLA stops at 256 bits by itself. A processor without wider registers ignores this."""

    @property
    def compiler_options(self) -> dict[str, Any] | None:
        return {"xla_cpu_prefer_vector_width": 512} if self.wide_vectors else None

    def for_block(self, paths: int, is_own: bool) -> "Hints":
        """Those that are safe for so many paths side by side, of a step that `is_own`: a user's."""
        return self._replace(
            one_kernel=self.one_kernel and (paths == 1 or paths >= BLOCK),
            wide_vectors=self.wide_vectors and paths >= fewest_lanes(is_own=is_own, is_wide=True),
        )

    def __str__(self) -> str:
        return (
            ", ".join(name.replace("_", " ") for name, on in self._asdict().items() if on) or "none"
        )


ALL_HINTS, NO_HINTS = Hints(True, True, True), Hints()

current: ContextVar[Hints | None] = ContextVar("hints", default=None)


@contextmanager
def hinted(hints: Hints) -> Iterator[None]:
    """Trace code that is to be run.

    An accelerator multiplies float32 matrices with fewer digits unless it is told otherwise, which
    would make a strategy act differently there. A precision that the user has set stands.
    """
    token = current.set(hints)
    try:
        with jax.default_matmul_precision(
            jax.config.values["jax_default_matmul_precision"] or "highest"
        ):
            yield
    finally:
        current.reset(token)
