"""Draws batches of paths from a mixture of twists, on every core, and weighs the ones that succeed."""

import dataclasses
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxq.estimation.problem import Corridor, Problem
from jaxq.estimation.twists import Twists, log_sum
from jaxq.kernels import passage
from jaxq.kernels.bits import make_key
from jaxq.kernels.machine import on_every_core, stop_if_abandoned
from jaxq.kernels.twist import TwistTables, twist_tables
from jaxq.kernels.walk import Walk

# Work between two looks at the clock, in steps times clocks: about a tenth of a second.
_WORK_PER_CALL = 1e8


class OutOfTime(Exception):
    """The time budget is spent."""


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

    log_values: np.ndarray
    lowest: np.ndarray
    features: np.ndarray | None = None


def sample(
    problem: Problem, corridors: Sequence[Corridor], twists: Twists, batches: int, run: Run, *, features: bool = False
) -> Iterator[list[Hits]]:
    """Batches in a fixed order. One counts only if all its paths finish: it is the long ones that overflow."""
    tables = jax.device_put(twist_tables(twists.factors, twists.chances))
    keys = (run.fresh_key() for _ in range(batches))
    for hits, steps in on_every_core(lambda key: _batch(problem, corridors, twists, tables, key, run, features), keys):
        run.steps += steps
        yield hits


def _batch(
    problem: Problem,
    corridors: Sequence[Corridor],
    twists: Twists,
    tables: TwistTables,
    key: np.ndarray,
    run: Run,
    with_features: bool,
) -> tuple[list[Hits], int]:
    """Paths pause at each level in turn, to be weighed as they stand there."""
    run.check_time()
    walk, coefficients = problem.walk, twists.coefficients(problem.coins)
    twist = np.random.default_rng(key).choice(len(twists), passage.BATCH, p=twists.shares).astype(np.int32)
    twist_floors = problem.ties.boundary(-np.minimum(twists.reach[:, 1], max(corridor.depth for corridor in corridors)))
    batch, floor, found, last_stop = passage.start(walk, tables, key, twist), twist_floors[twist], [], None
    for corridor in corridors:
        goes_as_high = twists.reach[:, 0] >= corridor.level
        if (stop := problem.stop(corridor.level)) != last_stop:
            level, last_stop = np.where(goes_as_high[twist], stop, -np.inf), stop
            batch = _finish(walk, tables, key, batch, level, floor, run)
            outcome = passage.outcome(walk, batch, level, floor)
        lowest, log_scores = np.asarray(batch.position.lowest), problem.log_score(corridor.level, batch)
        deepest, shallowest = problem.ties.boundary(-np.array([corridor.depth, corridor.shallowest]))
        is_hit = np.asarray(outcome.reached) & goes_as_high[twist] & (lowest >= deepest) & (lowest < shallowest)
        hits = np.flatnonzero(is_hit & (log_scores > -np.inf))
        # A twist that would have given this path up could not have drawn it.
        could_draw = goes_as_high & (lowest[hits, None] >= twist_floors)
        log_ratios = np.where(could_draw, outcome.features.times(coefficients, hits), -np.inf)
        rows = outcome.features.rows(hits) if with_features else None
        found.append(Hits(log_scores[hits] - log_sum(log_ratios), lowest[hits], rows))
    return found, int(np.asarray(batch.position.steps).sum()) + passage.BATCH * max(walk.clocks, 1)


def _finish(
    walk: Walk,
    tables: TwistTables,
    key: np.ndarray,
    batch: passage.Batch,
    level: np.ndarray,
    floor: np.ndarray,
    run: Run,
) -> passage.Batch:
    while True:
        run.check_time()
        stop_if_abandoned()
        batch, finished = passage.advance(walk, tables, key, batch, level, floor, _WORK_PER_CALL / (walk.clocks + 50))
        if finished:
            return batch
