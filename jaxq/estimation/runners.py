"""Drives the forward kernel of each kind of queue."""

import abc
import dataclasses
from typing import Any

import numpy as np

from jaxq.errors import InputError
from jaxq.estimation.lindley import lindley_ties
from jaxq.estimation.link import link_ties
from jaxq.estimation.problem import Ties
from jaxq.estimation.streams import streams_of
from jaxq.kernels import forward, lindley
from jaxq.kernels.link import LinkWalk, link_walk
from jaxq.kernels.machine import core_count, on_cpu, stop_if_abandoned
from jaxq.kernels.sampler import Sampler, sampler
from jaxq.model.base import Number, Whole
from jaxq.model.measures import Measure
from jaxq.model.queues import LindleyQueue, Link, Queue, SlottedQueue, trace_of
from jaxq.model.traffic import random_parts

_CPU_LANES = 64
_DEVICE_LANES = 16_384
# Lane-steps between two chances to stop.
_STEPS_PER_CALL = 1e7
_CHUNK = 4096
_MOST_RECORDED = 10_000_000


@dataclasses.dataclass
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


@dataclasses.dataclass
class _LinkRunner(Runner):
    """A run that outgrows the walk is made again on a larger one, from the same random numbers."""

    walk: LinkWalk

    def ties(self, measure: Measure) -> Ties:
        return link_ties(self.queue, measure)

    def halves(self, path: np.ndarray, levels: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        walk, totals = self.walk, []
        lanes = forward.start(walk, self.key, path, totals=np.size(levels))  # type: ignore[arg-type]
        for until in (self.middle, self.horizon):
            while np.asarray(lanes.time).min() < until:
                stop_if_abandoned()
                lanes = forward.advance(
                    walk, self.key, path, lanes, self.queue.buffer, levels, until, _STEPS_PER_CALL / len(path)
                )
                if walk.is_overfull(lanes.walk):
                    self.walk = walk.enlarged()
                    return self.halves(path, levels)
            totals.append(np.asarray(lanes.total))
        return np.diff(totals, axis=0, prepend=0.0), np.asarray(lanes.steps)

    def record(self) -> list[np.ndarray]:
        path = np.arange(1)
        lanes = forward.start(self.walk, self.key, path, totals=1)
        logs: list[np.ndarray] = []
        while np.asarray(lanes.time)[0] < self.horizon:
            _check_length(len(logs) * _CHUNK)
            lanes, log = forward.logged(self.walk, self.key, path, lanes, self.queue.buffer, self.horizon, steps=_CHUNK)
            if self.walk.is_overfull(lanes.walk):
                self.walk = self.walk.enlarged()
                return self.record()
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
        corners = [np.insert(part, at + 1, added) for part, added in pairs]
        return self._by_slot(*corners) if self.walk.is_slotted else corners

    def _by_slot(self, time: np.ndarray, backlog: np.ndarray, rate: np.ndarray, lost: np.ndarray) -> list[np.ndarray]:
        _check_length(self.horizon)
        slots = np.arange(self.horizon + 1.0)
        rates = rate[np.searchsorted(time, slots, side="right") - 1]
        return [slots, np.interp(slots, time, backlog), rates, np.interp(slots, time, lost)]


@dataclasses.dataclass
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
        chunk = int(5 * _STEPS_PER_CALL / len(path))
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
    if isinstance(queue, LindleyQueue | SlottedQueue):
        horizon = Whole(1, 10**15)("horizon", horizon)
        middle = horizon // 2
    else:
        horizon = Number(above=0)("horizon", horizon)
        middle = horizon / 2
    if isinstance(queue, LindleyQueue):
        return _LindleyRunner(queue, key, horizon, middle, (sampler(queue.work), sampler(queue.drain)))
    assert isinstance(queue, Link)
    if trace_of(queue) or not random_parts(queue.traffic):
        raise InputError("traffic", "nothing in it is random, so there is nothing to simulate", "Use estimate")
    walks = [stream.walk for stream in streams_of(queue.traffic, backward=False, theta=0.0)]
    return _LinkRunner(queue, key, float(horizon), float(middle), link_walk(queue, walks))


def _check_length(events: int) -> None:
    if events > _MOST_RECORDED:
        raise InputError("horizon", f"the path has more than {_MOST_RECORDED:,} events", "Shorten it, or use simulate")
