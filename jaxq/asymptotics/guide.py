"""Which rough formula suits a queue: the smooth one for a few long bursts, and otherwise that for many sources."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxq.asymptotics.combinations import lifts, log_long_probabilities
from jaxq.asymptotics.leaning import all_ways
from jaxq.asymptotics.many_sources import has_many_sources_formula, log_many_sources, log_many_sources_tail
from jaxq.asymptotics.smooth import log_smooth, log_smooth_tail
from jaxq.asymptotics.ways import Ways
from jaxq.model.bursts import burst_classes
from jaxq.model.distribution import TailKind
from jaxq.model.measures import Measure, has_horizon, level_of
from jaxq.model.queues import Link, Queue

GUIDES: dict[str, Callable[[Queue, Measure], Array]] = {"smooth": log_smooth, "many_sources": log_many_sources}
_FEW = 6


def guide_for(queue: Queue, measure: Measure) -> str:
    """The name of the formula to steer by."""
    if (
        not isinstance(queue, Link)
        or not has_many_sources_formula(queue)
        or has_horizon(measure)
        or queue._stays_empty()
    ):
        return "smooth"
    if all(bursts._duration._tail_kind() < TailKind.POWER for bursts in burst_classes(queue.traffic)):
        return "many_sources"
    ways = ways_of(queue, float(level_of(queue, measure)))
    return "smooth" if ways.long[_likeliest(ways)].sum() <= _FEW else "many_sources"


def is_crowded(queue: Link, level: float, ways: Ways) -> bool:
    """Whether so many bursts are long anyway that the smooth formula's `ways`, which count them twice, mean nothing."""
    if not (classes := burst_classes(queue.traffic)):
        return False
    best = _likeliest(ways)
    each = np.exp(log_long_probabilities(classes, level / ways.excess[best]))
    usual = each * np.nan_to_num([bursts._most_active for bursts in classes], posinf=1.0)
    return bool(usual.sum() > _FEW and usual @ lifts(classes) > ways.long[best] @ lifts(classes) / 2)


def tail_shape(queue: Queue, level: float) -> Callable[[float], float]:
    """log P(Q > x) if the buffer were infinite, for x from `level` up. It may exceed 0, and keeps falling there."""
    if isinstance(queue, Link) and has_many_sources_formula(queue) and is_crowded(queue, level, ways_of(queue, level)):
        return lambda level: float(log_many_sources_tail(queue, level))
    return lambda level: log_smooth_tail(queue, level)


def ways_of(queue: Link, level: float) -> Ways:
    """The terms of the smooth formula, in NumPy."""
    return jax.device_get(all_ways(queue.traffic, np.float64(queue.capacity - queue.mean_rate), np.float64(level)))


def _likeliest(ways: Ways) -> int:
    return int(np.argmax(ways.log_probability + np.log(ways.excess)))
