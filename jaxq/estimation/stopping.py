"""Samples until the interval is as narrow as was asked and its weights can be trusted, or the time is up."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxq import progress
from jaxq.estimation.evidence import Evidence
from jaxq.estimation.result import Estimate, z_score
from jaxq.estimation.sampling import OutOfTime
from jaxq.kernels.passage import BATCH

_FIRST_BATCHES = 4
MORE_TIME = "Raise max_seconds or rel_error."


class Goal(NamedTuple):
    """The half-width of the interval over the value, and the interval's confidence."""

    rel_error: float
    confidence: float

    @property
    def relative_std_error(self) -> float:
        return self.rel_error / z_score(self.confidence)


def gather(draw: Callable[[int], Iterator[np.ndarray]], goal: Goal) -> Evidence:
    """`draw(n)` yields the log values of n batches. Rounds are sized from the data alone, so a seed repeats."""
    evidence, batches = Evidence(), _FIRST_BATCHES
    with contextlib.suppress(OutOfTime):
        while True:
            for log_values in draw(batches):
                evidence.add(BATCH, log_values)
                width = min(evidence.relative_error * z_score(goal.confidence), 9.99)
                progress.report(f"{evidence.mean:.3g} ±{width:.1%} after {evidence.paths:,} paths")
            if not shortcomings(evidence, goal):
                break
            # Aim past the goal. Creeping up on it would stop most often just when the variance is underestimated.
            growth = min(max(1.15 * (evidence.relative_error / goal.relative_std_error) ** 2, 1.3), 4.0)
            batches = 2 * math.ceil((growth - 1) * evidence.paths / BATCH / 2)
    return evidence


def shortcomings(evidence: Evidence, goal: Goal) -> list[str]:
    """Why `evidence` does not meet `goal`."""
    found = evidence.doubts(max(goal.relative_std_error, evidence.relative_error))
    if goal.relative_std_error < evidence.relative_error < math.inf:
        width = evidence.relative_error * z_score(goal.confidence)
        found.insert(0, f"The interval is ±{width:.1%}, and ±{goal.rel_error:.1%} was asked for.")
    return found


def conclude(evidence: Evidence, goal: Goal, ceiling: float, method: str) -> Estimate:
    """The estimate, from evidence in which some path succeeded."""
    notes = shortcomings(evidence, goal)
    value, std_error = min(evidence.mean, ceiling), evidence.mean * evidence.relative_error
    reach = z_score(goal.confidence) * std_error
    return Estimate(
        value=value,
        low=max(value - reach, 0.0),
        high=min(value + reach, ceiling),
        std_error=std_error,
        reliable=not notes,
        notes=(*notes, f"The time ran out. {MORE_TIME}") if notes else (),
        method=method,
        paths=evidence.paths,
    )
