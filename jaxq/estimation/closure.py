"""What the paths that sink below the deepest floor would have added.

With a large buffer, paths are sorted into strata by the depth that they reach first: each twice as deep as the one
before. Heavy tails put much of the answer beyond any depth that can be simulated. That remainder is taken to be the
last stratum times the ratio that a formula gives. The same could have been done one stratum earlier, and the
disagreement between the two goes into the interval.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxq.estimation.evidence import Evidence
from jaxq.estimation.problem import Corridor, TunableProblem
from jaxq.estimation.sampling import Hits
from jaxq.kernels.passage import BATCH

# A formula that leaves more than this many times the last stratum beyond it has not begun to fall.
LARGEST_RATIO = 1e3
# Against exact M/G/1 tails, a remainder r was off by up to this times r².
_COMMON_ERROR = 0.2


class Closure(NamedTuple):
    """The heights between which the last two strata lie, and for each the ratio of all beyond it to itself."""

    top: float
    middle: float
    previous_ratio: float
    last_ratio: float
    formula_remainder: float


def closure_for(problem: TunableProblem, corridor: Corridor, depths: list[float]) -> Closure | None:
    """For strata that end at `depths`. None if they reach the corridor's own floor."""
    if depths[-1] >= corridor.depth:
        return None
    edges = [0.0, *depths][-3:]
    logs = np.array([problem.log_shape(corridor.level + depth) for depth in edges])
    floor = min(corridor.depth, problem.deepest_sink)
    at_floor = problem.log_shape(corridor.level + floor) if floor < math.inf else -math.inf
    top, middle = problem.ties.boundary(-np.array([edges[0] or -math.inf, edges[1]]))

    def ratio(upper: float, lower: float) -> float:
        if lower <= at_floor:
            return 0.0
        fall = math.expm1(min(upper - lower, 700.0))
        return -math.expm1(at_floor - lower) / max(fall, 1 / LARGEST_RATIO)

    remainder = max(math.exp(logs[2]) - math.exp(at_floor), 0.0)
    return Closure(float(top), float(middle), ratio(logs[0], logs[1]), ratio(logs[1], logs[2]), remainder)


def disagreement(closure: Closure, previous: Evidence, last: Evidence) -> tuple[float, float]:
    """How far the total moved when the last stratum was added, and the standard error of that."""
    earlier, later = closure.previous_ratio, 1 + closure.last_ratio
    moved = abs(later * last.mean - earlier * previous.mean)
    noise = math.hypot(later * last.std_error, earlier * previous.std_error)
    # What is clearly not noise may recur in every deeper stratum, shrinking only as fast as the strata do.
    shrink = min(last.mean / previous.mean if previous.mean else 1.0, 0.9)
    moved += max(moved - 2.5 * noise, 0.0) * shrink / (1 - shrink)
    # A stratum in which nothing was seen says nothing of what lies beyond, so there the formula has the last word.
    unseen = closure.formula_remainder if last.effective_number < 3 else 0.0
    # The formula is a limit for rare events. Its error for a common one builds up too slowly for two strata to show.
    common = _COMMON_ERROR * min(closure.formula_remainder, 1.0) * closure.last_ratio * last.mean
    return max(moved, unseen, common), noise


class Ledger:
    """The evidence for one level, closed if it needs to be."""

    def __init__(self, closure: Closure | None = None) -> None:
        self.closure = closure
        self.total, self._previous, self._last = Evidence(), Evidence(), Evidence()

    def add(self, hits: Hits) -> None:
        log_values = hits.log_values
        if closure := self.closure:
            is_last = hits.lowest < closure.middle
            self._previous.add(BATCH, log_values[~is_last & (hits.lowest < closure.top)])
            self._last.add(BATCH, log_values[is_last])
            log_values = log_values + is_last * math.log1p(closure.last_ratio)
        self.total.add(BATCH, log_values)

    @property
    def relative_error(self) -> float:
        """Sampling and closure together. Half the disagreement counts as a standard error."""
        if not (self.closure and self.total.mean):
            return self.total.relative_error
        moved, _ = disagreement(self.closure, self._previous, self._last)
        return math.hypot(self.total.relative_error, moved / 2 / self.total.mean)

    def needs_depth(self, relative_error: float) -> bool:
        """Whether the closure's error is real, and too large for more paths to make up for."""
        if not self.closure:
            return False
        moved, noise = disagreement(self.closure, self._previous, self._last)
        return moved > 3 * noise and moved / 2 > 0.6 * relative_error * self.total.mean
