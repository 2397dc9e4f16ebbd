"""Measures of a queue that is fed by a trace, by exact replay."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxq.errors import InputError
from jaxq.estimation.queues.base import QueueSpec
from jaxq.kernels.queues.replay import replay
from jaxq.model import Estimate, Measure, Trace, known
from jaxq.units import Dimension, shown

# A figure that rests on fewer arrivals than this says more about chance than about the traffic.
_LEAST_ARRIVALS = 5
_LEAST_SHARE_OF_STEP = 0.1
UNRESOLVED = "This is finer than the trace can resolve"
# An answer that moves by this factor when tied rows are spread out rests on the clock.
_MOST_FROM_TIES = 1.5


def replayed(queue: Any, measure: Measure, capacity: np.ndarray, buffer: np.ndarray, level: np.ndarray) -> np.ndarray:
    """The kind of `measure`, for the trace of the `queue` at each capacity, buffer and level."""
    trace = queue.traffic
    if not (measure._is_loss or measure._is_strict or measure._within) and trace.durations is None:
        raise InputError(
            "measure",
            "a trace's arrivals enter at once, so the buffer is full for no time at all",
            "Use Loss(), or Full(within=...) for the time spent nearly full",
        )
    boundary = level * (1 + (1e-12 if measure._is_strict else -1e-12))
    result = replay(trace._pieces(), capacity, buffer, None if measure._is_loss else boundary, whole=queue._drops_whole)
    if not measure._is_loss:
        share = result.time_above / trace.duration
        return np.where(level < buffer, share, 0.0) if measure._is_strict else np.where(level > 0, share, 1.0)
    return result.lost / (trace.duration if measure._dimension == Dimension.RATE else trace.sizes.sum())


def resolution(trace: Trace, measure: Measure) -> float:
    """The smallest value of `measure` that the trace can tell from 0."""
    return _LEAST_ARRIVALS / len(trace.sizes) * (trace.mean_rate if measure._dimension == Dimension.RATE else 1.0)


def replay_estimate(queue: Any, measure: Measure, target: float | None = None) -> Estimate:
    """The exact value for this trace."""
    trace, level, notes = queue.traffic, measure._level(queue), []
    sizes = np.broadcast_arrays(queue.capacity, queue.buffer, np.atleast_1d(level))

    def value(own: Trace) -> Any:
        values = replayed(queue if own is trace else dataclasses.replace(queue, traffic=own), measure, *sizes)
        return values if np.ndim(level) else float(values[0])

    step = max(trace._step, trace.reading.window if trace.reading else 0.0)
    if np.min(level) < _LEAST_SHARE_OF_STEP * trace.mean_rate * step:
        notes.append(
            f"The series hides all bursts within its steps of {shown(step, Dimension.TIME, 3)}, and this buffer fills "
            "much faster, so the real overflow may be far larger. Measure at a finer step."
        )
    return resolved(value, trace, measure, target, float(np.min(level) / queue.capacity), *notes)


def resolved(
    replay_of: Callable[[Trace], Any], trace: Trace, measure: Measure, target: float | None, time: float, *notes: str
) -> Estimate:
    """It is not reliable if it or its `target` is too small for the trace to resolve, or if the trace is in doubt.

    A tick of its clock cannot matter if it is far below the `time` in which the queue drains.
    """
    value = replay_of(trace)
    if smooth := trace._with_ties_spread(time / 100):
        low, high = np.sort([np.atleast_1d(value), other := np.atleast_1d(replay_of(smooth))], axis=0)
        if (is_off := high > _MOST_FROM_TIES * low + resolution(trace, measure)).any():
            notes += (
                f"This rests on a coarse clock: rows that share a time enter together. Spread evenly over one tick, "
                f"they give {other[is_off][0]:.2g}. Log finer times.",
            )
    if is_unresolved := (np.min(value) if target is None else target) < (finest := resolution(trace, measure)):
        notes = (
            f"{UNRESOLVED}: its {len(trace.sizes):,} rows say little below {finest:.2g}. "
            "The figure is exact for this trace alone. Use a longer trace, or a model of it from fit.",
            *notes,
        )
    return dataclasses.replace(
        known(value, "replay"),
        high=np.maximum(value, finest) if is_unresolved else value,
        reliable=not (notes or trace._warnings),
        notes=(*trace._warnings, *notes),
        paths=1,
        steps=len(trace.sizes),
    )


class TraceSpec(QueueSpec):
    def exit_problem(self, *_: Any) -> Any:
        raise InputError("traffic", "nothing in it is random, so there is nothing to simulate", "Use estimate")

    def forward(self, *_: Any) -> Any:
        return self.exit_problem()

    def replayed(self) -> Estimate:
        return replay_estimate(self.queue, self.measure)

    @property
    def resolution(self) -> float:
        return resolution(self.queue.traffic, self.measure)
