"""The verbs `simulate` and `sample_path`: plain forward simulation."""

import dataclasses
import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxq import progress
from jaxq.errors import InputError
from jaxq.estimation.api import checked_seed
from jaxq.estimation.queues.runner import Runner
from jaxq.estimation.scales import check_scales
from jaxq.estimation.specs import queue_spec
from jaxq.kernels.bits import make_key
from jaxq.machines import executors
from jaxq.machines.work import Job, done_in_order
from jaxq.model import (
    Estimate,
    Measure,
    Number,
    Queue,
    Whole,
    check_stable,
    checked_question,
    checked_queue,
    digest,
    in_its_units,
    z_score,
)

_LEAST_EFFECTIVE_PATHS = 30


@dataclasses.dataclass(frozen=True, kw_only=True)
class Simulation(Estimate):
    """The mean over paths with its 95% interval, in the fields of an `Estimate`.

    Attributes:
        averages: The time average of each path. NumPy takes the result as this array.

    Example:
        >>> import jaxq as jq
        >>> waits = jq.LindleyQueue(work=jq.Exponential(mean=1), drain=jq.Exponential(mean=2))
        >>> jq.simulate(waits, jq.Tail(2), paths=64, horizon=1000).averages.shape
        (64,)
    """

    averages: np.ndarray = dataclasses.field(repr=False, compare=False)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.averages, dtype=dtype, copy=copy)


@in_its_units
def simulate(
    queue: Queue, measure: Measure, *, paths: int, horizon: float | None = None, seed: int = 0, executor: Any = None
) -> Simulation:
    """Runs queues forward with no change of measure, and averages `measure` over each.

    The traffic starts in its stationary state and the queue starts empty, so a short horizon reads low. This cannot
    see rare events; `estimate` can, and has no warm-up.

    Args:
        queue: The queue.
        measure: What to average. With one `at` a given time, each path gives 1 or 0.
        paths: How many independent queues to run.
        horizon: How long each runs: a time, or a number of steps. A measure `at` a given time needs none.
        seed: The same seed gives the same paths.
        executor: Where the paths run: a `concurrent.futures.Executor` or a Dask `Client`. By default, in this process.

    Returns:
        Their mean with its interval, and the average of each.

    Raises:
        InputError: If nothing in the queue is random, or it has no steady state.

    Example:
        >>> import jaxq as jq
        >>> waits = jq.LindleyQueue(work=jq.Exponential(mean=1), drain=jq.Exponential(mean=2))
        >>> print(f"{jq.simulate(waits, jq.Tail(0), paths=64, horizon=10_000).value:.1f}")
        0.5
    """
    paths, began = Whole(1, 10**8)("paths", paths), time.monotonic()
    with jax.enable_x64(True), executors.using(executor):
        queue, measure = checked_question(queue, measure)
        if measure._has_horizon and horizon not in (None, measure._horizon):
            raise InputError("horizon", "it differs from the time that the measure is `at`", "Leave it out")
        horizon = float(measure._horizon) if measure._has_horizon else horizon
        runner = runner_for(queue, horizon, seed, measure)
        check_stable(queue, measure)
        level = measure._level(queue)
        levels = None if measure._is_loss else runner.ties(measure).boundary(np.atleast_1d(level))
        if levels is not None and measure._is_strict:
            levels[np.atleast_1d(level) >= queue.buffer] = np.inf
        elif levels is not None:
            levels[np.atleast_1d(level) <= 0] = -np.inf
        width, steps = runner.width(paths), 0
        halves, firsts = np.empty((2, paths, np.size(level))), range(0, paths, width)
        topic = digest(queue, measure, paths, horizon, seed, width)
        tiles, done = done_in_order(topic, _Tiles(runner, width, levels), range(len(firsts))), 0
        for first, (totals, lane_steps, backlog) in zip(firsts, tiles, strict=False):
            if levels is not None and measure._has_horizon:
                totals = (backlog >= levels[:, None]) * np.reshape(
                    [runner.middle, runner.horizon - runner.middle], (2, 1, 1)
                )
            used = min(width, paths - first)
            halves[:, first : first + used] = totals[..., :used].swapaxes(1, 2)
            steps += int(lane_steps[:used].sum())
            progress.report(f"{(done := first + used):,} of {paths:,} paths")
            if progress.interruption.is_set():
                break
        halves = halves[:, :done]
        halves /= runner.horizon * float(measure._unit(queue))
    early, late = halves if np.ndim(level) else halves[..., 0]
    rise = late * runner.middle - early * (runner.horizon - runner.middle)
    return _summary(early + late, rise / runner.horizon, runner.bias, steps, time.monotonic() - began)._of(measure)


