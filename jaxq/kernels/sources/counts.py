"""How many sources or flows are on at time 0: a binomial or Poisson number, given that it is at least `least`."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxq.numerics.xla import as_one_loop, on_cpu

# Rounding may leave the sum of a law's terms short of 1, but by far less than this.
_ALMOST_ALL = 1 - 1e-9


def binomial_count(log_ways: Array | np.ndarray, chance: Array, least: Array, exponential: Array) -> Array:
    """One for each lane. `log_ways` has log C(n, k) for each k."""
    # From the top down, so that the sums keep the digits of the upper tail.
    number = np.arange(len(log_ways) - 1.0, -1.0, -1.0)[:, None]
    logs = log_ways[::-1, None] + number * jnp.log(chance / (1 - chance))[None]
    logs = jnp.where(number >= least[None], logs, -jnp.inf)
    tails = _running_sums(jnp.exp((logs - logs.max(0, keepdims=True)).astype(jnp.float32)))
    return (tails[:-1] >= tails[-1:] * jnp.exp(-exponential)[None]).sum(0, dtype=jnp.int32)


def poisson_count(room: int, mean: Array, least: Array, log_tail: Array, exponential: Array) -> Array:
    """One for each lane, or `room` if that is less. `log_tail` is log P(N ≥ least), so the room changes no count."""
    number = np.arange(float(room))[:, None]
    logs = number * jnp.log(mean)[None] - (mean + log_tail)[None] - special.gammaln(number + 1)
    below = _running_sums(jnp.where(number >= least[None], jnp.exp(logs), 0.0))
    return (below <= jnp.minimum(-jnp.expm1(-exponential.astype(float)), _ALMOST_ALL)[None]).sum(0, dtype=jnp.int32)


def _running_sums(terms: Array) -> Array:
    if not on_cpu():
        return jnp.cumsum(terms.astype(float), 0)

    def in_turn(terms: Array) -> Array:
        return lax.scan(lambda last, term: (last + term.astype(float),) * 2, jnp.zeros(terms.shape[1]), terms)[1]

    return as_one_loop(in_turn, terms)
