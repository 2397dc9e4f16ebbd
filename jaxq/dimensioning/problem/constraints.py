"""What a design is asked to meet, and which variable answers for which target."""

import dataclasses
import math
import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxq.dimensioning.problem.axis import UNLIMITED, Axis
from jaxq.dimensioning.problem.costs import Cost
from jaxq.dimensioning.problem.variables import KINDS, Setup, Variable, variable_named
from jaxq.errors import InputError
from jaxq.model import (
    MOST_SOURCES,
    Maybe,
    Measure,
    Number,
    Whole,
    check_measure,
    check_node,
    check_one_level,
    check_question,
    check_queue,
    check_stable,
    rechecked,
)
from jaxq.numerics.tracing import is_traced
from jaxq.units import Dimension, dimension_of_size, shown

_MOST_TARGETS = 20


@dataclasses.dataclass(frozen=True)
class DesignProblem:
    """A target for each measure of `setup`, and the `variables` in the order in which they are solved for.

    A target's dependent variable is the variable that is solved for it. The others that lower it are free: they trade
    against the dependent variable by their cost.
    """

    setup: Setup
    targets: tuple[Any, ...]
    variables: tuple[Variable, ...]
    limits: Mapping[Variable, tuple[Any, Any]]
    cost: Cost | None = None
    tolerance: float | None = None

    def dependent(self, which: int) -> Variable | None:
        lowering = [variable for variable in self.variables if self.setup.effect(variable, which) < 0]
        if lowering or len(self.variables) != 1:
            return lowering[-1] if lowering else None
        # A load, or a link upstream, is raised as far as its targets allow.
        (only,) = self.variables
        is_raised = only.kind != "buffer" and not self.lowered_by(only)
        return only if is_raised and self.setup.effect(only, which) > 0 else None

    def held_by(self, variable: Variable) -> list[int]:
        """The targets whose dependent variable it is."""
        return [which for which in range(len(self.targets)) if self.dependent(which) == variable]

    def lowered_by(self, variable: Variable) -> list[int]:
        return [which for which in range(len(self.targets)) if self.setup.effect(variable, which) < 0]

    @property
    def free(self) -> list[Variable]:
        return [own for own in self.variables if set(self.lowered_by(own)) - set(self.held_by(own))]

    def axis(self, setup: Setup, which: int, variable: Variable | None = None) -> Axis:
        """By default along the capacity of the target's own node, which lowers every measure."""
        variable = variable or Variable("capacity", setup.node_of(which), "capacity")
        own = dataclasses.replace(variable, place=0) if variable.kind == "level" else variable
        alone = Setup(setup.queue, (setup.measures[which],), setup.buffer_delay)
        return Axis(alone, own, self.targets[which], self.limits.get(variable, UNLIMITED))

    def pinned(self, variable: Variable, value: float) -> "DesignProblem":
        others = tuple(other for other in self.variables if other != variable)
        return dataclasses.replace(self, setup=self.setup.changed(variable, value), variables=others)

    def tightened(self, factors: Any) -> "DesignProblem":
        return dataclasses.replace(self, targets=tuple((np.array(self.targets) / factors).tolist()))


def checked_problem(queue: Any, measure: Any, target: Any, vary: Any, limits: Any, buffer_delay: Any) -> DesignProblem:
    """With the variables reset, so that the values given for them cannot make a question invalid."""
    measures, targets = checked_targets(measure, target)
    check_queue(queue)
    for each in measures:
        check_node(queue, each._node)
    if not is_traced((queue, measures)):
        queue, measures = rechecked(queue), tuple(map(rechecked, measures))
    setup = Setup(queue, measures, Maybe(Number(at_least=0))("buffer_delay", buffer_delay))
    names = list(vary) if isinstance(vary, list | tuple) else [vary]
    variables = [variable_named("vary", name, setup) for name in names]
    _check_variables(setup, variables)
    variables.sort(key=lambda variable: (KINDS.index(variable.kind), variable.place))
    for variable in variables:
        setup = setup.changed(variable, _placeholder(setup, variable))
    problem = DesignProblem(setup, targets, tuple(variables), _checked_limits(limits, setup, variables))
    for which, each in enumerate(setup.measures):
        check_question(setup.queue, each)
        check_one_level(*setup.question(which), "a target is for one")
        if not variables[0].is_load:
            check_stable(*setup.question(which))
    return problem


