"""Every measure is one exit problem for the walk S(t), input minus capacity over the last t units of time:

P(Q ≥ x) with buffer B = P(S reaches x before it falls below x − B).
"""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxq.estimation.dials import Dials
from jaxq.estimation.twists import Twists, untwisted
from jaxq.kernels.passage import Batch
from jaxq.kernels.walk import Walk
from jaxq.model.distribution import Distribution


class Corridor(NamedTuple):
    """A path succeeds if it rises to `level`, having sunk further than `shallowest` but not further than `depth`."""

    level: float
    depth: float
    shallowest: float = -math.inf


class Row(NamedTuple):
    """What a row of a walk draws from: `law`, or its excess law."""

    law: Distribution
    is_excess: bool = False


class Ties(NamedTuple):
    """Moves a boundary off the values that S can take exactly, so that rounding cannot decide on which side they are.

    With `strict`, S at a level has not passed it. S lives on multiples of `span`, if that is given.
    """

    strict: bool
    slack: float
    span: float | None = None

    def boundary(self, height: Any) -> Any:
        side = 1.0 if self.strict else -1.0
        if self.span is None:
            return height * (1 + side * np.sign(height) * 1e-12) + side * self.slack
        return side * self.span * (np.floor(side * height / self.span + 1e-9) + 0.5)


@dataclasses.dataclass(kw_only=True)
class Problem(abc.ABC):
    """For each of `corridors`, by rising level, the answer is the mean score of the paths that succeed in it.

    The `walk` is replaced by a larger one if a path outgrows it. When that happens depends on the threads, so the cost
    of starting a path is counted from its `first_clocks`.
    """

    walk: Walk
    dials: Dials
    corridors: tuple[Corridor, ...]
    ties: Ties
    first_clocks: int = 0

    def __post_init__(self) -> None:
        self.first_clocks = self.first_clocks or max(self.walk.clocks, 1)

    @abc.abstractmethod
    def log_score(self, level: float, paths: Batch) -> np.ndarray:
        """The log of each path's value, if it has just reached `level`."""

    def walk_for(self, walk: Walk, corridor: Corridor) -> Walk:
        """`walk` with whatever depends on the corridor. Such a problem has only one."""
        return walk

    def nominal(self) -> Twists:
        """The true law."""
        return untwisted(self.walk.rows, self.dials)

    def stop(self, level: float) -> float:
        """The height at which a path has reached `level`."""
        return float(self.ties.boundary(level))


class Tilt(NamedTuple):
    """An exponential tilt, under which no path's weight exceeds e^(log_ceiling − theta · level)."""

    problem: Problem
    proposal: Twists
    theta: float
    log_ceiling: float


@dataclasses.dataclass(kw_only=True)
class TunableProblem(Problem):
    """A problem for the general hazard twist.

    Attributes:
        burst: The work in one typical burst. Tuning starts from a level of this size.
        dip: How far S commonly sinks between bursts.
        log_shape: A formula for log P(Q > level) with an infinite buffer. Only its ratios are relied on.
        restarts: Whether a path that has sunk by d faces just the same problem with the level raised by d.
        horizon: The time by which the level must be reached.
        sinking: The mean rate at which S falls.
        least_time: The time before which the level cannot be reached.
        rows: The law of each row of the walk.
        log_factor: What every path's score has in common.
    """

    burst: float
    dip: float
    log_shape: Callable[[float], float]
    restarts: bool
    horizon: float
    sinking: float
    least_time: float = 0.0
    rows: tuple[Row, ...]
    log_factor: float

    @property
    def deepest_sink(self) -> float:
        """About how far S can sink before the horizon."""
        return max(self.sinking, 0.0) * self.horizon if self.horizon < math.inf else math.inf

    @property
    def takes_one_long_draw(self) -> bool:
        """Whether a single long period or large jump may be the likeliest way to the top level."""
        return self.restarts

    def horizon_for(self, corridor: Corridor) -> float:
        """A lower level, as tuning uses, gets less time in proportion. Its paths then need the same drift."""
        return self.horizon * (corridor.level / top if (top := self.corridors[-1].level) else 1.0)

    @abc.abstractmethod
    def opening(self) -> Twists:
        """A twist under which a level of one burst is not rare."""

    @abc.abstractmethod
    def defences(self, corridor: Corridor) -> Twists:
        """Twists for the ways to succeed that theory knows of, so that tuning cannot overlook them."""

    @abc.abstractmethod
    def exact_tilt(self) -> Tilt | None:
        """The same question under Siegmund's exponential tilt, if there is one."""
