"""Which rough formula suits a queue: the smooth one for a few long bursts, and otherwise that for many sources."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxq.asymptotics.many_sources import has_many_sources_formula, log_many_sources, log_many_sources_tail
from jaxq.asymptotics.smooth import log_smooth, log_smooth_tail
from jaxq.asymptotics.terms.combinations import lifts, log_long_probabilities
from jaxq.asymptotics.terms.markov import all_modes
from jaxq.asymptotics.terms.modes import Modes
from jaxq.model import Measure, Queue, TailKind

SURROGATES: dict[str, Callable[[Queue, Measure], Array]] = {"smooth": log_smooth, "many_sources": log_many_sources}
_FEW = 6


def surrogate_for(queue: Queue, measure: Measure) -> str:
    """The name of the surrogate formula."""
    if not has_many_sources_formula(queue) or measure._has_horizon or queue._stays_empty():
        return "smooth"
    if all(bursts._duration.tail_kind() < TailKind.POWER for bursts in queue._traffic._bursts):
        return "many_sources"
    modes = modes_of(queue, float(measure._level(queue)))
    return "smooth" if modes.long[_likeliest(modes)].sum() <= _FEW else "many_sources"


def is_crowded(queue: Queue, level: float, modes: Modes) -> bool:
    """Whether so many bursts are long anyway that the `modes`, which count them twice, mean nothing."""
    if not (classes := queue._traffic._bursts):
        return False
    best = _likeliest(modes)
    each = np.exp(log_long_probabilities(classes, level / modes.excess[best]))
    usual = each * np.nan_to_num([bursts._most_active for bursts in classes], posinf=1.0)
    return bool(usual.sum() > _FEW and usual @ lifts(classes) > modes.long[best] @ lifts(classes) / 2)


def tail_shape(queue: Queue, level: float) -> Callable[[float], float]:
    """log P(Q > x) if the buffer were infinite, for x from `level` up. It may exceed 0, and keeps falling there."""
    formula = tail_formula(queue, level)
    return lambda level: float(formula(queue, level))


def tail_formula(queue: Queue, level: float) -> Callable[[Any, Any], Any]:
    """The one that gives the `tail_shape`, as a function of a queue and a level."""
    is_many = has_many_sources_formula(queue) and is_crowded(queue, level, modes_of(queue, level))
    return log_many_sources_tail if is_many else log_smooth_tail


def modes_of(queue: Queue, level: float) -> Modes:
    """The terms of the smooth formula, in NumPy."""
    return jax.device_get(all_modes(queue._traffic, np.float64(queue.capacity - queue.mean_rate), np.float64(level)))


def _likeliest(modes: Modes) -> int:
    return int(np.argmax(modes.log_probability + np.log(modes.excess)))
