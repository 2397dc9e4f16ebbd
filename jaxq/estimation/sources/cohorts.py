"""The law of a class of bursts at the ticks of a time grid, and its exponential tilts.

For flows it is exact. A source that switches between two ticks is taken to have done so at a random moment, with
chances that keep its mean exact.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxq.kernels.cohorts import CohortTables
from jaxq.kernels.sampler import check_law, hazard_of
from jaxq.model import Distribution

# Flows are drawn as so many sources that each seldom begin one.
_ENDLESS = 1e18


class Cohorts:
    """Its periods are those of `_periods`: on, and then off if there are such."""

    def __init__(self, bursts: Any, times: Float[np.ndarray, " ticks+1"]) -> None:
        self.rate, self._mean, self._count = map(float, (bursts.rate, bursts._mean_active, bursts._most_active))
        self._leaving, fresh = zip(*(_ageing(law, times) for law in bursts._periods), strict=True)
        # For each cell, the variance of the change in the rate.
        self.wander = 2 * self._mean * fresh[0] * self.rate**2
        # The chance that a period which begins in a cell outlasts it.
        self._entering = [
            own * float(law.mean) / np.diff(times) for law, own in zip(bursts._periods, fresh, strict=True)
        ]
        if len(fresh) > 1:
            on, off = np.clip(self._entering, 1e-300, 1.0)
            self._entering = [on * (1 - off) / (on + off - on * off), on / (on + off - on * off)]
        else:
            self._entering = [self._mean * fresh[0]]

    def log_mgf(self, weights: Float[np.ndarray, "ticks+1 tilts"], tables: Any = None) -> Float[np.ndarray, " tilts"]:
        """log E exp Σ weight · rate, over the ticks. The tilted chances are Doob's h-transform, and go in `tables`."""
        gains, is_flows = np.exp(self.rate * weights), len(self._leaving) == 1
        promises = [np.ones((own.shape[1] + 1, gains.shape[1])) for own in self._leaving]
        promises[0], log_mgf = promises[0] * gains[-1], np.zeros(gains.shape[1])
        for tick in range(len(gains) - 2, -1, -1):
            fresh = [own[-1] for own in promises]
            on = [own[tick] * fresh[0] for own in self._entering]
            if is_flows:
                log_mgf, onward = log_mgf + on[0] - self._entering[0][tick], [np.ones_like(log_mgf)]
            else:
                onward = [own + (1 - chance[tick]) * fresh[1] for own, chance in zip(on, self._entering, strict=True)]
            for phase, table in enumerate(self._leaving):
                leaving = table[tick, : tick + 1, None]
                promises[phase] = (1 - leaving) * promises[phase][: len(leaving)] + (gone := leaving * onward[phase])
                if tables:
                    tables.leaving[phase][tick, : len(leaving)] = gone / promises[phase]
                    tables.entering[tick, phase] = np.minimum(on[phase] / (_ENDLESS if is_flows else onward[phase]), 1)
            promises[0] *= gains[tick]
        on = self._mean * promises[0][0]
        everyone = _ENDLESS if is_flows else on + (self._count - self._mean) * promises[1][0]
        if tables:
            tables.first[:] = np.minimum(on / everyone, 1)
        return log_mgf + on - self._mean if is_flows else self._count * np.log(everyone / self._count)

    def tables(self, weights: Float[np.ndarray, "ticks+1 tilts"], room: int) -> CohortTables:
        """With `room` for so many ticks."""
        rows, tilts = [1 if own.shape[1] == 1 else room for own in self._leaving], weights.shape[1]
        tables = CohortTables(
            np.float32(min(self._count, _ENDLESS)),
            np.zeros(tilts, np.float32),
            tuple(np.zeros((room, own, tilts), np.float32) for own in rows),
            np.zeros((room, len(rows), tilts), np.float32),
        )
        self.log_mgf(weights, tables)
        return tables


def draws_for(bursts: Any, ticks: float) -> float:
    """The number of counts that one path draws."""
    return sum(ticks * (2 if law._is_memoryless() else ticks / 2 + 5) for law in bursts._periods)


def _ageing(law: Distribution, times: np.ndarray) -> tuple[Float[np.ndarray, "ticks cohorts"], np.ndarray]:
    """The chance that a period ends in each cell, and the share of those running at its end that began in it."""
    check_law(law)
    fresh = -np.expm1(-hazard_of(law, True, np.diff(times)))
    if law._is_memoryless():
        return fresh[:, None], fresh
    later, earlier = np.tril_indices(len(times))
    hazards = np.zeros((len(times), len(times)))
    hazards[later, earlier] = np.minimum(hazard_of(law, True, times[later] - times[earlier]), 600.0)
    # At a tick, a period's age has the excess law.
    alive = np.exp(-hazards) * -np.expm1(-np.maximum(-np.diff(hazards, prepend=np.inf), 0.0))
    kept = np.divide(alive[1:], alive[:-1], out=np.zeros_like(alive[1:]), where=alive[:-1] > 0)
    return np.clip(1 - kept[:, :-1], 0.0, 1.0), fresh
