"""From event tables to a market's parameters."""

from qrjax.calibration.fitting import mixture_bic

__all__ = ["mixture_bic"]
