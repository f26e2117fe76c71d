"""What each ingredient of the anchored recipe buys: python benchmarks/ablation.py [NAME ...]

Each market is fitted to its even blocks with one ingredient left out, and judged on its odd ones.
It needs the vendors' samples, and about half a minute for each cell.
"""

import dataclasses
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
from common import header, row, sample

import qrjax
from qrjax.calibration.anchoring import correction, dynamics, recipe
from qrjax.calibration.order_flow import clustering, news, sizes
from qrjax.calibration.order_flow.sample import Sample
from qrjax.data import open_days
from qrjax.market.anchor import Spells
from qrjax.model.next_event.history import EVEN, LAST_MIRROR, NO_EVENT, ODD
from qrjax.model.next_event.order_flow import BUCKETS, SWEEP, WHOLE

PATHS = 64
FARTHEST = 5.0


@contextmanager
def changed(name: str, change: Callable[[Any], Any], module: Any) -> Iterator[None]:
    """A step of the recipe with its result changed."""
    step = getattr(module, name)

    def instead(*arguments: Any) -> Any:
        return change(step(*arguments))

    with patch.object(module, name, instead):
        yield


def without_inputs(even: slice, odd: slice) -> AbstractContextManager[None]:
    def blind(events: Sample) -> Sample:
        tables = [np.array(x) for x in events.inputs[:2]]
        tables[0][even] = tables[1][odd] = 0
        return events._replace(inputs=events.inputs._replace(even=tables[0], odd=tables[1]))

    return changed("describe_events", blind, recipe)


def without_last_event(events: Sample) -> Sample:
    return events._replace(contexts=NO_EVENT + len(LAST_MIRROR) * (events.books.spread > 1))


@contextmanager
def blind_sizes() -> Iterator[None]:
    def plain(parts: sizes.Parts) -> sizes.Parts:
        return parts._replace(queue=0 * parts.queue + 2**30, column=0 * parts.column - 1)

    def for_every_queue(tables: dict[str, Any]) -> dict[str, Any]:
        return tables | {"sizes": tables["sizes"][:, :, -1:].repeat(BUCKETS, 2)}

    with changed("_cut_into_parts", plain, sizes), changed("fit_sizes", for_every_queue, recipe):
        yield


def without_sequels(tables: dict[str, Any]) -> dict[str, Any]:
    laws = tables["sizes"]
    laws[..., WHOLE], laws[..., SWEEP:] = laws[..., WHOLE:].sum(-1), 0
    return tables


def without_waits(slow: Any) -> Any:
    return slow._replace(tables={name: 0 * x for name, x in slow.tables.items()})


def without_size_news(tables: dict[str, Any]) -> dict[str, Any]:
    return tables | {"size_news": 0 * tables["size_news"]}


def without_agitation(_: clustering.Clustering, spells: Spells, *__: float) -> Spells:
    return dataclasses.replace(spells, agitation=0.0)


_RECENT = slice(EVEN.index("recent trades"), None), slice(ODD.index("recent pressure"), None)

LEFT_OUT: dict[str, Callable[[], AbstractContextManager[Any]]] = {
    "Nothing": nullcontext,
    "Sizes that know the book": blind_sizes,
    "Sweeps and remainders": partial(changed, "fit_sizes", without_sequels, recipe),
    "Queues' own sizes": partial(without_inputs, slice(4), slice(4)),
    "The last event": partial(changed, "describe_events", without_last_event, recipe),
    "Recent events": partial(without_inputs, *_RECENT),
    "Waits that depend on those": partial(changed, "fit_slow_waits", without_waits, recipe),
    "Clustering": partial(patch.object, clustering.Clustering, "of", lambda *_: None),
    "Larger steps in busy spells": partial(
        patch.object, clustering.Clustering, "agitated", without_agitation
    ),
    "Leaps": partial(changed, "fit_leaps", np.zeros_like, recipe),
    "Tuning the responses to trades": partial(
        patch.object, dynamics.Responses, "with_more_news", lambda _, flow, more: flow
    ),
    "Tuning the habits of trades": partial(
        patch.object, dynamics.HabitTuning, "step", lambda _, flow, *__: flow
    ),
    "Tuning the pauses": partial(patch.object, dynamics, "with_pauses", lambda market, **_: market),
    "The news of sizes": partial(changed, "fit_news", without_size_news, recipe),
    "Shrinking and levelling the forecast": partial(
        patch.multiple, news, _FORECAST_SHARE=1, _FORECAST_LIMIT=100
    ),
    "Correction": partial(patch.object, correction._Problem, "_gauss_newton", lambda _, x, *__: x),
}


def judged(name: str) -> str:
    """Lines that differ, the lines' mean distance in half-widths of their bands, and likelihood."""
    even, odd = (open_days(sample(name), blocks=half) for half in ("even", "odd"))
    validation = qrjax.validate(qrjax.fit(even, recipe="anchored"), odd, PATHS)
    scores = [x for x in validation.statistics.values() if x.verdict != "too little data"]
    distances = [abs(x.real - x.simulated) / ((x.high - x.low) / 2 + 1e-12) for x in scores]
    differing = sum(x.verdict == "differs" for x in scores)
    distance = np.nanmean(np.minimum(distances, FARTHEST))
    return f"{differing} | {distance:.2f} | {validation.log_likelihood:.3f}"


def main() -> None:
    warnings.simplefilter("ignore", qrjax.QrjaxWarning)
    names = sys.argv[1:] or ["MSFT", "600961", "601825"]
    columns = ("lines that differ", "distance", "log-likelihood an event")
    header("Left out", *(f"{name}: {x}" for name in names for x in columns))
    for ingredient, leave_out in LEFT_OUT.items():
        with leave_out():
            row(ingredient, *map(judged, names))


if __name__ == "__main__":
    main()
