"""Distributions built from others."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxq.errors import InputError
from jaxq.model.base import Number, Rule, Several, rules
from jaxq.model.laws.base import Distribution, InverseHazard, Law, Scale, TailKind
from jaxq.numerics.compiling import compiled
from jaxq.numerics.special import log_difference, log_sum, safe_log
from jaxq.numerics.tracing import Real, is_traced
from jaxq.units import Dimension

# It admits weights that were rounded to float32.
_WEIGHT_SLACK = 1e-6


class Mixture(Distribution):
    """X is drawn from `components[i]` with probability `weights[i]`.

    Args:
        weights: Probabilities that sum to 1.
        components: One distribution for each.

    Raises:
        InputError: If the weights do not sum to 1, or do not match the components.

    Example:
        >>> import jaxq as jq
        >>> acks, data = jq.Deterministic(value=40), jq.Deterministic(value=1500)
        >>> jq.Mixture(weights=[0.5, 0.5], components=[acks, data]).mean
        770.0
    """

    weights: Annotated[Sequence[Real], Several(Number(above=0))] = eqx.field(kw_only=True)
    components: Annotated[Sequence[Distribution], Several(Law(Dimension.INHERITED))] = eqx.field(kw_only=True)

    def __check_init__(self) -> None:
        if len(self.weights) != len(self.components):
            raise InputError(
                "Mixture.weights",
                f"there are {len(self.weights)} weights for {len(self.components)} components",
                "Give one weight for each component",
            )
        if not is_traced(self.weights) and not self._is_consistent():
            raise InputError("Mixture.weights", f"they sum to {sum(self.weights):.9g}", "Give weights that sum to 1")

    def _is_consistent(self) -> Any:
        return (sum(self.weights) - 1) ** 2 <= _WEIGHT_SLACK**2

    @property
    def mean(self) -> Real:
        return sum(weight * law.mean for weight, law in zip(self.weights, self.components, strict=True))

    def log_tail(self, x: Array) -> Array:
        return _log_average(self.weights, [law.log_survival(x) for law in self.components])

    def log_excess_tail(self, x: Array) -> Array:
        shares = [weight * law.mean for weight, law in zip(self.weights, self.components, strict=True)]
        return _log_average(shares, [law.log_excess_survival(x) for law in self.components])

    def breakpoints(self) -> tuple[Real, ...]:
        return tuple(corner for law in self.components for corner in law.breakpoints())

    def tail_kind(self) -> TailKind:
        return max(law.tail_kind() for law in self.components)

    def _is_heavy(self) -> Any:
        return functools.reduce(operator.or_, (law._is_heavy() for law in self.components))

    def tail_exponent(self) -> Real:
        return _extreme(jnp.minimum, min, [law.tail_exponent() for law in self.components])

    def hazard_exponent(self) -> Real:
        return _extreme(jnp.minimum, min, [law.hazard_exponent() for law in self.components])

    def support(self) -> tuple[Real, Real]:
        lows, highs = zip(*(law.support() for law in self.components), strict=True)
        return _extreme(jnp.minimum, min, lows), _extreme(jnp.maximum, max, highs)

    def lattice(self) -> tuple[Real, ...] | None:
        lattices = [law.lattice() for law in self.components]
        return None if None in lattices else tuple(step for lattice in lattices for step in lattice or ())

    def _erlangs(self) -> list[tuple[float, int, float]] | None:
        each = [(float(weight), law._erlangs()) for weight, law in zip(self.weights, self.components, strict=True)]
        if not all(own for _, own in each):
            return None
        return [(weight * part, *rest) for weight, own in each for part, *rest in own or () if weight]  # type: ignore[misc]


class Capped(Distribution):
    """min(X, cap), with X drawn from `base`.

    Args:
        base: A distribution. It too needs a finite mean.
        cap: The largest value, such as a timeout.

    Raises:
        InputError: If a parameter is out of range.

    Example:
        >>> import jaxq as jq
        >>> print(f"{jq.Capped(base=jq.Pareto(alpha=2, minimum=1), cap=10).mean:.4g}")
        1.9
    """

    base: Annotated[Distribution, Law(Dimension.INHERITED)] = eqx.field(kw_only=True)
    cap: Scale = eqx.field(kw_only=True)

    @property
    @compiled
    def mean(self) -> Real:
        return self.base.mean * -jnp.expm1(self.base.log_excess_survival(self.cap))

    def log_tail(self, x: Array) -> Array:
        return jnp.where(x < self.cap, self.base.log_survival(x), -jnp.inf)

    def log_excess_tail(self, x: Array) -> Array:
        cut = self.base.log_excess_survival(self.cap)
        kept = log_difference(self.base.log_excess_survival(x), cut) - jnp.log(-jnp.expm1(cut))
        return jnp.where(x < self.cap, kept, -jnp.inf)

    def inverse_hazard(self) -> InverseHazard | None:
        inverse = self.base.inverse_hazard()
        return inverse and (lambda h: jnp.minimum(inverse(h), self.cap))

    def breakpoints(self) -> tuple[Real, ...]:
        return (*(corner for corner in self.base.breakpoints() if corner < self.cap), self.cap)

    def tail_kind(self) -> TailKind:
        return min(self.base.tail_kind(), TailKind.CAPPED)

    def hazard_exponent(self) -> Real:
        return math.inf

    def support(self) -> tuple[Real, Real]:
        low, high = (_extreme(jnp.minimum, min, [end, self.cap]) for end in self.base.support())
        return low, high

    def lattice(self) -> tuple[Real, ...] | None:
        lattice = self.base.lattice()
        return lattice and (*lattice, self.cap)


class Scaled(Distribution):
    """factor · X, with X drawn from `base`. It gives a size to the laws on whole numbers.

    Args:
        base: A distribution.
        factor: Above 0.

    Raises:
        InputError: If a parameter is out of range.

    Example:
        >>> import jaxq as jq
        >>> print(f"{jq.Scaled(base=jq.Geometric(mean=4), factor=1500).mean:.4g}")
        6000
    """

    base: Annotated[Distribution, Law(Dimension.NONE)] = eqx.field(kw_only=True)
    factor: Scale = eqx.field(kw_only=True)

    @property
    def mean(self) -> Real:
        return self.factor * self.base.mean

    def log_tail(self, x: Array) -> Array:
        return self.base.log_survival(x / self.factor)

    def log_excess_tail(self, x: Array) -> Array:
        return self.base.log_excess_survival(x / self.factor)

    def inverse_hazard(self) -> InverseHazard | None:
        inverse = self.base.inverse_hazard()
        return inverse and (lambda h: self.factor * inverse(h))

    def breakpoints(self) -> tuple[Real, ...]:
        return tuple(self.factor * corner for corner in self.base.breakpoints())

    def tail_kind(self) -> TailKind:
        return self.base.tail_kind()

    def _is_heavy(self) -> Any:
        return self.base._is_heavy()

    def tail_exponent(self) -> Real:
        return self.base.tail_exponent()

    def hazard_exponent(self) -> Real:
        return self.base.hazard_exponent()

    def support(self) -> tuple[Real, Real]:
        low, high = self.base.support()
        return self.factor * low, high if not is_traced(high) and high == math.inf else self.factor * high

    def lattice(self) -> tuple[Real, ...] | None:
        lattice = self.base.lattice()
        return lattice and tuple(self.factor * step for step in lattice)


def scaled(law: Distribution, factor: Real) -> Distribution:
    """The law of factor · X, in the same family if that has a scale."""

    def times(rule: Rule, value: Any) -> Any:
        if isinstance(rule, Several):
            return [times(rule.item, item) for item in value]
        return scaled(value, factor) if isinstance(rule, Law) else factor * value

    changes = {
        name: times(rule, getattr(law, name))
        for name, rule in rules(type(law)).items()
        if getattr(getattr(rule, "item", rule), "dimension", None) == Dimension.INHERITED
    }
    return dataclasses.replace(law, **changes) if changes else Scaled(base=law, factor=factor)


def _extreme(traced: Callable[[Any, Any], Any], plain: Callable[[Any], Any], values: Sequence[Real]) -> Real:
    """Plain numbers stay plain, so that they can still be compared under `jit`."""
    return functools.reduce(traced, values) if is_traced(values) else plain(values)


def _log_average(weights: Sequence[Real], logs: Sequence[Array]) -> Array:
    terms = [safe_log(weight) + log for weight, log in zip(weights, logs, strict=True)]
    return log_sum(jnp.stack(terms)) - jnp.log(sum(weights))
