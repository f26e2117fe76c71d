"""A queue-reactive limit order book simulator for large-tick assets.

Load or fit a market, run a study, and read the result with `.to_frame()` and `.plot()`.
"""

from typing import TYPE_CHECKING

from qrjax._host.lazy import lazy_names
from qrjax.errors import QrjaxError, QrjaxWarning

if TYPE_CHECKING:
    from qrjax.calibration.fitting import fit
    from qrjax.calibration.impact_fit import fit_impact
    from qrjax.data import read_events
    from qrjax.market.file import load
    from qrjax.market.market import Market
    from qrjax.model.kernel import ImpactParameters
    from qrjax.studies.expectation import Expectation
    from qrjax.studies.impact import impact
    from qrjax.studies.matching import match_impact
    from qrjax.studies.metaorder import Metaorder
    from qrjax.studies.simulation import simulate

__version__ = "0.1.0"

__all__ = [
    "Expectation",
    "ImpactParameters",
    "Market",
    "Metaorder",
    "QrjaxError",
    "QrjaxWarning",
    "fit",
    "fit_impact",
    "impact",
    "load",
    "match_impact",
    "read_events",
    "simulate",
]

__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "calibration.fitting": ["fit"],
        "calibration.impact_fit": ["fit_impact"],
        "data": ["read_events"],
        "market.file": ["load"],
        "market.market": ["Market"],
        "model.kernel": ["ImpactParameters"],
        "studies.expectation": ["Expectation"],
        "studies.impact": ["impact"],
        "studies.matching": ["match_impact"],
        "studies.metaorder": ["Metaorder"],
        "studies.simulation": ["simulate"],
    },
)
