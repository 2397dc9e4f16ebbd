"""Rough formulas that have a value for every queue and measure, and are continuous in every parameter.

They steer searches and close series. Where a large-buffer theorem holds for heavy tails, they have the same limit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.asymptotics.cramer import exponent, on_grid
from jaxq.asymptotics.evaluation import at_each_level
from jaxq.asymptotics.leaning import all_ways
from jaxq.asymptotics.lindley import log_stop_loss
from jaxq.asymptotics.ways import Ways
from jaxq.model.base import Real
from jaxq.model.compiling import compiled
from jaxq.model.measures import Measure, has_infinite_buffer, is_loss, is_strict, level_of, loss_unit
from jaxq.model.queues import LindleyQueue, Queue
from jaxq.model.special import log_difference, log_sum, safe_log


class _Terms(NamedTuple):
    """Logs of the loss rate of a buffer, of P(it is full), and of what an infinite buffer adds to P(Q > its size)."""

    loss_rate: Array
    full: Array
    draining: Array


def log_smooth(queue: Queue, measure: Measure) -> Array:
    """In the shape of the measure's level."""
    if is_loss(measure):
        return _terms(queue, queue.buffer).loss_rate - jnp.log(loss_unit(queue, measure))
    levels = jnp.asarray(level_of(queue, measure), float)
    if not is_strict(measure):
        return jnp.where(levels <= 0, 0.0, jnp.minimum(_terms(queue, jnp.maximum(levels, 0.0)).full, 0.0))
    at_top = _terms(queue, jnp.where(has_infinite_buffer(queue), 1.0, queue.buffer))
    return at_each_level(
        lambda queue, level: _log_tail(_terms(queue, level), at_top, level, queue.buffer), queue, levels
    )


def log_smooth_tail(queue: Queue, level: float) -> float:
    """log P(Q > level) if the buffer were infinite. It is not held below 0, so it keeps falling at low levels."""
    return float(np.logaddexp(*jax.device_get(_terms(queue, level))[1:]))


@compiled
def _log_tail(terms: _Terms, at_top: _Terms, level: Array, buffer: Real) -> Array:
    draining = log_difference(terms.draining, jnp.where(buffer < jnp.inf, at_top.draining, -jnp.inf))
    return jnp.where(level >= buffer, -jnp.inf, jnp.minimum(log_sum(jnp.stack([terms.full, draining])), 0.0))


def _terms(queue: Any, level: Real) -> _Terms:
    headroom, level = jnp.asarray(queue.capacity - queue.mean_rate, float), jnp.asarray(level, float)
    if isinstance(queue, LindleyQueue):
        return _lindley_terms(queue, headroom, level)
    return _fluid_terms(all_ways(queue.traffic, headroom, level), headroom)


@compiled
def _fluid_terms(ways: Ways, headroom: Real) -> _Terms:
    # Work that would have been lost stays above the level until the headroom has drained it.
    return _Terms(ways.log_loss_rate(), ways.log_full(), _over(ways.log_loss_rate(), headroom))


@compiled
def _lindley_terms(queue: LindleyQueue, headroom: Real, level: Real) -> _Terms:
    """One large arrival, plus Kingman's term for many that are each under half the level."""
    theta = exponent(on_grid(queue.work, level / 2 + 2 * queue.mean_rate), on_grid(queue.drain))
    log_one = log_stop_loss(queue.work, level + queue.capacity)
    log_many = jnp.where(headroom > 0, -theta * level, 0.0)
    log_loss_rate = log_sum(jnp.stack([log_one, log_many + safe_log(jnp.minimum(jnp.abs(headroom), queue.mean_rate))]))
    log_full = log_sum(jnp.stack([queue.work.log_survival(level + queue.capacity), log_many]))
    return _Terms(jnp.minimum(log_loss_rate, jnp.log(queue.mean_rate)), log_full, _over(log_one, headroom))


def _over(log_rate: Array, headroom: Real) -> Array:
    """log of rate / headroom, for a stable queue. It must not level off near 1: closures rely on its differences."""
    return jnp.where(headroom > 0, log_rate - jnp.log(jnp.where(headroom > 0, headroom, 1.0)), -jnp.inf)
