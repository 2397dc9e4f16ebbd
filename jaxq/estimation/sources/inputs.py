"""A link's traffic as streams that the kernels can run, and the scales on which it moves."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from jaxq.estimation.modes.regimes import Regimes, SearchGrid
from jaxq.estimation.modes.search import Scales, grid_for, rise_for
from jaxq.estimation.sources.base import Setting, SourceSpec
from jaxq.estimation.sources.flows import FlowSpec
from jaxq.estimation.sources.jump_diffusion import as_jump_diffusion
from jaxq.estimation.sources.levy import NoiseSpec, PoissonSpec
from jaxq.estimation.sources.markov import MarkovSpec
from jaxq.estimation.sources.on_off import OnOffSpec
from jaxq.estimation.sources.regimes.chain_sets import ChosenSets, chosen_sets
from jaxq.estimation.sources.semi_markov import SemiMarkovSpec
from jaxq.kernels.queues.link import LinkWalk
from jaxq.model import Constant, Flows, Levy, Link, Markov, OnOff, Registry, SemiMarkov, Trace, Triplet

# A set that matters between two levels so far apart is not hopeless at both.
_LEVEL_STEP = 1.5
# The order fixes the draws of a seed. Flows come after every other walk, since only the last can grow.
_ORDER = PoissonSpec, MarkovSpec, OnOffSpec, SemiMarkovSpec, FlowSpec, NoiseSpec
source_kinds = Registry[tuple[type[SourceSpec], ...]]("traffic", "{} cannot be simulated", "Subclass SemiMarkov")
source_kinds.register(Constant, Trace)(lambda _: ())
source_kinds.register(Levy)(lambda _: (PoissonSpec, NoiseSpec))
source_kinds.register(Markov)(lambda _: (MarkovSpec,))
source_kinds.register(OnOff)(lambda _: (OnOffSpec,))
source_kinds.register(SemiMarkov)(lambda _: (SemiMarkovSpec,))
source_kinds.register(Flows)(lambda _: (FlowSpec,))


@dataclasses.dataclass(frozen=True)
class Inputs:
    queue: Link
    streams: list[SourceSpec]
    levy: Triplet
    is_loss: bool

    @property
    def headroom(self) -> float:
        return float(self.queue.capacity - self.queue.mean_rate)

    @property
    def idle_slope(self) -> float:
        return float(self.queue.traffic._steady_rate - self.queue.capacity) + float(self.levy.drift)

    @property
    def lift(self) -> float:
        """About the most that one source, or the Lévy input, adds to the rate."""
        traffic, mean = self.queue.traffic, sum(abs(float(own.mean_rate)) for own in self.levy.jumps)
        lifts = [*(own._lift for own in traffic._bursts), *(own.peak_rate - own.mean_rate for own in traffic._chains)]
        return max(1e-3 * float(self.queue.capacity), mean, *map(float, lifts))

    @property
    def scales(self) -> Scales:
        return Scales(-self.idle_slope, self.headroom, self.lift, slot=float(self.queue._in_steps))

    def regimes(self, grid: SearchGrid) -> list[Regimes]:
        return [own for stream in self.streams for own in stream.regimes(grid)]

    @property
    def variance(self) -> float:
        """About that of the work in a unit of time, leaving out long memory."""
        traffic = self.queue.traffic
        bursts = sum(4 * own._mean_active * own._lift**2 * own._burst_time for own in traffic._bursts)
        chains = sum(2 * own._burst_work**2 / own._burst_time for own in traffic._chains)
        return float(
            bursts + chains + sum(4 * own.rate * own.size.mean**2 for own in self.levy.jumps) + self.levy.variance
        )

    @property
    def shortest_time(self) -> float:
        """That of one typical burst, or between two jumps."""
        times = [float(part._burst_time) for part in self.queue.traffic._modulated]
        return min([*times, *(1 / own.rate for own in self.levy.jumps)], default=1.0)

    def walk(self, params: Sequence[np.ndarray] = ()) -> LinkWalk:
        """With room for the paths that each stream's `params` make common."""
        pairs = zip(self.streams, params or [stream.nominal for stream in self.streams], strict=True)
        walks = tuple(walk for stream, own in pairs if (walk := stream.with_room_for(own)))
        return LinkWalk(walks, np.float64(self.idle_slope), np.float64(self.is_loss), self.queue._in_steps)

    def high_start(self, lead: float = 0.0) -> list[np.ndarray]:
        """Each stream's parameters under the least common tilt with which the input starts above the capacity.

        Rare regimes add their `lead` to it.
        """
        params, shortfalls = self._tilted_starts
        return [own[min(int((shortfalls > lead).sum()), len(own) - 1)] for own in params]

    @functools.cached_property
    def _tilted_starts(self) -> tuple[Sequence[np.ndarray], np.ndarray]:
        """For rising tilts: the parameters, and how far the mean rate falls short of a start that is high enough."""
        traffic = self.queue.traffic
        steps = np.array([float(part._burst_work / part._burst_time) for part in traffic._modulated] or [1.0])
        tilts = np.append(0.0, np.geomspace(1e-3 / steps.max(), 100 / steps.min(), 2000))
        params, rates = zip(*(stream.starting_high(tilts) for stream in self.streams), strict=True)
        free = self.queue.capacity - sum(part.mean_rate for part in traffic.parts if not part._is_modulated)
        return params, float(free) + steps.min() / 2 - sum(rates)

    def smallest_burst(self, level: float) -> float:
        """The work of one typical burst or jump, in the stream where that is least. Noise alone has no bursts."""
        varying = (part for part in self.queue.traffic._modulated if part.peak_rate > part._least_rate)
        sizes = [
            *(float(part._least_burst_work) for part in varying),
            *(float(own.size.mean) for own in self.levy.jumps),
        ]
        return min(sizes, default=min(self.noise_depth, level or math.inf) if self.levy.variance else 1.0)

    def levy_dip(self) -> float:
        """How far jumps and noise commonly let S sink before it rises."""
        return 2 * max([0.0, *(float(own.size.mean) for own in self.levy.jumps)]) + self.noise_depth / 2

    def tick(self, width: float) -> float:
        """A step of noise that cannot span barriers this `width` apart, and that a tilt does not weigh too unevenly."""
        fall = max(64 * abs(self.headroom), 4 * abs(self.idle_slope) * math.isfinite(self.queue.buffer), 1e-300)
        return min(width**2 / (64 * self.levy.variance), width / fall)

    @property
    def noise_depth(self) -> float:
        """The height over which noise outweighs the drift."""
        return self.levy.variance / max(abs(self.headroom), 1e-100)


