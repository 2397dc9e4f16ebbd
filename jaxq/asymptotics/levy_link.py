"""Formulas for one link with Lévy input: which theorem covers the question."""

import jax.numpy as jnp
from jax import Array

from jaxq.asymptotics import link
from jaxq.asymptotics.evaluation import check_covered, log_tail_by_jumps, warn
from jaxq.asymptotics.levy import check_one_sided, cramer_lundberg, has_heavy_jumps, log_jump_excess
from jaxq.errors import InputError
from jaxq.model.base import is_known
from jaxq.model.bursts import burst_classes
from jaxq.model.distribution import TailKind
from jaxq.model.levy import CompoundPoisson, Stable, levy_parts
from jaxq.model.measures import Full, Measure, has_infinite_buffer, is_loss, is_strict, level_of, loss_unit
from jaxq.model.questions import check_stable
from jaxq.model.queues import Link
from jaxq.model.special import log_sum
from jaxq.model.traffic import parts_of


def log_large_buffer(queue: Link, measure: Measure) -> Array:
    """One large jump and long bursts are separate ways to overflow, so their terms add."""
    traffic, headroom = queue.traffic, queue.capacity - queue.mean_rate
    heavy = [bursts for bursts in burst_classes(traffic) if bursts._duration._tail_kind() >= TailKind.SUBEXPONENTIAL]
    if not has_heavy_jumps(traffic):
        return link.log_large_buffer(queue, measure) if heavy else _log_cramer_lundberg(queue, measure)
    check_covered(queue, measure, allows_horizon=not heavy)
    if isinstance(measure, Full):
        raise InputError("measure", "no large-buffer formula covers Full with jumps", "Use estimate, or exact")
    if is_loss(measure):
        log_value = log_jump_excess(traffic, queue.buffer) - jnp.log(loss_unit(queue, measure))
    else:
        log_value = log_tail_by_jumps(lambda level: log_jump_excess(traffic, level), queue, measure)
    if not heavy or is_known(sum(bursts.peak_rate - bursts.mean_rate for bursts in heavy) <= headroom):
        return log_value
    return log_sum(jnp.stack([log_value, link.log_large_buffer(queue, measure)]))


def _log_cramer_lundberg(queue: Link, measure: Measure) -> Array:
    check_covered(queue, measure)
    check_one_sided(queue.traffic)
    if isinstance(measure, Full) or (is_loss(measure) and parts_of(queue.traffic, Stable)):
        raise InputError("measure", "no large-buffer formula covers it for this input", "Use estimate")
    if any(part._tail_kind() == TailKind.CAPPED for part in levy_parts(queue.traffic)):
        warn("For capped heavy tails the Cramér–Lundberg formula holds only at levels of many caps: use estimate.")
    headroom = queue.capacity - queue.mean_rate
    theta, log_constant = cramer_lundberg(queue.traffic, headroom)
    log_tail = log_constant - theta * jnp.asarray(level_of(queue, measure))
    return log_tail + jnp.log(headroom / loss_unit(queue, measure)) if is_loss(measure) else log_tail


def lundberg_bounds(queue: Link, measure: Measure) -> tuple[Array, Array]:
    """P(Q > x) ≤ e^(−θx), with equality if the buffer is infinite and nothing jumps up."""
    check_stable(queue, measure)
    if not is_strict(measure) or has_heavy_jumps(queue.traffic) or is_known(queue.utilisation >= 1):
        raise InputError(
            "queue",
            "the only bounds for one link with Lévy input are on Tail or Delay, with light tails and a load below 1",
            "Use exact or estimate",
        )
    level = jnp.asarray(level_of(queue, measure))
    theta, _ = cramer_lundberg(queue.traffic, queue.capacity - queue.mean_rate)
    high = jnp.where(level >= queue.buffer, 0.0, jnp.exp(-theta * level))
    return jnp.where(has_infinite_buffer(queue) & (not parts_of(queue.traffic, CompoundPoisson)), high, 0.0), high
