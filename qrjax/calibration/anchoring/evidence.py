"""What the data says of the figures that anchoring has to get right, the volatility among them."""

import operator
from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64

from qrjax._host.workers import Scheduler
from qrjax.calibration.anchoring.behaviour import HORIZONS, Behaviour
from qrjax.data import Dataset, Day
from qrjax.data.table import (
    ASK_QUEUES,
    BID_QUEUES,
    Seconds,
    columns_of,
    micro_prices,
    mid_prices,
)
from qrjax.data.tally import FIRST_BREAK, REASONS, Drop
from qrjax.errors import QrjaxError
from qrjax.estimation.over_days import over_days
from qrjax.market.anchor import ENOUGH_WINDOWS, Variance
from qrjax.market.session import Session
from qrjax.model.events import ACTIVE_DEPTH, CREATE, KINDS, TRADE
from qrjax.model.influences.impact_law import HOUR
from qrjax.model.numerics.time import NS_PER_SECOND

_PIECE = 10
"""Squared changes are added up in pieces of this many seconds, by when they begin."""
_MOST_PIECES = 16_384
"""Beyond this neighbours are merged, so that memory does not grow with the days."""

Pieces = Float64[np.ndarray, "pieces horizons"]


class Evidence(NamedTuple):
    behaviour: Behaviour
    variances: tuple[Variance, ...]
    volatility: float
    """The deviation of the micro-price over an hour, in ticks."""
    volatility_stderr: float