def sets_for(
    queue: Link, setting: Setting, levels: Sequence[float], least_time: float, horizon: float
) -> list[ChosenSets]:
    """Those of each Markov source, for a rise to any of the `levels` in a time between the two given."""
    if not (chains := queue.traffic._chains):
        return []
    # A deeper stratum needs a higher rise, and a set that is unlikely to reach the level is no likelier to make that.
    searched = [levels[-1]]
    for level in reversed(levels):
        searched += [level] * (_LEVEL_STEP * level < searched[-1])
    bare = Inputs(queue, [], as_jump_diffusion(queue.traffic.parts, setting.cutoff), setting.is_loss)
    scales, burst = bare.scales._replace(least_time=least_time, horizon=horizon), bare.smallest_burst(levels[-1])
    others = functools.cache(lambda: inputs_of(queue, setting, [kind for kind in _ORDER if kind is not MarkovSpec]))
    grids = [grid_for(rise_for(level, burst), scales) for level in searched]
    return chosen_sets(chains, setting.rise, grids, scales.drain, lambda grid: others().regimes(grid))


def inputs_of(queue: Link, setting: Setting, kinds: Sequence[type[SourceSpec]] = _ORDER) -> Inputs:
    parts = queue.traffic.parts
    groups = {kind: [part for part in parts if kind in source_kinds(part)] for kind in kinds}
    streams = [spec for kind, own in groups.items() if own for spec in kind.of(own, setting)]
    return Inputs(queue, streams, as_jump_diffusion(parts, setting.cutoff), setting.is_loss)
