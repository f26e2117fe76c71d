"""What the scorecard measures: each statistic and each distribution, as a function of the sums.

Every function works on sums with any leading axes, so that all resamples are done at once.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Real

from qrjax.estimation.waiting_times import EDGES
from qrjax.model.events import EVENT_TYPES, KINDS
from qrjax.studies.validation.dynamics import ACTIVITY_WINDOW, VOLATILITY_WINDOW
from qrjax.studies.validation.moments import Histogram, Mean, Values
from qrjax.studies.validation.tallies import (
    BURST_MS,
    FILL_HORIZON,
    FLOW_WINDOW,
    FLOWS,
    IMBALANCES,
    QUEUES,
    RETURNS,
    SPREADS,
    TRADE_SIZES,
    Sums,
)

_CORRELATION_TOLERANCE = 0.05
_RESPONSE_LAG = 100


class Statistic(NamedTuple):
    """The definition of one line of the scorecard."""

    label: str
    value: Callable[[Sums], Values]
    observations: Callable[[Sums], Values]
    """How many independent observations the value rests on. With too few there is no verdict."""
    unit: str = ""
    tolerance: float | None = None
    """The gap that still counts as close. By default it is a tenth of the real value."""


class Distribution(NamedTuple):
    """The definition of a histogram whose real and simulated forms are compared."""

    label: str
    histogram: Callable[[Sums], Histogram]
    bins: Real[np.ndarray, " bins"]
    """The value of each bin, in `unit`."""
    observations: Callable[[Sums], Values]
    unit: str = ""


def count_events(sums: Sums) -> Values:
    return sums.events.counts.sum(axis=(-2, -1))


def count_waits(sums: Sums) -> Values:
    return sums.events.wait_by_state.n.sum(-1)


def count_seconds(sums: Sums) -> Values:
    return sums.events.wait_by_state.total.sum(-1)


def _count_hours(sums: Sums) -> Values:
    return count_seconds(sums) / 3600


def _count_trades(sums: Sums) -> Values:
    return sums.trades.size.n


def _count_moves(sums: Sums) -> Values:
    return sums.prices.moves


def _count_windows(sums: Sums, seconds: int) -> Values:
    """A window starts every second, so only one in that many is independent of the others."""
    return sums.prices.mid_changes[seconds].n / seconds


def share_of_kind(sums: Sums, kind: str) -> Values:
    is_of_kind = [KINDS[code] == kind for code, _, _ in EVENT_TYPES]
    by_type = sums.events.counts.sum(-2)
    return by_type[..., is_of_kind].sum(-1) / count_events(sums)


def variance_ratio(sums: Sums, horizon: int, against: int = 10) -> Values:
    """Divide the mid's variance a second over one horizon by that over another."""
    changes = sums.prices.mid_changes
    rate = changes[horizon].deviation ** 2 / horizon
    reference = changes[against].deviation ** 2 / against
    return rate / reference


def _share_at_extreme_imbalance(sums: Sums) -> Values:
    trades = sums.events.imbalance_at_trades
    return (trades[..., 0] + trades[..., -1]) / trades.sum(-1)


def _share_at_wide_spread(sums: Sums) -> Values:
    at_one_tick = sums.trades.spread_histogram[..., 0]
    return 1 - at_one_tick / _count_trades(sums)


def _mean_survival(sums: Sums) -> Values:
    fresh = sums.queues.fresh_survival
    worn = sums.queues.worn_survival
    return (fresh.total + worn.total).sum(-1) / (fresh.n + worn.n).sum(-1)


def _flow_rms(sums: Sums) -> Values:
    pairs = sums.prices.flow_pairs
    return np.sqrt(pairs.xx / pairs.n)


def _flow_correlation(sums: Sums) -> Values:
    """Both the flow and the mid's change are taken about zero."""
    pairs = sums.prices.flow_pairs
    return pairs.xy / np.sqrt(pairs.xx * pairs.yy)


