"""Sizes a link for a trace, by replaying it through many candidates at once."""

import numpy as np

from jaxq.dimensioning.axis import Axis
from jaxq.errors import TargetError
from jaxq.estimation.replay import replayed
from jaxq.model.measures import Full, Measure
from jaxq.model.traffic import Trace

_CANDIDATES = 64
_PASSES = 5


def least_size(axis: Axis, trace: Trace, measure: Measure, target: float) -> float:
    """The least size that meets `target` on this trace, to about six digits."""
    if axis.vary == "capacity":
        low, high = 1e-9 * trace.mean_rate, 1e12 * trace.mean_rate
    else:
        low = 1e-9 * float(trace.sizes.mean())
        high = 2 * float(trace.sizes.sum() + (measure.within if isinstance(measure, Full) else 0.0))
    for _ in range(_PASSES):
        sizes = np.geomspace(low, high, _CANDIDATES)
        queues = [axis.at(size) for size in sizes]
        capacities, buffers = np.array([(queue.capacity, queue.buffer) for queue in queues]).T
        values = replayed(trace, measure, capacities, buffers)
        if values[-1] > target:
            raise TargetError(
                "target",
                f"no capacity meets {target:.3g}: arrivals that do not fit into an empty buffer already give "
                f"{values[-1]:.3g}",
                f"Give a larger buffer; the largest arrival is {trace.sizes.max():.6g}",
            )
        first = int(np.argmax(values <= target))
        low, high = sizes[max(first - 1, 0)], sizes[first]
    return float(high)
