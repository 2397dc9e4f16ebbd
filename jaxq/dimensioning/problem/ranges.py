"""Where a size can lie, from the conservation of work and the user's limits. It works on traced values too."""

import functools
import math
from typing import Any

from jaxq.dimensioning.problem.axis import Axis, Bracket
from jaxq.dimensioning.problem.pools import check_pool_reachable, pool_range
from jaxq.errors import TargetError
from jaxq.model import MOST_SOURCES, Measure, Queue, ceiling_of, needs_headroom
from jaxq.numerics.tracing import Real, numbers_for
from jaxq.units import Dimension, shown

_LARGEST = 1e30
_FASTEST = 1e15


def least_capacity(queue: Queue, measure: Measure) -> Real:
    """Below this there is no steady state."""
    return numbers_for(queue).where(needs_headroom(queue, measure) & (queue.mean_rate > 0), queue.mean_rate, 0.0)


def is_unstable(queue: Queue, measure: Measure) -> bool:
    slowest = min(queue._capacities)
    return bool(slowest <= least_capacity(queue, measure) * (1 + 1e-9)) and not queue._stays_empty()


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
    if queue._is_pool:
        return pool_range(axis)
    if axis.variable.is_load:
        most = most_load(axis)
        return 1 / most, 1.0 if kind == "count" else 1e9 / most
    if axis.is_upstream:
        headroom = numbers.maximum(queue.capacity - queue.mean_rate, 1e-3 * queue.capacity)
        return 1e-4 / headroom, 1e6 / headroom
    if kind == "capacity":
        return _capacity_range(axis, _as_given(axis), measure)
    is_rough, total = queue._traffic._levy.is_rough, queue._traffic._total_work
    least, most = queue._typical_work * (1e-9 if total < math.inf or is_rough else 1e-6), min(2 * total, _LARGEST)
    if kind == "level":
        unit = measure._level_unit(queue)
        return least / unit, numbers.minimum(most, numbers.maximum(queue.buffer, least)) / unit
    return measure._within + least, measure._within + most


def is_open_ended(axis: Axis) -> Any:
    """Whether the natural range ends only because a search must end somewhere."""
    queue, _ = axis.setup.question()
    if queue._is_pool:
        return True
    is_rate = axis.variable.kind == "capacity"
    vast = _FASTEST * queue._typical_rate if is_rate else _LARGEST / numbers_for(axis).maximum(queue.capacity, 1.0)
    return not axis.is_upstream and natural_range(axis)[1] >= vast / 2


def cliff_of(axis: Axis) -> Real:
    """The capacity that drains a whole buffer within the delay, so that the measure drops to 0."""
    queue, measure = axis.setup.question()
    if (
        axis.variable.kind != "capacity"
        or measure._level_dimension != Dimension.TIME
        or axis.setup.buffer_delay is not None
    ):
        return math.inf
    numbers = numbers_for(axis)
    is_finite = (measure.time > 0) & (queue.buffer < math.inf)
    drains = numbers.where(is_finite, queue.buffer, 1.0) / numbers.where(is_finite, measure.time, 1.0)
    return numbers.where(is_finite, drains, math.inf)


def most_load(axis: Axis) -> Real:
    """A count or an arrival rate that is sure to overload the link, or the most that can be simulated."""
    queue, measure = axis.setup.question()
    if queue._is_pool:
        return 1 / pool_range(axis)[0]
    numbers, part = numbers_for(axis), queue.traffic.parts[axis.variable.place]
    capacity = numbers.minimum(queue.capacity, queue._upstream)
    if measure._is_loss:
        offered = capacity + axis.target if measure._dimension == Dimension.RATE else capacity / (1 - axis.target)
    else:
        is_steady = needs_headroom(queue, measure)
        offered = capacity * numbers.where(is_steady, 1 - 1e-9, 1e3 if measure._has_horizon else 10.0)
    most = (offered - queue.mean_rate + part.mean_rate) / part.mean_rate * axis.setup.value(axis.variable)
    if axis.variable.kind != "count":
        return most
    others = queue.traffic._source_count - axis.setup.value(axis.variable)
    return numbers.minimum(numbers.floor(most * (1 + 1e-12)), MOST_SOURCES - others)


def check_reachable(axis: Axis) -> None:
    """Refuses a target that the conservation of work alone puts out of reach, or makes empty."""
    (queue, measure), target, name = axis.setup.question(), float(axis.target), axis.variable.name
    offered, wanted = shown(queue._offered_rate, Dimension.RATE), shown(target, measure._dimension, 3)
    kind = axis.variable.kind
    if queue._is_pool:
        check_pool_reachable(axis)
    elif axis.variable.is_load:
        if most_load(axis) < max(axis.limits[0], 1e-300):
            cause = f"the link is overloaded at the least {name} that is allowed"
            raise TargetError("target", f"no {name} meets {wanted}: {cause}", "Raise the capacity")
    elif measure._is_loss and target >= float(ceiling_of(queue, measure)):
        raise TargetError(
            "target",
            f"losing all the traffic, {offered}, would meet it",
            "Give a lower target",
        )
    elif kind == "capacity":
        if (
            not (measure._is_loss or measure._is_strict)
            and axis.setup.buffer_delay is None
            and measure._level(queue) <= 0
        ):
            raise TargetError(
                "target", "the buffer is no larger than `within`, so it always counts as full", "Give a larger buffer"
            )
        if axis.setup.buffer_delay is None and axis.limits[1] <= least_capacity(_as_given(axis), measure):
            cause = f"the limit is {axis.variable.text(axis.limits[1])}, and the mean rate {offered}"
            raise TargetError("limits", f"{cause}, so the backlog grows without end", "Raise the limit")
    elif (
        kind == "buffer" and queue._traffic._is_stationary and (overload := float(queue.mean_rate - queue.capacity)) > 0
    ):
        worst = measure._unit(queue) if measure._is_loss else queue._outrun_by - queue.capacity
        if (least := overload / float(worst)) >= target:
            raise TargetError(
                "target",
                f"no buffer meets {wanted}: the link is overloaded, with a utilisation of "
                f"{float(queue.utilisation):.4g}, and cannot do better than {shown(least, measure._dimension, 3)}",
                "Raise the capacity above the mean rate, or vary the capacity instead",
            )


def may_be_zero(axis: Axis) -> bool:
    """Whether a buffer or level of 0 is allowed, and could meet a target."""
    queue, measure = axis.setup.question()
    is_size = axis.variable.kind in ("buffer", "level") and axis.limits[0] == 0
    return bool(is_size) and (measure._is_strict or (measure._is_loss and not queue._traffic._levy.is_rough))


def _as_given(axis: Axis) -> Queue:
    """A capacity that varies is sized by its mean, and the question has its peak."""
    return axis.setup.queue if axis.setup.queue._has_outages else axis.setup.question()[0]


def _capacity_range(axis: Axis, queue: Queue, measure: Measure) -> tuple[Real, Real]:
    numbers, rate = numbers_for(axis), queue._typical_rate
    if not queue._traffic._is_stationary:
        return 1e-9 * rate, 1e12 * rate
    if measure._is_loss:
        least = queue.mean_rate - axis.target * measure._unit(queue)
    else:
        least = least_capacity(queue, measure) * (1 + 1e-9)

    most = functools.reduce(numbers.minimum, [queue._outrun_by, _FASTEST * rate, queue._upstream, cliff_of(axis)])
    return numbers.where(least > 0, least, 1e-6 * rate), most