@dataclasses.dataclass
class _Tiles(Job):
    runner: Runner
    width: int
    levels: np.ndarray | None

    def __call__(self, numbers: Sequence[int]) -> list[Any]:
        return [self.runner.halves(own * self.width + np.arange(self.width), self.levels) for own in numbers]


def runner_for(queue: Queue, horizon: Any, seed: int, measure: Measure | None) -> Runner:
    key, in_steps = make_key(checked_seed(seed)), queue._in_steps
    horizon = (Whole(1, 10**15) if in_steps else Number(above=0))("horizon", horizon)
    check_scales(queue)
    return queue_spec(queue, measure).forward(key, horizon, horizon // 2 if in_steps else horizon / 2)


def _summary(averages: np.ndarray, rise: np.ndarray, bias: float, steps: int, seconds: float) -> Simulation:
    """`rise` is how much more each path saw in the second part of the horizon than in the first."""
    paths, value = len(averages), averages.mean(0)

    def std_error_of(samples: np.ndarray) -> Any:
        return samples.std(0, ddof=1) / math.sqrt(paths) if paths > 1 else value + math.inf

    notes = []
    if not np.all(value) or np.any(np.square(averages / value).sum(0) * _LEAST_EFFECTIVE_PATHS > paths**2):
        notes.append("Too few paths saw the event for the interval to mean much. Add paths, or use estimate.")
    elif np.any(rise.mean(0) > 3 * std_error_of(rise) + 1e-12 * value):
        notes.append("The queue was still filling from its empty start. Lengthen the horizon, or use estimate.")
    std_error = np.hypot(std_error_of(averages), bias * value)
    return Simulation(
        value=value,
        low=np.maximum(value - z_score(0.95) * std_error, 0.0),
        high=value + z_score(0.95) * std_error,
        std_error=std_error,
        reliable=not notes,
        notes=tuple(notes),
        method="forward",
        paths=paths,
        steps=steps,
        seconds=seconds,
        averages=averages,
    )


class SamplePath(NamedTuple):
    """Arrays of one length. For a fluid queue, straight lines between their points are exact.

    Attributes:
        time: From 0 to the horizon: each step, or each moment at which the input changes or the buffer fills or
            empties. A jump has a point before it and one after it. With Brownian or stable input only the points
            themselves are exact.
        backlog: The work in the buffer. For a tandem it has a column for each node.
        rate: The input rate from this moment to the next, apart from jumps and noise; or the work of the next step.
            It includes how far a capacity that varies is below its peak.
        lost: The work lost so far.

    For a pool, each point is an arrival: `backlog` is the wait before it, `rate` its work, and `lost` counts jobs.

    Example:
        >>> import jaxq as jq
        >>> waits = jq.LindleyQueue(work=jq.Exponential(mean=1), drain=jq.Exponential(mean=2))
        >>> path = jq.sample_path(waits, horizon=100)
        >>> print(path.time[-1], path.lost[-1])
        100.0 0.0
    """

    time: np.ndarray
    backlog: np.ndarray
    rate: np.ndarray
    lost: np.ndarray


@in_its_units
def sample_path(queue: Queue, *, horizon: float, seed: int = 0) -> SamplePath:
    """Runs the queue from empty for `horizon`. It is the first path of `simulate` with the same seed.

    For Brownian or stable input that need not be so, because the steps depend on the level asked about.

    Args:
        queue: The queue.
        horizon: A time, or a number of steps.
        seed: The same seed gives the same path.

    Returns:
        The time, backlog, input rate and loss at each point.

    Raises:
        InputError: If nothing in the queue is random, or the path has over 10 million events.

    Example:
        >>> import jaxq as jq
        >>> waits = jq.LindleyQueue(work=jq.Exponential(mean=1), drain=jq.Exponential(mean=2))
        >>> path = jq.sample_path(waits, horizon=100)
        >>> print(len(path.backlog), path.backlog[0])
        101 0.0
    """
    with jax.enable_x64(True):
        return SamplePath(*runner_for(checked_queue(queue)._steadied(), horizon, seed, None).record())
