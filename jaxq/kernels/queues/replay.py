"""Runs a measured trace through many queues at once."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.kernels.devices import in_steps, kernel
from jaxq.model import Pieces
from jaxq.numerics.xla import as_one_loop

# Two lengths of chunk, so that another trace compiles nothing.
_SHORT, _LONG = 2**12, 2**16


class Replay(NamedTuple):
    """For each queue: its last backlog, the work lost, and the time above `level`."""

    backlog: Any
    lost: Any
    time_above: Any


def replay(
    pieces: Pieces, capacity: np.ndarray, buffer: np.ndarray, level: np.ndarray | None, *, whole: bool = False
) -> Replay:
    """Each queue starts empty. Only the part of a jump that does not fit is lost, unless it is dropped `whole`."""
    state = Replay(*np.zeros((3, len(capacity))))
    queues = jax.device_put((capacity, buffer, level, buffer * (1 + 1e-12) if whole else None))
    length = _LONG if len(pieces.gaps) > 4 * _LONG else _SHORT
    for first in range(0, len(pieces.gaps), length):
        chunk = np.zeros((3, length))
        for row, part in zip(chunk, pieces, strict=True):
            row[: len(part) - first] = part[first : first + length]
        state = _replay_chunk(state, chunk, *queues)
    return jax.device_get(state)


@kernel()
def _replay_chunk(
    state: Replay, chunk: Array, capacity: Array, buffer: Array, level: Array | None, most: Array | None = None
) -> Replay:
    return as_one_loop(_replay, state, chunk, capacity, buffer, level, most)


def _replay(
    state: Replay, chunk: Array, capacity: Array, buffer: Array, level: Array | None, most: Array | None
) -> Replay:
    def advance(state: Replay, piece: tuple[Array, ...]) -> tuple[Replay, None]:
        gap, rate, jump = piece
        # A rate that equals the capacity but for rounding must not take the backlog off a level.
        slope, time_above = (
            jnp.where(jnp.abs(rate - capacity) > 1e-12 * capacity, rate - capacity, 0.0),
            state.time_above,
        )
        offered = jnp.maximum(state.backlog + slope * gap, 0.0) + jump
        if level is not None:
            crossing = jnp.clip((level - state.backlog) / jnp.where(slope == 0, -1e-300, slope), 0.0, gap)
            time_above += jnp.where(slope > 0, gap - crossing, crossing)
        lost = jnp.maximum(offered - buffer, 0.0) if most is None else jnp.where(offered > most, jump, 0.0)
        backlog = jnp.minimum(offered, buffer) if most is None else offered - lost
        return Replay(backlog, state.lost + lost, time_above), None

    return in_steps(advance, state, tuple(chunk))[0]
