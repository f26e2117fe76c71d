"""Spreading work over threads or a Dask cluster without holding all of its results."""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from qrjax.errors import QrjaxError

T = TypeVar("T")

Scheduler = Any
"""A Dask scheduler's address, or a `distributed.Client`."""

_CONNECT_SECONDS = 10
_SECONDS_BETWEEN_LOOKS = 0.1

_stops: ContextVar[tuple[threading.Event, ...]] = ContextVar("stops", default=())
"""Of the pool that this thread works for, and of every pool around that one."""


class Stopped(BaseException):
    """What `KeyboardInterrupt` is to the main thread, which alone can receive that."""


class Threads(ThreadPoolExecutor):
    """A pool whose work stops when its `with` block is left by an exception, such as Ctrl-C.

    Tasks that have not begun are dropped. The others end at their next `raise_if_stopped`, and so
    do the tasks of any pool that they have opened.
    """

    def __init__(self, count: int) -> None:
        self._stop = threading.Event()
        super().__init__(count, initializer=_stops.set, initargs=((*_stops.get(), self._stop),))

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        if error_type is not None:
            self._stop.set()
        self.shutdown(cancel_futures=error_type is not None)


def is_stopped() -> bool:
    """Whether nobody wants this thread's result any more."""
    return any(stop.is_set() for stop in _stops.get())


def raise_if_stopped() -> None:
    """Work that can take more than a second in one of `Threads` calls this as it goes."""
    if is_stopped():
        raise Stopped


def in_background(function: Callable[..., T], *arguments: Any) -> Future[T]:
    """Start a call that cannot be interrupted, such as XLA's compiler, in a thread of its own."""
    thread = ThreadPoolExecutor(1)
    future = thread.submit(function, *arguments)
    thread.shutdown(wait=False)
    return future


def awaited(future: Future[T]) -> T:
    """Its result. A caller that is stopped meanwhile leaves the call to end by itself."""
    while wait([future], _SECONDS_BETWEEN_LOOKS).not_done:
        raise_if_stopped()
    return future.result()


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def dask_client(scheduler: Scheduler) -> Iterator[Any]:
    """The client that was given, or one for an address that is closed again afterwards."""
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
            client.wait_for_workers(1, timeout=6 * _CONNECT_SECONDS)
        except TimeoutError:
            raise QrjaxError(f"The cluster at {scheduler} has no worker. Start one.") from None
        yield client


@contextmanager
def executor_for(scheduler: Scheduler, threads: int) -> Iterator[Executor]:
    """The cluster's executor; or, with no scheduler, up to `threads` threads."""
    if scheduler is None:
        with Threads(min(threads, available_cores())) as pool:
            yield pool
    elif isinstance(scheduler, Executor):
        yield scheduler
    else:
        with dask_client(scheduler) as client:
            yield client.get_executor(pure=False)


def in_order(
    executor: Executor, function: Callable[..., T], items: Iterable[Any], *shared: Any, ahead: int
) -> Generator[T, None, None]:
    """`function(item, *shared)` for each item, with at most `ahead` under way or unread."""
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
