"""Drives the forward kernel for fluid and slotted queues and for tandems."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxq.errors import InputError
from jaxq.estimation.queues.problem import Ties
from jaxq.estimation.queues.runner import CHUNK, STEPS_PER_CALL, Halves, Runner, check_length
from jaxq.estimation.sources.base import Setting
from jaxq.estimation.sources.inputs import inputs_of
from jaxq.estimation.sources.jump_diffusion import BOUNDARY_BIAS
from jaxq.kernels.devices import lane_count
from jaxq.kernels.queues import forward
from jaxq.kernels.queues.augmented import AugmentedWalk, Noise, augmented
from jaxq.machines.cores import stop_if_abandoned
from jaxq.machines.hosts import group_cores
from jaxq.model import Link, Measure, TandemQueue
from jaxq.numerics.xla import on_cpu

# With noise the backlog is read at regular ticks. A measure at a given time reads only the last.
_TICKS, _FEW_TICKS = 4096, 64
# Stable jumps under this share of the smallest distance asked about become noise.
_CUTOFF = 0.025


@dataclasses.dataclass
class LinkRunner(Runner):
    """A run that outgrows the walk is made again on a larger one, from the same random numbers."""

    walk: Any
    burst: float
    gap: float | None

    @property
    def bias(self) -> float:
        return BOUNDARY_BIAS * _CUTOFF * bool(self.queue.traffic._levy.power_jumps)

    @property
    def _most(self) -> float | None:
        """Sizes are float32, and one that just fits must not be dropped for its rounding."""
        return self.queue.buffer * (1 + 1e-7) if self.queue._drops_whole else None

    def width(self, paths: int) -> int:
        lanes = lane_count(self.walk.clocks)
        # A few clocks leave room in a CPU's cache for twice the lanes, which run a tenth faster.
        is_roomy = on_cpu() and 0 < self.walk.clocks <= 16 and paths >= 2 * lanes * group_cores()
        return (1 + is_roomy) * lanes * jax.local_device_count()

    def ties(self, measure: Measure) -> Ties:
        return link_ties(measure, self.burst, self.queue.buffer)

    def halves(self, path: np.ndarray, levels: np.ndarray | None) -> Halves:
        walk, setting, totals = self.walk, forward.Setting(self.queue.buffer, levels, self.gap, self._most), []
        lanes = forward.start(walk, self.key, path, setting)
        steps = STEPS_PER_CALL / lane_count(walk.clocks)
        for until in (self.middle, self.horizon):
            while np.asarray(lanes.time).min() < until:
                stop_if_abandoned()
                lanes = forward.advance(walk, self.key, path, lanes, setting, until, steps)
                if walk.is_overfull(lanes.walk):
                    self.walk = walk.enlarged()
                    return self.halves(path, levels)
            totals.append(np.asarray(lanes.total).T)
        backlog = np.asarray(lanes.backlog) - (0.0 if self.gap is None else np.asarray(lanes.upstream))
        return Halves(np.diff(totals, axis=0, prepend=0.0), np.asarray(lanes.steps), backlog)

    def record(self) -> list[np.ndarray]:
        """The nodes of a tandem up to any one hold together what a single link of their least capacity would."""
        capacities = np.minimum.accumulate(self.queue._capacities)
        logs = [self._log(capacity) for capacity in capacities]
        time, slope = logs[-1][:2]
        corners = [_corners(log[0], log[1] * (not isinstance(self.walk, AugmentedWalk)), log[2]) for log in logs]
        places = np.unique(np.concatenate([own for own, _ in corners]))
        backlogs = np.column_stack([np.interp(places, *own) for own in corners])
        lost = np.interp(places, corners[-1][0], logs[-1][3][corners[-1][0].astype(int)])
        time, rate = np.interp(places, np.arange(len(time)), time), slope[places.astype(int)] + capacities[-1]
        if len(capacities) > 1:
            return [time, np.maximum(np.diff(backlogs, axis=1, prepend=0.0), 0.0), rate, lost]
        if not self.queue._in_steps:
            return [time, backlogs[:, 0], rate, lost]
        check_length(self.horizon)
        slots = np.arange(self.horizon + 1.0)
        rate = rate[np.searchsorted(time, slots, side="right") - 1]
        return [slots, np.interp(slots, time, backlogs[:, 0]), rate, np.interp(slots, time, lost)]

    def _log(self, capacity: float) -> np.ndarray:
        """The time, slope, backlog and loss at time 0, before each event, and after it if it is a jump."""
        link: Any = self.walk.inner if isinstance(self.walk, AugmentedWalk) else self.walk
        link = dataclasses.replace(link, idle_slope=link.idle_slope + (self.queue.capacity - capacity))
        walk = dataclasses.replace(self.walk, inner=link) if isinstance(self.walk, AugmentedWalk) else link
        path, setting, logs = np.arange(1), forward.Setting(self.queue.buffer, None, None, self._most), []
        lanes = forward.start(walk, self.key, path, setting)
        while np.asarray(lanes.time)[0] < self.horizon:
            lanes, log = forward.logged(walk, self.key, path, lanes, setting, self.horizon, CHUNK)
            if walk.is_overfull(lanes.walk):
                self.walk = self.walk.enlarged()
                return self._log(capacity)
            logs.append(np.array(log)[..., 0])
            check_length(len(logs) * CHUNK)
        steps = np.concatenate(logs, axis=1)
        time, slope, *states = steps[:, : int(np.argmax(steps[0] >= self.horizon)) + 1]
        later = np.append(slope[1:], slope[-1])
        points = np.stack([[time, later, *states[:2]], [time, later, *states[2:]]], axis=-1)
        points = points.reshape(4, -1) if self.queue.traffic._levy else points[..., 0]
        return np.column_stack([[0.0, slope[0], 0.0, 0.0], points])


def _corners(time: np.ndarray, slope: np.ndarray, backlog: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Places along the log, with a fractional one wherever the buffer fills or empties, and the backlog at each."""
    rise, free_rise = np.diff(backlog), slope[:-1] * np.diff(time)
    share = np.divide(rise, free_rise, out=np.zeros_like(rise), where=free_rise != 0)
    at = np.flatnonzero((share > 0) & (share < 1 - 1e-9))
    added = np.maximum(at + share[at], np.nextafter(at, np.inf))
    return np.insert(np.arange(float(len(time))), at + 1, added), np.insert(backlog, at + 1, backlog[at + 1])


