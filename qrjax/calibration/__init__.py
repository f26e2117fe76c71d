"""From event tables to a market's parameters."""

from typing import TYPE_CHECKING

from qrjax._host.lazy import lazy_names

if TYPE_CHECKING:
    from qrjax.calibration.csv_parameters import export_parameters, import_parameters
    from qrjax.calibration.fitting import mixture_bic
    from qrjax.calibration.flows import TradeFlows, trade_flows
    from qrjax.calibration.impact_fit import ImpactFit
    from qrjax.calibration.law_fit import LawFit
    from qrjax.calibration.likelihood import impact_log_likelihood
    from qrjax.calibration.profile import Profile, profile_likelihood
    from qrjax.calibration.race_fit import fit_race
    from qrjax.calibration.scoring import event_log_likelihood

__all__ = [
    "ImpactFit",
    "LawFit",
    "Profile",
    "TradeFlows",
    "event_log_likelihood",
    "export_parameters",
    "fit_race",
    "impact_log_likelihood",
    "import_parameters",
    "mixture_bic",
    "profile_likelihood",
    "trade_flows",
]

__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "law_fit": ["LawFit"],
        "csv_parameters": ["export_parameters", "import_parameters"],
        "fitting": ["mixture_bic"],
        "impact_fit": ["ImpactFit"],
        "likelihood": ["impact_log_likelihood"],
        "profile": ["Profile", "profile_likelihood"],
        "flows": ["TradeFlows", "trade_flows"],
        "race_fit": ["fit_race"],
        "scoring": ["event_log_likelihood"],
    },
)
