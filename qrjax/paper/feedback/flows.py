"""What the impact likelihood needs of the data. None of it depends on τ, β or m.

An event is drawn just after the one before it, so its bias comes from the flow at that moment.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float32, Float64, Int8, Int16, Int32, Int64
from numpy.typing import DTypeLike

from qrjax._host.files import PathLike, temporary_files, writing
from qrjax._host.progress import progress_bar
from qrjax.data import Dataset
from qrjax.data.dataset import check_units
from qrjax.data.opening import open_for
from qrjax.data.options import ReadOptions
from qrjax.data.table import columns_of
from qrjax.errors import QrjaxError
from qrjax.estimation.observations import is_kept, observe
from qrjax.estimation.tables import FitSettings, count_data
from qrjax.market.loading import load
from qrjax.market.market import Market
from qrjax.model.events import ASK, ASK_TRADE, BID_TRADE, TRADE
from qrjax.model.influences.decay_kernel import WIDE_HALF_LIVES, rates_of
from qrjax.paper.recipe import fit_paper

RATES = rates_of(WIDE_HALF_LIVES)
CHUNK_EVENTS = 1 << 15
_CHUNK_TRADES = 1 << 12
"""A chunk ends at so many events or trades. With fixed shapes, one compilation serves them all."""
_MOST_EVENTS_IN_MEMORY = 20_000_000


class TradeFlows(NamedTuple):
    """What the impact likelihood needs of each event. Get one from `trade_flows`."""

    flow: Float32[np.ndarray | Array, "*events rates"]
    """The signed roots of past trades' sizes in MES, decayed at each of the kernel's rates."""
    trade_probability: Float32[np.ndarray | Array, "*events 2"]
    """The probabilities of a trade at the bid and at the ask, without feedback."""
    trade_side: Int32[np.ndarray | Array, "*events"]
    """It is -1 for a trade at the bid, +1 at the ask, and 0 for any other event."""
    weight: Float32[np.ndarray | Array, "*events"]
    """How many events the row stands for."""


class Chunk(NamedTuple):
    """`TradeFlows` in a fifth of the room: the flow is stored at trades, and decays in between."""

    flow_at_trades: Float32[np.ndarray, "trades rates"]
    last_trade: Int16[np.ndarray, " events"]
    """The row of `flow_at_trades` from which each event's flow has decayed."""
    age: Float32[np.ndarray, " events"]
    """For how many seconds it has decayed."""
    trade_probability: Float32[np.ndarray, "events 2"]
    trade_side: Int8[np.ndarray, " events"]
    is_used: Bool[np.ndarray, " events"]

    def expand(self) -> TradeFlows:
        decay = jnp.exp(-self.age[:, None] * RATES.astype(np.float32))
        return TradeFlows(
            flow=jnp.asarray(self.flow_at_trades)[self.last_trade] * decay,
            trade_probability=self.trade_probability,
            trade_side=self.trade_side.astype(np.int32),
            weight=self.is_used.astype(np.float32),
        )


def trade_flows(
    data: object, market: Market | PathLike, **options: Unpack[ReadOptions]
) -> TradeFlows:
    """Prepare data for `impact_log_likelihood`, in memory, at about 110 bytes an event.

        flows = qrjax.calibration.trade_flows("data/", "msft-2012")

    Args:
        data: Order book files, frames or a dataset, as `qrjax.data.open_days` takes them.
        market: Gives the MES and the event probabilities without feedback. In place of an
            anchored one, the paper's model is fitted to `data`.
        **options: `symbol`, `hours`, `progress` and the rest of `qrjax.data.open_days`.

    Returns:
        A row for each event that the model describes.
    """
    days = open_for("paper", data, **options)
    market = papers_model(load(market), days)
    if days.account.events > _MOST_EVENTS_IN_MEMORY:
        raise QrjaxError(
            f"{days.account.events:,} events are over the limit of {_MOST_EVENTS_IN_MEMORY:,} in "
            "memory. Sum the likelihood over groups of days, or use fit_impact, which streams."
        )
    parts = []
    for day in days.days:
        parts += [_used_rows(chunk) for chunk in _day_chunks(day.load(), market)]
    return jax.tree.map(jnp.asarray, _join(parts))


def papers_model(market: Market, days: Dataset) -> Market:
    """Return the market, or the paper's fit of `days` if it is anchored and so has no feedback."""
    check_units(days, market.tick, market.lot)
    if market.anchor is None:
        return market
    settings = FitSettings(recipe="paper", name=market.name, multiplier=market.multiplier)
    return fit_paper(count_data(days, settings))


