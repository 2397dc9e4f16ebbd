"""What drives a forward kernel."""

import abc
import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxq.errors import InputError
from jaxq.estimation.queues.problem import Ties
from jaxq.model import Measure

# Lane-steps between two chances to stop.
STEPS_PER_CALL = 1e7
CHUNK = 4096
_MOST_RECORDED = 10_000_000


class Halves(NamedTuple):
    """For each lane: its `totals` before and after the middle, its steps, and its last backlog.

    The totals are the loss, or the time above each level, in the shape (2, levels, lanes).
    """

    totals: np.ndarray
    steps: np.ndarray
    backlog: np.ndarray


@dataclasses.dataclass
class Runner(abc.ABC):
    """Runs paths from an empty queue to the `horizon`, with a pause at its `middle`."""

    queue: Any
    key: np.ndarray
    horizon: Any
    middle: Any

    @property
    def bias(self) -> float:
        """The relative bias to allow for."""
        return 0.0

    @abc.abstractmethod
    def width(self, paths: int) -> int:
        """The number of lanes to run at once, on all devices together."""

    @abc.abstractmethod
    def ties(self, measure: Measure) -> Ties: ...

    @abc.abstractmethod
    def halves(self, path: Int[np.ndarray, " lanes"], levels: Float[np.ndarray, " levels"] | None) -> Halves: ...

    @abc.abstractmethod
    def record(self) -> list[np.ndarray]:
        """The time, backlog, rate and loss along path 0."""


def check_length(events: int) -> None:
    if events > _MOST_RECORDED:
        raise InputError("horizon", f"the path has more than {_MOST_RECORDED:,} events", "Shorten it, or use simulate")
