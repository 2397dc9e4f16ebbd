"""Distributions with a density."""

import math
from typing import Annotated, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from jaxq.errors import InputError
from jaxq.model.base import Number
from jaxq.model.laws.base import Distribution, InverseHazard, LightTail, PowerTail, Scale, Shape, TailKind
from jaxq.numerics.special import log_gamma_tails, log_mills_ratio, safe_log
from jaxq.numerics.tracing import Real, is_traced, numbers_for

# Cumulative hazards are held below e to this power, so that sums of them stay finite in float32.
_LARGEST_LOG_HAZARD = 60.0


class Pareto(PowerTail):
    """P(X > x) = (minimum / x)^alpha for x ≥ minimum.

    Its mean is alpha · minimum / (alpha − 1).

    Args:
        alpha: The exponent of the survival function, above 1.
        minimum: The least value.

    Raises:
        InputError: If a parameter is out of range.

    Example:
        >>> import jaxq as jq
        >>> print(f"{jq.Pareto(alpha=1.5, minimum=2).mean:.4g}")
        6
    """

    minimum: Scale = eqx.field(kw_only=True)

    @property
    def mean(self) -> Real:
        return self.alpha * self.minimum / (self.alpha - 1)

    def log_tail(self, x: Array) -> Array:
        return -self.alpha * jnp.log(jnp.maximum(x / self.minimum, 1.0))

    def log_excess_tail(self, x: Array) -> Array:
        in_tail = x > self.minimum
        log = jnp.log1p(jnp.where(in_tail, x / self.minimum - 1, -x / self.mean))
        return jnp.where(in_tail, (1 - self.alpha) * log - jnp.log(self.alpha), log)

    def inverse_hazard(self) -> InverseHazard:
        return lambda h: self.minimum * jnp.exp(h * (1 / self.alpha))

    def inverse_excess_hazard(self) -> InverseHazard:
        def inverse(h: Array) -> Array:
            beyond = h - jnp.log(self.alpha)
            return jnp.where(
                beyond > 0, self.minimum * jnp.exp(beyond * (1 / (self.alpha - 1))), -self.mean * jnp.expm1(-h)
            )

        return inverse

    def breakpoints(self) -> tuple[Real, ...]:
        return (self.minimum,)

    def support(self) -> tuple[Real, Real]:
        return self.minimum, math.inf


class Lomax(PowerTail):
    """P(X > x) = (1 + x / scale)^−alpha: a Pareto law that starts at 0.

    Args:
        alpha: The exponent of the survival function, above 1.
        scale: The mean times alpha − 1.

    Raises:
        InputError: If a parameter is out of range.

    Example:
        >>> import jaxq as jq
        >>> print(f"{jq.Lomax(alpha=3, scale=4).mean:.4g}")
        2
    """

    scale: Scale = eqx.field(kw_only=True)

    @property
    def mean(self) -> Real:
        return self.scale / (self.alpha - 1)

    def log_tail(self, x: Array) -> Array:
        return -self.alpha * jnp.log1p(x / self.scale)

    def log_excess_tail(self, x: Array) -> Array:
        return (1 - self.alpha) * jnp.log1p(x / self.scale)

    def inverse_hazard(self) -> InverseHazard:
        return lambda h: self.scale * jnp.expm1(h * (1 / self.alpha))

    def inverse_excess_hazard(self) -> InverseHazard:
        return lambda h: self.scale * jnp.expm1(h * (1 / (self.alpha - 1)))


class Weibull(Distribution):
    """P(X > x) = exp(−(x / scale)^shape), heavy-tailed for shape < 1.

    Args:
        shape: At least 0.05. At 1 the law is exponential.
        scale: The value that is passed with probability 1 / e.

    Raises:
        InputError: If a parameter is out of range.

    Example:
        >>> import jaxq as jq
        >>> print(f"{jq.Weibull(shape=0.5, scale=1).mean:.4g}")
        2
    """

    shape: Annotated[Real, Number(at_least=0.05, otherwise="puts the mean beyond reach")] = eqx.field(kw_only=True)
    scale: Scale = eqx.field(kw_only=True)

    @property
    def mean(self) -> Real:
        if isinstance(self.shape, float):
            return self.scale * np.float64(math.gamma(1 + 1 / self.shape))
        return self.scale * jnp.exp(special.gammaln(1 + 1 / self.shape))

    def log_tail(self, x: Array) -> Array:
        log_hazard = self.shape * jnp.log(jnp.where(x > 0, x, self.scale) / self.scale)
        return jnp.where(x > 0, -jnp.exp(jnp.minimum(log_hazard, _LARGEST_LOG_HAZARD)), 0.0)

    def log_excess_tail(self, x: Array) -> Array:
        hazard = -self.log_tail(x)
        # With a large shape the hazard underflows while x is still a good part of the mean.
        is_early = hazard < 1e-12
        early = jnp.log1p(-jnp.where(is_early, x, 0.0) / self.mean)
        return jnp.where(is_early, early, log_gamma_tails(1 / self.shape, jnp.where(is_early, 1.0, hazard))[0])

    def inverse_hazard(self) -> InverseHazard:
        return lambda h: self.scale * jnp.exp(jnp.log(h) * (1 / self.shape))

    def tail_kind(self) -> TailKind:
        return TailKind.SUBEXPONENTIAL if is_traced(self.shape) or self.shape < 1 else TailKind.LIGHT

    def _is_heavy(self) -> Any:
        return self.shape < 1

    def hazard_exponent(self) -> Real:
        return self.shape

    def _is_memoryless(self, *, in_slots: bool = False) -> bool:
        return bool(self.shape == 1)


