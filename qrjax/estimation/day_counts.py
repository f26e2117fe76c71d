"""Counts over many days: each day's are computed once, in parallel, and kept on disk."""

import hashlib
import inspect
import zipfile
import zlib
from contextlib import suppress
from functools import cache, partial
from pathlib import Path

import numpy as np

from qrjax._host.files import atomic_path
from qrjax._host.workers import Scheduler
from qrjax.data import Dataset, Day
from qrjax.errors import QrjaxError
from qrjax.estimation.counts import Counts, count
from qrjax.estimation.observations import observe
from qrjax.estimation.over_days import over_days
from qrjax.model.events import ASK_TRADE, BID_TRADE
from qrjax.model.projection import Projection

FEWEST_EVENTS, FEWEST_TRADES = 1000, 10


def count_days(
    data: Dataset,
    projection: Projection,
    wide_spread_events: bool,
    scheduler: Scheduler = None,
    progress: bool = False,
) -> tuple[Counts, np.ndarray]:
    """The sum of every day's counts, and each day's `pace`. Few days are in memory at once."""
    # A user's feature may be edited between fits without changing its name, so it is not cached.
    built_in = all(type(f).__module__.startswith("qrjax.") for f in projection.features)
    folder = data.cache_folder / "counts" if built_in else None
    work = partial(_day_counts, folder, projection, data.mes, wide_spread_events)
    total, paces = None, []
    for counts in over_days("Counting", work, data, scheduler, progress):
        total = counts if total is None else total.plus(counts)
        paces.append(counts.pace)
    assert total is not None, "a dataset has at least one day"
    return total, np.array(paces)


def require_enough(counts: Counts, days: Dataset) -> None:
    events = int(counts.events.sum())
    trades = int(counts.events[:, [BID_TRADE, ASK_TRADE]].sum())
    if events < FEWEST_EVENTS or trades < FEWEST_TRADES or not counts.seconds.sum():
        raise QrjaxError(
            f"Too little data to fit: the model can use {events:,} events, {trades:,} of them "
            f"trades, over {counts.seconds.sum():,.0f} s ({days.account.events:,} were read; it "
            "keeps creates and events at a one-tick spread). It needs at least "
            f"{FEWEST_EVENTS:,} events and {FEWEST_TRADES} trades. Give more days, or a wider "
            "window with --hours."
        )


def _day_counts(
    folder: Path | None, projection: Projection, mes: tuple[int, ...], wide: bool, day: Day
) -> Counts:
    recipe = hashlib.sha256(repr((projection, mes, wide, _code_version())).encode()).hexdigest()
    path = folder / f"{day.key}-{recipe[:16]}.npz" if folder else None
    damage = (OSError, ValueError, EOFError, TypeError, zipfile.BadZipFile, zlib.error)
    if path:
        with suppress(*damage), np.load(path) as stored:
            return Counts(**stored)
    counts = count(observe(day.load(), projection, mes, wide), projection, mes)
    if path:
        with suppress(QrjaxError), atomic_path(path) as scratch:  # a full cache only costs time
            np.savez_compressed(scratch, **counts._asdict())
    return counts


@cache
def _code_version() -> str:
    """Any change to the model or to counting makes the stored counts stale."""
    model = Path(inspect.getfile(Projection)).parent
    files = [*(Path(inspect.getfile(x)) for x in (count, observe)), *sorted(model.rglob("*.py"))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
