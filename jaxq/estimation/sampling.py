"""Draws batches of paths from a mixture of twists, on every core, and weighs the ones that succeed."""

import dataclasses
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxq.estimation.problem import Corridor, Problem
from jaxq.estimation.twists import Twists, log_sum
from jaxq.kernels import passage
from jaxq.kernels.bits import make_key
from jaxq.kernels.machine import on_every_core, stop_if_abandoned
from jaxq.kernels.twist import Features, TwistTables, twist_tables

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


class Sample(NamedTuple):
    """The features of a batch's paths, those that succeeded, and the log of score times weight for each of these."""

    features: Features
    hits: np.ndarray
    log_values: np.ndarray
    steps: int


def sample(problem: Problem, corridor: Corridor, twists: Twists, batches: int, run: Run) -> Iterator[Sample]:
    """Batches in a fixed order. One counts only if all its paths finish: it is the long ones that overflow."""
    tables = twist_tables(twists.factors, twists.chances, twists.coefficients(problem.coins))
    keys = (run.fresh_key() for _ in range(batches))
    for batch in on_every_core(lambda key: _batch(problem, corridor, twists, tables, key, run), keys):
        run.steps += batch.steps
        yield batch


def _batch(
    problem: Problem, corridor: Corridor, twists: Twists, tables: TwistTables, key: np.ndarray, run: Run
) -> Sample:
    run.check_time()
    walk = problem.walk
    twist = np.random.default_rng(key).choice(len(twists), passage.BATCH, p=twists.shares).astype(np.int32)
    level, floor = (np.full(passage.BATCH, limit) for limit in problem.limits(corridor))
    batch = passage.start(walk, tables, key, twist)
    while True:
        batch, finished = passage.advance(walk, tables, key, batch, level, floor, _WORK_PER_CALL / (walk.clocks + 50))
        if finished:
            break
        run.check_time()
        stop_if_abandoned()
    outcome = passage.outcome(walk, tables, batch, level, floor)
    scores = problem.score(np.asarray(batch.first_slope))
    hits = np.flatnonzero(np.asarray(outcome.reached) & (scores > 0))
    log_values = np.log(scores[hits]) - log_sum(np.asarray(outcome.log_ratios)[hits, : len(twists)])
    steps = int(np.asarray(batch.position.steps).sum()) + passage.BATCH * walk.clocks
    return Sample(outcome.features, hits, log_values, steps)
