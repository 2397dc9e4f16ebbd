"""Queues whose backlog is a geometric sum (Pollaczek and Khintchine)."""

from typing import NamedTuple

from jaxq.model.laws.base import Distribution
from jaxq.model.queues import FluidQueue, LindleyQueue, Queue
from jaxq.model.sources.bursts import OnOff
from jaxq.model.sources.levy import CompoundPoisson
from jaxq.numerics.tracing import as_real, is_known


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
    if is_known(queue.utilisation >= 1) or is_known(queue._stays_empty()):
        return None
    if isinstance(queue, LindleyQueue) and queue.drain._is_memoryless():
        return GeometricSum(queue.work, 1.0, as_real(queue.utilisation), as_real(queue.utilisation))
    if isinstance(queue, FluidQueue) and len(parts := queue.traffic._random_parts) == 1:
        (source,), capacity = parts, as_real(queue.capacity - queue.traffic._steady_rate)
        if isinstance(source, CompoundPoisson):
            return GeometricSum(
                source.size, 1.0, as_real(source.mean_rate) / capacity, as_real(source.mean_rate) / capacity
            )
        if isinstance(source, OnOff) and source.count == 1 and source.off._is_memoryless():
            excess = as_real(source.rate) - capacity
            load = as_real(excess * source.on.mean / (capacity * source.off.mean))
            return GeometricSum(source.on, excess, load, as_real(source.mean_rate) / capacity)
    return None
