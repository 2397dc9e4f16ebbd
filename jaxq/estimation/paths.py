"""The verb `sample_path`: one run of a queue, in full."""

from typing import NamedTuple

import jax
import numpy as np

from jaxq.errors import InputError
from jaxq.estimation.forward import forward_walk
from jaxq.estimation.verb import checked_seed
from jaxq.kernels import forward
from jaxq.kernels.bits import make_key
from jaxq.model.base import Number
from jaxq.model.measures import checked_queue
from jaxq.model.queues import Queue

_CHUNK = 4096
_MOST_STEPS = 10_000_000


class SamplePath(NamedTuple):
    """Arrays of one length. Straight lines between their points give the backlog and the loss exactly.

    Attributes:
        time: Each moment at which the input changes or the buffer fills or empties, from 0 to the horizon.
        backlog: The work in the buffer.
        rate: The input rate from this moment to the next.
        lost: The work lost so far.
    """

    time: np.ndarray
    backlog: np.ndarray
    rate: np.ndarray
    lost: np.ndarray


def sample_path(queue: Queue, *, horizon: float, seed: int = 0) -> SamplePath:
    """Runs the queue from empty for the time `horizon`. It is the first path of `simulate` with the same seed."""
    horizon, key, path = Number(above=0)("horizon", horizon), make_key(checked_seed(seed)), np.arange(1)
    with jax.enable_x64(True):
        queue = checked_queue(queue)
        walk, buffer = forward_walk(queue), float(queue.buffer)
        lanes = forward.start(walk, key, path, totals=1)
        logs: list[np.ndarray] = []
        while np.asarray(lanes.time)[0] < horizon:
            if len(logs) * _CHUNK > _MOST_STEPS:
                raise InputError(
                    "horizon", f"the path has more than {_MOST_STEPS:,} events", "Shorten it, or use simulate"
                )
            lanes, log = forward.logged(walk, key, path, lanes, buffer, horizon, steps=_CHUNK)
            logs.append(np.array(log)[..., 0])
    time, slope, backlog, lost = np.concatenate(logs, axis=1)
    count = int(np.argmax(time >= horizon)) + 1
    time, backlog, lost = (np.append(0.0, part[:count]) for part in (time, backlog, lost))
    slope = np.append(slope[:count], slope[count - 1])
    return _with_boundary_hits(SamplePath(time, backlog, slope + float(queue.capacity), lost), slope)


def _with_boundary_hits(path: SamplePath, slope: np.ndarray) -> SamplePath:
    rise, duration = np.diff(path.backlog), np.diff(path.time)
    moving = np.divide(rise, slope[:-1], out=np.zeros_like(rise), where=rise != 0)
    at = np.flatnonzero((moving > 0) & (moving < duration * (1 - 1e-9)))
    added = (path.time[at] + moving[at], path.backlog[at + 1], path.rate[at], path.lost[at])
    return SamplePath(*(np.insert(part, at + 1, new) for part, new in zip(path, added, strict=True)))
