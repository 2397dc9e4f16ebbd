"""Spreads work over this machine's cores."""

import collections
import concurrent.futures
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import jax

T = TypeVar("T")
R = TypeVar("R")
_worker = threading.local()


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_every_core(function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """`map` in 64-bit mode, on a thread for each core. Kernels release the interpreter lock while they run."""

    abandoned = threading.Event()

    def call(item: T) -> R:
        _worker.abandoned = abandoned
        with jax.enable_x64(True):
            return function(item)

    workers = core_count()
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


def stop_if_abandoned() -> None:
    """Ends a long call under `on_every_core` whose result nobody waits for, as after Ctrl-C."""
    if _worker.abandoned.is_set():
        raise concurrent.futures.CancelledError


@functools.cache
def _pool(workers: int) -> concurrent.futures.ThreadPoolExecutor:
    return concurrent.futures.ThreadPoolExecutor(workers, thread_name_prefix="jaxq")
