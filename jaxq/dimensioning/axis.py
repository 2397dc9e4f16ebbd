"""The size that a search varies, and the range that it may take."""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx

from jaxq.errors import TargetError
from jaxq.model.base import Real
from jaxq.model.levy import Brownian, CompoundPoisson, Stable, fluid_parts, is_rough
from jaxq.model.measures import (
    Delay,
    Exceedance,
    Full,
    LossRate,
    Measure,
    at_last_node,
    has_horizon,
    has_infinite_buffer,
    is_loss,
    level_of,
    loss_unit,
)
from jaxq.model.queues import Link, Queue
from jaxq.model.tandem import TandemQueue
from jaxq.model.traffic import parts_of


class Axis(eqx.Module):
    """The questions that differ from this one in `vary`. With a `buffer_delay`, the buffer follows the capacity.

    `guide` names the formula to steer by. In a tandem the capacity is that of `node`. A slower link upstream lowers the
    measure, so the size is then 1 / its lead over the node that is measured.
    """

    queue: Queue
    measure: Measure
    vary: str = eqx.field(static=True)
    buffer_delay: float | None = None
    guide: str = eqx.field(static=True, default="smooth")
    node: int | None = eqx.field(static=True, default=None)

    @property
    def is_upstream(self) -> bool:
        return isinstance(self.queue, TandemQueue) and self.node is not None and self.node < self.measured_node

    @property
    def measured_node(self) -> int:
        assert isinstance(self.queue, TandemQueue)
        assert isinstance(self.measure, Exceedance)
        return self.measure.node or len(self.queue.capacities)

    def value(self, size: Real) -> Real:
        """What varies, at this size."""
        return at_last_node(self.queue, self.measure)[0].capacity + 1 / size if self.is_upstream else size

    def whole(self, size: Real) -> tuple[Queue, Measure]:
        """The question as the user would put it."""
        queue, measure = self.queue, self.measure
        if self.vary == "level":
            return queue, dataclasses.replace(measure, **{"time" if isinstance(measure, Delay) else "level": size})
        if self.vary == "buffer":
            return eqx.tree_at(lambda queue: queue.buffer, queue, size), measure
        if isinstance(queue, TandemQueue):
            return queue._with_capacity(self.node or self.measured_node, self.value(size)), measure
        return queue._resized(size, queue.buffer if self.buffer_delay is None else self.buffer_delay * size), measure

    def at(self, size: Real) -> tuple[Queue, Measure]:
        return at_last_node(*self.whole(size))


class Bracket(NamedTuple):
    """Logs of two sizes with the answer between them."""

    low: float
    high: float


def typical_rate(queue: Queue) -> float:
    """The mean rate, or for input that may have none, a rate of the size that it swings by."""
    parts = queue.traffic.parts if isinstance(queue, Link | TandemQueue) else ()
    swings = [
        part.sigma if isinstance(part, Brownian) else part.scale
        for part in parts
        if isinstance(part, Brownian | Stable)
    ]
    return float(queue.mean_rate if queue.mean_rate > 0 else sum(swings) - queue.mean_rate)


def widest_bracket(axis: Axis, target: float) -> Bracket:
    """Where the answer can be, from the conservation of work alone."""
    queue, measure = at_last_node(axis.queue, axis.measure)
    mean_rate, rate = float(queue.mean_rate), typical_rate(queue)
    peak = float(queue.traffic.peak_rate) if isinstance(queue, Link | TandemQueue) else math.inf
    is_bounded = not (isinstance(queue, Link) and is_rough(queue.traffic))
    if isinstance(measure, LossRate) and target >= mean_rate and is_bounded:
        raise TargetError("target", f"losing all the traffic, {mean_rate:.4g}, would meet it", "Give a lower target")
    if axis.is_upstream:
        headroom = max(float(queue.capacity) - mean_rate, 1e-3 * float(queue.capacity))
        return Bracket(-math.log(1e4 * headroom), -math.log(1e-6 * headroom))
    if axis.vary == "capacity":
        if isinstance(measure, Full) and axis.buffer_delay is None and measure.within >= queue.buffer:
            raise TargetError(
                "target", "the buffer is no larger than `within`, so it always counts as full", "Give a larger buffer"
            )
        if is_loss(measure):
            least = mean_rate - target * float(loss_unit(queue, measure))
        else:
            least = mean_rate * (1 + 1e-9) if has_infinite_buffer(queue) and not has_horizon(measure) else 0.0
        least = least if least > 0 else 1e-6 * rate
        most = min(peak, 1e15 * rate, float(queue._upstream) if isinstance(queue, TandemQueue) else math.inf)
        return Bracket(math.log(least), math.log(max(most, least)))

    burst = mean_rate
    if isinstance(queue, Link | TandemQueue):
        jumps = [part.size.mean for part in parts_of(queue.traffic, CompoundPoisson)]
        burst = float(min([*jumps, *(part._burst_work for part in fluid_parts(queue.traffic))], default=1e-9 * rate))
    if axis.vary == "level":
        unit = float(queue.capacity) if isinstance(measure, Delay) else 1.0
        return Bracket(math.log(1e-6 * burst / unit), math.log(min(1e30, float(queue.buffer) or burst) / unit))
    if (overload := mean_rate - float(queue.capacity)) > 0:
        least = overload / (float(loss_unit(queue, measure)) if is_loss(measure) else peak - float(queue.capacity))
        if least >= target:
            raise TargetError(
                "target",
                f"no buffer meets {target:.3g}: the link is overloaded, with a utilisation of "
                f"{float(queue.utilisation):.4g}, and cannot do better than {least:.3g}",
                "Raise the capacity above the mean rate, or vary the capacity instead",
            )
    within = float(queue.buffer - level_of(queue, measure))
    return Bracket(math.log(within + 1e-6 * burst), math.log(1e30))
