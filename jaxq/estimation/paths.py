"""The verb `sample_path`: one run of a queue, in full."""

from typing import NamedTuple

import jax
import numpy as np

from jaxq.estimation.runners import runner_for
from jaxq.estimation.verb import checked_seed
from jaxq.kernels.bits import make_key
from jaxq.model.measures import checked_queue
from jaxq.model.queues import Queue


class SamplePath(NamedTuple):
    """Arrays of one length. For a fluid queue, straight lines between their points are exact.

    Attributes:
        time: From 0 to the horizon: each step, or each moment at which the input changes or the buffer fills or
            empties.
        backlog: The work in the buffer.
        rate: The input rate from this moment to the next, or the work of the next step.
        lost: The work lost so far.
    """

    time: np.ndarray
    backlog: np.ndarray
    rate: np.ndarray
    lost: np.ndarray


def sample_path(queue: Queue, *, horizon: float, seed: int = 0) -> SamplePath:
    """Runs the queue from empty for `horizon`. It is the first path of `simulate` with the same seed."""
    with jax.enable_x64(True):
        return SamplePath(*runner_for(checked_queue(queue), horizon, make_key(checked_seed(seed))).record())
