"""The verb `estimate`."""

import dataclasses
import math
import time
from typing import Any

import jax

from jaxq.asymptotics.fluid import log_smooth
from jaxq.errors import check_choice
from jaxq.estimation.on_off import on_off_problem
from jaxq.estimation.replay import replay_estimate
from jaxq.estimation.result import Estimate, known
from jaxq.estimation.sampling import OutOfTime, Run, sample
from jaxq.estimation.stopping import Goal, conclude, gather
from jaxq.estimation.tuning import defended, tune
from jaxq.estimation.twists import Twists, untwisted
from jaxq.model.base import Number, Whole
from jaxq.model.measures import Full, Loss, Measure, checked_question
from jaxq.model.queues import FluidQueue, Queue
from jaxq.model.traffic import Trace, constant_rate

METHODS = ("auto", "hazard_twist", "plain")


def estimate(
    queue: Queue,
    measure: Measure,
    *,
    rel_error: float = 0.05,
    confidence: float = 0.95,
    seed: int = 0,
    max_seconds: float = 120.0,
    method: str = "auto",
) -> Estimate:
    """Estimates `measure` in the steady state, however rare, with a confidence interval. Check `reliable`.

    Args:
        queue: The queue. One that is fed by a `Trace` is replayed exactly.
        measure: What to estimate.
        rel_error: Run until the interval's half-width is this share of the value.
        confidence: The probability that the interval holds the true value.
        seed: The same seed gives the same answer on any number of cores, unless the time runs out.
        max_seconds: Stop after this long with what is known. It includes compiling, which cannot be cut short.
        method: "hazard_twist" is importance sampling, and "plain" runs the same paths with no change of measure.

    Example:
        >>> import jaxq as jq
        >>> sources = jq.OnOff(jq.Pareto(alpha=1.3, minimum=1), jq.Exponential(mean=83.3), rate=2, count=10)
        >>> loss = jq.estimate(jq.FluidQueue(sources, capacity=11.5, buffer=1000), jq.Loss())
        >>> print(f"{loss.value:.0e}", loss.reliable)
        2e-12 True
    """
    check_choice("method", method, METHODS)
    goal, run = checked_goal(rel_error, confidence), checked_run(seed, max_seconds)
    with jax.enable_x64(True):
        return Estimator(method)(*checked_question(queue, measure), goal, run)


def checked_goal(rel_error: Any, confidence: Any) -> Goal:
    return Goal(
        Number(above=0, below=1)("rel_error", rel_error), Number(at_least=0.5, below=1)("confidence", confidence)
    )


def checked_seed(seed: Any) -> int:
    return Whole(0, 2**63 - 1)("seed", seed)


def checked_run(seed: Any, max_seconds: Any) -> Run:
    return Run((checked_seed(seed),), time.monotonic() + Number(above=0, infinite=True)("max_seconds", max_seconds))


@dataclasses.dataclass
class Estimator:
    """Answers checked questions. It keeps its `tuned` twists, and tries them first on the next question."""

    method: str = "auto"
    tuned: Twists | None = None

    def __call__(self, queue: FluidQueue, measure: Measure, goal: Goal, run: Run) -> Estimate:
        began = time.monotonic()
        if isinstance(queue.traffic, Trace):
            answer = replay_estimate(queue, measure)
        elif (value := _evident(queue, measure)) is not None:
            answer = known(value)
        else:
            answer = self._sampled(queue, measure, goal, run)
        return dataclasses.replace(answer, seconds=time.monotonic() - began)

    def _sampled(self, queue: FluidQueue, measure: Measure, goal: Goal, run: Run) -> Estimate:
        problem, steps_before = on_off_problem(queue, measure), run.steps
        method = "hazard_twist" if self.method == "auto" else self.method
        try:
            if method == "plain":
                twists = untwisted(problem.walk.rows, problem.coins)
            else:
                self.tuned = tune(problem, run, self.tuned)
                twists = defended(self.tuned, problem.defences(problem.corridor))
            evidence = gather(
                lambda n: (batch.log_values for batch in sample(problem, problem.corridor, twists, n, run)), goal
            )
            if not evidence.effective_number:
                raise OutOfTime
            answer = conclude(evidence, goal, problem.ceiling, method)
        except OutOfTime:
            answer = _unchecked(math.exp(log_smooth(queue, measure)), problem.ceiling)
        return dataclasses.replace(answer, steps=run.steps - steps_before)


def _evident(queue: FluidQueue, measure: Measure) -> float | None:
    """The answer, if the buffer is always empty or always full."""
    if isinstance(measure, Full) and measure.within >= queue.buffer:
        return 1.0
    if queue.traffic.peak_rate <= queue.capacity * (1 + 1e-15):
        return 0.0
    if constant_rate(queue.traffic) >= queue.capacity:
        lost = float(queue.mean_rate - queue.capacity)
        return (
            1.0 if isinstance(measure, Full) else lost / float(queue.mean_rate) if isinstance(measure, Loss) else lost
        )
    return None


def _unchecked(formula: float, ceiling: float) -> Estimate:
    note = (
        "The time ran out before any path reached the level. The value is only a formula's, and may be far too low. "
        "The cost of a path grows with the level: raise max_seconds, or ask about a lower level."
    )
    return Estimate(
        value=min(formula, ceiling),
        low=0.0,
        high=ceiling,
        std_error=ceiling,
        reliable=False,
        notes=(note,),
        method="formula",
    )
