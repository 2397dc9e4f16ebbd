"""The exit problem of a fluid or slotted queue, or of a node in a tandem, for any sum of traffic."""

import dataclasses
import functools
import math

import numpy as np
from scipy import special

from jaxq.asymptotics.guide import tail_shape
from jaxq.estimation import tilting
from jaxq.estimation.defences import burst_defences, capped_defences, evenly, levy_defences, overflowing
from jaxq.estimation.dials import Panel
from jaxq.estimation.inputs import Inputs, inputs_of
from jaxq.estimation.problem import Corridor, Ties, Tilt, TunableProblem
from jaxq.estimation.streams import MarkovStream
from jaxq.estimation.twists import Twists, single
from jaxq.estimation.ways import likeliest_ways
from jaxq.kernels.course import Noise, Upstream, on_course
from jaxq.kernels.passage import Batch
from jaxq.kernels.twist import BINS
from jaxq.kernels.walk import Walk
from jaxq.model.levy import fluid_parts
from jaxq.model.markov import markov_sources
from jaxq.model.measures import Measure, horizon_of, is_loss, is_strict, loss_unit
from jaxq.model.queues import Link, SlottedQueue
from jaxq.model.tandem import TandemQueue
from jaxq.model.traffic import constant_rate, random_parts


@dataclasses.dataclass(kw_only=True)
class LinkProblem(TunableProblem):
    """A loss is scored by the rate of overflow at time 0, times the common factor.

    `gap` is how much faster the link upstream is, and infinite if there is none.
    """

    inputs: Inputs
    gap: float

    @functools.cached_property
    def takes_one_long_draw(self) -> bool:
        if self.restarts or not fluid_parts(self.inputs.queue.traffic):
            return self.restarts
        ways = likeliest_ways(self.inputs.queue, max(self.corridors[-1].level, 1e-6 * self.burst), self.horizon)
        return bool(ways) and ways[0].long.sum() == 1

    def walk_for(self, walk: Walk, corridor: Corridor) -> Walk:
        horizon, noise = self.horizon_for(corridor), None
        if self.inputs.levy.variance:
            width = corridor.level + min(corridor.depth, self.inputs.noise_depth)
            tick = min(self.inputs.tick(width), horizon / 64)
            noise = Noise(*np.array([self.inputs.levy.variance, tick, self.inputs.is_loss]))
        upstream = Upstream(*np.array([self.gap, corridor.level / self.gap])) if self.gap < math.inf else None
        return on_course(walk, noise, upstream, np.float64(horizon) if horizon < math.inf else None)

    def log_score(self, level: float, paths: Batch) -> np.ndarray:
        if not self.inputs.is_loss:
            return np.zeros(len(paths.twist))
        with np.errstate(divide="ignore"):
            return self.log_factor + np.log(np.asarray(paths.overflow))

    def opening(self) -> Twists:
        return single(np.ones((self.walk.rows, BINS)), np.concatenate(self.inputs.high_start))

    def defences(self, corridor: Corridor) -> Twists:
        rise = max(corridor.level + max(corridor.shallowest, 0.0), 1e-6 * self.burst)
        times = corridor.level / self.gap, self.horizon_for(corridor)
        kinds = burst_defences, capped_defences, levy_defences
        return evenly(defences(self.inputs, corridor, rise, *times) for defences in kinds) or self.opening()

    def exact_tilt(self) -> Tilt | None:
        """For Markov sources alone: the θ at which their effective bandwidths fill the capacity."""
        queue, sources = self.inputs.queue, markov_sources(self.inputs.queue.traffic)
        is_native = all(source._in_slots == isinstance(queue, SlottedQueue) for source in sources)
        is_plain = self.gap == self.horizon == math.inf and len(sources) == len(random_parts(queue.traffic))
        if not (is_plain and is_native) or queue.utilisation >= 1:
            return None
        free, most = float(queue.capacity - constant_rate(queue.traffic)), min(float(s._most_tilt) for s in sources)

        def surplus(theta: float) -> float:
            return sum(float(source._tilt(theta)[0]) for source in sources) - theta * free

        if surplus(most) <= 0:
            return None
        theta = tilting.root(surplus, 1e4 / most)
        inputs, log_ceiling = inputs_of(queue, is_loss=self.inputs.is_loss, theta=theta), 0.0
        for source, stream in zip(sources, inputs.streams, strict=True):
            assert isinstance(stream, MarkovStream)
            can_cross = stream.walk.rates > float(queue.capacity - queue.traffic.peak_rate + source.peak_rate)
            log_ceiling += special.logsumexp(stream.log_shares(2))
            log_ceiling -= stream.ladder.log_promise[2, stream.walk.targets[can_cross]].min()
        problem = dataclasses.replace(self, walk=inputs.walk(), dials=Panel(tuple(inputs.streams)), inputs=inputs)
        return Tilt(problem, overflowing(inputs.streams, [], theta), theta, log_ceiling)


def link_problem(
    queue: Link | TandemQueue, measure: Measure, corridors: tuple[Corridor, ...], cutoff: float
) -> LinkProblem:
    """`cutoff` is the least jump of stable input."""
    link = queue._whole if isinstance(queue, TandemQueue) else queue
    gap = float(queue._upstream - queue.capacity) if isinstance(queue, TandemQueue) else math.inf
    inputs, headroom = inputs_of(link, is_loss=is_loss(measure), cutoff=cutoff), float(link.capacity - link.mean_rate)
    burst, walk = inputs.smallest_burst(corridors[-1].level), inputs.walk(inputs.high_start)
    longest = max([isinstance(link, SlottedQueue), *(float(part._burst_time) for part in fluid_parts(link.traffic))])
    # Lévy input has no memory, and one source is always off when S sinks to a new low.
    restarts = walk.clocks == len(fluid_parts(link.traffic)) <= 1
    return LinkProblem(
        walk=walk,
        dials=Panel(tuple(inputs.streams)),
        corridors=corridors,
        ties=link_ties(measure, burst, float(link.buffer)),
        burst=burst,
        dip=burst + 2 * abs(headroom) * longest + inputs.levy_dip(),
        log_shape=functools.cache(tail_shape(link, corridors[-1].level)),
        restarts=restarts,
        horizon=float(horizon_of(measure)),
        sinking=headroom,
        least_time=corridors[-1].level / gap,
        inputs=inputs,
        gap=gap,
        rows=tuple(row for stream in inputs.streams for row in stream.rows),
        log_factor=-math.log(loss_unit(link, measure)),
    )


def link_ties(measure: Measure, burst: float, buffer: float) -> Ties:
    """A slope that is 0 but for rounding must not take S off a boundary."""
    return Ties(is_strict(measure), 1e-9 * min(burst, buffer or math.inf))