class LogNormal(Distribution):
    """log X is normal with mean mu and standard deviation sigma.

    Its mean is exp(mu + sigma² / 2), and its tail is subexponential.

    Args:
        mu: The log of the median.
        sigma: Above 0 and below 10.

    Raises:
        InputError: If a parameter is out of range.

    Example:
        >>> import jaxq as jq
        >>> print(f"{jq.LogNormal(mu=0, sigma=1).mean:.4g}")
        1.649
    """

    mu: Annotated[Real, Number()] = eqx.field(kw_only=True)
    sigma: Shape = eqx.field(kw_only=True)

    def __check_init__(self) -> None:
        if not is_traced(self) and not self._is_consistent():
            raise InputError(
                "LogNormal",
                f"mu = {self.mu:g} and sigma = {self.sigma:g} put the mean beyond reach",
                "They describe log X, not X: give |mu| below 60 and sigma below 10",
            )

    def _is_consistent(self) -> Any:
        return (self.mu > -60) & (self.mu < 60) & (self.sigma < 10)

    @property
    def mean(self) -> Real:
        return numbers_for(self).exp(self.mu + self.sigma**2 / 2)

    def log_tail(self, x: Array) -> Array:
        z = (jnp.log(jnp.where(x > 0, x, 1.0)) - self.mu) / self.sigma
        return jnp.where(x > 0, special.log_ndtr(-z), 0.0)

    def log_excess_tail(self, x: Array) -> Array:
        # E(X − x)⁺ / E X = Φ(σ − z) · (1 − ratio). Far out only Mills ratios keep the ratio's digits.
        z = (jnp.log(x) - self.mu) / self.sigma
        log_first = special.log_ndtr(self.sigma - z)
        near = special.log_ndtr(-z) + self.sigma * (z - self.sigma / 2) - log_first
        log_ratio = jnp.where(z > self.sigma, log_mills_ratio(z) - log_mills_ratio(z - self.sigma), near)
        return log_first + safe_log(-jnp.expm1(jnp.minimum(log_ratio, 0.0)))

    def inverse_hazard(self) -> InverseHazard:
        return lambda h: jnp.exp(self.mu - self.sigma * special.ndtri(jnp.exp(-h)))

    def tail_kind(self) -> TailKind:
        return TailKind.SUBEXPONENTIAL

    def hazard_exponent(self) -> Real:
        return 0.0


class Exponential(LightTail):
    """P(X > x) = exp(−x / mean).

    Args:
        mean: Above 0.

    Raises:
        InputError: If a parameter is out of range.

    Example:
        >>> import jaxq as jq
        >>> print(f"{jq.Exponential(mean=3).mean:.4g}")
        3
    """

    mean: Scale = eqx.field(kw_only=True)

    def log_tail(self, x: Array) -> Array:
        return -x / self.mean

    def log_excess_tail(self, x: Array) -> Array:
        return self.log_tail(x)

    def inverse_hazard(self) -> InverseHazard:
        return lambda h: self.mean * h

    def inverse_excess_hazard(self) -> InverseHazard:
        return self.inverse_hazard()

    def _is_memoryless(self, *, in_slots: bool = False) -> bool:
        return True


class Gamma(LightTail):
    """Density ∝ x^(shape − 1) · exp(−x / scale). A whole `shape` gives the Erlang law.

    Args:
        shape: Above 0.
        scale: The mean over the shape.

    Raises:
        InputError: If a parameter is out of range.

    Example:
        >>> import jaxq as jq
        >>> print(f"{jq.Gamma(shape=2, scale=1.5).mean:.4g}")
        3
    """

    shape: Shape = eqx.field(kw_only=True)
    scale: Scale = eqx.field(kw_only=True)

    @property
    def mean(self) -> Real:
        return self.shape * self.scale

    def log_tail(self, x: Array) -> Array:
        return log_gamma_tails(self.shape, x / self.scale)[0]

    def log_excess_tail(self, x: Array) -> Array:
        return log_gamma_tails(self.shape, x / self.scale)[1] - jnp.log(self.shape)

    def _is_memoryless(self, *, in_slots: bool = False) -> bool:
        return bool(self.shape == 1)

    def _erlangs(self) -> list[tuple[float, int, float]] | None:
        return [(1.0, int(self.shape), float(self.scale))] if float(self.shape).is_integer() else None
