"""The running mean of weighted paths, and whether its standard error can be believed."""

import math
from typing import Any

import numpy as np

_KEPT = 300
# In units of the mean: about what a path weighs that only a defensive twist draws.
_UNSEEN_WEIGHT = 50
_LEAST_EFFECTIVE_NUMBER = 100
_WORST_TAIL_INDEX = 0.7


class Evidence:
    """Sums and the largest values of paths. They are kept in units of `exp(log_unit)`, so squares do not underflow."""

    def __init__(self) -> None:
        self.paths = 0
        self._log_unit = -math.inf
        self._total = self._squares = 0.0
        self._largest = np.empty(0)

    def add(self, paths: int, log_values: np.ndarray) -> None:
        """Counts `paths` more, all of value 0 except those in `log_values`."""
        self.paths += paths
        if not log_values.size:
            return
        log_unit = max(self._log_unit, float(log_values.max()))
        shrink, values = math.exp(self._log_unit - log_unit), np.exp(log_values - log_unit)
        self._log_unit = log_unit
        self._total = self._total * shrink + float(values.sum())
        self._squares = self._squares * shrink**2 + float(np.square(values).sum())
        self._largest = np.sort(np.concatenate([self._largest * shrink, values]))[-_KEPT:]

    def state(self) -> dict[str, Any]:
        """As a checkpoint keeps it."""
        return {name.lstrip("_"): value for name, value in vars(self).items()}

    def restore(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[name.lstrip("_")] for name in vars(self)})

    @property
    def mean(self) -> float:
        return math.exp(self._log_unit) * self._total / self.paths if self._total else 0.0

    @property
    def effective_number(self) -> float:
        return self._total**2 / self._squares if self._total else 0.0

    @property
    def relative_error(self) -> float:
        """The standard error over the mean. It allows for one heavy path that may not have shown yet."""
        if not self._total:
            return math.inf
        return math.sqrt(max(1 / self.effective_number - 1 / self.paths, 0.0) + (_UNSEEN_WEIGHT / self.paths) ** 2)

    @property
    def std_error(self) -> float:
        return self.mean * self.relative_error if self._total else 0.0

    def doubts(self, relative_error: float) -> list[str]:
        """Why a standard error of that size should not be claimed from these weights."""
        if self.effective_number < _LEAST_EFFECTIVE_NUMBER:
            return [f"The estimate rests on only {self.effective_number:.0f} effective paths."]
        share = float(self._largest[-1]) / self._total
        if share > relative_error / 2:
            return [f"One path carries {share:.1%} of the estimate, so the interval may be too narrow."]
        # A mixture's weights come in clusters, which can look like a heavy tail. That matters only if they are large.
        if share > relative_error / 5 and (index := self._tail_index()) > _WORST_TAIL_INDEX:
            return [f"The weights have a heavy tail (Pareto index {index:.2f}), so the estimate may be too low."]
        return []

    def _tail_index(self) -> float:
        """Hill's estimate from the largest values. Above 0.5 the variance is infinite, and above 1 the mean."""
        largest = self._largest[-int(min(_KEPT, 3 * math.sqrt(self.effective_number))) :]
        return float(np.log(largest[1:] / largest[0]).mean())
