"""Markets in the csv layout of the authors' C++ engine (github.com/SaadSouilmi/Queue-Reactive).

A folder holds `qr_params/*.csv` and `daily_estimates/params.json`. The files list imbalances from
0 to 1 only; the rest are their mirror images.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float64, Int64

from qrjax._host.files import PathLike, atomic_path
from qrjax._host.inputs import arguments
from qrjax.data.user_tables.columns import NUMBER, Column, TableKind
from qrjax.data.user_tables.small_tables import SmallTable
from qrjax.errors import QrjaxError, warn
from qrjax.estimation.counts import MIRRORED_EVENTS
from qrjax.estimation.distributions import listed_states, possible_events
from qrjax.estimation.observations import in_units
from qrjax.estimation.waiting_times import (
    DEVIATION,
    MEAN,
    WEIGHT,
    Mixture,
    find_latency,
    fit_mixtures,
    mixture_histogram,
)
from qrjax.market.loading import load
from qrjax.market.market import Market
from qrjax.model.events import ASK_CREATE, CREATE, DEPTH, EVENT_TYPES, MAX_SIZE, N_EVENTS
from qrjax.model.next_event.clocks import mixture_mean, with_mean
from qrjax.model.projection import BASE_STATES, IMBALANCE_BINS, Projection
from qrjax.paper.stationary_state import settled_market

Table = dict[str, np.ndarray]
"""The columns of one csv file."""
ByCell = Float64[np.ndarray, "42 events ..."]

_COMPONENTS = 5
_MAX_QUEUE = 100
_ZERO_IMBALANCE = IMBALANCE_BINS // 2
"""The bin of an imbalance of 0, and the number of bins from there to an imbalance of 1."""

_EVENT_NAMES = ("Add", "Cancel", "Trade", "Create_Bid", "Create_Ask")
_CELL_COLUMNS = ["imbalance", "spread", "event", "queue", "side"]
_SIZE_COLUMNS = [str(size) for size in range(1, MAX_SIZE + 1)]
_QUEUE_COLUMNS = [str(size) for size in range(_MAX_QUEUE + 1)]
_MIXTURE_COLUMNS = [f"{name}_{j}" for j in range(1, _COMPONENTS + 1) for name in ("w", "mu", "sig")]

_QUEUES_FILE = f"invariant_distributions_qmax{_MAX_QUEUE}.csv"
_PARAMS_FILE = Path("daily_estimates", "params.json")


def export_parameters(market: Market | PathLike, folder: PathLike) -> None:
    """Write a market of the paper's recipe in the csv layout of the authors' engine.

    That layout has no room for impact parameters, for the empirical clock, for zero waits (they
    join the fastest component) or for queues above 100 MES (they become 100, with a warning).

        qrjax.calibration.export_parameters("msft-2012", "for-the-authors-engine/")

    Args:
        market: A market, a model file or a preset's name.
        folder: It gets `qr_params/` and `daily_estimates/params.json`.
    """
    market = load(market)
    folder = Path(folder).expanduser()
    if market.projection.features or market.wide_spread_events or market.anchor:
        raise QrjaxError("The authors' layout holds only markets of the paper's recipe.")

    at_one_tick = market.start_books[market.start_books[:, 0] == 1]
    bids = in_units(at_one_tick[:, 1 : 1 + DEPTH], market.mes)
    asks = in_units(at_one_tick[:, 1 + DEPTH :], market.mes)
    books = {f"q_{level}": asks[:, level - 1] for level in range(DEPTH, 0, -1)}
    books |= {f"q_-{level}": bids[:, level - 1] for level in range(1, DEPTH + 1)}
    states = listed_states()
    waits = _state_columns(states) | {"average_dt": 1e9 * market.state_waits[states]}
    tables = {
        "event_probabilities.csv": _cell_table(market.probabilities, ["probability"]),
        "size_distrib.csv": _cell_table(market.sizes, _SIZE_COLUMNS),
        "delta_t_gmm.csv": _cell_table(_five_components(market), _MIXTURE_COLUMNS),
        "delta_t_exponential.csv": waits,
        _QUEUES_FILE: _queue_table(market),
        "random_lob.csv": books,
    }
    for name, table in tables.items():
        with atomic_path(folder / "qr_params" / name) as scratch:
            pd.DataFrame(table).to_csv(scratch, index=False, lineterminator="\n")

    params = {
        "median_event_sizes": dict(enumerate(market.mes, start=1)),
        "total_best_quantiles": np.quantile(bids[:, 0] + asks[:, 0], [0.2, 0.4, 0.6, 0.8]).tolist(),
    }
    with atomic_path(folder / _PARAMS_FILE) as scratch:
        scratch.write_text(json.dumps(params))


def _state_columns(states: Int64[np.ndarray, " rows"]) -> Table:
    return {
        "imbalance": (states % IMBALANCE_BINS - _ZERO_IMBALANCE) / _ZERO_IMBALANCE,
        "spread": 1 + states // IMBALANCE_BINS,
    }


def _cell_table(values: ByCell, columns: list[str]) -> Table:
    """Make a row for each listed state and each event that can happen in it."""
    listed = listed_states()
    rows, events = np.nonzero(possible_events(wide_spread_events=False)[listed])
    states = listed[rows]
    kind, level, side = np.array(EVENT_TYPES)[events].T
    names = np.where(events == ASK_CREATE, "Create_Ask", np.array(_EVENT_NAMES)[kind])
    cells = values[states, events].reshape(len(states), len(columns))
    return {
        **_state_columns(states),
        "event": names,
        "queue": side * level,
        "side": side,
        **dict(zip(columns, cells.T, strict=True)),
    }


def _queue_table(market: Market) -> Table:
    too_large = np.where(market.queue_sizes > _MAX_QUEUE, market.queue_probabilities, 0)
    share_cut = too_large.sum(1).max()
    if share_cut > 0.01:
        warn(
            f"The authors' layout stops at queues of {_MAX_QUEUE} MES. Up to {share_cut:.0%} of a "
            "level's queues are larger, and were written as that size."
        )
    levels = np.arange(DEPTH)
    probabilities = np.zeros((DEPTH, _MAX_QUEUE + 1))
    capped_sizes = np.minimum(market.queue_sizes, _MAX_QUEUE)
    np.add.at(probabilities, (levels[:, None], capped_sizes), market.queue_probabilities)
    return {"queue_level": levels + 1, **dict(zip(_QUEUE_COLUMNS, probabilities.T, strict=True))}


def _five_components(market: Market) -> Mixture:
    """Give the market's mixtures as the layout holds them, with the same mean waits."""
    mixtures = market.mixtures
    if mixtures.shape[2] != _COMPONENTS + 1:
        mixtures = fit_mixtures(market.wait_histograms, _COMPONENTS)
    five = mixtures[:, :, :_COMPONENTS].copy()
    zero_waits = mixtures[:, :, _COMPONENTS:, WEIGHT]
    is_fastest = np.arange(_COMPONENTS) == five[..., MEAN].argmin(-1, keepdims=True)
    five[..., WEIGHT] += np.where(is_fastest, zero_waits, 0)
    five[..., DEVIATION] = np.maximum(five[..., DEVIATION], 1e-6)
    return with_mean(five, market.mean_waits)


