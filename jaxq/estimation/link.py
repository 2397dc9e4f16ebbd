"""The exit problem of a fluid or slotted queue, for any sum of traffic."""

import dataclasses
import functools
import math

import numpy as np
from scipy import special

from jaxq.asymptotics.guide import tail_shape
from jaxq.estimation import tilting
from jaxq.estimation.dials import Panel, slices
from jaxq.estimation.problem import Corridor, Ties, Tilt, TunableProblem
from jaxq.estimation.streams import Long, MarkovStream, Stream, streams_of
from jaxq.estimation.twists import Twists, mix, single
from jaxq.estimation.ways import likeliest_ways
from jaxq.kernels.link import link_walk
from jaxq.kernels.passage import BATCH, Batch
from jaxq.kernels.sampler import hazard_of
from jaxq.kernels.twist import BINS
from jaxq.model.bursts import burst_classes
from jaxq.model.markov import markov_sources
from jaxq.model.measures import Measure, is_loss, is_strict, loss_unit
from jaxq.model.queues import Link, SlottedQueue
from jaxq.model.traffic import constant_rate, random_parts

_SOON = 0.1
_MOST_LATE_WAYS = 2


@dataclasses.dataclass(kw_only=True)
class LinkProblem(TunableProblem):
    """A loss is scored by the rate of overflow at time 0, times `per_overflow`. A probability has None there."""

    queue: Link
    streams: list[Stream]
    per_overflow: float | None

    def log_score(self, level: float, paths: Batch) -> np.ndarray:
        if self.per_overflow is None:
            return np.zeros(BATCH)
        with np.errstate(divide="ignore"):
            return np.log(self.per_overflow * np.maximum(np.asarray(paths.first_slope), 0.0))

    def opening(self) -> Twists:
        return single(np.ones((self.walk.rows, BINS)), np.concatenate(_starting_high(self.queue, self.streams)))

    def defences(self, corridor: Corridor) -> Twists:
        """The likeliest combinations of long bursts: running at time 0, or starting later if S has room to sink."""
        sunk, headroom = max(corridor.shallowest, 0.0), float(self.queue.capacity - self.queue.mean_rate)
        ways = likeliest_ways(self.queue, max(corridor.level + sunk, 1e-6 * self.burst))
        wait, classes = corridor.depth / headroom if headroom > 0 else 0.0, burst_classes(self.queue.traffic)
        times = np.array([way.time for way in ways] or [0.0])
        first_hazards = [hazard_of(bursts._duration, True, times) for bursts in classes]
        later_hazards = [hazard_of(bursts._duration, False, 0.7 * times) for bursts in classes]
        parts = []
        for rank, way in enumerate(ways):
            long, pace = way.long, 1 / (way.time + wait)
            plans = [] if sunk and long.any() else [(long, 0 * long)]
            if wait > way.time / 10 and long.any():
                plans += [(0 * long, 1.5 * long * pace), (long / 2, long * pace)][: 1 + (rank < _MOST_LATE_WAYS)]
            if rank == 0 and long.any():
                plans.append((long, np.full_like(long, pace / len(long))))
            if rank == 0 and long.any() and not sunk:
                # Even with no room to sink, short bursts can hold S up until the last long one begins.
                last = long / max(long.sum(), 1.0)
                plans.append(
                    (long - last, last * max(pace, _SOON / float(max(bursts._burst_time for bursts in classes))))
                )
            for first, later in plans:
                own = [
                    Long(first[i], first_hazards[i][rank], later[i], later_hazards[i][rank]) for i in range(len(long))
                ]
                # Formulas can misjudge a way by orders of magnitude, so the shares are much flatter than the terms.
                parts.append((math.exp(0.2 * (way.merit - ways[0].merit)), _overflowing(self.streams, own, way.theta)))
        return mix(*parts) if parts else self.opening()

    def exact_tilt(self) -> Tilt | None:
        """For Markov sources alone: the θ at which their effective bandwidths fill the capacity."""
        queue, sources = self.queue, markov_sources(self.queue.traffic)
        is_native = all(source._in_slots == isinstance(queue, SlottedQueue) for source in sources)
        if len(sources) < len(random_parts(queue.traffic)) or not is_native or queue.utilisation >= 1:
            return None
        free, most = float(queue.capacity - constant_rate(queue.traffic)), min(float(s._most_tilt) for s in sources)

        def surplus(theta: float) -> float:
            return sum(float(source._tilt(theta)[0]) for source in sources) - theta * free

        if surplus(most) <= 0:
            return None
        theta = tilting.root(surplus, 1e4 / most)
        streams = streams_of(queue.traffic, backward=True, theta=theta)
        log_ceiling = 0.0
        for source, stream in zip(sources, streams, strict=True):
            assert isinstance(stream, MarkovStream)
            can_cross = stream.walk.rates > float(queue.capacity - queue.traffic.peak_rate + source.peak_rate)
            log_ceiling += special.logsumexp(stream.log_shares(2))
            log_ceiling -= stream.ladder.log_promise[2, stream.walk.targets[can_cross]].min()
        walk = link_walk(queue, [stream.walk for stream in streams], mid_slot=self.per_overflow is not None)
        problem = dataclasses.replace(self, walk=walk, dials=Panel(tuple(streams)), streams=streams)
        return Tilt(problem, _overflowing(streams, [], theta), theta, log_ceiling)


