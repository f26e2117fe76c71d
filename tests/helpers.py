from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np

from qrjax.engine.running.batch import Batch
from qrjax.engine.running.driver import Run
from qrjax.engine.running.job import Job
from qrjax.kernel import compiled
from qrjax.model.book import Book


def book(bid_price, ask_price, bids, asks):
    return jax.tree.map(jnp.int32, Book(bid_price, ask_price, tuple(bids), tuple(asks)))


def plain(tree):
    return jax.tree.map(lambda x: np.asarray(x).tolist(), tree)


def run_block(setup, paths=16, seed=0):
    """The finished paths of one block, through the compiled code that studies use."""
    job = Job("test", Batch.of([setup]), paths, seed, lambda paths, lanes: paths)
    ((_, result),) = Run(job, {"block_size": max(paths, 64)})
    return result


def assert_within(estimate, expected, errors=4):
    value, stderr = estimate
    assert abs(value - expected) < errors * stderr, f"{value} ± {stderr} is not {expected}"


def assert_agree(a, b, errors=4):
    assert_within((a[0] - b[0], np.hypot(a[1], b[1])), 0, errors)


@contextmanager
def compilations():
    """The names of what XLA compiles, and "kernel" for each that is compiled or loaded."""
    names, load = [], compiled.MachineCode

    def note(event, seconds, **details):
        names.extend([details.get("fun_name")] * (event.endswith("backend_compile_duration")))

    jax.monitoring.register_event_duration_secs_listener(note)
    compiled.MachineCode = lambda code: names.append("kernel") or load(code)
    try:
        yield names
    finally:
        compiled.MachineCode = load
        jax.monitoring.unregister_event_duration_listener(note)
