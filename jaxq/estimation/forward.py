"""The verb `simulate`: plain forward simulation."""

import dataclasses
import math
import time
from typing import Any

import jax
import numpy as np

from jaxq import progress
from jaxq.errors import InputError
from jaxq.estimation.lindley_runner import LindleyRunner
from jaxq.estimation.link_runner import link_runner
from jaxq.estimation.runner import Runner
from jaxq.estimation.scales import check_scales
from jaxq.estimation.verb import checked_seed
from jaxq.kernels.bits import make_key
from jaxq.kernels.sampler import sampler
from jaxq.machines.hosts import on_every_host
from jaxq.model.base import Number, Whole
from jaxq.model.digest import digest
from jaxq.model.estimate import Estimate, z_score
from jaxq.model.measures import Measure, has_horizon, horizon_of, is_loss, is_strict, level_of, loss_unit
from jaxq.model.questions import check_stable, checked_question
from jaxq.model.queues import LindleyQueue, Link, Queue, SlottedQueue
from jaxq.model.tandem import TandemQueue

_LEAST_EFFECTIVE_PATHS = 30


@dataclasses.dataclass(frozen=True, kw_only=True)
class Simulation(Estimate):
    """The mean over paths with its 95% interval, and in `averages` the time average of each path."""

    averages: np.ndarray = dataclasses.field(repr=False, compare=False)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.averages, dtype=dtype, copy=copy)


def simulate(queue: Queue, measure: Measure, *, paths: int, horizon: float | None = None, seed: int = 0) -> Simulation:
    """Runs `paths` queues forward for `horizon`, a time or a number of steps, and averages `measure` over each.

    The traffic starts in its stationary state and the queue starts empty, so a short horizon reads low. This cannot
    see rare events; `estimate` can, and has no warm-up. A measure `at` a given time needs no `horizon`, and each path
    gives 1 or 0.
    """
    paths, began = Whole(1, 10**8)("paths", paths), time.monotonic()
    with jax.enable_x64(True):
        queue, measure = checked_question(queue, measure)
        if has_horizon(measure) and horizon not in (None, horizon_of(measure)):
            raise InputError("horizon", "it differs from the time that the measure is `at`", "Leave it out")
        horizon = float(horizon_of(measure)) if has_horizon(measure) else horizon
        runner = runner_for(queue, horizon, seed, measure)
        check_stable(queue, measure)
        level = level_of(queue, measure)
        levels = None if is_loss(measure) else runner.ties(measure).boundary(np.atleast_1d(level))
        if levels is not None and is_strict(measure):
            levels[np.atleast_1d(level) >= queue.buffer] = np.inf
        elif levels is not None:
            levels[np.atleast_1d(level) <= 0] = -np.inf
        width, steps = runner.width(paths), 0
        halves, firsts = np.empty((2, paths, np.size(level))), range(0, paths, width)
        topic = digest(queue, measure, paths, horizon, seed, width)
        tiles = on_every_host(topic, lambda first: runner.halves(np.arange(first, first + width), levels), firsts)
        for first, (totals, lane_steps, backlog) in zip(firsts, tiles, strict=True):
            if levels is not None and has_horizon(measure):
                totals = (backlog >= levels[:, None]) * np.reshape(
                    [runner.middle, runner.horizon - runner.middle], (2, 1, 1)
                )
            used = min(width, paths - first)
            halves[:, first : first + used] = totals[..., :used].swapaxes(1, 2)
            steps += int(lane_steps[:used].sum())
            progress.report(f"{first + used:,} of {paths:,} paths")
            if progress.interruption.is_set():
                halves = halves[:, : first + used]
                break
        halves /= runner.horizon * float(loss_unit(queue, measure))
    early, late = halves if np.ndim(level) else halves[..., 0]
    rise = late * runner.middle - early * (runner.horizon - runner.middle)
    return _summary(early + late, rise / runner.horizon, runner.bias, steps, time.monotonic() - began)


def runner_for(queue: Queue, horizon: Any, seed: int, measure: Measure | None) -> Runner:
    key, in_steps = make_key(checked_seed(seed)), isinstance(queue, LindleyQueue | SlottedQueue)
    horizon = (Whole(1, 10**15) if in_steps else Number(above=0))("horizon", horizon)
    check_scales(queue)
    middle = horizon // 2 if in_steps else horizon / 2
    if isinstance(queue, LindleyQueue):
        return LindleyRunner(queue, key, horizon, middle, (sampler(queue.work), sampler(queue.drain)))
    assert isinstance(queue, Link | TandemQueue)
    return link_runner(queue, float(horizon), float(middle), key, measure)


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