def link_problem(queue: Link, measure: Measure, corridors: tuple[Corridor, ...]) -> LinkProblem:
    streams, burst = streams_of(queue.traffic, backward=True), smallest_burst(queue)
    walks = [stream.with_room_for(own) for stream, own in zip(streams, _starting_high(queue, streams), strict=True)]
    longest = max(float(part._burst_time) for part in random_parts(queue.traffic))
    return LinkProblem(
        walk=link_walk(queue, walks, mid_slot=is_loss(measure)),
        dials=Panel(tuple(streams)),
        corridors=corridors,
        ties=link_ties(queue, measure),
        burst=burst,
        dip=burst + 2 * abs(float(queue.capacity - queue.mean_rate)) * max(longest, isinstance(queue, SlottedQueue)),
        log_shape=functools.cache(tail_shape(queue, corridors[-1].level)),
        restarts=[walk.clocks for walk in walks] == [1],
        queue=queue,
        streams=streams,
        per_overflow=1 / float(loss_unit(queue, measure)) if is_loss(measure) else None,
    )


def link_ties(queue: Link, measure: Measure) -> Ties:
    """A slope that is 0 but for rounding must not take S off a boundary."""
    return Ties(is_strict(measure), 1e-9 * min(smallest_burst(queue), float(queue.buffer) or math.inf))


def smallest_burst(queue: Link) -> float:
    """The work of one typical burst, in the stream where that is least."""
    varying = (part for part in queue.traffic.parts if part.peak_rate > part._least_rate)
    return min((float(part._burst_work) for part in varying), default=1.0)


def _starting_high(queue: Link, streams: list[Stream]) -> list[np.ndarray]:
    """Each stream's settings under the least common tilt with which the input starts above the capacity."""
    steps = np.array([float(part._burst_work / part._burst_time) for part in random_parts(queue.traffic)])
    tilts = np.append(0.0, np.geomspace(1e-3 / steps.max(), 100 / steps.min(), 2000))
    settings, rates = zip(*(stream.starting_high(tilts) for stream in streams), strict=True)
    enough = np.searchsorted(sum(rates), float(queue.capacity - constant_rate(queue.traffic)) + steps.min() / 2)
    return [own[min(int(enough), len(tilts) - 1)] for own in settings]


def _overflowing(streams: list[Stream], long: list[Long], theta: float) -> Twists:
    places = zip(streams, slices(len(stream.classes) for stream in streams), strict=True)
    factors, settings = zip(*(stream.overflowing(long[own], theta) for stream, own in places), strict=True)
    return single(np.concatenate(factors), np.concatenate(settings))
