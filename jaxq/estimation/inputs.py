"""A link's traffic as streams that the kernels can run, and the scales on which it moves."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from jaxq.estimation.burst_tilts import BurstTilts
from jaxq.estimation.levy import JumpDiffusion, as_jump_diffusion
from jaxq.estimation.levy_streams import NoiseStream, PoissonStream
from jaxq.estimation.streams import Stream, fluid_streams
from jaxq.kernels.link import LinkWalk
from jaxq.kernels.poisson import poisson_walk
from jaxq.model.levy import fluid_parts, levy_parts
from jaxq.model.markov import markov_sources
from jaxq.model.queues import Link, SlottedQueue
from jaxq.model.traffic import constant_rate


@dataclasses.dataclass(frozen=True)
class Inputs:
    queue: Link
    streams: list[Stream]
    levy: JumpDiffusion
    is_loss: bool

    @property
    def headroom(self) -> float:
        return float(self.queue.capacity - self.queue.mean_rate)

    @property
    def idle_slope(self) -> float:
        return float(constant_rate(self.queue.traffic) - self.queue.capacity) + self.levy.drift

    @property
    def tilts(self) -> list[BurstTilts | None]:
        """For each class of bursts."""
        return [own for stream in self.streams for own in stream.tilts]

    @property
    def can_tilt(self) -> bool:
        """Whether any traffic runs higher under the tilt of a way to overflow."""
        return any(self.tilts) or bool(markov_sources(self.queue.traffic))

    def walk(self, settings: Sequence[np.ndarray] = ()) -> LinkWalk:
        """With room for the paths that each stream's `settings` make common."""
        pairs = zip(self.streams, settings or [stream.nominal for stream in self.streams], strict=True)
        walks = tuple(walk for stream, own in pairs if (walk := stream.with_room_for(own)))
        return LinkWalk(
            walks, np.float64(self.idle_slope), np.float64(self.is_loss), isinstance(self.queue, SlottedQueue)
        )

    @functools.cached_property
    def high_start(self) -> list[np.ndarray]:
        """Each stream's settings under the least common tilt with which the input starts above the capacity."""
        traffic = self.queue.traffic
        steps = np.array([float(part._burst_work / part._burst_time) for part in fluid_parts(traffic)] or [1.0])
        tilts = np.append(0.0, np.geomspace(1e-3 / steps.max(), 100 / steps.min(), 2000))
        settings, rates = zip(*(stream.starting_high(tilts) for stream in self.streams), strict=True)
        free = self.queue.capacity - constant_rate(traffic) - sum(part.mean_rate for part in levy_parts(traffic))
        enough = np.searchsorted(sum(rates), float(free) + steps.min() / 2)
        return [own[min(int(enough), len(tilts) - 1)] for own in settings]

    def smallest_burst(self, level: float) -> float:
        """The work of one typical burst or jump, in the stream where that is least. Noise alone has no bursts."""
        varying = (part for part in fluid_parts(self.queue.traffic) if part.peak_rate > part._least_rate)
        sizes = [*(float(part._burst_work) for part in varying), *(float(own.size.mean) for own in self.levy.jumps)]
        return min(sizes, default=min(self.noise_depth, level or math.inf) if self.levy.variance else 1.0)

    def levy_dip(self) -> float:
        """How far jumps and noise commonly let S sink before it rises."""
        return 2 * max([0.0, *(float(own.size.mean) for own in self.levy.jumps)]) + self.noise_depth / 2

    def tick(self, width: float) -> float:
        """A step of noise that cannot span a corridor of this `width`, and that a tilt does not weigh too unevenly."""
        fall = max(64 * abs(self.headroom), 4 * abs(self.idle_slope) * math.isfinite(self.queue.buffer), 1e-300)
        return min(width**2 / (64 * self.levy.variance), width / fall)

    @property
    def noise_depth(self) -> float:
        """The height over which noise outweighs the drift."""
        return self.levy.variance / max(abs(self.headroom), 1e-100)


def inputs_of(
    queue: Link, *, is_loss: bool = False, cutoff: float = math.nan, backward: bool = True, theta: float | None = None
) -> Inputs:
    """`cutoff` is the least jump of stable input. With `theta`, that is the only tilt of the Markov sources."""
    levy = as_jump_diffusion(queue.traffic, cutoff)
    streams = fluid_streams(queue.traffic, backward=backward, theta=theta)
    if levy.jumps:
        streams.insert(0, PoissonStream(poisson_walk(levy.jumps, is_loss=is_loss), levy.jumps))
    if levy.variance:
        streams.append(NoiseStream(levy.variance))
    return Inputs(queue, streams, levy, is_loss)
