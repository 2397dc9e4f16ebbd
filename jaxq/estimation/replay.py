"""Measures of a queue that is fed by a trace, by exact replay."""

import dataclasses

import numpy as np

from jaxq.errors import InputError
from jaxq.kernels.replay import replay
from jaxq.model.estimate import Estimate, known
from jaxq.model.measures import Full, Loss, LossRate, Measure, is_loss, is_strict, level_of
from jaxq.model.queues import Queue, trace_of
from jaxq.model.trace import Trace

# A figure that rests on fewer arrivals than this says more about chance than about the traffic.
_LEAST_ARRIVALS = 5
_LEAST_SHARE_OF_STEP = 0.1


def replayed(trace: Trace, measure: Measure, capacity: np.ndarray, buffer: np.ndarray, level: np.ndarray) -> np.ndarray:
    """The kind of `measure`, for each capacity, buffer and level."""
    if isinstance(measure, Full) and measure.within == 0 and trace.durations is None:
        raise InputError(
            "measure",
            "a trace's arrivals enter at once, so the buffer is full for no time at all",
            "Use Loss(), or Full(within=...) for the time spent nearly full",
        )
    result = replay(trace._pieces(), capacity, buffer, None if is_loss(measure) else level)
    if not is_loss(measure):
        share = result.time_above / trace.duration
        return np.where(level < buffer, share, 0.0) if is_strict(measure) else np.where(level > 0, share, 1.0)
    return result.lost / (trace.sizes.sum() if isinstance(measure, Loss) else trace.duration)


def resolution(trace: Trace, measure: Measure) -> float:
    """The smallest value of `measure` that the trace can tell from 0."""
    return _LEAST_ARRIVALS / len(trace.sizes) * (trace.mean_rate if isinstance(measure, LossRate) else 1.0)


def replay_estimate(queue: Queue, measure: Measure, target: float | None = None) -> Estimate:
    """The exact value for this trace. It is not reliable if it, or its `target`, is too small to resolve."""
    trace, level = trace_of(queue), level_of(queue, measure)
    assert trace is not None
    values = replayed(trace, measure, *np.broadcast_arrays(queue.capacity, queue.buffer, np.atleast_1d(level)))
    value, notes = values if np.ndim(level) else float(values[0]), []
    if is_unresolved := (values.min() if target is None else target) < (finest := resolution(trace, measure)):
        notes.append(
            f"This is finer than the trace can resolve: its {len(trace.sizes):,} rows say little below {finest:.2g}. "
            "The figure is exact for this trace alone. Use a longer trace, or a model of it from fit."
        )
    if np.min(level) < _LEAST_SHARE_OF_STEP * trace.mean_rate * trace._step:
        notes.append(
            f"The series hides all bursts within its steps of {trace._step:.3g}, and this buffer fills much faster, so "
            "the real overflow may be far larger. Measure at a finer step."
        )
    return dataclasses.replace(
        known(value, "replay"),
        high=np.maximum(value, finest) if is_unresolved else value,
        reliable=not notes,
        notes=tuple(notes),
        paths=1,
        steps=len(trace.sizes),
    )
