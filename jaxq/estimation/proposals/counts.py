"""The laws of the number of sources or flows that are on at time 0, given that it is at least some number."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from scipy import special

_POINTS = 128
# Below this a tail is about to underflow.
_LEAST_TAIL = 1e-250
# For log 0: its exponential is 0, even over the least chance that a float can hold.
_LOG_NEVER = -1e4


def tail(least: Any, count: Any, mean: Any) -> np.ndarray:
    """P(N ≥ least), where N has this `mean` among `count` sources. With an infinite count it is Poisson."""
    number = np.maximum(least, 1)
    if np.all(count == math.inf):
        return np.where(least > 0, special.gammainc(number, mean), 1.0)
    return np.where(least > 0, special.betainc(number, count - least + 1, mean / np.maximum(count, 1)), 1.0)


def mean_given(least: Any, count: Any, mean: Any) -> np.ndarray:
    """E[N | N ≥ least]."""
    return mean * tail(least - 1, count - 1, mean * (1 - 1 / count)) / tail(least, count, mean)


def log_if_short(least: np.ndarray, needed: Any) -> np.ndarray:
    """What it adds to a twist's log density that a start has fewer than are `needed`. No statistic tells of others."""
    assert np.all(least <= needed)
    return np.where(least == needed, _LOG_NEVER, 0.0)


@dataclasses.dataclass(frozen=True)
class Enough:
    """N among `count` sources, given that it is at least `least`. Its plain mean may be from `low` to `high`."""

    least: float
    count: float
    low: float
    high: float

    def plain_mean(self, beyond: Any) -> np.ndarray:
        """The one under which N − least has about the mean `beyond`."""
        return np.exp(np.interp(np.log(np.maximum(beyond, 1e-300)), *self._table))

    @functools.cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        """It is nearly straight in logs, but for a bend within a few standard deviations of the least number."""
        centre, width = max(self.least, 1.0), max(self.least, 1.0) ** -0.5
        first, last = np.arcsinh(np.log(np.array([self.low, self.high]) / centre) / width)
        means = centre * np.exp(width * np.sinh(np.linspace(first, last, _POINTS)))
        means = np.append(means[:-1][tail(self.least, self.count, means[:-1]) > _LEAST_TAIL], self.high)
        return np.log(np.maximum(mean_given(self.least, self.count, means) - self.least, 1e-9)), np.log(means)
