"""Draws a problem's batches of paths, wherever the run has its work done."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxq.estimation.proposals.mixture import MixtureProposal
from jaxq.estimation.queues.batches import Batches, Request
from jaxq.estimation.queues.problem import Barriers, Problem
from jaxq.estimation.run import OutOfTime, Run, batch_key
from jaxq.kernels import loop
from jaxq.kernels.accumulators import Hits
from jaxq.machines.cores import is_abandoned
from jaxq.machines.work import Job, done_in_order

# Beside so many steps the cost of a call is small, and longer groups would share out unevenly between the cores.
_STEPS_IN_TURN = 1e6


def sample(
    problem: Problem,
    all_barriers: Sequence[Barriers],
    mixture: MixtureProposal,
    batches: int,
    run: Run,
    *,
    sums: Sequence[Any] | None = None,
    stats: bool = False,
) -> Iterator[list[Any]]:
    """Batches in a fixed order, each with a `Summary` for every level if there are `sums`, and otherwise its `Hits`.

    One counts only if all its paths finish: it is the long ones that overflow.
    """
    run.check_time()
    request = Request(all_barriers, mixture, sums, stats, run.most_steps - run.steps)
    job = _Drawing(problem, request, run.seed, max(int(_STEPS_IN_TURN / run.batch_steps), 1))
    last = run.keys_used + batches
    for result in done_in_order(run.name_for(batches), job, range(run.keys_used, last), run.deadline):
        if result is None or run.steps + result[1] > run.most_steps:
            raise OutOfTime
        run.keys_used, run.steps, run.batch_steps = run.keys_used + 1, run.steps + result[1], result[1]
        yield result[0]
    if run.keys_used < last:
        raise OutOfTime


def pilot_run(problem: Problem, barriers: Barriers, mixture: MixtureProposal, batches: int, run: Run) -> Any:
    """The hits of several batches as one, with their statistics."""
    found: Any = [hits for (hits,) in sample(problem, [barriers], mixture, batches, run, stats=True)]
    log_values, stats = np.concatenate([own.log_values for own in found]), np.concatenate([own.stats for own in found])
    return Hits(batches * loop.BATCH, log_values, stats=stats)


@dataclasses.dataclass
class _Drawing(Job):
    """A batch is a function of the seed and its number. One that is given up is None."""

    problem: Problem
    request: Request
    seed: tuple[int, ...]
    most_in_turn: int

    gives_up = True

    @functools.cached_property
    def _batches(self) -> Batches:
        return self.problem.batches(self.request)

    @property
    def together(self) -> int:
        return self._batches.together

    @property
    def in_turn(self) -> int:
        return min(self._batches.in_turn, self.most_in_turn)

    def __call__(self, numbers: Sequence[int]) -> list[Any]:
        count = len(numbers) + -len(numbers) % self.together
        found: list[Any] = []
        keys = np.array([batch_key(self.seed, numbers[0] + place) for place in range(count)])
        with contextlib.suppress(OutOfTime):
            _check_time()
            # What is finished in time is kept.
            found.extend(self._batches.drawn(keys, len(numbers), _check_time))
        return found + [None] * (len(numbers) - len(found))


def _check_time() -> None:
    if is_abandoned():
        raise OutOfTime
