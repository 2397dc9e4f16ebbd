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
_LEAST_ARRIVALS = 10


def replayed(trace: Trace, measure: Measure, capacity: np.ndarray, buffer: np.ndarray, level: np.ndarray) -> np.ndarray:
    """The kind of `measure`, for each capacity, buffer and level."""
    if isinstance(measure, Full) and measure.within == 0:
        raise InputError(
            "measure",
            "a trace's arrivals enter at once, so the buffer is full for no time at all",
            "Use Loss(), or Full(within=...) for the time spent nearly full",
        )
    result = replay(np.diff(trace.times, prepend=trace.times[0]), trace.sizes, capacity, buffer, level)
    if not is_loss(measure):
        return np.where((level <= 0) & (not is_strict(measure)), 1.0, np.asarray(result.time_above) / trace.duration)
    return np.asarray(result.lost) / (trace.sizes.sum() if isinstance(measure, Loss) else trace.duration)


def resolution(trace: Trace, measure: Measure) -> float:
    """The smallest value of `measure` that the trace can tell from 0."""
    return _LEAST_ARRIVALS / len(trace.sizes) * (trace.mean_rate if isinstance(measure, LossRate) else 1.0)


def replay_estimate(queue: Queue, measure: Measure) -> Estimate:
    """The exact value for this trace. It is not reliable if it is too small for the trace to resolve."""
    trace, level = trace_of(queue), level_of(queue, measure)
    assert trace is not None
    values = replayed(trace, measure, *np.broadcast_arrays(queue.capacity, queue.buffer, np.atleast_1d(level)))
    answer = dataclasses.replace(
        known(values if np.ndim(level) else float(values[0]), "replay"), paths=1, steps=len(trace.sizes)
    )
    if values.min() >= (finest := resolution(trace, measure)):
        return answer
    note = (
        f"This is finer than the trace can resolve: its {len(trace.sizes):,} arrivals say little below {finest:.2g}. "
        "The figure is exact for this trace alone. Use a longer trace, or describe the traffic by a model."
    )
    return dataclasses.replace(answer, high=np.maximum(answer.value, finest), reliable=False, notes=(note,))
