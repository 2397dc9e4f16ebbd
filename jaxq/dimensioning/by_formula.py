"""The verb `dimension_by_formula`."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxq.asymptotics.evaluation import check_has_formula, in_callers_precision, where_defined
from jaxq.asymptotics.surrogate import SURROGATES
from jaxq.dimensioning.problem.axis import Axis
from jaxq.dimensioning.problem.constraints import checked_problem
from jaxq.dimensioning.problem.ranges import bracket_of, check_reachable, is_open_ended, most_load
from jaxq.dimensioning.surrogate.roots import traced_solution
from jaxq.errors import InputError, TargetError, check_choice
from jaxq.model import MOST_SOURCES, Measure, Queue, in_its_units
from jaxq.numerics.compiling import compiled
from jaxq.numerics.tracing import Real, is_known, is_traced


@in_its_units
def dimension_by_formula(
    queue: Queue,
    measure: Measure,
    target: Real,
    *,
    vary: str = "capacity",
    method: str = "smooth",
    buffer_delay: Real | None = None,
) -> Array:
    """The size at which a formula meets `target`, as a JAX array. `jit`, `vmap` and `grad` work on every parameter.

    Nothing is simulated, so the size is only as good as the formula, which can be far too optimistic. Use this to
    sweep or screen many links, and `dimension` to decide.

    Args:
        queue: The queue. Its value of the size that varies is ignored.
        measure: What the target is for.
        target: The most that `measure` may be.
        vary: One size, named as for `dimension`. A count of sources or servers is not rounded.
        method: "smooth" or "many_sources", as for `asymptotic`.
        buffer_delay: Keep the buffer at this time multiplied by the capacity.

    Returns:
        The size, in the caller's precision.

    Raises:
        TargetError: If no size meets the target. With traced arguments the result is then infinite, or 0 for a load.

    Example:
        >>> import jax, jax.numpy as jnp, jaxq as jq
        >>> sources = jq.OnOff(jq.Pareto(alpha=1.3, minimum=1), jq.Exponential(mean=83.3), rate=2, count=10)
        >>> capacity = lambda buffer: jq.dimension_by_formula(jq.FluidQueue(sources, 1, buffer), jq.Loss(), 1e-9)
        >>> print(jax.vmap(capacity)(jnp.array([10.0, 1000.0])).round(1))
        [12.3  9.3]
    """
    check_choice("method", method, SURROGATES)
    if not isinstance(vary, str) or isinstance(measure, list | tuple):
        raise InputError("vary", "a formula is solved for one size and one target", "Use dimension for several")

    check_has_formula(queue)

    def size(queue: Any, measure: Any, target: Any, buffer_delay: Any) -> Array:
        problem = checked_problem(queue, measure, target, vary, None, buffer_delay)
        if (dependent := problem.dependent(0)) is None:
            raise InputError("vary", f"no {vary} lowers this measure", 'Use vary="capacity" or "level"')
        most = MOST_SOURCES * (dependent.kind == "count")
        axis = dataclasses.replace(problem.axis(problem.setup, 0, dependent), surrogate=method, most=most)
        if not is_traced(axis):
            check_reachable(axis)
        value = _solved(axis)
        if is_known(value == (0.0 if dependent.is_load else jnp.inf)):
            raise TargetError("target", f"the formula meets it at no {vary}", "Vary another size, or use dimension")
        return value

    return where_defined(in_callers_precision(size, queue, measure, target, buffer_delay), queue._traffic, measure)


@compiled
def _solved(axis: Axis) -> Array:
    bracket = bracket_of(axis)
    log_size = traced_solution(axis, bracket)
    is_out = log_size >= bracket.high
    value = axis.value(jnp.exp(log_size))
    if axis.variable.is_load:
        return jnp.where(is_out | ~(most_load(axis) > 0), 0.0, value)
    # A capacity at the peak rate, or a level at the top of the buffer, meets any target.
    return jnp.where(is_out & is_open_ended(axis), jnp.inf, value)