def _kind_share(kind: str) -> Statistic:
    return Statistic(
        f"Share of {kind}s",
        value=lambda sums: share_of_kind(sums, kind),
        observations=count_events,
    )


def _sign_correlation(lag: int) -> Statistic:
    return Statistic(
        f"Trade sign correlation, lag {lag}",
        value=lambda sums: sums.trades.sign_products[lag].value,
        observations=lambda sums: sums.trades.sign_products[lag].n,
        tolerance=_CORRELATION_TOLERANCE,
    )


def _mid_deviation(seconds: int) -> Statistic:
    return Statistic(
        f"Mid change over {seconds} s, std",
        value=lambda sums: sums.prices.mid_changes[seconds].deviation,
        observations=lambda sums: _count_windows(sums, seconds),
        unit="ticks",
    )


def _mean_queue(level: int) -> Statistic:
    return Statistic(
        f"Mean queue at level {level}",
        value=lambda sums: sums.events.queue_size[level].value,
        observations=_count_moves,  # a queue is renewed only when the price moves
        unit="MES",
    )


def _response(kind: str) -> Statistic:
    article = "an" if kind == "add" else "a"
    return Statistic(
        f"Mid response to {article} {kind}, {_RESPONSE_LAG} events on",
        value=lambda sums: sums.events.responses[kind][_RESPONSE_LAG].value,
        observations=_count_moves,
        unit="ticks",
        tolerance=0.05,
    )


def _variance_ratio(horizon: int, against: int) -> Statistic:
    return Statistic(
        f"Variance ratio, {horizon} s against {against} s",
        value=lambda sums: variance_ratio(sums, horizon, against),
        observations=lambda sums: np.minimum(_count_windows(sums, horizon), _count_moves(sums)),
    )


def _volatility_correlation(lag: int) -> Statistic:
    def observations(sums: Sums) -> Values:
        windows = sums.dynamics.volatility_pairs[lag].n / VOLATILITY_WINDOW
        return np.minimum(windows, _count_moves(sums))

    return Statistic(
        f"Correlation of |{VOLATILITY_WINDOW} s mid changes|, {lag} s apart",
        value=lambda sums: sums.dynamics.volatility_pairs[lag].correlation,
        observations=observations,
        tolerance=_CORRELATION_TOLERANCE,
    )


def _activity_correlation(lag: int) -> Statistic:
    return Statistic(
        f"Correlation of log event counts, {lag} s apart",
        value=lambda sums: sums.dynamics.activity_pairs[lag].correlation,
        observations=lambda sums: sums.dynamics.activity_pairs[lag].n,
        tolerance=_CORRELATION_TOLERANCE,
    )


def _count_volume_windows(sums: Sums, seconds: int) -> Values:
    counts = [_count_windows(sums, seconds), _count_trades(sums), _count_moves(sums)]
    return np.min(counts, axis=0)


def _volume_slope(seconds: int) -> Statistic:
    return Statistic(
        f"Mid change on signed volume over {seconds} s, slope",
        value=lambda sums: sums.dynamics.volume_pairs[seconds].slope,
        observations=lambda sums: _count_volume_windows(sums, seconds),
        unit="ticks a MES",
    )


def _volume_correlation(seconds: int) -> Statistic:
    return Statistic(
        f"Mid change and signed volume over {seconds} s, correlation",
        value=lambda sums: sums.dynamics.volume_pairs[seconds].correlation,
        observations=lambda sums: _count_volume_windows(sums, seconds),
        tolerance=_CORRELATION_TOLERANCE,
    )


def _count_forecasts(sums: Sums, events: int) -> Values:
    return np.minimum(sums.forecasts[events].pairs.n / events, _count_moves(sums))


def _forecast_slope(events: int) -> Statistic:
    return Statistic(
        f"Mid change on a learned forecast, {events} events on, slope",
        value=lambda sums: sums.forecasts[events].slope,
        observations=lambda sums: _count_forecasts(sums, events),
        tolerance=0.2,
    )


