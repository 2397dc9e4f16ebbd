"""Distributions on separate points."""

import math
from typing import Annotated

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxq.model.base import Number, Real
from jaxq.model.compiling import compiled
from jaxq.model.distribution import Distribution, InverseHazard, PowerTail
from jaxq.model.special import log_difference, log_hurwitz_zeta, safe_log
from jaxq.units import Dimension

# A table keeps this many of the smallest whole numbers as exact atoms. Beyond them a step of 1 hardly matters.
_EXACT_ATOMS = 512


class Deterministic(Distribution):
    """X = value."""

    value: Annotated[Real, Number(Dimension.INHERITED, at_least=0)] = eqx.field(kw_only=True)

    @property
    def mean(self) -> Real:
        return self.value

    def _log_survival(self, x: Array) -> Array:
        return jnp.where(x < self.value, jnp.zeros_like(x), -jnp.inf)

    def _log_excess_survival(self, x: Array) -> Array:
        return safe_log(self.value - x) - jnp.log(jnp.where(self.value > 0, self.value, 1.0))

    def _inverse_hazard(self) -> InverseHazard:
        return lambda h: self.value + jnp.zeros_like(h)

    def _inverse_excess_hazard(self) -> InverseHazard:
        return lambda h: -self.value * jnp.expm1(-h)

    def _corners(self) -> tuple[Real, ...]:
        return (self.value,)

    def _hazard_exponent(self) -> Real:
        return math.inf

    def _support(self) -> tuple[Real, Real]:
        return self.value, self.value

    def _lattice(self) -> tuple[Real, ...]:
        return (self.value,)


class Counting(Distribution):
    """A law on 1, 2, 3, …"""

    def _corners(self) -> tuple[Real, ...]:
        return tuple(map(float, range(1, _EXACT_ATOMS + 1)))

    def _support(self) -> tuple[Real, Real]:
        return 1.0, math.inf

    def _lattice(self) -> tuple[Real, ...]:
        return (1.0,)


class Geometric(Counting):
    """P(X > i) = (1 − 1 / mean)^i on 1, 2, …"""

    mean: Annotated[Real, Number(above=1)] = eqx.field(kw_only=True)

    def _log_survival(self, x: Array) -> Array:
        return jnp.floor(x) * jnp.log1p(-1 / self.mean)

    def _log_excess_survival(self, x: Array) -> Array:
        return self._log_survival(x) + jnp.log1p((jnp.floor(x) - x) / self.mean)

    def _inverse_hazard(self) -> InverseHazard:
        return lambda h: 1 + jnp.floor(-h / jnp.log1p(-1 / self.mean))


class Zeta(Counting, PowerTail):
    """P(X = i) ∝ i^−(alpha + 1) on 1, 2, …"""

    @property
    @compiled
    def mean(self) -> Real:
        return jnp.exp(log_hurwitz_zeta(self.alpha, 1.0) - log_hurwitz_zeta(self.alpha + 1, 1.0))

    def _log_survival(self, x: Array) -> Array:
        return log_hurwitz_zeta(self.alpha + 1, jnp.floor(x) + 1) - log_hurwitz_zeta(self.alpha + 1, 1.0)

    def _log_excess_survival(self, x: Array) -> Array:
        above = jnp.floor(x) + 1
        beyond = log_difference(
            log_hurwitz_zeta(self.alpha, above), jnp.log(x) + log_hurwitz_zeta(self.alpha + 1, above)
        )
        return beyond - log_hurwitz_zeta(self.alpha, 1.0)


class DiscretePareto(Counting, PowerTail):
    """P(X ≥ i) = i^−alpha on 1, 2, …"""

    @property
    @compiled
    def mean(self) -> Real:
        return jnp.exp(log_hurwitz_zeta(self.alpha, 1.0))

    def _log_survival(self, x: Array) -> Array:
        return -self.alpha * jnp.log1p(jnp.floor(x))

    def _log_excess_survival(self, x: Array) -> Array:
        log_sum = log_hurwitz_zeta(self.alpha, jnp.floor(x) + 1)
        passed = (x - jnp.floor(x)) * jnp.exp(self._log_survival(x) - log_sum)
        return log_sum + jnp.log1p(-passed) - log_hurwitz_zeta(self.alpha, 1.0)

    def _inverse_hazard(self) -> InverseHazard:
        return lambda h: jnp.floor(jnp.exp(h * (1 / self.alpha)))
