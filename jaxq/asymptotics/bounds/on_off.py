"""Bounds for on/off sources that must all be on to overflow (Jelenković and Momčilović, 2003, Lemma 3.1)."""

import jax.numpy as jnp
from jax import Array

from jaxq.asymptotics.terms.combinations import lifts, log_long_probabilities
from jaxq.errors import InputError
from jaxq.model import Distribution, Link, Measure, OnOff
from jaxq.numerics.chains import stationary
from jaxq.numerics.compiling import compiled
from jaxq.numerics.special import safe_log
from jaxq.numerics.tracing import Real, is_known
from jaxq.units import Dimension, shown

_CELLS = 200


def all_sources_on(queue: Link, measure: Measure) -> tuple[Array, Array]:
    classes, excess = queue.traffic._bursts, queue.traffic.peak_rate - queue.capacity
    if measure._is_strict:
        raise InputError("measure", "the bounds for on/off sources are on Loss, LossRate and Full", "Use estimate")
    within = queue.buffer - measure._level(queue)
    if not classes or is_known(excess <= 0):
        low, high = (jnp.where(excess > 0, 1.0, 0.0),) * 2
    else:
        if is_known(excess >= lifts(classes).min()):
            raise InputError(
                "capacity",
                "the bounds cover only a link that overflows when all its sources are on, which here means a "
                f"capacity above {shown(queue.traffic.peak_rate - lifts(classes).min(), Dimension.RATE)}",
                "Use estimate, whose interval covers any capacity",
            )
        low, high = _probability_bounds(classes, excess, queue.buffer, within)
    if not measure._is_loss:
        return jnp.where(within >= queue.buffer, 1.0, low), jnp.where(within >= queue.buffer, 1.0, high)
    rate = jnp.maximum(excess, 0.0) / measure._unit(queue)
    return rate * low, rate * high


@compiled
def _probability_bounds(classes: tuple[OnOff, ...], excess: Real, buffer: Real, within: Real) -> tuple[Array, Array]:
    counts = jnp.asarray([sources.count for sources in classes], dtype=float)
    # Traced values outside the lemma's range get the bounds that are still true there.
    is_covered, can_overflow = excess < lifts(classes).min(), excess > 0
    excess = jnp.where(can_overflow, excess, 1.0)
    low = jnp.exp(log_long_probabilities(classes, (buffer - within) / excess) @ counts)
    excess = jnp.where(is_covered & can_overflow, excess, lifts(classes).min() / 2)
    alone = jnp.stack([_one_source_at_most(sources, excess, buffer, within) for sources in classes])
    high = jnp.where(is_covered, jnp.exp(jnp.minimum(safe_log(alone), 0.0) @ counts), 1.0)
    return (jnp.where(can_overflow, low, 0.0), jnp.where(can_overflow, jnp.maximum(high, low), 0.0))


def _one_source_at_most(source: OnOff, excess: Array, buffer: Real, within: Real) -> Array:
    """An upper bound on P(Q ≥ buffer − within) for one source that fills its buffer at the rate `excess`.

    With W the backlog at the start of an on period, P(full) = p · P(W + excess · onᵉ > buffer). That is a loss rate,
    so the chain with both periods spread onto a lattice bounds it.
    """
    capacity, fill_time = source.rate - excess, jnp.where(buffer > 0, buffer, 1.0) / excess
    cell = fill_time / _CELLS
    falling = rising(spread(source.off, cell * excess / capacity, _CELLS))[::-1, ::-1]
    backlog = stationary(rising(spread(source.on, cell, _CELLS)) @ falling)
    outlasts = jnp.exp(source.on.log_excess_survival(cell * jnp.arange(_CELLS, -1.0, -1.0)))
    full = source.on_probability * jnp.where(buffer > 0, backlog @ outlasts, 1.0)

    # Work that drains from above a level first rose above it, so time above it is at most rate / capacity times the
    # time on and above it. Lowering the level raises that by at most the largest ratio of excess survivals.
    times = jnp.append(0.0, fill_time * jnp.geomspace(1e-9, 1.0, 2000))
    log_ratio = source.on.log_excess_survival(times[:-1] - within / excess) - jnp.maximum(
        source.on.log_excess_survival(times[1:]), -80.0
    )
    is_unbounded = source.on.log_excess_survival(fill_time) < -80.0
    nearly_full = jnp.where(is_unbounded, 1.0, full * source.rate / capacity * jnp.exp(log_ratio.max()))
    return jnp.where(within > 0, nearly_full, full)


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
