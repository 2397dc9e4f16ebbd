"""How a question was answered, in a form that answers its neighbours from the same random numbers."""

import dataclasses
import math

import numpy as np

from jaxq.estimation.closure import Ledger, closure_for
from jaxq.estimation.conditional import conditional_problem
from jaxq.estimation.lindley import lindley_problem
from jaxq.estimation.link import link_problem
from jaxq.estimation.problem import Corridor, Problem, TunableProblem
from jaxq.estimation.twists import Twists
from jaxq.model.geometric_sum import as_geometric_sum
from jaxq.model.measures import Measure, level_of
from jaxq.model.queues import LindleyQueue, Link, Queue
from jaxq.model.tandem import TandemQueue


@dataclasses.dataclass(frozen=True)
class Plan:
    """`depths` are where the strata end, `cutoff` is the least stable jump, and `bias` is what that may cost."""

    method: str
    problem: Problem
    proposal: Twists
    depths: tuple[float, ...] = ()
    cutoff: float = math.nan
    bias: float = 0.0

    def ledger(self) -> Ledger:
        """An empty one, for the top level."""
        if not isinstance(self.problem, TunableProblem) or not self.depths:
            return Ledger()
        return Ledger(closure_for(self.problem, self.problem.corridors[-1], list(self.depths)))

    def moved(self, queue: Queue, measure: Measure) -> "Plan | None":
        """For a nearby question about one level. None if this way of sampling does not suit it."""
        corridors = (Corridor(level := float(level_of(queue, measure)), float(queue.buffer) - level),)
        if self.method == "conditional_monte_carlo":
            total = as_geometric_sum(queue)
            return total and dataclasses.replace(self, problem=conditional_problem(total, corridors))
        problem = general_problem(queue, measure, corridors, self.cutoff)
        if self.method == "exponential_tilt":
            tilt = problem.exact_tilt()
            return tilt and dataclasses.replace(self, problem=tilt.problem, proposal=tilt.proposal)
        if not self.proposal.suits(problem.nominal()):
            return None
        # Whatever went as far as the old floor goes as far as the new one.
        floor = self.problem.corridors[-1].depth
        reach = np.where(self.proposal.reach >= [0.0, floor], np.inf, self.proposal.reach)
        depths = tuple(math.inf if depth >= floor else depth for depth in self.depths)
        proposal = dataclasses.replace(self.proposal, reach=reach)
        return dataclasses.replace(self, problem=problem, proposal=proposal, depths=depths)


def general_problem(queue: Queue, measure: Measure, corridors: tuple[Corridor, ...], cutoff: float) -> TunableProblem:
    if isinstance(queue, LindleyQueue):
        return lindley_problem(queue, measure, corridors)
    assert isinstance(queue, Link | TandemQueue)
    return link_problem(queue, measure, corridors, cutoff)
