"""Solves each lever for its targets, and checks every target at the final sizes with fresh random numbers."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from jaxq.dimensioning.axis import Axis
from jaxq.dimensioning.brief import Brief
from jaxq.dimensioning.exploring import Point, hardest_first, tolerance_of
from jaxq.dimensioning.judge import ROUGH, Judge, Unfinished
from jaxq.dimensioning.ranges import limit_sizes
from jaxq.dimensioning.sizing import guided, solve
from jaxq.dimensioning.variables import Setup, Variable
from jaxq.errors import TargetError
from jaxq.model.estimate import Estimate
from jaxq.model.measures import describe
from jaxq.model.queues import trace_of

_MOST_ROUNDS = 8
# A target binds if a lever that is smaller by this share would miss it.
_NUDGE = 0.03


class Settled(NamedTuple):
    setup: Setup
    checks: list[Estimate]
    binds: list[bool]


def settle(brief: Brief, judges: Sequence[Judge], point: Point | None = None) -> Settled:
    """From the sizes of `point`, or for one variable from its formula.

    Raises:
        TargetError: If a target cannot be met within the limits, or beside the others.
    """
    settling = _Settling(brief, judges, point.setup if point else brief.setup)
    for variable in brief.variables:
        settling.settle(variable, point)
    for which in range(len(judges)):
        if which not in settling.checks:
            settling.check_bystander(which)
    indices = range(len(judges))
    return Settled(settling.setup, [settling.checks[which] for which in indices], list(map(settling.binds, indices)))


def own_axis(brief: Brief, setup: Setup, which: int, judge: Judge) -> tuple[Axis, float]:
    """The axis on which to estimate a target at `setup`, and the size there."""
    axis = guided(brief.axis(setup, which, brief.lever(which)), judge)
    return axis, axis.size(axis.setup.value(axis.variable))


def named_sizes(variables: Sequence[Variable], setup: Setup) -> str:
    return ", ".join(f"{variable.name} {setup.value(variable):.5g}" for variable in variables)


@dataclasses.dataclass
class _Settling:
    brief: Brief
    judges: Sequence[Judge]
    setup: Setup
    checks: dict[int, Estimate] = dataclasses.field(default_factory=dict)
    setters: dict[Variable, int] = dataclasses.field(default_factory=dict)

    def settle(self, variable: Variable, point: Point | None) -> None:
        """Later variables have no bearing on this one's targets, so their checks stand."""
        held = hardest_first(self.brief, self.judges, self.setup, variable)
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
        raise Unfinished("target", f"the checks of {variable.name} did not settle", "Raise the tolerance")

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
            f"conflicts with {self._wish(other)}, which needs that {against[0].name}",
            "Relax one of the two, or allow more capacity",
        )

    def binds(self, which: int) -> bool:
        variable, check = self.brief.lever(which), self.checks[which]
        if variable is None:
            return check.value > self.brief.targets[which] / 2
        axis, size = own_axis(self.brief, self.setup, which, judge := self.judges[which])
        if size <= limit_sizes(axis)[0] * (1 + 1e-9):
            return False
        if self.setters.get(variable) == which:
            return True
        smaller = 1 / (round(1 / size) + 1) if variable.kind == "count" else size * (1 - _NUDGE)
        queue = axis.at(smaller)[0]
        is_unstable = queue.utilisation >= 1 and queue.buffer == float("inf")
        return bool(is_unstable or judge.estimate(axis, smaller, ROUGH).value > axis.target)

    def _solve(self, variable: Variable, which: int, *, is_located: bool = False, only_further: bool = False) -> None:
        axis, size = own_axis(self.brief, self.setup, which, judge := self.judges[which])
        if only_further:
            now, (least, most) = self.setup.value(variable), axis.limits
            axis = dataclasses.replace(axis, limits=(least, now) if axis.is_reversed else (now, most))
        tolerance = tolerance_of(self.brief, self.setup, variable)
        size, self.checks[which] = solve(axis, judge, tolerance, size if is_located else None)
        self.setup, self.setters[variable] = self.setup.changed(variable, axis.value(size)), which
        if not judge.passes(axis, self.checks[which]):
            raise self._unmet(which, *self._why_not(variable))

    def _passes(self, which: int) -> bool:
        axis, size = own_axis(self.brief, self.setup, which, judge := self.judges[which])
        self.checks[which] = judge.estimate(axis, size, judge.goal.rel_error, "checking")
        return judge.passes(axis, self.checks[which])

    def _why_not(self, variable: Variable) -> tuple[str, str]:
        if self.setup.value(variable) in self.brief.limits.get(variable, ()):
            return "cannot be met within the limits", "Widen the limits, or relax that target"
        if trace := trace_of(self.setup.queue):
            return "cannot be met", f"Give a larger buffer; the largest arrival is {trace.sizes.max():.6g}"
        return f"cannot be met with any {variable.name}", "Raise the capacity or the buffer, or relax that target"

    def _wish(self, which: int) -> str:
        return f"{describe(self.setup.measures[which])} at most {self.brief.targets[which]:.3g}"

    def _unmet(self, which: int, why: str, remedy: str) -> TargetError:
        sizes = named_sizes(self.brief.cost.variables if self.brief.cost else self.brief.variables, self.setup)
        nearest = f"The nearest is {self.checks[which]}, at {sizes}"
        return TargetError("target", f"{self._wish(which)} {why}. {nearest}", remedy)
