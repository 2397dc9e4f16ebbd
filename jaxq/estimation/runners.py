"""Drives the forward kernel of each kind of queue."""

import abc
import dataclasses
from typing import Any

import numpy as np

from jaxq.errors import InputError
from jaxq.estimation.lindley import lindley_ties
from jaxq.estimation.on_off import fluid_ties
from jaxq.estimation.problem import Ties
from jaxq.kernels import forward, lindley
from jaxq.kernels.machine import core_count, on_cpu, stop_if_abandoned
from jaxq.kernels.on_off import on_off_walk
from jaxq.kernels.sampler import Sampler, sampler
from jaxq.kernels.walk import Walk
from jaxq.model.base import Number, Whole
from jaxq.model.measures import Measure
from jaxq.model.queues import FluidQueue, LindleyQueue, Queue
from jaxq.model.traffic import on_off_classes

_CPU_LANES = 64
_DEVICE_LANES = 16_384
# Lane-steps times clocks between two chances to stop.
_WORK_PER_CALL = 5e8
_CHUNK = 4096
_MOST_RECORDED = 10_000_000


@dataclasses.dataclass(frozen=True)
class Runner(abc.ABC):
    """Runs paths from an empty queue to the `horizon`, with a pause at its `middle`."""

    queue: Any
    key: np.ndarray
    horizon: Any
    middle: Any

    def width(self, paths: int) -> int:
        """The number of lanes to run at once."""
        return _CPU_LANES if on_cpu() else _DEVICE_LANES

    @abc.abstractmethod
    def ties(self, measure: Measure) -> Ties: ...

    @abc.abstractmethod
    def halves(self, path: np.ndarray, levels: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The loss, or the time above each level, before and after the middle: (2, levels, lanes). And the steps."""

    @abc.abstractmethod
    def record(self) -> list[np.ndarray]:
        """The time, backlog, rate and loss along path 0."""


@dataclasses.dataclass(frozen=True)
class _FluidRunner(Runner):
    walk: Walk

    def ties(self, measure: Measure) -> Ties:
        return fluid_ties(self.queue, measure)

    def halves(self, path: np.ndarray, levels: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        lanes, totals = forward.start(self.walk, self.key, path, totals=np.size(levels)), []  # type: ignore[arg-type]
        most_steps = _WORK_PER_CALL / len(path) / (self.walk.clocks + 50)
        for until in (self.middle, self.horizon):
            while np.asarray(lanes.time).min() < until:
                stop_if_abandoned()
                lanes = forward.advance(self.walk, self.key, path, lanes, self.queue.buffer, levels, until, most_steps)
            totals.append(np.asarray(lanes.total))
        return np.diff(totals, axis=0, prepend=0.0), np.asarray(lanes.steps)

    def record(self) -> list[np.ndarray]:
        path = np.arange(1)
        lanes = forward.start(self.walk, self.key, path, totals=1)
        logs: list[np.ndarray] = []
        while np.asarray(lanes.time)[0] < self.horizon:
            _check_length(len(logs) * _CHUNK)
            lanes, log = forward.logged(self.walk, self.key, path, lanes, self.queue.buffer, self.horizon, steps=_CHUNK)
            logs.append(np.array(log)[..., 0])
        time, slope, backlog, lost = np.concatenate(logs, axis=1)
        count = int(np.argmax(time >= self.horizon)) + 1
        time, backlog, lost = (np.append(0.0, part[:count]) for part in (time, backlog, lost))
        slope = np.append(slope[:count], slope[count - 1])

        # Where the buffer fills or empties between two events, that moment gets a point of its own.
        rise = np.diff(backlog)
        moving = np.divide(rise, slope[:-1], out=np.zeros_like(rise), where=rise != 0)
        at = np.flatnonzero((moving > 0) & (moving < np.diff(time) * (1 - 1e-9)))
        rate = slope + self.queue.capacity
        pairs = ((time, time[at] + moving[at]), (backlog, backlog[at + 1]), (rate, rate[at]), (lost, lost[at]))
        return [np.insert(part, at + 1, added) for part, added in pairs]


@dataclasses.dataclass(frozen=True)
class _LindleyRunner(Runner):
    laws: tuple[Sampler, Sampler]

    def width(self, paths: int) -> int:
        # A short path costs less than a call, so with many paths one call runs a row of tiles.
        tiles = 32 if on_cpu() and paths >= 128 * _CPU_LANES * core_count() else 1
        return tiles * super().width(paths)

    def ties(self, measure: Measure) -> Ties:
        return lindley_ties(self.queue, measure)

    def halves(self, path: np.ndarray, levels: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        tiles = path.reshape(-1, super().width(len(path)))
        lanes, totals = lindley.empty(tiles, np.size(levels)), []  # type: ignore[arg-type]
        chunk = int(_WORK_PER_CALL / 10 / len(path))
        for start, end in ((0, self.middle), (self.middle, self.horizon)):
            for first in range(start, end, chunk):
                stop_if_abandoned()
                steps = np.array([first, min(first + chunk, end)])
                lanes = lindley.advance(self.laws, self.key, tiles, lanes, self.queue.buffer, levels, steps)
                lanes.total.block_until_ready()
            totals.append(np.concatenate(np.asarray(lanes.total), axis=-1))
        return np.diff(totals, axis=0, prepend=0.0), np.full(len(path), self.horizon)

    def record(self) -> list[np.ndarray]:
        _check_length(self.horizon)
        lanes, logs = lindley.Lanes(np.zeros(1), np.zeros((1, 1))), []
        for first in range(0, self.horizon + 1, _CHUNK):
            lanes, (work, after) = lindley.logged(
                self.laws, self.key, np.arange(1), lanes, self.queue.buffer, first, _CHUNK
            )
            logs.append([np.ravel(np.asarray(part, float)) for part in (work, *after)])
        work, backlog, lost = np.concatenate(logs, axis=1)[:, : self.horizon + 1]
        return [np.arange(self.horizon + 1.0), np.append(0.0, backlog[:-1]), work, np.append(0.0, lost[:-1])]


def runner_for(queue: Queue, horizon: Any, key: np.ndarray) -> Runner:
    if isinstance(queue, LindleyQueue):
        steps = Whole(1, 10**15)("horizon", horizon)
        return _LindleyRunner(queue, key, steps, steps // 2, (sampler(queue.work), sampler(queue.drain)))
    assert isinstance(queue, FluidQueue)
    duration = Number(above=0)("horizon", horizon)
    if not on_off_classes(queue.traffic):
        raise InputError("traffic", "nothing in it is random, so there is nothing to simulate", "Use estimate")
    return _FluidRunner(queue, key, duration, duration / 2, on_off_walk(queue))


def _check_length(events: int) -> None:
    if events > _MOST_RECORDED:
        raise InputError("horizon", f"the path has more than {_MOST_RECORDED:,} events", "Shorten it, or use simulate")
