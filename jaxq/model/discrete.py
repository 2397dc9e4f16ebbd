"""Distributions on separate points."""

from typing import Annotated

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxq.model.base import Number, Real
from jaxq.model.distribution import Distribution, InverseHazard
from jaxq.model.special import safe_log
from jaxq.units import Dimension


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
