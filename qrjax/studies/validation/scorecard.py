"""Statistics from tallies, the band that the model gives each, and a verdict.

Every function here works on sums with any leading axes, so that all resamples are done at once.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from qrjax.estimation.waiting_times import EDGES
from qrjax.model.events import KINDS, MAX_SIZE
from qrjax.studies.validation.dynamics import (
    ACTIVITY_LAGS,
    ACTIVITY_WINDOW,
    VOLATILITY_LAGS,
    VOLATILITY_WINDOW,
    VOLUME_WINDOWS,
    correlation,
    covariances,
    slope,
)
from qrjax.studies.validation.tallies import (
    BURST_MS,
    FLOWS,
    HORIZONS,
    QUEUES,
    RESPONSE_LAGS,
    RETURNS,
    SIGN_LAGS,
    SPREADS,
    Sums,
)
from qrjax.studies.validation.transfer import FILL_HORIZON, FORECAST_HORIZONS, edges

Function = Callable[[Sums], np.ndarray]

FEWEST = 20
"""Independent observations, below which a statistic gets no verdict."""
VERDICTS = ("matches", "close", "differs", "too little data")
_RESAMPLES = 2000


class Statistic(NamedTuple):
    label: str
    unit: str
    value: Function
    observations: Function
    tolerance: float | None = None
    """The gap that still counts as close; by default a tenth of the real value."""


class Score(NamedTuple):
    """A real value, the model's, and the band for 95% of the model's samples of that size."""

    label: str
    unit: str
    real: float
    simulated: float
    low: float
    high: float
    verdict: str


class Distance(NamedTuple):
    """From a real histogram to the simulated. Each `_limit` is the model's own 95th percentile."""

    label: str
    unit: str
    total_variation: float
    total_variation_limit: float
    wasserstein: float
    wasserstein_limit: float
    verdict: str


def _events(s: Sums) -> np.ndarray:
    return s["cells"].sum((-2, -1))


def _trades(s: Sums) -> np.ndarray:
    return s["trade_sizes"].sum(-1)


def _hours(s: Sums) -> np.ndarray:
    return s["seconds"].sum(-1) / 3600


def _moves(s: Sums) -> np.ndarray:
    return s["moves"][..., 0]


def mid_deviations(s: Sums) -> np.ndarray:
    n, first, second, _ = np.moveaxis(s["mid_changes"], -1, 0)
    return np.sqrt(second / n - (first / n) ** 2)


def sign_correlations(s: Sums) -> np.ndarray:
    return s["trade_signs"][..., 1] / s["trade_signs"][..., 0]


def responses(s: Sums) -> np.ndarray:
    return s["responses"][..., 1, :] / s["responses"][..., 0, :]


def kind_shares(s: Sums) -> np.ndarray:
    return np.add.reduceat(s["cells"].sum(-2), [0, 4, 8, 10], axis=-1) / _events(s)[..., None]


def variance_ratios(s: Sums, against: int = 10) -> np.ndarray:
    """The variance a second at each horizon, over that at one of them."""
    rates = mid_deviations(s) ** 2 / HORIZONS
    return rates / rates[..., [HORIZONS.index(against)]]


def volatility_correlations(s: Sums) -> np.ndarray:
    return correlation(s["volatility_pairs"])


def activity_correlations(s: Sums) -> np.ndarray:
    return correlation(s["activity_pairs"])


def volume_slopes(s: Sums) -> np.ndarray:
    return slope(s["volume_pairs"])


def _windows(seconds: int) -> Function:
    return lambda s: s["mid_changes"][..., HORIZONS.index(seconds), 0] / seconds


def _pick(function: Function, *index: int) -> Function:
    return lambda s: function(s).T[index[::-1]].T


def _least(*observations: Function) -> Function:
    return lambda s: np.min([count(s) for count in observations], axis=0)


def _ratio(name: str, top: int, bottom: int) -> Function:
    return lambda s: s[name][..., top] / s[name][..., bottom]


