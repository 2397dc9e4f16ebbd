"""Distributions on separate points."""

import math
from typing import Annotated

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxq.model.base import Number
from jaxq.model.laws.base import Distribution, InverseHazard, LightTail, PowerTail
from jaxq.numerics.compiling import compiled
from jaxq.numerics.special import log_difference, log_hurwitz_zeta, safe_log
from jaxq.numerics.tracing import Real
from jaxq.units import Dimension

# A table keeps this many of the smallest whole numbers as exact atoms. Beyond them a step of 1 hardly matters.
_EXACT_ATOMS = 512


class Deterministic(LightTail):
    """X = value.

    Args:
        value: At least 0.

    Raises:
        InputError: If a parameter is out of range.

    Example:
        >>> import jaxq as jq
        >>> print(f"{jq.Deterministic(value=1500).mean:.4g}")
        1500
    """

    value: Annotated[Real, Number(Dimension.INHERITED, at_least=0)] = eqx.field(kw_only=True)

    @property
    def mean(self) -> Real:
        return self.value

    def log_tail(self, x: Array) -> Array:
        return jnp.where(x < self.value, jnp.zeros_like(x), -jnp.inf)

    def log_excess_tail(self, x: Array) -> Array:
        return safe_log(self.value - x) - jnp.log(jnp.where(self.value > 0, self.value, 1.0))

    def inverse_hazard(self) -> InverseHazard:
        return lambda h: self.value + jnp.zeros_like(h)

    def inverse_excess_hazard(self) -> InverseHazard:
        return lambda h: -self.value * jnp.expm1(-h)

    def breakpoints(self) -> tuple[Real, ...]:
        return (self.value,)

    def hazard_exponent(self) -> Real:
        return math.inf

    def support(self) -> tuple[Real, Real]:
        return self.value, self.value

    def lattice(self) -> tuple[Real, ...]:
        return (self.value,)


class Counting(Distribution):
    """A law on 1, 2, 3, …"""

    def breakpoints(self) -> tuple[Real, ...]:
        return tuple(map(float, range(1, _EXACT_ATOMS + 1)))

    def support(self) -> tuple[Real, Real]:
        return 1.0, math.inf

    def lattice(self) -> tuple[Real, ...]:
        return (1.0,)


class Geometric(Counting, LightTail):
    """P(X > i) = (1 − 1 / mean)^i on 1, 2, …

    Args:
        mean: Above 1.

    Raises:
        InputError: If a parameter is out of range.

    Example:
        >>> import jaxq as jq
        >>> print(f"{jq.Geometric(mean=4).mean:.4g}")
        4
    """

    mean: Annotated[Real, Number(above=1)] = eqx.field(kw_only=True)

    def log_tail(self, x: Array) -> Array:
        return jnp.floor(x) * jnp.log1p(-1 / self.mean)

    def log_excess_tail(self, x: Array) -> Array:
        return self.log_tail(x) + jnp.log1p((jnp.floor(x) - x) / self.mean)

    def inverse_hazard(self) -> InverseHazard:
        return lambda h: 1 + jnp.floor(h * (-1 / jnp.log1p(-1 / self.mean)))

    def _is_memoryless(self, *, in_slots: bool = False) -> bool:
        return in_slots


class Zeta(Counting, PowerTail):
    """P(X = i) ∝ i^−(alpha + 1) on 1, 2, …

    Its mean is ζ(alpha) / ζ(alpha + 1).

    Args:
        alpha: The exponent of the survival function, above 1.

    Raises:
        InputError: If a parameter is out of range.

    Example:
        >>> import jaxq as jq
        >>> print(f"{jq.Zeta(alpha=2).mean:.4g}")
        1.368
    """

    @property
    @compiled
    def mean(self) -> Real:
        return jnp.exp(log_hurwitz_zeta(self.alpha, 1.0) - log_hurwitz_zeta(self.alpha + 1, 1.0))

    def log_tail(self, x: Array) -> Array:
        return log_hurwitz_zeta(self.alpha + 1, jnp.floor(x) + 1) - log_hurwitz_zeta(self.alpha + 1, 1.0)

    def log_excess_tail(self, x: Array) -> Array:
        above = jnp.floor(x) + 1
        beyond = log_difference(
            log_hurwitz_zeta(self.alpha, above), jnp.log(x) + log_hurwitz_zeta(self.alpha + 1, above)
        )
        return beyond - log_hurwitz_zeta(self.alpha, 1.0)


class DiscretePareto(Counting, PowerTail):
    """P(X ≥ i) = i^−alpha on 1, 2, …

    Its mean is ζ(alpha).

    Args:
        alpha: The exponent of the survival function, above 1.

    Raises:
        InputError: If a parameter is out of range.

    Example:
        >>> import jaxq as jq
        >>> print(f"{jq.DiscretePareto(alpha=2).mean:.4g}")
        1.645
    """

    @property
    @compiled
    def mean(self) -> Real:
        return jnp.exp(log_hurwitz_zeta(self.alpha, 1.0))

    def log_tail(self, x: Array) -> Array:
        return -self.alpha * jnp.log1p(jnp.floor(x))

    def log_excess_tail(self, x: Array) -> Array:
        log_sum = log_hurwitz_zeta(self.alpha, jnp.floor(x) + 1)
        passed = (x - jnp.floor(x)) * jnp.exp(self.log_tail(x) - log_sum)
        return log_sum + jnp.log1p(-passed) - log_hurwitz_zeta(self.alpha, 1.0)

    def inverse_hazard(self) -> InverseHazard:
        return lambda h: jnp.floor(jnp.exp(h * (1 / self.alpha)))
