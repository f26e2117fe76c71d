"""All that only the checkpoints of earlier releases need.

Those were named after the classes of a setup, in order, and after its arrays. To keep them within
reach, a class that is renamed gets a line in `_OLD_CLASS_NAMES`.
"""

import dataclasses
from collections import namedtuple
from pathlib import Path

import jax
import numpy as np
from jaxtyping import PyTree

from qrjax.engine.running.job import Job
from qrjax.engine.setup import has_user_classes, node_classes
from qrjax.errors import warn
from qrjax.kernel.fingerprint import digest
from qrjax.model.next_event.order_flow import FromOrderFlow
from qrjax.model.parameters import Parameters

_OLD_CLASS_NAMES = {
    "FromTables": "EventLaw",
    "FromPulledTables": "PulledLaw",
    "EvenWeights": "WaitWeights",
    "QueueSizes": "QueueLaw",
}
_TERMS_LEFT_OUT = ("tick_value", "maker_fee", "taker_fee")


def old_name(job: Job, stderr: float | None) -> str | None:
    """The name that those releases gave a job's checkpoint, if it is sure to be this job's."""
    batch = job.batch
    setup = batch.stacked
    if has_user_classes(setup, setup.params):
        return None  # it was named by the traced code of that release's step

    def is_hashed(place: jax.tree_util.KeyPath) -> bool:
        return getattr(place[-1], "name", "") not in _TERMS_LEFT_OUT

    # The number of points showed only in the shapes of arrays, so sweeps of fees all had one name.
    leaves = zip(jax.tree.leaves_with_path(setup), batch.varies, strict=True)
    if batch.points > 1 and not any(varies and is_hashed(place) for (place, _), varies in leaves):
        return None

    projection = setup.params.projection
    old_setup = setup._replace(params=_old_parameters(setup.params))
    classes = [*node_classes(old_setup), *map(type, projection.features)]
    names = [_OLD_CLASS_NAMES.get(cls.__name__, cls.__name__) for cls in classes]
    words = [job.label, job.seed, stderr, projection, names, *job.settings]
    if batch.sharing != batch.points:
        words.append(batch.sharing)
    arrays = [leaf for place, leaf in jax.tree.leaves_with_path(old_setup) if is_hashed(place)]
    return digest(repr(words), arrays)


def _old_parameters(params: Parameters) -> PyTree:
    """Lay the parameters out as the first release that had each of their parts did."""
    fields = dict(vars(params))
    del fields["mean_trade"], fields["projection"]
    if params.fair_price is None:
        del fields["fair_price"], fields["law"]
    if params.time_of_day is None:
        del fields["time_of_day"]
    flow = params.events
    if isinstance(flow, FromOrderFlow):
        by_pair = np.stack(flow.types.context, axis=-1)
        context: PyTree = by_pair.reshape(*by_pair.shape[:-2], -1)
        pull: PyTree = flow.pull if flow.has_news else flow.pull.strength
        types = dataclasses.replace(flow.types, context=context)
        parts = vars(flow) | {"types": types, "pull": pull}
        del parts["reactions"], parts["leaps"]
        fields["events"] = namedtuple("FlowLaw", parts)(**parts)
    return namedtuple("Parameters", fields)(**fields)


def count_earlier_lanes(path: Path, stored: dict[str, np.ndarray]) -> int:
    """Count a checkpoint's first lanes that release 0.1.0 ran, and warn if there are any.

    That release did not note them, so all lanes of a file without the note are its own.
    """
    lanes = int(stored.get("earlier_lanes", stored["lanes"]))
    if lanes:
        warn(
            f"The first {lanes:,} paths in the checkpoint {path} come from an earlier release, in "
            "which paths began at an event and own orders had other effects. They are used as they "
            "are. Delete the file to run them again."
        )
    return lanes
