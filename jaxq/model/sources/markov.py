"""Traffic that a finite Markov chain drives."""

import abc
import dataclasses
import math
import reprlib
from typing import Annotated, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import expm

from jaxq.errors import InputError
from jaxq.model.base import Number
from jaxq.model.sources.base import Traffic
from jaxq.model.sources.matrices import Numbers, check_entries, check_irreducible, check_row_sums
from jaxq.numerics.chains import as_generator, perron, phase_law, rescaled
from jaxq.numerics.compiling import compiled, compiled_if_traced
from jaxq.numerics.tracing import Real, is_traced, numbers_for
from jaxq.units import Dimension


class Markov(Traffic):
    """The chain moves between phases. An outcome is a phase together with the rate that goes with entering it."""

    _in_slots: ClassVar[bool]

    @property
    @abc.abstractmethod
    def _moves(self) -> Array:
        """The rate, or the chance in a slot, of going from each phase to each outcome: (phases, kinds, phases)."""

    @property
    @abc.abstractmethod
    def _rates(self) -> Array:
        """The rate of each outcome: (kinds, phases)."""

    @abc.abstractmethod
    def _exponent_matrix(self, theta: Real) -> tuple[Array, Array]:
        """The matrix whose Perron root gives the growth of E e^(θ · work), and a part of that growth taken out."""

    @abc.abstractmethod
    def _with_moves(self, moves: Array) -> Self: ...

    @property
    def mean_rate(self) -> Real:
        return _mean_rate(self)

    @property
    def peak_rate(self) -> Real:
        return _rate_range(self)[1]

    def effective_bandwidth(self, theta: Any) -> Array:
        """lim log E e^(θ · work in t) / (θ t). With this capacity, P(Q > x) falls like e^(−θx)."""
        theta = jnp.asarray(Number(above=0)("theta", theta) if np.ndim(theta) == 0 else theta, float)
        return jax.vmap(lambda theta: self._tilt(theta)[0] / theta)(theta.ravel()).reshape(theta.shape)

    def tilted(self, theta: Real) -> Self:
        """The source that this one behaves like while it builds a backlog whose tail falls like e^(−θx)."""
        theta = Number()("theta", theta)
        return self._with_moves(self._tilted_moves(theta, *self._tilt(theta)))

    def _token_bucket(self, *, in_slots: bool) -> tuple[float, float]:
        """The most work in a + b slots is at most that in a plus that in b, so any one length gives a rate."""
        if not self._in_slots:
            return 0.0, float(self.peak_rate)
        gains = np.where(np.asarray(self._moves) > 0, np.asarray(self._rates), -np.inf).max(1)
        best, most = np.zeros(len(gains)), [0.0]
        for _ in range(4 * len(gains) if np.diag(gains).max() < gains.max() else 1):
            most.append((best := (gains + best).max(1)).max())
        rate = float(np.min(most[1:] / np.arange(1, len(most))))
        return float(np.max(most - rate * np.arange(len(most)))), rate

    @property
    def _least_rate(self) -> Real:
        return _rate_range(self)[0]

    @property
    def _burst_time(self) -> Real:
        return _burst(self)[0]

    @property
    def _burst_work(self) -> Real:
        return _burst(self)[1]

    @property
    def _least_burst_work(self) -> Real:
        return _burst(self)[2]

    @property
    def _chains(self) -> tuple["Markov", ...]:
        return (self,)

    def _is_memoryless(self, *, in_slots: bool) -> bool:
        return in_slots == self._in_slots

    @property
    def _most_tilt(self) -> Array:
        """A tilt that all but holds the source at its peak, and whose powers of e still fit a float."""
        return _most_tilt(self)

    @property
    def _phase_law(self) -> Array:
        return phase_law(self._moves.sum(1))

    @property
    def _outcome_law(self) -> Array:
        law = self._phase_law
        return numbers_for(self).tensordot(law, self._moves, 1) if self._in_slots else law[None]

    def _reversed(self) -> Self:
        """The source as it looks backwards in time."""
        law = self._phase_law
        return self._with_moves(self._moves.transpose(2, 1, 0) * law[None, None, :] / law[:, None, None])

    @compiled
    def _tilt(self, theta: Real, guess: Array | None = None) -> tuple[Array, Array]:
        """The rate of growth of log E e^(θ · work), and the log of each phase's share in that expectation."""
        matrix, taken_out = self._exponent_matrix(theta)
        root, log_vector = perron(matrix, guess)
        return (jnp.log(root) if self._in_slots else root) + taken_out, log_vector

    def _rate_function(self, theta: Array, guess: Array) -> tuple[Array, Array, Array, Array]:
        """`_tilt`, then the mean rate under it, and −log of the chance of keeping that rate for a unit of time."""
        (growth, log_vector), (rate, _) = jax.jvp(lambda at: self._tilt(at, guess), (theta,), (jnp.ones_like(theta),))
        return growth, log_vector, rate, jnp.maximum(theta * rate - growth, 0.0)

    def _tilted_moves(self, theta: Real, growth: Array, log_vector: Array) -> Array:
        gain = theta * self._rates - growth if self._in_slots else 0 * self._rates
        return jax.vmap(rescaled, (1, None, 0), 1)(self._moves, log_vector, gain)


