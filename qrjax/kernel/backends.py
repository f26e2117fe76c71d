"""Which back end runs a loop."""

import os
from collections.abc import Sequence

import jax

from qrjax._host.compiled_code import keep_compiled
from qrjax._host.inputs import arguments
from qrjax.errors import QrjaxError, warn
from qrjax.kernel.compiled import Kernel, lanes_for, obstacle_to
from qrjax.kernel.loop import Loop
from qrjax.kernel.plain import PlainRunner

BACKENDS = ("kernel", "plain")

Runner = Kernel | PlainRunner


def named_backend(given: str | None) -> str | None:
    """The back end that was `given` or is in `QRJAX_BACKEND`, or None for whichever suits."""
    if given is not None:
        return arguments.choice("backend", given, BACKENDS)
    from_environment = os.environ.get("QRJAX_BACKEND")
    if from_environment:
        return arguments.choice("QRJAX_BACKEND", from_environment, BACKENDS)
    return None


def takes_kernel(loop: Loop, backend: str | None, platform: str) -> bool:
    """Whether the kernel runs a loop. If it should and cannot, this warns or raises."""
    if backend == "plain" or (platform != "cpu" and backend is None):
        return False
    reason = obstacle_to(loop) if platform == "cpu" else f"any step for a {platform}"
    if reason and backend == "kernel":
        raise QrjaxError(
            f"The kernel cannot lower {reason}. Leave the back end out, or ask for plain."
        )
    if reason:
        warn(
            f"The kernel cannot lower {reason}, so this runs on the plain back end, which is "
            'slower to compile and to run. Give backend="plain" to go without this warning.'
        )
    return reason is None


def runner_for(
    loop: Loop,
    varies: tuple[bool, ...],
    paths: int,
    rooms: Sequence[int],
    device: jax.Device,
    backend: str | None,
) -> Runner:
    """Find or compile a runner for calls with so many `paths`, whose logs have those `rooms`."""
    if backend != "plain" and device.platform == "cpu":
        found = Kernel.found(loop, varies, lanes_for(paths))
        if found:
            return found
    if takes_kernel(loop, backend, device.platform):
        return Kernel.of(loop, varies, lanes_for(paths))
    if device.platform != "cpu":  # where compiling takes minutes, and only JAX can keep the result
        keep_compiled()
    return PlainRunner(loop, varies, paths, rooms, device)
