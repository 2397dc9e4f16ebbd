"""Solves a formula for a size, with optax."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxq.asymptotics.guide import GUIDES, guide_for
from jaxq.dimensioning.axis import Axis, Bracket
from jaxq.model.base import Real
from jaxq.model.compiling import compiled

_MOST_STEPS = 100
_CLOSE = 1e-5
# Where a formula is exactly 0 its log is held here, so that differences of logs stay finite.
LEAST_LOG = -1e9


@compiled
def log_formula(axis: Axis, log_size: Real) -> tuple[Array, Array]:
    """The log of the axis's formula, and its slope in the log of the size."""

    def at(log_size: Array) -> Array:
        return jnp.maximum(GUIDES[axis.guide](*axis.at(jnp.exp(log_size))), LEAST_LOG)

    return jax.jvp(at, (jnp.asarray(log_size),), (jnp.ones_like(log_size),))


def steered(axis: Axis, log_target: float, bracket: Bracket) -> tuple[Axis, float]:
    """The axis with the formula that suits the queue near its target, and the log of that formula's size."""
    log_size = solve_formula(axis, log_target, bracket)
    guide = guide_for(*axis.at(math.exp(log_size)))
    if guide == axis.guide:
        return axis, log_size
    axis = dataclasses.replace(axis, guide=guide)
    return axis, solve_formula(axis, log_target, bracket, log_size)


def solve_formula(axis: Axis, log_target: float, bracket: Bracket, start: float | None = None) -> float:
    """The log of the size at which the formula meets `log_target`, or the nearer end of the bracket.

    Polyak's step on |log formula − log target| is Newton's. The formula has plateaus between its critical rates, so
    a step that leaves the bracket is replaced by bisection.
    """
    low, high = bracket
    log_size = jnp.asarray(start if start is not None and low < start < high else (low + high) / 2)
    state = _OPTIMISER.init(log_size)
    for _ in range(_MOST_STEPS):
        value, slope = map(float, log_formula(axis, float(log_size)))
        gap = value - log_target
        low, high = (float(log_size), high) if gap > 0 else (low, float(log_size))
        if abs(gap) < _CLOSE or high - low < _CLOSE:
            break
        log_size, state = _descend(log_size, state, gap, slope, low, high)
    return float(log_size)


_OPTIMISER = optax.polyak_sgd(max_learning_rate=1e12, eps=1e-300)


@compiled
def _descend(
    log_size: Array, state: optax.OptState, gap: float, slope: float, low: float, high: float
) -> tuple[Array, optax.OptState]:
    update, state = _OPTIMISER.update(jnp.sign(gap) * slope, state, log_size, value=jnp.abs(gap))
    moved = optax.apply_updates(log_size, update)
    # Far into an exponential tail Newton's steps are safe but short, so there too bisection is faster.
    return lax.select((low < moved) & (moved < high) & (jnp.abs(gap) < 100), moved, (low + high) / 2), state
