"""What the differentiable verbs share: their precision, and how they speak of assumptions."""

import inspect
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.errors import AssumptionWarning, InputError
from jaxq.model.base import is_known, is_traced
from jaxq.model.measures import Measure, at_last_node, has_horizon, horizon_of, is_strict, level_of
from jaxq.model.questions import check_question, check_stable, checked_question
from jaxq.model.queues import Queue, trace_of
from jaxq.model.special import log_difference

R = TypeVar("R")


def evaluate(formula: Callable[[Any, Any], R], queue: Any, measure: Any) -> R:
    """`formula(queue, measure)` for a checked question, in the caller's precision."""
    check_question(queue, measure)
    check_has_formula(queue)
    checked = at_last_node if is_traced((queue, measure)) else checked_question
    return in_callers_precision(lambda *question: formula(*checked(*question)), queue, measure)


def check_has_formula(queue: Any) -> None:
    if trace_of(queue):
        raise InputError("traffic", "no formula covers a Trace", "Use estimate, which replays it exactly")


def in_callers_precision(function: Callable[..., R], *arguments: Any) -> R:
    """Plain numbers are worked in 64 bits and then rounded."""
    if is_traced(arguments):
        return function(*arguments)
    with jax.enable_x64(True), jax.core.eval_context():
        result = jax.tree.map(np.asarray, function(*arguments))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=float), result)


def at_each_level(formula: Callable[[Any, Array], Array], queue: Queue, levels: Array) -> Array:
    """For a formula that takes one level."""
    if levels.ndim == 0:
        return formula(queue, levels)
    if is_traced((queue, levels)):
        return jax.lax.map(lambda level: formula(queue, level), levels)
    # Outside a trace, a loop reuses what is already compiled.
    return jnp.asarray([formula(queue, level) for level in levels])


def check_covered(queue: Queue, measure: Measure, *, allows_horizon: bool = False) -> None:
    """Refuses what no large-buffer theorem covers."""
    check_stable(queue, measure)
    if has_horizon(measure) and not allows_horizon:
        raise InputError("at", "the only formula for a given time is for one heavy-tailed jump", "Use estimate")
    if is_known(queue.mean_rate >= queue.capacity):
        raise InputError(
            "capacity",
            "the large-buffer formula needs it above the mean rate",
            "Use estimate, which also answers for an overloaded queue",
        )
    if is_strict(measure) and is_known(queue.buffer < math.inf):
        raise InputError(
            "buffer",
            f"the large-buffer formulas for {type(measure).__name__} are for an infinite one",
            "Use estimate, or leave the buffer out for an upper limit",
        )


def log_tail_by_jumps(log_excess: Callable[[Array], Array], queue: Queue, measure: Measure) -> Array:
    """One jump at any time before the horizon, given the rate at which jumps bring work beyond each size."""
    level, headroom = jnp.asarray(level_of(queue, measure)), queue.capacity - queue.mean_rate
    if not has_horizon(measure):
        return log_excess(level) - jnp.log(headroom)
    return log_difference(log_excess(level), log_excess(level + headroom * horizon_of(measure))) - jnp.log(headroom)


def warn(message: str) -> None:
    """An `AssumptionWarning` that points at the caller's own line."""
    package, frames = str(Path(__file__).parents[1]), 1
    frame = inspect.currentframe()
    while frame and frame.f_code.co_filename.startswith(package):
        frame, frames = frame.f_back, frames + 1
    warnings.warn(message, AssumptionWarning, stacklevel=frames)
