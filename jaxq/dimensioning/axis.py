"""The size that a search varies, and the range that it may take."""

import math
from typing import NamedTuple

import equinox as eqx

from jaxq.errors import TargetError
from jaxq.estimation.on_off import smallest_burst
from jaxq.model.base import Real
from jaxq.model.measures import Full, Loss, LossRate, Measure
from jaxq.model.queues import FluidQueue


class Axis(eqx.Module):
    """The queues that differ from `queue` in `vary`. With a `buffer_delay`, the buffer follows the capacity."""

    queue: FluidQueue
    vary: str = eqx.field(static=True)
    buffer_delay: float | None = None

    def at(self, size: Real) -> FluidQueue:
        if self.vary == "buffer":
            return FluidQueue(self.queue.traffic, self.queue.capacity, size)
        buffer = self.queue.buffer if self.buffer_delay is None else self.buffer_delay * size
        return FluidQueue(self.queue.traffic, size, buffer)


class Bracket(NamedTuple):
    """Logs of two sizes with the answer between them."""

    low: float
    high: float


def widest_bracket(axis: Axis, measure: Measure, target: float) -> Bracket:
    """Where the answer can be, from the conservation of work alone."""
    queue, mean_rate = axis.queue, float(axis.queue.mean_rate)
    allowed_loss_rate = target * mean_rate if isinstance(measure, Loss) else target
    if isinstance(measure, LossRate) and target >= mean_rate:
        raise TargetError("target", f"losing all the traffic, {mean_rate:.4g}, would meet it", "Give a lower target")
    if axis.vary == "capacity":
        if isinstance(measure, Full) and axis.buffer_delay is None and measure.within >= queue.buffer:
            raise TargetError(
                "target", "the buffer is no larger than `within`, so it always counts as full", "Give a larger buffer"
            )
        least = 1e-6 * mean_rate if isinstance(measure, Full) else mean_rate - allowed_loss_rate
        return Bracket(math.log(least), math.log(min(float(queue.traffic.peak_rate), 1e12 * mean_rate)))

    overload = mean_rate - float(queue.capacity)
    if overload > 0:
        least = overload / (float(queue.traffic.peak_rate - queue.capacity) if isinstance(measure, Full) else 1.0)
        least /= mean_rate if isinstance(measure, Loss) else 1.0
        if least >= target:
            raise TargetError(
                "target",
                f"no buffer meets {target:.3g}: the link is overloaded, with a utilisation of "
                f"{float(queue.utilisation):.4g}, and cannot do better than {least:.3g}",
                "Raise the capacity above the mean rate, or vary the capacity instead",
            )
    burst, within = smallest_burst(queue), float(measure.within) if isinstance(measure, Full) else 0.0
    return Bracket(math.log(within + 1e-6 * burst), math.log(within + 1e24 * burst))
