"""Markets in the csv layout of the authors' C++ engine (github.com/SaadSouilmi/Queue-Reactive).

A folder holds `qr_params/*.csv` and `daily_estimates/params.json`. The files list imbalances from
0 to 1 only; the rest are their mirror images.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from qrjax._host.files import PathLike, atomic_path
from qrjax._host.inputs import arguments
from qrjax.data.user_tables.columns import NUMBER, Column, TableKind
from qrjax.data.user_tables.small_tables import SmallTable
from qrjax.errors import QrjaxError, warn
from qrjax.estimation.distributions import possible_events
from qrjax.estimation.stationary_state import settled
from qrjax.estimation.waiting_times import (
    find_latency,
    fit_mixtures,
    mixture_histogram,
)
from qrjax.market.loading import load
from qrjax.market.market import Market
from qrjax.model.events import CREATE, DEPTH, EVENT_TYPES, MAX_SIZE, N_EVENTS
from qrjax.model.next_event.clocks import mixture_mean, with_mean
from qrjax.model.projection import BASE_STATES, IMBALANCE_BINS, Projection

_COMPONENTS, _MAX_QUEUE = 5, 100
_NAMES = ("Add", "Cancel", "Trade", "Create_Bid", "Create_Ask")
_CELL = ["imbalance", "spread", "event", "queue", "side"]
_SIZES = [str(size) for size in range(1, MAX_SIZE + 1)]
_QUEUES = [str(size) for size in range(_MAX_QUEUE + 1)]
_MIXTURE = [f"{name}_{j}" for j in range(1, _COMPONENTS + 1) for name in ("w", "mu", "sig")]
_PARAMS = Path("daily_estimates", "params.json")


def export_parameters(market: Market | PathLike, folder: PathLike) -> None:
    """Write a market of the paper's recipe in the csv layout of the authors' engine.

    That layout has no room for impact parameters, for the empirical clock, for zero waits (they
    join the fastest component) or for queues above 100 MES (they become 100, with a warning).

    Args:
        market: A market, a model file or a preset's name.
        folder: It gets `qr_params/` and `daily_estimates/params.json`.
    """
    market, folder = load(market), Path(folder).expanduser()
    possible = possible_events(False)
    if market.projection.features or market.wide_spread_events or market.anchor:
        raise QrjaxError("The authors' layout holds only markets of the paper's recipe.")
    states = np.flatnonzero(np.arange(BASE_STATES) % IMBALANCE_BINS >= 10)
    imbalance, spread = (states % IMBALANCE_BINS - 10) / 10, 1 + states // IMBALANCE_BINS
    rows, events = np.nonzero(possible[states])
    kind, level, side = np.array(EVENT_TYPES)[events].T
    names = np.array(_NAMES)[kind + ((kind == CREATE) & (side > 0))]
    keys = dict(zip(_CELL, (imbalance[rows], spread[rows], names, side * level, side), strict=True))

    def by_cell(table: np.ndarray, columns: list[str]) -> dict[str, np.ndarray]:
        values = table[states[rows], events].reshape(len(rows), -1)
        return keys | dict(zip(columns, values.T, strict=True))

    distributions = zip(market.queue_sizes, market.queue_probabilities, strict=True)
    queues = np.array(
        [np.bincount(np.minimum(x, _MAX_QUEUE), p, _MAX_QUEUE + 1) for x, p in distributions]
    )
    if (
        cut := (market.queue_probabilities * (market.queue_sizes > _MAX_QUEUE)).sum(1).max()
    ) > 0.01:
        warn(
            f"The authors' layout stops at queues of {_MAX_QUEUE} MES. Up to {cut:.0%} of a "
            "level's queues are larger, and were written as that size."
        )
    books = -(-market.start_books[market.start_books[:, 0] == 1, 1:] // np.tile(market.mes, 2))
    waits = 1e9 * market.state_waits[states]
    tables = {
        "event_probabilities": by_cell(market.probabilities, ["probability"]),
        "size_distrib": by_cell(market.sizes, _SIZES),
        "delta_t_gmm": by_cell(_five_components(market), _MIXTURE),
        "delta_t_exponential": {"imbalance": imbalance, "spread": spread, "average_dt": waits},
        f"invariant_distributions_qmax{_MAX_QUEUE}": {"queue_level": np.arange(1, DEPTH + 1)}
        | dict(zip(_QUEUES, queues.T, strict=True)),
        "random_lob": {f"q_{i}": books[:, DEPTH + i - 1] for i in (4, 3, 2, 1)}
        | {f"q_-{i}": books[:, i - 1] for i in (1, 2, 3, 4)},
    }
    for name, columns in tables.items():
        with atomic_path(folder / "qr_params" / f"{name}.csv") as scratch:
            pd.DataFrame(columns).to_csv(scratch, index=False, lineterminator="\n")
    quantiles = np.quantile(books[:, 0] + books[:, DEPTH], [0.2, 0.4, 0.6, 0.8]).tolist()
    params = {
        "median_event_sizes": dict(enumerate(market.mes, 1)),
        "total_best_quantiles": quantiles,
    }
    with atomic_path(folder / _PARAMS) as scratch:
        scratch.write_text(json.dumps(params))


def import_parameters(
    folder: PathLike, *, tick: float = 0.01, price: float = 30.0, name: str | None = None
) -> Market:
    """Read a market that the authors' pipeline fitted.

    The mixtures' slow components are shifted so that each state keeps its mean wait. A state or a
    cell that the files leave out gets the average of those that they hold.

    Args:
        folder: It holds `qr_params/` and `daily_estimates/params.json`.
        tick: In currency. The files do not give it.
        price: The bid at which paths start, in currency.
        name: What results call the market; by default the folder's name.

    Returns:
        The market, without feedback.
    """
    folder = Path(folder).expanduser()
    root = folder.resolve().parent if folder.resolve().name == "qr_params" else folder
    csvs, tick = root / "qr_params", arguments.positive("tick", tick)
    probabilities = np.nan_to_num(_cells(csvs / "event_probabilities.csv", ["probability"])[..., 0])
    probabilities *= (possible := possible_events(False))
    for half in np.split(np.arange(BASE_STATES), 2):
        unseen = half[probabilities[half].sum(1) == 0]
        probabilities[unseen] = probabilities[half].sum(0) + 1e-9 * possible[unseen]
    probabilities /= probabilities.sum(1, keepdims=True)

    sizes = _cells(csvs / "size_distrib.csv", _SIZES)
    sizes = np.where(np.isnan(sizes), np.nanmean(sizes, (0, 1)), sizes)
    mixtures = _cells(csvs / "delta_t_gmm.csv", _MIXTURE)
    busiest = np.where(np.isnan(mixtures[..., 0]), -1, probabilities).argmax()
    mixtures = np.where(np.isnan(mixtures), mixtures.reshape(-1, len(_MIXTURE))[busiest], mixtures)
    mixtures = np.pad(mixtures, [(0, 0), (0, 0), (0, 3)]).reshape(BASE_STATES, N_EVENTS, -1, 3)
    mixtures[..., 0] /= mixtures[..., 0].sum(-1, keepdims=True)

    waits = _read_columns(csvs / "delta_t_exponential.csv", ["imbalance", "spread", "average_dt"])
    state_waits, states = np.full(BASE_STATES, waits["average_dt"].mean()), _states(waits, csvs)
    state_waits[states] = state_waits[Projection().mirror[states]] = waits["average_dt"]
    means = mixture_mean(mixtures)
    means *= (1e-9 * state_waits / (probabilities * means).sum(1))[:, None]
    mixtures = with_mean(mixtures, means)
    histograms = mixture_histogram(mixtures)

    path = csvs / f"invariant_distributions_qmax{_MAX_QUEUE}.csv"
    levels = _read_columns(path, ["queue_level", *_QUEUES])
    if sorted(levels["queue_level"]) != [1, 2, 3, 4]:
        raise QrjaxError(f"{path} must have one row for each of the levels 1 to 4.")
    queues = np.column_stack([levels[size] for size in _QUEUES])[levels["queue_level"].argsort()]
    queues[0, :2] = 0, queues[0, :2].sum()
    return settled(
        name=str(name or root.resolve().name),
        tick=tick,
        price=round(arguments.number("price", price) / tick),
        mes=_read_mes(root / _PARAMS),
        probabilities=probabilities,
        sizes=sizes / sizes.sum(-1, keepdims=True),
        mean_waits=means,
        mixtures=mixtures,
        wait_histograms=histograms,
        queue_sizes=np.tile(np.arange(_MAX_QUEUE + 1), (DEPTH, 1)),
        queue_probabilities=queues / queues.sum(1, keepdims=True),
        latency=find_latency(np.einsum("se,seb->b", probabilities[:21], histograms[:21])),
        provenance={"origin": "imported from the csv layout of the authors' engine"},
    )


def _five_components(market: Market) -> np.ndarray:
    mixtures = market.mixtures
    if mixtures.shape[2] != _COMPONENTS + 1:
        mixtures = fit_mixtures(market.wait_histograms, _COMPONENTS)
    five = mixtures[:, :, :-1].copy()
    five[..., 0] += mixtures[:, :, -1:, 0] * (
        np.arange(_COMPONENTS) == five[..., 1].argmin(-1)[..., None]
    )
    five[..., 2] = np.maximum(five[..., 2], 1e-6)
    return with_mean(five, market.mean_waits)


def _read_columns(
    path: Path, names: list[str], words: dict[str, int] | None = None
) -> dict[str, np.ndarray]:
    columns = tuple(Column(name, name, NUMBER, words or {}) for name in names)
    table = SmallTable(path, TableKind(columns, harmless=".*"))
    return {column.name: table.numbers(column) for column in columns}


def _states(table: dict[str, np.ndarray], where: Path) -> np.ndarray:
    if not ((table["imbalance"] >= 0) & (table["imbalance"] <= 1) & (table["spread"] >= 1)).all():
        raise QrjaxError(f"{where}: imbalances must lie from 0 to 1, and spreads be 1 or 2.")
    return (
        np.rint(10 * table["imbalance"]).astype(int) + 10 + IMBALANCE_BINS * (table["spread"] > 1)
    )


def _cells(path: Path, columns: list[str]) -> np.ndarray:
    """A file's values for every state and event, mirror images included; NaN where it has none."""
    codes = {name.lower(): min(code, CREATE) for code, name in enumerate(_NAMES)}
    table = _read_columns(path, [*_CELL, *columns], words=codes)
    described = zip(table["event"], np.abs(table["queue"]), table["side"], strict=True)
    try:
        events = np.array([EVENT_TYPES.index(event) for event in described])
    except ValueError:
        raise QrjaxError(
            f"{path} has a row whose event, queue and side do not go together."
        ) from None
    states, values = _states(table, path), np.column_stack([table[name] for name in columns])
    cells = np.full((BASE_STATES, N_EVENTS, len(columns)), np.nan)
    # At zero imbalance both images are listed, and may differ by EM's noise: the bid's stands.
    first = np.argsort(-(events % 2), kind="stable")
    for state, event, value in zip(states[first], events[first], values[first], strict=True):
        cells[state, event] = cells[Projection().mirror[state], event ^ 1] = value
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
