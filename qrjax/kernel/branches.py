"""Mark the rare work in a step, which the kernel then skips unless some lane needs it."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jaxtyping import Array, Bool

T = TypeVar("T")

IN_ANY_LANE = "_in_any_lane"
POSTPONABLE = "_postponable"
"""The names of two jitted functions, by which the kernel knows them."""


@jax.jit
def _in_any_lane(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag itself. In the kernel it is true in every lane if the flag holds in one."""
    return flag


def when(is_needed: Bool[Array, ""], work: Callable[[], T], otherwise: T) -> T:
    """Return the result of some `work`, or `otherwise` where it is not needed.

    A path may get that result without needing it, since lanes branch together. So there the work
    must give `otherwise`, or something that serves as well.
    """
    return jax.lax.cond(_in_any_lane(is_needed), work, lambda: otherwise)


def when_worthwhile(is_needed: Bool[Array, ""], work: Callable[[], T], otherwise: T) -> T:
    """Do as `when` does, for work that a path can wait for.

    The kernel may give `otherwise` in some steps although the work is needed, so that more lanes
    come to share it. The path must then stand still, and ask again in its next step.
    """

    def _postponable(flag: Bool[Array, ""]) -> T:
        return jax.lax.cond(flag, work, lambda: otherwise)

    return jax.jit(_postponable)(is_needed)
