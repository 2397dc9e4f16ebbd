"""The verb `sample_path`: one run of a queue, in full."""

from typing import NamedTuple

import jax
import numpy as np

from jaxq.estimation.forward import runner_for
from jaxq.model.questions import checked_queue
from jaxq.model.queues import Queue


class SamplePath(NamedTuple):
    """Arrays of one length. For a fluid queue, straight lines between their points are exact.

    Attributes:
        time: From 0 to the horizon: each step, or each moment at which the input changes or the buffer fills or
            empties. A jump has a point before it and one after it. With Brownian or stable input only the points
            themselves are exact.
        backlog: The work in the buffer. For a tandem it has a column for each node.
        rate: The input rate from this moment to the next, apart from jumps and noise; or the work of the next step.
        lost: The work lost so far.
    """

    time: np.ndarray
    backlog: np.ndarray
    rate: np.ndarray
    lost: np.ndarray


def sample_path(queue: Queue, *, horizon: float, seed: int = 0) -> SamplePath:
    """Runs the queue from empty for `horizon`. It is the first path of `simulate` with the same seed.

    For Brownian or stable input that need not be so, because the steps depend on the level asked about.
    """
    with jax.enable_x64(True):
        return SamplePath(*runner_for(checked_queue(queue), horizon, seed, None).record())