def import_parameters(
    folder: PathLike, *, tick: float = 0.01, price: float = 30.0, name: str | None = None
) -> Market:
    """Read a market that the authors' pipeline fitted.

    The mixtures' slow components are shifted so that each state keeps its mean wait. A state or a
    cell that the files leave out gets the average of those that they hold.

        market = qrjax.calibration.import_parameters("PFE/", tick=0.01, price=27)

    Args:
        folder: It holds `qr_params/` and `daily_estimates/params.json`.
        tick: In currency. The files do not give it.
        price: The bid at which paths start, in currency.
        name: What results call the market; by default the folder's name.

    Returns:
        The market, without feedback.
    """
    root = Path(folder).expanduser()
    if root.resolve().name == "qr_params":
        root = root.resolve().parent
    csvs = root / "qr_params"
    tick = arguments.positive("tick", tick)

    probabilities = _read_probabilities(csvs / "event_probabilities.csv")
    sizes = _read_cells(csvs / "size_distrib.csv", _SIZE_COLUMNS)
    sizes = np.where(np.isnan(sizes), np.nanmean(sizes, axis=(0, 1)), sizes)

    mixtures = _read_mixtures(csvs / "delta_t_gmm.csv", probabilities)
    state_waits = _read_state_waits(csvs / "delta_t_exponential.csv")
    mean_waits = mixture_mean(mixtures)
    mean_waits *= (state_waits / (probabilities * mean_waits).sum(1))[:, None]
    mixtures = with_mean(mixtures, mean_waits)
    histograms = mixture_histogram(mixtures)
    one_tick = slice(IMBALANCE_BINS)
    all_waits = np.einsum("se,seb->b", probabilities[one_tick], histograms[one_tick])

    return settled_market(
        name=str(name or root.resolve().name),
        tick=tick,
        price=round(arguments.number("price", price) / tick),
        probabilities=probabilities,
        sizes=sizes / sizes.sum(-1, keepdims=True),
        mean_waits=mean_waits,
        mixtures=mixtures,
        wait_histograms=histograms,
        queue_sizes=np.tile(np.arange(_MAX_QUEUE + 1), (DEPTH, 1)),
        queue_probabilities=_read_queues(csvs / _QUEUES_FILE),
        mes=_read_mes(root / _PARAMS_FILE),
        latency=find_latency(all_waits),
        provenance={"origin": "imported from the csv layout of the authors' engine"},
    )


