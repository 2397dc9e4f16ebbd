"""Rough formulas that have a value for every queue and measure, and are continuous in every parameter.

They steer searches and close series. Where a large-buffer theorem holds for heavy tails, they have the same limit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.asymptotics.cramer import ROUGH_CELLS, exponent, on_grid
from jaxq.asymptotics.evaluation import at_each_level
from jaxq.asymptotics.leaning import all_ways
from jaxq.asymptotics.levy import log_jump_excess, log_many_jumps
from jaxq.asymptotics.lindley import log_stop_loss
from jaxq.asymptotics.tandem import gap_of, stretch
from jaxq.asymptotics.ways import Ways
from jaxq.model.base import Real
from jaxq.model.compiling import compiled
from jaxq.model.levy import levy_parts
from jaxq.model.measures import (
    Measure,
    has_horizon,
    has_infinite_buffer,
    horizon_of,
    is_loss,
    is_strict,
    level_of,
    loss_unit,
)
from jaxq.model.queues import LindleyQueue, Link, Queue
from jaxq.model.special import log_difference, log_sum, safe_log
from jaxq.model.tandem import TandemQueue
from jaxq.model.traffic import Traffic


class _Terms(NamedTuple):
    """Logs of the loss rate of a buffer, of P(it is full), and of what an infinite buffer adds to P(Q > its size)."""

    loss_rate: Array
    full: Array
    draining: Array


def log_smooth(queue: Queue, measure: Measure) -> Array:
    """In the shape of the measure's level."""
    if is_loss(measure):
        return _log_over(_terms(queue, queue.buffer).loss_rate, loss_unit(queue, measure))
    levels = jnp.asarray(level_of(queue, measure), float)
    if not is_strict(measure) and not (isinstance(queue, Link) and levy_parts(queue.traffic)):
        return jnp.where(levels <= 0, 0.0, jnp.minimum(_terms(queue, jnp.maximum(levels, 0.0)).full, 0.0))
    horizon = jnp.asarray(horizon_of(measure), float) if has_horizon(measure) else None
    at_top = _terms(queue, jnp.where(has_infinite_buffer(queue), 1.0, queue.buffer), horizon).draining
    at_top = jnp.where(has_infinite_buffer(queue), -jnp.inf, at_top)

    def at(queue: Queue, level: Array) -> Array:
        too_late, is_out = at_top, (level >= queue.buffer) & is_strict(measure)
        if horizon is not None:
            sunk = level + jnp.maximum(queue.capacity - queue.mean_rate, 0.0) * horizon
            too_late = jnp.maximum(at_top, _terms(queue, sunk, horizon).draining)
        return _log_tail(_terms(queue, level, horizon), too_late, is_out | queue._stays_empty())

    return jnp.where((levels <= 0) & (not is_strict(measure)), 0.0, at_each_level(at, queue, jnp.maximum(levels, 0.0)))


def log_smooth_tail(queue: Queue, level: float) -> float:
    """log P(Q > level) if the buffer were infinite. It is not held below 0, so it keeps falling at low levels."""
    return float(np.logaddexp(*jax.device_get(_terms(queue, level))[1:]))


@compiled
def _log_over(log_value: Array, unit: Real) -> Array:
    return log_value - jnp.log(unit)


@compiled
def _log_tail(terms: _Terms, out_of_reach: Array, is_zero: Array) -> Array:
    draining = log_difference(terms.draining, out_of_reach)
    return jnp.where(is_zero, -jnp.inf, jnp.minimum(log_sum(jnp.stack([terms.full, draining])), 0.0))


def _terms(queue: Any, level: Real, horizon: Array | None = None) -> _Terms:
    headroom, level = jnp.asarray(queue.capacity - queue.mean_rate, float), jnp.asarray(level, float)
    if isinstance(queue, LindleyQueue):
        return _lindley_terms(queue, headroom, level, horizon)
    gap, whole_level = (gap_of(queue), level * stretch(queue)) if isinstance(queue, TandemQueue) else (None, level)
    ways = all_ways(queue.traffic, headroom, whole_level)
    if horizon is not None:
        ways = ways._replace(log_probability=jnp.where(level <= horizon * ways.excess, ways.log_probability, -jnp.inf))
    terms = _fluid_terms(ways, headroom)
    if not levy_parts(queue.traffic):
        return terms
    log_many = log_many_jumps(queue.traffic, headroom, level, gap, horizon)
    return _with_jumps(terms, queue.traffic, headroom, whole_level, log_many)


@compiled
def _with_jumps(terms: _Terms, traffic: Traffic, headroom: Real, level: Real, log_many: Array) -> _Terms:
    """Adds one large jump, and many that are each under half the level."""
    log_one = log_jump_excess(traffic, level)
    added = _Terms(log_sum(jnp.stack([log_one, log_many + safe_log(headroom)])), log_many, _over(log_one, headroom))
    return jax.tree.map(lambda *both: log_sum(jnp.stack(both)), terms, added)


@compiled
def _fluid_terms(ways: Ways, headroom: Real) -> _Terms:
    # Work that would have been lost stays above the level until the headroom has drained it.
    return _Terms(ways.log_loss_rate(), ways.log_full(), _over(ways.log_loss_rate(), headroom))


@compiled
def _lindley_terms(queue: LindleyQueue, headroom: Real, level: Real, horizon: Array | None) -> _Terms:
    """One large arrival, plus Kingman's term for many that are each under half the level."""
    work, drain = (
        on_grid(queue.work, level / 2 + 2 * queue.mean_rate, ROUGH_CELLS),
        on_grid(queue.drain, cells=ROUGH_CELLS),
    )
    theta = jnp.where(headroom > 0, exponent(work, drain), 0.0)
    log_one = log_stop_loss(queue.work, level + queue.capacity)
    log_many = -theta * level
    if horizon is not None:
        # Chernoff's bound, under tilts that get there sooner.
        tilts = theta + jnp.geomspace(1e-2, 1e2, 40) / (level + queue.mean_rate)
        growth = jax.vmap(lambda tilt: safe_log(work.mgf(tilt) * jnp.maximum(drain.mgf(-tilt), 1e-12)))(tilts)
        log_many = jnp.minimum(log_many, (horizon * jnp.maximum(growth, 0.0) - tilts * level).min())
    log_loss_rate = log_sum(jnp.stack([log_one, log_many + safe_log(jnp.minimum(jnp.abs(headroom), queue.mean_rate))]))
    log_full = log_sum(jnp.stack([queue.work.log_survival(level + queue.capacity), log_many]))
    return _Terms(jnp.minimum(log_loss_rate, jnp.log(queue.mean_rate)), log_full, _over(log_one, headroom))


def _over(log_rate: Array, headroom: Real) -> Array:
    """log of rate / headroom, for a stable queue. It must not level off near 1: closures rely on its differences."""
    return jnp.where(headroom > 0, log_rate - jnp.log(jnp.where(headroom > 0, headroom, 1.0)), -jnp.inf)
