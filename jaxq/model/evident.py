"""Answers that need no computing, because the buffer is always empty or always full or the level is outside it."""

import numpy as np

from jaxq.model.measures import Measure, is_loss, is_strict, level_of, loss_unit
from jaxq.model.queues import Link, Queue


def evident_values(queue: Queue, measure: Measure) -> np.ndarray:
    """A flat array with the answer for each level of `measure`, and NaN where it is not evident."""
    levels = np.atleast_1d(np.asarray(level_of(queue, measure), float))
    values = np.full(levels.shape, np.nan)
    if queue._stays_empty():
        values[:] = 0.0
    elif isinstance(queue, Link) and queue.traffic._least_rate >= queue.capacity:
        values[:] = (queue.mean_rate - queue.capacity) / loss_unit(queue, measure) if is_loss(measure) else 1.0
    if is_strict(measure):
        values[levels >= queue.buffer] = 0.0
    elif not is_loss(measure):
        values[levels <= 0] = 1.0
    return values
