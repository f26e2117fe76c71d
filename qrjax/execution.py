"""Execution algorithms for `qrjax.costs`."""

from qrjax.studies.execution.algorithms import (
    TWAP,
    VWAP,
    Algorithm,
    AlmgrenChriss,
    Participation,
    Passive,
    Scheduled,
)

__all__ = ["TWAP", "VWAP", "Algorithm", "AlmgrenChriss", "Participation", "Passive", "Scheduled"]
