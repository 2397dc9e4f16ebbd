"""Sizes a link or a pool for a trace, by replaying it."""

import math

import numpy as np

from jaxq.dimensioning.problem.axis import Axis
from jaxq.dimensioning.problem.ranges import bracket_of, check_reachable, may_be_zero
from jaxq.dimensioning.search.oracle import ConstraintOracle, Located, Tolerance
from jaxq.estimation.pools.spec import ReplayedPoolSpec
from jaxq.estimation.queues.trace import replay_estimate, replayed
from jaxq.model import Estimate
from jaxq.units import Dimension, shown

_CANDIDATES = 64
_PASSES = 5
_SIX_DIGITS = 1e-7


class ReplayOracle(ConstraintOracle):
    """It is exact for the trace, to about six digits. A link replays many candidates at once."""

    has_formula = False

    def estimate(self, axis: Axis, size: float, precision: float, doing: str = "trying") -> Estimate:
        return replay_estimate(*axis.at(size), float(axis.target))

    def passes(self, axis: Axis, check: Estimate) -> bool:
        """By its own value, even where the trace is too short to vouch for that."""
        return check.value <= axis.target

    def locate(self, axis: Axis, tolerance: Tolerance) -> Located:
        check_reachable(axis)
        low, high = bracket_of(axis)
        for _ in range(_PASSES):
            log_sizes = np.linspace(low, high, _CANDIDATES)
            questions = [axis.at(math.exp(log_size)) for log_size in log_sizes]
            figures = [(queue.capacity, queue.buffer, measure._level(queue)) for queue, measure in questions]
            values = replayed(axis.setup.queue, questions[0][1], *np.array(figures).T)
            if values[-1] > axis.target:
                return Located(high, math.log(values[-1] / axis.target))
            first = int(np.argmax(values <= axis.target))
            low, high = log_sizes[max(first - 1, 0)], log_sizes[first]
        return Located(float(high))

    def solve(self, axis: Axis, tolerance: Tolerance, located: float | None = None) -> tuple[float, Estimate]:
        size = math.exp(self.locate(axis, tolerance).log_size)
        return size, self.estimate(axis, size, 0.0)

    def why_unmet(self, axis: Axis) -> tuple[str, str]:
        largest = shown(axis.setup.queue.traffic.sizes.max(), Dimension.WORK)
        return "cannot be met", f"Give a larger buffer; the largest arrival is {largest}"


class PoolReplayOracle(ReplayOracle):
    """By bisection, since candidates may differ in their servers."""

    def estimate(self, axis: Axis, size: float, precision: float, doing: str = "trying") -> Estimate:
        return ReplayedPoolSpec(*axis.at(size)).replayed(float(axis.target))

    def locate(self, axis: Axis, tolerance: Tolerance) -> Located:
        check_reachable(axis)

        def passes(log_size: float) -> bool:
            return self.passes(axis, self.estimate(axis, math.exp(log_size), 0.0))

        low, high = map(float, bracket_of(axis))
        if passes(low):
            return Located(-math.inf if may_be_zero(axis) else low)
        while round(math.exp(high) - math.exp(low)) > 1 if axis.variable.is_whole else high - low > _SIX_DIGITS:
            middle = (low + high) / 2
            middle = math.log(round(math.exp(middle))) if axis.variable.is_whole else middle
            low, high = (low, middle) if passes(middle) else (middle, high)
        return Located(high)

    def why_unmet(self, axis: Axis) -> tuple[str, str]:
        return ConstraintOracle.why_unmet(self, axis)
