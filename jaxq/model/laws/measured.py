"""The laws that describe measured sizes: their own values, and a tail beyond them."""

import math
from typing import Annotated, Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.errors import InputError
from jaxq.model.base import Maybe, Number, OneOrMore
from jaxq.model.laws.base import Distribution, InverseHazard, LightTail, Scale, TailKind
from jaxq.numerics.special import expm1_ratio, log1p_ratio, safe_log
from jaxq.numerics.tracing import Real, is_known, is_traced
from jaxq.units import Dimension

_MOST_VALUES, _MOST_CORNERS = 100_000, 1000


class Empirical(LightTail):
    """X is one of `values`, each as likely as the others or in proportion to its `weights`.

    Args:
        values: Up to 100,000 numbers of at least 0.
        weights: One above 0 for each, on any scale.

    Raises:
        InputError: If a value is negative, or the weights do not match the values.

    Example:
        >>> import jaxq as jq
        >>> print(f"{jq.Empirical(values=[1, 2, 6], weights=[2, 1, 1]).mean:.4g}")
        2.5
    """

    values: Annotated[Any, OneOrMore(Number(Dimension.INHERITED, at_least=0))] = eqx.field(kw_only=True)
    weights: Annotated[Any, Maybe(OneOrMore(Number(above=0)))] = eqx.field(default=None, kw_only=True)

    _is_data: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if not np.ndim(self.values) or len(self.values) > _MOST_VALUES:
            raise InputError("Empirical.values", f"it is not a list of up to {_MOST_VALUES:,}", "Give one, or use fit")
        if self.weights is not None and np.shape(self.weights) != np.shape(self.values):
            raise InputError("Empirical.weights", "they do not match the values", "Give one for each value")

    def __hash__(self) -> int:
        return hash(np.asarray(self.values).tobytes())

    @property
    def mean(self) -> Real:
        mean = self._chances @ self.values
        return mean if is_traced(mean) else float(mean)

    @property
    def _chances(self) -> Any:
        weights = np.ones(len(self.values)) if self.weights is None else self.weights
        return weights / weights.sum()

    def log_tail(self, x: Array) -> Array:
        return safe_log(self._beyond(x)[0])

    def log_excess_tail(self, x: Array) -> Array:
        return safe_log(self._beyond(x)[1]) - jnp.log(self.mean)

    def _beyond(self, x: Array) -> tuple[Array, Array]:
        """P(X > x) and E(X − x)⁺."""
        order = jnp.argsort(self.values)
        values, chances = jnp.asarray(self.values)[order], jnp.asarray(self._chances)[order]
        survival = jnp.append(jnp.cumsum(chances[::-1])[::-1], 0.0)
        areas = jnp.append(jnp.cumsum((survival[1:-1] * jnp.diff(values))[::-1])[::-1], jnp.zeros(2))
        above = jnp.searchsorted(values, x, side="right")
        reach = jnp.maximum(values[jnp.minimum(above, len(values) - 1)] - x, 0.0)
        return survival[above], areas[above] + survival[above] * reach

    def breakpoints(self) -> tuple[Real, ...]:
        """Of very many, the largest and some evenly spaced ones."""
        values = np.unique(self.values)
        spread = values[np.linspace(0, len(values) - 1, _MOST_CORNERS // 2).astype(int)]
        return tuple(np.union1d(spread, values[-_MOST_CORNERS // 2 :]).tolist())

    def hazard_exponent(self) -> Real:
        return math.inf

    def support(self) -> tuple[Real, Real]:
        return self.values.min(), self.values.max()

    def lattice(self) -> tuple[Real, ...] | None:
        is_few = not is_traced(self.values) and len(distinct := np.unique(self.values)) <= _MOST_CORNERS
        return tuple(distinct.tolist()) if is_few else None


class GeneralizedPareto(Distribution):
    """P(X > x) = (1 + shape · (x − threshold) / scale)^(−1 / shape) for x ≥ threshold.

    A positive shape gives a power tail of exponent 1 / shape, 0 an exponential one, and a negative one an end.

    It is the limit law of the excess over a high threshold (Pickands, 1975).

    Args:
        shape: Between −1 and 1.
        scale: Above 0.
        threshold: The least value.

    Raises:
        InputError: If a parameter is out of range.

    Example:
        >>> import jaxq as jq
        >>> print(f"{jq.GeneralizedPareto(shape=0.5, scale=7, threshold=10).mean:.4g}")
        24
    """

    shape: Annotated[Real, Number(above=-1, below=1, otherwise="gives an infinite mean or density")] = eqx.field(
        kw_only=True
    )
    scale: Scale = eqx.field(kw_only=True)
    threshold: Annotated[Real, Number(Dimension.INHERITED, at_least=0)] = eqx.field(default=0.0, kw_only=True)

    @property
    def mean(self) -> Real:
        return self.threshold + self.scale / (1 - self.shape)

    def log_tail(self, x: Array) -> Array:
        beyond = jnp.maximum(x - self.threshold, 0.0) / self.scale
        is_inside = self.shape * beyond > -1
        return jnp.where(is_inside, -beyond * log1p_ratio(jnp.where(is_inside, self.shape * beyond, 0.0)), -jnp.inf)

    def log_excess_tail(self, x: Array) -> Array:
        log_survival, rest = self.log_tail(x), self.scale / (1 - self.shape)
        fall = (1 - self.shape) * jnp.where(log_survival > -jnp.inf, log_survival, 0.0)
        log_share = jnp.log((rest + jnp.maximum(self.threshold - x, 0.0)) / self.mean)
        return jnp.where(log_survival > -jnp.inf, log_share + fall, -jnp.inf)

    def inverse_hazard(self) -> InverseHazard:
        return lambda h: self.threshold + self.scale * h * expm1_ratio(self.shape * h)

    def breakpoints(self) -> tuple[Real, ...]:
        return tuple(end for end in self.support() if end < math.inf)

    def tail_kind(self) -> TailKind:
        return TailKind.LIGHT if is_known(self.shape <= 0) else TailKind.POWER

    def _is_heavy(self) -> Any:
        return self.shape > 0

    def tail_exponent(self) -> Real:
        return self._where(self.shape > 0, 1.0, self.shape)

    def hazard_exponent(self) -> Real:
        return self._where(True, 1.0 * (self.shape <= 0), 1.0 * (self.shape >= 0))

    def support(self) -> tuple[Real, Real]:
        return self.threshold, self.threshold + self._where(self.shape < 0, self.scale, -self.shape)

    def _where(self, is_finite: Any, above: Real, below: Real) -> Real:
        """The quotient, or infinity."""
        if not is_traced((above, below)):
            return above / below if is_finite and below else math.inf
        is_finite = is_finite & (below != 0)
        return jnp.where(is_finite, above / jnp.where(is_finite, below, 1.0), jnp.inf)
