"""The one error and the one warning that qrjax addresses to its user."""

import sys
import warnings

_LIBRARIES = ("qrjax", "jax", "contextlib")


class QrjaxError(ValueError):
    """Input or arguments that cannot be used. The message names the cause and the fix."""


class QrjaxWarning(UserWarning):
    """A result that was computed but should not be trusted without a look."""


def warn(message: str) -> None:
    """Issue a `QrjaxWarning` that points at the user's own line, however deep the call is."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame = frame.f_back
        level += 1
    warnings.warn(message, QrjaxWarning, stacklevel=level)