def _kurtosis(s: Sums) -> np.ndarray:
    n, _, second, fourth = np.moveaxis(s["mid_changes"][..., HORIZONS.index(10), :], -1, 0)
    return n * fourth / second**2


def _flow_correlation(s: Sums) -> np.ndarray:
    _, flow, both, move = np.moveaxis(s["flow_moments"], -1, 0)
    return both / np.sqrt(flow * move)


def _extreme_share(s: Sums) -> np.ndarray:
    trades = s["imbalance_at_trades"][..., 0, :]
    return trades[..., [0, -1]].sum(-1) / trades.sum(-1)


def _survival(s: Sums) -> np.ndarray:
    n, seconds = np.moveaxis(s["survival"].sum((-2, -1)), -1, 0)
    return seconds / n


def _forecast_lines(i: int, events: int) -> dict[str, Statistic]:
    windows = _least(_pick(lambda s: s["forecasts"] / events, i, 0), _moves)
    return {
        f"forecast_slope_{events}": Statistic(
            f"Mid change on a learned forecast, {events} events on, slope",
            "",
            _pick(_ratio("forecasts", 1, 2), i),
            windows,
            0.2,
        ),
        f"forecast_edge_{events}": Statistic(
            f"Edge of the strongest forecasts, {events} events on",
            "ticks",
            _pick(lambda s: edges(s["gains_by_strength"]), i),
            windows,
            0.15,
        ),
    }


