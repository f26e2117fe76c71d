"""The one error and the one warning that qrjax addresses to its user."""


class QrjaxError(ValueError):
    """Input or arguments that cannot be used. The message names the cause and the fix."""


class QrjaxWarning(UserWarning):
    """A result that was computed but should not be trusted without a look."""
