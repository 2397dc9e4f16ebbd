"""Runs a measured trace through many queues at once."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.kernels.devices import as_one_loop, kernel
from jaxq.model.trace import Pieces

# Two lengths of chunk, so that another trace compiles nothing.
_SHORT, _LONG = 2**12, 2**16


class Replay(NamedTuple):
    """For each queue: its last backlog, the work lost, and the time at or above `level`."""

    backlog: Any
    lost: Any
    time_above: Any


def replay(pieces: Pieces, capacity: np.ndarray, buffer: np.ndarray, level: np.ndarray | None) -> Replay:
    """Each queue starts empty. Only the part of the work that does not fit is lost."""
    state = Replay(*np.zeros((3, len(capacity))))
    queues = jax.device_put((capacity, buffer, level))
    length = _LONG if len(pieces.gaps) > 4 * _LONG else _SHORT
    for first in range(0, len(pieces.gaps), length):
        chunk = np.zeros((3, length))
        for row, part in zip(chunk, pieces, strict=True):
            row[: len(part) - first] = part[first : first + length]
        state = _replay_chunk(state, chunk, *queues)
    return jax.device_get(state)


@kernel()
def _replay_chunk(state: Replay, chunk: Array, capacity: Array, buffer: Array, level: Array | None) -> Replay:
    return as_one_loop(_replay, state, chunk, capacity, buffer, level)


def _replay(state: Replay, chunk: Array, capacity: Array, buffer: Array, level: Array | None) -> Replay:
    def advance(state: Replay, piece: tuple[Array, ...]) -> tuple[Replay, None]:
        gap, rate, jump = piece
        slope, time_above = rate - capacity, state.time_above
        offered = jnp.maximum(state.backlog + slope * gap, 0.0) + jump
        if level is not None:
            crossing = jnp.clip((level - state.backlog) / jnp.where(slope == 0, -1e-300, slope), 0.0, gap)
            time_above += jnp.where(slope > 0, gap - crossing, crossing)
        return Replay(jnp.minimum(offered, buffer), state.lost + jnp.maximum(offered - buffer, 0.0), time_above), None

    return lax.scan(advance, state, tuple(chunk))[0]
