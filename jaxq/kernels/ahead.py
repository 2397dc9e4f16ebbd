"""Compiles a walk's kernel while the host prepares. It would otherwise wait for its first call."""

import concurrent.futures
import functools
import threading
from collections.abc import Callable
from typing import Any

import jax

from jaxq.kernels import passages
from jaxq.numerics.compiling import compile_ahead

_begun: dict[Any, concurrent.futures.Future[Any]] = {}


def begin_compiling(
    walk: passages.DeviceWalk, arguments: Callable[[], tuple[Any, ...]]
) -> concurrent.futures.Future[Any]:
    """The future need only be waited for: an error comes again with the first call.

    This returns once the kernel is lowered. That holds the interpreter, so the host's work would only delay it.
    """

    def compile_it() -> None:
        with jax.enable_x64(True):
            compile_ahead(passages.run, arguments(), is_lowered.set)

    if (form := walk.form) not in _begun:
        is_lowered = threading.Event()
        _begun[form] = _pool().submit(compile_it)
        _begun[form].add_done_callback(lambda _: is_lowered.set())
        is_lowered.wait()
    return _begun[form]


@functools.cache
def _pool() -> concurrent.futures.ThreadPoolExecutor:
    return concurrent.futures.ThreadPoolExecutor(1, thread_name_prefix="jaxq-compiling")
