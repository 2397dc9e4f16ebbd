"""Sends the items of a job to the workers of a `concurrent.futures.Executor` or a Dask `Client`."""

import collections
import concurrent.futures
import contextlib
import contextvars
import dataclasses
import functools
import math
import os
import pickle
import reprlib
import time
from collections.abc import Callable, Iterator
from typing import Any

from jaxq import progress
from jaxq.context import set_to
from jaxq.errors import HostError, InputError
from jaxq.machines.cores import on_a_core

# A round trip takes a few hundredths of this.
_TASK_SECONDS = 0.25
# A short round is still cut into so many tasks, so that its last does not keep the other workers waiting for long.
_LEAST_TASKS = 8
_MOST_PENDING = 512
_PATIENCE = 10.0
_IMPORTED_BY = os.getpid()


@dataclasses.dataclass
class _InUse:
    """`seconds` is how long an item took in the latest task."""

    executor: concurrent.futures.Executor
    seconds: float = math.inf


_in_use: contextvars.ContextVar[_InUse | None] = contextvars.ContextVar("executor", default=None)


@contextlib.contextmanager
def using(executor: Any) -> Iterator[None]:
    """Inside the block, jobs go to the `executor`. It is left running. With None, nothing changes."""
    if executor is None:
        yield
        return
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    if not isinstance(executor, concurrent.futures.Executor):
        remedy = "Give a concurrent.futures.Executor, or distributed.Client(address)"
        raise InputError("executor", f"{reprlib.repr(executor)} is not one", remedy)
    with set_to(_in_use, _InUse(executor)):
        yield


@contextlib.contextmanager
def client_of(address: str, wait: float) -> Iterator[Any]:
    """A Dask `Client`, with any TLS that Dask's own configuration asks for."""
    import distributed

    if not 0 < wait < 1e6:
        raise InputError("--wait", f"{wait!r} is out of range", "Give a number of seconds above 0")
    try:
        client = distributed.Client(address, timeout=wait, set_as_default=False)
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        remedy = "Give the address that `dask scheduler` prints, such as tcp://node1:8786"
        raise InputError("--scheduler", f"no scheduler answers at {address} ({error})", remedy) from None
    with client:
        yield client


def is_in_use() -> bool:
    return _in_use.get() is not None


def done_in_order(job: Any, numbers: range, deadline: float, is_over: Callable[[], bool]) -> Iterator[Any]:
    """Which worker takes a task, and what becomes of those of a lost one, is the executor's business."""
    in_use, packed, taken = _in_use.get(), _packed(job), 0
    assert in_use is not None
    pending: collections.deque[concurrent.futures.Future[Any]] = collections.deque()
    # Until one task has come back, nothing is known of how long these items take.
    most_pending = _MOST_PENDING if job.is_coarse or in_use.seconds < math.inf else _LEAST_TASKS
    try:
        while pending or taken < len(numbers):
            while taken < len(numbers) and len(pending) < most_pending:
                size = 1 if job.is_coarse else min(_TASK_SECONDS / in_use.seconds, len(numbers) / _LEAST_TASKS)
                own = numbers[taken : (taken := taken + max(round(size), 1))]
                pending.append(_submitted(in_use.executor, packed, own, deadline - time.monotonic()))
            if not _has_ended(pending[0], is_over):
                return
            results, in_use.seconds = _result(pending.popleft())
            most_pending = _MOST_PENDING
            yield from results
    finally:
        for future in pending:
            future.cancel()


def _packed(job: Any) -> bytes:
    """Unlike pickle, cloudpickle also sends a user's functions, and classes that only their script defines."""
    import cloudpickle

    try:
        return cloudpickle.dumps(job)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        remedy = "Leave it out, or let your laws, sources and cost hold only plain data"
        raise InputError("executor", f"the question cannot be sent to a worker: {error}", remedy) from None


def _submitted(executor: concurrent.futures.Executor, *arguments: Any) -> concurrent.futures.Future[Any]:
    try:
        return executor.submit(_task, *arguments)
    except Exception as error:
        raise _lost(error) from error


def _has_ended(future: concurrent.futures.Future[Any], is_over: Callable[[], bool]) -> bool:
    began = time.monotonic()
    while not concurrent.futures.wait([future], timeout=0.1).done:
        if is_over():
            return False
        if time.monotonic() > began + _PATIENCE:
            progress.report("waiting for a worker")
    return True


def _result(future: concurrent.futures.Future[Any]) -> Any:
    try:
        return future.result()
    except InputError:
        raise
    except Exception as error:
        raise _lost(error) from error


def _lost(error: Exception) -> HostError:
    return HostError(
        f"The executor could not do a task: {type(error).__name__}: {error}. Check that it is running, and that each "
        "worker has this version of jaxq and enough memory. A checkpoint or a fleet can resume."
    )


def _task(packed: bytes, numbers: range, seconds: float) -> tuple[list[Any], float]:
    """Runs on a worker. Also gives the time that an item took, less any compiling."""
    if os.getpid() != _IMPORTED_BY:
        remedy = 'Give it mp_context=multiprocessing.get_context("spawn")'
        raise InputError("executor", "its workers are forks of this process, in which JAX would hang", remedy)
    deadline, results, least = time.monotonic() + seconds, [], math.inf
    with on_a_core(lambda: time.monotonic() > deadline):
        job = _unpacked(packed)
        for group in job.groups(numbers):
            began = time.perf_counter()
            results += job(group)
            least = min(least, (time.perf_counter() - began) / max(len(group), job.together))
    return results, least


# The tasks of one job share its tables.
_unpacked = functools.lru_cache(maxsize=4)(pickle.loads)
