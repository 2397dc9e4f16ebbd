"""The base for a user's own kind of source."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Annotated, Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from jaxq.errors import InputError
from jaxq.model.base import Number, Whole
from jaxq.model.laws.base import Distribution, Law
from jaxq.model.sources.base import Traffic
from jaxq.model.sources.bursts import Bursts
from jaxq.model.sources.matrices import Numbers, check_entries, check_irreducible, check_row_sums
from jaxq.numerics.chains import phase_law
from jaxq.numerics.tracing import Real, is_traced, numbers_for
from jaxq.units import Dimension

_MOST_PHASES = 16


class SemiMarkov(Traffic):
    """Independent sources that move through phases, each with a rate and a law for its length. Subclass it.

    A subclass lists its parameters as fields and gives `phases`, and `transitions` unless the phases follow each other
    in a cycle. Both must work on traced parameters. It then mixes with all other traffic, under every verb that
    simulates and under the smooth formula. A source spends the share νᵢ mᵢ / Σ νⱼ mⱼ of its time in phase i, where ν is
    the stationary law of the transitions and m the mean length.

    Args:
        count: The number of sources.

    Raises:
        InputError: If a rate is negative, or the transitions are not those of an irreducible chain.

    Example:
        >>> import jaxq as jq
        >>> class Job(jq.SemiMarkov):
        ...     peak: float
        ...     def phases(self):
        ...         load, run = jq.Deterministic(value=1), jq.Pareto(alpha=2, minimum=1)
        ...         return [(self.peak, load), (1, run), (0, jq.Exponential(mean=7))]
        >>> print(f"{Job(peak=8, count=5).mean_rate:.2f}")
        5.00
    """

    count: Annotated[int, Whole(1, 10_000)] = eqx.field(default=1, static=True, kw_only=True)

    @abc.abstractmethod
    def phases(self) -> Sequence[tuple[Real, Distribution]]:
        """For each of 2 to 16 phases, the rate of a source that is in it and the law of its length."""

    def transitions(self) -> Float[ArrayLike, "phases phases"]:
        """The chance that each phase is followed by each. By default they form a cycle."""
        return np.roll(np.eye(len(self.phases())), 1, axis=1)

    def __check_init__(self) -> None:
        if is_traced(self):
            return
        field, phases = f"{type(self).__name__}.phases()", list(self.phases())
        if not 2 <= len(phases) <= _MOST_PHASES or any(not isinstance(own, tuple) or len(own) != 2 for own in phases):
            raise InputError(field, f"it is not 2 to {_MOST_PHASES} pairs", "Give a list of (rate, distribution)")
        for place, (rate, law) in enumerate(phases):
            Number(at_least=0)(f"{field}[{place}][0]", rate)
            Number(above=0)(f"the mean of {field}[{place}][1]", Law(Dimension.TIME)(f"{field}[{place}][1]", law).mean)
        if len({float(rate) for rate, _ in phases}) == 1:
            raise InputError(field, "every phase has the same rate", "Use Constant")
        field = f"{type(self).__name__}.transitions()"
        if len(matrix := Numbers(2, Dimension.NONE)(field, self.transitions())) != len(phases):
            raise InputError(field, f"it has {len(matrix)} rows, for {len(phases)} phases", "Give a row for each")
        check_entries(field, matrix, "Give probabilities")
        check_row_sums(f"{field}[{{}}]", matrix, 1, "Make each row sum to 1")
        check_irreducible(f"{field}[{{}}]", matrix)

    @property
    def mean_rate(self) -> Real:
        return self.count * (self._shares @ self._rates)

    @property
    def peak_rate(self) -> Real:
        return self.count * self._rates.max()

    @property
    def hurst(self) -> Real:
        return functools.reduce(jnp.maximum, (own.hurst for own in self._bursts))

    @property
    def _rates(self) -> Array:
        return _array([rate for rate, _ in self.phases()])

    @property
    def _visits(self) -> Array:
        return phase_law(_array(self.transitions()))

    @property
    def _shares(self) -> Array:
        times = self._visits * _array([law.mean for _, law in self.phases()])
        return times / times.sum()

    @property
    def _least_rate(self) -> Real:
        return self.count * self._rates.min()

    @property
    def _burst_time(self) -> Real:
        return self._over_high_phases(lambda bursts: bursts._burst_time)

    @property
    def _burst_work(self) -> Real:
        return self._over_high_phases(lambda bursts: bursts._burst_work)

    @property
    def _bursts(self) -> tuple[Bursts, ...]:
        """Which phases are above the mean may be traced, so the others are there too, with no chance."""
        lifts, shares = self._rates - self.mean_rate / self.count, self._shares
        where = numbers_for(lifts).where
        lifts, shares = where(lifts > 0, lifts, lifts.max()), where(lifts > 0, shares, 1e-37)
        return tuple(
            _Phase(law, rate, lift, share, self.count)
            for (rate, law), lift, share in zip(self.phases(), lifts, shares, strict=True)
        )

    @property
    def _is_phase_type(self) -> bool:
        return all(law._erlangs() for _, law in self.phases())

    def _moves(self, *, backward: bool) -> Any:
        moves = _array(self.transitions())
        moves = moves.T * self._visits[None] if backward else moves
        return moves / moves.sum(1, keepdims=True)

    def _over_high_phases(self, figure: Callable[[Bursts], Real]) -> Real:
        """The mean over visits."""
        visits = self._visits * (self._rates > self.mean_rate / self.count)
        return visits @ _array(list(map(figure, self._bursts))) / visits.sum()


def _array(values: Any) -> Any:
    return numbers_for(values).asarray(values, float)


class _Phase(Bursts):
    """One phase as formulas see it: a long stay raises the rate by `lift`."""

    law: Distribution
    rate: Real
    lift: Real
    share: Real
    count: int = eqx.field(static=True)

    _order: ClassVar[int] = 1
    _is_stand_in: ClassVar[bool] = True

    @property
    def peak_rate(self) -> Real:
        return self.mean_rate + self.count * self.lift

    @property
    def _duration(self) -> Distribution:
        return self.law

    @property
    def _mean_active(self) -> Real:
        return self.count * self.share

    @property
    def _most_active(self) -> Real:
        return self.count

    @property
    def _lift(self) -> Real:
        return self.lift
