"""From a brief to a design: explore, settle, and price a tighter target."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Iterator, Sequence

import numpy as np

from jaxq import progress
from jaxq.dimensioning.axis import UNLIMITED
from jaxq.dimensioning.brief import Brief
from jaxq.dimensioning.catalogue import Offers, choose
from jaxq.dimensioning.design import Check, Design
from jaxq.dimensioning.exploring import (
    COST_TOLERANCE,
    Point,
    cheapest,
    minima_by_formula,
    starts_from,
    with_better_lever,
)
from jaxq.dimensioning.judge import Judge, Unfinished
from jaxq.dimensioning.settling import Settled, settle
from jaxq.dimensioning.sizing import guided
from jaxq.dimensioning.variables import Setup, Variable
from jaxq.errors import InputError, TargetError
from jaxq.estimation.run import Run
from jaxq.model.measures import is_strict
from jaxq.model.queues import trace_of

# A tighter target may take this many times as long as the design did, and at least this many seconds.
_TENFOLD_PATIENCE = 3.0
_TENFOLD_SECONDS = 20.0
_LEAST_TARGET = 1e-18
_MOST_BUDGET_STEPS = 12


@dataclasses.dataclass
class Planner:
    """`offers` are the sizes to choose from, if they are not continuous. `order` is how the user listed them."""

    brief: Brief
    judges: Sequence[Judge]
    order: tuple[Variable, ...]
    offers: Offers | None = None
    starts: list[tuple[float, ...]] = dataclasses.field(default_factory=list)
    by_formula: dict[Variable, float] | None = None

    def design(self, budget: float | None = None) -> Design:
        began = time.monotonic()
        if self.offers is None:
            minima = minima_by_formula(brief := _with_levers(self.brief), self.judges)
            self.brief, minima = with_better_lever(brief, self.judges, minima)
            self.starts, self.by_formula = starts_from(self.brief, minima), minima[0].values if minima else None
        settled = self._settled(self.brief)
        if budget is not None:
            settled = self._within(budget, settled)
        brief, final = self.brief, settled.setup.for_users()
        cost = brief.cost.of(settled.setup) if brief.cost else None
        patience = max(_TENFOLD_PATIENCE * (time.monotonic() - began), _TENFOLD_SECONDS)
        checks = tuple(
            Check(
                measure=final.measures[which],
                target=target,
                estimate=settled.checks[which],
                binds=settled.binds[which],
                tenfold_cost=None if cost is None else self._tenfold_cost(which, settled, cost, patience),
            )
            for which, target in enumerate(brief.targets)
        )
        return Design(
            queue=final.queue,
            sizes=self._named({variable: settled.setup.value(variable) for variable in self.order}),
            checks=checks,
            cost=cost,
            formula=self.judges[0].guide,
            formula_sizes=self._named(self.by_formula) if self.by_formula else None,
        )

    def _named(self, values: dict[Variable, float]) -> dict[str, float]:
        return {own.name: (int if own.kind == "count" else float)(values[own]) for own in self.order}

    def _settled(self, brief: Brief) -> Settled:
        if self.offers is not None:
            settled, by_formula = choose(brief, self.judges, self.offers)
            self._compare(by_formula)
            return settled
        if not brief.free:
            settled = settle(brief, self.judges)
            self._compare(None if trace_of(brief.setup.queue) else _levers_by_formula(brief, self.judges))
            return settled
        point = self._cheapest(brief)
        return settle(point.brief, self.judges, point)

    def _compare(self, by_formula: Setup | None) -> None:
        if by_formula is not None and self.by_formula is None:
            self.by_formula = {variable: by_formula.value(variable) for variable in self.order}

    def _cheapest(self, brief: Brief) -> Point:
        point = cheapest(brief, self.judges, self.starts)
        if point.brief.free == brief.free:
            self.starts = [point.coordinates]
        return point

    def _least_cost(self, brief: Brief) -> float:
        """Unchecked, and infinite if no design meets the targets."""
        assert brief.cost is not None
        try:
            if self.offers is not None:
                return brief.cost.of(choose(brief, self.judges, self.offers)[0].setup)
            point = self._cheapest(brief)
            if point.shortfall or not all(map(point.brief.lever, range(len(self.judges)))):
                return brief.cost.of(settle(point.brief, self.judges, point).setup)
            return point.cost
        except Unfinished:
            raise
        except TargetError:
            return math.inf

    def _tenfold_cost(self, which: int, settled: Settled, cost: float, patience: float) -> float | None:
        if settled.checks[which].high <= self.brief.targets[which] / 10:
            return cost
        factors, starts = np.where(np.arange(len(self.judges)) == which, 10.0, 1.0), self.starts
        try:
            with _hurried(self.judges[0].run, patience), progress.step("a tenth of the target"):
                return max(self._least_cost(self.brief.tightened(factors)), cost)
        except Unfinished:
            return None
        finally:
            self.starts = starts

    def _within(self, budget: float, settled: Settled) -> Settled:
        """Divides every target by the largest factor that the budget pays for. Costs and factors are in logs."""
        assert self.brief.cost is not None
        price = self.brief.cost.of
        if price(settled.setup) > budget:
            cause = f"the cheapest design that meets the targets costs {price(settled.setup):.5g}"
            raise TargetError("budget", cause, "Raise the budget, or relax a target")
        tolerance = self.brief.tolerance or COST_TOLERANCE
        deepest, aim = math.log(min(self.brief.targets) / _LEAST_TARGET), math.log(budget) - tolerance / 2
        paid, unpaid, best = (0.0, math.log(price(settled.setup) + 1e-300)), (math.inf, math.inf), (self.brief, settled)
        for _ in range(_MOST_BUDGET_STEPS):
            if paid[1] > aim - tolerance / 2 or paid[0] >= deepest or unpaid[0] - paid[0] < 0.2:
                self.brief = best[0]
                return best[1]
            share = min(max((aim - paid[1]) / (unpaid[1] - paid[1]), 0.1), 0.9) if unpaid[1] < math.inf else 0.5
            factor = paid[0] + share * (unpaid[0] - paid[0]) if unpaid[0] < math.inf else min(2 * paid[0] + 2, deepest)
            brief, cost = self.brief.tightened(math.exp(factor)), math.inf
            try:
                cost = price((settled := self._settled(brief)).setup)
            except Unfinished:
                raise
            except TargetError:
                pass
            if cost <= budget:
                paid, best = (factor, math.log(cost + 1e-300)), (brief, settled)
            else:
                unpaid = (factor, math.log(cost))
        raise Unfinished("budget", f"the search did not settle in {_MOST_BUDGET_STEPS} designs", "Raise the tolerance")


def _with_levers(brief: Brief) -> Brief:
    """A variable that lowers nothing goes to its lower limit. Every variable that is left must answer for a target."""
    for variable in brief.variables:
        if brief.lowered_by(variable) or brief.held_by(variable):
            continue
        if (least := brief.limits.get(variable, UNLIMITED)[0]) and len(brief.variables) > 1:
            return _with_levers(brief.pinned(variable, least))
        if variable.kind == "buffer" and all(map(is_strict, brief.setup.measures)):
            raise InputError(
                "vary",
                f"a larger buffer only raises {type(brief.setup.measures[0]).__name__}",
                'Use vary="level" for the backlog or delay that is rarely passed, or add a target for Loss',
            )
        raise InputError(
            "vary", f"no target needs any {variable.name}", "Add a target for that node, or give it a lower limit"
        )
    return brief


def _levers_by_formula(brief: Brief, judges: Sequence[Judge]) -> Setup:
    setup = brief.setup
    for variable in brief.variables:
        values = []
        for which in brief.held_by(variable):
            axis = guided(brief.axis(setup, which, variable), judges[which])
            values.append(axis.value(math.exp(judges[which].root(axis, is_corrected=False))))
        value = min(values) if axis.is_reversed else max(values)
        setup = setup.changed(variable, math.floor(value + 1e-3) if variable.kind == "count" else value)
    return setup


@contextlib.contextmanager
def _hurried(run: Run, seconds: float) -> Iterator[None]:
    deadline, run.deadline = run.deadline, min(run.deadline, time.monotonic() + seconds)
    try:
        yield
    finally:
        run.deadline = deadline
