"""What a forecast earns on a market's own data, which its fit notes down for the audit."""

from collections.abc import Iterator

import numpy as np

from qrjax._host.inputs import arguments
from qrjax.calibration.edge.cues import Examples
from qrjax.calibration.edge.forecast import least_squares
from qrjax.calibration.edge.forecasts import STRONGEST
from qrjax.data import Dataset
from qrjax.data.table import Columns, columns_of
from qrjax.experiment.estimates import Estimate, ratio_of
from qrjax.market.market import Market
from qrjax.studies.audit.check import mean_queue

_KEYS = ("forecast_edge_ticks", "forecast_edge_stderr_ticks")
_MOST_DAYS, _MOST_EVENTS, _PARTS = 8, 1_000_000, 20


def with_edge_of(market: Market, days: Dataset) -> Market:
    """The market with that figure in its provenance, if there is data enough to measure it."""
    edge = held_out_edge(Examples.of(_sample(days), mean_queue(market)))
    if not np.isfinite(edge.stderr):
        return market
    return market.replace(
        provenance={**market.provenance, **dict(zip(_KEYS, round(edge, 3), strict=True))}
    )


def recorded_edge(market: Market) -> Estimate | None:
    if not all(key in market.provenance for key in _KEYS):
        return None
    return Estimate(*(arguments.number(key, market.provenance[key]) for key in _KEYS))


def held_out_edge(examples: Examples) -> Estimate:
    """What the strongest linear forecasts earn, in ticks a share after half the spread.

    Each part of the examples is forecast from the others, and is one draw for the error. Real data
    is scarce, so the weights are learned from the early moves, which hold less noise.
    """
    if examples.windows < _PARTS:
        return Estimate(np.nan, np.nan)
    cues, moves, early_moves = examples
    part, forecasts = _PARTS * np.arange(len(moves)) // len(moves), np.zeros(len(moves))
    for held in part == np.arange(_PARTS)[:, None]:
        forecasts[held] = cues[held] @ least_squares(cues[~held], early_moves[~held])
    is_strong = np.abs(forecasts) > np.quantile(np.abs(forecasts), 1 - STRONGEST)
    gains = is_strong * (np.sign(forecasts) * moves - 0.5)
    return ratio_of(np.bincount(part, gains), np.bincount(part, is_strong))


def _sample(days: Dataset) -> Iterator[Columns]:
    """The middles of evenly spaced days."""
    chosen = days.days[:: -(-len(days.days) // _MOST_DAYS)]
    most = _MOST_EVENTS // len(chosen)
    for day in chosen:
        first = max(day.events - most, 0) // 2
        yield columns_of(day.load().iloc[first : first + most])
