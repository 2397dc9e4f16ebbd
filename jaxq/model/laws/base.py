"""What every distribution supplies."""

import abc
import dataclasses
import enum
import math
import reprlib
from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Float

from jaxq.errors import InputError
from jaxq.model.base import Model, Number, as_own
from jaxq.numerics.tracing import Real
from jaxq.units import Dimension

Scale = Annotated[Real, Number(Dimension.INHERITED, above=0)]
Shape = Annotated[Real, Number(above=0)]
Exponent = Annotated[Real, Number(above=1, otherwise="gives an infinite mean, so the queue has no steady state")]
InverseHazard = Callable[[Array], Array]


class TailKind(enum.IntEnum):
    """How slowly a survival function falls. It decides which theorem and which estimator apply.

    Attributes:
        LIGHT: At least exponentially.
        CAPPED: Like a heavy tail, up to a largest value.
        SUBEXPONENTIAL: More slowly than any exponential, and faster than any power.
        POWER: Like x^−alpha.

    Example:
        >>> import jaxq as jq
        >>> jq.LogNormal(mu=0, sigma=1).tail_kind().name
        'SUBEXPONENTIAL'
    """

    LIGHT = 0
    CAPPED = 1
    SUBEXPONENTIAL = 2
    POWER = 3


class Distribution(Model):
    """The law of a random variable X ≥ 0 with a finite mean. Subclass it to add a law.

    Its excess law is that of Xᵉ, the rest of a period seen at a random moment: P(Xᵉ > x) = E(X − x)⁺ / E X.

    A subclass lists its parameters as fields, and gives `mean`, `log_tail`, `log_excess_tail` and `tail_kind`, written
    with `jax.numpy`. A power tail also gives `tail_exponent`, and a bounded law `support`. The other methods only add
    speed or solvers. Before a law is first simulated, its mean and its two tails are checked against each other.

    Example:
        >>> import jax.numpy as jnp, jaxq as jq
        >>> class Uniform(jq.Distribution):
        ...     top: float
        ...     mean = property(lambda self: self.top / 2)
        ...     def log_tail(self, x): return jnp.log(jnp.maximum(1 - x / self.top, 0))
        ...     def log_excess_tail(self, x): return 2 * self.log_tail(x)
        ...     def tail_kind(self): return jq.TailKind.LIGHT
        ...     def support(self): return 0.0, self.top
        >>> print(f"{jnp.exp(Uniform(top=4).log_survival(1)):.2f}")
        0.75
    """

    _is_law: ClassVar[bool] = True

    # A field in some distributions and a property in others.
    if TYPE_CHECKING:

        @property
        def mean(self) -> Real: ...
    else:
        mean: eqx.AbstractVar[Real]

    def log_survival(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """log P(X > x), for any x."""
        x = jnp.asarray(x) * 1.0
        return jnp.where(x < 0, 0.0, self.log_tail(jnp.where(x < 0, 0.0, x)))

    def log_excess_survival(self, x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """log P(Xᵉ > x), for any x."""
        x = jnp.asarray(x) * 1.0
        return jnp.where(x > 0, jnp.minimum(self.log_excess_tail(jnp.where(x > 0, x, self.mean)), 0.0), 0.0)

    @abc.abstractmethod
    def log_tail(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """log P(X > x), for x ≥ 0."""

    @abc.abstractmethod
    def log_excess_tail(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """log P(Xᵉ > x), for x > 0."""

    @abc.abstractmethod
    def tail_kind(self) -> TailKind:
        """How slowly the tail falls. Where that hangs on a traced value, the heavier of the possible kinds."""

    def tail_exponent(self) -> Real:
        """The alpha of a power tail, and otherwise infinity."""
        if self.tail_kind() == TailKind.POWER:
            raise InputError(type(self).__name__, "its power tail has no exponent", "Define tail_exponent()")
        return math.inf

    def hazard_exponent(self) -> Real:
        """The ν with which −log P(X > x) grows like x^ν: 0 if it grows more slowly, and infinity if X is bounded."""
        if self.tail_kind() != TailKind.POWER:
            raise InputError(type(self).__name__, "it does not say how its hazard grows", "Define hazard_exponent()")
        return 0.0

    def support(self) -> tuple[Real, Real]:
        """The least and the largest possible value."""
        return 0.0, math.inf

    def breakpoints(self) -> tuple[Real, ...]:
        """Where the survival function jumps or bends sharply, so that a table of it must have a knot."""
        return ()

    def lattice(self) -> tuple[Real, ...] | None:
        """Numbers of which every possible value is a sum of whole multiples, if there are such."""
        return None

    def inverse_hazard(self) -> InverseHazard | None:
        """h ↦ the x at which −log P(X > x) reaches h, if that is cheap. Otherwise the kernels tabulate it.

        Multiply by a parameter's reciprocal. A division is slower, and rounds otherwise when it is sharded.
        """
        return None

    def inverse_excess_hazard(self) -> InverseHazard | None:
        """The same for the excess law."""
        return None

    def _is_heavy(self) -> Any:
        """Whether the tail is at least subexponential. Unlike the kind, this may be traced."""
        return self.tail_kind() >= TailKind.SUBEXPONENTIAL

    def _is_memoryless(self, *, in_slots: bool = False) -> bool:
        """Whether a period that is running is as good as new: at any time, or only between slots."""
        return False

    def _erlangs(self) -> list[tuple[float, int, float]] | None:
        """If it is a mixture of Erlang laws: the weight of each, its number of stages, and the mean of one stage."""
        return [(1.0, 1, float(self.mean))] if self._is_memoryless() else None


class PowerTail(Distribution):
    """P(X > x) falls like x^−alpha."""

    alpha: Exponent = eqx.field(kw_only=True)

    def tail_kind(self) -> TailKind:
        return TailKind.POWER

    def tail_exponent(self) -> Real:
        return self.alpha


class LightTail(Distribution):
    """P(X > x) falls exponentially, or ends."""

    def tail_kind(self) -> TailKind:
        return TailKind.LIGHT

    def hazard_exponent(self) -> Real:
        return 1.0


@dataclasses.dataclass(frozen=True)
class Law:
    """The rule for a field that holds a distribution of `dimension`."""

    dimension: Dimension

    def __call__(self, field: str, value: Any) -> Distribution:
        if not isinstance(value := as_own(field, value), Distribution):
            raise InputError(
                field,
                f"{reprlib.repr(value)} is not a distribution",
                "Give one such as Exponential(mean=1), one of scipy.stats, or Deterministic(value=1) for a fixed value",
            )
        return value


_MOST_CELLS = 100_000


def common_span(*laws: Distribution, also: float = 0.0) -> float | None:
    """The largest step of which `also` and every value of the `laws` are whole multiples."""
    lattices = [law.lattice() for law in laws]
    if None in lattices:
        return None
    return span_of([also, *(step for lattice in lattices for step in lattice or ())])


def span_of(amounts: Iterable[Real]) -> float | None:
    """The largest step of which all the `amounts` are whole multiples."""
    steps = [float(amount) for amount in amounts if amount > 0]
    ratios = [Fraction(step / max(steps)).limit_denominator(_MOST_CELLS) for step in steps]
    cells = math.lcm(*(ratio.denominator for ratio in ratios))
    is_exact = all(
        math.isclose(ratio * max(steps), step, rel_tol=1e-12) for ratio, step in zip(ratios, steps, strict=True)
    )
    return max(steps) / cells if is_exact and cells <= _MOST_CELLS else None
