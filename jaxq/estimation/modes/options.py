"""The ways in which the sources of one class can be divided between its regimes."""

import itertools
import math
from typing import Any

import numpy as np

from jaxq.estimation.modes.regimes import NEVER_SO, Allocation, LogMgf, Regimes, SourceRegime, log_add

# More sources than this in a rare regime are a crowd, whose number is tilted and not listed.
FEW = 6
# What a mode does this often is part of it, and no mode of its own.
_LOG_COMMON = math.log(0.02)


class Options:
    """Every allocation of one class. A number of None stands for a crowd."""

    def __init__(self, regimes: Regimes) -> None:
        self.count = count = regimes.count
        self.listed: list[tuple[SourceRegime, SourceRegime | None, int | None]] = [
            (usual, None, 0) for usual in regimes.usual
        ]
        for usual, rare in itertools.product(regimes.usual, regimes.rare):
            if rare.beside is None or usual.name in rare.beside:
                most = min(count, rare.most)
                self.listed += [(usual, rare, number) for number in range(1, int(min(most, FEW)) + 1)]
                self.listed += [(usual, rare, None)] * (most > FEW)
        self.is_rare = [bool((rare or usual).cause) for usual, rare, _ in self.listed]
        self.tables = np.array([self._table(*own) for own in self.listed])
        by_name = {own.name: own for own in regimes.usual}
        self.discounts = np.empty_like(self.tables)
        for row, own in zip(self.discounts, self.listed, strict=True):
            row[:] = self._discount(*own, by_name)

    def allocation(self, i: int, times: np.ndarray, at: int, tilt: int) -> Allocation:
        usual, rare, number = self.listed[i]
        if not self.is_rare[i]:
            return Allocation(usual.name)
        turnover = _turnover((rare or usual).log_mgf[:, 0], times, at)
        if rare is None:
            return Allocation(usual.name, number=1.0, turnover=turnover)
        size = number or float(self._crowd(usual, rare)[at, tilt])
        return Allocation(usual.name, rare.name, size, turnover=turnover)

    def _crowd(self, usual: SourceRegime, rare: SourceRegime) -> LogMgf:
        """The mean number in the rare regime, under the tilt."""
        if self.count == math.inf:
            return np.exp(np.minimum(rare.log_mgf, 30))
        return self.count / (1 + np.exp((usual.log_mgf - rare.log_mgf).clip(-700.0, 700.0)))

    def _discount(
        self, usual: SourceRegime, rare: SourceRegime | None, number: int | None, by_name: dict[Any, SourceRegime]
    ) -> Any:
        if rare is None:
            return usual.log_discount
        is_own = self._crowd(usual, rare) > FEW + 0.5 if number is None else True
        if wider := by_name.get(rare.within):
            mean = np.maximum(self._crowd(wider, rare), 1e-300)
            is_common = number is None or number * np.log(mean) - math.lgamma(number + 1) > _LOG_COMMON
            is_within = is_common & (wider.log_discount + 0 * mean > _LOG_COMMON)
            # Beside the wider regime itself they would be counted twice.
            is_apart = number is not None and usual is not wider and rare.is_apart
            is_own = is_own & (~is_within | is_apart)
        discount = usual.log_discount + rare.log_discount
        return discount if is_own is True else np.where(is_own, discount, NEVER_SO)

    def _table(self, usual: SourceRegime, rare: SourceRegime | None, number: int | None) -> LogMgf:
        is_poisson = self.count == math.inf
        if rare is None:
            return usual.log_mgf * (1 if is_poisson else self.count)
        if number is None:
            if is_poisson:
                return usual.log_mgf + np.exp(np.minimum(rare.log_mgf, 60.0))
            return np.where(usual.log_mgf > NEVER_SO, self.count * log_add(usual.log_mgf, rare.log_mgf), NEVER_SO)
        if is_poisson:
            return usual.log_mgf + number * rare.log_mgf - math.lgamma(number + 1)
        log_choices = math.lgamma(self.count + 1) - math.lgamma(number + 1) - math.lgamma(self.count - number + 1)
        return log_choices + number * rare.log_mgf + (self.count - number) * usual.log_mgf


def _turnover(log_chances: np.ndarray, times: np.ndarray, at: int) -> float:
    """How fast a regime's chance falls with the window. One that need not last, such as a jump, counts as that long."""
    before, after = max(at - 1, 0), min(at + 1, len(times) - 1)
    fall = log_chances[before] - log_chances[after]
    return float(fall / (times[after] - times[before]) if 0 < fall < -NEVER_SO / 2 else 1 / times[at])
