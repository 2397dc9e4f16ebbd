"""Estimates one target's measure wherever a search asks, and remembers what that taught about its formula."""

import abc
import dataclasses
import math
from typing import ClassVar, NamedTuple

from jaxq.dimensioning.problem.axis import Axis
from jaxq.dimensioning.problem.ranges import bracket_of
from jaxq.dimensioning.problem.variables import Variable
from jaxq.dimensioning.surrogate.roots import solve_formula
from jaxq.errors import TargetError
from jaxq.estimation.methods.stopping import StoppingRule
from jaxq.estimation.run import Run
from jaxq.model import Estimate

ROUGH = 0.15
FINEST = 0.003


class Unfinished(TargetError):
    """A search ran out of time, or did not converge."""


class Tolerance(NamedTuple):
    """How far above the least size a design should be at most, and how far it may be if the measure falls slowly."""

    wanted: float
    allowed: float


class Located(NamedTuple):
    """A size that is expected to pass its check. If no size does, `shortfall` says roughly by how much of it."""

    log_size: float
    shortfall: float = 0.0


@dataclasses.dataclass
class ConstraintOracle(abc.ABC):
    """Evaluates one target, and solves for one variable at a time.

    `formula` is the log of the `surrogate` formula at the last estimate, with its slope, and `offset` the log of that
    estimate over it. `roots` and `slopes` are the formula's last root and the last measured slope along each variable.
    """

    has_formula: ClassVar[bool] = True

    rule: StoppingRule
    run: Run
    surrogate: str | None = None
    formula: tuple[float, float] = (0.0, 0.0)
    offset: float = 0.0
    roots: dict[Variable, float] = dataclasses.field(default_factory=dict)
    slopes: dict[Variable, float] = dataclasses.field(default_factory=dict)

    @abc.abstractmethod
    def estimate(self, axis: Axis, size: float, precision: float, doing: str = "trying") -> Estimate:
        """An estimate that can be relied on."""

    @abc.abstractmethod
    def locate(self, axis: Axis, tolerance: Tolerance) -> Located:
        """An unchecked size, which may be 0."""

    @abc.abstractmethod
    def solve(self, axis: Axis, tolerance: Tolerance, located: float | None = None) -> tuple[float, Estimate]:
        """The least size and its check, which fails if there is no such size. `located` is a size to check first."""

    def with_surrogate(self, axis: Axis) -> Axis:
        return axis

    def why_unmet(self, axis: Axis) -> tuple[str, str]:
        """The cause and the remedy, if no size on `axis` will do."""
        others = "servers or the speed" if axis.setup.queue._is_pool else "capacity or the buffer"
        return f"cannot be met with any {axis.variable.name}", f"Raise the {others}, or relax that target"

    def root(self, axis: Axis, *, is_corrected: bool = True) -> float:
        """The log of the size at which the formula meets the target."""
        log_target, close = math.log(axis.target) - self.offset * is_corrected, 1e-3 if is_corrected else 1e-5
        start = self.roots.get(axis.variable, math.nan)
        self.roots[axis.variable] = solve_formula(axis, log_target, bracket_of(axis), start, close)
        return self.roots[axis.variable]

    def passes(self, axis: Axis, check: Estimate) -> bool:
        return check.high <= axis.target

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
        return self.estimate(axis, size, min(precision, self.rule.rel_error), "checking")
