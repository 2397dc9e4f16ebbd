"""The exit problem of a fluid or slotted queue, or of a node in a tandem, for any sum of traffic."""

import dataclasses
import functools
import math
import typing
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxq.asymptotics.surrogate import tail_shape
from jaxq.estimation.modes.regimes import Allocation, Regimes, SearchGrid, Window
from jaxq.estimation.proposals import tilting
from jaxq.estimation.proposals.family import ProductFamily, slices
from jaxq.estimation.proposals.mixture import MixtureProposal, single
from jaxq.estimation.queues.base import QueueSpec
from jaxq.estimation.queues.link_runner import link_runner, link_ties
from jaxq.estimation.queues.problem import Barriers, Problem, Tilt, TunableProblem
from jaxq.estimation.queues.runner import Runner
from jaxq.estimation.sources.base import Setting
from jaxq.estimation.sources.inputs import Inputs, inputs_of, sets_for
from jaxq.estimation.sources.markov import MarkovSpec
from jaxq.estimation.sources.regimes.chain_sets import ChosenSets
from jaxq.estimation.sources.small_jumps import Steps, with_noise
from jaxq.kernels.devices import local_numbers
from jaxq.kernels.passages import Ends
from jaxq.kernels.queues.augmented import AugmentedWalk, Noise, Upstream, augmented
from jaxq.kernels.queues.link import LinkWalk
from jaxq.kernels.twist import BINS
from jaxq.kernels.walk import Walk
from jaxq.model import Traffic

# A tilt may end at this share of the level. The other traffic can often rise the rest, and seldom much more.
_NEAR = 0.9
# A chain with more states may hold that other traffic itself. Two sources with a rare phase take six.
_ONE_SOURCE = 5