def varied(field: str, name: Any, problem: DesignProblem) -> Variable:
    """The variable of this name, which must be one that varies."""
    if (variable := variable_named(field, name, problem.setup)) not in problem.variables:
        raise InputError(field, f"{name} does not vary", "Add it to vary, or leave it out")
    return problem.variables[problem.variables.index(variable)]


def checked_targets(measure: Any, target: Any) -> tuple[tuple[Measure, ...], tuple[Any, ...]]:
    is_list = isinstance(measure, list | tuple)
    measures, targets = (measure, target) if is_list else ([measure], [target])
    if not 0 < len(measures) <= _MOST_TARGETS:
        raise InputError("measure", f"there are {len(measures)}", f"Give from 1 to {_MOST_TARGETS}")
    for each in measures:
        check_measure(each)
    if not isinstance(targets, list | tuple) or len(targets) != len(measures):
        raise InputError("target", f"it is not a list of {len(measures)}", "Give one target for each measure")
    return tuple(measures), tuple(
        Number(above=0, below=1 if each._dimension == Dimension.NONE else math.inf)(
            f"target{f'[{index}]' * is_list}", most
        )
        for index, (each, most) in enumerate(zip(measures, targets, strict=True))
    )


def _check_variables(setup: Setup, variables: list[Variable]) -> None:
    if not variables or len(set(variables)) < len(variables):
        raise InputError("vary", "it is empty, or names one size twice", "Name each size once")
    kinds = {variable.kind for variable in variables}
    if len(variables) > 1 and any(variable.is_load for variable in variables):
        raise InputError("vary", "a count or an arrival rate varies alone", "Use frontier to trade it against another")
    if {"capacity", "speed"} <= kinds:
        raise InputError("vary", "a pool's capacity is its speed times its servers", "Vary only one of the two")
    if setup.buffer_delay is not None and (
        setup.queue._is_pool or "capacity" not in kinds or "buffer" in kinds or len(setup.queue._capacities) > 1
    ):
        raise InputError(
            "buffer_delay", "it has a meaning only when one link's capacity varies without its buffer", "Leave it out"
        )


def _placeholder(setup: Setup, variable: Variable) -> Any:
    if variable.kind == "servers":
        return setup.queue._most_servers
    if variable.kind == "speed":
        return 2.0 * setup.queue.mean_rate / setup.queue.servers
    if variable.kind == "capacity":
        return 2.0 * setup.queue._typical_rate
    if variable.kind == "buffer":
        return 1.0 + 2 * sum(measure._within for measure in setup.measures)
    return 1.0


def _checked_limits(limits: Any, setup: Setup, variables: list[Variable]) -> dict[Variable, tuple[Any, Any]]:
    remedy = 'Give the least and the most, as in {"buffer": (0, 1e6)}, with None for no limit'
    if not isinstance(limits or {}, Mapping):
        raise InputError("limits", f"{reprlib.repr(limits)} is not a dictionary", remedy)
    checked = {}
    for name, ends in (limits or {}).items():
        field, variable = f"limits[{name!r}]", variable_named("limits", name, setup)
        if variable not in variables:
            raise InputError(field, f"{name} does not vary", "Add it to vary, or leave it out")
        if not isinstance(ends, list | tuple) or len(ends) != 2:
            raise InputError(field, f"{reprlib.repr(ends)} is not a pair", remedy)
        is_count = variable.is_whole
        least = Maybe(Whole(0, MOST_SOURCES) if is_count else Number(at_least=0))(field, ends[0]) or 0.0
        most = Maybe(Whole(1, MOST_SOURCES) if is_count else Number(above=0, infinite=True))(field, ends[1]) or math.inf
        if least > most:
            ends = [shown(own, dimension_of_size(variable.name)) for own in (least, most)]
            raise InputError(field, f"the least, {ends[0]}, is above the most, {ends[1]}", remedy)
        checked[variable] = (float(least), float(most))
    return checked
