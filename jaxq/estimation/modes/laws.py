"""A law as the search sees it: its generating function under caps, and the draws that a regime expects of it."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxq.estimation.proposals import tilting
from jaxq.estimation.proposals.mixture import LEAST_FACTOR
from jaxq.kernels.sampler import Knots, knots_of
from jaxq.kernels.twist import BINS, EDGES
from jaxq.model import Distribution

_HAZARDS = np.unique(
    [
        0,
        *np.geomspace(1e-15, 0.05, 40),
        *np.interp(np.arange(3 * BINS - 2) / 3, np.arange(BINS), EDGES),
        *range(46, 91, 2),
    ]
)
# A hazard rate that has fallen by this factor marks a new scale of the law.
_NEW_SCALE = 4.0
# A long draw's hazard keeps this share, since some end early. With less, the weights were no more even.
_LEAST_LONG_FACTOR = 0.4
# So many cells at every tilt fit a CPU's cache.
_BLOCK = 8
_MOST_FACTORS = np.append(1e25, np.full(BINS - 1, 50.0))
# For each bin, how many draws end in it and how much hazard they spend there. Their ratio is the best factor.
Draws = Float[np.ndarray, "2 bins"]


class LawTable:
    """A law or its excess law, on cells in each of which the hazard rises linearly."""

    def __init__(self, law: Distribution, excess: bool) -> None:
        self._knots = knots = tilting.capped(knots_of(law, excess), math.inf)
        low, high = np.interp([1e-15, _HAZARDS[-1]], *knots).clip(1e-15 * float(law.mean))
        values = np.geomspace(low, high, int(2 * math.log(high / low)) + 2)
        hazards = np.union1d(_HAZARDS, np.interp(values, knots.values, knots.hazards))
        hazards = hazards[hazards <= min(knots.hazards[-1], _HAZARDS[-1])]
        self.cells = Knots(hazards, np.interp(hazards, *knots))
        self._cell_count = len(hazards) - 1
        # An excess law may have no mean, so only that of the law itself says what is small.
        mean, small = self.mean_up_to(math.inf), np.interp(1e-14 if excess else 0.01, *knots)
        least, most = 1e-9 / mean, 1e4 / max(min(small, mean), 1e-15 * float(law.mean))
        sizes = np.geomspace(least, most, int(30 * math.log10(most / least)))
        self._tilts = np.concatenate([-sizes[::-1], [0.0], sizes])
        self._log_mgfs: dict[tuple[float, bool], np.ndarray] = {}
        self._is_exponential, self._mean = bool(law._is_memoryless()), float(law.mean)

    def hazard(self, value: Any) -> Any:
        """−log P(X ≥ value)."""
        return np.interp(value * (1 - 1e-6), self._knots.values, self._knots.hazards, right=1e4)

    @property
    def end(self) -> float:
        """The largest value, or one that is as good as never passed."""
        return float(self.cells.values[-1])

    def mean_up_to(self, cap: float) -> float:
        """E min(X, cap)."""
        hazards, values = self.cells
        spans = np.diff(np.minimum(values, cap)) * np.exp(-hazards[:-1]) * special.exprel(-np.diff(hazards))
        return float(min(values[0], cap) + spans.sum())

    @functools.cached_property
    def scales(self) -> list[float]:
        """The values at which the hazard rate has fallen to a new scale, as past each component of a mixture.

        Beyond one, a tilt that suits the values below would make the rare ones above take over.
        """
        # Past any atom at 0, and the first fiftieth of the rest.
        at_zero = self.cells.hazards[self.cells.values <= 0].max(initial=0.0)
        least = max(float(np.interp(at_zero + 0.02, *self.cells)), 1e-300)
        values = least * 1.2 ** np.arange(math.log(max(self.end / least, 1.0), 1.2))
        # Over a whole octave, so that the gaps of a lattice do not count.
        hazards = self.hazard(values)
        rates, found, highest = (self.hazard(2 * values) - hazards) / values, [0.0], 0.0
        for rate, value, hazard in zip(rates.tolist(), (1.3 * values).tolist(), hazards.tolist(), strict=True):
            if rate < highest / _NEW_SCALE and 3 * found[-1] < value and hazard < EDGES[-1]:
                found.append(value)
                highest = rate
            highest = max(highest, rate)
        return found[1:]

    def log_mgf(self, tilt: np.ndarray, cap: float = math.inf, *, kills: bool = False) -> np.ndarray:
        """log E e^(tilt · min(X, cap)), or if the cap `kills`, log E[e^(tilt · X); X ≤ cap]."""
        if self._is_exponential and cap == math.inf:
            return -np.log(self._short_of_pole(tilt))
        if (cap, kills) not in self._log_mgfs:
            # The law must be that of `draws`. With a lower cap, a far atom could look tame and yet take every draw.
            whole = max(int(np.searchsorted(self.cells.values, cap, side="right")) - 1, 0)
            logs = self._log_sums[whole // _BLOCK]
            if whole % _BLOCK:
                logs = np.logaddexp(logs, self._log_block(whole - whole % _BLOCK, whole))
            if whole < self._cell_count:
                hazards, values = (own[whole : whole + 2] for own in self.cells)
                if not (kills and whole and values[0] >= cap):
                    cut = Knots(hazards, np.minimum(values, cap))
                    logs = np.logaddexp(logs, tilting.log_total(cut, self._tilts))
                if not kills:
                    logs = np.logaddexp(logs, self._tilts * cap - hazards[1])
            self._log_mgfs[cap, kills] = logs
        beyond = np.maximum(tilt - self._tilts[-1], 0.0) * min(cap, self.end)
        return np.interp(tilt, self._tilts, self._log_mgfs[cap, kills]) + beyond

    def tilted_mean(self, tilt: np.ndarray, cap: float = math.inf, *, kills: bool = False) -> np.ndarray:
        if self._is_exponential and cap == math.inf:
            return self._mean / self._short_of_pole(tilt)
        step = 0.04 * np.abs(tilt) + self._tilts[len(self._tilts) // 2 + 1] * 1e4
        above, below = (self.log_mgf(tilt + side * step, cap, kills=kills) for side in (1, -1))
        return np.maximum((above - below) / (2 * step), 1e-300)

    def draws(self, tilt: float = 0.0, cap: float = math.inf, *, kills: bool = False, until: float = math.inf) -> Draws:
        """Those of one draw under a tilt. A period is watched only `until` a time."""
        return self._alone.draws([(tilt, cap, kills)], until)[0]

    def draws_between(self, least: float, most: float = math.inf) -> Draws:
        """Those of one draw whose hazard is known to be in this range."""
        return draws_between(min(least, _HAZARDS[-1]), most)

    def long_draws(self, value: float, count: float, tilt: float = 0.0) -> Draws:
        """Those of one of `count` draws that must reach about `value`. A rough search may overrate that.

        Where the other traffic has a `tilt`, the rise may also be slower, and a longer draw gains by it.
        """
        value = min(value, self.end)
        near, there = self.hazard(shorter := 0.7 * value), self.hazard(value)
        least = min(max(near, there - 0.7 / max(count, 1.0)), _HAZARDS[-1])
        gain = tilt * (value - shorter) / max(there - near, 1e-100)
        return draws_between(least, factor=max(1 - gain, _LEAST_LONG_FACTOR))

    def _short_of_pole(self, tilt: np.ndarray) -> np.ndarray:
        """A rare class is tilted to within a tiny share of its pole. The table ends too soon to have one."""
        return np.maximum(1 - tilt * self._mean, 1e-40)

    @functools.cached_property
    def _alone(self) -> "LawTables":
        return LawTables([self])

    @functools.cached_property
    def _log_sums(self) -> np.ndarray:
        """Over the cells before each block."""
        blocks = [self._log_block(end - _BLOCK, end) for end in range(_BLOCK, self._cell_count + 1, _BLOCK)]
        return np.logaddexp.accumulate([np.full(len(self._tilts), -np.inf), *blocks])

    def _log_block(self, first: int, end: int) -> np.ndarray:
        return tilting.log_total(Knots(*(own[first : end + 1] for own in self.cells)), self._tilts)


class LawTables:
    """Several laws with their cells end to end, so that the draws of all take one pass."""

    def __init__(self, tables: Sequence[LawTable]) -> None:
        hazards = [own.cells.hazards for own in tables]
        self._tables, self._laws = tables, np.repeat(np.arange(len(tables)), [len(own) - 1 for own in hazards])
        self._starts = np.concatenate([own[:-1] for own in hazards])
        self._widths = np.concatenate([np.diff(own) for own in hazards])
        self._bins = BINS * self._laws + np.searchsorted(EDGES, self._starts, side="right") - 1

    def draws(self, tilts: Sequence[tuple[float, float, bool]], until: float) -> Float[np.ndarray, "laws 2 bins"]:
        """`LawTable.draws` of each, for its own tilt, its cap and whether that kills."""
        each = [_cell_masses(own, *tilt) for own, tilt in zip(self._tables, tilts, strict=True)]
        (masses, above), reached = np.concatenate(each, axis=1), np.array([own.hazard(until) for own in self._tables])
        spans = np.minimum(np.maximum(reached[self._laws] - self._starts, 0.0), self._widths)
        ends = masses * spans / self._widths
        sums = [np.bincount(self._bins, own, BINS * len(each)) for own in (ends, spans * (above - ends / 2))]
        return np.array(sums).reshape(2, -1, BINS).swapaxes(0, 1)


@functools.lru_cache(maxsize=64)
def table_of(law: Distribution, excess: bool = False) -> LawTable:
    return LawTable(law, excess)


@functools.lru_cache(maxsize=1024)
def _cell_masses(table: LawTable, tilt: float, cap: float, kills: bool) -> Float[np.ndarray, "2 cells"]:
    """Under a tilt, the chance of ending in each cell, and of getting as far as it."""
    hazards, values = table.cells
    logs = tilting.log_masses(Knots(hazards, np.minimum(values, cap)), tilt)
    masses = special.softmax(np.where(kills & (values[:-1] >= cap), -np.inf, logs))
    return np.array([masses, np.cumsum(masses[::-1])[::-1]])


@functools.lru_cache(maxsize=1024)
def draws_between(least: float, most: float = math.inf, factor: float = 1.0) -> Draws:
    """Those of a standard exponential that is known to be in this range, where its hazard has that `factor`."""
    span = max(min(factor * (most - least), 100.0), 1e-30)
    edges = np.append(EDGES, EDGES[-1] + 300)
    inside, mass = np.clip(factor * (edges - least), 0.0, span), -math.expm1(-span)
    ends = np.exp(-inside[:-1]) * -np.expm1(-np.diff(inside)) / mass
    within = ends - np.diff(inside) * math.exp(-span) / mass if span > 1e-4 else ends * span / 2
    return np.array([ends, np.diff(np.minimum(edges, least)) + np.maximum(within, 0.0) / factor])


def factors_for(draws: Float[np.ndarray, "*rows 2 bins"]) -> Float[np.ndarray, "*rows bins"]:
    """The hazard factors nearest to the `draws` in cross-entropy.

    Only the first bin may be cut very short, as for a source that is seldom on and must wake.
    """
    ends, exposure = draws[..., 0, :], draws[..., 1, :]
    return np.divide(ends, exposure, out=np.ones(ends.shape), where=exposure > 1e-100).clip(
        LEAST_FACTOR / 4, _MOST_FACTORS
    )
