"""Queues whose backlog is a geometric sum (Pollaczek and Khintchine)."""

from typing import NamedTuple

from jaxq.model.continuous import Exponential, Gamma, Weibull
from jaxq.model.distribution import Distribution
from jaxq.model.queues import FluidQueue, LindleyQueue, Queue
from jaxq.model.traffic import constant_rate, on_off_classes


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
    if isinstance(queue, LindleyQueue) and _is_exponential(queue.drain):
        return GeometricSum(queue.work, 1.0, float(queue.utilisation), float(queue.utilisation))
    if isinstance(queue, FluidQueue) and len(classes := on_off_classes(queue.traffic)) == 1:
        (source,), capacity = classes, float(queue.capacity - constant_rate(queue.traffic))
        if source.count == 1 and _is_exponential(source.off):
            excess = float(source.rate) - capacity
            load = float(excess * source.on.mean / (capacity * source.off.mean))
            return GeometricSum(source.on, excess, load, float(source.mean_rate) / capacity)
    return None


def _is_exponential(law: Distribution) -> bool:
    return isinstance(law, Exponential) or (isinstance(law, Gamma | Weibull) and bool(law.shape == 1))
