"""The law of the number N of sources or flows that are on at time 0, biased by its excess over a threshold."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from scipy import special

from jaxq.estimation.proposals.family import PSEUDO_PATHS

_POINTS = 128
# Below this a tail is about to underflow.
_LEAST_TAIL = 1e-250


@dataclasses.dataclass(frozen=True)
class BiasedCount:
    """N is binomial among `count` sources, or Poisson if that is infinite. Each chance is then times (N − threshold)⁺.

    Its plain mean may be from the `usual` one to `high`: an overflow is no likelier with fewer on.
    """

    threshold: float
    count: float
    usual: float
    high: float

    @property
    def least(self) -> int:
        return math.floor(self.threshold) + 1

    def log_total(self, plain_mean: np.ndarray) -> np.ndarray:
        """log E (N − threshold)⁺, by which the chances are divided."""
        return np.log(self._moment(1, plain_mean) - self.threshold * self._moment(0, plain_mean))

    def plain_mean(self, mean: Any) -> np.ndarray:
        """The one under which the biased N has about this `mean`."""
        return np.exp(np.interp(np.log(np.maximum(mean - self.least, 1e-300)), *self._table))

    def fit(self, total: float, paths: float) -> np.ndarray:
        """The plain mean for `paths` whose N add up to `total`. It leaves room for more, even if none had any more."""
        return self.plain_mean((total + PSEUDO_PATHS * (self.least + 0.5)) / (paths + PSEUDO_PATHS))

    def _moment(self, order: int, mean: np.ndarray) -> np.ndarray:
        """The part of that factorial moment which is from N ≥ least."""
        least, count = max(self.least - order, 0), self.count
        if count == math.inf:
            return mean**order * (special.gammainc(least, mean) if least else 1.0)
        tail = special.betainc(least, count - order - least + 1, mean / count) if least else 1.0
        return math.perm(int(count), order) * (mean / count) ** order * tail

    @functools.cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        """It is nearly straight in logs, but for a bend within a few standard deviations of the least number."""
        least, width = self.least, self.least**-0.5
        first, last = np.arcsinh(np.log(np.array([self.usual, self.high]) / least) / width)
        means = least * np.exp(width * np.sinh(np.linspace(first, last, _POINTS)))
        means = np.append(means[:-1][self._moment(0, means[:-1]) > _LEAST_TAIL], self.high)
        chance, mean, pairs = (self._moment(order, means) for order in range(3))
        biased = (pairs + (1 - self.threshold) * mean) / (mean - self.threshold * chance)
        return np.log(np.maximum(biased - least, 1e-6)), np.log(means)
