"""Rows outside the hours cannot refuse a file: those that cannot be read are left out.

An auction's rows often have no price, or a crossed book. The sound rows around them are still
needed, since they lead to the book with which the hours begin.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Int

from qrjax.data.files.cells import Cells
from qrjax.data.hours import Hours
from qrjax.data.tally import Drop, SourceLog, Unreadable

T = TypeVar("T")

_MOST_TRIES = 400
"""After this many tries in a batch, a run of rows with a bad one in it is left out whole."""
_LEFT_OUT = "has rows outside the hours that are left out, since it"


class Salvage(NamedTuple, Generic[T]):
    parsed: T | None
    """What the rows that are kept give, or None if no row is."""
    kept: Bool[np.ndarray, " n"]


def salvage(
    parse: Callable[[Cells], T],
    cells: Cells,
    times: Callable[[], Int[np.ndarray, " n"]],
    hours: Hours,
    log: SourceLog,
) -> Salvage[T]:
    """Parse a batch. Only if that fails are its `times` read, to see which rows may be left out."""
    try:
        return Salvage(parse(cells), np.ones(len(cells), bool))
    except Unreadable as error:
        kept = hours.holds(times())
        if kept.all():
            raise
        cause = str(error).partition(". ")[0]
    if kept.any():
        parse(cells.only(kept))  # a bad row within the hours does refuse the file

    # Halve each run of rows until it can be read, the latest first since it matters most.
    runs = [np.flatnonzero(~kept)]
    tries = 0
    while runs:
        rows = runs.pop()
        tries += 1
        try:
            parse(cells.take(rows))
            kept[rows] = True
        except Unreadable:
            if len(rows) > 1 and tries < _MOST_TRIES:
                runs += np.array_split(rows, 2)

    log.drop(Drop.OUTSIDE, np.count_nonzero(~kept))
    if not any(note.startswith(_LEFT_OUT) for note in log.notes):
        log.notes.append(f"{_LEFT_OUT} {cause}.")
    return Salvage(parse(cells.only(kept)) if kept.any() else None, kept)


def after_holes(kept: Bool[np.ndarray, " n"], ended_in_one: bool) -> Bool[np.ndarray, " kept"]:
    """Which of the `kept` rows follow one that was left out, here or at the last batch's end."""
    return np.append(ended_in_one, ~kept[:-1])[kept]
