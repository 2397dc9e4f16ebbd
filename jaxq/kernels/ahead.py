"""Compiles a walk's kernels side by side, while the host prepares. Each would otherwise wait for its first call."""

import concurrent.futures
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxq.kernels import loop, weighing
from jaxq.kernels.twist import Coefficients, TwistTables
from jaxq.kernels.walk import Walk
from jaxq.numerics.compiling import compile_ahead, form_of

_begun: dict[Any, list[concurrent.futures.Future[Any]]] = {}


def begin_compiling(walk: Walk, tables: Callable[[], tuple[TwistTables, Coefficients]]) -> list[Any]:
    """For one batch on one device. The futures need only be waited for: an error comes again with the first call."""
    if (form := form_of(walk)) not in _begun:
        twists, coefficients = jax.device_put(tables())
        keys, bound = np.zeros((1, 2), np.uint32), np.zeros(loop.BATCH)
        first = loop.start, walk, twists, keys, np.zeros(loop.BATCH, np.int32)
        batch = _submitted(lambda: jax.eval_shape(*first))
        calls = (
            lambda paths: (loop.advance, walk, twists, keys, paths, bound, bound, 0.0),
            lambda paths: (weighing.outcome, walk, coefficients, paths, bound, bound),
            lambda _: first,
        )
        _begun[form] = [_submitted(lambda call=call: compile_ahead(*call(batch.result()))) for call in calls]
    return _begun[form]


def _submitted(function: Callable[..., Any]) -> concurrent.futures.Future[Any]:
    def in_64_bits() -> Any:
        with jax.enable_x64(True):
            return function()

    return _pool().submit(in_64_bits)


@functools.cache
def _pool() -> concurrent.futures.ThreadPoolExecutor:
    return concurrent.futures.ThreadPoolExecutor(3, thread_name_prefix="jaxq-compiling")