class MarkovFluid(Markov):
    """A source that sends at `rates[i]` while a Markov chain with the rate matrix `generator` is in state i.

    Args:
        generator: A square matrix of up to 256 states, whose rows sum to 0.
        rates: One of at least 0 for each state.

    Raises:
        InputError: If the chain is reducible, or a row or an entry is wrong. The error names it.

    Example:
        >>> import jaxq as jq
        >>> video = jq.MarkovFluid(generator=[[-1, 1], [3, -3]], rates=[1, 5])
        >>> print(f"{video.mean_rate:.2f} {video.effective_bandwidth(1.0):.2f} {video.peak_rate:.2f}")
        2.00 3.00 5.00
    """

    generator: Annotated[Any, Numbers(2, Dimension.FREQUENCY)]
    rates: Annotated[Any, Numbers(1, Dimension.RATE)]
    _in_slots: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if len(self.rates) != len(self.generator):
            raise InputError(
                "MarkovFluid.rates",
                f"there are {len(self.rates)} for the {len(self.generator)} rows of the generator",
                "Give one rate for each state",
            )
        if not is_traced(self.rates):
            check_entries("MarkovFluid.rates", self.rates, "Add a constant to every rate, and to the capacity")
            if not self.rates.any():
                raise InputError("MarkovFluid.rates", "they are all 0", "Give some state a rate above 0")
        if not is_traced(self.generator):
            field, moves = "MarkovFluid.generator", self.generator - np.diag(np.diag(self.generator))
            check_entries(field, moves, "Only the diagonal of a generator may be negative")
            remedy = "Put minus the sum of the row's other entries on the diagonal"
            check_row_sums(f"{field}[{{}}]", self.generator, 0, remedy)
            check_irreducible(f"{field}[{{}}]", moves)

    def _is_consistent(self) -> Any:
        moves = self.generator * (1 - np.eye(len(self.rates)))
        return jnp.all(self.rates >= 0) & jnp.all(moves >= 0) & _sums_to(self.generator, 0)

    def autocovariance(self, lag: Any) -> Array:
        lag, centred = jnp.abs(jnp.asarray(lag, float)), self._rates[0] - self.mean_rate
        later = jax.vmap(lambda lag: expm(lag * as_generator(self._moves[:, 0]), max_squarings=60) @ centred)
        return (later(lag.ravel()) @ (self._phase_law * centred)).reshape(lag.shape)

    @property
    def _moves(self) -> Array:
        return (numbers_for(self).asarray(self.generator, float) * (1 - np.eye(len(self.rates))))[:, None]

    @property
    def _rates(self) -> Array:
        return numbers_for(self).asarray(self.rates, float)[None]

    def _exponent_matrix(self, theta: Real) -> tuple[Array, Array]:
        return as_generator(self._moves[:, 0]) + jnp.diag(theta * self._rates[0]), jnp.zeros(())

    def _with_moves(self, moves: Array) -> Self:
        return dataclasses.replace(self, generator=as_generator(moves[:, 0]))


class Shortfall(MarkovFluid):
    """By how much a capacity that varies is below its peak. To the backlog it is so much more input."""

    _is_offered: ClassVar[bool] = False


