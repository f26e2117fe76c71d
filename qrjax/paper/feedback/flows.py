"""What the impact likelihood needs of the data. None of it depends on τ, β or m.

An event is drawn just after the one before it, so its bias comes from the flow at that moment.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float32, Int32

from qrjax._host.files import PathLike, temporary_files, writing
from qrjax._host.progress import progress_bar
from qrjax.calibration.fitting import fit
from qrjax.data import Dataset
from qrjax.data.dataset import check_units
from qrjax.data.opening import open_for
from qrjax.data.read_options import ReadOptions
from qrjax.data.table import columns_of
from qrjax.errors import QrjaxError
from qrjax.estimation.observations import kept, observe
from qrjax.market.loading import load
from qrjax.market.market import Market
from qrjax.model.events import ASK_TRADE, BID_TRADE, TRADE
from qrjax.model.influences.decay_kernel import WIDE_HALF_LIVES, rates_of

RATES = rates_of(WIDE_HALF_LIVES)
MAX_EVENTS_IN_MEMORY = 20_000_000
ROWS, _TRADES = 1 << 15, 1 << 12
"""A chunk ends at this many events or trades. Fixed shapes mean one compilation."""


class TradeFlows(NamedTuple):
    """What the impact likelihood needs of each event. Get one from `trade_flows`."""

    flow: Float32[Array, "*events rates"]
    """The signed roots of past trades' sizes in MES, decayed at each of the kernel's rates."""
    trade_probability: Float32[Array, "*events 2"]
    """Of a trade at the bid and at the ask, without feedback."""
    trade_side: Int32[Array, "*events"]
    """-1 for a trade at the bid, +1 at the ask, and 0 for any other event."""
    weight: Float32[Array, "*events"]
    """How many events the row stands for."""


class Chunk(NamedTuple):
    """`TradeFlows` in a fifth of the room: the flow is stored at trades, and decays in between."""

    flow_at_trades: Any
    last_trade: Any
    age: Any
    trade_probability: Any
    trade_side: Any
    weight: Any

    def expand(self) -> TradeFlows:
        decay = jnp.exp(-self.age[:, None] * RATES.astype(np.float32))
        return TradeFlows(jnp.asarray(self.flow_at_trades)[self.last_trade] * decay, *self[3:])


def papers_model(market: Market, days: Dataset) -> Market:
    """The market, or for an anchored one the paper's model of `days`. Only that has feedback."""
    check_units(days, market.tick, market.lot)
    if market.anchor is None:
        return market
    return fit(days, recipe="paper", name=market.name, multiplier=market.multiplier)


def day_chunks(day: pd.DataFrame, market: Market) -> Iterator[Chunk]:
    """A day's events. The flow starts from zero, and trades that the model drops add to it too."""
    columns = columns_of(day)
    observed = observe(day, market.projection, market.mes, market.wide_spread_events)
    rows = np.flatnonzero(kept(columns, market.wide_spread_events))
    trades = np.flatnonzero(columns["kind"] == TRADE)
    trade_times = np.concatenate([columns["time_ns"][:1], columns["time_ns"][trades]])
    roots = columns["side"][trades] * np.sqrt(columns["filled"][trades] / market.mes[0])
    flows = np.zeros((len(trades) + 1, len(RATES)))
    decays = np.exp(-np.outer(np.diff(trade_times) * 1e-9, RATES))
    for k, (decay, root) in enumerate(zip(decays, roots, strict=True)):
        flows[k + 1] = flows[k] * decay + root

    fresh = np.isnan(observed.wait)
    previous = np.where(fresh, rows - 1, np.roll(rows, 1))
    last = np.searchsorted(trades, previous, side="right")
    age = (columns["time_ns"][np.where(fresh, rows, previous)] - trade_times[last]) * 1e-9
    probabilities = market.probabilities[:, [BID_TRADE, ASK_TRADE]][observed.state]
    side = np.where(observed.columns["kind"] == TRADE, observed.columns["side"], 0)
    # A trade that the tables rule out has probability zero under every θ, so it says nothing.
    weight = (side == 0) | (probabilities[np.arange(len(side)), (side > 0).astype(int)] > 0)

    start = 0
    while start < len(rows):
        first = last[start]
        stop = min(start + ROWS, int(np.searchsorted(last, first + _TRADES)))
        yield Chunk(
            _padded(flows[first : first + _TRADES], _TRADES, np.float32),
            _padded(last[start:stop] - first, ROWS, np.int16),
            _padded(age[start:stop], ROWS, np.float32),
            _padded(probabilities[start:stop], ROWS, np.float32),
            _padded(side[start:stop], ROWS, np.int8),
            _padded(weight[start:stop], ROWS, np.bool_),
        )
        start = stop


