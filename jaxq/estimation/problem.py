"""Every measure is one exit problem for the walk S(t), input minus capacity over the last t units of time:

P(Q ≥ x) with buffer B = P(S reaches x before it falls below x − B).
"""

import abc
import dataclasses
from typing import NamedTuple

import numpy as np

from jaxq.estimation.twists import Coins, Twists
from jaxq.kernels.walk import Walk


class Corridor(NamedTuple):
    """A path succeeds if it rises to `level` before it sinks further than `depth`."""

    level: float
    depth: float

    def scaled(self, factor: float) -> "Corridor":
        return Corridor(self.level * factor, self.depth * factor)


@dataclasses.dataclass(frozen=True)
class Problem(abc.ABC):
    """The answer is the mean of `score` over the paths of `walk` that succeed in `corridor`.

    Attributes:
        burst: The work in one typical burst. Tuning starts from a level of this size.
        ceiling: The largest value that the answer can have.
    """

    walk: Walk
    coins: Coins
    corridor: Corridor
    burst: float
    ceiling: float

    @abc.abstractmethod
    def score(self, first_slope: np.ndarray) -> np.ndarray:
        """The value of a successful path, from its slope at time 0."""

    @abc.abstractmethod
    def opening(self) -> Twists:
        """A twist under which a level of one burst is not rare."""

    @abc.abstractmethod
    def defences(self, corridor: Corridor) -> Twists:
        """Twists for the ways to succeed that theory knows of, so that tuning cannot overlook them."""

    def limits(self, corridor: Corridor) -> tuple[float, float]:
        """The kernel's level and floor. They give way a little, so that rounding cannot break a tie."""
        level, depth = corridor
        return level - 1e-12 * max(level, self.burst), -depth - 1e-9 * max(depth, self.burst)