@dataclasses.dataclass(kw_only=True)
class LinkProblem(TunableProblem):
    """A loss is scored by the rate of overflow at time 0, times the common factor.

    `gap` is how much faster the link upstream is, and infinite if there is none.
    """

    stored_as = "LinkProblem"

    inputs: Inputs
    gap: float
    sets: Sequence[ChosenSets] = ()

    def walk_for(self, walk: Walk, barriers: Barriers) -> Walk:
        horizon, noise = self.horizon_for(barriers), None
        if self.inputs.levy.variance:
            width = barriers.level + min(barriers.depth, self.inputs.noise_depth)
            tick = min(self.inputs.tick(width), horizon / 64)
            noise = Noise(*np.array([self.inputs.levy.variance, tick, self.inputs.is_loss]))
        upstream = Upstream(*np.array([self.gap, barriers.level / self.gap])) if self.gap < math.inf else None
        walk = self._switching(walk, np.float64(barriers.level))
        return augmented(walk, noise, upstream, np.float64(horizon) if horizon < math.inf else None)

    def _switching(self, walk: Any, level: Any) -> Walk:
        switches = any(isinstance(own, MarkovSpec) and own.walk.switches for own in self.inputs.streams)
        return dataclasses.replace(walk, near=_NEAR * level) if switches else walk

    @property
    def scores_overflow(self) -> bool:
        return self.inputs.is_loss

    def log_score(self, level: float, paths: Ends) -> np.ndarray:
        if not self.inputs.is_loss:
            return np.zeros(len(paths.time))
        numbers = local_numbers((paths.overflow, self.log_factor))
        with np.errstate(divide="ignore"):
            return self.log_factor + numbers.log(paths.overflow)

    def traced(self, queue: Any, measure: Any) -> "LinkProblem":
        link, (barriers,), level = queue._whole, self.all_barriers, measure._level(queue)
        counterparts = dict(zip(map(id, self.parts), link.traffic.parts, strict=True))
        streams = [own.traced(lambda part: counterparts[id(part)]) for own in self.inputs.streams]
        levy, walk = link.traffic._levy, typing.cast(LinkWalk, self.walk)
        walks: list[Any] = [own.walk for own in streams if own.walk]
        while walks and walks[-1].clocks < walk.streams[-1].clocks:
            walks[-1] = walks[-1].enlarged()
        walk = dataclasses.replace(walk, streams=tuple(walks), idle_slope=levy.drift - link.capacity)
        noise = tuned.noise if isinstance(tuned := self.walk_for(walk, barriers), AugmentedWalk) else None
        if noise:
            depth = self.inputs.noise_depth
            width = (level + jnp.minimum(link.buffer - level, depth)) / (barriers.level + min(barriers.depth, depth))
            # The tick has a margin. Within that it stays, so that nearby questions keep the same noise.
            tick = noise.tick * jnp.minimum(2 * width**2 * noise.variance / levy.variance, 1.0)
            noise = Noise(levy.variance, tick, noise.is_loss)
        gap = queue._upstream - queue.capacity
        upstream = Upstream(gap, level / gap) if self.gap < math.inf else None
        horizon = measure._horizon if measure._has_horizon else None
        return dataclasses.replace(
            self,
            walk=augmented(self._switching(walk, level), noise, upstream, horizon),
            family=ProductFamily(tuple(streams)),
            log_factor=-jnp.log(measure._unit(link)),
        )

    @property
    def has_coarse_twists(self) -> bool:
        """A Markov source has one tilt in place of many factors, and the search takes slots for continuous time."""
        return self.inputs.queue._in_steps or bool(self.inputs.queue.traffic._chains)

    @property
    def left_out(self) -> float:
        return sum(own.left_out for own in self.sets)

    def initial(self) -> MixtureProposal:
        return single(np.ones((self.walk.rows, BINS)), np.concatenate(self.inputs.high_start()))

    def narrowed(self, mixture: MixtureProposal) -> MixtureProposal:
        streams = self.inputs.streams
        places = slices(len(own.nominal) for own in streams)
        params = [own.started_near_peak(mixture.params[:, at]) for own, at in zip(streams, places, strict=True)]
        return dataclasses.replace(mixture, params=np.hstack(params)) if params else mixture

    @property
    def parts(self) -> Sequence[Any]:
        return self.inputs.queue.traffic.parts

    def regimes(self, grid: SearchGrid) -> list[Regimes]:
        return self.inputs.regimes(grid)

    def component(self, allocations: Sequence[Allocation], window: Window, *, must_start_high: bool) -> MixtureProposal:
        streams, by_stream = self.inputs.streams, self._by_stream(allocations)
        highs: Sequence[np.ndarray | None] = [None] * len(streams)
        if must_start_high:
            # With no room to sink, the usual traffic must make up what the rare regimes under way leave short.
            highs = self.inputs.high_start(self.lead(allocations, window))
        found = [own.component(part, window, high) for own, part, high in zip(streams, by_stream, highs, strict=True)]
        return single(*(np.concatenate(parts) for parts in zip(*found, strict=True)))

    def lead(self, allocations: Sequence[Allocation], window: Window) -> float:
        if not any(own.is_under_way for own in allocations):
            return 0.0
        return sum(
            own.lead(part, window) for own, part in zip(self.inputs.streams, self._by_stream(allocations), strict=True)
        )

    def _by_stream(self, allocations: Sequence[Allocation]) -> list[Sequence[Allocation]]:
        return [allocations[own] for own in slices(own.class_count for own in self.inputs.streams)]

    @functools.cached_property
    def exact_tilt(self) -> Tilt | None:
        """For Markov sources alone: the θ at which their effective bandwidths fill the capacity."""
        queue, sources = self.inputs.queue, self.inputs.queue.traffic._chains
        is_native = all(source._in_slots == queue._in_steps for source in sources)
        is_plain = self.gap == self.horizon == math.inf and len(sources) == len(queue.traffic._random_parts)
        if not (is_plain and is_native) or queue.utilisation >= 1:
            return None
        free, most = float(queue.capacity - queue.traffic._steady_rate), min(float(s._most_tilt) for s in sources)

        def surplus(theta: float) -> float:
            return sum(float(source._tilt(theta)[0]) for source in sources) - theta * free

        if surplus(most) <= 0:
            return None
        theta = tilting.root(surplus, 1e4 / most)
        inputs, log_ceiling = inputs_of(queue, Setting(is_loss=self.inputs.is_loss, theta=theta)), 0.0
        params = []
        for source, stream in zip(sources, inputs.streams, strict=True):
            assert isinstance(stream, MarkovSpec)
            params.append(stream.tilted(theta))
            can_cross = stream.walk.rates > float(queue.capacity - queue.traffic.peak_rate + source.peak_rate)
            log_ceiling += special.logsumexp(stream.log_shares(2))
            log_ceiling -= stream.grid.log_promise[2, stream.walk.targets[can_cross]].min()
        problem = dataclasses.replace(
            self, walk=inputs.walk(), family=ProductFamily(tuple(inputs.streams)), inputs=inputs
        )
        return Tilt(problem, single(np.ones((0, BINS)), np.concatenate(params)), theta, log_ceiling)