def trade_flows(data: Any, market: Market | PathLike, **options: Unpack[ReadOptions]) -> TradeFlows:
    """Prepare data for `impact_log_likelihood`, in memory, at about 110 bytes an event.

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
    if days.account.events > MAX_EVENTS_IN_MEMORY:
        raise QrjaxError(
            f"{days.account.events:,} events are over the limit of {MAX_EVENTS_IN_MEMORY:,} in "
            "memory. Sum the likelihood over groups of days, or use fit_impact, which streams."
        )
    parts = [used_rows(chunk) for day in days.days for chunk in day_chunks(day.load(), market)]
    return jax.tree.map(jnp.asarray, joined(parts))


class ChunkStore:
    """Every day's chunks in a temporary file, to be streamed as often as an optimiser needs."""

    def __init__(self, days: Dataset, market: Market, progress: bool = False) -> None:
        with writing("a temporary folder"):
            self._folder = tempfile.TemporaryDirectory(prefix="qrjax-")
        path, self.day_of_chunk = Path(self._folder.name) / "chunks", []
        self.events = self.trades = 0
        with (
            writing(temporary_files()),
            path.open("wb") as file,
            progress_bar("Preparing", len(days.days), show=progress) as advance,
        ):
            for number, day in enumerate(days.days):
                for chunk in day_chunks(day.load(), market):
                    self._layout = np.dtype(
                        [(n, x.dtype, x.shape) for n, x in chunk._asdict().items()]
                    )
                    file.write(np.array(tuple(chunk), self._layout).tobytes())
                    self.day_of_chunk.append(number)
                    self.events += int(chunk.weight.sum())
                    self.trades += int((chunk.weight & (chunk.trade_side != 0)).sum())
                advance(1)
        self._path = path

    def __len__(self) -> int:
        return len(self.day_of_chunk)

    def __getitem__(self, index: int) -> Chunk:
        if index >= len(self):
            raise IndexError(index)
        record = np.fromfile(self._path, self._layout, 1, offset=index * self._layout.itemsize)[0]
        return Chunk(*(record[name] for name in Chunk._fields))

    def sample(self, most_trades: int, most_others: int) -> TradeFlows:
        """A weighted random sample whose likelihood is unbiased for that of all the data.

        Trades are rare and hold nearly all the information, so they are thinned separately.
        """
        rng = np.random.default_rng(0)
        shares = [
            most_others / max(self.events - self.trades, 1),
            most_trades / max(self.trades, 1),
        ]
        parts = []
        for index in range(len(self)):
            rows = used_rows(self[index])
            chance = np.minimum(shares, 1).astype(np.float32)[np.abs(rows.trade_side)]
            chosen = rng.random(len(chance)) < chance
            parts.append(
                TradeFlows(*(x[chosen] for x in rows._replace(weight=rows.weight / chance)))
            )
        return joined(parts)


_expand = jax.jit(Chunk.expand)


def used_rows(chunk: Chunk) -> TradeFlows:
    flow, probability, side, _ = (np.asarray(x)[chunk.weight] for x in _expand(chunk))
    rows: Any = (flow, probability, side.astype(np.int32), np.ones(len(side), np.float32))
    return TradeFlows(*rows)


def joined(parts: list[TradeFlows]) -> TradeFlows:
    if not parts:
        raise QrjaxError("The data holds no event that the model describes. Give more data.")
    return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)


def _padded(values: np.ndarray, length: int, dtype: type) -> np.ndarray:
    result: np.ndarray = np.zeros((length, *values.shape[1:]), dtype)
    result[: len(values)] = values
    return result
