"""Finds the cheapest sizes by simulation, from where the formulas put them. Nothing here is checked yet."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

from jaxq import progress
from jaxq.dimensioning.problem.axis import UNLIMITED
from jaxq.dimensioning.problem.constraints import DesignProblem
from jaxq.dimensioning.problem.variables import Setup, Variable
from jaxq.dimensioning.search.line import line_search
from jaxq.dimensioning.search.oracle import ROUGH, ConstraintOracle, Tolerance, Unfinished
from jaxq.dimensioning.surrogate.coordinates import coordinate_of, ends_of, starting_points, steps_of, value_at
from jaxq.dimensioning.surrogate.descent import PENALTY, Minimum, formula_minima
from jaxq.dimensioning.surrogate.roots import log_formula

COST_TOLERANCE = 0.02
# The formulas' other minima are simulated too if they are this near the best in log cost, and this far from it.
_RIVAL_MERIT = 0.2
_RIVAL_DISTANCE = 0.5
_MOST_RIVALS = 3
_MOST_SWEEPS = 8
_LEAST_SLOPE = 4.0


class Point(NamedTuple):
    """Sizes that should meet the targets of `problem`, unless `shortfall` says that the limits are in the way.

    `setters` has, for each dependent variable, the target that asks the most of it.
    """

    problem: DesignProblem
    setup: Setup
    coordinates: tuple[float, ...]
    setters: dict[Variable, int]
    shortfall: float

    @property
    def cost(self) -> float:
        assert self.problem.cost is not None
        return self.problem.cost.of(self.setup)

    @property
    def merit(self) -> float:
        return math.log(self.cost + 1e-300) + PENALTY * self.shortfall


def minima_by_formula(problem: DesignProblem, oracles: Sequence[ConstraintOracle]) -> list[Minimum]:
    """None without a formula, or if nothing is free."""
    if not oracles[0].has_formula or not problem.free:
        return []
    assert problem.cost is not None
    setup, points = problem.setup, starting_points(problem)
    for variable, column in zip(problem.free, points.T, strict=True):
        setup = setup.changed(variable, float(value_at(problem, setup, variable, sorted(column)[len(column) // 3])))
    surrogates = [
        oracle.with_surrogate(problem.axis(setup, which, problem.dependent(which))).surrogate
        for which, oracle in enumerate(oracles)
    ]
    progress.report("descending on the formulas")
    return formula_minima(problem, problem.cost, tuple(surrogates))


def with_better_dependent(
    problem: DesignProblem, oracles: Sequence[ConstraintOracle], minima: list[Minimum]
) -> tuple[DesignProblem, list[Minimum]]:
    """No capacity keeps one large jump from overflowing, and against one long burst it hardly moves the loss.

    The buffer is then the dependent variable, and the capacity is free.
    """
    if (
        not minima
        or [own.kind for own in problem.variables] != ["buffer", "capacity"]
        or any(own._is_strict for own in problem.setup.measures)
    ):
        return problem, minima
    (buffer, capacity), best = problem.variables, minima[0]
    axis = oracles[0].with_surrogate(problem.axis(problem.setup.changed(buffer, best.values[buffer]), 0, capacity))
    if not problem.setup.queue._has_jumps and log_formula(axis, math.log(best.values[capacity]))[1] < -_LEAST_SLOPE:
        return problem, minima
    swapped = dataclasses.replace(problem, variables=(capacity, buffer))
    return swapped, [best._replace(coordinates=(coordinate_of(swapped, capacity, best.values[capacity]),))]


def starts_from(problem: DesignProblem, minima: list[Minimum]) -> list[tuple[float, ...]]:
    """The distinct places worth simulating."""
    if not problem.free:
        return [()]
    if not minima:
        return list(dict.fromkeys(map(tuple, starting_points(problem).tolist())))
    places = [_clear_of_overload(problem, minimum) for minimum in minima]
    starts = places[:1]
    for (merit, _, _), place in zip(minima, places, strict=True):
        if merit < minima[0].merit + _RIVAL_MERIT and all(math.dist(place, old) > _RIVAL_DISTANCE for old in starts):
            starts.append(place)
    return starts[:_MOST_RIVALS]


def _clear_of_overload(problem: DesignProblem, minimum: Minimum) -> tuple[float, ...]:
    """Near full load the formulas are too kind and paths are long, so start with all the headroom that is cheap."""
    assert problem.cost is not None
    first, values = problem.free[0], [minimum.values[own] for own in problem.cost.variables]
    if first.kind != "capacity" or first.place or len(problem.free) > 1:
        return minimum.coordinates
    share = max(problem.cost.shares(values)[problem.cost.variables.index(first)], 0.1)
    cheap = math.log(minimum.values[first] * (problem.tolerance or COST_TOLERANCE) / share)
    return (min(max(minimum.coordinates[0], cheap), ends_of(problem, first)[1]),)


def cheapest(problem: DesignProblem, oracles: Sequence[ConstraintOracle], starts: list[tuple[float, ...]]) -> Point:
    """A dependent variable that ends at its upper limit is pinned there, and the others are found again without it."""
    point = _CoordinateSearch(problem, oracles).lowest(starts)
    for variable in problem.variables if len(problem.variables) > 1 else ():
        most = problem.limits.get(variable, UNLIMITED)[1]
        if variable in point.setters and point.setup.value(variable) >= most * (1 - COST_TOLERANCE / 2):
            rest = dataclasses.replace(problem, setup=point.setup).pinned(variable, most)
            kept = dict(zip(problem.free, point.coordinates, strict=True))
            return cheapest(rest, oracles, [tuple(kept[own] for own in rest.free)])
    return point


def tolerance_of(problem: DesignProblem, setup: Setup, variable: Variable) -> Tolerance:
    """In a joint design the dependent variables share half of the cost's tolerance."""
    if problem.cost is None or len(problem.cost.variables) == 1:
        wanted = problem.tolerance or 0.015
        is_loose = problem.cost is None and problem.tolerance is None and variable.kind in ("buffer", "level")
        return Tolerance(wanted, 0.05 if is_loose else wanted)
    shares = problem.cost.shares([setup.value(own) for own in problem.cost.variables])
    dependents = sum(bool(problem.held_by(own)) for own in problem.variables)
    half = (problem.tolerance or COST_TOLERANCE) / 2
    allowed = half / max(min(dependents * shares[problem.cost.variables.index(variable)], 1.0), 0.1)
    return Tolerance(half, allowed)