def _read_probabilities(path: Path) -> Float64[np.ndarray, "42 events"]:
    possible = possible_events(wide_spread_events=False)
    probabilities = np.nan_to_num(_read_cells(path, ["probability"])[..., 0]) * possible
    for of_one_spread in np.split(np.arange(BASE_STATES), 2):
        given = probabilities[of_one_spread]
        missing = of_one_spread[given.sum(1) == 0]
        probabilities[missing] = given.sum(0) + 1e-9 * possible[missing]
    return probabilities / probabilities.sum(1, keepdims=True)


def _read_mixtures(path: Path, probabilities: Float64[np.ndarray, "42 events"]) -> Mixture:
    cells = _read_cells(path, _MIXTURE_COLUMNS)
    # Mixtures cannot be averaged, so a missing cell gets that of the likeliest event.
    likeliest = np.where(np.isnan(cells[..., 0]), -1, probabilities).argmax()
    cells = np.where(np.isnan(cells), cells.reshape(-1, len(_MIXTURE_COLUMNS))[likeliest], cells)
    mixtures = np.zeros((BASE_STATES, N_EVENTS, _COMPONENTS + 1, 3))  # the last is for zero waits
    mixtures[:, :, :_COMPONENTS] = cells.reshape(BASE_STATES, N_EVENTS, _COMPONENTS, 3)
    mixtures[..., WEIGHT] /= mixtures[..., WEIGHT].sum(-1, keepdims=True)
    return mixtures


def _read_state_waits(path: Path) -> Float64[np.ndarray, " 42"]:
    """Read the mean wait in each state, in seconds."""
    table = _read_columns(path, ["imbalance", "spread", "average_dt"])
    states = _states_of(table, path)
    nanoseconds = np.full(BASE_STATES, table["average_dt"].mean())
    nanoseconds[states] = table["average_dt"]
    nanoseconds[Projection().mirror[states]] = table["average_dt"]
    return 1e-9 * nanoseconds


def _read_queues(path: Path) -> Float64[np.ndarray, "levels 101"]:
    table = _read_columns(path, ["queue_level", *_QUEUE_COLUMNS])
    if sorted(table["queue_level"]) != [1, 2, 3, 4]:
        raise QrjaxError(f"{path} must have one row for each of the levels 1 to 4.")
    weights = np.column_stack([table[size] for size in _QUEUE_COLUMNS])
    weights = weights[table["queue_level"].argsort()]
    # A best queue is never empty, so those count as one MES.
    weights[0, 1] += weights[0, 0]
    weights[0, 0] = 0
    return weights / weights.sum(1, keepdims=True)


def _read_columns(path: Path, names: list[str], words: dict[str, int] | None = None) -> Table:
    columns = tuple(Column(name, name, NUMBER, words or {}) for name in names)
    table = SmallTable(path, TableKind(columns, harmless=".*"))
    return {column.name: table.numbers(column) for column in columns}


def _states_of(table: Table, path: Path) -> Int64[np.ndarray, " rows"]:
    imbalance = table["imbalance"]
    spread = table["spread"]
    if not ((imbalance >= 0) & (imbalance <= 1) & (spread >= 1)).all():
        raise QrjaxError(f"{path}: imbalances must lie from 0 to 1, and spreads be 1 or 2.")
    bins = _ZERO_IMBALANCE + np.rint(_ZERO_IMBALANCE * imbalance).astype(int)
    return np.where(spread > 1, IMBALANCE_BINS + bins, bins)


def _read_cells(path: Path, columns: list[str]) -> ByCell:
    """Read a file's values for every state and event, with their images, or NaN if it has none."""
    kinds = {name.lower(): min(index, CREATE) for index, name in enumerate(_EVENT_NAMES)}
    table = _read_columns(path, [*_CELL_COLUMNS, *columns], words=kinds)
    described = zip(table["event"], np.abs(table["queue"]), table["side"], strict=True)
    try:
        events = [EVENT_TYPES.index(kind_level_side) for kind_level_side in described]
    except ValueError:
        raise QrjaxError(
            f"{path} has a row whose event, queue and side do not go together."
        ) from None
    states = _states_of(table, path)
    mirrored_states = Projection().mirror[states]
    values = np.column_stack([table[name] for name in columns])

    cells = np.full((BASE_STATES, N_EVENTS, len(columns)), np.nan)
    # At zero imbalance both images are listed, and may differ by EM's noise. The bid's goes last.
    for row in np.argsort(-table["side"], kind="stable"):
        cells[states[row], events[row]] = values[row]
        cells[mirrored_states[row], MIRRORED_EVENTS[events[row]]] = values[row]
    return cells


def _read_mes(path: Path) -> tuple[int, ...]:
    try:
        sizes = json.loads(path.read_bytes())["median_event_sizes"]
        return tuple(int(sizes[str(level)]) for level in range(1, DEPTH + 1))
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise QrjaxError(
            f'{path} is missing or unreadable. It must hold {{"median_event_sizes": {{"1": ..., '
            '"4": ...}}, without which sizes cannot be turned into shares.'
        ) from error
