"""Siegmund's exponential tilt, for light tails."""

import math

from jaxq.estimation.methods.base import FixedProposal, Plan, Task
from jaxq.estimation.methods.sampling import sample
from jaxq.kernels.accumulators import Hits, WeightMoments

# The tilt is preferred if its weights average this share of their upper bound, so that no unseen path can matter.
_LEAST_WEIGHT = 0.02


class ExponentialTilt(FixedProposal):
    name = "exponential_tilt"
    needs = "a load below 1, and a Lindley queue with light-tailed work or only Markov sources"

    @classmethod
    def applies(cls, task: Task) -> bool:
        return task.problem.exact_tilt is not None

    @classmethod
    def is_preferred(cls, task: Task) -> bool:
        """With an infinite buffer it wins however common the event, since it needs no floor."""
        suits = (not task.is_common and task.spec.is_random_walk) or task.spec.queue.buffer == math.inf
        if not (suits and (tilt := task.problem.exact_tilt)):
            return False
        (found,) = sample(tilt.problem, task.all_barriers, tilt.proposal, 1, task.run)
        for barriers, hits in zip(task.all_barriers, found, strict=True):
            relative = hits.log_values - tilt.log_ceiling + tilt.theta * tilt.problem.ties.boundary(barriers.level)
            if WeightMoments().add(Hits(len(relative), relative)).mean < _LEAST_WEIGHT:
                return False
        return True

    @classmethod
    def planned(cls, task: Task, like: Plan | None = None) -> Plan | None:
        return Plan(cls, task, tilt.problem, tilt.proposal) if (tilt := task.problem.exact_tilt) else None
