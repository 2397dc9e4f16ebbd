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

from jaxq.dimensioning.axis import UNLIMITED, Axis
from jaxq.dimensioning.brief import Brief, varied
from jaxq.dimensioning.costs import Cost, checked_cost
from jaxq.dimensioning.judge import Judge
from jaxq.dimensioning.ranges import least_capacity
from jaxq.dimensioning.settling import Settled, named_sizes
from jaxq.dimensioning.sizing import guided
from jaxq.dimensioning.steering import log_formula
from jaxq.dimensioning.variables import Setup, Variable, value_rule
from jaxq.errors import InputError, TargetError
from jaxq.model.base import Number, Several
from jaxq.model.estimate import Estimate
from jaxq.model.measures import describe
from jaxq.model.queues import trace_of
from jaxq.model.tandem import TandemQueue

_MOST_COMBINATIONS = 10_000
Offers = dict[Variable, dict[float, float | None]]


def checked_offers(options: Any, brief: Brief) -> Offers:
    """For each variable, the sizes that are on offer within its limits, with their prices if they have any."""
    offers: Offers = {}
    for name, offered in options.items():
        field, variable = f"options[{name!r}]", varied("options", name, brief)
        listed = list(offered) if isinstance(offered, Mapping | range) else offered
        sizes = Several(value_rule(variable))(field, listed)
        prices = Several(Number(at_least=0))(field, list(offered.values())) if isinstance(offered, Mapping) else ()
        least, most = brief.limits.get(variable, UNLIMITED)
        offers[variable] = {
            float(size): price for size, price in itertools.zip_longest(sizes, prices) if least <= size <= most
        }
        if not offers[variable]:
            raise InputError(field, f"none of {reprlib.repr(sizes)} is within the limits", "Widen the limits")
    for variable in brief.variables:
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


def choose(brief: Brief, judges: Sequence[Judge], offers: Offers) -> tuple[Settled, Setup | None]:
    """The choice, and that of the formulas alone if they have one."""
    shelf = _Shelf(brief, judges, np.array(list(itertools.product(*(offers[own] for own in brief.variables)))))
    by_formula = shelf.cheapest(np.all(shelf.formulas <= np.log(brief.targets), axis=1))
    return shelf.choose(), None if by_formula is None or trace_of(brief.setup.queue) else shelf.setups[by_formula]


class _Shelf:
    def __init__(self, brief: Brief, judges: Sequence[Judge], sizes: np.ndarray) -> None:
        self.brief, self.judges, self.sizes = brief, judges, sizes
        self.setups = [_with_sizes(brief, row) for row in sizes.tolist()]
        lone = -sizes[:, 0] if brief.variables[0].is_load else sizes[:, 0]
        self.costs = np.array([brief.cost.of(setup) for setup in self.setups]) if brief.cost else lone
        self.missed = np.array([[_is_unstable(setup, which) for which in self._targets] for setup in self.setups])
        self.formulas = np.array([[self._formula(row, which) for which in self._targets] for row in range(len(sizes))])
        self.tried: dict[tuple[int, int], Estimate] = {}

    def cheapest(self, among: np.ndarray) -> int | None:
        return int(np.argmin(np.where(among, self.costs, np.inf))) if among.any() else None

    def choose(self) -> Settled:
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
                return Settled(self.setups[best], checks, self.missed[is_lesser].any(0).tolist())

    @property
    def _targets(self) -> range:
        return range(len(self.judges))

    def _gaps(self) -> np.ndarray:
        return self.formulas + [judge.offset for judge in self.judges] - np.log(self.brief.targets)

    def _most_telling(self, is_open: np.ndarray) -> int:
        """The cheapest that is expected to pass, or else the one that comes nearest."""
        worst = self._gaps().max(1)
        expected = self.cheapest(is_open & (worst <= 0))
        return int(np.argmin(np.where(is_open, worst, np.inf))) if expected is None else expected

    def _axis(self, row: int, which: int) -> tuple[Axis, float]:
        alone = dataclasses.replace(self.setups[row], buffer_delay=None)
        axis = dataclasses.replace(self.brief.axis(alone, which), limits=UNLIMITED)
        return guided(axis, self.judges[which]), float(alone.question(which)[0].capacity)

    def _formula(self, row: int, which: int) -> float:
        if self.missed[row, which] or trace_of(self.brief.setup.queue):
            return math.inf if self.missed[row, which] else -math.inf
        axis, size = self._axis(row, which)
        return float(log_formula(axis, math.log(size))[0])

    def _test(self, row: int, which: int, *, is_final: bool = False) -> bool:
        (axis, size), judge = self._axis(row, which), self.judges[which]
        if is_final:
            self.tried[row, which] = judge.confirm(axis, size, self.tried[row, which])
        else:
            self.tried[row, which] = judge.decide(axis, size, judge.goal.rel_error / 2)
        if judge.passes(axis, self.tried[row, which]):
            return True
        effects = np.array([self.brief.setup.effect(variable, which) for variable in self.brief.variables])
        self.missed[np.all((self.sizes - self.sizes[row]) * effects >= 0, axis=1), which] = True
        return False

    def _none_passes(self) -> TargetError:
        brief = self.brief
        misses = {key: answer for key, answer in self.tried.items() if self.missed[key]}
        if not misses:
            return TargetError("options", "every one is overloaded", "Offer a capacity above the mean rate")
        row, which = min(misses, key=lambda key: misses[key].value / brief.targets[key[1]])
        return TargetError(
            "options",
            f"none meets every target. The nearest is {named_sizes(brief.variables, self.setups[row])}, where "
            f"{describe(self.setups[row].measures[which])} is {misses[row, which]} against {brief.targets[which]:.3g}",
            "Offer other sizes, or relax that target",
        )


def _with_sizes(brief: Brief, values: list[float]) -> Setup:
    setup = brief.setup
    for variable, value in zip(brief.variables, values, strict=True):
        setup = setup.changed(variable, value)
    return setup


def _is_unstable(setup: Setup, which: int) -> bool:
    queue, measure = setup.question(which)
    slowest = min(queue.capacities) if isinstance(queue, TandemQueue) else queue.capacity
    return bool(slowest <= least_capacity(queue, measure) * (1 + 1e-9)) and not queue._stays_empty()
