"""The specs of a pool with random jobs, and of one that is fed by a log."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxq.errors import InputError
from jaxq.estimation.pools.logs import fates_of
from jaxq.estimation.pools.problem import MOST_JOBS, pool_problem, too_many_jobs
from jaxq.estimation.pools.runner import PoolRunner
from jaxq.estimation.pools.search import longest_stretch
from jaxq.estimation.queues.base import QueueSpec
from jaxq.estimation.queues.problem import Barriers
from jaxq.estimation.queues.runner import Runner
from jaxq.estimation.queues.trace import resolution, resolved
from jaxq.kernels.pools.recursion import Laws
from jaxq.model import Estimate, Trace

# The times of a log are float64.
_TIES = 1e-9


class PoolSpec(QueueSpec):
    def exit_problem(self, all_barriers: tuple[Barriers, ...], cutoff: float) -> Any:
        pool, measure = self.queue, self.measure
        measure = measure if measure._is_loss else dataclasses.replace(measure, time=all_barriers[-1].level)
        if (problem := pool_problem(pool, measure, longest_stretch(pool, measure))).jobs > MOST_JOBS:
            raise too_many_jobs()
        return problem

    def forward(self, key: np.ndarray, horizon: Any, middle: Any) -> Runner:
        return PoolRunner(self.queue, key, horizon, middle, self.measure, Laws.of(self.queue))


class ReplayedPoolSpec(QueueSpec):
    def exit_problem(self, *_: Any) -> Any:
        raise InputError("arrivals", "nothing in them is random, so there is nothing to simulate", "Use estimate")

    def forward(self, *_: Any) -> Any:
        return self.exit_problem()

    def replayed(self, target: float | None = None) -> Estimate:
        return resolved(
            self._share_of, self.queue._log, self.measure, target, self.queue._service_time / self.queue.servers
        )

    def _share_of(self, log: Trace) -> Any:
        pool, measure = self.queue, self.measure
        jobs = np.array([np.diff(log.times, prepend=log.times[0]), log.sizes, np.full(len(log.sizes), math.inf)])
        fates = fates_of(pool, jobs, _TIES)
        if measure._is_loss:
            return float((~fates.is_served).mean())
        taken = np.sort(fates.taken(measure)[fates.is_served])
        shares = (len(taken) - np.searchsorted(taken, measure.time + _TIES * pool._service_time, "right")) / len(taken)
        return shares if np.ndim(shares) else float(shares)

    @property
    def resolution(self) -> float:
        return resolution(self.queue._log, self.measure)
