"""The name of a job's checkpoint, which is a hash of what the job holds.

Each value counts together with its place, such as `agent.strategy.threshold`, and a field that is
None does not count. So classes may be renamed, fields reordered and optional ones added, and stored
checkpoints are still found. A class has a say through two attributes:

- `_checkpoint_label` is a word that tells it from a class with the same fields, as a market maker
  from another strategy with a threshold. It is not inherited, and must never change. A test finds
  where one is missing.
- `_checkpoint_ignores` lists fields that change nothing that a checkpoint stores.

A user's code can read anything, so a job with a user's class is named by its traced code instead.
"""

import dataclasses
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

from qrjax.engine.advance import advance, start_path
from qrjax.engine.running.job import Job
from qrjax.engine.setup import Setup, has_user_classes
from qrjax.kernel.fingerprint import Code, digest
from qrjax.model.projection import Feature


def job_name(job: Job, stderr: float | None) -> str | None:
    """Hash all that decides a job's summary, but for its number of paths.

    It is None if a user's code calls back into Python, where anything may have changed.
    """
    batch = job.batch
    held: dict[str, object] = {
        "label": job.label,
        "seed": job.seed,
        "settings": job.settings,
        "stderr": stderr,
        "points": batch.points,
        "sharing": batch.sharing,
    }
    first = batch.first
    if has_user_classes(first, first.params):
        code = _traced_code(first)
        if code.opaque:
            return None
        held["code"] = code.text
        held["arrays"] = [*batch.leaves, *code.constants]
    else:
        held["setup"] = batch.stacked

    contents = dict(_contents(held, place=""))
    places = sorted(contents)
    return digest(" ".join(places), [contents[place] for place in places])


def class_label(cls: type) -> str | None:
    """The word by which checkpoints know a class, if its fields alone would not tell."""
    if issubclass(cls, Feature):
        return cls.__name__  # which is how model files know it too
    return vars(cls).get("_checkpoint_label")


def counted_fields(cls: type) -> list[str]:
    """The names of those fields of a dataclass that count toward a checkpoint's name."""
    ignored = getattr(cls, "_checkpoint_ignores", ())
    return [field.name for field in dataclasses.fields(cls) if field.name not in ignored]


def _contents(node: object, place: str) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the place and the value of each array, number, text and label in a tree."""
    if dataclasses.is_dataclass(node):
        yield from _contents(class_label(type(node)), place)
        for name in counted_fields(type(node)):
            yield from _contents(getattr(node, name), f"{place}.{name}")
    elif isinstance(node, tuple | list):
        names = getattr(node, "_fields", range(len(node)))
        yield from _contents(dict(zip(names, node, strict=True)), place)
    elif isinstance(node, dict):
        for key, child in node.items():
            yield from _contents(child, f"{place}.{key}")
    elif node is not None and not callable(node):  # a grid's view goes with the job's label
        array = np.asarray(node)
        if array.dtype == object:  # whose bytes are an address
            raise TypeError(f"A checkpoint cannot be named after a {type(node).__name__}.")
        yield place, array


def _traced_code(setup: Setup) -> Code:
    """Trace a path's start and its step."""
    key = (jnp.uint32(0), jnp.uint32(0))
    return Code.of(lambda setup: advance(setup, start_path(setup, key)), setup)
