"""Formulas for a fluid or slotted queue: which theorem covers the question, and whether its assumptions hold."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxq.asymptotics.evaluation import check_covered, warn
from jaxq.asymptotics.smooth import log_smooth
from jaxq.asymptotics.terms.combinations import counts_of, least_exponent_sum, lifts
from jaxq.asymptotics.terms.modes import Modes, overflow_modes
from jaxq.errors import InputError
from jaxq.model import Bursts, Link, Measure, Queue, TailKind
from jaxq.numerics.special import log_sum, safe_log
from jaxq.numerics.tracing import is_known, is_traced


def log_large_buffer(queue: Link, measure: Measure) -> Array:
    """Classes with a lighter kind of tail count by their mean rate (reduced load)."""
    check_covered(queue, measure)
    if measure._is_strict:
        log_value = _log_one_long_period(queue, jnp.asarray(measure._level(queue)))
        if not is_traced(queue):
            return log_value
        # A traced queue that needs several long periods cannot be refused, and 0 would be a confident wrong answer.
        return jnp.where(log_value > -jnp.inf, log_value, log_smooth(queue, measure))
    modes = _minimal_modes(queue)
    if measure._is_loss:
        return modes.log_loss_rate() - jnp.log(measure._unit(queue))

    _warn_unless_buffer_stays_full(queue, modes)
    return jnp.where(measure._within >= queue.buffer, 0.0, modes.log_full())


def log_at_on_starts(queue: Any, measure: Measure) -> Array:
    """The tail that one source's on periods find when they start (Theorem 10.4.1), or activity periods (10.4.16)."""
    classes: Any = queue._traffic._bursts if _is_one_link(queue) else ()
    if not measure._is_strict or counts_of(classes).tolist() not in ([1], [math.inf]):
        raise InputError(
            "method",
            "on_starts is for Tail or Delay with one on/off source or one class of flows",
            'Use "large_buffer"',
        )
    bursts, headroom = classes[0], queue.capacity - queue.mean_rate
    if bursts._room == math.inf and is_known(headroom + bursts.mean_rate > bursts.rate):
        warn("The tail at the start of an activity period is proved only if one flow fills the capacity: use estimate.")
    # The backlog at a start differs from that at any time by a long burst's rate of filling over its lift.
    return log_large_buffer(queue, measure) + safe_log(1 - headroom / bursts._lift)


def log_poisson_limit(queue: Any, measure: Measure) -> Array:
    """On/off sources count as flows with the same mean rate, as in the approximation (10.22)."""
    if not _is_one_link(queue):
        raise InputError("method", "poisson_limit is for a link that on/off sources overflow", 'Use "large_buffer"')
    limit = dataclasses.replace(queue, traffic=[part._poisson_limit() for part in queue.traffic.parts])
    return log_large_buffer(limit, measure)


def _is_one_link(queue: Queue) -> bool:
    """With traffic that has no heavy-tailed jumps."""
    return len(queue._capacities) == 1 and bool(queue._traffic.parts) and not queue._traffic._levy.may_be_heavy


def least_exponent(queue: Link) -> Array:
    """The least Σ mᵢ(alphaᵢ − 1) over the minimum overflow set."""
    if _heaviest_classes(queue)[0]._duration.tail_kind() != TailKind.POWER:
        raise InputError("traffic", "its on periods have no power tail, so neither has the backlog", "Use estimate")
    classes, headroom = _heaviest_classes(queue), queue.capacity - queue.mean_rate
    _minimal_modes(queue)
    return least_exponent_sum(classes, headroom)


