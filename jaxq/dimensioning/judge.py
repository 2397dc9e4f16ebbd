"""Estimates one target's measure wherever a search asks, and remembers what that taught about its formula."""

import dataclasses
import math

import numpy as np

from jaxq import progress
from jaxq.dimensioning.axis import UNLIMITED, Axis, Bracket
from jaxq.dimensioning.ranges import bracket_of
from jaxq.dimensioning.steering import LEAST_LOG, log_formula, solve_formula
from jaxq.dimensioning.variables import Variable
from jaxq.errors import TargetError
from jaxq.estimation.estimator import Estimator
from jaxq.estimation.replay import replay_estimate
from jaxq.estimation.run import Run
from jaxq.estimation.stopping import Goal
from jaxq.model.estimate import Estimate
from jaxq.model.evident import evident_values
from jaxq.model.measures import has_horizon, has_infinite_buffer
from jaxq.model.queues import trace_of

ROUGH = 0.15
FINEST = 0.003
# A measure below this, and far below its target, is bounded and not estimated: the samplers are not built for it.
_LOG_DEEP = math.log(1e-22)
_LOG_FAR = math.log(1e-4)


class Unfinished(TargetError):
    """A search ran out of time, or did not converge."""


@dataclasses.dataclass
class Judge:
    """Every estimate draws fresh random numbers, and starts from the twist of the one before.

    `formula` is the log of the `guide` formula at the last estimate, with its slope, and `offset` the log of that
    estimate over it. `roots` and `slopes` are the formula's last root and the last measured slope along each variable.
    """

    goal: Goal
    run: Run
    guide: str | None = None
    formula: tuple[float, float] = (0.0, 0.0)
    offset: float = 0.0
    roots: dict[Variable, float] = dataclasses.field(default_factory=dict)
    slopes: dict[Variable, float] = dataclasses.field(default_factory=dict)
    estimator: Estimator = dataclasses.field(default_factory=Estimator)

    def estimate(self, axis: Axis, size: float, precision: float, doing: str = "trying") -> Estimate:
        """An estimate that can be relied on, or for a trace the exact replay."""
        queue, measure = axis.at(size)
        if trace_of(queue):
            return replay_estimate(queue, measure, float(axis.target))
        formula, slope = map(float, log_formula(axis, math.log(size))) if size else (0.0, 0.0)
        self.formula = formula, slope
        is_deep = formula + self.offset < min(_LOG_DEEP, math.log(axis.target) + _LOG_FAR)
        if is_deep and np.isnan(evident_values(queue, measure)).any() and (bound := self._bound(axis, size, doing)):
            return bound
        answer = self._simulated(axis, size, precision, doing)
        if size and answer.value > 0 and formula > LEAST_LOG:
            self.offset = math.log(answer.value) - formula
        return answer

    def root(self, axis: Axis, *, is_corrected: bool = True) -> float:
        """The log of the size at which the formula meets the target."""
        log_target, close = math.log(axis.target) - self.offset * is_corrected, 1e-3 if is_corrected else 1e-5
        start = self.roots.get(axis.variable, math.nan)
        self.roots[axis.variable] = solve_formula(axis, log_target, bracket_of(axis), start, close)
        return self.roots[axis.variable]

    def passes(self, axis: Axis, check: Estimate) -> bool:
        """A replay passes by its own value, even where the trace is too short to vouch for that."""
        return (check.value if check.method == "replay" else check.high) <= axis.target

    def decide(self, axis: Axis, size: float, finest: float) -> Estimate:
        """Narrows the interval, down to `finest`, until it is clear on which side of the target the measure lies."""
        precision = max(ROUGH, finest)
        while True:
            answer = self.estimate(axis, size, precision)
            if precision <= finest or abs(answer.value - axis.target) > 3 * answer.std_error or not answer.std_error:
                return answer
            precision = max(precision / 3, finest)

    def confirm(self, axis: Axis, size: float, decided: Estimate) -> Estimate:
        """A fresh check of a size that passed, narrow enough to be likely to pass again."""
        if not decided.std_error:
            return decided
        precision = max(math.log(axis.target / decided.value) / 2.5, FINEST)
        return self.estimate(axis, size, min(precision, self.goal.rel_error), "checking")

    def _bound(self, axis: Axis, size: float, doing: str) -> Estimate | None:
        """The measure falls as the size grows, so an estimate at a smaller size bounds it."""
        unlimited = dataclasses.replace(axis, limits=UNLIMITED)
        bracket = Bracket(min(bracket_of(unlimited).low, math.log(size)), math.log(size))
        for _ in range(3):
            log_size = solve_formula(axis, math.log(axis.target) + _LOG_FAR / 2 - self.offset, bracket)
            smaller = min(math.exp(log_size), size)
            queue, measure = unlimited.at(smaller)
            if has_infinite_buffer(queue) and not has_horizon(measure) and queue.utilisation > 0.999:
                return None
            answer = self._simulated(unlimited, smaller, ROUGH, doing)
            if answer.high <= axis.target:
                return dataclasses.replace(answer, value=answer.high, low=0.0, std_error=0.0, method="upper_bound")
            self.offset = math.log(answer.value) - max(float(log_formula(axis, log_size)[0]), -1e3)
        return None

    def _simulated(self, axis: Axis, size: float, precision: float, doing: str) -> Estimate:
        name, value = axis.variable.name, axis.value(size)
        with progress.step(f"{doing} {name} {value:.5g}"):
            answer = self.estimator(*axis.at(size), self.goal._replace(rel_error=precision), self.run)
        if not answer.reliable:
            raise Unfinished(
                "target",
                f"no design could be checked in the time allowed. The search had reached {name} {value:.5g}, unchecked",
                "Raise max_seconds or the tolerance"
                + ", or vary the capacity: a buffer helps little against heavy tails" * (name == "buffer"),
            )
        return answer
