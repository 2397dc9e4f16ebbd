"""Sizes one variable for one target of a random queue, by whichever search suits it."""

import dataclasses
import math

import numpy as np

from jaxq import progress
from jaxq.dimensioning.problem.axis import UNLIMITED, Axis, Bracket
from jaxq.dimensioning.problem.ranges import bracket_of, check_reachable, may_be_zero, most_load
from jaxq.dimensioning.search.admission import whole_size
from jaxq.dimensioning.search.oracle import ROUGH, ConstraintOracle, Located, Tolerance, Unfinished
from jaxq.dimensioning.search.roots import Search
from jaxq.dimensioning.surrogate.roots import LEAST_LOG, log_formula, solve_formula, with_best_surrogate
from jaxq.errors import TargetError
from jaxq.estimation.doubts import check_not_doubted
from jaxq.estimation.driver import Driver
from jaxq.model import MOST_SOURCES, Estimate, evident_values, needs_headroom

# A formula that asks for a vast capacity is more likely flat than right, so the search starts lower and climbs.
_FARTHEST_START = 1000
# A measure below this, and far below its target, is bounded and not estimated: the samplers are not built for it.
_LOG_DEEP = math.log(1e-22)
_LOG_FAR = math.log(1e-4)


@dataclasses.dataclass
class SamplingOracle(ConstraintOracle):
    """Every estimate draws fresh random numbers, and starts from the twist of the one before."""

    driver: Driver = dataclasses.field(default_factory=Driver)

    def estimate(self, axis: Axis, size: float, precision: float, doing: str = "trying") -> Estimate:
        queue, measure = axis.at(size)
        formula, slope = log_formula(axis, math.log(size)) if size else (0.0, 0.0)
        self.formula = formula, slope
        is_deep = formula + self.offset < min(_LOG_DEEP, math.log(axis.target) + _LOG_FAR)
        if is_deep and np.isnan(evident_values(queue, measure)).any() and (bound := self._bound(axis, size, doing)):
            return bound
        answer = self._simulated(axis, size, precision, doing)
        if size and answer.value > 0 and formula > LEAST_LOG:
            self.offset = math.log(answer.value) - formula
        return answer

    def with_surrogate(self, axis: Axis) -> Axis:
        """The formula is chosen on first use."""
        if axis.variable.kind == "count":
            axis = dataclasses.replace(axis, most=2.0 ** math.ceil(math.log2(max(most_load(axis), 64.0))))
        if not self.surrogate:
            bracket = bracket_of(axis)
            if axis.variable.kind in ("capacity", "buffer"):
                self.driver.begin_compiling(*axis.at(math.exp((bracket.low + bracket.high) / 2)))
            self.surrogate = with_best_surrogate(axis, bracket).surrogate
        return dataclasses.replace(axis, surrogate=self.surrogate)

    def locate(self, axis: Axis, tolerance: Tolerance) -> Located:
        check_reachable(axis)
        if self._at_zero(axis):
            return Located(-math.inf)
        return Search(axis, self, tolerance, bracket_of(axis)).locate(self._start(axis))

    def solve(self, axis: Axis, tolerance: Tolerance, located: float | None = None) -> tuple[float, Estimate]:
        check_reachable(axis)
        bracket = bracket_of(axis)
        if axis.variable.kind == "count":
            return self._most_sources(axis, bracket)
        if axis.variable.is_whole:
            return whole_size(axis, self, bracket, self._start(axis))
        is_open_ended = axis.is_upstream and axis.limits[1] == math.inf
        if is_open_ended and self.passes(axis, self.decide(axis, math.exp(bracket.low), self.rule.rel_error)):
            raise TargetError("target", f"it is met however high {axis.variable.name} is", "Vary the measured node")
        if (zero := self._at_zero(axis)) and self.passes(axis, check := self.confirm(axis, 0.0, zero)):
            return 0.0, check
        search = Search(axis, self, tolerance, bracket)
        if not located:
            return search.solve(search.locate(self._start(axis)).log_size)
        return search.solve(min(max(math.log(located), bracket.low), bracket.high))

    def _bound(self, axis: Axis, size: float, doing: str) -> Estimate | None:
        """The measure falls as the size grows, so an estimate at a smaller size bounds it."""
        unlimited = dataclasses.replace(axis, limits=UNLIMITED)
        bracket = Bracket(min(bracket_of(unlimited).low, math.log(size)), math.log(size))
        for _ in range(3):
            log_size = solve_formula(axis, math.log(axis.target) + _LOG_FAR / 2 - self.offset, bracket)
            smaller = min(math.exp(log_size), size)
            queue, measure = unlimited.at(smaller)
            if needs_headroom(queue, measure) and queue.utilisation > 0.999:
                return None
            answer = self._simulated(unlimited, smaller, ROUGH, doing)
            if answer.high <= axis.target:
                return dataclasses.replace(answer, value=answer.high, low=0.0, std_error=0.0, method="upper_bound")
            self.offset = math.log(answer.value) - max(log_formula(axis, log_size)[0], -1e3)
        return None

    def _simulated(self, axis: Axis, size: float, precision: float, doing: str) -> Estimate:
        name, reached = axis.variable.name, axis.variable.text(axis.value(size), axis.setup.measures)
        with progress.step(f"{doing} {reached}"):
            answer = self.driver(*axis.at(size), self.rule._replace(rel_error=precision), self.run)
        check_not_doubted(answer)
        if not answer.reliable:
            raise Unfinished(
                "target",
                f"the time ran out, so no design could be checked. It had reached {reached}, unchecked",
                "Raise max_seconds or tolerance"
                + ", or vary the capacity: a buffer helps little against heavy tails" * (name == "buffer"),
            )
        return answer

    def _at_zero(self, axis: Axis) -> Estimate | None:
        """The estimate with no buffer at all, if that meets the target."""
        answer = self.decide(axis, 0.0, self.rule.rel_error) if may_be_zero(axis) else None
        return answer if answer and self.passes(axis, answer) else None

    def _start(self, axis: Axis) -> float:
        log_size = self.root(axis)
        if axis.variable.kind != "capacity" or axis.is_upstream:
            return log_size
        return max(min(log_size, math.log(_FARTHEST_START * axis.setup.queue._typical_rate)), bracket_of(axis).low)

    def _most_sources(self, axis: Axis, bracket: Bracket) -> tuple[float, Estimate]:
        size, check = whole_size(axis, self, bracket, self._start(axis))
        total = axis.at(size)[0].traffic._source_count
        if total >= MOST_SOURCES and axis.value(size) < axis.limits[1] and self.passes(axis, check):
            raise TargetError(
                "target",
                f"{MOST_SOURCES:,} sources meet it, and no more can be simulated",
                "Describe them as Flows and vary the arrival_rate, or use dimension_by_formula",
            )
        return size, check
