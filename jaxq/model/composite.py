"""Distributions built from others."""

import math
from collections.abc import Sequence
from typing import Annotated

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxq.errors import InputError
from jaxq.model.base import Number, Real, Several, is_traced
from jaxq.model.distribution import Distribution, Law, TailKind
from jaxq.model.special import log_sum, safe_log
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


def _log_average(weights: Sequence[Real], logs: Sequence[Array]) -> Array:
    terms = [safe_log(weight) + log for weight, log in zip(weights, logs, strict=True)]
    return log_sum(jnp.stack(terms)) - jnp.log(sum(weights))
