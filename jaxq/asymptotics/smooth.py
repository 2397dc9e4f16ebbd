"""Rough formulas that have a value for every queue and measure, and are continuous in every parameter.

They are the surrogates of searches, and give the remainders of series. Where a large-buffer theorem holds for heavy
tails, they have the same limit.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.asymptotics.evaluation import at_each_level
from jaxq.asymptotics.large_buffer.lindley import log_stop_loss
from jaxq.asymptotics.large_buffer.tandem import gap_of, stretch
from jaxq.asymptotics.pools import log_pool
from jaxq.asymptotics.terms.cramer import ROUGH_CELLS, exponent, on_grid
from jaxq.asymptotics.terms.levy import largest_of_many, log_many_jumps
from jaxq.asymptotics.terms.markov import all_modes
from jaxq.asymptotics.terms.modes import Modes
from jaxq.model import LindleyQueue, Link, Measure, Queue, Registry, TandemQueue, Traffic, WholeDrops
from jaxq.numerics.compiling import compiled
from jaxq.numerics.special import log_difference, log_odds, log_sum, safe_log
from jaxq.numerics.tracing import Real, is_traced, numbers_for

_LEAST_HEADROOM = 1e-3


class _Terms(NamedTuple):
    """Logs of the loss rate of a buffer, of P(it is full), and of what an infinite buffer adds to P(Q > its size)."""

    loss_rate: Array
    full: Array
    draining: Array


def log_smooth(queue: Queue, measure: Measure) -> Array:
    """In the shape of the measure's level."""
    if queue._is_pool:
        return log_pool(queue, measure)
    if measure._is_loss:
        return _log_over(_log_loss_rate(queue), measure._unit(queue))
    levels = jnp.asarray(measure._level(queue), float)
    if not measure._is_strict and not queue._traffic._levy:
        return jnp.where(levels <= 0, 0.0, jnp.minimum(_terms(queue, jnp.maximum(levels, 0.0)).full, 0.0))
    horizon = jnp.asarray(measure._horizon, float) if measure._has_horizon else None
    at_top = _terms(queue, jnp.where(queue.buffer == math.inf, 1.0, queue.buffer), horizon).draining
    at_top = jnp.where(queue.buffer == math.inf, -jnp.inf, at_top)

    def at(queue: Queue, level: Array) -> Array:
        too_late, is_out = at_top, (level >= queue.buffer) & measure._is_strict
        if horizon is not None:
            sunk = level + jnp.maximum(queue.capacity - queue.mean_rate, 0.0) * horizon
            too_late = jnp.maximum(at_top, _terms(queue, sunk, horizon).draining)
        return _log_tail(_terms(queue, level, horizon), too_late, is_out | queue._stays_empty())

    return jnp.where((levels <= 0) & (not measure._is_strict), 0.0, at_each_level(at, queue, jnp.maximum(levels, 0.0)))


def log_smooth_tail(queue: Queue, level: Real) -> Any:
    """log P(Q > level) if the buffer were infinite. It is not held below 0, so it keeps falling at low levels."""
    terms = _terms(queue, level)[1:]
    return jnp.logaddexp(*terms) if is_traced(terms) else np.logaddexp(*jax.device_get(terms))


def _log_loss_rate(queue: Queue) -> Array:
    """Jumps and noise lose what they would just below full load, and any overload besides."""
    if queue._traffic._modulated and not queue._traffic._levy:
        return _terms(queue, queue.buffer).loss_rate
    short = numbers_for(queue).maximum(queue.mean_rate * (1 + _LEAST_HEADROOM) - queue.capacity, 0.0)
    if not is_traced(short) and not short:
        return _terms(queue, queue.buffer).loss_rate
    stable = _terms(queue._resized(queue.capacity + short, queue.buffer), queue.buffer).loss_rate
    return log_sum(jnp.stack([stable, safe_log(jnp.maximum(queue.mean_rate - queue.capacity, 0.0))]))


def _log_over(log_value: Array, unit: Real) -> Any:
    numbers = numbers_for((log_value, unit))
    return numbers.asarray(log_value) - numbers.log(unit)


@compiled
def _log_tail(terms: _Terms, out_of_reach: Array, is_zero: Array) -> Array:
    draining = log_difference(terms.draining, out_of_reach)
    return jnp.where(is_zero, -jnp.inf, jnp.minimum(log_sum(jnp.stack([terms.full, draining])), 0.0))


