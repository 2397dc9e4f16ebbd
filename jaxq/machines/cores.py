"""Spreads work over this machine's cores."""

import collections
import concurrent.futures
import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import jax

from jaxq.context import set_to

T = TypeVar("T")
R = TypeVar("R")
_is_over: contextvars.ContextVar[Callable[[], bool] | None] = contextvars.ContextVar("is_over", default=None)


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_every_core(
    function: Callable[[T], R], items: Iterable[T], is_over: Callable[[], bool] = bool, *, spare: int = 0
) -> Iterator[R]:
    """`map` in 64-bit mode, on a thread for each core. Kernels release the interpreter lock while they run.

    A call `is_abandoned` once nobody waits for its result, as after Ctrl-C, or the run `is_over`. A `spare` thread has
    a kernel ready for the core whose own thread waits for that lock.
    """
    abandoned = threading.Event()

    def call(item: T) -> R:
        with on_a_core(lambda: abandoned.is_set() or is_over()):
            return function(item)

    if (workers := core_count()) == 1:
        yield from map(call, items)
        return
    workers += spare
    pending: collections.deque[concurrent.futures.Future[R]] = collections.deque()
    try:
        for item in items:
            pending.append(_pool(workers).submit(call, item))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        abandoned.set()
        for future in pending:
            future.cancel()


@contextlib.contextmanager
def on_a_core(is_over: Callable[[], bool]) -> Iterator[None]:
    """For one thread's share of some work."""
    with set_to(_is_over, is_over), jax.enable_x64(True):
        yield


def is_on_a_core() -> bool:
    return _is_over.get() is not None


def is_abandoned() -> bool:
    """Whether a long call should give up."""
    return (_is_over.get() or bool)()


def stop_if_abandoned() -> None:
    if is_abandoned():
        raise concurrent.futures.CancelledError


@functools.cache
def _pool(workers: int) -> concurrent.futures.ThreadPoolExecutor:
    return concurrent.futures.ThreadPoolExecutor(workers, thread_name_prefix="jaxq")
