"""Drives the forward kernel for pools."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxq.estimation.pools.logs import fates_of
from jaxq.estimation.queues.problem import Ties
from jaxq.estimation.queues.runner import CHUNK, STEPS_PER_CALL, Halves, Runner, check_length
from jaxq.kernels.devices import lane_count
from jaxq.kernels.pools import forward
from jaxq.kernels.pools.recursion import TIES, Laws, Servers
from jaxq.machines.cores import stop_if_abandoned
from jaxq.model import Measure


@dataclasses.dataclass
class PoolRunner(Runner):
    """A path has as many jobs as its horizon brings on average."""

    measure: Any
    laws: Laws

    def width(self, paths: int) -> int:
        return lane_count(self.queue.servers)

    def ties(self, measure: Measure) -> Ties:
        return Ties(True, TIES * float(self.queue._service_time))

    def halves(self, path: np.ndarray, levels: np.ndarray | None) -> Halves:
        jobs = 2 * math.ceil(self.horizon * float(self.queue._arrival_rate) / 2)
        count = self._counted_from_logs if self.measure._counts_service and self.queue._has_speeds else self._counted
        served, longer = count(path, np.zeros(1) if levels is None else levels, jobs // 2)
        shares = (jobs / 2 - served[:, None]) / jobs if levels is None else longer / served.sum(0).clip(1)
        return Halves(shares * self.horizon * float(self.measure._unit(self.queue)), np.full(len(path), jobs), 0 * path)

    def record(self) -> list[np.ndarray]:
        check_length(count := math.ceil(self.horizon * float(self.queue._arrival_rate)))
        while (jobs := self._jobs(0, count))[0].sum() < self.horizon:
            check_length(count := 2 * count)
        jobs = jobs[:, np.cumsum(jobs[0]) <= self.horizon] if jobs[0, 0] <= self.horizon else jobs[:, :1]
        fates = fates_of(self.queue, jobs, TIES)
        return [np.cumsum(jobs[0]), fates.wait, jobs[1], np.cumsum(~fates.is_served).astype(float)]

    def _counted(self, path: np.ndarray, levels: np.ndarray, half: int) -> tuple[np.ndarray, np.ndarray]:
        """In each half: how many were served, and how many of those took longer than each level."""
        servers, chunk = Servers.of(self.queue), int(STEPS_PER_CALL / len(path))
        lanes, totals = forward.start(servers, len(path), len(levels)), []
        per_size = self.measure._counts_service / servers.full_speed
        for end in (half, 2 * half):
            for first in range(end - half, end, chunk):
                stop_if_abandoned()
                jobs = np.array([first, min(first + chunk, end)])
                lanes = forward.advance(servers, self.laws, self.key, path, lanes, levels, per_size, jobs)
                lanes.served.block_until_ready()
            totals.append((np.asarray(lanes.served), np.asarray(lanes.longer)))
        served, longer = (np.diff(own, axis=0, prepend=0.0) for own in zip(*totals, strict=True))
        return served, longer

    def _counted_from_logs(self, path: np.ndarray, levels: np.ndarray, half: int) -> tuple[np.ndarray, np.ndarray]:
        """How long a job's service takes then hangs on the jobs that come after it."""
        check_length(2 * half)
        served, longer = np.empty((2, len(path))), np.empty((2, len(levels), len(path)))
        for lane, own in enumerate(path.tolist()):
            _, response, is_served = (
                part.reshape(2, 1, half) for part in fates_of(self.queue, self._jobs(own, 2 * half), TIES)
            )
            served[:, lane], longer[..., lane] = (
                is_served.sum((1, 2)),
                (is_served & (response > levels[:, None])).sum(2),
            )
        return served, longer

    def _jobs(self, path: int, count: int) -> np.ndarray:
        parts = [forward.drawn(self.laws, self.key, np.array([path]), first, CHUNK) for first in range(0, count, CHUNK)]
        rows = ([np.full(CHUNK, np.inf) if own is None else np.ravel(own) for own in part] for part in parts)
        return np.concatenate(list(map(np.array, rows)), axis=1, dtype=float)[:, :count]
