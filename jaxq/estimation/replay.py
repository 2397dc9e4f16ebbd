"""Measures of a queue that is fed by a trace, by exact replay."""

import dataclasses

import numpy as np

from jaxq.errors import InputError
from jaxq.estimation.result import Estimate, known
from jaxq.kernels.replay import replay
from jaxq.model.measures import Full, Loss, Measure
from jaxq.model.queues import FluidQueue
from jaxq.model.traffic import Trace

# A figure that rests on fewer arrivals than this says more about chance than about the traffic.
_LEAST_ARRIVALS = 10


def replayed(trace: Trace, measure: Measure, capacity: np.ndarray, buffer: np.ndarray) -> np.ndarray:
    """`measure` for each pair of capacity and buffer."""
    if isinstance(measure, Full) and measure.within == 0:
        raise InputError(
            "measure",
            "a trace's arrivals enter at once, so the buffer is full for no time at all",
            "Use Loss(), or Full(within=...) for the time spent nearly full",
        )
    level = buffer - measure.within if isinstance(measure, Full) else buffer
    result = replay(np.diff(trace.times, prepend=trace.times[0]), trace.sizes, capacity, buffer, level)
    if isinstance(measure, Full):
        return np.where(level <= 0, 1.0, np.asarray(result.time_above) / trace.duration)
    return np.asarray(result.lost) / (trace.sizes.sum() if isinstance(measure, Loss) else trace.duration)


def resolution(trace: Trace, measure: Measure) -> float:
    """The smallest value of `measure` that the trace can tell from 0."""
    return _LEAST_ARRIVALS / len(trace.sizes) * (1.0 if isinstance(measure, Loss | Full) else trace.mean_rate)


def replay_estimate(queue: FluidQueue, measure: Measure) -> Estimate:
    """The exact value for this trace. It is not reliable if it is too small for the trace to resolve."""
    trace = queue.traffic
    assert isinstance(trace, Trace)
    value = float(replayed(trace, measure, np.array([queue.capacity]), np.array([queue.buffer]))[0])
    answer = dataclasses.replace(known(value, "replay"), paths=1, steps=len(trace.sizes))
    if value >= (finest := resolution(trace, measure)):
        return answer
    note = (
        f"This is finer than the trace can resolve: its {len(trace.sizes):,} arrivals say little below {finest:.2g}. "
        "The figure is exact for this trace alone. Use a longer trace, or describe the traffic by a model."
    )
    return dataclasses.replace(answer, high=finest, reliable=False, notes=(note,))
