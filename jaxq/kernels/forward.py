"""Runs a link forward in time under the true law."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxq.kernels.bits import starting_exponentials, step_exponentials
from jaxq.kernels.link import LinkWalk
from jaxq.kernels.machine import as_one_loop, kernel

_BLOCK = 32


class Lanes(NamedTuple):
    """One queue in each lane, at `time`. `total` is the work lost, or for each level the time spent above it."""

    walk: Any
    time: Array
    backlog: Array
    total: Array
    steps: Array


class Log(NamedTuple):
    """For each step: the time at its end, the slope of the backlog during it, and the backlog and loss at its end."""

    time: Array
    slope: Array
    backlog: Array
    lost: Array


@functools.partial(kernel, static_argnames="totals")
def start(walk: LinkWalk, key: Array, path: Array, totals: int) -> Lanes:
    """Empty queues, with the input in its stationary state."""
    state = walk.start(starting_exponentials(key, path, walk.draws_to_start), None).state
    zeros = jnp.zeros(path.shape)
    return Lanes(state, zeros, zeros, jnp.zeros((totals, len(path))), jnp.zeros(path.shape, jnp.int64))


@kernel
def advance(
    walk: LinkWalk,
    key: Array,
    path: Array,
    lanes: Lanes,
    buffer: Array,
    levels: Array | None,
    until: Array,
    most_steps: Array,
) -> Lanes:
    """Runs to the time `until`, or for about `most_steps` in each lane. With no `levels`, totals the work lost."""
    return as_one_loop(_advance, walk, key, path, lanes, buffer, levels, until, most_steps)


@functools.partial(kernel, static_argnames="steps")
def logged(
    walk: LinkWalk, key: Array, path: Array, lanes: Lanes, buffer: Array, until: Array, steps: int
) -> tuple[Lanes, Log]:
    """Like `advance` for a fixed number of steps, with a record of each."""

    def step(lanes: Lanes, randoms: list[Array]) -> tuple[Lanes, Log]:
        after = _step(walk, lanes, randoms, buffer, None, until)
        return after, Log(after.time, walk.ahead(lanes.walk)[1], after.backlog, after.total[0])

    return lax.scan(step, lanes, _randoms(walk, key, path, lanes, steps))


def _advance(
    walk: LinkWalk,
    key: Array,
    path: Array,
    lanes: Lanes,
    buffer: Array,
    levels: Array | None,
    until: Array,
    most_steps: Array,
) -> Lanes:
    def block(carry: tuple[Lanes, Array]) -> tuple[Lanes, Array]:
        lanes, spent = carry
        randoms = _randoms(walk, key, path, lanes, _BLOCK)
        lanes, _ = lax.scan(lambda lanes, row: (_step(walk, lanes, row, buffer, levels, until), None), lanes, randoms)
        return lanes, spent + _BLOCK

    return lax.while_loop(
        lambda carry: (carry[0].time.min() < until) & (carry[1] < most_steps), block, (lanes, jnp.int64(0))
    )[0]


def _randoms(walk: LinkWalk, key: Array, path: Array, lanes: Lanes, steps: int) -> list[Array]:
    return step_exponentials(key, path, lanes.steps, steps, walk.draws_per_step, own_log=False)


def _step(
    walk: LinkWalk, lanes: Lanes, randoms: list[Array], buffer: Array, levels: Array | None, until: Array
) -> Lanes:
    event, slope = walk.ahead(lanes.walk)
    time, go = jnp.minimum(event, until), event <= until
    unbounded = lanes.backlog + slope * (time - lanes.time)
    if levels is None:
        gained = jnp.maximum(unbounded - buffer, 0.0)[None]
    else:
        above = _slots_above if walk.is_slotted else _time_above
        gained = above(levels[:, None], lanes.backlog[None], slope[None], (time - lanes.time)[None])
    state, _, _ = walk.step(lanes.walk, randoms, None, go)
    return Lanes(
        state, time, jnp.clip(unbounded, 0.0, buffer), lanes.total + gained, lanes.steps + go.astype(jnp.int64)
    )


def _time_above(level: Array, backlog: Array, slope: Array, duration: Array) -> Array:
    crossing = jnp.clip((level - backlog) / jnp.where(slope == 0, 1.0, slope), 0.0, duration)
    return jnp.where(slope > 0, duration - crossing, jnp.where(slope < 0, crossing, duration * (backlog >= level)))


def _slots_above(level: Array, backlog: Array, slope: Array, duration: Array) -> Array:
    """The number of slots that end above the level."""
    time = _time_above(level, backlog, slope, duration)
    return jnp.where(slope > 0, jnp.ceil(time), jnp.floor(time))
