"""Where a size can lie, from the conservation of work and the user's limits. It works on traced values too."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxq.dimensioning.axis import Axis, Bracket
from jaxq.errors import TargetError
from jaxq.kernels.on_off import MOST_SOURCES
from jaxq.model.base import Real, is_traced
from jaxq.model.bursts import OnOff
from jaxq.model.levy import Brownian, CompoundPoisson, Stable, fluid_parts, is_rough
from jaxq.model.measures import (
    Delay,
    Full,
    LossRate,
    Measure,
    has_horizon,
    has_infinite_buffer,
    is_loss,
    is_strict,
    level_of,
    loss_unit,
)
from jaxq.model.queues import Link, Queue, trace_of
from jaxq.model.tandem import TandemQueue
from jaxq.model.traffic import Traffic, parts_of

_LARGEST = 1e30
_FASTEST = 1e15


def typical_rate(queue: Queue) -> Real:
    """The mean rate, or for input that may have none, a rate of the size that it swings by."""
    swings = sum(map(_swing, _noisy_parts(queue)))
    return numbers_for(queue).where(queue.mean_rate > 0, queue.mean_rate, swings - queue.mean_rate)


def typical_work(queue: Queue) -> Real:
    """The work in one burst, jump or swing, for the stream in which that is least."""
    if trace := trace_of(queue):
        return float(trace.sizes.mean())
    if not isinstance(queue, Link | TandemQueue):
        return queue.mean_rate
    sizes = [part.size.mean for part in parts_of(queue.traffic, CompoundPoisson)]
    sizes += [part._burst_work for part in fluid_parts(queue.traffic)]
    sizes = sizes or [_swing(part) ** 2 / typical_rate(queue) for part in _noisy_parts(queue)]
    return functools.reduce(numbers_for(queue).minimum, sizes or [queue.mean_rate])


def least_capacity(queue: Queue, measure: Measure) -> Real:
    """Below this there is no steady state."""
    needs_headroom = has_infinite_buffer(queue) & (not has_horizon(measure) and not trace_of(queue))
    return numbers_for(queue).where(needs_headroom & (queue.mean_rate > 0), queue.mean_rate, 0.0)


def bracket_of(axis: Axis) -> Bracket:
    """The natural range, cut to the limits. If the two do not meet, it is the limit that is nearest."""
    numbers = numbers_for(axis)
    low, high = natural_range(axis)
    least, most = limit_sizes(axis)
    low, high = numbers.clip(low, least, most), numbers.clip(numbers.maximum(high, low), least, most)
    return Bracket(numbers.log(low), numbers.log(high))


def limit_sizes(axis: Axis) -> tuple[Real, Real]:
    least, most = map(axis.size, axis.limits)
    return (most, least) if axis.is_reversed else (least, most)


def natural_range(axis: Axis) -> tuple[Real, Real]:
    """A size at which the target is surely missed, and one beyond which nothing is gained."""
    queue, measure = axis.setup.question()
    numbers, kind = numbers_for(axis), axis.variable.kind
    if axis.variable.is_load:
        most = most_load(axis)
        return 1 / most, 1.0 if kind == "count" else 1e9 / most
    if axis.is_upstream:
        headroom = numbers.maximum(queue.capacity - queue.mean_rate, 1e-3 * queue.capacity)
        return 1e-4 / headroom, 1e6 / headroom
    if kind == "capacity":
        return _capacity_range(axis, queue, measure)
    least = typical_work(queue) * (1e-9 if trace_of(queue) or _noisy_parts(queue) else 1e-6)
    most = 2 * float(trace.sizes.sum()) if (trace := trace_of(queue)) else _LARGEST
    if kind == "level":
        unit = queue.capacity if isinstance(measure, Delay) else 1.0
        return least / unit, numbers.minimum(most, numbers.maximum(queue.buffer, least)) / unit
    within = queue.buffer - level_of(queue, measure)
    return within + least, within + most


def is_open_ended(axis: Axis) -> Any:
    """Whether the natural range ends only because a search must end somewhere."""
    queue, _ = axis.setup.question()
    is_rate = axis.variable.kind == "capacity"
    vast = _FASTEST * typical_rate(queue) if is_rate else _LARGEST / numbers_for(axis).maximum(queue.capacity, 1.0)
    return not axis.is_upstream and natural_range(axis)[1] >= vast / 2


def cliff_of(axis: Axis) -> Real:
    """The capacity that drains a whole buffer within the delay, so that the measure drops to 0."""
    queue, measure = axis.setup.question()
    if axis.variable.kind != "capacity" or not isinstance(measure, Delay) or axis.setup.buffer_delay is not None:
        return math.inf
    numbers = numbers_for(axis)
    is_finite = (measure.time > 0) & (queue.buffer < math.inf)
    drains = numbers.where(is_finite, queue.buffer, 1.0) / numbers.where(is_finite, measure.time, 1.0)
    return numbers.where(is_finite, drains, math.inf)


def most_load(axis: Axis) -> Real:
    """A count or an arrival rate that is sure to overload the link, or the most that can be simulated."""
    queue, measure = axis.setup.question()
    assert isinstance(queue, Link | TandemQueue)
    numbers, part = numbers_for(axis), queue.traffic.parts[axis.variable.place]
    capacity = numbers.minimum(queue.capacity, queue._upstream) if isinstance(queue, TandemQueue) else queue.capacity
    if is_loss(measure):
        offered = capacity + axis.target if isinstance(measure, LossRate) else capacity / (1 - axis.target)
    else:
        is_steady = has_infinite_buffer(queue) & (not has_horizon(measure))
        offered = capacity * numbers.where(is_steady, 1 - 1e-9, 1e3 if has_horizon(measure) else 10.0)
    most = (offered - queue.mean_rate + part.mean_rate) / part.mean_rate * axis.setup.value(axis.variable)
    if axis.variable.kind != "count":
        return most
    others = sum(sources.count for sources in parts_of(queue.traffic, OnOff)) - axis.setup.value(axis.variable)
    return numbers.minimum(numbers.floor(most * (1 + 1e-12)), MOST_SOURCES - others)


def check_reachable(axis: Axis) -> None:
    """Refuses a target that the conservation of work alone puts out of reach, or makes empty."""
    (queue, measure), target, name = axis.setup.question(), float(axis.target), axis.variable.name
    mean_rate, kind = float(queue.mean_rate), axis.variable.kind
    if axis.variable.is_load:
        if most_load(axis) < max(axis.limits[0], 1e-300):
            cause = f"the link is overloaded at the least {name} that is allowed"
            raise TargetError("target", f"no {name} meets {target:.3g}: {cause}", "Raise the capacity")
    elif isinstance(measure, LossRate) and target >= mean_rate and not _noisy_parts(queue):
        raise TargetError("target", f"losing all the traffic, {mean_rate:.4g}, would meet it", "Give a lower target")
    elif kind == "capacity":
        if isinstance(measure, Full) and axis.setup.buffer_delay is None and measure.within >= queue.buffer:
            raise TargetError(
                "target", "the buffer is no larger than `within`, so it always counts as full", "Give a larger buffer"
            )
        if axis.setup.buffer_delay is None and axis.limits[1] <= least_capacity(queue, measure):
            cause = f"{name} may be at most {axis.limits[1]:.5g}, and the mean rate is {mean_rate:.5g}"
            raise TargetError("limits", f"{cause}, so the backlog grows without end", "Raise the limit")
    elif kind == "buffer" and not trace_of(queue) and (overload := mean_rate - float(queue.capacity)) > 0:
        worst = loss_unit(queue, measure) if is_loss(measure) else peak_rate(queue) - queue.capacity
        if (least := overload / float(worst)) >= target:
            raise TargetError(
                "target",
                f"no buffer meets {target:.3g}: the link is overloaded, with a utilisation of "
                f"{float(queue.utilisation):.4g}, and cannot do better than {least:.3g}",
                "Raise the capacity above the mean rate, or vary the capacity instead",
            )


def may_be_zero(axis: Axis) -> bool:
    """Whether a buffer or level of 0 is allowed, and could meet a target."""
    queue, measure = axis.setup.question()
    is_size = axis.variable.kind in ("buffer", "level") and axis.limits[0] == 0
    return bool(is_size) and (is_strict(measure) or (is_loss(measure) and not _noisy_parts(queue)))


def _capacity_range(axis: Axis, queue: Queue, measure: Measure) -> tuple[Real, Real]:
    numbers, rate = numbers_for(axis), typical_rate(queue)
    if trace_of(queue):
        return 1e-9 * rate, 1e12 * rate
    if is_loss(measure):
        least = queue.mean_rate - axis.target * loss_unit(queue, measure)
    else:
        least = least_capacity(queue, measure) * (1 + 1e-9)
    upstream = queue._upstream if isinstance(queue, TandemQueue) else math.inf
    most = functools.reduce(numbers.minimum, [peak_rate(queue), _FASTEST * rate, upstream, cliff_of(axis)])
    return numbers.where(least > 0, least, 1e-6 * rate), most


def peak_rate(queue: Queue) -> Real:
    return queue.traffic.peak_rate if isinstance(queue, Link | TandemQueue) else math.inf


def _noisy_parts(queue: Queue) -> list[Traffic]:
    parts = queue.traffic.parts if isinstance(queue, Link | TandemQueue) else ()
    return [part for part in parts if is_rough(part)]


def _swing(part: Traffic) -> Real:
    assert isinstance(part, Brownian | Stable)
    return part.sigma if isinstance(part, Brownian) else part.scale


def numbers_for(tree: Any) -> Any:
    """Plain numbers stay in NumPy, which compiles nothing."""
    return jnp if is_traced(tree) else np
