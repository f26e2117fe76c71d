"""A queue-reactive limit order book simulator for large-tick assets.

Load or fit a market, run a study, and read the result with `.to_frame()` and `.plot()`.
"""

from typing import TYPE_CHECKING

from qrjax._host.lazy import lazy_names
from qrjax.errors import QrjaxError, QrjaxWarning

if TYPE_CHECKING:
    from qrjax._host.compiled_code import keep_compiled
    from qrjax.calibration.anchoring.anchor import anchor
    from qrjax.calibration.building.basket import basket
    from qrjax.calibration.building.build import build
    from qrjax.calibration.building.stress import stress
    from qrjax.calibration.feedback.fit import fit_impact
    from qrjax.calibration.fitting import fit
    from qrjax.calibration.impact.law_fit import fit_law
    from qrjax.calibration.impact.match import match_impact
    from qrjax.calibration.real_days.following import follow
    from qrjax.data import read_events
    from qrjax.market.loading import load
    from qrjax.market.market import Market
    from qrjax.model.influences.decay_kernel import ImpactParameters
    from qrjax.model.influences.impact_law import ImpactLaw
    from qrjax.model.influences.signal import OrnsteinUhlenbeck, Signal
    from qrjax.model.projection import Feature
    from qrjax.studies.audit.study import audit
    from qrjax.studies.devices import check_devices
    from qrjax.studies.doctor import doctor
    from qrjax.studies.execution.scheduling import schedule
    from qrjax.studies.execution.surface import costs
    from qrjax.studies.gradients.objective import objective
    from qrjax.studies.impact.expectation import Expectation
    from qrjax.studies.impact.metaorder import Metaorder
    from qrjax.studies.impact.study import impact
    from qrjax.studies.simulation import simulate
    from qrjax.studies.strategies.judging import judge
    from qrjax.studies.strategies.optimising import optimise
    from qrjax.studies.strategies.predictiveness import predictiveness
    from qrjax.studies.strategies.sweeps import sweep
    from qrjax.studies.strategies.tracing import trace
    from qrjax.studies.strategies.trading import trade
    from qrjax.trading.check import check_strategy
    from qrjax.trading.strategy import Action, Quote, Strategy, View
    from qrjax.trading.venue import Venue
    from qrjax.validation.comparison import compare
    from qrjax.validation.study import validate

__version__ = "0.4.0"

__all__ = [
    "Action",
    "Expectation",
    "Feature",
    "ImpactLaw",
    "ImpactParameters",
    "Market",
    "Metaorder",
    "OrnsteinUhlenbeck",
    "QrjaxError",
    "QrjaxWarning",
    "Quote",
    "Signal",
    "Strategy",
    "Venue",
    "View",
    "anchor",
    "audit",
    "basket",
    "build",
    "check_devices",
    "check_strategy",
    "compare",
    "costs",
    "doctor",
    "fit",
    "fit_impact",
    "fit_law",
    "follow",
    "impact",
    "judge",
    "keep_compiled",
    "load",
    "match_impact",
    "objective",
    "optimise",
    "predictiveness",
    "read_events",
    "schedule",
    "simulate",
    "stress",
    "sweep",
    "trace",
    "trade",
    "validate",
]

__getattr__, __dir__ = lazy_names(__name__)
