"""Sizes a link for a trace, by replaying it through many candidates at once."""

import numpy as np

from jaxq.dimensioning.axis import Axis
from jaxq.errors import TargetError
from jaxq.estimation.replay import replayed
from jaxq.model.measures import Delay, Full, level_of
from jaxq.model.trace import Trace

_CANDIDATES = 64
_PASSES = 5


def least_size(axis: Axis, trace: Trace, target: float) -> float:
    """The least size that meets `target` on this trace, to about six digits."""
    if axis.vary == "capacity":
        low, high = 1e-9 * trace.mean_rate, 1e12 * trace.mean_rate
    elif isinstance(axis.measure, Delay):
        low, high = 1e-15 * trace.duration, 2 * float(trace.sizes.sum() / axis.queue.capacity)
    else:
        low = 1e-9 * float(trace.sizes.mean())
        high = 2 * float(trace.sizes.sum() + (axis.measure.within if isinstance(axis.measure, Full) else 0.0))
    for _ in range(_PASSES):
        sizes = np.geomspace(low, high, _CANDIDATES)
        questions = [axis.at(size) for size in sizes]
        figures = [(queue.capacity, queue.buffer, level_of(queue, measure)) for queue, measure in questions]
        values = replayed(trace, axis.measure, *np.array(figures).T)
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
