"""Finds the cheapest sizes by simulation, from where the formulas put them. Nothing here is checked yet."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

from jaxq import progress
from jaxq.dimensioning.axis import UNLIMITED
from jaxq.dimensioning.brief import Brief
from jaxq.dimensioning.coordinates import coordinate_of, ends_of, starting_points, steps_of, value_at
from jaxq.dimensioning.descent import PENALTY, Minimum, formula_minima
from jaxq.dimensioning.judge import ROUGH, Judge, Unfinished
from jaxq.dimensioning.search import Tolerance
from jaxq.dimensioning.sizing import guided, locate
from jaxq.dimensioning.steering import log_formula
from jaxq.dimensioning.valley import lowest_point
from jaxq.dimensioning.variables import Setup, Variable
from jaxq.model.levy import CompoundPoisson
from jaxq.model.measures import is_strict
from jaxq.model.queues import LindleyQueue, trace_of
from jaxq.model.traffic import parts_of

COST_TOLERANCE = 0.02
# The formulas' other minima are simulated too if they are this near the best in log cost, and this far from it.
_RIVAL_MERIT = 0.2
_RIVAL_DISTANCE = 0.5
_MOST_RIVALS = 3
_MOST_SWEEPS = 8
_LEAST_SLOPE = 4.0


class Point(NamedTuple):
    """Sizes that should meet the targets of `brief`, unless `shortfall` says that the limits are in the way.

    `setters` has, for each lever, the target that asks the most of it.
    """

    brief: Brief
    setup: Setup
    coordinates: tuple[float, ...]
    setters: dict[Variable, int]
    shortfall: float

    @property
    def cost(self) -> float:
        assert self.brief.cost is not None
        return self.brief.cost.of(self.setup)

    @property
    def merit(self) -> float:
        return math.log(self.cost + 1e-300) + PENALTY * self.shortfall


def minima_by_formula(brief: Brief, judges: Sequence[Judge]) -> list[Minimum]:
    """None for a trace, or if nothing is free."""
    if trace_of(brief.setup.queue) or not brief.free:
        return []
    assert brief.cost is not None
    setup, points = brief.setup, starting_points(brief)
    for variable, column in zip(brief.free, points.T, strict=True):
        setup = setup.changed(variable, float(value_at(brief, setup, variable, sorted(column)[len(column) // 3])))
    guides = [guided(brief.axis(setup, which, brief.lever(which)), judge).guide for which, judge in enumerate(judges)]
    progress.report("descending on the formulas")
    return formula_minima(brief, brief.cost, tuple(guides))


def with_better_lever(brief: Brief, judges: Sequence[Judge], minima: list[Minimum]) -> tuple[Brief, list[Minimum]]:
    """No capacity keeps one large jump from overflowing, and against one long burst it hardly moves the loss.

    The buffer is then the lever, and the capacity is free.
    """
    if (
        not minima
        or [own.kind for own in brief.variables] != ["buffer", "capacity"]
        or any(map(is_strict, brief.setup.measures))
    ):
        return brief, minima
    (buffer, capacity), best = brief.variables, minima[0]
    axis = guided(brief.axis(brief.setup.changed(buffer, best.values[buffer]), 0, capacity), judges[0])
    has_jumps = isinstance(queue := brief.setup.queue, LindleyQueue) or parts_of(queue.traffic, CompoundPoisson)
    if not has_jumps and log_formula(axis, math.log(best.values[capacity]))[1] < -_LEAST_SLOPE:
        return brief, minima
    swapped = dataclasses.replace(brief, variables=(capacity, buffer))
    return swapped, [best._replace(coordinates=(coordinate_of(swapped, capacity, best.values[capacity]),))]


def starts_from(brief: Brief, minima: list[Minimum]) -> list[tuple[float, ...]]:
    """The distinct places worth simulating."""
    if not brief.free:
        return [()]
    if not minima:
        return list(dict.fromkeys(map(tuple, starting_points(brief).tolist())))
    places = [_clear_of_overload(brief, minimum) for minimum in minima]
    starts = places[:1]
    for (merit, _, _), place in zip(minima, places, strict=True):
        if merit < minima[0].merit + _RIVAL_MERIT and all(math.dist(place, old) > _RIVAL_DISTANCE for old in starts):
            starts.append(place)
    return starts[:_MOST_RIVALS]


def _clear_of_overload(brief: Brief, minimum: Minimum) -> tuple[float, ...]:
    """Near full load the formulas are too kind and paths are long, so start with all the headroom that is cheap."""
    assert brief.cost is not None
    first, values = brief.free[0], [minimum.values[own] for own in brief.cost.variables]
    if first.kind != "capacity" or first.place or len(brief.free) > 1:
        return minimum.coordinates
    share = max(brief.cost.shares(values)[brief.cost.variables.index(first)], 0.1)
    cheap = math.log(minimum.values[first] * (brief.tolerance or COST_TOLERANCE) / share)
    return (min(max(minimum.coordinates[0], cheap), ends_of(brief, first)[1]),)


def cheapest(brief: Brief, judges: Sequence[Judge], starts: list[tuple[float, ...]]) -> Point:
    """A lever that ends at its upper limit is pinned there, and the others are found again without it."""
    point = _Explorer(brief, judges).lowest(starts)
    for variable in brief.variables if len(brief.variables) > 1 else ():
        most = brief.limits.get(variable, UNLIMITED)[1]
        if variable in point.setters and point.setup.value(variable) >= most * (1 - COST_TOLERANCE / 2):
            rest = dataclasses.replace(brief, setup=point.setup).pinned(variable, most)
            kept = dict(zip(brief.free, point.coordinates, strict=True))
            return cheapest(rest, judges, [tuple(kept[own] for own in rest.free)])
    return point


def tolerance_of(brief: Brief, setup: Setup, variable: Variable) -> Tolerance:
    """In a joint design the levers share half of the cost's tolerance."""
    if brief.cost is None or len(brief.cost.variables) == 1:
        wanted = brief.tolerance or 0.015
        is_loose = brief.cost is None and brief.tolerance is None and variable.kind in ("buffer", "level")
        return Tolerance(wanted, 0.05 if is_loose else wanted)
    shares = brief.cost.shares([setup.value(own) for own in brief.cost.variables])
    levers = sum(bool(brief.held_by(own)) for own in brief.variables)
    half = (brief.tolerance or COST_TOLERANCE) / 2
    allowed = half / max(min(levers * shares[brief.cost.variables.index(variable)], 1.0), 0.1)
    return Tolerance(half, allowed)


