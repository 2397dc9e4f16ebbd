"""Lévy input as the kernels take it: classes of Poisson jumps, Brownian noise and a drift.

Stable input has infinitely many small jumps. Those below a cutoff become noise of the same variance (Asmussen and
Rosiński, 2001). That is the only approximation, and the bias allowed for it is part of the interval.
"""

import math
from typing import NamedTuple

from jaxq.kernels.poisson import Jumps
from jaxq.model.continuous import Pareto
from jaxq.model.levy import Brownian, CompoundPoisson, Stable, brownian_variance
from jaxq.model.queues import Link, Queue
from jaxq.model.tandem import TandemQueue
from jaxq.model.traffic import Traffic, parts_of

# Against exact answers, the bias stays below this times the cutoff over the distance to the nearest boundary.
BOUNDARY_BIAS = 0.16


class JumpDiffusion(NamedTuple):
    jumps: list[Jumps]
    variance: float
    drift: float


def as_jump_diffusion(traffic: Traffic, cutoff: float) -> JumpDiffusion:
    """The Lévy parts of `traffic`."""
    jumps = [Jumps(float(part.arrival_rate), part.size) for part in parts_of(traffic, CompoundPoisson)]
    variance, drift = float(brownian_variance(traffic)), sum(float(part.drift) for part in parts_of(traffic, Brownian))
    for part in parts_of(traffic, Stable):
        size, drift = Pareto(alpha=part.alpha, minimum=cutoff), drift + float(part.drift)
        for sign in (1, -1):
            if rate := float(part._intensity(sign)) * cutoff ** -float(part.alpha):
                jumps.append(Jumps(rate, size, sign))
                drift -= sign * rate * float(size.mean)
                variance += rate * float(part.alpha / (2 - part.alpha)) * cutoff**2
    return JumpDiffusion(jumps, variance, drift)


def has_stable_input(queue: Queue) -> bool:
    return isinstance(queue, Link | TandemQueue) and bool(parts_of(queue.traffic, Stable))


def stable_cutoff(queue: Link | TandemQueue, distance: float, horizon: float, chance: float, bias: float) -> float:
    """The cutoff that keeps the relative `bias` in bounds, for a rise of `distance` with roughly this `chance`.

    If many small jumps make the rise, they are tilted by θ = −log chance / distance, and each cumulant that the noise
    lacks weighs θⁿ / n! for as long as that takes.
    """
    parts, headroom = parts_of(queue.traffic, Stable), float(queue.capacity - queue.mean_rate)
    time = min(distance / max(abs(headroom), 1e-300), horizon)
    theta = (1 - math.log(min(max(chance, 1e-30), 1))) / distance
    if headroom < 0 and horizon < math.inf:
        # The drift alone takes S most of the way, and what counts is the rest.
        spread = max(float(part.scale * horizon ** (1 / part.alpha)) for part in parts)
        distance = min(distance, max(abs(distance + headroom * horizon), spread))
    cutoff = distance * bias / BOUNDARY_BIAS

    def missed(part: Stable) -> float:
        up, down, alpha = float(part._intensity(1)), float(part._intensity(-1)), float(part.alpha)
        moments = abs(up - down) / (6 * (3 - alpha)) + (up + down) * theta * cutoff / (24 * (4 - alpha))
        return min(time, distance**alpha / (up + down)) * alpha * moments * theta**3 * cutoff ** (3 - alpha)

    while math.fsum(map(missed, parts)) > bias:
        cutoff *= 0.8
    return cutoff