@dataclasses.dataclass(frozen=True)
class LinkSpec(QueueSpec):
    """Its Markov sources keep to the `sets`, if those are given."""

    sets: Sequence[ChosenSets] = ()

    def moved(self, queue: Any, measure: Any, problem: Problem) -> QueueSpec:
        return type(self)(queue, measure, problem.sets if isinstance(problem, LinkProblem) else ())

    @functools.cached_property
    def bursts(self) -> tuple[Any, ...]:
        parts, is_plain = self.queue.traffic._modulated, self.shares_paths and not self.queue._in_steps
        return parts if is_plain and all(part._bursts and part._bursts[0] is part for part in parts) else ()

    @functools.cached_property
    def steps(self) -> tuple[Steps, ...]:
        levy, is_plain = self.queue.traffic._levy, self.queue._upstream == math.inf and not self.measure._has_horizon
        return tuple(map(Steps, levy.jumps)) if is_plain and not levy.power_jumps else ()

    def forward(self, key: np.ndarray, horizon: Any, middle: Any) -> Runner:
        return link_runner(self.queue, float(horizon), float(middle), key, self.measure)

    def exit_problem(self, all_barriers: tuple[Barriers, ...], cutoff: float) -> LinkProblem:
        link, measure, gap = self.queue._whole, self.measure, float(self.queue._upstream - self.queue.capacity)
        # A loss never needs the shape, and choosing its formula takes time.
        shape = functools.cache(functools.partial(tail_shape, link, all_barriers[-1].level))
        if self.steps and cutoff > 0:
            link = dataclasses.replace(link, traffic=[_with_noise(part, cutoff) for part in link.traffic.parts])
        chains = link.traffic._chains
        least_work = min(map(float, [link._typical_work, *(own._least_burst_work for own in chains)]))
        rise = max(all_barriers[-1].level, least_work / 10)
        is_pooled = len(link.traffic._random_parts) > 1 or any(len(own._moves) > _ONE_SOURCE for own in chains)
        switches = is_pooled and not link._in_steps
        slot = float(link._in_steps)
        setting = Setting(is_loss=measure._is_loss, cutoff=cutoff, rise=rise, switches=switches, slot=slot)
        is_full = all(own.level > 0 and own.depth == 0 for own in all_barriers)
        if (measure._is_loss or is_full) and not link.traffic._levy:
            # With no jumps, a buffer stays full only while the input keeps up, and loses work only while it is ahead.
            least_rate = float(link.capacity) * (1 if measure._is_loss else 1 - 1e-9)
            setting = setting._replace(parts=link.traffic.parts, least_rate=least_rate)
        levels, horizon = [own.level for own in all_barriers], float(measure._horizon)
        sets = self.sets or sets_for(link, setting, levels, levels[-1] / gap, horizon)
        inputs = inputs_of(link, setting._replace(sets=sets))
        burst, headroom = inputs.smallest_burst(all_barriers[-1].level), inputs.headroom
        longest = max([link._in_steps, *(float(part._burst_time) for part in link.traffic._modulated)])
        return LinkProblem(
            walk=inputs.walk(inputs.high_start()),
            family=ProductFamily(tuple(inputs.streams)),
            all_barriers=all_barriers,
            ties=link_ties(measure, burst, float(link.buffer)),
            burst=burst,
            dip=burst + 2 * abs(headroom) * longest + inputs.levy_dip(),
            log_shape=functools.cache(lambda level: shape()(level)),
            is_regenerative=link.traffic._is_regenerative(in_slots=link._in_steps),
            horizon=horizon,
            sinking=headroom,
            least_time=all_barriers[-1].level / gap,
            inputs=inputs,
            gap=gap,
            sets=sets,
            scales=inputs.scales,
            variance=inputs.variance,
            shortest_time=inputs.shortest_time,
            rows=tuple(row for stream in inputs.streams for row in stream.rows),
            log_factor=-math.log(measure._unit(link)),
        )


class WholeDropSpec(LinkSpec):
    is_sampled = False


def _with_noise(part: Traffic, cutoff: float) -> Traffic:
    steps = [Steps(own) for own in part._levy.jumps]
    is_small = steps and steps[0].moment(2, cutoff) > 0
    return with_noise(steps, float(part.mean_rate), cutoff) if is_small else part
