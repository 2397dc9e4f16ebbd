"""From a design problem to a design: optimise, verify, and price a tighter target."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from jaxq import progress
from jaxq.dimensioning.design import Check, Design
from jaxq.dimensioning.problem.axis import UNLIMITED
from jaxq.dimensioning.problem.constraints import DesignProblem
from jaxq.dimensioning.problem.variables import Setup, Variable
from jaxq.dimensioning.search.discrete import Offers, choose
from jaxq.dimensioning.search.joint import (
    COST_TOLERANCE,
    Point,
    cheapest,
    minima_by_formula,
    starts_from,
    with_better_dependent,
)
from jaxq.dimensioning.search.oracle import ConstraintOracle, Unfinished
from jaxq.dimensioning.search.replay import PoolReplayOracle, ReplayOracle
from jaxq.dimensioning.search.scalar import SamplingOracle
from jaxq.dimensioning.search.verify import Verified, verify
from jaxq.errors import InputError, TargetError
from jaxq.estimation.driver import Driver
from jaxq.model import LindleyQueue, Link, Registry, ReplayedPool, ServerPool, TandemQueue, Trace, WholeDrops

# A tighter target may take this many times the events of the design, and at least these. Seconds would not repeat.
_TENFOLD_PATIENCE = 3.0
_TENFOLD_EVENTS = 2e8
_LEAST_TARGET = 1e-18
_MOST_BUDGET_STEPS = 12

oracle_for = Registry[ConstraintOracle]("queue", "{} cannot be dimensioned", "Use one of jaxq's queues")
oracle_for.register(Link, LindleyQueue, TandemQueue, ServerPool, WholeDrops)(
    lambda _, rule, run, method: SamplingOracle(rule, run, driver=Driver(method))
)
oracle_for.register(Trace)(lambda _, rule, run, method: ReplayOracle(rule, run))
oracle_for.register(ReplayedPool)(lambda _, rule, run, method: PoolReplayOracle(rule, run))


@dataclasses.dataclass
class Planner:
    """`offers` are the sizes to choose from, if they are not continuous. `order` is how the user listed them."""

    problem: DesignProblem
    oracles: Sequence[ConstraintOracle]
    order: tuple[Variable, ...]
    offers: Offers | None = None
    starts: list[tuple[float, ...]] = dataclasses.field(default_factory=list)
    by_formula: dict[Variable, float] | None = None

    def design(self, budget: float | None = None) -> Design:
        run, steps_before = self.oracles[0].run, self.oracles[0].run.steps
        if self.offers is None and self.problem.free and self.problem.setup.queue._is_pool:
            raise InputError(
                "vary", "a pool is solved for one size at a time", "Use frontier, or give options for each"
            )
        if self.offers is None:
            minima = minima_by_formula(problem := _with_dependents(self.problem), self.oracles)
            self.problem, minima = with_better_dependent(problem, self.oracles, minima)
            self.starts, self.by_formula = starts_from(self.problem, minima), minima[0].values if minima else None
        verified = self._verified(self.problem)
        if budget is not None:
            verified = self._within(budget, verified)
        problem, final = self.problem, verified.setup.for_users()
        cost = problem.cost.of(verified.setup) if problem.cost else None
        patience = max(_TENFOLD_PATIENCE * (run.steps - steps_before), _TENFOLD_EVENTS)
        checks = tuple(
            Check(
                measure=final.measures[which],
                target=target,
                estimate=verified.checks[which],
                binds=verified.binds[which],
                tenfold_cost=None if cost is None else self._tenfold_cost(which, verified, cost, patience),
            )
            for which, target in enumerate(problem.targets)
        )
        return Design(
            queue=final.queue,
            sizes=self._named({variable: verified.setup.value(variable) for variable in self.order}),
            checks=checks,
            cost=cost,
            formula=self.oracles[0].surrogate,
            formula_sizes=self._named(self.by_formula) if self.by_formula else None,
        )

    def _named(self, values: dict[Variable, float]) -> dict[str, float]:
        return {own.name: (int if own.is_whole else float)(values[own]) for own in self.order}

    def _verified(self, problem: DesignProblem) -> Verified:
        if self.offers is not None:
            verified, by_formula = choose(problem, self.oracles, self.offers)
            self._compare(by_formula)
            return verified
        if not problem.free:
            verified = verify(problem, self.oracles)
            self._compare(_dependents_by_formula(problem, self.oracles) if self.oracles[0].has_formula else None)
            return verified
        point = self._cheapest(problem)
        return verify(point.problem, self.oracles, point)

    def _compare(self, by_formula: Setup | None) -> None:
        if by_formula is not None and self.by_formula is None:
            self.by_formula = {variable: by_formula.value(variable) for variable in self.order}

    def _cheapest(self, problem: DesignProblem) -> Point:
        point = cheapest(problem, self.oracles, self.starts)
        if point.problem.free == problem.free:
            self.starts = [point.coordinates]
        return point

    def _least_cost(self, problem: DesignProblem) -> float:
        """Unchecked, and infinite if no design meets the targets."""
        assert problem.cost is not None
        try:
            if self.offers is not None:
                return problem.cost.of(choose(problem, self.oracles, self.offers)[0].setup)
            point = self._cheapest(problem)
            if point.shortfall or not all(map(point.problem.dependent, range(len(self.oracles)))):
                return problem.cost.of(verify(point.problem, self.oracles, point).setup)
            return point.cost
        except Unfinished:
            raise
        except TargetError:
            return math.inf

    def _tenfold_cost(self, which: int, verified: Verified, cost: float, patience: float) -> float | None:
        if verified.checks[which].high <= self.problem.targets[which] / 10:
            return cost
        factors, starts = np.where(np.arange(len(self.oracles)) == which, 10.0, 1.0), self.starts
        try:
            with self.oracles[0].run.limited_to(patience), progress.step("a tenth of the target"):
                return max(self._least_cost(self.problem.tightened(factors)), cost)
        except Unfinished:
            return None
        finally:
            self.starts = starts

    def _within(self, budget: float, verified: Verified) -> Verified:
        """Divides every target by the largest factor that the budget pays for. Costs and factors are in logs."""
        assert self.problem.cost is not None
        price = self.problem.cost.of
        if price(verified.setup) > budget:
            cause = f"the cheapest design that meets the targets costs {price(verified.setup):.5g}"
            raise TargetError("budget", cause, "Raise the budget, or relax a target")
        tolerance = self.problem.tolerance or COST_TOLERANCE
        deepest, aim = math.log(min(self.problem.targets) / _LEAST_TARGET), math.log(budget) - tolerance / 2
        paid, unpaid, best = (
            (0.0, math.log(price(verified.setup) + 1e-300)),
            (math.inf, math.inf),
            (self.problem, verified),
        )
        for _ in range(_MOST_BUDGET_STEPS):
            if paid[1] > aim - tolerance / 2 or paid[0] >= deepest or unpaid[0] - paid[0] < 0.2:
                self.problem = best[0]
                return best[1]
            share = min(max((aim - paid[1]) / (unpaid[1] - paid[1]), 0.1), 0.9) if unpaid[1] < math.inf else 0.5
            factor = paid[0] + share * (unpaid[0] - paid[0]) if unpaid[0] < math.inf else min(2 * paid[0] + 2, deepest)
            problem, cost = self.problem.tightened(math.exp(factor)), math.inf
            try:
                cost = price((verified := self._verified(problem)).setup)
            except Unfinished:
                raise
            except TargetError:
                pass
            if cost <= budget:
                paid, best = (factor, math.log(cost + 1e-300)), (problem, verified)
            else:
                unpaid = (factor, math.log(cost))
        raise Unfinished(
            "budget", f"the search did not converge in {_MOST_BUDGET_STEPS} designs", "Raise the tolerance"
        )


def _with_dependents(problem: DesignProblem) -> DesignProblem:
    """A variable that lowers nothing goes to its lower limit. Every variable that is left must answer for a target."""
    for variable in problem.variables:
        if problem.lowered_by(variable) or problem.held_by(variable):
            continue
        if (least := problem.limits.get(variable, UNLIMITED)[0]) and len(problem.variables) > 1:
            return _with_dependents(problem.pinned(variable, least))
        if variable.kind == "buffer" and all(own._is_strict for own in problem.setup.measures):
            raise InputError(
                "vary",
                f"a larger buffer only raises {type(problem.setup.measures[0]).__name__}",
                'Use vary="level" for the backlog or delay that is rarely passed, or add a target for Loss',
            )
        raise InputError(
            "vary", f"no target needs any {variable.name}", "Add a target for that node, or give it a lower limit"
        )
    return problem


def _dependents_by_formula(problem: DesignProblem, oracles: Sequence[ConstraintOracle]) -> Setup:
    setup = problem.setup
    for variable in problem.variables:
        values = []
        for which in problem.held_by(variable):
            axis = oracles[which].with_surrogate(problem.axis(setup, which, variable))
            values.append(axis.value(math.exp(oracles[which].root(axis, is_corrected=False))))
        value = min(values) if axis.is_reversed else max(values)
        setup = setup.changed(variable, math.floor(value + 1e-3) if variable.kind == "count" else value)
    return setup
