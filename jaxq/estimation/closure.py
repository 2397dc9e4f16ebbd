"""What the paths that sink below the deepest floor would have added.

With a large buffer, paths are sorted into strata by the depth that they reach first: each twice as deep as the one
before. Heavy tails put much of the answer beyond any depth that can be simulated. That remainder is taken to be the
last stratum times the ratio that a formula gives. The same could have been done one stratum earlier, and the
disagreement between the two goes into the interval.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxq.estimation.evidence import Evidence
from jaxq.estimation.problem import Corridor, TunableProblem
from jaxq.estimation.sampling import Hits
from jaxq.kernels.passage import BATCH

# A formula that leaves more than this many times the last stratum beyond it has not begun to fall.
LARGEST_RATIO = 1e3
# Against exact M/G/1 tails, a remainder r was off by up to this times r².
_COMMON_ERROR = 0.2


class Closure(NamedTuple):
    """The heights between which the last two strata lie, and for each the ratio of all beyond it to itself.

    `ratio_doubt` is how far a second-order term moved the last ratio.
    """

    top: float
    middle: float
    previous_ratio: float
    last_ratio: float
    formula_remainder: float
    ratio_doubt: float


def closure_for(problem: TunableProblem, corridor: Corridor, depths: list[float]) -> Closure | None:
    """For strata that end at `depths`. None if they reach the corridor's own floor."""
    if depths[-1] >= corridor.depth:
        return None
    edges = [0.0, *depths][-3:]
    logs = np.array([problem.log_shape(corridor.level + depth) for depth in edges])
    floor = min(corridor.depth, problem.deepest_sink)
    at_floor = problem.log_shape(corridor.level + floor) if floor < math.inf else -math.inf
    top, middle = problem.ties.boundary(-np.array([edges[0] or -math.inf, edges[1]]))

    logs, remainder = np.append(logs, at_floor), max(math.exp(logs[2]) - math.exp(at_floor), 0.0)
    ratios = better = _ratios(logs)
    if problem.restarts and math.isfinite(logs[2]) and corridor.level + edges[1] > 0:
        power = (logs[1] - logs[2]) / math.log((corridor.level + edges[2]) / (corridor.level + edges[1]))
        better = _ratios(_log_odds(logs, power))
    return Closure(float(top), float(middle), *better, remainder, abs(better[1] - ratios[1]))


def _ratios(logs: np.ndarray) -> tuple[float, float]:
    """From the formula at the edges of two strata, and then at the floor."""

    def ratio(upper: float, lower: float) -> float:
        if lower <= logs[-1]:
            return 0.0
        return -math.expm1(logs[-1] - lower) / max(math.expm1(min(upper - lower, 700.0)), 1 / LARGEST_RATIO)

    return ratio(logs[0], logs[1]), ratio(logs[1], logs[2])


def _log_odds(logs: np.ndarray, power: float) -> np.ndarray:
    """For a walk that restarts, the ratios are those of the odds of overflow, not of its probability.

    If the formula y falls like a `power` ν < 1, the odds are y · (1 + k·y + …) with k = 1 − Γ(1 − ν)² / Γ(1 − 2ν). They
    level off at y · πν / sin πν. Beyond k = 1 other terms take over.
    """
    if not 0.01 < power < 0.95:
        return logs
    second = min(1 - special.gamma(1 - power) ** 2 * special.rgamma(1 - 2 * power), 1.0) * np.exp(logs)
    return logs + np.log1p(second / (1 + second / (1 / np.sinc(power) - 1)))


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
    return max(moved, unseen, common, closure.ratio_doubt * last.mean), noise


class Ledger:
    """The evidence for one level, closed if it needs to be."""

    def __init__(self, closure: Closure | None = None) -> None:
        self.closure = closure
        self.total, self._previous, self._last = Evidence(), Evidence(), Evidence()

    @property
    def parts(self) -> tuple[Evidence, Evidence, Evidence]:
        return self.total, self._previous, self._last

    def add(self, hits: Hits) -> np.ndarray:
        """Returns the log of what each path stands for, deeper paths included."""
        log_values = hits.log_values
        if closure := self.closure:
            is_last = hits.lowest < closure.middle
            self._previous.add(BATCH, log_values[~is_last & (hits.lowest < closure.top)])
            self._last.add(BATCH, log_values[is_last])
            log_values = log_values + is_last * math.log1p(closure.last_ratio)
        self.total.add(BATCH, log_values)
        return log_values

    @property
    def relative_error(self) -> float:
        """Sampling and closure together."""
        return math.hypot(self.total.relative_error, self.closure_error)

    @property
    def closure_error(self) -> float:
        """Over the mean. Half the disagreement counts as a standard error."""
        if not (self.closure and self.total.mean):
            return 0.0
        return disagreement(self.closure, self._previous, self._last)[0] / 2 / self.total.mean

    def needs_depth(self, relative_error: float) -> bool:
        """Whether the closure's error is real, and too large for more paths to make up for."""
        if not self.closure:
            return False
        moved, noise = disagreement(self.closure, self._previous, self._last)
        return moved > 3 * noise and moved / 2 > 0.6 * relative_error * self.total.mean
