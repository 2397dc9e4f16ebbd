"""Draws batches of paths from a mixture of twists, on every core, and weighs the ones that succeed."""

import dataclasses
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxq.errors import InputError
from jaxq.estimation.problem import Corridor, Problem
from jaxq.estimation.twists import Twists, log_sum
from jaxq.kernels import passage
from jaxq.kernels.bits import make_key
from jaxq.kernels.course import PLUNGE
from jaxq.kernels.machine import on_every_core, stop_if_abandoned
from jaxq.kernels.twist import TwistTables, twist_tables
from jaxq.kernels.walk import Walk

# Steps between two looks at the clock: a few tenths of a second.
_STEPS_PER_CALL = 2e6


class OutOfTime(Exception):
    """The time budget is spent."""


class _Overfull(Exception):
    """A path needed more clocks than its walk has."""


@dataclasses.dataclass
class Run:
    """The random numbers, the time budget and the count of steps of one estimate."""

    seed: tuple[int, ...]
    deadline: float
    steps: int = 0
    keys_used: int = 0

    def fresh_key(self) -> np.ndarray:
        self.keys_used += 1
        return make_key(*self.seed, self.keys_used)

    def check_time(self) -> None:
        if time.monotonic() > self.deadline:
            raise OutOfTime


class Hits(NamedTuple):
    """The paths that succeeded in one corridor: the log of score times weight, and the lowest height on the way."""

    paths: np.ndarray
    log_values: np.ndarray
    lowest: np.ndarray
    features: np.ndarray | None = None


def sample(
    problem: Problem, corridors: Sequence[Corridor], twists: Twists, batches: int, run: Run, *, features: bool = False
) -> Iterator[list[Hits]]:
    """Batches in a fixed order. One counts only if all its paths finish: it is the long ones that overflow."""
    tables = jax.device_put(twist_tables(twists.factors, twists.settings))

    def in_full(key: np.ndarray) -> tuple[list[Hits], int]:
        while True:
            walk = problem.walk
            try:
                return _batch(
                    problem, problem.walk_for(walk, corridors[-1]), corridors, twists, tables, key, run, features
                )
            except _Overfull:
                # The same key gives the same paths, so running out of room biases nothing.
                problem.walk = max(problem.walk, walk.enlarged(), key=lambda walk: walk.clocks)

    for hits, steps in on_every_core(in_full, (run.fresh_key() for _ in range(batches))):
        run.steps += steps
        yield hits


def _batch(
    problem: Problem,
    walk: Walk,
    corridors: Sequence[Corridor],
    twists: Twists,
    tables: TwistTables,
    key: np.ndarray,
    run: Run,
    with_features: bool,
) -> tuple[list[Hits], int]:
    """Paths pause at each level in turn, to be weighed as they stand there."""
    run.check_time()
    coefficients = twists.coefficients(problem.dials)
    twist = np.random.default_rng(key).choice(len(twists), passage.BATCH, p=twists.shares).astype(np.int32)
    twist_floors = problem.ties.boundary(-np.minimum(twists.reach[:, 1], max(corridor.depth for corridor in corridors)))
    batch, floor = passage.start(walk, tables, key, twist), np.maximum(twist_floors[twist], -PLUNGE / 2)
    found, last_stop = [], None
    for corridor in corridors:
        goes_as_high = twists.reach[:, 0] >= corridor.level
        if (stop := problem.stop(corridor.level)) != last_stop:
            level, last_stop = np.where(goes_as_high[twist], stop, -np.inf), stop
            batch = _finish(walk, tables, key, batch, level, floor, run)
            outcome = passage.outcome(walk, batch, level, floor)
        lowest, log_scores = _lowest_on_the_way(batch.position, stop), problem.log_score(corridor.level, batch)
        deepest, shallowest = problem.ties.boundary(-np.array([corridor.depth, corridor.shallowest]))
        is_hit = (
            np.asarray(outcome.reached) & goes_as_high[twist] & (lowest >= floor.clip(deepest)) & (lowest < shallowest)
        )
        hits = np.flatnonzero(is_hit & (log_scores > -np.inf))
        # A twist that would have given this path up could not have drawn it.
        could_draw = goes_as_high & (lowest[hits, None] >= twist_floors)
        log_ratios = np.where(could_draw, outcome.features.times(coefficients, hits), -np.inf)
        rows = outcome.features.rows(hits) if with_features else None
        if not np.isfinite(log_values := log_scores[hits] - log_sum(log_ratios)).all():
            raise InputError("queue", "a path's weight is beyond the range of a float", "State it in units nearer to 1")
        found.append(Hits(hits, log_values, lowest[hits], rows))
    return found, int(np.asarray(batch.position.steps).sum()) + passage.BATCH * max(walk.clocks, 1)


def _lowest_on_the_way(position: passage.Position, stop: float) -> np.ndarray:
    """A path that has yet to slide up to the level passes through where it stands."""
    lowest, height, peak = (np.asarray(part) for part in (position.lowest, position.height, position.peak))
    return np.where(peak >= stop, lowest, np.minimum(lowest, height))


def _finish(
    walk: Walk,
    tables: TwistTables,
    key: np.ndarray,
    batch: passage.Batch,
    level: np.ndarray,
    floor: np.ndarray,
    run: Run,
) -> passage.Batch:
    finished: Any = False
    while not walk.is_overfull(batch.position.walk):
        if finished:
            return batch
        run.check_time()
        stop_if_abandoned()
        batch, finished = passage.advance(walk, tables, key, batch, level, floor, _STEPS_PER_CALL)
    raise _Overfull
