"""Solves for each dependent variable, and checks every target at the final sizes with fresh random numbers."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from jaxq.dimensioning.problem.axis import Axis
from jaxq.dimensioning.problem.constraints import DesignProblem
from jaxq.dimensioning.problem.ranges import is_unstable, limit_sizes
from jaxq.dimensioning.problem.variables import Setup, Variable
from jaxq.dimensioning.search.joint import Point, hardest_first, tolerance_of
from jaxq.dimensioning.search.oracle import ROUGH, ConstraintOracle, Unfinished
from jaxq.errors import TargetError
from jaxq.model import Estimate

_MOST_ROUNDS = 8
# A target binds if a dependent variable that is smaller by this share would miss it.
_NUDGE = 0.03


class Verified(NamedTuple):
    setup: Setup
    checks: list[Estimate]
    binds: list[bool]


def verify(problem: DesignProblem, oracles: Sequence[ConstraintOracle], point: Point | None = None) -> Verified:
    """From the sizes of `point`, or for one variable from its formula.

    Raises:
        TargetError: If a target cannot be met within the limits, or beside the others.
    """
    verification = _Verification(problem, oracles, point.setup if point else problem.setup)
    for variable in problem.variables:
        verification.verify(variable, point)
    for which in range(len(oracles)):
        if which not in verification.checks:
            verification.check_bystander(which)
    indices = range(len(oracles))
    return Verified(
        verification.setup, [verification.checks[which] for which in indices], list(map(verification.binds, indices))
    )


def own_axis(problem: DesignProblem, setup: Setup, which: int, oracle: ConstraintOracle) -> tuple[Axis, float]:
    """The axis on which to estimate a target at `setup`, and the size there."""
    axis = oracle.with_surrogate(problem.axis(setup, which, problem.dependent(which)))
    return axis, axis.size(axis.setup.value(axis.variable))


def named_sizes(variables: Sequence[Variable], setup: Setup) -> str:
    return ", ".join(variable.text(setup.value(variable), setup.measures) for variable in variables)


@dataclasses.dataclass
class _Verification:
    problem: DesignProblem
    oracles: Sequence[ConstraintOracle]
    setup: Setup
    checks: dict[int, Estimate] = dataclasses.field(default_factory=dict)
    setters: dict[Variable, int] = dataclasses.field(default_factory=dict)

    def verify(self, variable: Variable, point: Point | None) -> None:
        """Later variables have no bearing on this one's targets, so their checks stand."""
        held = hardest_first(self.problem, self.oracles, self.setup, variable)
        if point and variable in point.setters:
            self._solve(variable, point.setters[variable], is_located=True)
        elif held and not point:
            self._solve(variable, held[0])
        for _ in range(_MOST_ROUNDS):
            missed = next((which for which in held if which not in self.checks and not self._passes(which)), None)
            if missed is None:
                return
            for which in held:
                self.checks.pop(which, None)
            self._solve(variable, missed, only_further=True)
        raise Unfinished("target", f"the checks of {variable.name} did not converge", "Raise the tolerance")

    def check_bystander(self, which: int) -> None:
        """For a target that no variable is left to lower."""
        if self._passes(which):
            return
        against = [own for own in self.setters if self.setup.effect(own, which) > 0]
        if not against:
            raise self._unmet(which, "is not lowered by anything that may still vary", "Vary another size")
        other = self.setters[against[0]]
        raise self._unmet(
            which,
            f"conflicts with {self._constraint(other)}, which needs that {against[0].name}",
            "Relax one of the two, or allow more capacity",
        )

    def binds(self, which: int) -> bool:
        variable, check = self.problem.dependent(which), self.checks[which]
        if variable is None:
            return check.value > self.problem.targets[which] / 2
        axis, size = own_axis(self.problem, self.setup, which, oracle := self.oracles[which])
        if size <= limit_sizes(axis)[0] * (1 + 1e-9):
            return False
        if self.setters.get(variable) == which:
            return True
        smaller = size * (1 - _NUDGE)
        if variable.is_whole:
            smaller = 1 / (round(1 / size) + 1) if axis.is_reversed else max(size - 1, 1)
        return bool(is_unstable(*axis.at(smaller)) or oracle.estimate(axis, smaller, ROUGH).value > axis.target)

    def _solve(self, variable: Variable, which: int, *, is_located: bool = False, only_further: bool = False) -> None:
        axis, size = own_axis(self.problem, self.setup, which, oracle := self.oracles[which])
        if only_further:
            now, (least, most) = self.setup.value(variable), axis.limits
            axis = dataclasses.replace(axis, limits=(least, now) if axis.is_reversed else (now, most))
        tolerance = tolerance_of(self.problem, self.setup, variable)
        size, self.checks[which] = oracle.solve(axis, tolerance, size if is_located else None)
        self.setup, self.setters[variable] = self.setup.changed(variable, axis.value(size)), which
        if not oracle.passes(axis, self.checks[which]):
            raise self._unmet(which, *self._why_not(variable, oracle.why_unmet(axis)))

    def _passes(self, which: int) -> bool:
        axis, size = own_axis(self.problem, self.setup, which, oracle := self.oracles[which])
        self.checks[which] = oracle.estimate(axis, size, oracle.rule.rel_error, "checking")
        return oracle.passes(axis, self.checks[which])

    def _why_not(self, variable: Variable, why: tuple[str, str]) -> tuple[str, str]:
        if self.setup.value(variable) in self.problem.limits.get(variable, ()):
            return "cannot be met within the limits", "Widen the limits, or relax that target"
        return why

    def _constraint(self, which: int) -> str:
        return f"{self.setup.measures[which]._described()} at most {self.problem.targets[which]:.3g}"

    def _unmet(self, which: int, why: str, remedy: str) -> TargetError:
        sizes = named_sizes(self.problem.cost.variables if self.problem.cost else self.problem.variables, self.setup)
        nearest = f"The nearest is {self.checks[which]}, at {sizes}"
        return TargetError("target", f"{self._constraint(which)} {why}. {nearest}", remedy)
