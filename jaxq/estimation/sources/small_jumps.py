"""Replaces the jumps below a cutoff by Brownian noise of the same mean and variance (Asmussen and Rosiński, 2001).

A path that takes a million packets or jobs to overflow then takes a few hundred steps. Larger jumps stay as they are.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.kernels.sampler import hazard_of, knots_of
from jaxq.model import Distribution, InverseHazard, Jumps, Levy, TailKind, Triplet
from jaxq.numerics.tracing import Real

# Jumps with a hazard above this are too rare to bear on any answer.
_NEVER = 100.0
_GAUSS = np.array([1 - 3**-0.5, 1 + 3**-0.5]) / 2


class Steps(NamedTuple):
    """Jumps that each count from a `centre`. The two of a Lindley step have the same, which cancels."""

    jumps: Jumps
    centre: float = 0.0

    def rate_above(self, cutoff: float) -> float:
        hazard = float(hazard_of(self.jumps.size, False, np.array([cutoff]))[0])
        return float(self.jumps.rate) * math.exp(-hazard) if hazard < _NEVER else 0.0

    def moment(self, power: int, cutoff: float, *, signed: bool = True) -> float:
        """Of the jumps up to the cutoff, in a unit of time. It is integrated by parts, so atoms need no care."""
        edges, survival = _survival(self.jumps.size)
        edges = np.append(edges[edges < cutoff], cutoff)
        points = edges[:-1, None] + np.diff(edges)[:, None] * _GAUSS
        last = np.exp(-hazard_of(self.jumps.size, False, np.append(points[-1], cutoff)))
        survival = np.vstack([survival[: len(points) - 1], last[:2]]) - last[2]

        def raised(size: Any, to: int) -> Any:
            return np.abs(size - self.centre) ** to * np.sign(size - self.centre) ** (to + power * (not signed))

        area = np.diff(edges) @ (power * raised(points, power - 1) * survival).mean(1)
        return float(
            self.jumps.rate * self.jumps.sign ** (power * signed) * (raised(0.0, power) * (1 - last[2]) + area)
        )


@functools.lru_cache(maxsize=64)
def _survival(law: Distribution) -> tuple[np.ndarray, np.ndarray]:
    """Narrow cells that end wherever the law bends, and P(X > x) at two Gauss points in each."""
    edges = np.union1d(knots_of(law).values, np.append(0.0, float(law.mean) * np.geomspace(1e-6, 1e12, 2000)))
    return edges, np.exp(-hazard_of(law, False, edges[:-1, None] + np.diff(edges)[:, None] * _GAUSS))


class Beyond(Distribution):
    """X − `centre`, given that X, which is drawn from `base`, is above the `cutoff`. It is so with this log chance."""

    base: Distribution
    cutoff: Real
    centre: Real
    log_chance: Real
    mean: Real

    def log_tail(self, x: Array) -> Array:
        return jnp.minimum(self.base.log_survival(jnp.maximum(x + self.centre, self.cutoff)) - self.log_chance, 0.0)

    def log_excess_tail(self, x: Array) -> Array:
        log_rest = self.base.log_excess_survival(jnp.maximum(x + self.centre, self.cutoff)) - self.log_chance
        log_rest += jnp.log(self.base.mean / self.mean)
        return jnp.logaddexp(log_rest, jnp.log(jnp.maximum(self.cutoff - self.centre - x, 0.0) / self.mean))

    def tail_kind(self) -> TailKind:
        return self.base.tail_kind()

    def tail_exponent(self) -> Real:
        return self.base.tail_exponent()

    def breakpoints(self) -> tuple[Real, ...]:
        return tuple(own - self.centre for own in (self.cutoff, *self.base.breakpoints()) if own >= self.cutoff)

    def inverse_hazard(self) -> InverseHazard | None:
        inverse = self.base.inverse_hazard()
        return inverse and (lambda hazard: inverse(hazard - self.log_chance) - self.centre)


class JumpDiffusion(Levy):
    """Noise of a `variance`, and jumps at these `rates` with these `sizes` and `signs`, which bring a `mean` in all."""

    mean: Real
    variance: Real
    rates: tuple[Real, ...]
    sizes: tuple[Distribution, ...]
    signs: tuple[int, ...] = eqx.field(static=True)

    @property
    def mean_rate(self) -> Real:
        return self.mean

    @property
    def _levy(self) -> Triplet:
        jumps = tuple(map(Jumps, self.rates, self.sizes, self.signs))
        return Triplet(self.mean - sum(own.mean_rate for own in jumps), (self.variance,), jumps)


def with_noise(steps: Sequence[Steps], mean: float, cutoff: float) -> JumpDiffusion:
    large = [(own, rate) for own in steps if (rate := own.rate_above(cutoff))]
    return JumpDiffusion(
        mean,
        sum(own.moment(2, cutoff) for own in steps),
        tuple(rate for _, rate in large),
        tuple(_beyond(own, rate / float(own.jumps.rate), cutoff) for own, rate in large),
        tuple(own.jumps.sign for own, _ in large),
    )


def _beyond(steps: Steps, chance: float, cutoff: float) -> Beyond:
    law = steps.jumps.size
    excess = float(law.mean) * math.exp(-hazard_of(law, True, np.array([cutoff]))[0]) / chance
    return Beyond(law, cutoff, steps.centre, math.log(chance), cutoff - steps.centre + excess)
