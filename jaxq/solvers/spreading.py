"""Moves a continuous law onto a lattice, in JAX."""

import jax.numpy as jnp
from jax import Array

from jaxq.model.base import Real
from jaxq.model.distribution import Distribution


def spread(law: Distribution, cell: Real, cells: int) -> Array:
    """P(K ≥ k) for k = 0 … cells, where K is X / cell moved to one of the two nearest integers with its mean kept.

    K is larger than X / cell in convex order. A queue's loss is convex in its steps, so it can only grow.
    """
    log_excess = jnp.maximum(law.log_excess_survival(cell * jnp.arange(cells + 1.0)), -1e30)
    at_least = law.mean / cell * jnp.exp(log_excess[:-1]) * -jnp.expm1(jnp.minimum(jnp.diff(log_excess), 0.0))
    return jnp.concatenate([jnp.ones(1, at_least.dtype), jnp.minimum(at_least, 1.0)])


def rising(at_least: Array) -> Array:
    """The transition matrix of i ↦ min(i + K, top), from P(K ≥ k). Reversed on both axes, it falls to 0 instead."""
    states = jnp.arange(len(at_least))
    distance = states[None, :] - states[:, None]
    exactly = jnp.append(jnp.maximum(-jnp.diff(at_least), 0.0), 0.0)
    return jnp.where(distance < 0, 0.0, jnp.where(states[None, :] == states[-1], at_least[distance], exactly[distance]))
