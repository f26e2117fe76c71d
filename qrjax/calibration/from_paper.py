"""The paper's own fits and files, which the manual shows under `qrjax.calibration`.

A package's lazy names can come only from its own modules, so they pass through this one.
"""

from qrjax.paper.authors_csv import export_parameters as export_parameters
from qrjax.paper.authors_csv import import_parameters as import_parameters
from qrjax.paper.feedback.fit import ImpactFit as ImpactFit
from qrjax.paper.feedback.flows import TradeFlows as TradeFlows
from qrjax.paper.feedback.flows import trade_flows as trade_flows
from qrjax.paper.feedback.likelihood import Profile as Profile
from qrjax.paper.feedback.likelihood import impact_log_likelihood as impact_log_likelihood
from qrjax.paper.feedback.likelihood import profile_likelihood as profile_likelihood
from qrjax.paper.mixture_bic import mixture_bic as mixture_bic
