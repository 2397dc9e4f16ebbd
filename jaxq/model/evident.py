"""Answers that need no computing, because the backlog is always or never above the level."""

import math

import numpy as np

from jaxq.model.levy import fluid_parts, is_rough
from jaxq.model.measures import Measure, horizon_of, is_loss, is_strict, level_of, loss_unit
from jaxq.model.queues import LindleyQueue, Link, Queue
from jaxq.model.tandem import TandemQueue
from jaxq.model.traffic import constant_rate


def evident_values(queue: Queue, measure: Measure) -> np.ndarray:
    """A flat array with the answer for each level of `measure`, and NaN where it is not evident."""
    levels, horizon = np.atleast_1d(np.asarray(level_of(queue, measure), float)), float(horizon_of(measure))
    values, (slowest, fastest) = np.full(levels.shape, np.nan), _growth_range(queue)
    if queue._stays_empty() or horizon == 0:
        values[:] = 0.0
    elif horizon < math.inf:
        values[levels < slowest * horizon], values[levels >= fastest * horizon] = 1.0, 0.0
    elif isinstance(queue, Link) and slowest >= 0:
        values[:] = (queue.mean_rate - queue.capacity) / loss_unit(queue, measure) if is_loss(measure) else 1.0
    elif isinstance(queue, Link) and not is_loss(measure) and not _can_stay_full(queue):
        values[levels >= queue.buffer] = 0.0
    if isinstance(queue, Link | TandemQueue) and is_rough(queue.traffic) and fastest > 0 and horizon > 0:
        values[levels <= 0] = np.nan if is_loss(measure) else 1.0
    if is_strict(measure):
        values[levels >= queue.buffer] = 0.0
    elif not is_loss(measure):
        values[levels <= 0] = 1.0
    return values


def _growth_range(queue: Queue) -> tuple[float, float]:
    """The least and the most by which the backlog can grow in a unit of time."""
    if isinstance(queue, LindleyQueue):
        work, drain = queue.work._support(), queue.drain._support()
        return float(work[0] - drain[1]), float(work[1] - drain[0])
    assert isinstance(queue, Link | TandemQueue)
    rates = np.array([queue.traffic._least_rate, queue.traffic.peak_rate], float)
    slowest, fastest = np.minimum(rates, queue._upstream if isinstance(queue, TandemQueue) else np.inf) - queue.capacity
    return slowest, fastest


def _can_stay_full(queue: Link) -> bool:
    steady_peak = constant_rate(queue.traffic) + sum(part.peak_rate for part in fluid_parts(queue.traffic))
    return bool(steady_peak >= queue.capacity) and not is_rough(queue.traffic)
