"""Runs a measured trace through many queues at once."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxq.kernels.machine import as_one_loop, kernel


class Replay(NamedTuple):
    """For each queue: its last backlog, the work lost, and the time at or above `level`."""

    backlog: Array
    lost: Array
    time_above: Array


@kernel
def replay(gaps: Array, sizes: Array, capacity: Array, buffer: Array, level: Array) -> Replay:
    """Each queue starts empty and drains for `gaps[i]` before arrival i. Only the part that does not fit is lost."""
    return as_one_loop(_replay, gaps, sizes, capacity, buffer, level)


def _replay(gaps: Array, sizes: Array, capacity: Array, buffer: Array, level: Array) -> Replay:
    def arrive(state: Replay, arrival: tuple[Array, Array]) -> tuple[Replay, None]:
        gap, size = arrival
        offered = jnp.maximum(state.backlog - capacity * gap, 0.0) + size
        return Replay(
            backlog=jnp.minimum(offered, buffer),
            lost=state.lost + jnp.maximum(offered - buffer, 0.0),
            time_above=state.time_above + jnp.clip((state.backlog - level) / capacity, 0.0, gap),
        ), None

    return lax.scan(arrive, Replay(*[jnp.zeros_like(capacity)] * 3), (gaps, sizes))[0]
