"""Formulas for one link that may have Lévy input: which theorem covers the question."""

import math

import jax.numpy as jnp
from jax import Array

from jaxq.asymptotics.evaluation import check_covered, log_tail_by_jumps, warn
from jaxq.asymptotics.large_buffer.bursts import log_large_buffer as log_long_bursts
from jaxq.asymptotics.terms.levy import check_one_sided, cramer_lundberg
from jaxq.errors import InputError
from jaxq.model import Link, Measure, TailKind, check_stable
from jaxq.numerics.special import log_odds, log_sum
from jaxq.numerics.tracing import is_known


def log_large_buffer(queue: Link, measure: Measure) -> Array:
    """One large jump and long bursts are separate overflow modes, so their terms add."""
    traffic, headroom = queue.traffic, queue.capacity - queue.mean_rate
    heavy = [bursts for bursts in traffic._bursts if bursts._duration.tail_kind() >= TailKind.SUBEXPONENTIAL]
    if not traffic._levy.may_be_heavy:
        return log_long_bursts(queue, measure) if heavy or not traffic._levy else _log_cramer_lundberg(queue, measure)
    check_covered(queue, measure, allows_horizon=not heavy)
    if not (measure._is_loss or measure._is_strict):
        raise InputError("measure", "no large-buffer formula covers Full with jumps", "Use estimate, or exact")
    if measure._is_loss:
        log_value = traffic._levy.log_jump_excess(queue.buffer) - jnp.log(measure._unit(queue))
    else:
        log_value = log_tail_by_jumps(traffic._levy.log_jump_excess, queue, measure)
    if not heavy or is_known(sum(bursts.peak_rate - bursts.mean_rate for bursts in heavy) <= headroom):
        return log_value
    return log_sum(jnp.stack([log_value, log_long_bursts(queue, measure)]))


def _log_cramer_lundberg(queue: Link, measure: Measure) -> Array:
    check_covered(queue, measure)
    check_one_sided(queue.traffic)
    if not measure._is_strict and (not measure._is_loss or queue.traffic._levy.power_jumps):
        raise InputError("measure", "no large-buffer formula covers it for this input", "Use estimate")
    if queue.traffic._levy.tail_kind == TailKind.CAPPED:
        warn("For capped heavy tails the Cramér–Lundberg formula holds only at levels of many caps: use estimate.")
    headroom = queue.capacity - queue.mean_rate
    theta, log_constant = cramer_lundberg(queue.traffic, headroom)
    log_tail = log_constant - theta * jnp.asarray(measure._level(queue))
    # A finite dam loses the headroom times the odds of the tail. Unlike the tail, they do not vanish at full load.
    return log_odds(log_tail) + jnp.log(headroom / measure._unit(queue)) if measure._is_loss else log_tail


def lundberg_bounds(queue: Link, measure: Measure) -> tuple[Array, Array]:
    """P(Q > x) ≤ e^(−θx), with equality if the buffer is infinite and nothing jumps up."""
    check_stable(queue, measure)
    if not measure._is_strict or queue.traffic._levy.may_be_heavy or is_known(queue.utilisation >= 1):
        raise InputError(
            "queue",
            "the only bounds for one link with Lévy input are on Tail or Delay, with light tails and a load below 1",
            "Use exact or estimate",
        )
    level = jnp.asarray(measure._level(queue))
    theta, _ = cramer_lundberg(queue.traffic, queue.capacity - queue.mean_rate)
    high = jnp.where(level >= queue.buffer, 0.0, jnp.exp(-theta * level))
    return jnp.where((queue.buffer == math.inf) & (not queue.traffic._levy.jumps), high, 0.0), high
