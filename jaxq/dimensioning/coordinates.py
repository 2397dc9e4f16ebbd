"""Log coordinates for the free variables of a joint design, in which its cost is well behaved.

A capacity's is its headroom over the mean rate. A later node gains nothing by outrunning the links before it, so its
coordinate is the share of their headroom that it has.
"""

import math
from typing import Any

import numpy as np

from jaxq.dimensioning.axis import UNLIMITED
from jaxq.dimensioning.brief import Brief
from jaxq.dimensioning.ranges import least_capacity, numbers_for, peak_rate, typical_rate, typical_work
from jaxq.dimensioning.variables import Setup, Variable
from jaxq.model.base import Real
from jaxq.model.measures import Full, Tail, is_loss, loss_unit

STARTS = 8


def value_at(brief: Brief, setup: Setup, variable: Variable, coordinate: Real) -> Real:
    numbers = numbers_for((setup, coordinate))
    floor = _floor(brief, setup, variable)
    unit = setup.queue._up_to(variable.place + 1)._upstream - floor if _is_later_node(variable) else 1.0
    return numbers.clip(floor + unit * numbers.exp(coordinate), *brief.limits.get(variable, UNLIMITED))


def coordinate_of(brief: Brief, variable: Variable, value: float) -> float:
    """For a buffer or a first node."""
    return max(math.log(max(value - _floor(brief, brief.setup, variable), 1e-300)), ends_of(brief, variable)[0])


def ends_of(brief: Brief, variable: Variable) -> tuple[float, float]:
    if _is_later_node(variable):
        return math.log(1e-5), 0.0
    scale, floor = _scale(brief, variable), float(_floor(brief, brief.setup, variable))
    least, most = (limit - floor for limit in brief.limits.get(variable, UNLIMITED))
    if variable.kind == "capacity":
        most = min(most, max(float(peak_rate(brief.setup.queue)) * (1 + 1e-12) - floor, least))
    most = min(most if most > 0 else 1e-6 * scale, max(1e12 * scale, least))
    return math.log(min(max(least, 1e-4 * scale), most)), math.log(most)


def starting_points(brief: Brief) -> np.ndarray:
    """Shape (starts, free variables). Each variable runs through its likely range in another order."""
    columns = []
    for turn, variable in enumerate(brief.free):
        decades = (-1.0, 4.5) if variable.kind == "buffer" else (-1.5, 0.0 if _is_later_node(variable) else 1.0)
        scale = 1.0 if _is_later_node(variable) else _scale(brief, variable)
        spread = np.clip(np.log(scale * np.logspace(*decades, STARTS)), *ends_of(brief, variable))
        columns.append(spread[np.arange(STARTS) * (2 * turn + 1) % STARTS])
    return np.column_stack(columns)


def steps_of(brief: Brief, variable: Variable) -> list[float]:
    """Where the cost jumps: a buffer no larger than a tail's level meets that target at any capacity."""
    if variable.kind != "buffer":
        return []
    floor, (low, high) = float(_floor(brief, brief.setup, variable)), ends_of(brief, variable)
    tails = [brief.setup.measures[which] for own in brief.variables[1:2] for which in brief.held_by(own)]
    levels = [tail.level - floor for tail in tails if isinstance(tail, Tail) and tail.level > floor]
    return [place for level in levels if low <= (place := math.log(level) - 1e-12) <= high]


def _is_later_node(variable: Variable) -> bool:
    return variable.kind == "capacity" and variable.place > 0


def _scale(brief: Brief, variable: Variable) -> float:
    return float((typical_work if variable.kind == "buffer" else typical_rate)(brief.setup.queue))


def _floor(brief: Brief, setup: Setup, variable: Variable) -> Any:
    if variable.kind == "buffer":
        return sum(measure.within for measure in setup.measures if isinstance(measure, Full))
    floors = [least_capacity(setup.queue, measure) for measure in setup.measures]
    if brief.variables[-1].kind == "buffer":
        # No buffer makes up for more overload than the target lets be lost.
        pairs = zip(setup.measures, brief.targets, strict=True)
        floors += [setup.queue.mean_rate - most * loss_unit(setup.queue, own) * is_loss(own) for own, most in pairs]
    return numbers_for((setup, brief.targets)).stack(floors).max()
