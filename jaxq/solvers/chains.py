"""Stationary laws of finite Markov chains."""

import jax.numpy as jnp
from jax import Array, lax


def stationary(moves: Array) -> Array:
    """The stationary law of a chain in which every state can reach state 0, by Grassmann, Taksar and Heyman's method.

    It never subtracts, so the smallest probabilities keep their digits. The diagonal of `moves` is not read.
    """
    size = len(moves)
    states = jnp.arange(size)

    def censor(moves: Array, last: Array) -> tuple[Array, Array]:
        below = states < last
        leaving = jnp.where(below, moves[last], 0.0)
        entering = jnp.where(below, moves[:, last], 0.0) / jnp.maximum(leaving.sum(), jnp.finfo(moves.dtype).tiny)
        return moves + entering[:, None] * leaving[None, :], entering

    def restore(law: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        state, entering = step
        law = law.at[state].set(law @ entering)
        return law / law.sum(), None

    _, entering = lax.scan(censor, moves, states[1:], reverse=True)
    return lax.scan(restore, jnp.zeros(size, moves.dtype).at[0].set(1.0), (states[1:], entering))[0]