class DBMAP(Markov):
    """A batch Markovian arrival process in slots: `matrices[k][i][j]` is P(k cells, next phase j | phase i).

    Args:
        matrices: Square matrices of one size, whose sum has rows that sum to 1. For a `SlottedQueue` only.

    Raises:
        InputError: If the chain is reducible, or a row or an entry is wrong. The error names it.

    Example:
        >>> import jaxq as jq
        >>> print(f"{jq.DBMAP([[[0.7]], [[0.2]], [[0.1]]]).mean_rate:.2f}")
        0.40
    """

    matrices: Annotated[Any, Numbers(3, Dimension.NONE)]
    _in_slots: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if is_traced(self.matrices):
            return
        field, row = "DBMAP.matrices", "DBMAP.matrices, row {}"
        check_entries(field, self.matrices, "Give probabilities")
        check_row_sums(row, self.matrices.sum(0), 1, "Over all the matrices together, make each row sum to 1")
        check_irreducible(row, self.matrices.sum(0))
        if not self.matrices[1:].any():
            raise InputError(
                field, "no cell ever arrives", "Matrix k is for k cells in a slot: give one beyond the first"
            )

    def _is_consistent(self) -> Any:
        return jnp.all(self.matrices >= 0) & _sums_to(self.matrices.sum(0), 1)

    def autocovariance(self, lag: Any) -> Array:
        slots = np.abs(np.asarray(lag))
        if is_traced(lag) or np.any(slots != np.round(slots)):
            raise InputError("lag", f"{reprlib.repr(lag)} is not a whole number of slots", "Give plain whole numbers")
        centred, step = self._rates - self.mean_rate, self._moves.sum(1)
        now, later = (self._outcome_law * centred).sum(0), jnp.tensordot(self._moves, centred, 2)
        variance = (self._outcome_law * centred**2).sum()
        values = [now @ jnp.linalg.matrix_power(step, int(n) - 1) @ later if n else variance for n in slots.ravel()]
        return jnp.asarray(values).reshape(slots.shape)

    @property
    def _moves(self) -> Array:
        moves = numbers_for(self).asarray(self.matrices, float).swapaxes(0, 1)
        return moves / moves.sum((1, 2), keepdims=True)

    @property
    def _rates(self) -> Array:
        return numbers_for(self).broadcast_to(self._amounts[:, None], np.shape(self.matrices)[:2])

    @property
    def _amounts(self) -> Any:
        """The work that goes with each matrix."""
        return np.arange(float(len(self.matrices)))

    def _exponent_matrix(self, theta: Real) -> tuple[Array, Array]:
        # A tie in `maximum` or `minimum` would halve a slope, as at θ = 0.
        largest = jax.lax.stop_gradient(jnp.maximum(theta * self.peak_rate, theta * self._least_rate))
        gain = theta * self._rates - largest
        return jnp.einsum("ikj,kj->ij", self._moves, jnp.exp(jnp.where(gain > 1, 0.0, gain))), largest

    def _with_moves(self, moves: Array) -> Self:
        return dataclasses.replace(self, matrices=(moves / moves.sum((1, 2), keepdims=True)).swapaxes(0, 1))

    def _check_queue(self, *, is_slotted: bool) -> None:
        if not is_slotted:
            raise InputError(
                "traffic",
                "a DBMAP gives cells slot by slot, and has no rate in continuous time",
                "Use a SlottedQueue, or describe the source as a MarkovFluid",
            )


@compiled_if_traced
def _mean_rate(source: Markov) -> Array:
    return (source._outcome_law * source._rates).sum()


@compiled_if_traced
def _rate_range(source: Markov) -> tuple[Array, Array]:
    numbers = numbers_for(source)
    is_possible = (source._moves.sum(0) > 0) | (not source._in_slots)
    return numbers.where(is_possible, source._rates, np.inf).min(), numbers.where(is_possible, source._rates, 0.0).max()


@compiled_if_traced
def _burst(source: Markov) -> tuple[Array, Array, Array]:
    """The integral of the rate's autocorrelation, that time multiplied by the rate's standard deviation, and the least.

    A slow phase can make up most of the integral. The least is the swing of a random walk with a step for each state.
    """
    numbers = numbers_for(source)
    law, generator, centred = source._phase_law, as_generator(source._moves.sum(1)), source._rates - source.mean_rate
    variance = (source._outcome_law * centred**2).sum() + (1e-6 * source.mean_rate) ** 2
    later = numbers.tensordot(source._moves, centred, 2) if source._in_slots else centred[0]
    pace = numbers.where(len(law) > 1, -law @ numbers.diag(generator), 1.0)
    total = (source._outcome_law * centred).sum(0) @ numbers.linalg.solve(pace * law[None] - generator, later)
    # A cycle can cancel the integral. The floor is set by the phases that make the variance, however rare they are.
    turnover = numbers.maximum(-(source._outcome_law * centred**2).sum(0) @ numbers.diag(generator) / variance, pace)
    time = numbers.maximum(total / variance, 1.0 if source._in_slots else 0.1 / turnover)
    return time, (work := time * numbers.sqrt(variance)), numbers.minimum(work, len(law) ** 0.5 * _step_work(source))


def _step_work(source: Markov) -> Array:
    """The root mean square of a change in the rate, times the mean time between two changes."""
    numbers, law, rates = numbers_for(source), source._outcome_law, source._rates - source.mean_rate
    total, first, second = (numbers.tensordot(source._moves, rates**power, 2)[None] for power in range(3))
    squares = (law * (second - 2 * rates * first + rates**2 * total)).sum()
    changes = (law * (total - source._in_slots * source._moves.sum(2).T)).sum()
    # Below this, rounding decides.
    is_clear = squares > 1e-5 * (law * rates**2 * total).sum()
    squares, changes = (numbers.where(is_clear, own, 1.0) for own in (squares, changes))
    return numbers.where(is_clear, numbers.sqrt(squares / changes) / changes, np.inf)


@compiled_if_traced
def _most_tilt(source: Markov) -> Array:
    numbers, spread = numbers_for(source), source.peak_rate - source._least_rate + 1e-6 * source.mean_rate
    if source._in_slots:
        return numbers.minimum(
            100 / source._least_burst_work, 0.6 * math.log(float(jnp.finfo(jnp.result_type(float)).max)) / spread
        )
    return numbers.maximum(100 / source._least_burst_work, source._moves.sum((1, 2)).max() / spread)


def _sums_to(rows: Array, total: float) -> Array:
    """Up to the rounding of float32."""
    return jnp.all(jnp.abs(rows.sum(1) - total) <= 1e-5 * jnp.abs(rows).sum(1))
