"""Answers that need no computing, because the backlog is always or never above the level."""

import math

import numpy as np

from jaxq.model.estimate import Estimate, known
from jaxq.model.measures import Measure
from jaxq.model.pools import ServerPool
from jaxq.model.queues import Link, Queue
from jaxq.units import Dimension, shown


def evident_values(queue: Queue, measure: Measure) -> np.ndarray:
    """A flat array with the answer for each level of `measure`, and NaN where it is not evident."""
    if isinstance(queue, ServerPool):
        return queue._evident(measure)
    levels, horizon = np.atleast_1d(np.asarray(measure._level(queue), float)), float(measure._horizon)
    values, (slowest, fastest) = np.full(levels.shape, np.nan), queue._growth_range()
    if queue._stays_empty() or horizon == 0:
        values[:] = 0.0
    elif horizon < math.inf:
        values[levels < slowest * horizon], values[levels >= fastest * horizon] = 1.0, 0.0
    elif isinstance(queue, Link) and slowest >= 0:
        values[:] = (queue.mean_rate - queue.capacity) / measure._unit(queue) if measure._is_loss else 1.0
    elif isinstance(queue, Link) and not measure._is_loss and not _can_stay_full(queue):
        values[levels >= queue.buffer] = 0.0
    if (most := _most_backlog(queue)) < math.inf:
        values[levels >= most * (1 - 1e-12 if measure._is_strict or measure._is_loss else 1 + 1e-12)] = 0.0
    if queue._traffic._levy.is_rough and fastest > 0 and horizon > 0:
        values[levels <= 0] = np.nan if measure._is_loss else 1.0
    if measure._is_strict:
        values[levels >= queue.buffer] = 0.0
    elif not measure._is_loss:
        values[levels <= 0] = 1.0
    return values


def evident_part(queue: Queue, measure: Measure) -> tuple[np.ndarray, Estimate]:
    """Which levels are evident, and the answer at those, with the reason for any that is 0."""
    is_evident = ~np.isnan(values := evident_values(queue, measure))
    remark = _why_zero(queue, measure) if (values == 0).any() else ""
    if not (measure._is_strict or measure._is_loss) and measure._level(queue) <= 0:
        small = shown(1e-6 * queue._typical_work, Dimension.WORK, 1)
        remark = (
            "The buffer has no room below what counts as full, so it always is. For the share of time in which demand "
            f"exceeds the capacity, ask for Full() with a tiny buffer, such as {small}."
        )
    return is_evident, known(values[is_evident], remark=remark)


def _why_zero(queue: Queue, measure: Measure) -> str:
    if isinstance(queue, ServerPool):
        return "No job can take so long." if measure._is_strict else "No job ever has to wait."
    level = np.max(measure._level(queue))
    if queue._stays_empty():
        return "The input never exceeds the capacity, so there is never a backlog."
    if level >= (most := _most_backlog(queue)) * (1 - 1e-12):
        return f"The bursts are bounded and spaced, so the backlog can never pass {shown(most, Dimension.WORK, 4)}."
    if measure._is_strict and level >= queue.buffer:
        return "The backlog cannot pass the buffer."
    if measure._has_horizon:
        return "Even at the peak rate, the backlog cannot get so high in that time."
    return "Only jumps fill the buffer, and it starts to drain at once."


def _most_backlog(queue: Queue) -> float:
    """The largest gap between the sum of the parts' envelopes and the capacity."""
    parts = queue._traffic.parts
    if not parts or not queue._traffic._is_stationary or queue._traffic._levy:
        return math.inf
    bursts, rates = np.array([part._token_bucket(in_slots=queue._in_steps) for part in parts]).T
    if not bursts.any() or rates.sum() > queue.capacity:
        return math.inf
    peaks = np.array([part.peak_rate for part in parts], float)
    corners = bursts[bursts > 0, None] / (peaks - rates)[bursts > 0, None]
    return float(np.max(np.minimum(peaks * corners, bursts + rates * corners).sum(1) - queue.capacity * corners[:, 0]))


def _can_stay_full(queue: Link) -> bool:
    steady_peak = queue.traffic._steady_rate + sum(part.peak_rate for part in queue.traffic._modulated)
    return bool(steady_peak >= queue.capacity) and not queue.traffic._levy.is_rough