def _forecast_edge(events: int) -> Statistic:
    return Statistic(
        f"Edge of the strongest forecasts, {events} events on",
        value=lambda sums: sums.forecasts[events].edge,
        observations=lambda sums: _count_forecasts(sums, events),
        unit="ticks",
        tolerance=0.15,
    )


def _markout(place: str, markout: Callable[[Sums], Mean]) -> Statistic:
    return Statistic(
        f"Markout of a fill at a queue's {place}, {FILL_HORIZON} events on",
        value=lambda sums: markout(sums).value,
        observations=lambda sums: np.minimum(markout(sums).n, _count_moves(sums)),
        unit="ticks",
        tolerance=0.1,
    )


STATISTICS = {
    "events_per_hour": Statistic(
        "Events an hour",
        value=lambda sums: count_waits(sums) / _count_hours(sums),
        observations=count_events,
        unit="events",
    ),
    "add_share": _kind_share("add"),
    "cancel_share": _kind_share("cancel"),
    "trade_share": _kind_share("trade"),
    "create_share": _kind_share("create"),
    "waits_below_latency": Statistic(
        "Share of waits below δ",
        value=lambda sums: sums.events.waits_below_latency / count_waits(sums),
        observations=count_events,
    ),
    "volume_per_hour": Statistic(
        "Traded volume an hour",
        value=lambda sums: sums.trades.size.total / _count_hours(sums),
        observations=_count_trades,
        unit="MES",
    ),
    "trade_size_mean": Statistic(
        "Mean trade",
        value=lambda sums: sums.trades.size.value,
        observations=_count_trades,
        unit="MES",
    ),
    "trades_at_extreme_imbalance": Statistic(
        "Share of trades at |imbalance| > 0.9",
        value=_share_at_extreme_imbalance,
        observations=_count_trades,
    ),
    "trades_at_wide_spread": Statistic(
        "Share of trades at a wide spread",
        value=_share_at_wide_spread,
        observations=_count_trades,
        tolerance=0.02,
    ),
    "trade_sign_acf1": _sign_correlation(lag=1),
    "trade_sign_acf10": _sign_correlation(lag=10),
    "trade_sign_acf100": _sign_correlation(lag=100),
    "mid_std_1s": _mid_deviation(seconds=1),
    "mid_std_10s": _mid_deviation(seconds=10),
    "mid_std_60s": _mid_deviation(seconds=60),
    "mid_std_300s": _mid_deviation(seconds=300),
    "realised_volatility_5min": Statistic(
        "5-minute realised volatility",
        value=lambda sums: np.sqrt(sums.trades.squared_price_change.value),
        observations=lambda sums: sums.trades.squared_price_change.n,
        unit="ticks",
    ),
    "return_kurtosis_10s": Statistic(
        "Kurtosis of 10 s changes",
        value=lambda sums: sums.prices.mid_changes[10].kurtosis,
        observations=lambda sums: _count_windows(sums, 10),
    ),
    "moves_per_hour": Statistic(
        "Moves of the one-tick mid an hour",
        value=lambda sums: _count_moves(sums) / _count_hours(sums),
        observations=_count_moves,
        unit="moves",
    ),
    "move_continuation": Statistic(
        "A move repeats the last direction",
        value=lambda sums: sums.prices.move_repeats.value,
        observations=_count_moves,
        tolerance=0.05,
    ),
    "queue_1_mean": _mean_queue(level=1),
    "queue_2_mean": _mean_queue(level=2),
    "queue_survival": Statistic(
        "Survival of a best queue up to 10 MES",
        value=_mean_survival,
        observations=_count_moves,
        unit="s",
    ),
    "order_flow_std_10s": Statistic(
        f"Order flow imbalance over {FLOW_WINDOW} s, rms",
        value=_flow_rms,
        observations=lambda sums: _count_windows(sums, FLOW_WINDOW),
        unit="MES",
    ),
    "order_flow_correlation": Statistic(
        "Its correlation with the mid change",
        value=_flow_correlation,
        observations=lambda sums: _count_windows(sums, FLOW_WINDOW),
        tolerance=_CORRELATION_TOLERANCE,
    ),
    "response_to_add": _response("add"),
    "response_to_cancel": _response("cancel"),
    "response_to_trade": _response("trade"),
    "response_to_create": _response("create"),
    "variance_ratio_10s": _variance_ratio(10, against=1),
    "variance_ratio_60s": _variance_ratio(60, against=10),
    "variance_ratio_300s": _variance_ratio(300, against=10),
    "volatility_acf_10s": _volatility_correlation(lag=10),
    "volatility_acf_60s": _volatility_correlation(lag=60),
    "activity_std_30s": Statistic(
        f"Log event count in {ACTIVITY_WINDOW} s, std",
        value=lambda sums: np.sqrt(sums.dynamics.activity.variance_of_x),
        observations=lambda sums: sums.dynamics.activity.n,
    ),
    "activity_acf_30s": _activity_correlation(lag=30),
    "activity_acf_300s": _activity_correlation(lag=300),
    "signed_volume_slope_10s": _volume_slope(seconds=10),
    "signed_volume_slope_60s": _volume_slope(seconds=60),
    "signed_volume_correlation_10s": _volume_correlation(seconds=10),
    "signed_volume_correlation_60s": _volume_correlation(seconds=60),
    "forecast_slope_30": _forecast_slope(events=30),
    "forecast_edge_30": _forecast_edge(events=30),
    "forecast_slope_300": _forecast_slope(events=300),
    "forecast_edge_300": _forecast_edge(events=300),
    "front_markout": _markout("front", lambda sums: sums.queues.front_markout),
    "back_markout": _markout("back", lambda sums: sums.queues.back_markout),
    "trades_within_10ms": Statistic(
        f"Share of trades within {BURST_MS} ms of the last",
        value=lambda sums: sums.trades.in_burst.value,
        observations=_count_trades,
    ),
}

