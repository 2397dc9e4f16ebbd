"""Runs a link forward in time under the true law, perhaps behind a faster one."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxq.kernels.bits import starting_exponentials, step_exponentials
from jaxq.kernels.course import Course
from jaxq.kernels.devices import as_one_loop, kernel
from jaxq.kernels.link import LinkWalk
from jaxq.kernels.walk import Bridge, Move, lanes_first, lanes_last, where

_BLOCK = 32


class Lanes(NamedTuple):
    """One queue in each lane, at `time`. `total` is the work lost, or for each level the time spent above it.

    The `backlog` includes that `upstream`, which is None if there is no link there. Between calls the lanes are on
    the first axis.
    """

    walk: Any
    time: Array
    backlog: Array
    upstream: Array | None
    total: Array
    steps: Array


class Setting(NamedTuple):
    """With no `levels` the work lost is totalled. `gap` is how much faster the link upstream is, or None."""

    buffer: Any
    levels: Any
    gap: Any


class Log(NamedTuple):
    """For each step: the time at its end, the slope during it, and the backlog and loss before and after its jump."""

    time: Array
    slope: Array
    backlog_before: Array
    lost_before: Array
    backlog: Array
    lost: Array


@kernel(split=["path"])
def start(walk: LinkWalk | Course, key: Array, path: Array, setting: Setting) -> Lanes:
    """Empty queues, with the input in its stationary state."""
    state, zeros = walk.start(starting_exponentials(key, path, walk.draws_to_start), None).state, jnp.zeros(path.shape)
    total = jnp.zeros((1 if setting.levels is None else len(setting.levels), len(path)))
    upstream = None if setting.gap is None else zeros
    return lanes_first(Lanes(state, zeros, zeros, upstream, total, jnp.zeros(path.shape, jnp.int64)))


@kernel(split=("path", "lanes"))
def advance(
    walk: LinkWalk | Course, key: Array, path: Array, lanes: Lanes, setting: Setting, until: Array, most_steps: Array
) -> Lanes:
    """Runs to the time `until`, or for about `most_steps` in each lane. With noise, `until` must be at a tick."""
    return lanes_first(as_one_loop(_advance, walk, key, path, lanes_last(lanes), setting, until, most_steps))


@kernel(static=["steps"])
def logged(
    walk: LinkWalk | Course, key: Array, path: Array, lanes: Lanes, setting: Setting, until: Array, steps: int
) -> tuple[Lanes, Log]:
    """Like `advance` for a fixed number of steps, with a record of each."""

    def step(lanes: Lanes, randoms: list[Array]) -> tuple[Lanes, Log]:
        before, after = _step(walk, lanes, randoms, setting, until)
        slope = (walk.inner.ahead(lanes.walk.inner) if isinstance(walk, Course) else walk.ahead(lanes.walk))[1]
        return after, Log(after.time, slope, before.backlog, before.total[0], after.backlog, after.total[0])

    lanes, log = lax.scan(step, lanes_last(lanes), _randoms(walk, key, path, lanes, steps))
    return lanes_first(lanes), log


def _advance(
    walk: LinkWalk | Course, key: Array, path: Array, lanes: Lanes, setting: Setting, until: Array, most_steps: Array
) -> Lanes:
    def block(carry: tuple[Lanes, Array]) -> tuple[Lanes, Array]:
        lanes, spent = carry
        randoms = _randoms(walk, key, path, lanes, _BLOCK)
        lanes, _ = lax.scan(lambda lanes, row: (_step(walk, lanes, row, setting, until)[1], None), lanes, randoms)
        return lanes, spent + _BLOCK

    return lax.while_loop(
        lambda carry: (carry[0].time.min() < until) & (carry[1] < most_steps), block, (lanes, jnp.int64(0))
    )[0]


def _randoms(walk: LinkWalk | Course, key: Array, path: Array, lanes: Lanes, steps: int) -> list[Array]:
    return step_exponentials(key, path, lanes.steps, steps, walk.draws_per_step, paired=True)


def _step(
    walk: LinkWalk | Course, lanes: Lanes, randoms: list[Array], setting: Setting, until: Array
) -> tuple[Lanes, Lanes]:
    """The lanes just before the next event, and just after it."""
    (event, slope), (buffer, levels, gap) = walk.ahead(lanes.walk), setting
    time, go = jnp.minimum(event, until), event <= until
    move, duration = walk.step(lanes.walk, randoms, None, go), time - lanes.time
    bridge = move.bridge and where(go, move.bridge, Bridge(*[jnp.zeros_like(time)] * 4))
    backlog, lost = _flowed(lanes.backlog, slope * duration, bridge, buffer)
    upstream = None if lanes.upstream is None else _flowed(lanes.upstream, (slope - gap) * duration, bridge, jnp.inf)[0]
    if levels is None:
        gained = lost[None]
    elif bridge:
        gained = jnp.where(
            (backlog if upstream is None else backlog - upstream)[None] >= levels[:, None], bridge.tick[None], 0.0
        )
    else:
        gained = _time_above(walk, lanes, slope, duration, setting)
    before = Lanes(move.state, time, backlog, upstream, lanes.total + gained, lanes.steps + go.astype(jnp.int64))
    return before, _jumped(before, move, setting)


def _flowed(backlog: Array, rise: Array, bridge: Bridge | None, buffer: Any) -> tuple[Array, Array]:
    """The backlog after a step, and the work lost in it. A bridge can touch both ends only while it rises fast."""
    if bridge is None:
        return jnp.clip(backlog + rise, 0.0, buffer), jnp.maximum(backlog + rise - buffer, 0.0)
    bridge = bridge._replace(rise=bridge.rise + rise)
    idle = jnp.maximum(-backlog - bridge.lowest, 0.0)
    lost = jnp.maximum(backlog + jnp.where(bridge.rise > 0, idle, 0.0) + bridge.highest - buffer, 0.0)
    return jnp.clip(backlog + bridge.rise + idle - lost, 0.0, buffer), lost


def _jumped(lanes: Lanes, move: Move, setting: Setting) -> Lanes:
    if move.jump is None:
        return lanes
    backlog, lost = _flowed(lanes.backlog, move.jump, None, setting.buffer)
    return lanes._replace(
        backlog=backlog,
        upstream=None if lanes.upstream is None else jnp.maximum(lanes.upstream + move.jump, 0.0),
        total=lanes.total + lost[None] if setting.levels is None else lanes.total,
    )


def _time_above(walk: LinkWalk | Course, lanes: Lanes, slope: Array, duration: Array, setting: Setting) -> Array:
    """For each level, the time above it in this step, or the number of slots that end above it."""
    if lanes.upstream is None:
        time = _line_above(setting.levels, lanes.backlog, slope, duration)
        is_slotted = isinstance(walk, LinkWalk) and walk.is_slotted
        return jnp.where(slope[None] > 0, jnp.ceil(time), jnp.floor(time)) if is_slotted else time
    # The link upstream sends at its capacity until it is empty, and from then on passes the input through.
    own, gap = lanes.backlog - lanes.upstream, setting.gap + jnp.zeros_like(slope)
    busy = jnp.where(slope < gap, jnp.minimum(lanes.upstream / (gap - slope), duration), duration)
    return _line_above(setting.levels, own, gap, busy) + _line_above(
        setting.levels, own + gap * busy, slope, duration - busy
    )


def _line_above(levels: Array, backlog: Array, slope: Array, duration: Array) -> Array:
    level, backlog, slope, duration = levels[:, None], backlog[None], slope[None], duration[None]
    crossing = jnp.clip((level - backlog) / jnp.where(slope == 0, 1.0, slope), 0.0, duration)
    return jnp.where(slope > 0, duration - crossing, jnp.where(slope < 0, crossing, duration * (backlog >= level)))
