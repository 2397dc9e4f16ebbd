"""The verb `simulate`: plain forward simulation."""

import dataclasses
import math
import time
from typing import Any

import jax
import numpy as np

from jaxq import progress
from jaxq.errors import InputError
from jaxq.estimation.on_off import smallest_burst
from jaxq.estimation.result import Estimate, z_score
from jaxq.estimation.verb import checked_seed
from jaxq.kernels import forward
from jaxq.kernels.bits import make_key
from jaxq.kernels.machine import on_cpu, on_every_core, stop_if_abandoned
from jaxq.kernels.on_off import on_off_walk
from jaxq.kernels.walk import Walk
from jaxq.model.base import Number, Whole
from jaxq.model.measures import Full, Loss, Measure, checked_question
from jaxq.model.queues import FluidQueue, Queue
from jaxq.model.traffic import on_off_classes

_CPU_LANES = 64
_DEVICE_LANES = 16_384
_WORK_PER_CALL = 1e7
_LEAST_EFFECTIVE_PATHS = 30


@dataclasses.dataclass(frozen=True, kw_only=True)
class Simulation(Estimate):
    """The mean over paths with its 95% interval, and in `averages` the time average of each path."""

    averages: np.ndarray = dataclasses.field(repr=False, compare=False)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.averages, dtype=dtype, copy=copy)


def simulate(queue: Queue, measure: Measure, *, paths: int, horizon: float, seed: int = 0) -> Simulation:
    """Runs `paths` queues forward for the time `horizon`, and averages `measure` over time in each.

    The traffic starts in its stationary state and the queue starts empty, so a short horizon reads low. This cannot
    see rare events; `estimate` can, and has no warm-up.
    """
    paths, horizon = Whole(1, 10**8)("paths", paths), Number(above=0)("horizon", horizon)
    began, key = time.monotonic(), make_key(checked_seed(seed))
    with jax.enable_x64(True):
        queue, measure = checked_question(queue, measure)
        walk, buffer = forward_walk(queue), float(queue.buffer)
        levels = _levels(queue, measure)
        width = _CPU_LANES if on_cpu() else _DEVICE_LANES
        halves, steps = np.empty((2, paths)), 0

        def run(first: int) -> tuple[np.ndarray, np.ndarray]:
            return _halves(walk, key, np.arange(first, first + width), buffer, levels, horizon)

        firsts = range(0, paths, width)
        for first, (totals, lane_steps) in zip(firsts, on_every_core(run, firsts), strict=True):
            used = min(width, paths - first)
            halves[:, first : first + used], steps = totals[:, 0, :used], steps + int(lane_steps[:used].sum())
            progress.report(f"{first + used:,} of {paths:,} paths")
        halves /= horizon / 2 * (float(queue.mean_rate) if isinstance(measure, Loss) else 1.0)
    if isinstance(measure, Full) and measure.within >= buffer:
        halves[:] = 1.0
    return _summary(halves, steps, time.monotonic() - began)


def forward_walk(queue: FluidQueue) -> Walk:
    """The walk of a queue whose input is random."""
    if not on_off_classes(queue.traffic):
        raise InputError("traffic", "nothing in it is random, so there is nothing to simulate", "Use estimate")
    return on_off_walk(queue)


def _levels(queue: FluidQueue, measure: Measure) -> np.ndarray | None:
    if not isinstance(measure, Full):
        return None
    # Just under the level, so that a slope which is 0 but for rounding does not count as leaving it.
    return np.array([queue.buffer - measure.within - 1e-9 * min(smallest_burst(queue), float(queue.buffer))])


def _halves(
    walk: Walk, key: np.ndarray, path: np.ndarray, buffer: float, levels: np.ndarray | None, horizon: float
) -> tuple[np.ndarray, np.ndarray]:
    """The totals of the first and second half of the horizon, and each lane's steps."""
    lanes, totals = forward.start(walk, key, path, totals=1 if levels is None else len(levels)), []
    most_steps = _WORK_PER_CALL / (walk.clocks + 50)
    for until in (horizon / 2, horizon):
        while np.asarray(lanes.time).min() < until:
            stop_if_abandoned()
            lanes = forward.advance(walk, key, path, lanes, buffer, levels, until, most_steps)
        totals.append(np.asarray(lanes.total))
    return np.stack([totals[0], totals[1] - totals[0]]), np.asarray(lanes.steps)


def _summary(halves: np.ndarray, steps: int, seconds: float) -> Simulation:
    averages, rise = halves.mean(0), halves[1] - halves[0]
    paths, value = len(averages), float(averages.mean())
    std_error = float(averages.std(ddof=1)) / math.sqrt(paths) if paths > 1 else math.inf
    notes = []
    if not value or np.square(averages / value).sum() * _LEAST_EFFECTIVE_PATHS > paths**2:
        notes.append("Too few paths saw the event for the interval to mean much. Add paths, or use estimate.")
    elif rise.mean() > 3 * rise.std(ddof=1) / math.sqrt(paths) + 1e-12 * value:
        notes.append("The queue was still filling from its empty start. Lengthen the horizon, or use estimate.")
    reach = z_score(0.95) * std_error
    return Simulation(
        value=value,
        low=max(value - reach, 0.0),
        high=value + reach,
        std_error=std_error,
        reliable=not notes,
        notes=tuple(notes),
        method="forward",
        paths=paths,
        steps=steps,
        seconds=seconds,
        averages=averages,
    )