class _Sums(NamedTuple):
    pieces: Float64[np.ndarray, "pieces 3 horizons"]
    """The windows, and the squared changes over them of the mid and of the micro-price."""
    piece_seconds: int
    counts: Float64[np.ndarray, " kinds"]
    volume: float
    seconds: float
    queues: Float64[np.ndarray, " levels"]
    """Summed over the seconds."""

    def plus(self, day: "_Sums") -> "_Sums":
        length = self.piece_seconds
        pieces = np.concatenate([self.pieces, _merged(day.pieces, length // day.piece_seconds)])
        if len(pieces) > _MOST_PIECES:
            pieces, length = _merged(pieces, 2), 2 * length
        return _Sums(pieces, length, *map(operator.add, self[2:], day[2:]))


def evidence_of(
    days: Dataset,
    scheduler: Scheduler = None,
    progress: bool = False,
    session: Session | None = None,
) -> Evidence:
    """Measure the data, a few days at a time.

    The variance of the fair price is the mean over the three longest horizons of which the data
    has enough windows. It is that of the micro-price, which lacks the mid's jumps of a whole tick.
    """
    total = reduce(_Sums.plus, over_days("Measuring", _day_sums, days, scheduler, progress))
    pieces, piece_seconds, counts, volume, seconds, queues = total
    windows, mid, micro = pieces.swapaxes(0, 1)

    separate = windows.sum(0) / HORIZONS
    usable = np.flatnonzero(separate >= ENOUGH_WINDOWS).tolist()
    if len(usable) < 2 or not mid[:, usable[-1]].any():
        raise QrjaxError(
            f"{_why_no_volatility(days, seconds, len(usable) >= 2)}, or fit the paper's recipe and "
            "state a volatility with `qrjax anchor`."
        )
    variances = tuple(
        Variance(HORIZONS[i], *_variance(mid, windows, [i], piece_seconds), float(separate[i]))
        for i in usable
    )
    rate, stderr = _variance(micro / _coverage(session), windows, usable[1:][-3:], piece_seconds)
    hours = seconds / HOUR
    behaviour = Behaviour(
        counts.sum() / hours, counts / counts.sum(), volume / hours, queues / seconds, {}
    )
    volatility = (rate * HOUR) ** 0.5
    return Evidence(behaviour, variances, volatility, volatility * stderr / rate / 2)


def _coverage(session: Session | None) -> Float64[np.ndarray, " horizons"] | float:
    """The share of the day's mean variance that windows see. Few of them hold the open."""
    if session is None or not session.has_shape:
        return 1.0
    variances = session.starting("open").means(
        np.square(session.volatility), session.seconds, session.seconds
    )
    sums = np.append(0, np.cumsum(variances))
    return np.array([np.mean(sums[h:] - sums[:-h]) / h for h in HORIZONS])


def _why_no_volatility(days: Dataset, seconds: float, has_windows: bool) -> str:
    needed = HORIZONS[1] * (ENOUGH_WINDOWS + 1)
    if seconds < needed:
        return (
            f"Too little data to estimate a volatility: {seconds:,.0f} s without a gap, where it "
            f"takes {needed} s in which the price moves. Give more data"
        )
    gaps = [REASONS[reason] for reason in Drop if FIRST_BREAK <= reason < Drop.OUTSIDE]
    commonest = max(gaps, key=lambda reason: days.account.dropped.get(reason, 0))
    rows = days.account.dropped.get(commonest, 0)
    cause = f"The commonest gap is '{commonest}', on {rows:,} rows. " * (rows > len(days.days))
    if days.account.dropped.get(REASONS[Drop.ONE_SIDED], 0) > len(days.days):
        cause += "If levels 2 to 4 are empty, a side is too whenever its best queue goes. "
    problem = (
        "The price never moves between two gaps"
        if has_windows
        else (f"Gaps leave too few stretches of {HORIZONS[1]} s")
    )
    return (
        f"{problem}, so the {seconds:,.0f} s of data give no volatility. {cause}Give whole books "
        "whose price moves"
    )


def _variance(
    squares: Pieces, windows: Pieces, chosen: list[int], piece_seconds: int
) -> tuple[float, float]:
    """The variance a second over the chosen horizons, and its error.

    Windows overlap and volatility clusters, so the error comes from the scatter between blocks of
    twice the longest horizon, or of a twentieth of the data if that is longer.
    """
    horizons = np.array(HORIZONS)[chosen]
    squares, windows = squares[:, chosen] / horizons, windows[:, chosen]
    rates = squares.sum(0) / windows.sum(0)
    errors = ((squares - rates * windows) / windows.sum(0)).mean(1)[windows.any(1)]
    length = max(2 * horizons.max() // piece_seconds, len(errors) // 20, 1)
    blocks = _merged(errors, length)
    return float(rates.mean()), float(np.sqrt(blocks @ blocks * len(blocks) / (len(blocks) - 1)))


def _merged(rows: np.ndarray, count: int) -> np.ndarray:
    """The sums of `count` rows at a time."""
    return np.add.reduceat(rows, np.arange(0, len(rows), count))


def _day_sums(day: Day) -> _Sums:
    columns = columns_of(day.load())
    time, after_gap = columns["time_ns"], columns["after_gap"]
    seconds = Seconds.of(columns)

    def by_piece(price: np.ndarray | None) -> Pieces:
        table = np.zeros((-(-len(seconds.rows) // _PIECE), len(HORIZONS)))
        for column, h in enumerate(HORIZONS):
            squares = None if price is None else seconds.changes(price, h) ** 2
            table[:, column] = np.bincount(seconds.windows(h) // _PIECE, squares, len(table))
        return table

    seen = seconds.rows[~after_gap[seconds.rows]]
    counts = np.bincount(columns["kind"], minlength=len(KINDS))
    # The paper's simulator writes a trade and what it leaves resting as one event.
    rests = np.sum((columns["kind"] == TRADE) & (columns["size"] > columns["filled"]))
    prices = (None, mid_prices(columns), micro_prices(columns))
    pieces = np.stack([by_piece(x) for x in prices], axis=1)
    return _Sums(
        pieces=pieces[pieces[:, 0].any(1)],
        piece_seconds=_PIECE,
        counts=counts + rests * (np.arange(len(KINDS)) == CREATE),
        volume=float(columns["filled"].sum()),
        seconds=float(np.diff(time)[~after_gap[1:]].sum() / NS_PER_SECOND),
        queues=np.array(
            [
                (columns[bids][seen] + columns[asks][seen]).sum() / 2
                for bids, asks in zip(BID_QUEUES[:ACTIVE_DEPTH], ASK_QUEUES, strict=False)
            ]
        ),
    )
