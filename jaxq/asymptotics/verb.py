"""The verb `asymptotic`."""

import functools
import operator
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxq.asymptotics import levy_link, lindley, link, tandem
from jaxq.asymptotics.evaluation import evaluate, warn
from jaxq.asymptotics.many_sources import log_many_sources
from jaxq.asymptotics.smooth import log_smooth
from jaxq.errors import InputError, check_choice
from jaxq.model.base import is_known, is_traced
from jaxq.model.levy import levy_parts
from jaxq.model.measures import LossRate, Measure, is_loss, is_strict, level_of
from jaxq.model.questions import check_stable
from jaxq.model.queues import LindleyQueue, Link, Queue
from jaxq.model.tandem import TandemQueue


def _log_large_buffer(queue: Any, measure: Measure) -> Array:
    if is_known(queue._stays_empty()):
        level = jnp.asarray(level_of(queue, measure))
        return jnp.where((level <= 0) & (not is_loss(measure) and not is_strict(measure)), 0.0, -jnp.inf)
    if isinstance(queue, TandemQueue) or (isinstance(queue, Link) and levy_parts(queue.traffic)):
        log_value = (tandem if isinstance(queue, TandemQueue) else levy_link).log_large_buffer(queue, measure)
        # Jumps whose tail is traced count as heavy. If they are not, that formula would be far too low.
        is_heavy = functools.reduce(operator.or_, (part._is_heavy() for part in levy_parts(queue.traffic)))
        return jnp.where(is_heavy, log_value, log_smooth(queue, measure)) if is_traced(is_heavy) else log_value
    return (lindley if isinstance(queue, LindleyQueue) else link).log_large_buffer(queue, measure)


def _log_many_sources(queue: Queue, measure: Measure) -> Array:
    if is_known(queue.mean_rate >= queue.capacity):
        raise InputError("capacity", "the many-sources formula needs it above the mean rate", "Use estimate")
    return log_many_sources(queue, measure)


_FORMULAS: dict[str, Any] = {
    "large_buffer": _log_large_buffer,
    "smooth": log_smooth,
    "many_sources": _log_many_sources,
    "on_starts": link.log_at_on_starts,
    "poisson_limit": link.log_poisson_limit,
}


def asymptotic(queue: Queue, measure: Measure, *, method: str = "large_buffer", log: bool = False) -> Array:
    """A formula for `measure`, as a JAX array. `jit`, `vmap` and `grad` work on every real parameter.

    The formulas are limits, and at real sizes those for large buffers can be far too low. Use `estimate` to decide.

    Args:
        queue: The queue.
        measure: What to compute.
        method: "large_buffer" is the published theorem that covers the question. "smooth" is a rougher formula with
            a value for every queue, and no holes just below the critical capacities. "many_sources" is for links
            that overflow by many bursts at once, or by light-tailed ones. "on_starts" is the tail that a single
            source's on periods find when they begin. "poisson_limit" counts on/off sources as flows. The manual's
            page on formulas states each.
        log: Return the natural log, which does not underflow.

    Raises:
        InputError: If the theorem gives no number here. If it gives one that it does not prove, the result comes with
            an `AssumptionWarning`. Assumptions about traced values cannot be checked.

    Example:
        >>> import jaxq as jq
        >>> sources = jq.OnOff(jq.Pareto(alpha=1.3, minimum=1), jq.Exponential(mean=83.3), rate=2, count=10)
        >>> print(f"{jq.asymptotic(jq.FluidQueue(sources, capacity=5, buffer=1000), jq.Loss()):.1e}")
        3.6e-05
    """
    check_choice("method", method, _FORMULAS)

    def formula(queue: Any, measure: Measure) -> Array:
        check_stable(queue, measure)
        log_value = _FORMULAS[method](queue, measure)
        if not isinstance(measure, LossRate) and is_known(log_value > 1e-9):
            warn("The formula gives more than 1: the buffer or level is far too small for it. Use estimate.")
        return log_value if log else jnp.exp(log_value)

    return evaluate(formula, queue, measure)