@dataclasses.dataclass
class _CoordinateSearch:
    problem: DesignProblem
    oracles: Sequence[ConstraintOracle]
    points: dict[tuple[float, ...], Point] = dataclasses.field(default_factory=dict)

    def lowest(self, starts: list[tuple[float, ...]]) -> Point:
        """One free variable after another, until a sweep through them all gains nothing."""
        best, free = min(map(self._point, starts), key=lambda point: point.merit), self.problem.free
        enough = (self.problem.tolerance or COST_TOLERANCE) / 3
        for _ in range(_MOST_SWEEPS):
            before = best.merit
            for index, variable in enumerate(free):
                moved = functools.partial(_moved, best.coordinates, index)
                known = [place[index] for place in self.points if place == moved(place[index])]
                place = line_search(
                    lambda place, moved=moved: self._point(moved(place)).merit,  # type: ignore[misc]
                    known + steps_of(self.problem, variable),
                    ends_of(self.problem, variable),
                    enough,
                )
                best = self._point(moved(place))
            if len(free) < 2 or before - best.merit < enough:
                return best
        raise Unfinished("cost", f"it was still falling after {_MOST_SWEEPS} sweeps", "Raise the tolerance")

    def _point(self, coordinates: tuple[float, ...]) -> Point:
        if coordinates not in self.points:
            problem, setup, setters, shortfall = self.problem, self.problem.setup, {}, 0.0
            for variable in problem.variables:
                is_set = variable in problem.free
                if is_set:
                    value = value_at(problem, setup, variable, coordinates[problem.free.index(variable)])
                    setup = setup.changed(variable, float(value))
                for which in hardest_first(problem, self.oracles, setup, variable):
                    axis = (oracle := self.oracles[which]).with_surrogate(problem.axis(setup, which, variable))
                    if is_set:
                        now = setup.value(variable)
                        if oracle.passes(axis, oracle.estimate(axis, axis.size(now), ROUGH)):
                            continue
                        axis = dataclasses.replace(axis, limits=(now, axis.limits[1]))
                    located = oracle.locate(axis, self._tolerance(setup, variable))
                    setup = setup.changed(variable, axis.value(math.exp(located.log_size)))
                    setters[variable], shortfall, is_set = which, shortfall + located.shortfall, True
            self.points[coordinates] = Point(problem, setup, coordinates, setters, shortfall)
        return self.points[coordinates]

    def _tolerance(self, setup: Setup, variable: Variable) -> Tolerance:
        """The variable's share of the cost is taken from the last point, since its value is not yet known."""
        if not self.points:
            return Tolerance(*[(self.problem.tolerance or COST_TOLERANCE) / 2] * 2)
        return tolerance_of(self.problem, next(reversed(self.points.values())).setup, variable)


def hardest_first(
    problem: DesignProblem, oracles: Sequence[ConstraintOracle], setup: Setup, variable: Variable
) -> list[int]:
    """A dependent variable's targets, by how much of it their corrected formulas ask for."""
    held = problem.held_by(variable)
    if len(held) < 2 or not oracles[0].has_formula:
        return held

    def demand(which: int) -> float:
        axis = oracles[which].with_surrogate(problem.axis(setup, which, variable))
        value = axis.value(math.exp(oracles[which].root(axis)))
        return value if axis.is_reversed else -value

    return sorted(held, key=demand)


def _moved(coordinates: tuple[float, ...], index: int, place: float) -> tuple[float, ...]:
    return (*coordinates[:index], place, *coordinates[index + 1 :])
