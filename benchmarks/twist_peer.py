"""An importance sampler for the loss of one class of on/off sources, as one would write it in Numba.

It has one hazard twist, tuned by multilevel cross-entropy, and no defensive mixture or diagnostics.
"""

import math

import numba
import numpy as np
from scipy import special

EDGES = np.array([0, 0.25, *np.arange(0.5, 5, 0.5), *range(5, 14), *range(14, 24, 2), 24, 27, 30, 35, 40, 1e9])
BINS, ROUND = len(EDGES) - 1, 2000
# The rows are later off and on periods, then first ones.
ON, FIRST_ON = 1, 3


@numba.njit(fastmath=True, forceinline=True)
def period(laws, row, hazard):
    is_pareto, shape, off_mean, hazards, values = laws
    if row == FIRST_ON:
        return np.interp(hazard, hazards, values)
    if row == ON:
        return math.exp(hazard / shape) if is_pareto else hazard ** (1 / shape)
    return off_mean * hazard


@numba.njit(fastmath=True, forceinline=True)
def hazard_at(laws, row, age):
    is_pareto, shape, off_mean, hazards, values = laws
    if row == FIRST_ON:
        return np.interp(age, values, hazards)
    if row == ON:
        return shape * math.log(max(age, 1.0)) if is_pareto else age**shape
    return age / off_mean


@numba.njit(fastmath=True, forceinline=True)
def twisted(rng, factors):
    left, j = rng.standard_exponential(), 0
    while left > factors[j] * (EDGES[j + 1] - EDGES[j]):
        left -= factors[j] * (EDGES[j + 1] - EDGES[j])
        j += 1
    return EDGES[j] + left / factors[j]


@numba.njit(fastmath=True, forceinline=True)
def count_draw(tally, row, hazard, has_ended):
    j = 0
    while hazard > EDGES[j + 1]:
        tally[1, row, j] += EDGES[j + 1] - EDGES[j]
        j += 1
    tally[1, row, j] += hazard - EDGES[j]
    tally[0, row, j] += has_ended


@numba.njit(fastmath=True)
def hits(rng, laws, count, rate, capacity, level, true_chance, chance, factors):
    """For each path of a round that overflows: its log value, how many sources began on, and its ends and exposure."""
    log_values, starts, tallies = np.empty(ROUND), np.empty(ROUND), np.zeros((ROUND + 1, 2, 4, BINS))
    rows, began, ends, hazards = np.empty(count, np.int64), np.empty(count), np.empty(count), np.empty(count)
    log_factors, found = np.log(factors), 0
    for _ in range(ROUND):
        active = rng.binomial(count, chance)
        slope = first_slope = rate * active - capacity
        if slope <= 0:
            continue
        for source in range(count):
            rows[source], began[source] = 2 + (source < active), 0.0
            hazards[source] = twisted(rng, factors[rows[source]])
            ends[source] = period(laws, rows[source], hazards[source])
        tally, time, height = tallies[found], 0.0, 0.0
        while True:
            source = ends.argmin()
            there = height + slope * (ends[source] - time)
            if not 0 <= there < level:
                break
            count_draw(tally, rows[source], hazards[source], 1.0)
            time, height, row = ends[source], there, 1 - rows[source] % 2
            slope += rate * (2 * row - 1)
            rows[source], began[source], hazards[source] = row, time, twisted(rng, factors[row])
            ends[source] = time + period(laws, row, hazards[source])
        if there < 0:
            tally[:] = 0.0
            continue
        time += (level - height) / slope
        for source in range(count):
            age = hazard_at(laws, rows[source], time - began[source])
            count_draw(tally, rows[source], min(age, hazards[source]), 0.0)
        log_value = math.log(first_slope) + active * math.log(true_chance / chance)
        log_value += (count - active) * math.log((1 - true_chance) / (1 - chance))
        for row in range(4):
            for j in range(BINS):
                log_value += tally[1, row, j] * (factors[row, j] - 1) - tally[0, row, j] * log_factors[row, j]
        log_values[found], starts[found], found = log_value, active, found + 1
    return log_values[:found], starts[:found], tallies[:found]


class Link:
    """On periods are Pareto from 1 or Weibull of scale 1, with this `shape`. Its table is made outside any timing."""

    def __init__(self, count, rate, is_pareto, shape, off_mean, capacity, buffer):
        self.burst = shape / (shape - 1) if is_pareto else math.gamma(1 + 1 / shape)
        values = np.append(0.0, np.geomspace(1e-3, 1e30 if is_pareto else 200 ** (1 / shape), 2000))
        if is_pareto:
            tails = np.where(values < 1, 1 - values / self.burst, np.maximum(values, 1) ** (1 - shape) / shape)
        else:
            tails = special.gammaincc(1 / shape, values**shape)
        self.count, self.rate, self.capacity, self.buffer = count, float(rate), float(capacity), float(buffer)
        self.laws = is_pareto, float(shape), float(off_mean), -np.log(tails), values
        self.chance = self.burst / (self.burst + off_mean)

    def loss(self, seed):
        """To ±5%, tuning included."""
        rng, twist = np.random.default_rng(seed), ((self.capacity / self.rate + 0.5) / self.count, np.ones((4, BINS)))
        halvings = math.ceil(math.log2(self.buffer / (self.rate * self.burst)))
        for level in [*(self.buffer / 2.0 ** np.arange(halvings, -1, -1)), self.buffer]:
            twist = self._refitted(*self._hits(rng, level, twist))
        paths = total = squares = 0
        while not paths or 1.96**2 * (squares / total**2 - 1 / paths) > 0.05**2:
            values = np.exp(self._hits(rng, self.buffer, twist)[0])
            paths, total, squares = paths + ROUND, total + values.sum(), squares + values @ values
        return total / paths / (self.count * self.rate * self.chance)

    def _hits(self, rng, level, twist):
        return hits(rng, self.laws, self.count, self.rate, self.capacity, level, self.chance, *twist)

    def _refitted(self, log_values, starts, tallies):
        power = 1.0
        while (weights := np.exp(power * (log_values - log_values.max()))).sum() ** 2 < min(100, len(weights) / 2) * (
            weights @ weights
        ):
            power *= 0.85
        weights *= weights.sum() / (weights @ weights)
        (ends, exposure), factors, prior = np.tensordot(weights, tallies, 1), np.empty((4, BINS)), np.ones(4)
        for j in range(BINS):
            factors[:, j] = np.clip((ends[:, j] + 8 * prior) / (exposure[:, j] + 8), 0.02, 30)
            prior = np.minimum(factors[:, j], 1.0)
        return min(weights @ starts / weights.sum() / self.count, 0.95), factors
