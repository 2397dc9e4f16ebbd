"""Sizes a link for a trace, by replaying it through many candidates at once."""

import math

import numpy as np

from jaxq.dimensioning.axis import Axis, Bracket
from jaxq.dimensioning.search import Located
from jaxq.estimation.replay import replayed
from jaxq.model.measures import level_of
from jaxq.model.trace import Trace

_CANDIDATES = 64
_PASSES = 5


def locate_by_replay(axis: Axis, trace: Trace, bracket: Bracket) -> Located:
    """The least size that meets the target on this trace, to about six digits."""
    low, high = bracket
    for _ in range(_PASSES):
        log_sizes = np.linspace(low, high, _CANDIDATES)
        questions = [axis.at(math.exp(log_size)) for log_size in log_sizes]
        figures = [(queue.capacity, queue.buffer, level_of(queue, measure)) for queue, measure in questions]
        values = replayed(trace, questions[0][1], *np.array(figures).T)
        if values[-1] > axis.target:
            return Located(high, math.log(values[-1] / axis.target))
        first = int(np.argmax(values <= axis.target))
        low, high = log_sizes[max(first - 1, 0)], log_sizes[first]
    return Located(float(high))
