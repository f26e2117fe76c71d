"""Whether the clock is fine enough, and the tick large enough, for the model."""

import math
from collections.abc import Iterator

from qrjax._host.display import listing
from qrjax._host.inputs.arguments import show_duration
from qrjax.data.hours import SECOND, day_name
from qrjax.data.options import tick_name
from qrjax.data.reading.cache import DayPiece
from qrjax.data.reading.continuation import Read

_LARGE_TICK_SHARE = 0.75
"""A large-tick asset spends at least this share of the time at a spread of one tick."""
_TELLING_EVENTS = 1_000
_TELLING_MOMENTS = 100
_COARSE_CLOCK = 1_000
"""In ns. From here on the waits of exactly one step outnumber those at the latency's mode."""
_SPREADSHEET_CLOCK = 10_000
"""What is left of a Databento time in 15 digits, and of a LOBSTER time in 10."""


def the_clock_step(reads: list[Read], notes: list[str]) -> int:
    """The coarsest of the sources' clocks in nanoseconds, or 0 if all can measure latency."""
    names: dict[int, set[str]] = {}
    for read in reads:
        if step := _coarse_step(read.reading.parts):
            names.setdefault(step, set()).add(read.name)
    for step in sorted(names):
        note = (
            f"The clock of {listing(names[step])} has steps of {show_duration(step / SECOND)}, so "
            "latency cannot be measured from it, and trades within one step may merge."
        )
        if step == _SPREADSHEET_CLOCK:
            note += (
                f" A spreadsheet saves times rounded to {step:,} ns: if these were saved from one, "
                "use the vendor's original."
            )
        notes.append(note)
    return max(names, default=0)


def _coarse_step(parts: list[DayPiece]) -> int:
    step = math.gcd(*(part.time_step for part in parts))
    telling = (
        sum(part.moments for part in parts) >= _TELLING_MOMENTS
        or sum(part.events for part in parts) >= _TELLING_EVENTS
    )
    return step if telling and step >= _COARSE_CLOCK else 0


def coarser_grids(parts: list[DayPiece], tick: int) -> Iterator[str]:
    """Where the tick is too fine, every other level is empty and no spread is one tick."""
    coarse = [part for part in parts if part.coarsest_step > 1]
    if not coarse:
        return
    is_whole = all(part.price_step > 1 for part in coarse)
    yield (
        f"{'On' if is_whole else 'In part of'} {listing({day_name(x.day) for x in coarse})} every "
        f"best quote is a multiple of {tick_name(coarse[0].coarsest_step * tick)}, but the tick is "
        f"{tick_name(tick)}. If the tick size changed, fit each period alone, by its files or with "
        "--hours. Otherwise correct --tick."
    )


def wide_spreads(parts: list[DayPiece], tick: int) -> Iterator[str]:
    if not is_large_tick(parts):
        yield (
            f"This is not a large-tick asset: the spread is one tick ({tick_name(tick)}) only "
            f"{_tight_share(parts):.0%} of the time. The model is made for those in which it "
            "nearly always is, so check the fit with `qrjax validate`."
        )


def is_large_tick(parts: list[DayPiece]) -> bool:
    return _tight_share(parts) >= _LARGE_TICK_SHARE


def _tight_share(parts: list[DayPiece]) -> float:
    total = sum(part.open_ns for part in parts)
    return sum(part.tight_ns for part in parts) / total if total else 1.0