def _log_one_long_period(queue: Link, level: Array) -> Array:
    """Theorems 10.4.2 and 10.4.8, or 10.4.17 for flows, summed over the bursts that can overflow alone."""
    classes, headroom = _heaviest_classes(queue), queue.capacity - queue.mean_rate
    _minimal_modes(queue)
    lift = lifts(classes)
    if is_known(lift <= headroom):
        _refuse_several_long_periods(queue, lift > headroom)
    terms = []
    for i, sources in enumerate(classes):
        excess = jnp.where(lift[i] > headroom, lift[i] - headroom, 1.0)
        log_term = jnp.log(sources._mean_active * lift[i] / headroom) + sources._duration.log_excess_survival(
            level / excess
        )
        terms.append(jnp.where(lift[i] > headroom, log_term, -jnp.inf))
    return log_sum(jnp.stack(terms))


def _refuse_several_long_periods(queue: Link, suffices: Array) -> None:
    classes = _heaviest_classes(queue)
    if classes[0]._duration.tail_kind() == TailKind.POWER:
        least = float(least_exponent(queue))
        others = [sources for sources, alone in zip(classes, suffices, strict=True) if not alone]
        if least_exponent_sum(others, queue.capacity - queue.mean_rate) > least * (1 + 1e-9):
            return
        known = f"Theory gives only that P(Q > x) falls like x^-{least:.6g}, as decay_exponent does, and no constant"
    elif suffices.any():
        return
    else:
        known = "Theory gives no formula"
    raise InputError("traffic", f"an overflow takes several long on periods at once. {known}", "Use estimate")


def _minimal_modes(queue: Link) -> Modes:
    """The minimum overflow set of the heaviest classes, once Assumption 3.1 is checked."""
    classes, headroom = _heaviest_classes(queue), queue.capacity - queue.mean_rate
    if is_known(sum(sources.peak_rate - sources.mean_rate for sources in classes) <= headroom):
        raise InputError(
            "capacity",
            "the heavy-tailed sources cannot overflow it unless lighter ones burst too, which the formula leaves out",
            "Use estimate",
        )
    modes = overflow_modes(classes, headroom, jnp.where(queue.buffer < jnp.inf, queue.buffer, 1.0), minimal=True)
    if is_known(modes.is_critical):
        raise InputError(
            "capacity",
            f"{queue.capacity} is a critical rate: some long on periods and the mean of the rest fill it exactly, "
            "and there the large-buffer formula does not hold",
            'Use estimate, or method="smooth"',
        )
    is_several = counts_of(queue.traffic._bursts).sum() > 1
    if is_several and classes[0]._duration.tail_kind() < TailKind.POWER:
        warn(
            "With several sources the large-buffer formula is proved for power tails only. For Weibull or lognormal "
            "on periods it can be too low by many orders of magnitude: use estimate."
        )
    return modes


def _heaviest_classes(queue: Link) -> tuple[Bursts, ...]:
    classes = queue.traffic._bursts
    heaviest = max((sources._duration.tail_kind() for sources in classes), default=TailKind.LIGHT)
    if heaviest < TailKind.SUBEXPONENTIAL:
        raise InputError(
            "traffic",
            "the large-buffer formula needs heavy-tailed on periods or flows, and these tails are light or capped",
            'Use estimate, exact for Markov traffic, or method="many_sources"',
        )
    return classes_with(queue, heaviest)


def classes_with(queue: Link, kind: TailKind) -> tuple[Bursts, ...]:
    classes = tuple(bursts for bursts in queue.traffic._bursts if bursts._duration.tail_kind() == kind)
    if any(bursts._is_stand_in for bursts in classes):
        remedy = 'Use estimate, or asymptotic with method="smooth"'
        raise InputError("traffic", "the large-buffer theorems are for on/off sources and flows", remedy)
    return classes


def _warn_unless_buffer_stays_full(queue: Link, modes: Modes) -> None:
    rates = jnp.asarray([sources.rate for sources in _heaviest_classes(queue)])
    sure_rate = modes.long @ rates + queue.traffic._least_rate
    if is_known((modes.log_probability > -jnp.inf) & (sure_rate <= queue.capacity)):
        warn(
            "The long on periods alone do not exceed the capacity, so the backlog hovers just under the top. The "
            "formula is P(Q ≥ buffer − K) for K of many bursts, and is too high for a smaller `within`: use estimate."
        )
