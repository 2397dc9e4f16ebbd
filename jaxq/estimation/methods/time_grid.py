"""For links with so many sources that counting them on a grid of times is quicker than following their events."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxq.estimation.methods.base import FixedProposal, Plan, Task
from jaxq.estimation.methods.sampling import sample
from jaxq.estimation.modes.audit import matters
from jaxq.estimation.proposals.family import NO_PARAMS
from jaxq.estimation.queues.grid import Grid, GridProblem
from jaxq.estimation.sources.cohorts import draws_for
from jaxq.kernels.accumulators import WeightMoments

_TICKS = (48, 62, 96, 126, 192, 254, 384, 510, 1022, 2046)
_MOST_DRAWS = 3e5
# The share of the standard error that the bias may take. It costs a third more paths.
_OF_THE_ERROR = 0.5
# With fewer events to a path, following them takes less than choosing a grid does.
_LEAST_EVENTS = 800
# With fewer bursts at once, single ones decide an overflow, and the rate is nothing like Brownian motion.
_CROWD = 25
# An event costs several counts, but the twist needs several times fewer paths.
_DRAWS_TO_AN_EVENT = 1.5
# A window whose bound is this far under the highest, in logs, adds nothing.
_NEGLIGIBLE = 9.0
# S stays within a finite buffer for no more than this many times what it takes to cross it.
_CROSSINGS = 20
# One path's variance over the squared answer. More shows that a tilt is a poor match, as where one burst decides.
_MOST_VARIANCE = 200


class _Span(NamedTuple):
    """The times that overflows take. The coarsest grid shows them well enough for the finer ones."""

    first: float
    peak: float
    end: float


class TimeGrid(FixedProposal):
    name = "time_grid"
    needs = "a steady fluid link whose overflow on/off sources or flows decide, and a grid that is fine enough for it"
    shares_paths = False

    def __init__(self, task: Task) -> None:
        super().__init__(task.with_bias(task.cached(_problem_for, math.inf).bias))

    @classmethod
    def applies(cls, task: Task) -> bool:
        return task.cached(_problem_for, math.inf) is not None

    @classmethod
    def is_preferred(cls, task: Task) -> bool:
        if not task.spec.bursts or task.run.is_of_version_1:
            return False
        if not task.problem.walk.fits:
            return cls.applies(task)
        if not is_a_crowd(task.spec.bursts):
            return False
        classes, modes = task.spec.bursts, task.problem.modes(task.all_barriers[-1])
        time = sum(own.importance * own.window.time for own in modes)
        events = task.problem.walk.clocks + time * float(sum(2 * own._mean_active / own._burst_time for own in classes))
        if events < _LEAST_EVENTS or not (problem := _problem_for(task, _DRAWS_TO_AN_EVENT * events)):
            return False
        task.keep(problem, _problem_for, math.inf)
        moments = WeightMoments()
        for (hits,) in sample(problem, problem.all_barriers, problem.nominal(), 2, task.run):
            moments = moments.add(hits)
        return bool(moments.paths < _MOST_VARIANCE * moments.effective_number)

    @classmethod
    def planned(cls, task: Task, like: Plan | None = None) -> Plan | None:
        old: Any = like and like.problem
        problem = _on(task, old.grid, old.windows) if old else task.cached(_problem_for, math.inf)
        return Plan(cls, task, problem, problem.nominal())


def is_a_crowd(classes: Sequence[Any]) -> bool:
    return bool(sum(own._mean_active for own in classes) >= _CROWD)


def _problem_for(task: Task, most_draws: float) -> GridProblem | None:
    """On the coarsest grid whose bias is allowed, for the top level."""
    if not (classes := task.spec.bursts) or not (modes := task.problem.modes(task.all_barriers[-1])):
        return None
    if any(matters(own, task.rule.relative_std_error) and own.has_large_jumps for own in modes):
        return None
    scale, longest = modes[0].window.time, max(own.window.time for own in modes)
    allowed, least, span = _OF_THE_ERROR * task.rule.relative_std_error, 0.0, None
    for ticks in _TICKS:
        if sum(draws_for(own, max(ticks, least)) for own in classes) > min(most_draws, _MOST_DRAWS):
            break
        task.run.check_time()
        if ticks >= least and (span := span or _span(task, Grid(scale, max(6 * scale, 3 * longest), ticks))):
            grid = Grid(span.peak, span.end, ticks)
            if (problem := _on(task, grid, grid.windows_from(span.first))).bias <= allowed:
                return problem
            # No part of the bias falls faster than with the square of the cells.
            least = ticks * math.sqrt(problem.bias / allowed)
    return None


def _span(task: Task, grid: Grid) -> _Span | None:
    """From a first `grid`. None if the chance of an overflow does not fall off with the time."""
    last = _longest_stay(task)
    for _ in range(4):
        grid = grid._replace(end=min(grid.end, last))
        problem = _on(task, grid, grid.windows_from(0.0))
        kept, times = np.flatnonzero(problem.exponents > problem.exponents.max() - _NEGLIGIBLE), problem.times
        if times[kept[-1]] < times[-1] or grid.end == last:
            end, peak = times[min(kept[-1] + 1, len(times) - 1)], times[problem.exponents.argmax()]
            return _Span(times[max(kept[0] - 1, 0)], max(min(peak, 2 * last / _CROSSINGS), end / 100), end)
        grid = grid._replace(end=4 * grid.end)
    return None


def _longest_stay(task: Task) -> float:
    """Over short times the rate wanders like Brownian motion, and over long ones S does."""
    level, depth, _ = task.all_barriers[-1]
    wander = float(sum(2 * own._mean_active * own._lift * own.rate / own._burst_time for own in task.spec.bursts))
    width = max(level + depth, task.problem.burst / 50)
    return _CROSSINGS * max((3 * width**2 / wander) ** (1 / 3), 2 * width**2 / task.problem.variance)


def _on(task: Task, grid: Grid, windows: np.ndarray) -> GridProblem:
    queue, measure = task.spec.queue, task.spec.measure
    return GridProblem(
        family=NO_PARAMS,
        all_barriers=task.all_barriers[-1:],
        ties=task.problem.ties,
        classes=task.spec.bursts,
        drain=float(queue.capacity - sum(part.mean_rate for part in queue.traffic.parts if not part._is_modulated)),
        noise=sum(own.moment(2, max(task.all_barriers[-1].level, task.problem.burst)) for own in task.spec.steps),
        log_factor=task.problem.log_factor if measure._is_loss else None,
        grid=grid,
        windows=windows,
    )
