"""The paths of one question, from random numbers that every neighbouring question shares."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from jaxq.estimation.plans import Plan
from jaxq.estimation.run import Run
from jaxq.estimation.sampling import sample
from jaxq.kernels.passage import BATCH
from jaxq.sensitivities.scores import Score

# Paths are summed in groups, which keeps their covariance between tracks in little memory.
GROUPS = 16


class Track:
    """Column 0 of `sums` has each group's value in units of `unit`. The others have its slope under each score."""

    def __init__(self, plan: Plan, run: Run, unit: float, scores: Sequence[Score] = ()) -> None:
        self.plan, self.ledger = plan, plan.ledger()
        self.run = dataclasses.replace(run, seed=(*run.seed, 0), steps=0, keys_used=0)
        self._log_unit, self._scores = math.log(unit), scores
        self._batches: list[np.ndarray] = []

    def __len__(self) -> int:
        return len(self._batches)

    def sums(self, batches: int | None = None) -> np.ndarray:
        return np.concatenate(self._batches[:batches])

    def extend_to(self, batches: int) -> None:
        problem, closure, scores = self.plan.problem, self.ledger.closure, self._scores
        more = batches - len(self)
        for (hits,) in sample(problem, problem.corridors, self.plan.proposal, more, self.run, features=bool(scores)):
            columns = [values := np.exp(self.ledger.add(hits) - self._log_unit)]
            if hits.features is not None:
                last = (hits.lowest < closure.middle) / (1 + closure.last_ratio) if closure else 0.0
                slopes = (np.einsum("pf,f->p", hits.features, own.coefficients) + last * own.closure for own in scores)
                columns += [values * slope for slope in slopes]
            groups = hits.paths // (BATCH // GROUPS)
            self._batches.append(np.column_stack([np.bincount(groups, column, GROUPS) for column in columns]))

    @property
    def doubt(self) -> float:
        """The relative error that is not from sampling."""
        return math.hypot(self.ledger.closure_error, self.plan.bias)