@dataclasses.dataclass
class _Explorer:
    brief: Brief
    judges: Sequence[Judge]
    points: dict[tuple[float, ...], Point] = dataclasses.field(default_factory=dict)

    def lowest(self, starts: list[tuple[float, ...]]) -> Point:
        """One free variable after another, until a sweep through them all gains nothing."""
        best, free = min(map(self._point, starts), key=lambda point: point.merit), self.brief.free
        enough = (self.brief.tolerance or COST_TOLERANCE) / 3
        for _ in range(_MOST_SWEEPS):
            before = best.merit
            for index, variable in enumerate(free):
                moved = functools.partial(_moved, best.coordinates, index)
                known = [place[index] for place in self.points if place == moved(place[index])]
                place = lowest_point(
                    lambda place, moved=moved: self._point(moved(place)).merit,  # type: ignore[misc]
                    known + steps_of(self.brief, variable),
                    ends_of(self.brief, variable),
                    enough,
                )
                best = self._point(moved(place))
            if len(free) < 2 or before - best.merit < enough:
                return best
        raise Unfinished("cost", f"it was still falling after {_MOST_SWEEPS} sweeps", "Raise the tolerance")

    def _point(self, coordinates: tuple[float, ...]) -> Point:
        if coordinates not in self.points:
            brief, setup, setters, shortfall = self.brief, self.brief.setup, {}, 0.0
            for variable in brief.variables:
                is_set = variable in brief.free
                if is_set:
                    value = value_at(brief, setup, variable, coordinates[brief.free.index(variable)])
                    setup = setup.changed(variable, float(value))
                for which in hardest_first(brief, self.judges, setup, variable):
                    axis = guided(brief.axis(setup, which, variable), judge := self.judges[which])
                    if is_set:
                        now = setup.value(variable)
                        if judge.passes(axis, judge.estimate(axis, axis.size(now), ROUGH)):
                            continue
                        axis = dataclasses.replace(axis, limits=(now, axis.limits[1]))
                    located = locate(axis, judge, self._tolerance(setup, variable))
                    setup = setup.changed(variable, axis.value(math.exp(located.log_size)))
                    setters[variable], shortfall, is_set = which, shortfall + located.shortfall, True
            self.points[coordinates] = Point(brief, setup, coordinates, setters, shortfall)
        return self.points[coordinates]

    def _tolerance(self, setup: Setup, variable: Variable) -> Tolerance:
        """The lever's share of the cost is taken from the last point, since its own value is not yet known."""
        if not self.points:
            return Tolerance(*[(self.brief.tolerance or COST_TOLERANCE) / 2] * 2)
        return tolerance_of(self.brief, next(reversed(self.points.values())).setup, variable)


def hardest_first(brief: Brief, judges: Sequence[Judge], setup: Setup, variable: Variable) -> list[int]:
    """A lever's targets, by how much of it their corrected formulas ask for."""
    held = brief.held_by(variable)
    if len(held) < 2 or trace_of(setup.queue):
        return held

    def demand(which: int) -> float:
        axis = guided(brief.axis(setup, which, variable), judges[which])
        value = axis.value(math.exp(judges[which].root(axis)))
        return value if axis.is_reversed else -value

    return sorted(held, key=demand)


def _moved(coordinates: tuple[float, ...], index: int, place: float) -> tuple[float, ...]:
    return (*coordinates[:index], place, *coordinates[index + 1 :])
