"""The scorecard: each real statistic, the band that the model gives it, and a verdict."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from qrjax._host.display import Displayed, Lines, table
from qrjax._host.json_values import Fields, json_object
from qrjax.data import Dataset
from qrjax.experiment.assumptions import Assumptions
from qrjax.market.market import Market
from qrjax.studies.validation.breakdowns import Breakdown
from qrjax.studies.validation.moments import Histogram, Values, shares_of
from qrjax.studies.validation.statistics import Distribution, Statistic
from qrjax.studies.validation.tallies import Sums

MATCHES = "matches"
CLOSE = "close"
DIFFERS = "differs"
TOO_LITTLE_DATA = "too little data"
VERDICT_COLOURS = {
    MATCHES: "#dcf2e3",
    CLOSE: "#fdf3cf",
    DIFFERS: "#fadbd8",
    TOO_LITTLE_DATA: "#ececec",
}

FEWEST_OBSERVATIONS = 20
"""A statistic with fewer independent observations gets no verdict."""
CLOSE_VARIATION = 0.05
"""Two distributions are close if their total variation is under this."""
_RESAMPLES = 2000


class ScorecardLine(NamedTuple):
    """A real value, the model's, and the band for 95% of the model's samples of that size."""

    label: str
    unit: str
    real: float
    simulated: float
    low: float
    high: float
    verdict: str


class Distance(NamedTuple):
    """How far a real histogram is from the simulated one.

    Each limit is the distance that 95% of the model's own samples stay under.
    """

    label: str
    unit: str
    total_variation: float
    total_variation_limit: float
    wasserstein: float
    wasserstein_limit: float
    verdict: str


class Band(NamedTuple):
    """A statistic's mean over the replicas, and the interval that holds 95% of them."""

    mean: Values
    low: Values
    high: Values


class Replicas:
    """Samples of the real data's size, made by resampling whole simulated days.

    Attributes:
        pooled: The sums of all simulated days together.
        samples: The sums of each sample, along a leading axis.
    """

    def __init__(self, days: Sequence[Sums], real_days: float) -> None:
        """Resample the `days`, of which `real_days` would last as long as the real data."""
        stacked: Sums = jax.tree.map(lambda *leaves: np.array(leaves), *days)
        self.pooled: Sums = jax.tree.map(lambda leaf: leaf.sum(0), stacked)
        days_a_sample = int(np.clip(round(real_days), 1, len(days)))
        # A sample is whole days, so its scatter is scaled to the real data's exact size.
        variance_factor = days_a_sample / real_days
        if days_a_sample == 1:
            self.samples = stacked
        else:
            equal_chances = np.full(len(days), 1 / len(days))
            random = np.random.default_rng(0)
            draws = random.multinomial(days_a_sample, equal_chances, _RESAMPLES).astype(float)
            self.samples = jax.tree.map(lambda leaf: np.tensordot(draws, leaf, axes=1), stacked)
            variance_factor += days_a_sample / len(days)  # for the error of the pool's own mean
        self._widening = np.sqrt(variance_factor)

    def band(self, function: Callable[[Sums], Values]) -> Band:
        """Evaluate a function on every sample. Those on which it is not finite are left out."""
        values = np.ma.masked_invalid(function(self.samples))
        mean = np.ma.filled(values.mean(0), np.nan)
        low = _quantile(values.filled(np.nan), 0.025)
        high = _quantile(values.filled(np.nan), 0.975)
        return Band(
            mean=mean,
            low=mean + self._widening * (low - mean),
            high=mean + self._widening * (high - mean),
        )

    def limit(self, distances: Float[np.ndarray, " samples"]) -> float:
        """Find the distance that 95% of the samples stay under."""
        return float(self._widening * _quantile(distances, 0.95))


def _quantile(values: Values, level: float) -> Values:
    # NumPy warns where it finds no value at all.
    values = np.where(np.isnan(values).all(0), 0, values)
    # By Weibull's rule, one more draw falls below the quantile with just that probability.
    return np.nanquantile(values, level, axis=0, method="weibull")


@np.errstate(all="ignore")
def score_statistic(statistic: Statistic, real: Sums, replicas: Replicas) -> ScorecardLine:
    value = float(statistic.value(real))
    band = replicas.band(statistic.value)
    simulated = float(band.mean)
    low = float(band.low)
    high = float(band.high)
    tolerance = abs(value) / 10 if statistic.tolerance is None else statistic.tolerance

    is_measured = np.isfinite(value) and np.isfinite(simulated)
    if not is_measured or statistic.observations(real) < FEWEST_OBSERVATIONS:
        verdict = TOO_LITTLE_DATA
    elif low <= value <= high:
        verdict = MATCHES
    elif abs(value - simulated) <= tolerance:
        verdict = CLOSE
    else:
        verdict = DIFFERS
    return ScorecardLine(
        label=statistic.label,
        unit=statistic.unit,
        real=value,
        simulated=simulated,
        low=low,
        high=high,
        verdict=verdict,
    )