DISTRIBUTIONS = {
    "waits": Distribution(
        "Waiting time",
        histogram=lambda sums: sums.events.wait_histogram,
        bins=EDGES,
        observations=count_events,
        unit="decades",
    ),
    "imbalance_at_trades": Distribution(
        "Imbalance before trades",
        histogram=lambda sums: sums.events.imbalance_at_trades,
        bins=IMBALANCES,
        observations=_count_trades,
    ),
    "spread_at_trades": Distribution(
        "Spread at trades",
        histogram=lambda sums: sums.trades.spread_histogram,
        bins=SPREADS,
        observations=_count_trades,
        unit="ticks",
    ),
    "trade_sizes": Distribution(
        "Trade size",
        histogram=lambda sums: sums.trades.size_histogram,
        bins=TRADE_SIZES,
        observations=_count_trades,
        unit="MES",
    ),
    "best_queue": Distribution(
        "Best queue",
        histogram=lambda sums: sums.events.queue_histogram[1],
        bins=QUEUES,
        observations=_count_moves,
        unit="MES",
    ),
    "returns_10s": Distribution(
        "Mid change over 10 s",
        histogram=lambda sums: sums.prices.return_histogram[10],
        bins=RETURNS,
        observations=lambda sums: _count_windows(sums, 10),
        unit="ticks",
    ),
    "returns_300s": Distribution(
        "Mid change over 5 min",
        histogram=lambda sums: sums.prices.return_histogram[300],
        bins=RETURNS,
        observations=lambda sums: _count_windows(sums, 300),
        unit="ticks",
    ),
    "order_flow": Distribution(
        "Order flow imbalance",
        histogram=lambda sums: sums.prices.flow_histogram,
        bins=FLOWS,
        observations=lambda sums: _count_windows(sums, FLOW_WINDOW),
        unit="MES",
    ),
}
