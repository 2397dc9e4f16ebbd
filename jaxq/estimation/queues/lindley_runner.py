"""Drives the forward kernel for Lindley queues."""

import dataclasses

import jax
import numpy as np

from jaxq.estimation.queues.problem import Ties
from jaxq.estimation.queues.runner import CHUNK, STEPS_PER_CALL, Halves, Runner, check_length
from jaxq.kernels.devices import lane_count
from jaxq.kernels.queues import lindley
from jaxq.kernels.sampler import Sampler
from jaxq.machines.cores import stop_if_abandoned
from jaxq.machines.hosts import group_cores
from jaxq.model import LindleyQueue, Measure, common_span
from jaxq.numerics.xla import on_cpu

# With so little state in a lane, a CPU runs this many a third faster than its usual number.
_WIDE = 256


@dataclasses.dataclass
class LindleyRunner(Runner):
    laws: tuple[Sampler, Sampler]

    def width(self, paths: int) -> int:
        if not on_cpu() or paths < _WIDE * group_cores():
            return lane_count() * jax.local_device_count()
        # A short path costs less than a call, so with many paths one call runs a row of tiles.
        return (8 if paths >= 32 * _WIDE * group_cores() else 1) * _WIDE * jax.local_device_count()

    def ties(self, measure: Measure) -> Ties:
        return lindley_ties(self.queue, measure)

    def halves(self, path: np.ndarray, levels: np.ndarray | None) -> Halves:
        tiles = path.reshape(-1, min(len(path) // jax.local_device_count(), max(lane_count(), _WIDE)))
        lanes, totals = lindley.empty(tiles, np.size(levels)), []  # type: ignore[arg-type]
        chunk = int(5 * STEPS_PER_CALL / len(path))
        for start, end in ((0, self.middle), (self.middle, self.horizon)):
            for first in range(start, end, chunk):
                stop_if_abandoned()
                steps = np.array([first, min(first + chunk, end)])
                lanes = lindley.advance(self.laws, self.key, tiles, lanes, self.queue.buffer, levels, steps)
                lanes.total.block_until_ready()
            totals.append(np.concatenate(np.asarray(lanes.total), axis=-1))
        return Halves(np.diff(totals, axis=0, prepend=0.0), np.full(len(path), self.horizon), np.ravel(lanes.backlog))

    def record(self) -> list[np.ndarray]:
        check_length(self.horizon)
        lanes, logs = lindley.Lanes(np.zeros(1), np.zeros((1, 1))), []
        for first in range(0, self.horizon + 1, CHUNK):
            lanes, (work, after) = lindley.logged(
                self.laws, self.key, np.arange(1), lanes, self.queue.buffer, first, CHUNK
            )
            logs.append([np.ravel(np.asarray(part, float)) for part in (work, *after)])
        work, backlog, lost = np.concatenate(logs, axis=1)[:, : self.horizon + 1]
        return [np.arange(self.horizon + 1.0), np.append(0.0, backlog[:-1]), work, np.append(0.0, lost[:-1])]


def lindley_ties(queue: LindleyQueue, measure: Measure) -> Ties:
    """Atoms are drawn in float32, so sums of them miss their exact values by much more than float64 would."""
    return Ties(measure._is_strict, 1e-5 * float(queue.mean_rate), common_span(queue.work, queue.drain))
