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
from jaxq.kernels import loop
from jaxq.kernels.accumulators import Hits
from jaxq.kernels.devices import local_numbers
from jaxq.kernels.queues.augmented import KILLING_JUMP
from jaxq.kernels.twist import coefficient_blocks, twist_tables
from jaxq.kernels.walk import Walk
from jaxq.machines.cores import core_count, is_on_a_core, on_every_core
from jaxq.numerics.compiling import compile_ahead, form_of

# Steps between two looks at the clock: a few tenths of a second.
_STEPS_PER_CALL = 2e6
_compiled: set[Any] = set()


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


class _Overfull(Exception):
    """A path needed more clocks than its walk has."""


class WalkBatches:
    """Of a `WalkProblem`."""

    def __init__(self, problem: Any, request: Request) -> None:
        self._problem, self._request, mixture = problem, request, request.mixture
        self._tables = jax.device_put(twist_tables(mixture.factors, mixture.params))
        self._walks: dict[int, Walk] = {}
        depth = max(barriers.depth for barriers in request.all_barriers)
        self._floors = problem.ties.boundary(-np.minimum(mixture.reach[:, 1], depth))
        # A twist that would have given a path up could not have drawn it.
        reaching = (mixture.reach[:, 0] >= barriers.level for barriers in request.all_barriers)
        coefficients = mixture.coefficients(problem.family)
        self._blocks = [coefficient_blocks(coefficients[own], self._floors[own], problem.walk.rows) for own in reaching]

    def compile(self) -> None:
        """The kernels would otherwise compile one after another, each when the one before has run."""
        walk, keys, twist = (
            self._on_device(self._problem.walk),
            np.zeros((1, 2), np.uint32),
            np.zeros(loop.BATCH, np.int32),
        )
        if (form := form_of((walk, self._tables))) in _compiled or core_count() == 1 or is_on_a_core():
            return
        batch, bound = jax.eval_shape(loop.start, walk, self._tables, keys, twist), np.zeros(loop.BATCH)
        calls: list[tuple[Any, ...]] = [
            (loop.advance, walk, self._tables, keys, batch, bound, bound, _STEPS_PER_CALL),
            (loop.start, walk, self._tables, keys, twist),
            (loop.outcome, walk, batch, bound, bound),
        ]
        list(on_every_core(lambda call: compile_ahead(*call), calls))
        _compiled.add(form)

    def __call__(self, keys: np.ndarray, wanted: int, check_time: Callable[[], None]) -> list[tuple[list[Any], int]]:
        problem = self._problem
        while True:
            walk = problem.walk
            try:
                return self._weighed(self._on_device(walk), keys, wanted, check_time)
            except _Overfull:
                # The same key gives the same paths, so running out of room biases nothing.
                problem.walk = max(problem.walk, walk.enlarged(), key=lambda walk: walk.clocks)

    def _on_device(self, walk: Walk) -> Walk:
        if walk.clocks not in self._walks:
            self._walks[walk.clocks] = jax.device_put(self._problem.walk_for(walk, self._request.all_barriers[-1]))
        return self._walks[walk.clocks]

    def _weighed(self, walk: Walk, keys: np.ndarray, wanted: int, check_time: Callable[[], None]) -> list[Any]:
        """Paths pause at each level, to be weighed there."""
        problem, request, mixture, numbers = self._problem, self._request, self._request.mixture, local_numbers()
        below = np.cumsum(mixture.shares)[:-1]
        choices = np.array(
            [np.searchsorted(below, np.random.default_rng(key).random(loop.BATCH), "right") for key in keys]
        )
        twist = choices.ravel().astype(np.int32)
        is_wanted = np.arange(len(twist)) < wanted * loop.BATCH
        batch, floor = loop.start(walk, self._tables, keys, twist), np.maximum(self._floors[twist], -KILLING_JUMP / 2)
        found, last_stop = [], None
        for index, (barriers, blocks) in enumerate(zip(request.all_barriers, self._blocks, strict=True)):
            is_due = (mixture.reach[twist, 0] >= barriers.level) & is_wanted
            if (stop := problem.stop(barriers.level)) != last_stop:
                level, last_stop = np.where(is_due, stop, -np.inf), stop
                batch = self._finished(walk, keys, batch, level, floor, check_time)
                outcome = loop.outcome(walk, batch, level, floor)
            log_density = outcome.stats.log_density(blocks, outcome.lowest)
            lowest, log_scores = numbers.asarray(outcome.lowest), problem.log_score(barriers.level, batch)
            deepest, shallowest = problem.ties.boundary(-np.array([barriers.depth, barriers.shallowest]))
            is_hit = numbers.asarray(outcome.reached) & is_due & (lowest >= floor.clip(deepest)) & (lowest < shallowest)
            is_hit &= log_scores > -np.inf
            log_values = numbers.where(is_hit, log_scores - numbers.where(is_hit, log_density, 0.0), -np.inf)
            if (is_hit & ~numbers.isfinite(log_values)).any():
                cause = "a path's weight is beyond the range of a float"
                raise InputError("queue", cause, "State it in units nearer to 1")
            # What a path that failed has counted may be infinite.
            stats = numbers.where(is_hit[:, None], outcome.stats.rows(), 0.0) if request.stats else None
            parts = jax.tree.map(
                lambda own: own.reshape(*choices.shape, *own.shape[1:]), (log_values, lowest, None, stats)
            )
            traits = functools.partial(problem.traits, barriers.level, batch, outcome.stats)
            has_modes = barriers == problem.all_barriers[-1] and not request.stats
            found.append(request.results(index, Hits(loop.BATCH, *parts), choices, traits if has_modes else None))
        steps = np.asarray(_steps(batch)) + loop.BATCH * problem.first_clocks
        return [([results[place] for results in found], int(steps[place])) for place in range(wanted)]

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
