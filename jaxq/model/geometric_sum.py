"""Queues whose backlog is a geometric sum (Pollaczek and Khintchine)."""

from typing import NamedTuple

from jaxq.model.bursts import OnOff
from jaxq.model.continuous import is_exponential
from jaxq.model.distribution import Distribution
from jaxq.model.levy import CompoundPoisson
from jaxq.model.queues import FluidQueue, LindleyQueue, Queue
from jaxq.model.traffic import constant_rate, random_parts


class GeometricSum(NamedTuple):
    """With an infinite buffer, P(Q > x) = busy · P(X₁ + … + X_N > x / unit).

    The terms follow the excess law of `law`, and P(N > n) = load^n.
    """

    law: Distribution
    unit: float
    load: float
    busy: float


def as_geometric_sum(queue: Queue) -> GeometricSum | None:
    """For a stable queue with Poisson arrivals, or with one source whose off periods are exponential."""
    if queue.utilisation >= 1 or queue._stays_empty():
        return None
    if isinstance(queue, LindleyQueue) and is_exponential(queue.drain):
        return GeometricSum(queue.work, 1.0, float(queue.utilisation), float(queue.utilisation))
    if isinstance(queue, FluidQueue) and len(parts := random_parts(queue.traffic)) == 1:
        (source,), capacity = parts, float(queue.capacity - constant_rate(queue.traffic))
        if isinstance(source, CompoundPoisson):
            return GeometricSum(
                source.size, 1.0, float(source.mean_rate) / capacity, float(source.mean_rate) / capacity
            )
        if isinstance(source, OnOff) and source.count == 1 and is_exponential(source.off):
            excess = float(source.rate) - capacity
            load = float(excess * source.on.mean / (capacity * source.off.mean))
            return GeometricSum(source.on, excess, load, float(source.mean_rate) / capacity)
    return None