def _terms(queue: Queue, level: Real, horizon: Array | None = None) -> _Terms:
    headroom, level = (numbers_for(own).asarray(own, float) for own in (queue.capacity - queue.mean_rate, level))
    return terms_of(queue, headroom, level, horizon)


terms_of = Registry[_Terms]("queue", "no formula covers {}", "Use estimate")


@terms_of.register(TandemQueue)
def _tandem_terms(queue: TandemQueue, headroom: Array, level: Array, horizon: Array | None) -> _Terms:
    return _link_terms(queue._whole, headroom, level, horizon, gap_of(queue), stretch(queue))


@terms_of.register(Link, WholeDrops)
def _link_terms(
    queue: Link, headroom: Array, level: Array, horizon: Array | None, gap: Real | None = None, stretch: Real = 1.0
) -> _Terms:
    whole_level = level if gap is None else level * stretch
    modes = all_modes(queue.traffic, headroom, whole_level)
    if horizon is not None:
        modes = modes._replace(
            log_probability=jnp.where(level <= horizon * modes.excess, modes.log_probability, -jnp.inf)
        )
    terms = _fluid_terms(modes, headroom)
    if not queue.traffic._levy:
        return terms
    log_many = log_many_jumps(queue.traffic, headroom, level, gap, horizon)
    return _with_jumps(terms, queue.traffic, headroom, whole_level, log_many)


@compiled
def _with_jumps(terms: _Terms, traffic: Traffic, headroom: Real, level: Real, log_many: Array) -> _Terms:
    """Adds one large jump, and many that are each under half the level."""
    log_one = traffic._levy.log_jump_excess(level)
    spare = headroom + jnp.exp(traffic._levy.log_jump_excess(largest_of_many(traffic, level)))

    added = _Terms(
        log_sum(jnp.stack([log_one, log_odds(log_many) + safe_log(spare)])), log_many, _over(log_one, headroom)
    )
    return jax.tree.map(lambda *both: log_sum(jnp.stack(both)), terms, added)


@compiled
def _fluid_terms(modes: Modes, headroom: Real) -> _Terms:
    # Work that would have been lost stays above the level until the headroom has drained it.
    return _Terms(modes.log_loss_rate(), modes.log_full(), _over(modes.log_loss_rate(), headroom))


@terms_of.register(LindleyQueue)
@compiled
def _lindley_terms(queue: LindleyQueue, headroom: Real, level: Real, horizon: Array | None) -> _Terms:
    """One large arrival, plus Kingman's term for many that are each under half the level."""
    cap = level / 2 + 2 * queue.mean_rate
    work, drain = on_grid(queue.work, cap, ROUGH_CELLS), on_grid(queue.drain, cells=ROUGH_CELLS)
    theta = jnp.where(headroom > 0, exponent(work, drain), 0.0)
    log_one = log_stop_loss(queue.work, level + queue.capacity)
    log_many = -theta * level
    if horizon is not None:
        # Chernoff's bound, under tilts that get there sooner.
        tilts = theta + jnp.geomspace(1e-2, 1e2, 40) / (level + queue.mean_rate)
        growth = jax.vmap(lambda tilt: safe_log(work.mgf(tilt) * jnp.maximum(drain.mgf(-tilt), 1e-12)))(tilts)
        log_many = jnp.minimum(log_many, (horizon * jnp.maximum(growth, 0.0) - tilts * level).min())
    # The headroom of the capped walk, like its θ, stays above 0 at full load.
    spare = jnp.minimum(jnp.abs(headroom) + jnp.exp(log_stop_loss(queue.work, cap)), queue.mean_rate)
    log_loss_rate = log_sum(jnp.stack([log_one, log_odds(log_many) + safe_log(spare)]))
    log_full = log_sum(jnp.stack([queue.work.log_survival(level + queue.capacity), log_many]))
    return _Terms(jnp.minimum(log_loss_rate, jnp.log(queue.mean_rate)), log_full, _over(log_one, headroom))


def _over(log_rate: Array, headroom: Real) -> Array:
    """log of rate / headroom, for a stable queue. It must not level off near 1: remainders rely on its differences."""
    return jnp.where(headroom > 0, log_rate - jnp.log(jnp.where(headroom > 0, headroom, 1.0)), -jnp.inf)
