"""What every distribution supplies."""

import abc
import dataclasses
import enum
import math
import reprlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxq.errors import InputError
from jaxq.model.base import Model, Number, Real
from jaxq.units import Dimension

Scale = Annotated[Real, Number(Dimension.INHERITED, above=0)]
Shape = Annotated[Real, Number(above=0)]
Exponent = Annotated[Real, Number(above=1, otherwise="gives an infinite mean, so the queue has no steady state")]
InverseHazard = Callable[[Array], Array]


class TailKind(enum.IntEnum):
    """How slowly a survival function falls."""

    LIGHT = 0
    CAPPED = 1  # heavy up to a largest value
    SUBEXPONENTIAL = 2
    POWER = 3


class Distribution(Model):
    """The law of a random variable X ≥ 0 with a finite mean.

    Its excess law is that of Xᵉ, the rest of a period seen at a random moment: P(Xᵉ > x) = E(X − x)⁺ / E X.
    """

    # A field in some distributions and a property in others.
    if TYPE_CHECKING:

        @property
        def mean(self) -> Real: ...
    else:
        mean: eqx.AbstractVar[Real]

    def log_survival(self, x: Any) -> Array:
        """log P(X > x)."""
        x = jnp.asarray(x) * 1.0
        return jnp.where(x < 0, 0.0, self._log_survival(jnp.where(x < 0, 0.0, x)))

    def log_excess_survival(self, x: Any) -> Array:
        """log P(Xᵉ > x)."""
        x = jnp.asarray(x) * 1.0
        return jnp.where(x > 0, jnp.minimum(self._log_excess_survival(jnp.where(x > 0, x, self.mean)), 0.0), 0.0)

    @abc.abstractmethod
    def _log_survival(self, x: Array) -> Array:
        """For x ≥ 0."""

    @abc.abstractmethod
    def _log_excess_survival(self, x: Array) -> Array:
        """For x > 0."""

    def _inverse_hazard(self) -> InverseHazard | None:
        """h ↦ the x at which −log P(X > x) reaches h, if that is cheap. Otherwise the kernels tabulate it."""
        return None

    def _inverse_excess_hazard(self) -> InverseHazard | None:
        """The same for the excess law."""
        return None

    def _corners(self) -> tuple[Real, ...]:
        """Where the survival function jumps or bends sharply, so that a table must have a knot."""
        return ()

    def _tail_kind(self) -> TailKind:
        """Where this hangs on a traced value, the heavier of the possible kinds."""
        return TailKind.LIGHT

    def _is_heavy(self) -> Any:
        """Whether the tail is at least subexponential. Unlike the kind, this may be traced."""
        return self._tail_kind() >= TailKind.SUBEXPONENTIAL

    def _tail_exponent(self) -> Real:
        """The alpha of a power tail."""
        return math.inf

    def _hazard_exponent(self) -> Real:
        """The ν with which −log P(X > x) grows like x^ν. It is 0 if that grows more slowly than any power."""
        return 1.0

    def _support(self) -> tuple[Real, Real]:
        """The least and the largest possible value."""
        return 0.0, math.inf

    def _lattice(self) -> tuple[Real, ...] | None:
        """If there are such, numbers of which every possible value is a sum of whole multiples."""
        return None


class PowerTail(Distribution):
    """P(X > x) falls like x^−alpha."""

    alpha: Exponent = eqx.field(kw_only=True)

    def _tail_kind(self) -> TailKind:
        return TailKind.POWER

    def _tail_exponent(self) -> Real:
        return self.alpha

    def _hazard_exponent(self) -> Real:
        return 0.0


@dataclasses.dataclass(frozen=True)
class Law:
    """The rule for a field that holds a distribution of `dimension`."""

    dimension: Dimension

    def __call__(self, field: str, value: Any) -> Distribution:
        if not isinstance(value, Distribution):
            raise InputError(
                field,
                f"{reprlib.repr(value)} is not a distribution",
                "Give one such as Exponential(mean=1), or Deterministic(value=1) for a fixed value",
            )
        return value
