"""Lévy input as the kernels take it: classes of Poisson jumps, Brownian noise and a drift.

Stable input has infinitely many small jumps. Those below a cutoff become noise of the same variance (Asmussen and
Rosiński, 2001). That is the only approximation, and the bias allowed for it is part of the interval.
"""

import math
from collections.abc import Sequence

from jaxq.estimation.queues.problem import Barriers
from jaxq.model import Jumps, Pareto, PowerJumps, Queue, Traffic, Triplet

# Against exact answers, the bias stays below this times the cutoff over the distance to the nearest boundary.
BOUNDARY_BIAS = 0.16


def as_jump_diffusion(parts: Sequence[Traffic], cutoff: float) -> Triplet:
    """The random Lévy input of `parts`, in plain numbers and with no power jumps."""
    levy = sum((part._levy for part in parts if part._levy), Triplet())
    jumps, variance, drift = (
        [own._replace(rate=float(own.rate)) for own in levy.jumps],
        levy.variance,
        float(levy.drift),
    )
    for own in levy.power_jumps:
        size = Pareto(alpha=own.alpha, minimum=cutoff)
        for sign in (1, -1):
            if rate := float(own.intensity(sign)) * cutoff ** -float(own.alpha):
                jumps.append(Jumps(rate, size, sign))
                drift -= sign * rate * float(size.mean)
                variance += rate * float(own.alpha / (2 - own.alpha)) * cutoff**2
    return Triplet(drift, (float(variance),) if variance else (), tuple(jumps))


def stable_cutoff(queue: Queue, barriers: Barriers, horizon: float, chance: float, bias: float) -> float:
    """The cutoff that keeps the relative `bias` in bounds, for a passage with roughly this `chance`.

    If many small jumps make the rise, they are tilted by θ = −log chance / distance, and each cumulant that the noise
    lacks weighs θⁿ / n! for as long as that takes.
    """
    distance = min(barriers.level, barriers.depth or barriers.level)
    parts, headroom = queue._traffic._levy.power_jumps, float(queue.capacity - queue.mean_rate)
    time = min(distance / max(abs(headroom), 1e-300), horizon)
    theta = (1 - math.log(min(max(chance, 1e-30), 1))) / distance
    if headroom < 0 and horizon < math.inf:
        # The drift alone takes S most of the mode, and what counts is the rest.
        spread = max(float(part.spread(horizon)) for part in parts)
        distance = min(distance, max(abs(distance + headroom * horizon), spread))
    cutoff = distance * bias / BOUNDARY_BIAS

    def missed(part: PowerJumps) -> float:
        up, down, alpha = float(part.intensity(1)), float(part.intensity(-1)), float(part.alpha)
        moments = abs(up - down) / (6 * (3 - alpha)) + (up + down) * theta * cutoff / (24 * (4 - alpha))
        return min(time, distance**alpha / (up + down)) * alpha * moments * theta**3 * cutoff ** (3 - alpha)

    while math.fsum(map(missed, parts)) > bias:
        cutoff *= 0.8
    return cutoff
