"""The exit problem of a link with many sources, on a grid of times.

A path is drawn under the tilt e^(θ · S(T)) of one window T, with the θ of Chernoff's bound, and is weighed against
the mixture of all the windows (Sadowsky and Bucklew, 1990). A path that overflows is then likely under the tilt of the
moment at which it does, however it got there, so no mode can be missed.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jaxq.estimation.proposals.mixture import MixtureProposal, log_sum, untwisted
from jaxq.estimation.queues.batches import Batches, Request
from jaxq.estimation.queues.problem import Problem
from jaxq.estimation.sources.cohorts import Cohorts, draws_for
from jaxq.kernels import cohorts
from jaxq.kernels.accumulators import Hits
from jaxq.kernels.bits import make_key
from jaxq.kernels.loop import BATCH

WINDOWS = 32
# Chernoff's bound overrates the windows unevenly, so shares go with this power of it.
_FLATTENING = 0.8
# The share of the correction of the exponent that is allowed for as an error.
_OF_EXPONENT = 1 / 8
# Likewise for the barriers. Against exact answers, theirs overshoots by up to 0.7 of itself for a probability, and by
# less than half of that for a loss.
_OF_MARGIN = 0.7
# If the rate changes in a cell by a variance v, a peak of S is on average this times √v · cell beyond the grid's. It is
# measured on integrated Brownian motion, and is the counterpart of Siegmund's 0.583 for a random walk.
_PEAK = 0.10
# A path that starts at its floor is wrongly kept by up to this times (first cell / the rate's own time)^(3/4).
_AT_FLOOR = 3.0


class Grid(NamedTuple):
    """Cells are narrowest at first, where S is near its floor. Past the `scale` they grow in proportion to the time."""

    scale: float
    end: float
    ticks: int

    @property
    def times(self) -> Float[np.ndarray, " ticks+1"]:
        places = np.linspace(0, math.asinh(math.sqrt(self.end / self.scale)), self.ticks + 1)
        shape = np.sinh(places) ** 2 * np.tanh(3 * places)
        return self.end * shape / shape[-1]

    def windows_from(self, time: float) -> Int[np.ndarray, " windows"]:
        """Even ticks, so that a grid of half as many has them too."""
        first = min(max(int(np.searchsorted(self.times, time)) // 2, 1), self.ticks // 2)
        return 2 * np.linspace(first, self.ticks // 2, WINDOWS).round().astype(int)


@dataclasses.dataclass(kw_only=True)
class GridProblem(Problem):
    """For one level. S rises with the `classes` of bursts, and falls at the rate `drain`.

    A loss is scored by the rate of overflow at time 0, times e^`log_factor`. That is None for a probability.
    Packets beside the bursts count by their mean, and by a correction for the variance of their `noise`.
    """

    stored_as = "GridProblem"

    classes: tuple[Any, ...]
    drain: float
    noise: float
    log_factor: float | None
    grid: Grid
    windows: Int[np.ndarray, " windows"]

    @property
    def times(self) -> Float[np.ndarray, " windows"]:
        return self.grid.times[self.windows]

    @functools.cached_property
    def exponents(self) -> Float[np.ndarray, " windows"]:
        """The log of Chernoff's bound."""
        return self._log_mgf - self._theta * self._needed

    @property
    def bias(self) -> float:
        """The relative error to allow for: what the corrections leave."""
        (correction, rougher), (level, depth, _) = self._corrections, self.all_barriers[0]
        # What the exponent gains in proportion, the factor before it gains at most.
        errors = abs(correction) / max(-self.exponents.max() / 2, 1 / _OF_EXPONENT) + abs(correction - rougher) / 4
        errors += self._of_noise / 2
        errors += _OF_MARGIN / (1 if self.log_factor is None else 2) * self._theta * self._margins[self.windows - 1]
        # Where overflow is common, θ is 0, and it is the width of the buffer that a margin changes.
        errors += np.interp(self.grid.scale, self.grid.times[1:], self._margins) / (level + depth or math.inf)
        if self.log_factor is None and depth * self._theta[self.exponents.argmax()] < 1:
            shortest = np.minimum(self.times, min(float(own._burst_time) for own in self.classes))
            errors += _AT_FLOOR * (self.grid.times[1] / shortest) ** 0.75
        return float(special.softmax(self.exponents) @ errors)

    def nominal(self) -> MixtureProposal:
        return untwisted(0, self.family)

    def batches(self, request: Request) -> Batches:
        steps = BATCH * round(sum(draws_for(own, self.grid.ticks) for own in self.classes))
        # They are made once, and not in each thread.
        tables, correction = self._tables, self._corrections[0] + self._of_noise

        def drawn(keys: np.ndarray, wanted: int, check_time: Callable[[], None]) -> list[tuple[list[Any], int]]:
            check_time()
            return [(request.results(0, self._batch(keys[0], tables, correction), np.zeros((1, BATCH), int)), steps)]

        return Batches(drawn)

    def _batch(self, key: np.ndarray, tables: list[cohorts.CohortTables], correction: np.ndarray) -> Hits:
        (level, depth, _), shares = self.all_barriers[0], special.softmax(_FLATTENING * self.exponents)
        tilt = np.random.default_rng(key).choice(WINDOWS, BATCH, p=shares).astype(np.int32)
        paths = np.arange(BATCH, dtype=np.int32)
        if depth < level:
            # Most paths fall through a near floor early on. The others are drawn again, from the same random numbers.
            early = self._passage(key, tables, paths, tilt, self.grid.ticks // 3)
            paths = paths[early.is_inside | (early.time < math.inf)]
        time, _, slope, heights = self._passage(key, tables, paths, tilt, self.grid.ticks)
        hits = np.flatnonzero((time < math.inf) & ((slope > 0) | (self.log_factor is None)))
        work = heights[self.windows - 1][:, hits].T + self.drain * self.times
        log_values = np.interp(time[hits], self.times, correction)
        log_values -= log_sum(np.log(shares + 1e-300) + self._theta * work - self._log_mgf)
        if self.log_factor is not None:
            log_values += self.log_factor + np.log(slope[hits])
        every = np.full((1, BATCH), -np.inf)
        every[0, paths[hits]] = log_values
        return Hits(BATCH, every, np.zeros((1, BATCH)))

    def _passage(self, key: np.ndarray, tables: list[Any], paths: np.ndarray, tilt: np.ndarray, ticks: int) -> Any:
        lanes, (level, depth, _) = np.pad(paths, (0, BATCH - len(paths))), self.all_barriers[0]
        counts = [
            cohorts.active_counts(own, make_key(*key.tolist(), place), lanes, tilt[lanes], len(paths), np.int32(ticks))
            for place, own in enumerate(tables)
        ]
        spare, rates = (0, len(counts[0]) - 1 - ticks), np.array([own.rate for own in self._cohorts])
        cells = np.pad(self.grid.times[: ticks + 1], spare, "edge"), np.pad(self._margins[:ticks], spare)
        found = cohorts.passage(counts, rates, self.drain, *cells, *self.ties.boundary(np.array([level, -depth])))
        return cohorts.Passage(*(np.asarray(own)[..., : len(paths)] for own in found))

    @functools.cached_property
    def _cohorts(self) -> list[Cohorts]:
        return [Cohorts(own, self.grid.times) for own in self.classes]

    @property
    def _needed(self) -> Float[np.ndarray, " windows"]:
        return self.all_barriers[0].level + self.drain * self.times

    @functools.cached_property
    def _theta(self) -> Float[np.ndarray, " windows"]:
        """To 3%, which costs next to no variance. It stays low enough that e^(θ · work) of one source is a float."""
        most, headroom = (
            max(own.rate for own in self._cohorts),
            self.drain - float(sum(own.mean_rate for own in self.classes)),
        )
        theta = 3 / (self.all_barriers[0].level + (abs(headroom) + most) * self.times)
        largest, reach = 100 * theta, math.log(100)
        for _ in range(4):
            tried = np.minimum(theta * np.exp(np.linspace(-reach, reach, 7))[:, None], largest)
            weights = _weights(self.grid, np.tile(self.windows, len(tried)), tried.ravel())
            log_mgf = np.sum([own.log_mgf(weights) for own in self._cohorts], axis=0)
            exponents = log_mgf.reshape(tried.shape) - tried * self._needed
            theta, reach = tried[exponents.argmin(0), np.arange(WINDOWS)], reach / 3
        return theta

    @functools.cached_property
    def _log_mgf(self) -> Float[np.ndarray, " windows"]:
        weights = _weights(self.grid, self.windows, self._theta)
        return np.sum([own.log_mgf(weights) for own in self._cohorts], axis=0)

    @functools.cached_property
    def _corrections(self) -> tuple[np.ndarray, np.ndarray]:
        """What log E e^(θ · work) lacks on this grid, by Richardson's extrapolation from a finer and a coarser one."""

        def change(factor: float) -> np.ndarray:
            grid = self.grid._replace(ticks=round(factor * self.grid.ticks))
            weights = _weights(grid, (factor * self.windows).astype(int), self._theta)
            return sum(Cohorts(own, grid.times).log_mgf(weights) for own in self.classes) - self._log_mgf

        return 4 / 3 * change(2), -change(0.5) / 3

    @property
    def _of_noise(self) -> Float[np.ndarray, " windows"]:
        return self.noise * self._theta**2 * self.times / 2

    @functools.cached_property
    def _margins(self) -> Float[np.ndarray, " ticks"]:
        """The continuity correction of each cell."""
        return _PEAK * np.sqrt(sum(own.wander for own in self._cohorts)) * np.diff(self.grid.times)

    @functools.cached_property
    def _tables(self) -> list[cohorts.CohortTables]:
        # Few sizes, so that similar questions share their compiled kernels.
        room, weights = max(1 << self.grid.ticks.bit_length(), 128), _weights(self.grid, self.windows, self._theta)
        return jax.device_put([own.tables(weights, room) for own in self._cohorts])


def _weights(grid: Grid, windows: np.ndarray, theta: np.ndarray) -> Float[np.ndarray, "ticks+1 tilts"]:
    """θ times the weights of the trapezoid rule, up to each window."""
    halves = np.diff(grid.times)[:, None] / 2 * (np.arange(grid.ticks)[:, None] < windows) * theta
    return np.pad(halves, ((0, 1), (0, 0))) + np.pad(halves, ((1, 0), (0, 0)))
