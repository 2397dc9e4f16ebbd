"""The queue interface."""

import abc
import dataclasses
import math
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Int

from jaxq.estimation.queues.problem import Barriers, Problem, TunableProblem
from jaxq.estimation.queues.runner import Runner
from jaxq.estimation.sources.small_jumps import Steps
from jaxq.model import Estimate, ceiling_of


@dataclasses.dataclass(frozen=True)
class QueueSpec(abc.ABC):
    """How one queue is simulated for one measure. The measure is None for a sample path."""

    queue: Any
    measure: Any

    # Whether its exit problem is that of a walk with independent steps, which suits plain sampling and the tilt.
    is_random_walk: ClassVar[bool] = False
    # Whether it has an exit problem at all. If not, `estimate` solves it.
    is_sampled: ClassVar[bool] = True

    @abc.abstractmethod
    def exit_problem(self, all_barriers: tuple[Barriers, ...], cutoff: float) -> TunableProblem:
        """The walk backwards in time, where its paths end, and how they are scored.

        Args:
            all_barriers: Those of each level, from the lowest up.
            cutoff: Jumps below it become noise: those of stable input, or else its `steps`. NaN for none.
        """

    @abc.abstractmethod
    def forward(self, key: Int[np.ndarray, "2"], horizon: Any, middle: Any) -> Runner:
        """What runs it forward from empty, for `simulate` and `sample_path`."""

    def moved(self, queue: Any, measure: Any, problem: Problem) -> "QueueSpec":
        """For a nearby question, in which a proposal for the `problem` means the same."""
        return type(self)(queue, measure)

    def replayed(self) -> Estimate | None:
        """The answer, if nothing in the queue is random."""
        return None

    @property
    def resolution(self) -> float:
        """The smallest value of the measure that can be told from 0."""
        return 0.0

    @property
    def shares_paths(self) -> bool:
        """Whether one walk serves every level. With noise, a link upstream or a horizon, it depends on the level."""
        return not (self.measure._has_horizon or self.queue._upstream < math.inf or self.queue._traffic._levy.is_rough)

    @property
    def bursts(self) -> tuple[Any, ...]:
        """Its classes of on/off sources and flows, if S moves with their rates and nothing else but its `steps`."""
        return ()

    @property
    def steps(self) -> tuple[Steps, ...]:
        """Its jumps, if the small ones may be taken as noise."""
        return ()

    @property
    def ceiling(self) -> float:
        return float(ceiling_of(self.queue, self.measure))
