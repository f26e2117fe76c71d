"""Blocks of paths as Dask tasks. A block depends on its lanes alone, so a lost one is rerun."""

import itertools
import os
import pickle
import threading
import warnings
from collections.abc import Generator, Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import jax

from qrjax._host.workers import in_order
from qrjax.engine.running.block import BlockRunner
from qrjax.engine.running.job import Job
from qrjax.engine.running.sizing import Hardware

_unpacking = threading.Lock()
_turns = itertools.count()


class Plan(NamedTuple):
    """What a worker needs to make a `BlockRunner`."""

    job: Job
    size: int
    backend: str | None


def hardware(client: Any) -> set[Hardware]:
    """That of the workers, whatever the client has."""
    return set(client.run(_own_hardware).values()) or {_own_hardware()}


def run_blocks(
    client: Any, plan: Plan, blocks: Iterable[range], threads: int
) -> Generator[tuple[range, Any], None, None]:
    import cloudpickle  # comes with Dask, and can send a class that was defined in a notebook

    # The job is a task, and not scattered data, so that it outlives the workers that hold it.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        packed = client.submit(bytes, cloudpickle.dumps(plan), pure=False)
    executor = client.get_executor(pure=False)
    yield from in_order(executor, _run_block, blocks, packed, ahead=4 * threads)


def _own_hardware() -> Hardware:
    return Hardware.of(_devices()[0])


def _devices() -> list[Any]:
    # By default JAX takes most of a GPU's memory at once, which leaves other workers none.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    return jax.local_devices()


def _run_block(lanes: range, packed: bytes) -> tuple[range, Any]:
    with _unpacking:
        devices = _devices()
        job, runner = _prepared(packed, devices[next(_turns) % len(devices)])
    return lanes, job.summarise(runner.run(lanes), lanes)


@lru_cache(maxsize=8)
def _prepared(packed: bytes, device: Any) -> tuple[Job, BlockRunner]:
    job, size, backend = pickle.loads(packed)
    return job, BlockRunner(job.batch, job.seed, size, device, backend)
