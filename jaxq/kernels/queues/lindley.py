"""Runs the Lindley recursion forward under the true law. All lanes keep step, so there are no clocks or masks."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.kernels.bits import exponential_pairs
from jaxq.kernels.devices import apart, block_length, by_row, in_steps, kernel
from jaxq.kernels.sampler import Sampler
from jaxq.kernels.walk import where
from jaxq.numerics.xla import as_one_loop, on_cpu

_BLOCK = 32


class Lanes(NamedTuple):
    """`total` is the work lost, or for each level the number of steps that ended at or above it."""

    backlog: Any
    total: Any


def empty(path: np.ndarray, totals: int) -> Lanes:
    """For `path` of shape (tiles, lanes)."""
    return Lanes(np.zeros(path.shape), np.zeros((len(path), totals, path.shape[1])))


@kernel(split=("path", "lanes"))
def advance(
    laws: tuple[Sampler, Sampler],
    key: Array,
    path: Array,
    lanes: Lanes,
    buffer: Array,
    levels: Array | None,
    steps: Array,
) -> Lanes:
    """Takes the steps from `steps[0]` up to `steps[1]`, one tile after another. With no `levels`, totals the loss."""

    def run(path: Array, lanes: Lanes, laws: tuple[Sampler, Sampler], key: Array, *question: Any) -> Lanes:
        (buffer, levels, (begin, end)), length = question, block_length(_BLOCK)

        def if_due(lanes: Lanes, row: tuple[Array, Array]) -> tuple[Lanes, None]:
            return where(row[1], _step(lanes, row[0], buffer, levels), lanes), None

        def block(index: Array, lanes: Lanes) -> Lanes:
            first = begin + index * length
            net, count = jnp.subtract(*_amounts(laws, key, path, first, length)), jnp.minimum(end - first, length)
            if on_cpu():
                return lax.fori_loop(0, count, lambda i, lanes: _step(lanes, net[i], buffer, levels), lanes)
            return in_steps(if_due, lanes, (net, jnp.arange(length) < count))[0]

        lanes = lax.fori_loop(0, (end - begin + length - 1) // length, block, lanes._replace(total=apart(lanes.total)))
        return lanes._replace(total=jnp.asarray(lanes.total))

    return lax.map(lambda tile: as_one_loop(run, *tile, laws, key, buffer, levels, steps), (path, lanes))


@kernel(static=["count"])
def logged(
    laws: tuple[Sampler, Sampler], key: Array, path: Array, lanes: Lanes, buffer: Array, first: Array, count: int
) -> tuple[Lanes, tuple[Array, Lanes]]:
    """Like `advance` for `count` steps, with the work of each and the lanes after it."""

    def step(lanes: Lanes, amounts: tuple[Array, Array]) -> tuple[Lanes, tuple[Array, Lanes]]:
        after = _step(lanes, amounts[0] - amounts[1], buffer, None)
        return after, (amounts[0], after)

    return lax.scan(step, lanes, _amounts(laws, key, path, first, count))


def _amounts(laws: tuple[Sampler, Sampler], key: Array, path: Array, first: Array, count: int) -> tuple[Array, Array]:
    for_work, for_drain = exponential_pairs(key, path, jnp.broadcast_to(first, path.shape), count)
    return laws[0].value(for_work), laws[1].value(for_drain)


def _step(lanes: Lanes, net: Array, buffer: Array, levels: Array | None) -> Lanes:
    unbounded = lanes.backlog + net.astype(float)
    # Selects, unlike `clip`, need not pass on NaN, and are one instruction each.
    backlog = jnp.where(unbounded > 0, unbounded, 0.0)
    backlog = jnp.where(backlog < buffer, backlog, buffer)
    if levels is None:
        lost = jnp.where(unbounded > buffer, unbounded - buffer, 0.0)
        return Lanes(backlog, by_row(lambda _, total: total + lost, lanes.total))
    return Lanes(
        backlog, by_row(lambda _, total, level: total + jnp.where(backlog >= level, 1.0, 0.0), lanes.total, levels)
    )
