"""Picks a method for a question, and runs it."""

import dataclasses
import math
import time

import numpy as np

from jaxq.asymptotics.smooth import log_smooth
from jaxq.errors import InputError
from jaxq.estimation import strata
from jaxq.estimation.closure import Ledger
from jaxq.estimation.conditional import conditional_problem
from jaxq.estimation.evidence import Evidence
from jaxq.estimation.levy import has_stable_input, stable_cutoff
from jaxq.estimation.plans import Plan, general_problem
from jaxq.estimation.problem import Corridor, Tilt, TunableProblem
from jaxq.estimation.replay import replay_estimate
from jaxq.estimation.run import OutOfTime, Run
from jaxq.estimation.sampling import sample
from jaxq.estimation.scales import check_scales
from jaxq.estimation.stopping import Goal, conclude, gather, ran_out
from jaxq.estimation.twists import Twists
from jaxq.kernels.passage import BATCH
from jaxq.model.digest import digest
from jaxq.model.estimate import Estimate, assemble, known
from jaxq.model.evident import evident_values
from jaxq.model.geometric_sum import as_geometric_sum
from jaxq.model.levy import is_rough
from jaxq.model.measures import LossRate, Measure, has_horizon, has_infinite_buffer, horizon_of, is_loss, level_of
from jaxq.model.questions import check_stable
from jaxq.model.queues import LindleyQueue, Link, Queue, trace_of
from jaxq.model.tandem import TandemQueue

METHODS = ("auto", "conditional_monte_carlo", "exponential_tilt", "hazard_twist", "plain")
_NOT_RARE = 0.05
# The share of the standard error that is given to the bias of stable input.
_STABLE_BIAS = 1 / 3
# The tilt is used if its weights average this share of their upper bound, so that no unseen path can matter.
_LEAST_TILT_WEIGHT = 0.02
_NO_PATH = "No path has reached the level yet. The value is only a formula's, and may be far off."
_LOWER_LEVEL = "The cost of a path grows with the level: raise max_seconds, or ask about a lower level."


@dataclasses.dataclass
class Estimator:
    """Answers checked questions. It keeps its last `plan`, and tries its `tuned` twist first on the next question."""

    method: str = "auto"
    tuned: Twists | None = None
    plan: Plan | None = None

    def __call__(self, queue: Queue, measure: Measure, goal: Goal, run: Run) -> Estimate:
        began, steps_before = time.monotonic(), run.steps
        if trace_of(queue):
            return dataclasses.replace(replay_estimate(queue, measure), seconds=time.monotonic() - began)
        check_stable(queue, measure)
        run.subject = digest(queue, measure, self.method)
        values, levels = evident_values(queue, measure), np.atleast_1d(np.asarray(level_of(queue, measure), float))
        is_open = np.isnan(values)
        parts, paths = [(~is_open, known(values[~is_open]))], 0
        if is_open.any():
            check_scales(queue, levels[is_open].max())
            # The formula comes first, so that it does not have to be compiled after the time has run out.
            formula = np.exp(np.atleast_1d(np.asarray(log_smooth(queue, measure))))
            for corridors in _groups(queue, measure, np.unique(levels[is_open])):
                answers = self._answers(
                    queue, measure, corridors, float(formula[levels == corridors[-1].level][0]), goal, run
                )
                paths += max(answer.paths if answer else 0 for answer in answers)
                for corridor, answer in zip(corridors, answers, strict=True):
                    where = levels == corridor.level
                    parts.append((where, answer or _unchecked(formula[where], _ceiling(queue, measure))))
        whole = assemble(level_of(queue, measure), parts)
        return dataclasses.replace(whole, paths=paths, steps=run.steps - steps_before, seconds=time.monotonic() - began)

    def _answers(
        self, queue: Queue, measure: Measure, corridors: tuple[Corridor, ...], formula: float, goal: Goal, run: Run
    ) -> list[Estimate | None]:
        bias = _STABLE_BIAS * goal.relative_std_error if has_stable_input(queue) else 0.0
        goal = goal._replace(rel_error=goal.rel_error * math.sqrt(1 - (bias / goal.relative_std_error) ** 2), bias=bias)
        try:
            self.plan, ledgers = self._ledgers(queue, measure, corridors, formula, goal, run)
        except OutOfTime:
            return [None] * len(corridors)
        ceiling, method = _ceiling(queue, measure), self.plan.method
        return [
            conclude(ledger, goal, ceiling, method) if ledger.total.effective_number else None for ledger in ledgers
        ]

    def _ledgers(
        self, queue: Queue, measure: Measure, corridors: tuple[Corridor, ...], formula: float, goal: Goal, run: Run
    ) -> tuple[Plan, list[Ledger]]:
        method, ledgers = self.method, [Ledger() for _ in corridors]
        total = as_geometric_sum(queue) if has_infinite_buffer(queue) and not has_horizon(measure) else None
        # Conditioning on the largest term helps when one large term is how the sum gets large.
        if total and (method == "conditional_monte_carlo" or (method == "auto" and total.law._is_heavy())):
            conditional = conditional_problem(total, corridors)
            plan = Plan("conditional_monte_carlo", conditional, conditional.proposal())
            return plan, gather(conditional, plan.proposal, ledgers, goal, run)
        if method == "conditional_monte_carlo":
            raise _unsuited(
                method,
                "a steady infinite buffer, and Poisson arrivals or one source with exponential off periods",
            )

        cutoff = _cutoff(queue, measure, corridors[-1], formula, goal.bias)
        problem = general_problem(queue, measure, corridors, cutoff)
        is_lindley = isinstance(queue, LindleyQueue)
        may_be_common = method == "auto" and is_lindley and formula > _NOT_RARE / 5 * _ceiling(queue, measure)
        is_common = may_be_common and _is_common(problem, run)
        # With an infinite buffer the tilt beats the others however common the event, since it needs no floor.
        suits_tilt = has_infinite_buffer(queue) or (is_lindley and not is_common)
        if method == "exponential_tilt" or (method == "auto" and suits_tilt):
            tilt = problem.exact_tilt()
            if tilt and (method == "exponential_tilt" or _has_even_weights(tilt, run)):
                plan = Plan("exponential_tilt", tilt.problem, tilt.proposal)
                return plan, gather(tilt.problem, tilt.proposal, ledgers, goal, run)
        if method == "exponential_tilt":
            raise _unsuited(method, "a load below 1, and a Lindley queue with light-tailed work or only Markov sources")

        method = "plain" if is_common or method == "plain" else "hazard_twist"
        ledgers, self.tuned, proposal, depths = strata.solve(problem, goal, run, self.tuned, is_plain=method == "plain")
        return Plan(method, problem, proposal, depths, cutoff, goal.bias), ledgers


