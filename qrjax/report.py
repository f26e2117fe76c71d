"""Every figure as a function that draws a result on a matplotlib axis.

Each takes the result and the axis, and returns the axis:

    figure, ax = matplotlib.pyplot.subplots()
    qrjax.report.plot_mid_changes(qrjax.simulate("msft-2012-anchored", "1min"), ax)

Figures of a validation show the real data beside the simulated. A shaded band holds 95% of
simulated samples of the real data's size.
"""

from qrjax.execution.cost.figures import plot_costs
from qrjax.execution.impact.study import plot_impact_against_volume, plot_impact_path
from qrjax.execution.schedule.study import plot_frontier
from qrjax.paper.feedback.fit import plot_kernel, plot_profile_likelihood
from qrjax.paper.predictiveness import plot_predictiveness
from qrjax.studies.audit.study import (
    plot_block_traders,
    plot_edges,
    plot_round_trips,
    plot_variance_ratios,
)
from qrjax.studies.simulation import plot_mid_changes, plot_mid_paths
from qrjax.studies.strategies.judging import plot_markouts
from qrjax.studies.strategies.sweeps import plot_sweep
from qrjax.studies.validation.comparison import plot_comparison
from qrjax.studies.validation.figures.breakdowns import (
    plot_counts_by_volume,
    plot_probabilities_by_period,
    plot_probabilities_by_volume,
    plot_waits_by_period,
    plot_waits_by_volume,
)
from qrjax.studies.validation.figures.events import (
    plot_event_mix,
    plot_fast_and_slow_trades,
    plot_hourly_volume,
    plot_imbalance_before_trades,
    plot_latency_mode,
    plot_mixture_bic,
    plot_mixture_fits,
    plot_order_flow_imbalance,
    plot_queue_sizes,
    plot_queue_survival,
    plot_spread_at_trades,
    plot_state_counts,
    plot_state_probabilities,
    plot_state_waits,
    plot_trade_sign_correlation,
    plot_waiting_times,
)
from qrjax.studies.validation.figures.prices import (
    plot_activity_clustering,
    plot_event_counts,
    plot_mid_variance_ratios,
    plot_move_against_volume,
    plot_move_continuation,
    plot_realised_volatility,
    plot_responses,
    plot_returns,
    plot_returns_qq,
    plot_volatility_by_horizon,
    plot_volatility_clustering,
    plot_volume_slopes,
)

__all__ = [
    "plot_activity_clustering",
    "plot_block_traders",
    "plot_comparison",
    "plot_costs",
    "plot_counts_by_volume",
    "plot_edges",
    "plot_event_counts",
    "plot_event_mix",
    "plot_fast_and_slow_trades",
    "plot_frontier",
    "plot_hourly_volume",
    "plot_imbalance_before_trades",
    "plot_impact_against_volume",
    "plot_impact_path",
    "plot_kernel",
    "plot_latency_mode",
    "plot_markouts",
    "plot_mid_changes",
    "plot_mid_paths",
    "plot_mid_variance_ratios",
    "plot_mixture_bic",
    "plot_mixture_fits",
    "plot_move_against_volume",
    "plot_move_continuation",
    "plot_order_flow_imbalance",
    "plot_predictiveness",
    "plot_probabilities_by_period",
    "plot_probabilities_by_volume",
    "plot_profile_likelihood",
    "plot_queue_sizes",
    "plot_queue_survival",
    "plot_realised_volatility",
    "plot_responses",
    "plot_returns",
    "plot_returns_qq",
    "plot_round_trips",
    "plot_spread_at_trades",
    "plot_state_counts",
    "plot_state_probabilities",
    "plot_state_waits",
    "plot_sweep",
    "plot_trade_sign_correlation",
    "plot_variance_ratios",
    "plot_volatility_by_horizon",
    "plot_volatility_clustering",
    "plot_volume_slopes",
    "plot_waiting_times",
    "plot_waits_by_period",
    "plot_waits_by_volume",
]
