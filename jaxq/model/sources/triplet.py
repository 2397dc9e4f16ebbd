"""The Lévy–Khintchine triplet: all that the other layers know of traffic with independent increments."""

import dataclasses
import functools
import operator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxq.model.laws.base import Distribution, TailKind
from jaxq.numerics.special import log_sum, safe_log
from jaxq.numerics.tracing import Real, is_known


class Jumps(NamedTuple):
    """Jumps that come as a Poisson process. They go down if `sign` is −1."""

    rate: Any
    size: Distribution
    sign: int = 1

    @property
    def mean_rate(self) -> Real:
        return self.sign * self.rate * self.size.mean


class PowerJumps(NamedTuple):
    """The infinitely many jumps of stable motion, with their mean taken out."""

    alpha: Any
    beta: Any
    scale: Any

    def intensity(self, sign: int) -> Array:
        """Jumps of this sign and a size above x come at this rate times x^−alpha."""
        constant = (1 - self.alpha) / jnp.cos(jnp.pi * self.alpha / 2) * jnp.exp(-gammaln(2 - self.alpha))
        return constant * (1 + sign * self.beta) / 2 * jnp.power(self.scale, self.alpha)

    def spread(self, time: Real) -> Any:
        """The size of their sum over `time`."""
        return self.scale * time ** (1 / self.alpha)


@dataclasses.dataclass(frozen=True)
class Triplet:
    """A drift, Gaussian noise of a `variance` per unit time, and jumps. Π(x) is the rate of those above x."""

    drift: Real = 0.0
    variances: tuple[Real, ...] = ()
    jumps: tuple[Jumps, ...] = ()
    power_jumps: tuple[PowerJumps, ...] = ()

    def __add__(self, other: "Triplet") -> "Triplet":
        return Triplet(*(vars(self)[name] + own for name, own in vars(other).items()))

    def __bool__(self) -> bool:
        """Whether anything in it is random."""
        return bool(self.jumps) or self.is_rough

    @property
    def variance(self) -> Any:
        return sum(self.variances, 0.0)

    @property
    def is_rough(self) -> bool:
        """Whether the work goes both up and down in every stretch of time, however short."""
        return bool(self.variances or self.power_jumps)

    @property
    def swings(self) -> list[Real]:
        """By how much each rough part moves in a unit of time."""
        return [*(own**0.5 for own in self.variances), *(own.scale for own in self.power_jumps)]

    @property
    def jumps_down(self) -> bool:
        """Whether it is known to."""
        return any(is_known(own.beta < 1) for own in self.power_jumps)

    @property
    def tail_kind(self) -> TailKind:
        """That of Π. Where it hangs on a traced value, the heavier of the possible kinds."""
        if self.power_exponents:
            return TailKind.POWER
        return max((own.size.tail_kind() for own in self.jumps), default=TailKind.LIGHT)

    @property
    def power_exponents(self) -> list[Real]:
        """Those of the parts of Π that have a power tail."""
        stable = [own.alpha for own in self.power_jumps if not is_known(own.beta == -1)]
        return [*(own.size.tail_exponent() for own in self.jumps if own.size.tail_kind() == TailKind.POWER), *stable]

    @property
    def may_be_heavy(self) -> bool:
        return self.tail_kind >= TailKind.SUBEXPONENTIAL

    @property
    def is_heavy(self) -> Any:
        """Whether Π is at least subexponential. This may be traced."""
        each = [*(own.size._is_heavy() for own in self.jumps), *(own.beta > -1 for own in self.power_jumps)]
        return functools.reduce(operator.or_, each, False)

    def log_jump_excess(self, level: Any) -> Array:
        """log ∫ Π from `level` on: the rate at which jumps bring work beyond that size."""
        terms = [jnp.log(own.mean_rate) + own.size.log_excess_survival(level) for own in self.jumps]
        terms += [
            safe_log(own.intensity(1) / (own.alpha - 1)) + (1 - own.alpha) * jnp.log(jnp.maximum(level, 1e-30))
            for own in self.power_jumps
        ]
        return log_sum(jnp.stack(terms)) if terms else jnp.full(jnp.shape(level), -jnp.inf)
