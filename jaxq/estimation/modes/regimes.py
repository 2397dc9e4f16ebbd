"""What a class of traffic tells the search.

A regime is a way for one source to behave throughout a window of time. It is stated as log E[e^(θ · work); regime]:
at θ = 0 that is its cost in log probability, and its slope in θ is the work that it brings.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxq.estimation.modes.laws import LawTable
from jaxq.model import Cause

# Stands in for log 0, where a regime has no meaning.
NEVER_SO = -1e30
# How many of its own means the last scale of a law is followed for.
_LAST_SCALE = 5.0
LogMgf = Float[np.ndarray, "times tilts"]


class SearchGrid(NamedTuple):
    """The windows and tilts that are tried, for a `rise` of S. Its mean rate of falling is the `headroom`."""

    time: Float[np.ndarray, "times 1"]
    theta: Float[np.ndarray, " tilts"]
    rise: float
    headroom: float

    def longest_cap(self, lift: float) -> float:
        """Bursts that alone bring half the rise, or fill the window, are too few for Chernoff's bound to be near."""
        return min(self.time[-1, 0] / 2, self.rise / lift / 2)


@dataclasses.dataclass(frozen=True)
class SourceRegime:
    """One of a class's regimes.

    Attributes:
        name: It is the same at every level. The spec that states the regime knows what it means.
        log_mgf: For one source, or in a Poisson class the log of the mean number that are in the regime.
        cause: How to tell a user of it. None if it is the ordinary behaviour.
        most: How many may be in a rare regime.
        beside: The names of the usual regimes that the other sources may then be in. None for any.
        within: The name of a usual regime that has the paths of this rare one among its own.
        is_apart: By window, whether a few sources in it are a mode of their own even so.
        log_discount: How far Chernoff's bound overrates it. `NEVER_SO` where another regime describes its paths.
        states: Those that a chain keeps to. Modes that differ in them are not alike, even if no user would be told.
    """

    name: tuple[Any, ...]
    log_mgf: LogMgf
    cause: Cause | None = None
    most: float = math.inf
    beside: tuple[tuple[Any, ...], ...] | None = None
    within: tuple[Any, ...] | None = None
    is_apart: Any = False
    log_discount: Any = 0.0
    states: tuple[int, ...] = ()


@dataclasses.dataclass(frozen=True)
class Regimes:
    """Of the `count` sources of a `part` of the traffic, some are in one `rare` regime and the rest in a `usual` one.

    The count of a Poisson class is infinite, and its usual regimes are of the whole class.
    """

    part: Any
    count: float
    usual: list[SourceRegime]
    rare: list[SourceRegime]


class Allocation(NamedTuple):
    """`number` sources of a class are in the `rare` regime, or a chain is in a rare set of states.

    `late` of them enter it only after time 0. The `turnover` is the rate at which one leaves it after a window.
    """

    usual: tuple[Any, ...]
    rare: tuple[Any, ...] = ()
    number: float = 0.0
    late: float = 0.0
    turnover: float = 0.0

    @property
    def is_under_way(self) -> bool:
        return self.number > self.late


class Window(NamedTuple):
    """A `rise` takes this `time` under this tilt, and may begin at any moment within a `wait`.

    If it `ends_early`, a chain may leave its rare states before the rise is done, and the other traffic finishes it.
    If it `begins_late`, the rise takes up the end of the wait, and the regimes that are under way last through both.
    """

    theta: float
    time: float
    rise: float
    wait: float = 0.0
    ends_early: bool = False
    begins_late: bool = False

    @property
    def from_time_0(self) -> "Window":
        """As a regime that is under way sees it."""
        return self._replace(time=self.time + self.wait) if self.begins_late else self


def log_add(first: LogMgf, second: LogMgf) -> LogMgf:
    """`np.logaddexp` for finite numbers. That one does not use the CPU's vectors, and is several times slower."""
    return np.maximum(first, second) + np.log1p(np.exp(-np.minimum(np.abs(first - second), 700.0)))


def caps_for(table: LawTable, largest: float) -> list[float]:
    """A cap past the law's first scale, and past any others up to `largest`. Of many, a few at each end will do.

    A law with one scale needs none. In another, a tilt with no cap would blow up its rarest part at once.
    """
    if not table.scales:
        return [math.inf]
    last = float(np.interp(table.hazard(table.scales[-1]) + _LAST_SCALE, *table.cells))
    caps = [table.scales[0], *(cap for cap in (*table.scales[1:], last) if cap <= largest)]
    return caps if len(caps) <= 5 else [*caps[:3], *caps[-2:]]
