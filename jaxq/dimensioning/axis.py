"""The size that a search varies, and the range that it may take."""

import math
from typing import NamedTuple

import equinox as eqx

from jaxq.errors import TargetError
from jaxq.estimation.link import smallest_burst
from jaxq.model.base import Real
from jaxq.model.measures import Delay, Full, LossRate, Measure, has_infinite_buffer, is_loss, level_of, loss_unit
from jaxq.model.queues import Link, Queue


class Axis(eqx.Module):
    """The questions that differ from this one in `vary`. With a `buffer_delay`, the buffer follows the capacity.

    `guide` names the formula to steer by.
    """

    queue: Queue
    measure: Measure
    vary: str = eqx.field(static=True)
    buffer_delay: float | None = None
    guide: str = eqx.field(static=True, default="smooth")

    def at(self, size: Real) -> tuple[Queue, Measure]:
        queue, measure = self.queue, self.measure
        if self.vary == "level":
            return queue, type(measure)(size)
        if self.vary == "buffer":
            return eqx.tree_at(lambda queue: queue.buffer, queue, size), measure
        return queue._resized(size, queue.buffer if self.buffer_delay is None else self.buffer_delay * size), measure


class Bracket(NamedTuple):
    """Logs of two sizes with the answer between them."""

    low: float
    high: float


def widest_bracket(axis: Axis, target: float) -> Bracket:
    """Where the answer can be, from the conservation of work alone."""
    queue, measure, mean_rate = axis.queue, axis.measure, float(axis.queue.mean_rate)
    peak = float(queue.traffic.peak_rate) if isinstance(queue, Link) else math.inf
    if isinstance(measure, LossRate) and target >= mean_rate:
        raise TargetError("target", f"losing all the traffic, {mean_rate:.4g}, would meet it", "Give a lower target")
    if axis.vary == "capacity":
        if isinstance(measure, Full) and axis.buffer_delay is None and measure.within >= queue.buffer:
            raise TargetError(
                "target", "the buffer is no larger than `within`, so it always counts as full", "Give a larger buffer"
            )
        if is_loss(measure):
            least = mean_rate - target * float(loss_unit(queue, measure))
        else:
            least = mean_rate * (1 + 1e-9 if has_infinite_buffer(queue) else 1e-6)
        return Bracket(math.log(least), math.log(max(min(peak, 1e15 * mean_rate), least)))

    burst = smallest_burst(queue) if isinstance(queue, Link) else mean_rate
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