def link_runner(
    queue: Link | TandemQueue, horizon: float, middle: float, key: np.ndarray, measure: Measure | None
) -> LinkRunner:
    """`measure` is what will be asked, or None for a sample path."""
    if not queue.traffic._random_parts:
        raise InputError("traffic", "nothing in it is random, so there is nothing to simulate", "Use estimate")
    link: Any = queue._whole
    gap = max(float(queue._upstream - queue.capacity), 0.0) if queue._upstream < math.inf else None
    distance = _least_distance(link, measure, horizon)
    inputs, noise = inputs_of(link, Setting(cutoff=_CUTOFF * distance, backward=False, theta=0.0)), None
    if inputs.levy.variance:
        ticks = [horizon / (_FEW_TICKS if measure and measure._has_horizon else _TICKS)]
        if 0 < link.buffer < math.inf:
            ticks.append(inputs.tick(float(link.buffer)))
        if gap:
            # Two nodes see one bridge under two drifts. Each lowest point is exact, and a short tick ties the two.
            ticks.append(distance / (10 * gap))
        half = math.ceil(middle / min(ticks))
        noise = Noise(*np.array([inputs.levy.variance, middle / half, 0.0]))
        middle, horizon = half * noise.tick, 2 * half * noise.tick
    (walk := augmented(inputs.walk(), noise)).check_size()
    return LinkRunner(queue, key, horizon, middle, walk, inputs.smallest_burst(distance), gap)


def _least_distance(link: Link, measure: Measure | None, horizon: float) -> float:
    """Between a level and the ends of the buffer. It is held down so that a path has many stable jumps."""
    levels = np.ravel(measure._level(link) if measure and not measure._is_loss else [])
    spreads = [part.spread(horizon / _TICKS) for part in link.traffic._levy.power_jumps]
    distances = np.array([link.buffer, *levels, *(link.buffer - levels), *np.divide(spreads, _CUTOFF)])
    return distances[distances > 0].min(initial=math.inf)


def link_ties(measure: Measure, burst: float, buffer: float) -> Ties:
    """A slope that is 0 but for rounding must not take S off a boundary."""
    return Ties(measure._is_strict, 1e-9 * min(burst, buffer or math.inf))