def _groups(queue: Queue, measure: Measure, levels: np.ndarray) -> list[tuple[Corridor, ...]]:
    """Levels share their paths, except those near the top: few paths that reach them stay within their small depth.

    With noise, a link upstream or a horizon, the walk itself depends on the level.
    """
    corridors = [Corridor(level, float(queue.buffer) - level) for level in levels.tolist()]
    is_apart = (
        isinstance(queue, TandemQueue) or has_horizon(measure) or (isinstance(queue, Link) and is_rough(queue.traffic))
    )
    shared = tuple(corridor for corridor in corridors if corridor.depth >= corridor.level / 4 and not is_apart)
    return [group for group in (shared, *((corridor,) for corridor in corridors[len(shared) :])) if group]


def _cutoff(queue: Queue, measure: Measure, corridor: Corridor, formula: float, bias: float) -> float:
    if not bias:
        return math.nan
    assert isinstance(queue, Link | TandemQueue)
    distance = min(corridor.level, corridor.depth or corridor.level)
    return stable_cutoff(queue, distance, float(horizon_of(measure)), formula, bias)


def _is_common(problem: TunableProblem, run: Run) -> bool:
    level, depth, _ = problem.corridors[-1]
    ((hits,),) = sample(problem, [Corridor(level, min(depth, level + problem.dip))], problem.nominal(), 1, run)
    return len(hits.log_values) > _NOT_RARE * BATCH


def _has_even_weights(tilt: Tilt, run: Run) -> bool:
    problem = tilt.problem
    (found,) = sample(problem, problem.corridors, tilt.proposal, 1, run)
    for corridor, hits in zip(problem.corridors, found, strict=True):
        relative = Evidence()
        relative.add(
            len(hits.log_values), hits.log_values - tilt.log_ceiling + tilt.theta * problem.stop(corridor.level)
        )
        if relative.mean < _LEAST_TILT_WEIGHT:
            return False
    return True


def _ceiling(queue: Queue, measure: Measure) -> float:
    if is_loss(measure) and isinstance(queue, Link) and is_rough(queue.traffic):
        return math.inf
    return float(queue.mean_rate) if isinstance(measure, LossRate) else 1.0


def _unsuited(method: str, needs: str) -> InputError:
    return InputError("method", f"{method} needs {needs}", 'Use "auto"')


def _unchecked(formula: np.ndarray, ceiling: float) -> Estimate:
    return Estimate(
        value=np.minimum(formula, ceiling),
        low=0.0,
        high=ceiling,
        std_error=ceiling,
        reliable=False,
        notes=(_NO_PATH, *ran_out(_LOWER_LEVEL)),
        method="formula",
    )
