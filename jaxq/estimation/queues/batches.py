"""Runs batches of a walk's paths from a mixture of twists, and weighs the ones that succeed."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxq.errors import InputError
from jaxq.estimation.proposals.mixture import MixtureProposal
from jaxq.estimation.queues.summaries import listed, summarised
from jaxq.estimation.run import OutOfTime
from jaxq.kernels import loop, weighing
from jaxq.kernels.accumulators import Hits
from jaxq.kernels.devices import local_numbers
from jaxq.kernels.queues.augmented import KILLING_JUMP
from jaxq.kernels.twist import Coefficients, coefficient_tables, twist_tables
from jaxq.kernels.walk import Walk

# Steps between two looks at the clock: a few tenths of a second.
_STEPS_PER_CALL = 2e6


class Request(NamedTuple):
    """What batches are wanted for.

    Attributes:
        all_barriers: Those of each level.
        mixture: The proposal.
        sums: An empty accumulator for each level, to get a `Summary`. With None, the `Hits` themselves come back.
        stats: Whether the paths' sufficient statistics are needed.
        allowance: A batch that takes more steps would be refused, so it is given up.
    """

    all_barriers: Sequence[Any]
    mixture: MixtureProposal
    sums: Sequence[Any] | None
    stats: bool
    allowance: float

    def results(self, level: int, hits: Hits, twist: np.ndarray, traits: Callable[..., Any] | None = None) -> list[Any]:
        """For each batch of `hits`, which list every path."""
        if self.sums is None:
            return listed(hits)
        summaries, picked = summarised(self.sums[level], hits, twist, len(self.mixture))
        if traits is None:
            return summaries
        return [own._replace(examples=rows) for own, rows in zip(summaries, np.asarray(traits(picked)), strict=True)]


class Batches(NamedTuple):
    """`drawn` takes so many keys `together`, how many of them are wanted, and what raises if the time is up.

    For each of those it gives the result at each level, and the steps.
    """

    drawn: Callable[[np.ndarray, int, Callable[[], None]], list[tuple[list[Any], int]]]
    together: int = 1


class _Level(NamedTuple):
    """The height at which the paths of each twist have reached it, or −inf, and the range of their lowest points."""

    barriers: Any
    stops: np.ndarray
    coefficients: Coefficients
    deepest: float
    shallowest: float


class _Overfull(Exception):
    """A path needed more clocks than its walk has."""


class WalkBatches:
    """Of a `WalkProblem`."""

    def __init__(self, problem: Any, request: Request) -> None:
        self._problem, self._request, mixture = problem, request, request.mixture
        depth = max(barriers.depth for barriers in request.all_barriers)
        floors = problem.ties.boundary(-np.minimum(mixture.reach[:, 1], depth))
        coefficients = mixture.coefficients(problem.family)
        self._below, self._floors = np.cumsum(mixture.shares)[:-1], np.maximum(floors, -KILLING_JUMP / 2)
        self._tables = jax.device_put(twist_tables(mixture.factors, mixture.params))
        self._levels: list[_Level] = []
        for barriers in request.all_barriers:
            # A twist that would have given a path up could not have drawn it.
            is_due = mixture.reach[:, 0] >= barriers.level
            stops, last = np.where(is_due, problem.stop(barriers.level), -np.inf), self._levels[-1:]
            if last and np.array_equal(is_due, last[0].stops > -np.inf):
                tables = last[0].coefficients
            else:
                tables = coefficient_tables(coefficients[is_due], floors[is_due], problem.walk.rows, len(mixture))
            depths = problem.ties.boundary(-np.array([barriers.depth, barriers.shallowest]))
            self._levels.append(_Level(barriers, stops, jax.device_put(tables), *depths))

    def __call__(self, keys: np.ndarray, wanted: int, check_time: Callable[[], None]) -> list[tuple[list[Any], int]]:
        problem = self._problem
        while True:
            walk = problem.walk
            try:
                return self._weighed(problem.on_device(walk, self._request.all_barriers[-1]), keys, wanted, check_time)
            except _Overfull:
                # The same key gives the same paths, so running out of room biases nothing.
                problem.walk = max(problem.walk, walk.enlarged(), key=lambda walk: walk.clocks)

    def _weighed(self, walk: Walk, keys: np.ndarray, wanted: int, check_time: Callable[[], None]) -> list[Any]:
        """Paths pause at each level, to be weighed there."""
        problem, request = self._problem, self._request
        choices = np.array(
            [self._below.searchsorted(np.random.default_rng(key).random(loop.BATCH), "right") for key in keys]
        )
        twist = choices.ravel().astype(np.int32)
        batch, floor = loop.start(walk, self._tables, keys, twist), self._floors[twist]
        found, last_stops = [], None
        for index, level in enumerate(self._levels):
            if last_stops is None or not np.array_equal(level.stops, last_stops):
                stop, last_stops = level.stops[twist], level.stops
                stop[wanted * loop.BATCH :] = -np.inf
                batch = self._finished(walk, keys, batch, stop, floor, check_time)
                outcome = weighing.outcome(walk, level.coefficients, batch, stop, floor)
            hits = self._hits(level, batch, outcome)
            traits = functools.partial(problem.traits, level.barriers.level, batch, outcome.stats)
            has_modes = level.barriers == problem.all_barriers[-1] and not request.stats
            found.append(request.results(index, hits, choices, traits if has_modes else None))
        steps = np.asarray(_steps(batch)) + loop.BATCH * problem.first_clocks
        return [([results[place] for results in found], int(steps[place])) for place in range(wanted)]

    def _hits(self, level: _Level, batch: loop.Batch, outcome: weighing.Outcome) -> Hits:
        """They list every path, with batches on the first axis."""
        numbers, log_scores = local_numbers(), self._problem.log_score(level.barriers.level, batch)
        lowest, log_density = numbers.asarray(outcome.lowest), numbers.asarray(outcome.log_density)
        is_hit = (lowest >= level.deepest) & (lowest < level.shallowest) & (log_scores > -np.inf)
        log_values = numbers.where(is_hit, log_scores - numbers.where(is_hit, log_density, 0.0), -np.inf)
        if (is_hit & ~numbers.isfinite(log_values)).any():
            cause = "a path's weight is beyond the range of a float"
            raise InputError("queue", cause, "State it in units nearer to 1")
        paths = np.arange(len(lowest)).reshape(-1, loop.BATCH)
        stats = outcome.stats.rows(paths) if self._request.stats else None
        return Hits(loop.BATCH, log_values.reshape(paths.shape), lowest.reshape(paths.shape), stats=stats)

    def _finished(
        self, walk: Walk, keys: np.ndarray, batch: loop.Batch, level: Any, floor: Any, check_time: Callable[[], None]
    ) -> loop.Batch:
        has_left: Any = False
        allowance, steps = self._request.allowance, _STEPS_PER_CALL * len(keys) / jax.local_device_count()
        while not walk.is_overfull(batch.position.walk):
            if local_numbers().asarray(has_left).all():
                return batch
            check_time()
            if allowance < math.inf and _steps(batch)[0] > allowance:
                raise OutOfTime
            batch, has_left, _ = loop.advance(walk, self._tables, keys, batch, level, floor, steps)
        raise _Overfull


def _steps(paths: loop.Batch) -> Any:
    """Of each batch."""
    return local_numbers().asarray(paths.position.steps).reshape(-1, loop.BATCH).sum(1)
