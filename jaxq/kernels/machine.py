"""How kernels are compiled and spread over the machine."""

import collections
import concurrent.futures
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxq.model.compiling import compiled

T = TypeVar("T")
R = TypeVar("R")
_worker = threading.local()


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def kernel(function: Callable[..., R], **options: Any) -> Callable[..., R]:
    """`jax.jit` with the widest vectors, and fully optimised whatever the environment says."""
    return compiled(function, {"xla_cpu_prefer_vector_width": 512, "xla_backend_optimization_level": 3}, **options)


def as_one_loop(function: Callable[..., R], *arguments: Any) -> R:
    """Calls `function`, asking XLA to compile all of it into one native function on a CPU.

    XLA's CPU runtime otherwise dispatches each operation of a loop body on its own, which costs more than the step
    does unless there are a thousand lanes. The function must not scatter or sort.
    """
    if not on_cpu():
        return function(*arguments)

    # XLA in JAX 0.10 aborts if such a function has an argument that it never reads, so this one reads them all.
    @jax.jit
    def reading_everything(*arguments: Any) -> tuple[R, list[jax.Array]]:
        return function(*arguments), [leaf.ravel()[0] for leaf in jax.tree.leaves(arguments) if leaf.size]

    results = set_xla_metadata(reading_everything(*arguments), xla_cpu_small_call="true", inlineable="false")
    return jax.lax.optimization_barrier(results)[0]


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
