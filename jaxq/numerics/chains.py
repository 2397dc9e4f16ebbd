"""Stationary laws and Perron roots of finite Markov chains."""

import collections
import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.numerics.compiling import compiled
from jaxq.numerics.tracing import is_traced, numbers_for

_MOST_ITERATIONS = 400
# A set costs the cube of its size to tilt, and a long chain has a hundred nested ones. So many cubes take seconds.
_SMALL_SET, _MOST_CUBES = 40, 2e7
# Up to this size, a general solver for all the matrices at once is the quicker.
_SMALL_MATRIX = 48


@functools.partial(compiled, static=["longest_fall"])
def stationary(moves: Array, longest_fall: int | None = None) -> Array:
    """The stationary law of a chain in which every state can reach state 0, by Grassmann, Taksar and Heyman's method.

    It never subtracts, so the smallest probabilities keep their digits. The diagonal of `moves` is not read. If no
    move goes down by more than `longest_fall` states, only that band is worked on.
    """
    if (size := len(moves)) == 1:
        return jnp.ones(1, moves.dtype)
    states, band = jnp.arange(size), min(longest_fall or size, size)
    incoming = moves.T  # rows are contiguous, and a band of columns is what changes

    # The next row is taken from the window and carried over, which lets XLA update the matrix in place.
    def censor(carry: tuple[Array, Array], last: Array) -> tuple[tuple[Array, Array], Array]:
        incoming, row = carry
        first = jnp.maximum(last - band, 0)
        window = lax.dynamic_slice_in_dim(incoming, first, band)
        leaving = jnp.where(first + jnp.arange(band) < last, window[:, last], 0.0)
        entering = jnp.where(states < last, row, 0.0) / jnp.maximum(leaving.sum(), 1e-30)
        window = window + leaving[:, None] * entering[None, :]
        return (lax.dynamic_update_slice_in_dim(incoming, window, first, axis=0), window[last - 1 - first]), entering

    def restore(law: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        state, entering = step
        law = law.at[state].set(law @ entering)
        return law / law.sum(), None

    _, entering = lax.scan(censor, (incoming, incoming[-1]), states[1:], reverse=True)
    return lax.scan(restore, jnp.zeros(size, moves.dtype).at[0].set(1.0), (states[1:], entering))[0]


def phase_law(moves: Any) -> Any:
    """`stationary`, which for plain numbers compiles nothing and is kept for the next call."""
    return stationary(moves) if is_traced(moves) else _plain_stationary(np.asarray(moves, float).tobytes())


@functools.lru_cache(maxsize=16)
def _plain_stationary(entries: bytes) -> np.ndarray:
    size = math.isqrt(len(flat := np.frombuffer(entries)))
    moves, law = flat.reshape(size, size).copy(), np.ones(size)
    for last in range(size - 1, 0, -1):
        moves[:last, last] /= max(moves[last, :last].sum(), 1e-200)
        moves[:last, :last] += np.outer(moves[:last, last], moves[last, :last])
    for state in range(1, size):
        law[state] = law[:state] @ moves[:state, state]
        law[: state + 1] /= law[: state + 1].sum()
    law.flags.writeable = False
    return law


def as_generator(moves: Any) -> Any:
    """`moves` with the diagonal that makes each row sum to 0."""
    numbers = numbers_for(moves)
    between = moves * (1 - numbers.eye(len(moves)))
    return between - numbers.diag(between.sum(1))


def rescaled(matrix: Array, log_vector: Array, log_gain: Array | None = None) -> Array:
    """matrix[i, j] · vector[j] · gain[j] / vector[i]."""
    exponent = (log_vector if log_gain is None else log_vector + log_gain)[None, :] - log_vector[:, None]
    return matrix * jnp.exp(jnp.minimum(exponent, 0.9 * jnp.log(jnp.finfo(matrix.dtype).max)))


def perron(matrix: Array, guess: Array | None = None) -> tuple[Array, Array]:
    """The largest eigenvalue, and the log of its eigenvector, of an irreducible matrix that is ≥ 0 off its diagonal.

    Noda's inverse iteration runs on the matrix rescaled by the vector so far, so the smallest entries keep their
    digits. It ends when all rows have the same sum.
    """
    fixed, size = lax.stop_gradient(matrix), len(matrix)
    rounding = 8 * jnp.finfo(matrix.dtype).eps

    def slack(scaled: Array, log_vector: Array) -> Array:
        return rounding * jnp.abs(scaled).sum(1).max() * (1 + jnp.abs(log_vector).max())

    def is_open(carry: tuple[Array, Array]) -> Array:
        scaled = rescaled(fixed, carry[0])
        return (jnp.ptp(scaled.sum(1)) > 4 * slack(scaled, carry[0])) & (carry[1] < _MOST_ITERATIONS)

    def iterate(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        scaled = rescaled(fixed, carry[0])
        above = scaled.sum(1).max() + slack(scaled, carry[0])
        log_vector = carry[0] + jnp.log(jnp.abs(jnp.linalg.solve(above * jnp.eye(size) - scaled, jnp.ones(size))))
        return log_vector - log_vector.max(), carry[1] + 1

    first = jnp.zeros(size) if guess is None else lax.stop_gradient(guess)
    log_vector, _ = lax.while_loop(is_open, iterate, (first, jnp.zeros((), int)))
    return _with_derivatives(matrix, log_vector)


@jax.custom_jvp
def _with_derivatives(matrix: Array, log_vector: Array) -> tuple[Array, Array]:
    return rescaled(matrix, log_vector).sum(1).mean(), log_vector - log_vector[0]


@_with_derivatives.defjvp
def _implicit_derivatives(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    """Every rescaled row must go on summing to the root, with the first entry of the vector held still."""
    root, log_vector = _with_derivatives(*primals)
    system = as_generator(rescaled(primals[0], log_vector)).at[:, 0].set(-1.0)
    change = jnp.linalg.solve(system, -rescaled(tangents[0], log_vector).sum(1))
    return (root, log_vector), (change[0], change.at[0].set(0.0))


def perron_roots(matrices: np.ndarray) -> np.ndarray:
    """For a sequence of matrices that each differ little from the one before. They may be reducible."""
    if matrices.shape[1] <= _SMALL_MATRIX:
        return np.linalg.eigvals(matrices).real.max(1)
    from scipy.sparse import csgraph

    count, labels = csgraph.connected_components(matrices.any(0), connection="strong")
    if count > 1:
        return np.max([perron_roots(matrices[:, labels == own][:, :, labels == own]) for own in range(count)], axis=0)
    roots, log_vector, moves = [], np.zeros(size := len(labels)), np.nonzero(matrices.any(0))
    for matrix in matrices:
        # Noda's iteration, as in `perron`.
        for _ in range(_MOST_ITERATIONS):
            scaled = matrix.copy()
            scaled[moves] *= np.exp(np.minimum(log_vector[moves[1]] - log_vector[moves[0]], 600.0))
            sums, slack = scaled.sum(1), 2e-15 * np.abs(scaled).sum(1).max() * (1 - log_vector.min()) + 1e-290
            if np.ptp(sums) <= 4 * slack:
                break
            step = np.linalg.solve((sums.max() + slack) * np.eye(size) - scaled, np.full(size, slack))
            log_vector += np.log(np.abs(step) + 1e-300)
            log_vector -= log_vector.max()
        roots.append(sums.max())
    return np.array(roots)


def regime_sets(moves: np.ndarray, law: np.ndarray, weights: np.ndarray) -> list[tuple[int, ...]]:
    """The sets of several states that are hard to leave, and then those that are rare.

    `moves` are the chances of each jump, `law` the shares of the time, and `weights` how often each state is left.
    """
    several = [own for own in _metastable_sets(moves, weights) if len(own) > 1]
    return several + [own for own in _rare_sets(moves, law) if own not in several]


def _metastable_sets(moves: np.ndarray, weights: np.ndarray) -> list[tuple[int, ...]]:
    """The proper subsets that stay connected when the least likely moves are dropped, those hardest to leave first."""
    from scipy.sparse import csgraph

    spans: collections.Counter[tuple[int, ...]] = collections.Counter()
    thresholds = np.unique(np.floor(2 * np.log2(moves[moves > 0])))
    for threshold, span in zip(thresholds, np.diff(thresholds, prepend=thresholds[:1]), strict=True):
        count, labels = csgraph.connected_components(moves >= 2 ** (threshold / 2), connection="strong")
        for label in range(count if count > 1 else 0):
            spans[tuple(np.flatnonzero(labels == label).tolist())] += int(span)
    # A set that stands apart by its time scale is connected over a wide span of thresholds.
    large = [states for states, _ in spans.most_common() if len(states) > _SMALL_SET]
    is_affordable = np.cumsum([len(states) ** 3 for states in large]) <= _MOST_CUBES
    found = spans.keys() - itertools.compress(large, ~is_affordable)

    def leak(states: tuple[int, ...]) -> float:
        own = list(states)
        return float(weights[own] @ np.delete(moves[own], own, axis=1).sum(1) / (weights[own].sum() + 1e-300))

    return sorted(found, key=lambda states: (leak(states), states))


def _rare_sets(moves: np.ndarray, law: np.ndarray) -> list[tuple[int, ...]]:
    """The connected sets of several states among the rarest, which together hold under half of the time."""
    from scipy.sparse import csgraph

    rare = np.sort(np.argsort(law)[np.cumsum(np.sort(law)) < 0.5])
    count, labels = csgraph.connected_components(moves[np.ix_(rare, rare)] > 0, connection="strong")
    found = (rare[labels == label] for label in range(count))
    return [tuple(own.tolist()) for own in found if len(own) > 1 and law[own].all()]