@np.errstate(all="ignore")
def measure_distance(distribution: Distribution, real: Sums, replicas: Replicas) -> Distance:
    model = shares_of(distribution.histogram(replicas.pooled))

    def total_variation(counts: Histogram) -> Values:
        return np.abs(shares_of(counts) - model).sum(-1) / 2

    def wasserstein(counts: Histogram) -> Values:
        cumulative_gap = (shares_of(counts) - model).cumsum(-1)
        return np.abs(cumulative_gap[..., :-1]) @ np.diff(distribution.bins)

    real_counts = distribution.histogram(real)
    sample_counts = distribution.histogram(replicas.samples)
    variation = float(total_variation(real_counts))
    limit = replicas.limit(total_variation(sample_counts))

    if not np.isfinite(variation) or distribution.observations(real) < FEWEST_OBSERVATIONS:
        verdict = TOO_LITTLE_DATA
    elif variation <= limit:
        verdict = MATCHES
    elif variation < CLOSE_VARIATION:
        verdict = CLOSE
    else:
        verdict = DIFFERS
    return Distance(
        label=distribution.label,
        unit=distribution.unit,
        total_variation=variation,
        total_variation_limit=limit,
        wasserstein=float(wasserstein(real_counts)),
        wasserstein_limit=replicas.limit(wasserstein(sample_counts)),
        verdict=verdict,
    )


class RealAndSimulated(NamedTuple):
    real: list[float]
    simulated: list[float]


@dataclass(frozen=True, repr=False, eq=False)
class Measurements:
    """What a scorecard and its figures are made from."""

    days: Dataset
    """The real data, by which the report's audit judges the market."""
    real: Sums
    replicas: Replicas
    hourly_volumes: RealAndSimulated
    daily_volatilities: RealAndSimulated
    by_period: Breakdown
    by_volume: Breakdown
    wait_histograms: Float[np.ndarray, "states types bins"]
    """The real waits before each type of event, with mirror images pooled."""
    clock_step: float
    """The step in seconds of a clock that is too coarse to show latency, or else 0.

    It is that of the real data, or of the data that the market was fitted to.
    """


@dataclass(frozen=True, repr=False, eq=False)
class Scorecard(Displayed):
    """The numbers of a `Validation`, which adds their figures and their report."""

    market: Market
    """The market that was validated."""
    statistics: dict[str, ScorecardLine]
    """Each statistic's real value, its simulated one, its 95% band and a verdict, by its name."""
    distances: dict[str, Distance]
    """How far each real distribution is from the simulated one, and a verdict, by its name."""
    log_likelihood: float
    """The mean for an event's type and size, as in `qrjax.calibration.event_log_likelihood`."""
    description: dict[str, str]
    """What was compared, in words."""
    _measurements: Measurements
    assumptions: Assumptions = field(default_factory=Assumptions)
    """The model, and what the market borrowed or missed."""

    @property
    def summary(self) -> str:
        """How many statistics have each verdict, in words."""
        counts = Counter(line.verdict for line in self.statistics.values())
        return ", ".join(f"{verdict}: {counts[verdict]}" for verdict in VERDICT_COLOURS)

    def to_dict(self) -> Fields:
        """Give the figures as the plain values that `qrjax validate --json` prints."""
        fields = {
            "market": self.market.label,
            **self.description,
            "statistics": {name: line._asdict() for name, line in self.statistics.items()},
            "distances": {name: line._asdict() for name, line in self.distances.items()},
            "log_likelihood": self.log_likelihood,
            "assumptions": self.assumptions,
        }
        return json_object(fields)

    def to_frame(self) -> pd.DataFrame:
        """Make a table with a row for each statistic."""
        rows = [{"statistic": name, **line._asdict()} for name, line in self.statistics.items()]
        return self.assumptions.label(pd.DataFrame(rows))

    def _display(self) -> tuple[str, Lines]:
        rows = table(LINE_HEADER, map(line_cells, self.statistics.values()))
        title = f"Validation of {self.market.label}. {self.summary}"
        return title, [*self.description.items(), *rows]


LINE_HEADER = ("statistic", "real", "simulated", "95% band", "verdict")


def line_cells(line: ScorecardLine) -> list[str]:
    """Write a line as the cells that stand under `LINE_HEADER`."""
    return [
        with_unit(line.label, line.unit),
        show_value(line.real),
        show_value(line.simulated),
        f"{show_value(line.low)} to {show_value(line.high)}",
        line.verdict,
    ]


def with_unit(label: str, unit: str) -> str:
    return f"{label} ({unit})" if unit else label


def show_value(value: float) -> str:
    """Write a number with three digits, or with all those before its decimal point."""
    if not np.isfinite(value):
        return "none"
    if abs(value) >= 999.5:
        return f"{value:,.0f}"
    return f"{value:.3g}"