# fmt: off
STATISTICS: dict[str, Statistic] = {
    "events_per_hour": Statistic(
        "Events an hour", "events", lambda s: s["timed"].sum(-1) / _hours(s), _events),
    **{f"{kind}_share": Statistic(f"Share of {kind}s", "", _pick(kind_shares, i), _events)
       for i, kind in enumerate(KINDS)},
    "waits_below_latency": Statistic(
        "Share of waits below δ", "", lambda s: s["below_latency"][..., 0] / s["timed"].sum(-1),
        _events),
    "volume_per_hour": Statistic(
        "Traded volume an hour", "MES", lambda s: s["volume"][..., 0] / _hours(s), _trades),
    "trade_size_mean": Statistic(
        "Mean trade", "MES", lambda s: s["volume"][..., 0] / _trades(s), _trades),
    "trades_at_extreme_imbalance": Statistic(
        "Share of trades at |imbalance| > 0.9", "", _extreme_share, _trades),
    "trades_at_wide_spread": Statistic(
        "Share of trades at a wide spread", "",
        lambda s: 1 - s["spread_at_trades"][..., 0] / _trades(s), _trades, 0.02),
    **{f"trade_sign_acf{lag}": Statistic(
        f"Trade sign correlation, lag {lag}", "", _pick(sign_correlations, SIGN_LAGS.index(lag)),
        _pick(lambda s: s["trade_signs"], SIGN_LAGS.index(lag), 0), 0.05) for lag in (1, 10, 100)},
    **{f"mid_std_{seconds}s": Statistic(
        f"Mid change over {seconds} s, std", "ticks",
        _pick(mid_deviations, HORIZONS.index(seconds)), _windows(seconds))
       for seconds in (1, 10, 60, 300)},
    "realised_volatility_5min": Statistic(
        "5-minute realised volatility", "ticks",
        lambda s: np.sqrt(_ratio("traded_price_changes", 1, 0)(s)),
        lambda s: s["traded_price_changes"][..., 0]),
    "return_kurtosis_10s": Statistic("Kurtosis of 10 s changes", "", _kurtosis, _windows(10)),
    "moves_per_hour": Statistic(
        "Moves of the one-tick mid an hour", "moves", lambda s: _moves(s) / _hours(s), _moves),
    "move_continuation": Statistic(
        "A move repeats the last direction", "", _ratio("moves", 2, 1), _moves, 0.05),
    **{f"queue_{i + 1}_mean": Statistic(
        f"Mean queue at level {i + 1}", "MES",
        _pick(lambda s: s["queue_sums"] / s["queues"].sum(-1), i), _moves) for i in range(2)},
    "queue_survival": Statistic("Survival of a best queue up to 10 MES", "s", _survival, _moves),
    "order_flow_std_10s": Statistic(
        "Order flow imbalance over 10 s, rms", "MES",
        lambda s: np.sqrt(_ratio("flow_moments", 1, 0)(s)), _windows(10)),
    "order_flow_correlation": Statistic(
        "Its correlation with the mid change", "", _flow_correlation, _windows(10), 0.05),
    **{f"response_to_{kind}": Statistic(
        f"Mid response to {'an' if kind == 'add' else 'a'} {kind}, 100 events on", "ticks",
        _pick(responses, RESPONSE_LAGS.index(100), group), _moves, 0.05)
       for kind, group in zip(KINDS, (0, 2, 4, 5), strict=True)},
    **{f"variance_ratio_{long}s": Statistic(
        f"Variance ratio, {long} s against {short} s", "",
        _pick(partial(variance_ratios, against=short), HORIZONS.index(long)),
        _least(_windows(long), _moves)) for long, short in ((10, 1), (60, 10), (300, 10))},
    **{f"volatility_acf_{lag}s": Statistic(
        f"Correlation of |10 s mid changes|, {lag} s apart", "",
        _pick(volatility_correlations, VOLATILITY_LAGS.index(lag)),
        _least(_pick(lambda s: s["volatility_pairs"] / VOLATILITY_WINDOW,
                     VOLATILITY_LAGS.index(lag), 0), _moves), 0.05) for lag in (10, 60)},
    "activity_std_30s": Statistic(
        f"Log event count in {ACTIVITY_WINDOW} s, std", "",
        lambda s: np.sqrt(covariances(s["activity"])[0]), lambda s: s["activity"][..., 0]),
    **{f"activity_acf_{lag}s": Statistic(
        f"Correlation of log event counts, {lag} s apart", "",
        _pick(activity_correlations, ACTIVITY_LAGS.index(lag)),
        _pick(lambda s: s["activity_pairs"], ACTIVITY_LAGS.index(lag), 0), 0.05)
       for lag in (30, 300)},
    **{f"signed_volume_slope_{seconds}s": Statistic(
        f"Mid change on signed volume over {seconds} s, slope", "ticks a MES",
        _pick(volume_slopes, VOLUME_WINDOWS.index(seconds)),
        _least(_windows(seconds), _trades, _moves)) for seconds in (10, 60)},
    **{f"signed_volume_correlation_{seconds}s": Statistic(
        f"Mid change and signed volume over {seconds} s, correlation", "",
        _pick(lambda s: correlation(s["volume_pairs"]), VOLUME_WINDOWS.index(seconds)),
        _least(_windows(seconds), _trades, _moves), 0.05) for seconds in (10, 60)},
    **{name: line for i, events in enumerate(FORECAST_HORIZONS)
       for name, line in _forecast_lines(i, events).items()},
    **{f"{place}_markout": Statistic(
        f"Markout of a fill at a queue's {place}, {FILL_HORIZON} events on", "ticks",
        _pick(lambda s: s["fills"][..., 1, :] / s["fills"][..., 0, :], i),
        _least(_pick(lambda s: s["fills"], 0, i), _moves), 0.1)
       for i, place in enumerate(("front", "back"))},
    f"trades_within_{BURST_MS}ms": Statistic(
        f"Share of trades within {BURST_MS} ms of the last", "", _ratio("trade_waits", 1, 0),
        _trades),
}

