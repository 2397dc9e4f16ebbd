"""Importance sampling for a pool: tilts from theory, in shares that a pilot sets."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxq import progress
from jaxq.estimation.methods.base import Estimator, Plan, Task
from jaxq.estimation.methods.refit import least_variance_shares
from jaxq.estimation.methods.remainder import StratifiedMoments
from jaxq.estimation.methods.sampling import pilot_run, sample
from jaxq.estimation.methods.stopping import Rounds
from jaxq.estimation.modes.audit import Audit
from jaxq.estimation.pools.problem import MOST_JOBS, PoolProblem, pool_problem
from jaxq.estimation.proposals.mixture import MixtureProposal, log_sum
from jaxq.kernels.accumulators import WeightMoments
from jaxq.model import Loss

_PILOTS, _ENOUGH = (2, 2, 4), 150
# The part of the paths that stays with the search's own shares.
_DEFENSIVE_SHARE = 0.3
# The share of the standard error that goes to measuring how many jobs are served.
_OF_THE_ERROR = 0.4


class PoolTwist(Estimator):
    name = "hazard_twist"
    shares_paths = False

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        problem: Any = task.problem
        self._log_served = 0.0
        if problem.pool._is_limited and not problem.measure._is_loss:
            self._log_served, error = self._served(problem)
            self.task = task.with_bias(error)
        self._rounds = self._shorter = self._afresh(problem)

    @classmethod
    def planned(cls, task: Task, like: Plan | None = None) -> Plan | None:
        """The twists act on hazards, so they serve any laws. The share that is served would have to be measured."""
        pool, measure = task.spec.queue, task.spec.measure
        if not like or (pool._is_limited and not measure._is_loss):
            return None
        old: Any = like.problem
        problem = dataclasses.replace(old, pool=pool, measure=measure, all_barriers=task.all_barriers)
        return Plan(cls, task, problem, like.proposal, remainder=problem.remainder)

    def step(self) -> bool:
        self._rounds.draw()
        if self._rounds.plan_next():
            return True
        problem: Any = self._rounds.problem
        if not self._rounds.by_level[0].needs_depth(self.task.rule.relative_std_error) or 2 * problem.jobs > MOST_JOBS:
            return False
        self._shorter = self._rounds
        self._rounds = self._afresh(pool_problem(problem.pool, problem.measure, 2 * problem.stretch))
        return True

    def result(self) -> tuple[Plan, list[StratifiedMoments]]:
        """If the time ran out, the window before the last may have known more."""
        rounds = min(self._rounds, self._shorter, key=lambda own: own.by_level[0].relative_error)
        remainder = rounds.by_level[0].remainder
        return Plan(type(self), self.task, rounds.problem, rounds.mixture, remainder=remainder), rounds.by_level

    def _afresh(self, problem: PoolProblem) -> Rounds:
        problem = dataclasses.replace(problem, log_served=self._log_served)
        progress.report(f"tuning on {problem.jobs:,.0f} jobs a path")
        labels, audit = problem.defensive_mixture(), Audit.of(filter(None, problem.modes), 0.0)
        moments = StratifiedMoments(problem.remainder, audit=audit)
        return Rounds(problem, self._tuned(problem, labels), [moments], self.task.rule, self.task.run, labels)

    def _tuned(self, problem: PoolProblem, first: MixtureProposal) -> MixtureProposal:
        mixture, drawn, densities, log_scores = first, np.zeros(len(first)), np.empty((0, len(first))), np.empty(0)
        for batches in _PILOTS:
            hits = pilot_run(problem, problem.all_barriers[0], mixture, batches, self.task.run)
            drawn, densities = drawn + batches * mixture.shares, np.vstack([densities, hits.stats])
            log_scores = np.append(log_scores, hits.log_values + log_sum(hits.stats + np.log(mixture.shares)))
            if len(log_scores) > 1:
                log_squares = 2 * log_scores - log_sum(densities + np.log(drawn))
                shares = least_variance_shares(densities, log_squares, _DEFENSIVE_SHARE * first.shares)
                mixture = dataclasses.replace(first, shares=shares)
            if WeightMoments().add(hits).effective_number >= _ENOUGH:
                break
        return mixture

    def _served(self, problem: PoolProblem) -> tuple[float, float]:
        """The log of the share of jobs that are served, and its relative error. Only a loss that is common matters."""
        lost, moments = dataclasses.replace(problem, measure=Loss()), WeightMoments()
        while True:
            for (found,) in sample(lost, lost.all_barriers, lost.nominal(), 2, self.task.run, sums=[WeightMoments()]):
                moments = moments.merge(found.sums)
            # A score is at most 1, so its variance is at most Bernoulli's.
            share = 1 - float(moments.mean)
            error = math.sqrt((1 - share + 1 / moments.paths) / max(share, 1e-9) / moments.paths)
            if error <= _OF_THE_ERROR * self.task.rule.relative_std_error:
                return math.log(share), error
