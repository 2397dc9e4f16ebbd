"""Log coordinates for the free variables of a joint design, in which its cost is well behaved.

A capacity's is its headroom over the mean rate. A later node gains nothing by outrunning the links before it, so its
coordinate is the share of their headroom that it has.
"""

import math
from typing import Any

import numpy as np

from jaxq.dimensioning.problem.axis import UNLIMITED
from jaxq.dimensioning.problem.constraints import DesignProblem
from jaxq.dimensioning.problem.ranges import least_capacity
from jaxq.dimensioning.problem.variables import Setup, Variable
from jaxq.numerics.tracing import Real, numbers_for

STARTS = 8


def value_at(problem: DesignProblem, setup: Setup, variable: Variable, coordinate: Real) -> Real:
    numbers = numbers_for((setup, coordinate))
    floor = _floor(problem, setup, variable)
    unit = setup.queue._up_to(variable.place + 1)._upstream - floor if _is_later_node(variable) else 1.0
    return numbers.clip(floor + unit * numbers.exp(coordinate), *problem.limits.get(variable, UNLIMITED))


def coordinate_of(problem: DesignProblem, variable: Variable, value: float) -> float:
    """For a buffer or a first node."""
    return max(math.log(max(value - _floor(problem, problem.setup, variable), 1e-300)), ends_of(problem, variable)[0])


def ends_of(problem: DesignProblem, variable: Variable) -> tuple[float, float]:
    if _is_later_node(variable):
        return math.log(1e-5), 0.0
    scale, floor = _scale(problem, variable), float(_floor(problem, problem.setup, variable))
    least, most = (limit - floor for limit in problem.limits.get(variable, UNLIMITED))
    if variable.kind == "capacity":
        most = min(most, max(float(problem.setup.queue._outrun_by) * (1 + 1e-12) - floor, least))
    most = min(most if most > 0 else 1e-6 * scale, max(1e12 * scale, least))
    return math.log(min(max(least, 1e-4 * scale), most)), math.log(most)


def starting_points(problem: DesignProblem) -> np.ndarray:
    """Shape (starts, free variables). Each variable runs through its likely range in another order."""
    columns = []
    for turn, variable in enumerate(problem.free):
        decades = (-1.0, 4.5) if variable.kind == "buffer" else (-1.5, 0.0 if _is_later_node(variable) else 1.0)
        scale = 1.0 if _is_later_node(variable) else _scale(problem, variable)
        spread = np.clip(np.log(scale * np.logspace(*decades, STARTS)), *ends_of(problem, variable))
        columns.append(spread[np.arange(STARTS) * (2 * turn + 1) % STARTS])
    return np.column_stack(columns)


def steps_of(problem: DesignProblem, variable: Variable) -> list[float]:
    """Where the cost jumps: a buffer no larger than a tail's level meets that target at any capacity."""
    if variable.kind != "buffer":
        return []
    floor, (low, high) = float(_floor(problem, problem.setup, variable)), ends_of(problem, variable)
    tails = [problem.setup.measures[which] for own in problem.variables[1:2] for which in problem.held_by(own)]
    levels = [tail.level - floor for tail in tails if tail._level_field == "level" and tail.level > floor]
    return [place for level in levels if low <= (place := math.log(level) - 1e-12) <= high]


def _is_later_node(variable: Variable) -> bool:
    return variable.kind == "capacity" and variable.place > 0


def _scale(problem: DesignProblem, variable: Variable) -> float:
    return float(problem.setup.queue._typical_work if variable.kind == "buffer" else problem.setup.queue._typical_rate)


def _floor(problem: DesignProblem, setup: Setup, variable: Variable) -> Any:
    if variable.kind == "buffer":
        return sum(measure._within for measure in setup.measures)
    floors = [least_capacity(setup.queue, measure) for measure in setup.measures]
    if problem.variables[-1].kind == "buffer":
        # No buffer makes up for more overload than the target lets be lost.
        pairs = zip(setup.measures, problem.targets, strict=True)
        floors += [setup.queue.mean_rate - most * own._unit(setup.queue) * own._is_loss for own, most in pairs]
    return numbers_for((setup, problem.targets)).stack(floors).max()
