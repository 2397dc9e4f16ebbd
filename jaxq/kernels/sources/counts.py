"""How many sources or flows are on at time 0: a binomial or Poisson number N.

A twist may be *biased*: it then draws N with its chance times the excess (N − x)⁺ over a `threshold` x.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxq.numerics.xla import as_one_loop, on_cpu

NO_THRESHOLD = -1.0
# Rounding may leave the sum of a law's terms short of 1, but by far less than this.
_ALMOST_ALL = 1 - 1e-9
# For log 0: its exponential is 0, even over the least chance that a float can hold.
_LOG_NEVER = -1e4


def log_excess(number: Array | np.ndarray, threshold: Any) -> Array:
    excess = (number - threshold).astype(jnp.float32)
    return jnp.where(excess > 0, jnp.log(jnp.abs(excess)), _LOG_NEVER).astype(float)


def binomial_count(log_ways: Any, threshold: Any, chance: Array, is_biased: Array, exponential: Array) -> Array:
    """One for each lane. `log_ways` has log C(n, k) for each k."""
    # From the top down, so that the sums keep the digits of the upper tail.
    number = np.arange(len(log_ways) - 1.0, -1.0, -1.0)[:, None]
    logs = log_ways[::-1, None] + number * jnp.log(chance / (1 - chance))[None]
    logs += jnp.where(is_biased[None], log_excess(number, threshold), 0.0)
    tails = _running_sums(jnp.exp((logs - logs.max(0, keepdims=True)).astype(jnp.float32)))
    return (tails[:-1] >= tails[-1:] * jnp.exp(-exponential)[None]).sum(0, dtype=jnp.int32)


def poisson_count(
    room: int, threshold: Any, mean: Array, is_biased: Array, log_total: Array, exponential: Array
) -> Array:
    """One for each lane, or `room` if that is less. The `log_total` of the terms is given, so no count hangs on it."""
    number = np.arange(float(room))[:, None]
    terms = jnp.exp(number * jnp.log(mean)[None] - (mean + log_total)[None] - special.gammaln(number + 1))
    below = _running_sums(
        jnp.where(is_biased[None], jnp.where(number > threshold, terms * (number - threshold), 0), terms)
    )
    return (below <= jnp.minimum(-jnp.expm1(-exponential.astype(float)), _ALMOST_ALL)[None]).sum(0, dtype=jnp.int32)


def _running_sums(terms: Array) -> Array:
    if not on_cpu():
        return jnp.cumsum(terms.astype(float), 0)

    def in_turn(terms: Array) -> Array:
        return lax.scan(lambda last, term: (last + term.astype(float),) * 2, jnp.zeros(terms.shape[1]), terms)[1]

    return as_one_loop(in_turn, terms)
