"""What becomes of each job in a log of them."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxq.kernels.pools import forward
from jaxq.kernels.pools.recursion import Servers
from jaxq.machines.cores import stop_if_abandoned
from jaxq.model import ServerPool

_CHUNK = 16_384


class Fates(NamedTuple):
    """For one that is not served, the `wait` is what it would have been."""

    wait: np.ndarray
    response: np.ndarray
    is_served: np.ndarray

    def taken(self, measure: Any) -> np.ndarray:
        return self.response if measure._counts_service else self.wait


def fates_of(pool: ServerPool, jobs: Float[np.ndarray, "3 jobs"], slack: float) -> Fates:
    """The `jobs` have gaps, sizes and patience. The pool starts empty."""
    servers, count, logs = Servers.of(pool, slack), jobs.shape[1], []
    state = forward.start(servers, 1, 1).state
    for first in range(0, count, _CHUNK):
        stop_if_abandoned()
        chunk = jobs[:, first : first + _CHUNK]
        state, log = forward.logged(servers, state, np.pad(chunk, ((0, 0), (0, _CHUNK - chunk.shape[1])))[..., None])
        logs.append(jax.device_get(log))
    wait, _, is_served, start = (np.concatenate(own)[:count, 0] for own in zip(*logs, strict=True))
    return Fates(wait, wait + _service_times(pool, start, jobs[1] * is_served), is_served)


def _service_times(pool: ServerPool, start: np.ndarray, size: np.ndarray) -> np.ndarray:
    """From when each is served in virtual time, which runs at the speed for the number in service."""
    if not pool._has_speeds:
        return size / pool.speed
    order = np.argsort(moments := np.append(start, start + size), kind="stable")
    busy = np.cumsum(np.where(order < len(start), 1, -1))[:-1]
    times = np.empty(len(order))
    times[order] = np.append(0.0, np.cumsum(np.diff(moments[order]) / pool._speeds[busy.clip(1, pool.servers) - 1]))
    return times[len(start) :] - times[: len(start)]
