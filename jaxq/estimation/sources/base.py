"""The source interface. A link combines its sources without knowing their kinds."""

import abc
import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxq.estimation.modes.regimes import Allocation, Regimes, SearchGrid, Window
from jaxq.estimation.proposals.family import ProposalFamily
from jaxq.estimation.queues.problem import Row
from jaxq.estimation.sources.regimes.chain_sets import ChosenSets
from jaxq.kernels.sampler import Sampler, traced_sampler
from jaxq.kernels.sources.counts import NO_THRESHOLD
from jaxq.kernels.walk import Walk
from jaxq.model import Distribution
from jaxq.packing import PickledByFields

SURE = 0.98
# A start that only just keeps up loses next to nothing, but may well fill the buffer, or lose more on a nearby link.
_LEAST_EXCESS = 0.3
# The hazard factors and the other parameters of one component.
Component = tuple[Float[np.ndarray, "laws bins"], Float[np.ndarray, " params"]]


class Setting(NamedTuple):
    """How a walk will be used. `cutoff` is the least stable jump, and `theta` the only tilt of any Markov source.

    `rise` is about how far S must rise. With `switches`, the tilt of a chain in continuous time may end near the
    level, and leave the rest to other traffic. No path succeeds unless all the `parts` start above `least_rate`.
    The `slot` is 0 in continuous time. Each Markov source keeps to its `sets`.
    """

    is_loss: bool = False
    backward: bool = True
    cutoff: float = math.nan
    theta: float | None = None
    rise: float = 1.0
    switches: bool = False
    parts: Sequence[Any] = ()
    least_rate: float = -math.inf
    slot: float = 0.0
    sets: Sequence[ChosenSets] = ()

    def threshold(self, classes: Sequence[Any]) -> float:
        """A path must start with more bursts of these `classes`, even if all other traffic is at its peak."""
        every, own = (Counter(float(part.peak_rate) for part in parts) for parts in (self.parts, classes))
        others, rate = sum((every - own).elements()), max(float(part.rate) for part in classes)
        if self.least_rate < others or not rate:
            return NO_THRESHOLD
        # A rate that is above the least only by rounding is not above it.
        bursts = min((self.least_rate * (1 + 1e-13) - others) / rate, 1e12)
        fewest = min(math.floor(bursts) + 1, sum(float(part._most_active) for part in classes))
        return min(bursts, fewest - _LEAST_EXCESS)


class SourceSpec(PickledByFields, ProposalFamily):
    """One walk of a link, and its changes of measure."""

    walk: Walk | None

    @classmethod
    @abc.abstractmethod
    def of(cls, parts: Sequence[Any], setting: Setting) -> list["SourceSpec"]:
        """For all the parts of a link's traffic that are registered to this class."""

    @property
    def rows(self) -> list[Row]:
        """The laws whose hazards are twisted."""
        return []

    @property
    def class_count(self) -> int:
        return 1

    @abc.abstractmethod
    def starting_high(
        self, tilts: Float[np.ndarray, " tilts"]
    ) -> tuple[Float[np.ndarray, "tilts params"], Float[np.ndarray, " tilts"]]:
        """For each tilt, parameters that favour a start by e^(tilt · rate), and the mean rate at such a start."""

    @abc.abstractmethod
    def regimes(self, grid: SearchGrid) -> list[Regimes]:
        """For each of its classes, the usual and the rare regimes."""

    @abc.abstractmethod
    def lead(self, allocations: Sequence[Allocation], window: Window) -> float:
        """How much the rare regimes that are under way at time 0 add to its mean rate then."""

    @abc.abstractmethod
    def component(self, allocations: Sequence[Allocation], window: Window, high: np.ndarray | None) -> Component:
        """The change of measure under which its classes behave as they are allocated.

        What is not yet in a rare regime starts at least as `high`, which is from `starting_high`.
        """

    @abc.abstractmethod
    def traced(self, counterpart: Callable[[Any], Any]) -> "SourceSpec":
        """For the traced `counterpart` of each of its parts. A proposal for this one also serves that.

        Only its `walk` and `log_ratio` are used, and the latter is NaN where no such proposal can serve.
        """

    def started_near_peak(self, params: np.ndarray) -> Float[np.ndarray, "members params"]:
        """Like members, with every start that its setting allows, and few that it rules out."""
        return params

    def with_room_for(self, params: Float[np.ndarray, " params"]) -> Walk | None:
        """The walk, with clocks for the paths that `params` make common."""
        return self.walk


def later_then_first(laws: Sequence[Distribution]) -> list[Row]:
    return [Row(law, is_excess) for is_excess in (False, True) for law in laws]


def traced_samplers(laws: Sequence[Distribution], *, excess: bool = False) -> tuple[Sampler, ...]:
    return tuple(traced_sampler(law, excess) for law in laws)