DISTRIBUTIONS: dict[str, tuple[str, str, Function, np.ndarray, Function]] = {
    "waits": ("Waiting time", "decades", lambda s: s["waits"], EDGES, _events),
    "imbalance_at_trades": (
        "Imbalance before trades", "", lambda s: s["imbalance_at_trades"][..., 0, :],
        np.linspace(-1, 1, 21), _trades),
    "spread_at_trades": (
        "Spread at trades", "ticks", lambda s: s["spread_at_trades"], np.arange(SPREADS), _trades),
    "trade_sizes": ("Trade size", "MES", lambda s: s["trade_sizes"], np.arange(MAX_SIZE), _trades),
    "best_queue": ("Best queue", "MES", lambda s: s["queues"][..., 0, :], QUEUES, _moves),
    "returns_10s": (
        "Mid change over 10 s", "ticks", lambda s: s["returns"][..., 0, :], RETURNS, _windows(10)),
    "returns_300s": (
        "Mid change over 5 min", "ticks", lambda s: s["returns"][..., 2, :], RETURNS,
        _windows(300)),
    "order_flow": ("Order flow imbalance", "MES", lambda s: s["flow"], FLOWS, _windows(10)),
}
"""Label, unit, histogram, bin centres and number of observations."""
# fmt: on


class Replicas:
    """Samples of the real data's size, made by resampling whole simulated days."""

    def __init__(self, days: list[Sums], real_days: float) -> None:
        stacked = {name: np.array([day[name] for day in days]) for name in days[0]}
        pool, drawn = len(days), int(np.clip(round(real_days), 1, len(days)))
        self.pooled = {name: x.sum(0) for name, x in stacked.items()}
        self.samples = stacked
        if drawn > 1:
            weights = np.random.default_rng(0).multinomial(
                drawn, np.full(pool, 1 / pool), _RESAMPLES
            )
            self.samples = {name: np.tensordot(weights, x, 1) for name, x in stacked.items()}
        # The scatter is scaled to the real sample's size, and widened for the pool's own error.
        self._scale = np.sqrt(drawn / real_days + (drawn > 1) * drawn / pool)

    def band(self, function: Function) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean of a statistic over the replicas, and the band that holds 95% of them."""
        values = np.ma.masked_invalid(function(self.samples))
        centre = np.ma.filled(values.mean(0), np.nan)
        low, high = (_quantile(values.filled(np.nan), q) for q in (0.025, 0.975))
        return centre, centre + self._scale * (low - centre), centre + self._scale * (high - centre)

    def limit(self, distances: np.ndarray) -> float:
        return float(self._scale * _quantile(distances, 0.95))


@np.errstate(all="ignore")
def score(statistic: Statistic, real: Sums, replicas: Replicas) -> Score:
    value = float(statistic.value(real))
    centre, low, high = map(float, replicas.band(statistic.value))
    close = abs(value - centre) <= (statistic.tolerance or abs(value) / 10)
    verdict = _verdict(statistic.observations(real), value + centre, low <= value <= high, close)
    return Score(statistic.label, statistic.unit, value, centre, low, high, verdict)


@np.errstate(all="ignore")
def distance(name: str, real: Sums, replicas: Replicas) -> Distance:
    label, unit, histogram, centres, observations = DISTRIBUTIONS[name]
    model = histogram(replicas.pooled) / histogram(replicas.pooled).sum()

    def measure(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gap = counts / counts.sum(-1, keepdims=True) - model
        return np.abs(gap).sum(-1) / 2, np.abs(gap.cumsum(-1))[..., :-1] @ np.diff(centres)

    variation, wasserstein = map(float, measure(histogram(real)))
    limits = [replicas.limit(x) for x in measure(histogram(replicas.samples))]
    verdict = _verdict(observations(real), variation, variation <= limits[0], variation < 0.05)
    return Distance(label, unit, variation, limits[0], wasserstein, limits[1], verdict)


def _verdict(observations: np.ndarray, value: float, inside: bool, close: bool) -> str:
    if observations < FEWEST or not np.isfinite(value):
        return "too little data"
    return "matches" if inside else "close" if close else "differs"


def _quantile(values: np.ndarray, level: float) -> np.ndarray:
    """By the rule under which one more draw falls below it with just that probability."""
    values = np.where(np.isnan(values).all(0), 0, values)
    return np.nanquantile(values, level, axis=0, method="weibull")


def with_unit(label: str, unit: str) -> str:
    return f"{label} ({unit})" if unit else label


def short(value: float) -> str:
    """A figure of the scorecard as text."""
    if not np.isfinite(value):
        return "none"
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
