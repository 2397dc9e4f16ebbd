"""The verb `estimate`."""

import os
import time
from typing import Any

import jax

from jaxq.errors import check_choice
from jaxq.estimation.estimator import METHODS, Estimator
from jaxq.estimation.run import Run
from jaxq.estimation.stopping import Goal
from jaxq.model.base import Number, Whole
from jaxq.model.estimate import Estimate
from jaxq.model.measures import Measure
from jaxq.model.questions import checked_question
from jaxq.model.queues import Queue


def estimate(
    queue: Queue,
    measure: Measure,
    *,
    rel_error: float = 0.05,
    confidence: float = 0.95,
    seed: int = 0,
    max_seconds: float = 120.0,
    method: str = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
) -> Estimate:
    """Estimates `measure` in the steady state, however rare, with a confidence interval. Check `reliable`.

    Args:
        queue: The queue. One that is fed by a `Trace` is replayed exactly.
        measure: What to estimate. An array of levels gives arrays, from one set of paths.
        rel_error: Run until the interval's half-width is this share of the value.
        confidence: The probability that the interval holds the true value.
        seed: The same seed gives the same answer on any number of cores, devices or hosts, unless the time runs out.
        max_seconds: Stop after this long with what is known. It includes compiling, which cannot be cut short.
        method: "auto" picks the best of "conditional_monte_carlo" (for a geometric sum), "exponential_tilt" (for a
            light-tailed Lindley queue), "hazard_twist" (for any queue) and "plain" (no change of measure).
        checkpoint: A file in which the run is saved as it goes. The same call goes on from it, to the same answer.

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
        question = checked_question(queue, measure)
        with run.kept_in(checkpoint, "estimate", *question, goal.rel_error, goal.confidence, method):
            return Estimator(method)(*question, goal, run)


def checked_goal(rel_error: Any, confidence: Any) -> Goal:
    return Goal(
        Number(above=0, below=1)("rel_error", rel_error), Number(at_least=0.5, below=1)("confidence", confidence)
    )


def checked_seed(seed: Any) -> int:
    return Whole(0, 2**63 - 1)("seed", seed)


def checked_run(seed: Any, max_seconds: Any) -> Run:
    return Run((checked_seed(seed),), time.monotonic() + Number(above=0, infinite=True)("max_seconds", max_seconds))
