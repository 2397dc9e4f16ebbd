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

from jaxq.asymptotics.terms.cumulants import window
from jaxq.errors import AssumptionWarning, InputError
from jaxq.model import Measure, Queue, at_last_node, check_question, check_stable, checked_question, is_in_domain
from jaxq.numerics.special import log_difference
from jaxq.numerics.tracing import is_known, is_traced

R = TypeVar("R")


def evaluate(formula: Callable[[Any, Any], R], queue: Any, measure: Any) -> R:
    """`formula(queue, measure)` for a checked question, in the caller's precision.

    A traced parameter cannot be refused. Outside its domain it gives NaN, in the gradient too.
    """
    check_question(queue, measure)
    check_has_formula(queue)
    if not is_traced((queue, measure)):
        return in_callers_precision(lambda *question: formula(*checked_question(*question)), queue, measure)
    factor = _factor(queue, measure)
    # On the way in as well, since a branch that is not taken passes on a gradient of 0.
    question = jax.tree.map(lambda leaf: _poisoned(leaf, factor) if _is_real(leaf) else leaf, (queue, measure))
    return jax.tree.map(lambda leaf: leaf * factor, formula(*at_last_node(*question)))


def where_defined(result: R, *models: Any) -> R:
    return jax.tree.map(lambda leaf: leaf * _factor(*models), result) if is_traced(models) else result


def _is_real(leaf: Any) -> bool:
    return is_traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)


def _factor(*models: Any) -> Array:
    return jnp.where(is_in_domain(models), 1.0, jnp.nan)


@jax.custom_jvp
def _poisoned(value: Array, factor: Array) -> Array:
    """The value is left alone, so that no loop has to converge on NaN."""
    return value


_poisoned.defjvp(lambda primals, tangents: (primals[0], tangents[0] * primals[1].astype(tangents[0].dtype)))


def unless_overloaded(formula: Callable[[Any, Any], R], queue: Queue, measure: Measure, value: Any) -> R:
    """`value` where a traced load is 1 or more. There the formula is void, and passes on no gradient."""
    is_overloaded = (queue.mean_rate >= jnp.asarray(queue._capacities, float).min()) & jnp.logical_not(
        queue._stays_empty()
    )
    if not is_traced(is_overloaded) or not is_traced(queue):
        return formula(queue, measure)

    def guarded(leaf: Any) -> Any:
        return jnp.where(is_overloaded, jax.lax.stop_gradient(leaf), leaf) if is_traced(leaf) else leaf

    found = formula(*jax.tree.map(guarded, (queue, measure)))
    return jax.tree.map(lambda leaf: jnp.where(is_overloaded, value, leaf), found)


def check_has_formula(queue: Any) -> None:
    """A kind of traffic that states no terms would count by its mean rate alone."""
    if queue._is_pool and not queue._is_stationary:
        raise InputError("arrivals", "no formula covers a Trace", "Use estimate, which replays it")
    for part in queue._traffic.parts:
        window.find(part)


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
    if measure._has_horizon and not allows_horizon:
        raise InputError("at", "the only formula for a given time is for one heavy-tailed jump", "Use estimate")
    if is_known(queue.mean_rate >= queue.capacity):
        raise InputError(
            "capacity",
            "the large-buffer formula needs it above the mean rate",
            "Use estimate, which also answers for an overloaded queue",
        )
    if measure._is_strict and is_known(queue.buffer < math.inf):
        raise InputError(
            "buffer",
            f"the large-buffer formulas for {type(measure).__name__} are for an infinite one",
            "Use estimate, or leave the buffer out for an upper limit",
        )


def log_tail_by_jumps(log_excess: Callable[[Array], Array], queue: Queue, measure: Measure) -> Array:
    """One jump at any time before the horizon, given the rate at which jumps bring work beyond each size."""
    level, headroom = jnp.asarray(measure._level(queue)), queue.capacity - queue.mean_rate
    if not measure._has_horizon:
        return log_excess(level) - jnp.log(headroom)
    return log_difference(log_excess(level), log_excess(level + headroom * measure._horizon)) - jnp.log(headroom)


def warn(message: str) -> None:
    """An `AssumptionWarning` that points at the caller's own line."""
    package, frames = str(Path(__file__).parents[1]), 1
    frame = inspect.currentframe()
    while frame and frame.f_code.co_filename.startswith(package):
        frame, frames = frame.f_back, frames + 1
    warnings.warn(message, AssumptionWarning, stacklevel=frames)
