"""The verb `dimension`."""

import dataclasses
import math

import jax

from jaxq.dimensioning.axis import Axis, widest_bracket
from jaxq.dimensioning.replay import least_size
from jaxq.dimensioning.search import Search
from jaxq.dimensioning.steering import solve_formula
from jaxq.errors import InputError, check_choice
from jaxq.estimation.replay import replay_estimate, resolution
from jaxq.estimation.result import Estimate
from jaxq.estimation.verb import checked_goal, checked_run
from jaxq.model.base import Number
from jaxq.model.measures import Full, LossRate, Measure, checked_question, checked_queue
from jaxq.model.queues import Queue
from jaxq.model.traffic import Trace

_DEFAULT_TOLERANCE = {"capacity": 0.015, "buffer": 0.05}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Design:
    """A queue that meets its target.

    Attributes:
        queue: The dimensioned queue.
        estimate: Its check, from random numbers that the search never saw. `estimate.high` meets the target.
        formula_queue: The queue that the smooth formula alone would have chosen, for comparison; None for a trace.
    """

    queue: Queue
    estimate: Estimate
    formula_queue: Queue | None = None


def dimension(
    queue: Queue,
    measure: Measure,
    target: float,
    *,
    vary: str = "capacity",
    buffer_delay: float | None = None,
    tolerance: float | None = None,
    rel_error: float = 0.05,
    confidence: float = 0.95,
    seed: int = 0,
    max_seconds: float = 600.0,
) -> Design:
    """The least capacity or buffer at which the upper end of the interval for `measure` is at most `target`.

    A formula steers the search and importance sampling decides. A queue that is fed by a `Trace` is sized by exact
    replay; if the target is finer than the trace can resolve, the design's estimate is not `reliable`.

    Args:
        queue: The queue. Its value of the field that varies is ignored.
        measure: What the target is for.
        target: The most that `measure` may be.
        vary: "capacity" or "buffer".
        buffer_delay: Keep the buffer at this time multiplied by the capacity, as the capacity varies.
        tolerance: How far above the least size the design may be, as a share of it. By default 1.5% for a capacity
            and 5% for a buffer.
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
        if vary == "buffer":
            raise InputError("buffer_delay", "it fixes the buffer, which is to vary", "Leave it out")
        buffer_delay = Number(at_least=0)("buffer_delay", buffer_delay)
    goal, run = checked_goal(rel_error, confidence), checked_run(seed, max_seconds)
    with jax.enable_x64(True):
        # The size that varies is reset, so that neither the answer nor its validity depends on the value given.
        queue, measure = checked_question(Axis(checked_queue(queue), vary, buffer_delay).at(1.0), measure)
        axis = Axis(queue, vary, buffer_delay)
        if isinstance(trace := axis.queue.traffic, Trace):
            return _by_replay(axis, trace, measure, target)
        bracket = widest_bracket(axis, measure, target)
        by_formula = solve_formula(axis, measure, math.log(target), bracket)
        search = Search(axis, measure, target, tolerance, goal, run, bracket)
        if vary == "buffer" and not isinstance(measure, Full):
            unbuffered = search.estimate(0.0, goal.rel_error, "trying")
            if unbuffered.high <= target:
                return Design(queue=axis.at(0.0), estimate=unbuffered, formula_queue=axis.at(math.exp(by_formula)))
        size, check = search.solve(by_formula)
        return Design(queue=axis.at(size), estimate=check, formula_queue=axis.at(math.exp(by_formula)))


def _by_replay(axis: Axis, trace: Trace, measure: Measure, target: float) -> Design:
    queue = axis.at(least_size(axis, trace, measure, target))
    check = replay_estimate(queue, measure)
    if target >= resolution(trace, measure):
        check = dataclasses.replace(check, high=check.value, reliable=True, notes=())
    return Design(queue=queue, estimate=check)
