"""The verb `asymptotic`."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxq.asymptotics.evaluation import evaluate, unless_overloaded, warn
from jaxq.asymptotics.large_buffer import bursts, levy, lindley, tandem
from jaxq.asymptotics.many_sources import log_many_sources
from jaxq.asymptotics.smooth import log_smooth
from jaxq.errors import InputError, check_choice
from jaxq.model import (
    LindleyQueue,
    Link,
    Measure,
    Queue,
    Registry,
    ServerPool,
    TandemQueue,
    ceiling_of,
    check_stable,
    in_its_units,
)
from jaxq.numerics.tracing import is_known, is_traced
from jaxq.units import Dimension

# Formulas use the first for what cannot happen.
_LOG_NEVER, _LOG_LEAST_FLOAT32 = -9e3, math.log(1.18e-38)
large_buffer = Registry[Array]("queue", "no large-buffer formula covers {}", "Use estimate")
large_buffer.register(LindleyQueue)(lindley.log_large_buffer)
large_buffer.register(TandemQueue)(tandem.log_large_buffer)
large_buffer.register(Link)(levy.log_large_buffer)
large_buffer.register(ServerPool)(log_smooth)


def _log_large_buffer(queue: Queue, measure: Measure) -> Array:
    if is_known(queue._stays_empty()) and not measure._counts_service:
        level = jnp.asarray(measure._level(queue))
        return jnp.where((level <= 0) & (not measure._is_loss and not measure._is_strict), 0.0, -jnp.inf)
    log_value, is_heavy = large_buffer(queue, measure), queue._traffic._levy.is_heavy
    # Jumps whose tail is traced count as heavy. If they are not, that formula would be far too low.
    return jnp.where(is_heavy, log_value, log_smooth(queue, measure)) if is_traced(is_heavy) else log_value


def _log_many_sources(queue: Queue, measure: Measure) -> Array:
    if is_known(queue.mean_rate >= queue.capacity):
        raise InputError("capacity", "the many-sources formula needs it above the mean rate", "Use estimate")
    return log_many_sources(queue, measure)


_FORMULAS: dict[str, Any] = {
    "large_buffer": _log_large_buffer,
    "smooth": log_smooth,
    "many_sources": _log_many_sources,
    "on_starts": bursts.log_at_on_starts,
    "poisson_limit": bursts.log_poisson_limit,
}


@in_its_units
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

    Returns:
        The value, at most 1, or its log, in the shape of the measure's level and in the caller's precision.

    Raises:
        InputError: If the theorem gives no number here. If it gives one that it does not prove, the result comes with
            an `AssumptionWarning`. Traced values cannot be refused: an overloaded queue then gives 1, or for
            `LossRate` its mean rate, and a parameter outside its domain gives NaN.

    Example:
        >>> import jaxq as jq
        >>> sources = jq.OnOff(jq.Pareto(alpha=1.3, minimum=1), jq.Exponential(mean=83.3), rate=2, count=10)
        >>> print(f"{jq.asymptotic(jq.FluidQueue(sources, capacity=5, buffer=1000), jq.Loss()):.1e}")
        3.6e-05
    """
    check_choice("method", method, _FORMULAS)

    def log_formula(queue: Any, measure: Measure) -> Array:
        if queue._is_pool and method not in ("large_buffer", "smooth"):
            raise InputError("method", "a pool has one formula", "Leave it out")
        check_stable(queue, measure)
        log_value = _FORMULAS[method](queue, measure)
        log_ceiling = jnp.log(ceiling_of(queue, measure))
        if is_known(log_value > log_ceiling + 1e-9):
            most = "1" if measure._dimension == Dimension.NONE else "the mean rate"
            warn(f"The formula gives more than {most}: the buffer or level is far too small for it. Use estimate.")
        return jnp.minimum(log_value, log_ceiling)

    def formula(queue: Any, measure: Measure) -> Array:
        is_smooth = method == "smooth" or queue._is_pool
        if is_smooth and (measure._is_loss or measure._has_horizon or is_known(queue._is_limited)):
            log_value = log_formula(queue, measure)
        else:
            log_value = unless_overloaded(log_formula, queue, measure, jnp.log(ceiling_of(queue, measure)))
        if is_float32 and not log and is_known(jnp.any((log_value > _LOG_NEVER) & (log_value < _LOG_LEAST_FLOAT32))):
            warn("The value is too small for float32, which gives 0. Use log=True, or turn on jax_enable_x64.")
        return log_value if log else jnp.exp(log_value)

    is_float32 = jnp.result_type(float) == jnp.float32
    return evaluate(formula, queue, measure)
