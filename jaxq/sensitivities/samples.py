"""The paths of one question, from random numbers that every neighbouring question shares."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from jaxq.estimation.methods.base import Plan
from jaxq.estimation.methods.sampling import sample
from jaxq.estimation.run import Run
from jaxq.kernels.loop import BATCH
from jaxq.sensitivities.scores import Score

# Paths are summed in groups, which keeps their covariance between samples in little memory.
GROUPS = 16


class CommonSample:
    """Column 0 of `sums` has each group's value in units of `unit`. The others have its slope under each score."""

    def __init__(self, plan: Plan, run: Run, unit: float, scores: Sequence[Score] = ()) -> None:
        self.plan, self.moments = plan, plan.accumulator()
        self.run = dataclasses.replace(run, seed=(*run.seed, 0), steps=0, keys_used=0)
        self._log_unit, self._scores = math.log(unit), scores
        self._batches: list[np.ndarray] = []

    def __len__(self) -> int:
        return len(self._batches)

    def sums(self, batches: int | None = None) -> np.ndarray:
        return np.concatenate(self._batches[:batches])

    def extend_to(self, batches: int) -> None:
        problem, remainder, scores = self.plan.problem, self.moments.remainder, self._scores
        more = batches - len(self)
        for (hits,) in sample(problem, problem.all_barriers, self.plan.proposal, more, self.run, stats=bool(scores)):
            assert hits.paths is not None
            assert hits.lowest is not None
            self.moments = self.moments.add(hits)
            columns = [values := np.exp(self.moments.log_values(hits) - self._log_unit)]
            if hits.stats is not None:
                last = (hits.lowest < remainder.middle) / (1 + remainder.last_ratio) if remainder else 0.0
                slopes = (np.einsum("pf,f->p", hits.stats, own.coefficients) + last * own.remainder for own in scores)
                columns += [values * slope for slope in slopes]
            groups = hits.paths // (BATCH // GROUPS)
            self._batches.append(np.column_stack([np.bincount(groups, column, GROUPS) for column in columns]))

    @property
    def doubt(self) -> float:
        """The relative error that is not from sampling."""
        return math.hypot(self.moments.remainder_error, self.plan.task.rule.bias)
