"""The verb `dimension`."""

import dataclasses
import math

import jax
import numpy as np

from jaxq.dimensioning.axis import Axis, typical_rate, widest_bracket
from jaxq.dimensioning.replay import least_size
from jaxq.dimensioning.search import Search
from jaxq.dimensioning.steering import steered
from jaxq.errors import InputError, TargetError, check_choice
from jaxq.estimation.replay import replay_estimate, resolution
from jaxq.estimation.verb import checked_goal, checked_run
from jaxq.model.base import Number, Whole, rechecked
from jaxq.model.estimate import Estimate
from jaxq.model.levy import is_rough
from jaxq.model.measures import Exceedance, Full, LossRate, Measure, is_strict, level_of
from jaxq.model.questions import (
    check_measure,
    check_node,
    check_question,
    check_stable,
    checked_question,
    checked_queue,
)
from jaxq.model.queues import Link, Queue, trace_of
from jaxq.model.tandem import TandemQueue
from jaxq.model.trace import Trace

_DEFAULT_TOLERANCE = {"capacity": 0.015, "buffer": 0.05, "level": 0.05}
# A formula that asks for a vast capacity is more likely flat than right, so the search starts lower and climbs.
_FARTHEST_START = 1000


@dataclasses.dataclass(frozen=True, kw_only=True)
class Design:
    """A queue that meets its target.

    Attributes:
        queue: The dimensioned queue.
        measure: The measure, with the level that was found if that was what varied.
        estimate: Its check, from random numbers that the search never saw. `estimate.high` meets the target.
        formula: The `method` of `asymptotic` that steered the search; None for a trace.
        formula_size: The size that this formula alone would have chosen, for comparison.
    """

    queue: Queue
    measure: Measure
    estimate: Estimate
    formula: str | None = None
    formula_size: float | None = None


def dimension(
    queue: Queue,
    measure: Measure,
    target: float,
    *,
    vary: str = "capacity",
    node: int | None = None,
    buffer_delay: float | None = None,
    tolerance: float | None = None,
    rel_error: float = 0.05,
    confidence: float = 0.95,
    seed: int = 0,
    max_seconds: float = 600.0,
) -> Design:
    """The least capacity, buffer or level at which the upper end of the interval for `measure` is at most `target`.

    A formula steers the search and importance sampling decides. A queue that is fed by a `Trace` is sized by exact
    replay; if the target is finer than the trace can resolve, the design's estimate is not `reliable`.

    Args:
        queue: The queue. Its value of the field that varies is ignored.
        measure: What the target is for.
        target: The most that `measure` may be.
        vary: "capacity", "buffer", or the "level" of `Tail` or `Delay`, such as an insurer's reserve. The capacity of
            a `LindleyQueue` scales its drain.
        node: In a tandem, whose capacity varies; by default that of the measured node. For a node before it the design
            is the fastest that still shapes the traffic enough, and `tolerance` is a share of its lead.
        buffer_delay: Keep the buffer at this time multiplied by the capacity, as the capacity varies.
        tolerance: How far above the least size the design may be, as a share of it. By default 1.5% for a capacity
            and 5% otherwise.
        rel_error: The widest that the check's interval may be. It is made narrower if the tolerance needs that.
        confidence: The confidence of the check's interval.
        seed: The same seed gives the same design.
        max_seconds: Give up after this long.

    Raises:
        TargetError: If no size meets the target, or none could be checked in time.

    Example:
        >>> import jaxq as jq
        >>> sources = jq.OnOff(jq.Pareto(alpha=1.3, minimum=1), jq.Exponential(mean=83.3), rate=2, count=10)
        >>> design = jq.dimension(jq.FluidQueue(sources, capacity=5, buffer=1000), jq.Loss(), 1e-9)
        >>> print(round(design.queue.capacity), design.estimate.high <= 1e-9)
        9 True
    """
    check_choice("vary", vary, _DEFAULT_TOLERANCE)
    target = Number(above=0, below=math.inf if isinstance(measure, LossRate) else 1)("target", target)
    tolerance = _DEFAULT_TOLERANCE[vary] if tolerance is None else Number(above=0, below=1)("tolerance", tolerance)
    if buffer_delay is not None:
        if vary != "capacity" or isinstance(queue, TandemQueue):
            raise InputError(
                "buffer_delay", "it has a meaning only when the capacity of one link varies", "Leave it out"
            )
        buffer_delay = Number(at_least=0)("buffer_delay", buffer_delay)
    goal, run = checked_goal(rel_error, confidence), checked_run(seed, max_seconds)
    with jax.enable_x64(True):
        axis = _checked_axis(queue, measure, vary, buffer_delay, node)
        if trace := trace_of(axis.queue):
            return _by_replay(axis, trace, target)
        bracket = widest_bracket(axis, target)
        axis, by_formula = steered(axis, math.log(target), bracket)
        search = Search(axis, target, tolerance, goal, run, bracket)
        is_rate = vary == "capacity" and not axis.is_upstream
        farthest = math.log(_FARTHEST_START * typical_rate(axis.queue)) if is_rate else math.inf
        is_noisy = isinstance(axis.queue, Link) and is_rough(axis.queue.traffic)
        may_be_zero = vary != "capacity" and not isinstance(measure, Full) and not is_noisy
        if axis.is_upstream and search.estimate(math.exp(bracket.low), goal.rel_error, "trying").high <= target:
            raise TargetError("target", f"it is met however fast node {node} is", "Vary the measured node instead")
        if may_be_zero and (check := search.estimate(0.0, goal.rel_error, "trying")).high <= target:
            size = 0.0
        else:
            size, check = search.solve(min(by_formula, farthest))
        queue, measure = rechecked(axis.whole(size)[0]), rechecked(axis.whole(size)[1])
        formula_size = float(axis.value(math.exp(by_formula)))
        return Design(queue=queue, measure=measure, estimate=check, formula=axis.guide, formula_size=formula_size)


