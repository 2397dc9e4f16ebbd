"""Picks the cheapest combination of sizes on offer that passes its checks.

A combination that misses a target rules out all that are no better for that target, so few need to be simulated.
"""

import dataclasses
import itertools
import math
import reprlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxq.dimensioning.problem.axis import UNLIMITED, Axis
from jaxq.dimensioning.problem.constraints import DesignProblem, varied
from jaxq.dimensioning.problem.costs import Cost, checked_cost
from jaxq.dimensioning.problem.ranges import is_unstable
from jaxq.dimensioning.problem.variables import Setup, Variable, value_rule
from jaxq.dimensioning.search.oracle import ConstraintOracle
from jaxq.dimensioning.search.verify import Verified, named_sizes
from jaxq.dimensioning.surrogate.roots import log_formula
from jaxq.errors import InputError, TargetError
from jaxq.model import Estimate, Number, Several

_MOST_COMBINATIONS = 10_000
Offers = dict[Variable, dict[float, float | None]]


def checked_offers(options: Any, problem: DesignProblem) -> Offers:
    """For each variable, the sizes that are on offer within its limits, with their prices if they have any."""
    offers: Offers = {}
    for name, offered in options.items():
        field, variable = f"options[{name!r}]", varied("options", name, problem)
        listed = list(offered) if isinstance(offered, Mapping | range) else offered
        sizes = Several(value_rule(variable))(field, listed)
        prices = Several(Number(at_least=0))(field, list(offered.values())) if isinstance(offered, Mapping) else ()
        least, most = problem.limits.get(variable, UNLIMITED)
        offers[variable] = {
            float(size): price for size, price in itertools.zip_longest(sizes, prices) if least <= size <= most
        }
        if not offers[variable]:
            raise InputError(field, f"none of {reprlib.repr(sizes)} is within the limits", "Widen the limits")
    for variable in problem.variables:
        if variable not in offers:
            raise InputError("options", f"{variable.name} varies but has no list", "Give one, or leave it out of vary")
    if (count := math.prod(map(len, offers.values()))) > _MOST_COMBINATIONS:
        raise InputError("options", f"they make {count:,} combinations", f"Give at most {_MOST_COMBINATIONS:,}")
    return offers


def priced(
    offers: Offers, cost: Any, order: tuple[Variable, ...], named: Callable[[str, Any], Variable]
) -> Cost | None:
    """The prices in the lists, plus `cost` for the lists that have none. One list needs no prices at all."""
    rest = tuple(variable for variable in order if None in offers[variable].values())
    if cost is None and rest == order and len(order) == 1:
        return None
    if cost is not None and not rest:
        raise InputError("cost", "every size on offer already has its price", "Leave it out")
    of_rest = checked_cost(cost, rest, named).function if rest else lambda: 0.0

    def total(*values: float) -> Any:
        sizes = dict(zip(order, values, strict=True))
        listed = sum(offers[own][min(offers[own], key=lambda size: abs(size - sizes[own]))] or 0.0 for own in order)
        return listed + of_rest(*(sizes[own] for own in rest))

    return Cost(order, total)


def choose(
    problem: DesignProblem, oracles: Sequence[ConstraintOracle], offers: Offers
) -> tuple[Verified, Setup | None]:
    """The choice, and that of the formulas alone if they have one."""
    catalogue = _Catalogue(
        problem, oracles, np.array(list(itertools.product(*(offers[own] for own in problem.variables))))
    )
    by_formula = catalogue.cheapest(np.all(catalogue.formulas <= np.log(problem.targets), axis=1))
    return catalogue.choose(), None if by_formula is None or not oracles[0].has_formula else catalogue.setups[
        by_formula
    ]


