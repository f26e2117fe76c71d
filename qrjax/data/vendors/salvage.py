"""Rows outside the hours cannot refuse a file: those that cannot be read are left out."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from jaxtyping import Bool, Int

from qrjax.data.files.cells import Cells
from qrjax.data.hours import Hours
from qrjax.data.tally import Drop, SourceLog, Unreadable

T = TypeVar("T")

_MOST_TRIES = 400
"""In a batch. After that, a run of rows with a bad one in it is left out whole."""
_LEFT_OUT = "has rows outside the hours that are left out, since it"


def salvaged(
    parse: Callable[[Cells], T],
    cells: Cells,
    times: Callable[[], Int[np.ndarray, " n"]],
    hours: Hours,
    log: SourceLog,
) -> tuple[T | None, Bool[np.ndarray, " n"]]:
    """What `parse` gives for the rows that are kept, if any are, and which rows those are."""
    try:
        return parse(cells), np.ones(len(cells), bool)
    except Unreadable as error:
        if (kept := hours.holds(times())).all():
            raise
        fault = str(error).partition(". ")[0]
    if kept.any():
        parse(cells.only(kept))
    runs, tries = [np.flatnonzero(~kept)], 0
    while runs:  # the latest first, since they lead to the book with which the hours begin
        rows, tries = runs.pop(), tries + 1
        try:
            parse(cells.take(rows))
            kept[rows] = True
        except Unreadable:
            runs += np.array_split(rows, 2) if len(rows) > 1 and tries < _MOST_TRIES else []
    log.drop(Drop.OUTSIDE, np.count_nonzero(~kept))
    if not any(note.startswith(_LEFT_OUT) for note in log.notes):
        log.notes.append(f"{_LEFT_OUT} {fault}.")
    return parse(cells.only(kept)) if kept.any() else None, kept


def after_holes(kept: Bool[np.ndarray, " n"], ended_in_one: bool) -> Bool[np.ndarray, " kept"]:
    """Which of the `kept` rows follow one that was left out, here or at the last batch's end."""
    return np.append(ended_in_one, ~kept[:-1])[kept]
