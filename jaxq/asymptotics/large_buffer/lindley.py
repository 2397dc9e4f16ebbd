"""Formulas for a Lindley queue: which theorem covers the question (Jelenković, 2000, section 10.3)."""

import jax.numpy as jnp
from jax import Array, lax

from jaxq.asymptotics.evaluation import check_covered, log_tail_by_jumps, warn
from jaxq.asymptotics.large_buffer.stair_wave import log_stair_wave
from jaxq.asymptotics.terms.cramer import cramer_lundberg
from jaxq.errors import InputError
from jaxq.model import Capped, Distribution, LindleyQueue, Measure, TailKind, common_span
from jaxq.numerics.tracing import Real, is_known, is_traced


def log_stop_loss(law: Distribution, level: Real) -> Array:
    """log E(X − level)⁺."""
    return jnp.log(law.mean) + law.log_excess_survival(level)


def log_large_buffer(queue: LindleyQueue, measure: Measure) -> Array:
    work, level = queue.work, jnp.asarray(measure._level(queue))
    is_heavy = work.tail_kind() >= TailKind.SUBEXPONENTIAL
    check_covered(queue, measure, allows_horizon=is_heavy)
    if measure._has_horizon:
        return log_tail_by_jumps(lambda level: log_stop_loss(work, level), queue, measure)
    if not measure._is_strict and not (measure._is_loss and is_heavy):
        raise InputError(
            "measure",
            "with a finite buffer the only large-buffer formula is for the loss of heavy-tailed work",
            "Use estimate, or exact on a lattice",
        )
    if measure._is_loss:
        return log_stop_loss(work, queue.buffer) - jnp.log(measure._unit(queue))
    if isinstance(work, Capped) and work.base.tail_kind() == TailKind.POWER:
        _check_stair_wave(queue, level / work.cap)
        return log_stair_wave(work, queue.capacity - queue.mean_rate, level.ravel()).reshape(level.shape)
    if work.tail_kind() == TailKind.CAPPED:
        warn("For capped heavy tails the Cramér–Lundberg formula holds only at levels of many caps: use estimate.")
    if is_traced(work._is_heavy()):
        return lax.cond(work._is_heavy(), _log_pakes, _log_cramer_lundberg, queue, level)
    return (_log_pakes if is_heavy else _log_cramer_lundberg)(queue, level)


def _log_pakes(queue: LindleyQueue, level: Array) -> Array:
    return log_stop_loss(queue.work, level) - jnp.log(queue.capacity - queue.mean_rate)


def _log_cramer_lundberg(queue: LindleyQueue, level: Array) -> Array:
    theta, log_constant = cramer_lundberg(queue.work, queue.drain)
    if not is_traced((queue.work.lattice(), queue.drain.lattice())) and (span := common_span(queue.work, queue.drain)):
        passed = span * (jnp.floor(level / span + 1e-9) + 1)
        return log_constant + jnp.log(theta * span / -jnp.expm1(-theta * span)) - theta * passed
    return log_constant - theta * level


def _check_stair_wave(queue: LindleyQueue, caps: Array) -> None:
    if is_known(jnp.abs(caps - jnp.round(caps)) < 1e-6):
        raise InputError(
            "level",
            "it is a whole multiple of the cap, where the stair-wave formula drops and has no value",
            "Use estimate, or a level between two multiples",
        )
    if queue.drain.tail_kind() >= TailKind.SUBEXPONENTIAL:
        warn("The stair-wave formula is proved for a light-tailed drain only: use estimate.")
