"""Traffic with independent increments. It has no rate: its work arrives in jumps, or as noise."""

import abc
import math
from typing import Annotated, Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxq.errors import InputError
from jaxq.model.base import Number, Real, is_traced
from jaxq.model.distribution import Distribution, Law, TailKind
from jaxq.model.special import safe_log
from jaxq.model.traffic import Traffic, parts_of, random_parts
from jaxq.units import Dimension

Drift = Annotated[Real, Number(Dimension.RATE)]


class Levy(Traffic):
    """Π(x) is the rate of upward jumps larger than x."""

    @property
    def peak_rate(self) -> Real:
        return math.inf

    @property
    def _least_rate(self) -> Real:
        return -math.inf

    def _log_jump_excess(self, level: Any) -> Array:
        """log ∫ Π from `level` on: the rate at which jumps bring work beyond that size."""
        return jnp.full(jnp.shape(level), -jnp.inf)

    @abc.abstractmethod
    def _tail_kind(self) -> TailKind:
        """That of Π."""

    def _is_heavy(self) -> Any:
        """Unlike the kind, this may be traced."""
        return False

    def _tail_exponent(self) -> Real:
        return math.inf

    def _check_queue(self, *, is_slotted: bool) -> None:
        if is_slotted:
            raise InputError(
                "traffic",
                f"{type(self).__name__} input has no rate at the start of a slot",
                "Use a FluidQueue, or a DBMAP or a LindleyQueue for independent slots",
            )


class CompoundPoisson(Levy):
    """Jobs or claims that arrive as a Poisson process of `arrival_rate`. Each brings work of `size` at once."""

    arrival_rate: Annotated[Real, Number(Dimension.FREQUENCY, above=0)]
    size: Annotated[Distribution, Law(Dimension.WORK)]

    def __check_init__(self) -> None:
        if not is_traced(mean := self.size.mean) and mean == 0:
            raise InputError("CompoundPoisson.size", "its mean is 0", "Give a law with a mean above 0")

    @property
    def mean_rate(self) -> Real:
        return self.arrival_rate * self.size.mean

    @property
    def _least_rate(self) -> Real:
        return 0.0

    def _log_jump_excess(self, level: Any) -> Array:
        return jnp.log(self.mean_rate) + self.size.log_excess_survival(level)

    def _tail_kind(self) -> TailKind:
        return self.size._tail_kind()

    def _is_heavy(self) -> Any:
        return self.size._is_heavy()

    def _tail_exponent(self) -> Real:
        return self.size._tail_exponent()


class Brownian(Levy):
    """The work in a time t is normal, with mean `drift` · t and standard deviation `sigma` · √t."""

    drift: Drift = 0.0
    sigma: Annotated[Real, Number(above=0, otherwise="leaves no noise, which is what Constant is for")] = 1.0

    @property
    def mean_rate(self) -> Real:
        return self.drift

    def _tail_kind(self) -> TailKind:
        return TailKind.LIGHT


class Stable(Levy):
    """The work in a time t is S_alpha(`scale` · t^(1/alpha), `beta`, `drift` · t), as in Samorodnitsky and Taqqu.

    It jumps only up if `beta` is 1, and only down if it is −1. An `alpha` of 2 would be `Brownian`.
    """

    alpha: Annotated[Real, Number(above=1, below=2, otherwise="gives an infinite mean or Brownian input")]
    beta: Annotated[Real, Number(at_least=-1, at_most=1)]
    scale: Annotated[Real, Number(above=0)] = 1.0
    drift: Drift = 0.0

    @property
    def mean_rate(self) -> Real:
        return self.drift

    def _intensity(self, sign: int) -> Array:
        """Jumps of this sign and a size above x come at this rate times x^−alpha."""
        constant = (1 - self.alpha) / jnp.cos(jnp.pi * self.alpha / 2) * jnp.exp(-gammaln(2 - self.alpha))
        return constant * (1 + sign * self.beta) / 2 * jnp.power(self.scale, self.alpha)

    def _log_jump_excess(self, level: Any) -> Array:
        return safe_log(self._intensity(1) / (self.alpha - 1)) + (1 - self.alpha) * jnp.log(jnp.maximum(level, 1e-30))

    def _tail_kind(self) -> TailKind:
        return TailKind.POWER if is_traced(self.beta) or self.beta > -1 else TailKind.LIGHT

    def _is_heavy(self) -> Any:
        return self.beta > -1

    def _tail_exponent(self) -> Real:
        return self.alpha if self._tail_kind() == TailKind.POWER else math.inf


def levy_parts(traffic: Traffic) -> tuple[Levy, ...]:
    return parts_of(traffic, Levy)  # type: ignore[type-abstract]


def fluid_parts(traffic: Traffic) -> tuple[Traffic, ...]:
    """The random streams that have a rate."""
    return tuple(part for part in random_parts(traffic) if not isinstance(part, Levy))


def is_rough(traffic: Traffic) -> bool:
    """Whether the work goes both up and down in every stretch of time, however short."""
    return any(isinstance(part, Brownian | Stable) for part in traffic.parts)


def brownian_variance(traffic: Traffic) -> Real:
    return sum((part.sigma**2 for part in parts_of(traffic, Brownian)), 0.0)