def _checked_axis(queue: Queue, measure: Measure, vary: str, buffer_delay: float | None, node: int | None) -> Axis:
    check_measure(measure)
    if vary == "buffer" and is_strict(measure):
        raise InputError(
            "vary",
            f"a larger buffer only raises {type(measure).__name__}",
            'Use vary="level" for the backlog or delay that is rarely passed, or ask for Loss',
        )
    if vary == "level" and not is_strict(measure):
        raise InputError("vary", "only Tail and Delay have a level", 'Use vary="buffer"')
    queue = checked_queue(queue)
    check_node(queue, measure.node if isinstance(measure, Exceedance) else None)
    if node is not None:
        check_node(queue, node := Whole(1, 10**6)("node", node))
        measured = isinstance(queue, TandemQueue) and isinstance(measure, Exceedance) and measure.node
        if vary != "capacity" or node > (measured or node):
            raise InputError(
                "node", "it must be the measured node or one before it, and its capacity must vary", "Leave it out"
            )
    if isinstance(queue, TandemQueue):
        check_question(queue, measure)
    # The size that varies is reset, so that the value given for it cannot make the question invalid.
    axis = Axis(queue, measure, vary, buffer_delay, node=node)
    queue, measure = axis.whole(float(queue.capacity) if vary == "capacity" else 1.0)
    last, at_last = checked_question(queue, measure)
    if np.ndim(level_of(last, at_last)):
        raise InputError("measure", "it has an array of levels, and a target is for one", "Give one level")
    if (vary == "level" or axis.is_upstream) and not trace_of(queue):
        check_stable(last, at_last)
    return Axis(rechecked(queue), rechecked(measure), vary, buffer_delay, node=node)


def _by_replay(axis: Axis, trace: Trace, target: float) -> Design:
    queue, measure = checked_question(*axis.at(least_size(axis, trace, target)))
    check = replay_estimate(queue, measure)
    if target >= resolution(trace, measure):
        check = dataclasses.replace(check, high=check.value, reliable=True, notes=())
    return Design(queue=queue, measure=measure, estimate=check)
