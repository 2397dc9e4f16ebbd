"""Formulas for a fluid or slotted queue: which theorem covers the question, and whether its assumptions hold."""

import math

import jax.numpy as jnp
from jax import Array

from jaxq.asymptotics.combinations import counts_of, least_exponent_sum, lifts
from jaxq.asymptotics.evaluation import check_covered, warn
from jaxq.asymptotics.levy import has_heavy_jumps
from jaxq.asymptotics.smooth import log_smooth
from jaxq.asymptotics.ways import Ways, ways_to_fill
from jaxq.errors import InputError
from jaxq.model.base import is_known, is_traced
from jaxq.model.bursts import Bursts, Flows, OnOff, burst_classes
from jaxq.model.distribution import TailKind
from jaxq.model.measures import Full, Measure, is_loss, is_strict, level_of, loss_unit
from jaxq.model.queues import Link, Queue
from jaxq.model.special import log_sum, safe_log
from jaxq.model.traffic import as_traffic


def log_large_buffer(queue: Link, measure: Measure) -> Array:
    """Classes with a lighter kind of tail count by their mean rate (reduced load)."""
    check_covered(queue, measure)
    if is_strict(measure):
        log_value = _log_one_long_period(queue, jnp.asarray(level_of(queue, measure)))
        if not is_traced(queue):
            return log_value
        # A traced queue that needs several long periods cannot be refused, and 0 would be a confident wrong answer.
        return jnp.where(log_value > -jnp.inf, log_value, log_smooth(queue, measure))
    ways = _minimal_ways(queue)
    if is_loss(measure):
        return ways.log_loss_rate() - jnp.log(loss_unit(queue, measure))
    assert isinstance(measure, Full)
    _warn_unless_buffer_stays_full(queue, ways)
    return jnp.where(measure.within >= queue.buffer, 0.0, ways.log_full())


def log_at_on_starts(queue: Queue, measure: Measure) -> Array:
    """The tail that one source's on periods find when they start (Theorem 10.4.1), or activity periods (10.4.16)."""
    classes = burst_classes(queue.traffic) if isinstance(queue, Link) and not has_heavy_jumps(queue.traffic) else ()
    if not isinstance(queue, Link) or not is_strict(measure) or counts_of(classes).tolist() not in ([1], [math.inf]):
        raise InputError(
            "method",
            "on_starts is for Tail or Delay with one on/off source or one class of flows",
            'Use "large_buffer"',
        )
    (bursts,), headroom = classes, queue.capacity - queue.mean_rate
    if isinstance(bursts, Flows) and is_known(headroom + bursts.mean_rate > bursts.rate):
        warn("The tail at the start of an activity period is proved only if one flow fills the capacity: use estimate.")
    # The backlog at a start differs from that at any time by a long burst's rate of filling over its lift.
    return log_large_buffer(queue, measure) + safe_log(1 - headroom / bursts._lift)


def log_poisson_limit(queue: Queue, measure: Measure) -> Array:
    """On/off sources count as flows with the same mean rate, as in the approximation (10.22)."""
    if not isinstance(queue, Link) or has_heavy_jumps(queue.traffic):
        raise InputError("method", "poisson_limit is for a link that on/off sources overflow", 'Use "large_buffer"')
    parts = [
        Flows(part._mean_active / part.on.mean, part.on, part.rate) if isinstance(part, OnOff) else part
        for part in queue.traffic.parts
    ]
    return log_large_buffer(type(queue)(as_traffic("traffic", parts), queue.capacity, queue.buffer), measure)


def least_exponent(queue: Link) -> Array:
    """The least Σ mᵢ(alphaᵢ − 1) over the minimum overflow set."""
    if _heaviest_classes(queue)[0]._duration._tail_kind() != TailKind.POWER:
        raise InputError("traffic", "its on periods have no power tail, so neither has the backlog", "Use estimate")
    classes, headroom = _heaviest_classes(queue), queue.capacity - queue.mean_rate
    _minimal_ways(queue)
    return least_exponent_sum(classes, headroom)


def _log_one_long_period(queue: Link, level: Array) -> Array:
    """Theorems 10.4.2 and 10.4.8, or 10.4.17 for flows, summed over the bursts that can overflow alone."""
    classes, headroom = _heaviest_classes(queue), queue.capacity - queue.mean_rate
    _minimal_ways(queue)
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
    if classes[0]._duration._tail_kind() == TailKind.POWER:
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


def _minimal_ways(queue: Link) -> Ways:
    """The minimum overflow set of the heaviest classes, once Assumption 3.1 is checked."""
    classes, headroom = _heaviest_classes(queue), queue.capacity - queue.mean_rate
    if is_known(sum(sources.peak_rate - sources.mean_rate for sources in classes) <= headroom):
        raise InputError(
            "capacity",
            "the heavy-tailed sources cannot overflow it unless lighter ones burst too, which the formula leaves out",
            "Use estimate",
        )
    ways = ways_to_fill(classes, headroom, jnp.where(queue.buffer < jnp.inf, queue.buffer, 1.0), minimal=True)
    if is_known(ways.is_critical):
        raise InputError(
            "capacity",
            f"{queue.capacity} is a critical rate: some long on periods and the mean of the rest fill it exactly, "
            "and there the large-buffer formula does not hold",
            'Use estimate, or method="smooth"',
        )
    is_several = counts_of(burst_classes(queue.traffic)).sum() > 1
    if is_several and classes[0]._duration._tail_kind() < TailKind.POWER:
        warn(
            "With several sources the large-buffer formula is proved for power tails only. For Weibull or lognormal "
            "on periods it can be too low by many orders of magnitude: use estimate."
        )
    return ways


def _heaviest_classes(queue: Link) -> tuple[Bursts, ...]:
    classes = burst_classes(queue.traffic)
    heaviest = max((sources._duration._tail_kind() for sources in classes), default=TailKind.LIGHT)
    if heaviest < TailKind.SUBEXPONENTIAL:
        raise InputError(
            "traffic",
            "the large-buffer formula needs heavy-tailed on periods or flows, and these tails are light or capped",
            'Use estimate, exact for Markov traffic, or method="many_sources"',
        )
    return tuple(sources for sources in classes if sources._duration._tail_kind() == heaviest)


def _warn_unless_buffer_stays_full(queue: Link, ways: Ways) -> None:
    rates = jnp.asarray([sources.rate for sources in _heaviest_classes(queue)])
    sure_rate = ways.long @ rates + queue.traffic._least_rate
    if is_known((ways.log_probability > -jnp.inf) & (sure_rate <= queue.capacity)):
        warn(
            "The long on periods alone do not exceed the capacity, so the backlog hovers just under the top. The "
            "formula is P(Q ≥ buffer − K) for K of many bursts, and is too high for a smaller `within`: use estimate."
        )
