"""Spreading work over threads or a Dask cluster without holding all of its results."""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, TypeVar

from qrjax.errors import QrjaxError

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")

Scheduler = Any
"""A Dask scheduler's address, or a `distributed.Client`."""

_CONNECT_SECONDS = 10
_FIRST_WORKER_SECONDS = 60
_POLL_SECONDS = 0.1

_stops: ContextVar[tuple[threading.Event, ...]] = ContextVar("stops", default=())
"""The events that stop this thread: that of its pool, and that of every pool around that one."""
_share_of_cores: ContextVar[int | None] = ContextVar("share_of_cores", default=None)


class Stopped(BaseException):
    """Ends a task in a pool, as `KeyboardInterrupt` ends the main thread, which alone gets it."""


class Threads(ThreadPoolExecutor):
    """A pool whose work stops when its `with` block is left by an exception, such as Ctrl-C.

    Tasks that have not begun are dropped. The others end at their next `raise_if_stopped`, and so
    do the tasks of any pool that they have opened.
    """

    def __init__(self, count: int) -> None:
        self._stop = threading.Event()
        stops = (*_stops.get(), self._stop)
        cores = _share_of_cores.get()

        def inherit() -> None:
            _stops.set(stops)
            _share_of_cores.set(cores)

        super().__init__(count, initializer=inherit)

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        has_failed = error_type is not None
        if has_failed:
            self._stop.set()
        self.shutdown(cancel_futures=has_failed)


def is_stopped() -> bool:
    """Say whether nobody wants this thread's result any more."""
    return any(stop.is_set() for stop in _stops.get())


def raise_if_stopped() -> None:
    """Let a task in `Threads` be stopped. One that can take over a second calls this as it goes."""
    if is_stopped():
        raise Stopped


def in_background(function: Callable[..., T], *arguments: object) -> Future[T]:
    """Start a call that cannot be interrupted, such as XLA's compiler, in a thread of its own."""
    thread = ThreadPoolExecutor(1)
    future = thread.submit(function, *arguments)
    thread.shutdown(wait=False)
    return future


def awaited(future: Future[T]) -> T:
    """Wait for a result. A caller that is stopped meanwhile leaves the call to end by itself."""
    while wait([future], _POLL_SECONDS).not_done:
        raise_if_stopped()
    return future.result()


def available_cores() -> int:
    """Count the cores that this work may run on, which can be fewer than the machine has."""
    if share := _share_of_cores.get():
        return share
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def on_cores(count: int) -> Iterator[None]:
    """Leave only so many cores available to the work within, since other threads have the rest."""
    before = _share_of_cores.set(count)
    try:
        yield
    finally:
        _share_of_cores.reset(before)


@contextmanager
def dask_client(scheduler: Scheduler) -> Iterator["Client"]:
    """Yield the client that was given, or connect to an address and disconnect afterwards."""
    if hasattr(scheduler, "get_executor"):
        yield scheduler
        return
    if not isinstance(scheduler, str) or not scheduler.strip():
        raise QrjaxError(f"scheduler must be an address or a Dask client, not {scheduler!r:.60}.")
    try:
        from distributed import Client
    except ImportError:
        raise QrjaxError('A cluster needs Dask: install qrjax with its "cluster" extra.') from None
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, ImportError) as error:
        raise QrjaxError(
            f"Cannot reach a Dask scheduler at {scheduler!r} ({error}). Check that it runs, and "
            "write its address as tcp://HOST:PORT."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_FIRST_WORKER_SECONDS)
        except TimeoutError:
            raise QrjaxError(f"The cluster at {scheduler} has no worker. Start one.") from None
        yield client


@contextmanager
def executor_for(scheduler: Scheduler, threads: int) -> Iterator[Executor]:
    """Yield the cluster's executor, or without a scheduler a pool of up to `threads` threads."""
    if scheduler is None:
        with Threads(min(threads, available_cores())) as pool:
            yield pool
    elif isinstance(scheduler, Executor):
        yield scheduler
    else:
        with dask_client(scheduler) as client:
            yield client.get_executor(pure=False)


def in_order(
    executor: Executor,
    function: Callable[..., T],
    items: Iterable[object],
    *shared: object,
    ahead: int,
) -> Generator[T, None, None]:
    """Yield `function(item, *shared)` for each item, with at most `ahead` under way or unread."""
    waiting: deque[Future[T]] = deque()
    try:
        for item in items:
            waiting.append(executor.submit(function, item, *shared))
            if len(waiting) >= ahead:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        for future in waiting:
            future.cancel()