class ChunkStore:
    """Every day's chunks in a temporary file, to be streamed as often as an optimiser needs."""

    def __init__(self, days: Dataset, market: Market, progress: bool = False) -> None:
        with writing("a temporary folder"):
            self._folder = tempfile.TemporaryDirectory(prefix="qrjax-")
        self._path = Path(self._folder.name) / "chunks"
        self.day_of_chunk: list[int] = []
        self.events = 0
        self.trades = 0
        with (
            writing(temporary_files()),
            self._path.open("wb") as file,
            progress_bar("Preparing", len(days.days), show=progress) as advance,
        ):
            for number, day in enumerate(days.days):
                for chunk in _day_chunks(day.load(), market):
                    fields = [(name, x.dtype, x.shape) for name, x in chunk._asdict().items()]
                    self._record = np.dtype(fields)  # the same for every chunk
                    file.write(np.array(tuple(chunk), self._record).tobytes())
                    self.day_of_chunk.append(number)
                    self.events += int(chunk.is_used.sum())
                    self.trades += int(np.count_nonzero(chunk.trade_side[chunk.is_used]))
                advance(1)

    def __len__(self) -> int:
        return len(self.day_of_chunk)

    def __getitem__(self, index: int) -> Chunk:
        if index >= len(self):
            raise IndexError(index)
        (record,) = np.fromfile(self._path, self._record, 1, offset=index * self._record.itemsize)
        return Chunk(*(record[name] for name in Chunk._fields))

    def sample(self, rows: int) -> TradeFlows:
        """Draw about so many trades and so many other events, weighted to stand for all the data.

        Trades are rare and hold nearly all the information, so they are thinned separately.
        """
        rng = np.random.default_rng(0)
        share_of_trades = min(rows / max(self.trades, 1), 1)
        share_of_others = min(rows / max(self.events - self.trades, 1), 1)
        parts = []
        for index in range(len(self)):
            flows = _used_rows(self[index])
            share = np.where(flows.trade_side != 0, share_of_trades, share_of_others)
            share = share.astype(np.float32)
            is_drawn = rng.random(len(share)) < share
            parts.append(_rows_where(is_drawn, flows._replace(weight=flows.weight / share)))
        return _join(parts)


def pad_flows(flows: TradeFlows, length: int) -> TradeFlows:
    """Fill the flows up to so many rows, with rows of weight zero."""
    return TradeFlows(*(_pad(np.asarray(column), length, column.dtype) for column in flows))


def _day_chunks(day: pd.DataFrame, market: Market) -> Iterator[Chunk]:
    """Cut up a day. Its flow starts from zero, and trades that the model drops add to it too."""
    columns = columns_of(day)
    times = columns["time_ns"]
    trade_rows = np.flatnonzero(columns["kind"] == TRADE)
    roots = columns["side"][trade_rows] * np.sqrt(columns["filled"][trade_rows] / market.mes[0])
    flow_times = np.concatenate([times[:1], times[trade_rows]])
    flows = _decayed_sums(roots, flow_times)

    # The flow is read just after the kept event before, or after a gap at the event itself.
    observed = observe(day, market.projection, market.mes, market.wide_spread_events)
    rows = np.flatnonzero(is_kept(columns, market.wide_spread_events))
    follows_gap = np.isnan(observed.wait)
    previous_rows = np.roll(rows, 1)
    last_row_in_flow = np.where(follows_gap, rows - 1, previous_rows)
    last_trade = np.searchsorted(trade_rows, last_row_in_flow, side="right")
    read_at = times[np.where(follows_gap, rows, previous_rows)]
    age = (read_at - flow_times[last_trade]) * 1e-9

    probabilities = market.probabilities[:, [BID_TRADE, ASK_TRADE]][observed.state]
    side = np.where(observed.columns["kind"] == TRADE, observed.columns["side"], 0)
    # A trade that the tables rule out has probability zero under every θ, so it says nothing.
    on_own_side = np.where(side == ASK, probabilities[:, 1], probabilities[:, 0])
    is_used = (side == 0) | (on_own_side > 0)

    start = 0
    while start < len(rows):
        first_trade = last_trade[start]
        end_of_trades = first_trade + _CHUNK_TRADES
        stop = min(start + CHUNK_EVENTS, int(np.searchsorted(last_trade, end_of_trades)))
        yield Chunk(
            flow_at_trades=_pad(flows[first_trade:end_of_trades], _CHUNK_TRADES, np.float32),
            last_trade=_pad(last_trade[start:stop] - first_trade, CHUNK_EVENTS, np.int16),
            age=_pad(age[start:stop], CHUNK_EVENTS, np.float32),
            trade_probability=_pad(probabilities[start:stop], CHUNK_EVENTS, np.float32),
            trade_side=_pad(side[start:stop], CHUNK_EVENTS, np.int8),
            is_used=_pad(is_used[start:stop], CHUNK_EVENTS, np.bool_),
        )
        start = stop


def _decayed_sums(
    roots: Float64[np.ndarray, " trades"], times_ns: Int64[np.ndarray, " 1+trades"]
) -> Float64[np.ndarray, "1+trades rates"]:
    """Give the flow at the start of the day, and just after each trade."""
    decays = np.exp(-np.outer(np.diff(times_ns) * 1e-9, RATES))
    flows = np.zeros((len(times_ns), len(RATES)))
    for trade, root in enumerate(roots):
        flows[trade + 1] = flows[trade] * decays[trade] + root
    return flows


_expand = jax.jit(Chunk.expand)


def _used_rows(chunk: Chunk) -> TradeFlows:
    return _rows_where(chunk.is_used, _expand(chunk))


def _rows_where(mask: Bool[np.ndarray, " events"], flows: TradeFlows) -> TradeFlows:
    return TradeFlows(*(np.asarray(column)[mask] for column in flows))


def _join(parts: list[TradeFlows]) -> TradeFlows:
    if not parts:
        raise QrjaxError("The data holds no event that the model describes. Give more data.")
    return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)


def _pad(values: np.ndarray, length: int, dtype: DTypeLike) -> np.ndarray:
    padded = np.zeros((length, *values.shape[1:]), dtype)
    padded[: len(values)] = values
    return padded
