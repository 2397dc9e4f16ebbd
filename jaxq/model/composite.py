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
from jaxq.model.base import Number, Real, Rule, Several, is_traced, rules
from jaxq.model.compiling import compiled
from jaxq.model.distribution import Distribution, InverseHazard, Law, Scale, TailKind
from jaxq.model.special import log_difference, log_sum, safe_log
from jaxq.units import Dimension


class Mixture(Distribution):
    """X is drawn from `components[i]` with probability `weights[i]`."""

    weights: Annotated[Sequence[Real], Several(Number(above=0))] = eqx.field(kw_only=True)
    components: Annotated[Sequence[Distribution], Several(Law(Dimension.INHERITED))] = eqx.field(kw_only=True)

    def __check_init__(self) -> None:
        if len(self.weights) != len(self.components):
            raise InputError(
                "Mixture.weights",
                f"there are {len(self.weights)} weights for {len(self.components)} components",
                "Give one weight for each component",
            )
        # The slack admits weights that were rounded to float32.
        if not is_traced(self.weights) and abs(math.fsum(self.weights) - 1) > 1e-6:
            raise InputError("Mixture.weights", f"they sum to {sum(self.weights):.9g}", "Give weights that sum to 1")

    @property
    def mean(self) -> Real:
        return sum(weight * law.mean for weight, law in zip(self.weights, self.components, strict=True))

    def _log_survival(self, x: Array) -> Array:
        return _log_average(self.weights, [law.log_survival(x) for law in self.components])

    def _log_excess_survival(self, x: Array) -> Array:
        shares = [weight * law.mean for weight, law in zip(self.weights, self.components, strict=True)]
        return _log_average(shares, [law.log_excess_survival(x) for law in self.components])

    def _corners(self) -> tuple[Real, ...]:
        return tuple(corner for law in self.components for corner in law._corners())

    def _tail_kind(self) -> TailKind:
        return max(law._tail_kind() for law in self.components)

    def _is_heavy(self) -> Any:
        return functools.reduce(operator.or_, (law._is_heavy() for law in self.components))

    def _tail_exponent(self) -> Real:
        return _extreme(jnp.minimum, min, [law._tail_exponent() for law in self.components])

    def _hazard_exponent(self) -> Real:
        return _extreme(jnp.minimum, min, [law._hazard_exponent() for law in self.components])

    def _support(self) -> tuple[Real, Real]:
        lows, highs = zip(*(law._support() for law in self.components), strict=True)
        return _extreme(jnp.minimum, min, lows), _extreme(jnp.maximum, max, highs)

    def _lattice(self) -> tuple[Real, ...] | None:
        lattices = [law._lattice() for law in self.components]
        return None if None in lattices else tuple(step for lattice in lattices for step in lattice or ())


class Capped(Distribution):
    """min(X, cap), with X drawn from `base`."""

    base: Annotated[Distribution, Law(Dimension.INHERITED)] = eqx.field(kw_only=True)
    cap: Scale = eqx.field(kw_only=True)

    @property
    @compiled
    def mean(self) -> Real:
        return self.base.mean * -jnp.expm1(self.base.log_excess_survival(self.cap))

    def _log_survival(self, x: Array) -> Array:
        return jnp.where(x < self.cap, self.base.log_survival(x), -jnp.inf)

    def _log_excess_survival(self, x: Array) -> Array:
        cut = self.base.log_excess_survival(self.cap)
        kept = log_difference(self.base.log_excess_survival(x), cut) - jnp.log(-jnp.expm1(cut))
        return jnp.where(x < self.cap, kept, -jnp.inf)

    def _inverse_hazard(self) -> InverseHazard | None:
        inverse = self.base._inverse_hazard()
        return inverse and (lambda h: jnp.minimum(inverse(h), self.cap))

    def _corners(self) -> tuple[Real, ...]:
        return (*(corner for corner in self.base._corners() if corner < self.cap), self.cap)

    def _tail_kind(self) -> TailKind:
        return min(self.base._tail_kind(), TailKind.CAPPED)

    def _hazard_exponent(self) -> Real:
        return math.inf

    def _support(self) -> tuple[Real, Real]:
        low, high = (_extreme(jnp.minimum, min, [end, self.cap]) for end in self.base._support())
        return low, high

    def _lattice(self) -> tuple[Real, ...] | None:
        lattice = self.base._lattice()
        return lattice and (*lattice, self.cap)


class Scaled(Distribution):
    """factor · X, with X drawn from `base`. It gives a size to the laws on whole numbers."""

    base: Annotated[Distribution, Law(Dimension.NONE)] = eqx.field(kw_only=True)
    factor: Scale = eqx.field(kw_only=True)

    @property
    def mean(self) -> Real:
        return self.factor * self.base.mean

    def _log_survival(self, x: Array) -> Array:
        return self.base.log_survival(x / self.factor)

    def _log_excess_survival(self, x: Array) -> Array:
        return self.base.log_excess_survival(x / self.factor)

    def _inverse_hazard(self) -> InverseHazard | None:
        inverse = self.base._inverse_hazard()
        return inverse and (lambda h: self.factor * inverse(h))

    def _corners(self) -> tuple[Real, ...]:
        return tuple(self.factor * corner for corner in self.base._corners())

    def _tail_kind(self) -> TailKind:
        return self.base._tail_kind()

    def _is_heavy(self) -> Any:
        return self.base._is_heavy()

    def _tail_exponent(self) -> Real:
        return self.base._tail_exponent()

    def _hazard_exponent(self) -> Real:
        return self.base._hazard_exponent()

    def _support(self) -> tuple[Real, Real]:
        low, high = self.base._support()
        return self.factor * low, high if not is_traced(high) and high == math.inf else self.factor * high

    def _lattice(self) -> tuple[Real, ...] | None:
        lattice = self.base._lattice()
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
