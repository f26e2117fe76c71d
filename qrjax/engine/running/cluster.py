"""Blocks of paths as Dask tasks. A block depends on its lanes alone, so a lost one is rerun."""

import itertools
import os
import pickle
import threading
import warnings
from collections.abc import Generator, Iterable
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import jax

from qrjax._host.workers import in_order
from qrjax.engine.running.block import BlockRunner
from qrjax.engine.running.job import Job
from qrjax.engine.running.sizing import Hardware

if TYPE_CHECKING:
    from distributed import Client

_unpacking = threading.Lock()
_turns = itertools.count()


class Plan(NamedTuple):
    """What a worker needs to make a `BlockRunner`."""

    job: Job
    size: int
    backend: str | None


def hardware(client: "Client") -> set[Hardware]:
    """Ask the workers for their hardware, which may differ from the client's."""
    return set(client.run(_own_hardware).values()) or {_own_hardware()}


def run_blocks(
    client: "Client", plan: Plan, blocks: Iterable[range], threads: int
) -> Generator[tuple[range, Any], None, None]:
    """Yield the lanes and the summary of each block, in order."""
    import cloudpickle  # comes with Dask, and can send a class that was defined in a notebook

    # The job is a task, and not scattered data, so that it outlives the workers that hold it.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        packed = client.submit(bytes, cloudpickle.dumps(plan), pure=False)
    executor = client.get_executor(pure=False)
    yield from in_order(executor, _run_block, blocks, packed, ahead=4 * threads)


def _own_hardware() -> Hardware:
    return Hardware.of(_devices()[0])


def _devices() -> list[jax.Device]:
    # By default JAX takes most of a GPU's memory at once, which leaves other workers none.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    return jax.local_devices()


def _run_block(lanes: range, packed: bytes) -> tuple[range, Any]:
    with _unpacking:
        devices = _devices()
        device = devices[next(_turns) % len(devices)]
        job, runner = _prepared(packed, device)
    return lanes, job.summarise(runner.run(lanes), lanes)


@lru_cache(maxsize=8)
def _prepared(packed: bytes, device: jax.Device) -> tuple[Job, BlockRunner]:
    plan = pickle.loads(packed)
    return plan.job, BlockRunner(plan.job.batch, plan.job.seed, plan.size, device, plan.backend)
