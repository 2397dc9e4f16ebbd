"""The verb `asymptotic`."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxq.asymptotics import fluid
from jaxq.asymptotics.evaluation import evaluate, is_known, warn
from jaxq.errors import check_choice
from jaxq.model.measures import LossRate, Measure
from jaxq.model.queues import Queue

_FORMULAS = {"large_buffer": fluid.log_large_buffer, "smooth": fluid.log_smooth}


def asymptotic(queue: Queue, measure: Measure, *, method: str = "large_buffer", log: bool = False) -> Array:
    """A formula for `measure`, as a JAX array. `jit`, `vmap` and `grad` work on every real parameter.

    The formulas are limits for large buffers, and at real sizes they can be far too low. Use `estimate` to decide.

    Args:
        queue: The queue.
        measure: What to compute.
        method: "large_buffer" is the published theorem. For on/off sources, with q = P(on for longer than
            buffer / (r_m − capacity)), the loss rate is Σ (r_m − capacity) Π C(n, m) q^m over the minimum overflow
            set. "smooth" sums over every overflowing m, so it has no holes just below the critical capacities.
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
        log_value = _FORMULAS[method](queue, measure)
        if not isinstance(measure, LossRate) and is_known(log_value > 1e-9):
            warn("The formula gives more than 1: the buffer is far too small for it. Use estimate.")
        return log_value if log else jnp.exp(log_value)

    return evaluate(formula, queue, measure)
