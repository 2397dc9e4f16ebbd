"""Sizes one variable for one target, by whichever search suits it."""

import dataclasses
import math

from jaxq.dimensioning.admission import most_sources
from jaxq.dimensioning.axis import Axis, Bracket
from jaxq.dimensioning.judge import Judge
from jaxq.dimensioning.ranges import bracket_of, check_reachable, may_be_zero, most_load, typical_rate
from jaxq.dimensioning.replay import locate_by_replay
from jaxq.dimensioning.search import Located, Search, Tolerance
from jaxq.dimensioning.steering import steered
from jaxq.errors import TargetError
from jaxq.kernels.on_off import MOST_SOURCES
from jaxq.model.bursts import OnOff
from jaxq.model.estimate import Estimate
from jaxq.model.queues import trace_of
from jaxq.model.traffic import parts_of

# A formula that asks for a vast capacity is more likely flat than right, so the search starts lower and climbs.
_FARTHEST_START = 1000


def guided(axis: Axis, judge: Judge) -> Axis:
    """With the judge's formula, which is chosen on first use. A trace has none."""
    if trace_of(axis.setup.queue):
        return axis
    if axis.variable.kind == "count":
        axis = dataclasses.replace(axis, most=2.0 ** math.ceil(math.log2(max(most_load(axis), 64.0))))
    judge.guide = judge.guide or steered(axis, bracket_of(axis)).guide
    return dataclasses.replace(axis, guide=judge.guide)


def locate(axis: Axis, judge: Judge, tolerance: Tolerance) -> Located:
    """An unchecked size, which may be 0."""
    check_reachable(axis)
    if trace := trace_of(axis.setup.queue):
        return locate_by_replay(axis, trace, bracket_of(axis))
    if _at_zero(axis, judge):
        return Located(-math.inf)
    return Search(axis, judge, tolerance, bracket_of(axis)).locate(_start(axis, judge))


def solve(axis: Axis, judge: Judge, tolerance: Tolerance, located: float | None = None) -> tuple[float, Estimate]:
    """The least size and its check, which fails if there is no such size. `located` is a size to check first."""
    check_reachable(axis)
    bracket = bracket_of(axis)
    if trace := trace_of(axis.setup.queue):
        size = math.exp(locate_by_replay(axis, trace, bracket).log_size)
        return size, judge.estimate(axis, size, 0.0)
    if axis.variable.kind == "count":
        return _most_sources(axis, judge, bracket)
    is_open_ended = axis.is_upstream and axis.limits[1] == math.inf
    if is_open_ended and judge.passes(axis, judge.decide(axis, math.exp(bracket.low), judge.goal.rel_error)):
        raise TargetError("target", f"it is met however high {axis.variable.name} is", "Vary the measured node")
    if (zero := _at_zero(axis, judge)) and judge.passes(axis, check := judge.confirm(axis, 0.0, zero)):
        return 0.0, check
    search = Search(axis, judge, tolerance, bracket)
    if not located:
        return search.solve(search.locate(_start(axis, judge)).log_size)
    return search.solve(min(max(math.log(located), bracket.low), bracket.high))


def _at_zero(axis: Axis, judge: Judge) -> Estimate | None:
    """The estimate with no buffer at all, if that meets the target."""
    answer = judge.decide(axis, 0.0, judge.goal.rel_error) if may_be_zero(axis) else None
    return answer if answer and judge.passes(axis, answer) else None


def _start(axis: Axis, judge: Judge) -> float:
    log_size = judge.root(axis)
    if axis.variable.kind != "capacity" or axis.is_upstream:
        return log_size
    return max(min(log_size, math.log(_FARTHEST_START * typical_rate(axis.setup.queue))), bracket_of(axis).low)


def _most_sources(axis: Axis, judge: Judge, bracket: Bracket) -> tuple[float, Estimate]:
    size, check = most_sources(axis, judge, bracket, _start(axis, judge))
    total = sum(sources.count for sources in parts_of(axis.at(size)[0].traffic, OnOff))
    if total >= MOST_SOURCES and axis.value(size) < axis.limits[1] and judge.passes(axis, check):
        raise TargetError(
            "target",
            f"{MOST_SOURCES:,} sources meet it, and no more can be simulated",
            "Describe them as Flows and vary the arrival_rate, or use dimension_by_formula",
        )
    return size, check