class _Catalogue:
    def __init__(self, problem: DesignProblem, oracles: Sequence[ConstraintOracle], sizes: np.ndarray) -> None:
        self.problem, self.oracles, self.sizes = problem, oracles, sizes
        self.setups = [_with_sizes(problem, row) for row in sizes.tolist()]
        lone = -sizes[:, 0] if problem.variables[0].is_load else sizes[:, 0]
        self.costs = np.array([problem.cost.of(setup) for setup in self.setups]) if problem.cost else lone
        self.missed = np.array(
            [[is_unstable(*setup.question(which)) for which in self._targets] for setup in self.setups]
        )
        self.formulas = np.array([[self._formula(row, which) for which in self._targets] for row in range(len(sizes))])
        self.tried: dict[tuple[int, int], Estimate] = {}

    def cheapest(self, among: np.ndarray) -> int | None:
        return int(np.argmin(np.where(among, self.costs, np.inf))) if among.any() else None

    def choose(self) -> Verified:
        passed = np.zeros(len(self.sizes), bool)
        while True:
            best = self.cheapest(passed & ~self.missed.any(1))
            is_open = ~self.missed.any(1) & ~passed & (self.costs < (np.inf if best is None else self.costs[best]))
            if is_open.any():
                row = self._most_telling(is_open)
                passed[row] = all(self._test(row, which) for which in np.argsort(-self._gaps()[row]).tolist())
            elif best is None:
                raise self._none_passes()
            elif all(self._test(best, which, is_final=True) for which in self._targets):
                checks = [self.tried[best, which] for which in self._targets]
                is_lesser = (self.costs < self.costs[best]) & (np.count_nonzero(self.sizes != self.sizes[best], 1) == 1)
                return Verified(self.setups[best], checks, self.missed[is_lesser].any(0).tolist())

    @property
    def _targets(self) -> range:
        return range(len(self.oracles))

    def _gaps(self) -> np.ndarray:
        return self.formulas + [oracle.offset for oracle in self.oracles] - np.log(self.problem.targets)

    def _most_telling(self, is_open: np.ndarray) -> int:
        """The cheapest that is expected to pass, or else the one that comes nearest."""
        worst = self._gaps().max(1)
        expected = self.cheapest(is_open & (worst <= 0))
        return int(np.argmin(np.where(is_open, worst, np.inf))) if expected is None else expected

    def _axis(self, row: int, which: int) -> tuple[Axis, float]:
        alone = dataclasses.replace(self.setups[row], buffer_delay=None)
        axis = dataclasses.replace(self.problem.axis(alone, which), limits=UNLIMITED)
        return self.oracles[which].with_surrogate(axis), float(alone.queue._capacities[alone.node_of(which)])

    def _formula(self, row: int, which: int) -> float:
        if self.missed[row, which] or not self.oracles[0].has_formula:
            return math.inf if self.missed[row, which] else -math.inf
        axis, size = self._axis(row, which)
        return log_formula(axis, math.log(size))[0]

    def _test(self, row: int, which: int, *, is_final: bool = False) -> bool:
        (axis, size), oracle = self._axis(row, which), self.oracles[which]
        if is_final:
            self.tried[row, which] = oracle.confirm(axis, size, self.tried[row, which])
        else:
            self.tried[row, which] = oracle.decide(axis, size, oracle.rule.rel_error / 2)
        if oracle.passes(axis, self.tried[row, which]):
            return True
        effects = np.array([self.problem.setup.effect(variable, which) for variable in self.problem.variables])
        self.missed[np.all((self.sizes - self.sizes[row]) * effects >= 0, axis=1), which] = True
        return False

    def _none_passes(self) -> TargetError:
        problem = self.problem
        misses = {key: answer for key, answer in self.tried.items() if self.missed[key]}
        if not misses:
            return TargetError("options", "every one is overloaded", "Offer a capacity above the mean rate")
        row, which = min(misses, key=lambda key: misses[key].value / problem.targets[key[1]])
        return TargetError(
            "options",
            f"none meets every target. The nearest is {named_sizes(problem.variables, self.setups[row])}, where "
            f"{self.setups[row].measures[which]._described()} is {misses[row, which]} "
            f"against {problem.targets[which]:.3g}",
            "Offer other sizes, or relax that target",
        )


def _with_sizes(problem: DesignProblem, values: list[float]) -> Setup:
    setup = problem.setup
    for variable, value in zip(problem.variables, values, strict=True):
        setup = setup.changed(variable, value)
    return setup
