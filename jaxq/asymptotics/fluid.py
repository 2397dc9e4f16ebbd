"""Formulas for a fluid queue: which theorem covers the question, and whether its assumptions hold."""

import jax.numpy as jnp
from jax import Array

from jaxq.asymptotics.evaluation import is_known, warn
from jaxq.asymptotics.on_off import Ways, ways_to_fill
from jaxq.errors import InputError
from jaxq.model.distribution import TailKind
from jaxq.model.measures import Full, Loss, Measure
from jaxq.model.queues import FluidQueue
from jaxq.model.special import safe_log
from jaxq.model.traffic import OnOff, constant_rate, on_off_classes


def log_smooth(queue: FluidQueue, measure: Measure) -> Array:
    """The sum over every overflowing combination of every class. It has a value for any tails and any load."""
    headroom = queue.capacity - queue.mean_rate
    if not (classes := on_off_classes(queue.traffic)):
        return _log_measure(queue, measure, jnp.where(headroom < 0, 0.0, -jnp.inf), safe_log(-headroom))
    level = jnp.maximum(queue.buffer - measure.within, 0.0) if isinstance(measure, Full) else queue.buffer
    ways = ways_to_fill(classes, headroom, level, minimal=False)
    return _log_measure(queue, measure, ways.log_full(), ways.log_loss_rate())


def log_large_buffer(queue: FluidQueue, measure: Measure) -> Array:
    """Theorems 3.1 and 3.2, with lighter classes replaced by their mean rate as in Corollary 3.2."""
    if is_known(queue.traffic.peak_rate <= queue.capacity):
        return jnp.array(-jnp.inf)
    ways = minimal_ways(queue)
    if isinstance(measure, Full):
        _warn_unless_buffer_stays_full(queue, ways)
    return _log_measure(queue, measure, ways.log_full(), ways.log_loss_rate())


def minimal_ways(queue: FluidQueue) -> Ways:
    """The minimum overflow set of the heaviest classes, once Assumption 3.1 is checked."""
    if is_known(queue.mean_rate >= queue.capacity):
        raise InputError(
            "capacity",
            f"the large-buffer formula needs it above the mean rate, {queue.mean_rate:.6g}",
            "Use estimate, which also answers for an overloaded queue",
        )
    classes, headroom = _heaviest_classes(queue), queue.capacity - queue.mean_rate
    if is_known(sum(sources.peak_rate - sources.mean_rate for sources in classes) <= headroom):
        raise InputError(
            "capacity",
            "the heavy-tailed sources cannot overflow it unless lighter ones burst too, which the formula leaves out",
            "Use estimate",
        )
    ways = ways_to_fill(classes, headroom, queue.buffer, minimal=True)
    if is_known(ways.is_critical):
        raise InputError(
            "capacity",
            f"{queue.capacity} is a critical rate: some long on periods and the mean of the rest fill it exactly, "
            "and there the large-buffer formula does not hold",
            'Use estimate, or method="smooth"',
        )
    if sum(sources.count for sources in on_off_classes(queue.traffic)) > 1 and (
        classes[0].on._tail_kind() < TailKind.POWER
    ):
        warn(
            "With several sources the large-buffer formula is proved for power tails only. For Weibull or lognormal "
            "on periods it can be too low by many orders of magnitude: use estimate."
        )
    return ways


def _heaviest_classes(queue: FluidQueue) -> tuple[OnOff, ...]:
    classes = on_off_classes(queue.traffic)
    heaviest = max((sources.on._tail_kind() for sources in classes), default=TailKind.LIGHT)
    if heaviest == TailKind.LIGHT:
        raise InputError(
            "traffic",
            "the large-buffer formula needs heavy-tailed on periods, and these tails are light",
            "Use estimate",
        )
    return tuple(sources for sources in classes if sources.on._tail_kind() == heaviest)


def _warn_unless_buffer_stays_full(queue: FluidQueue, ways: Ways) -> None:
    rates = jnp.asarray([sources.rate for sources in _heaviest_classes(queue)])
    sure_rate = ways.long @ rates + constant_rate(queue.traffic)
    if is_known((ways.log_probability > -jnp.inf) & (sure_rate <= queue.capacity)):
        warn(
            "The long on periods alone do not exceed the capacity, so the backlog hovers just under the top. The "
            "formula is P(Q ≥ buffer − K) for K of many bursts, and is too high for a smaller `within`: use estimate."
        )


def _log_measure(queue: FluidQueue, measure: Measure, log_full: Array, log_loss_rate: Array) -> Array:
    if isinstance(measure, Full):
        return jnp.where(measure.within >= queue.buffer, 0.0, log_full)
    return log_loss_rate - jnp.log(queue.mean_rate) if isinstance(measure, Loss) else log_loss_rate
