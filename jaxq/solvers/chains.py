"""Stationary laws of finite Markov chains."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax


@functools.partial(jax.jit, static_argnames="longest_fall")
def stationary(moves: Array, longest_fall: int | None = None) -> Array:
    """The stationary law of a chain in which every state can reach state 0, by Grassmann, Taksar and Heyman's method.

    It never subtracts, so the smallest probabilities keep their digits. The diagonal of `moves` is not read. If no
    move goes down by more than `longest_fall` states, only that band is worked on.
    """
    size = len(moves)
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
