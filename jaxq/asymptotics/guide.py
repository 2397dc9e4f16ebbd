"""Which rough formula suits a queue: the smooth one for a few long bursts, and otherwise that for many sources."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxq.asymptotics.combinations import lifts, log_long_probabilities
from jaxq.asymptotics.leaning import all_ways
from jaxq.asymptotics.many_sources import has_many_sources_formula, log_many_sources, log_many_sources_tail
from jaxq.asymptotics.smooth import log_smooth, log_smooth_tail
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
    return "smooth" if _likeliest(queue, float(level_of(queue, measure)))[0].sum() <= _FEW else "many_sources"


def is_crowded(queue: Queue, level: float) -> bool:
    """Whether so many bursts are long anyway that the smooth formula, which counts them twice, means nothing."""
    if not isinstance(queue, Link) or not (classes := burst_classes(queue.traffic)):
        return False
    long, time = _likeliest(queue, level)
    each = np.exp(log_long_probabilities(classes, time))
    usual = each * [bursts._most_active if np.isfinite(bursts._most_active) else 1 for bursts in classes]
    return bool(usual.sum() > _FEW and usual @ lifts(classes) > long @ lifts(classes) / 2)


def tail_shape(queue: Queue, level: float) -> Callable[[float], float]:
    """log P(Q > x) if the buffer were infinite, for x from `level` up. It may exceed 0, and keeps falling there."""
    is_many = isinstance(queue, Link) and has_many_sources_formula(queue) and is_crowded(queue, level)
    formula = log_many_sources_tail if is_many else log_smooth_tail
    return lambda level: float(formula(queue, level))  # type: ignore[arg-type]


def _likeliest(queue: Link, level: float) -> tuple[np.ndarray, np.float64]:
    """The long bursts of the smooth formula's largest term, and how long they last."""
    ways = jax.device_get(all_ways(queue.traffic, np.float64(queue.capacity - queue.mean_rate), np.float64(level)))
    best = np.argmax(ways.log_probability + np.log(ways.excess))
    return ways.long[best], level / ways.excess[best]
