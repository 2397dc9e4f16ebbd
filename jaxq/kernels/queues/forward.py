"""Runs a link forward in time under the true law, perhaps behind a faster one."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxq.kernels.bits import starting_exponentials, step_exponentials
from jaxq.kernels.devices import apart, block_length, by_row, in_steps, kernel
from jaxq.kernels.queues.augmented import AugmentedWalk
from jaxq.kernels.queues.link import LinkWalk
from jaxq.kernels.walk import Bridge, Move, lanes_first, lanes_last, where
from jaxq.numerics.xla import as_one_loop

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
    total: Any
    steps: Array


class Setting(NamedTuple):
    """With no `levels` the work lost is totalled. `gap` is how much faster the link upstream is, or None.

    Unless `most` is None, a jump that would take the backlog above it is lost whole.
    """

    buffer: Any
    levels: Any
    gap: Any
    most: Any = None


class Log(NamedTuple):
    """For each step: the time at its end, the slope during it, and the backlog and loss before and after its jump."""

    time: Array
    slope: Array
    backlog_before: Array
    lost_before: Array
    backlog: Array
    lost: Array


@kernel(split=["path"])
def start(walk: LinkWalk | AugmentedWalk, key: Array, path: Array, setting: Setting) -> Lanes:
    """Empty queues, with the input in its stationary state."""
    state, zeros = walk.start(starting_exponentials(key, path, walk.draws_to_start), None).state, jnp.zeros(path.shape)
    total = jnp.zeros((1 if setting.levels is None else len(setting.levels), len(path)))
    upstream = None if setting.gap is None else zeros
    return lanes_first(Lanes(state, zeros, zeros, upstream, total, jnp.zeros(path.shape, jnp.int64)))


@kernel(split=("path", "lanes"))
def advance(
    walk: LinkWalk | AugmentedWalk,
    key: Array,
    path: Array,
    lanes: Lanes,
    setting: Setting,
    until: Array,
    most_steps: Array,
) -> Lanes:
    """Runs to the time `until`, or for about `most_steps` in each lane. With noise, `until` must be at a tick."""
    return lanes_first(as_one_loop(_advance, walk, key, path, lanes_last(lanes), setting, until, most_steps))


@kernel(static=["steps"])
def logged(
    walk: LinkWalk | AugmentedWalk, key: Array, path: Array, lanes: Lanes, setting: Setting, until: Array, steps: int
) -> tuple[Lanes, Log]:
    """Like `advance` for a fixed number of steps, with a record of each."""

    def step(lanes: Lanes, variates: Any) -> tuple[Lanes, Log]:
        before, after = _step(walk, lanes, variates, setting, until)
        slope = (walk.inner.ahead(lanes.walk.inner) if isinstance(walk, AugmentedWalk) else walk.ahead(lanes.walk))[1]
        return after, Log(after.time, slope, before.backlog, before.total[0], after.backlog, after.total[0])

    lanes = lanes_last(lanes)
    lanes, log = lax.scan(step, lanes, _variates(walk, key, path, lanes, steps))
    return lanes_first(lanes), log


def _advance(
    walk: LinkWalk | AugmentedWalk,
    key: Array,
    path: Array,
    lanes: Lanes,
    setting: Setting,
    until: Array,
    most_steps: Array,
) -> Lanes:
    length = block_length(_BLOCK)

    def step(lanes: Lanes, variates: Any) -> tuple[Lanes, None]:
        return _step(walk, lanes, variates, setting, until)[1], None

    def block(carry: tuple[Lanes, Array]) -> tuple[Lanes, Array]:
        lanes, spent = carry
        variates = _variates(walk, key, path, lanes, length)
        return in_steps(step, lanes, variates, is_small=walk.is_small)[0], spent + length

    first = lanes._replace(total=apart(lanes.total)), jnp.int64(0)
    lanes, _ = lax.while_loop(lambda carry: (carry[0].time.min() < until) & (carry[1] < most_steps), block, first)
    return lanes._replace(total=jnp.asarray(lanes.total))


def _variates(walk: LinkWalk | AugmentedWalk, key: Array, path: Array, lanes: Lanes, steps: int) -> Any:
    exponentials = step_exponentials(key, path, lanes.steps, steps, walk.draws_per_step)
    return walk.variates(lanes.walk, exponentials, None)


def _step(
    walk: LinkWalk | AugmentedWalk, lanes: Lanes, variates: Any, setting: Setting, until: Array
) -> tuple[Lanes, Lanes]:
    """The lanes just before the next event, and just after it."""
    (event, slope), (buffer, levels, gap, _) = walk.ahead(lanes.walk), setting
    time, go = jnp.minimum(event, until), event <= until
    move, duration = walk.step(lanes.walk, variates, None, go), time - lanes.time
    bridge = move.bridge and where(go, move.bridge, Bridge(*[jnp.zeros_like(time)] * 4))
    backlog, lost = _flowed(lanes.backlog, slope * duration, bridge, buffer)
    upstream = None if lanes.upstream is None else _flowed(lanes.upstream, (slope - gap) * duration, bridge, jnp.inf)[0]

    def gained(_: Any, total: Array, level: Array) -> Array:
        if bridge:
            return total + jnp.where((backlog if upstream is None else backlog - upstream) >= level, bridge.tick, 0.0)
        return total + _time_above(walk, lanes, slope, duration, level, gap)

    total = _with_loss(lanes.total, lost) if levels is None else by_row(gained, lanes.total, levels)
    before = Lanes(move.state, time, backlog, upstream, total, lanes.steps + go.astype(jnp.int64))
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
    if setting.most is not None:
        backlog, lost = where(lanes.backlog + move.jump > setting.most, (lanes.backlog, move.jump), (backlog, 0 * lost))
    return lanes._replace(
        backlog=backlog,
        upstream=None if lanes.upstream is None else jnp.maximum(lanes.upstream + move.jump, 0.0),
        total=_with_loss(lanes.total, lost) if setting.levels is None else lanes.total,
    )


def _with_loss(total: Any, lost: Array) -> Any:
    return by_row(lambda _, own: own + lost, total)


def _time_above(
    walk: LinkWalk | AugmentedWalk, lanes: Lanes, slope: Array, duration: Array, level: Array, gap: Any
) -> Array:
    """The time above the `level` in this step, or the number of slots that end above it."""
    if lanes.upstream is None:
        time = _line_above(level, lanes.backlog, slope, duration)
        is_slotted = isinstance(walk, LinkWalk) and walk.is_slotted
        return jnp.where(slope > 0, jnp.ceil(time), jnp.floor(time)) if is_slotted else time
    # The link upstream sends at its capacity until it is empty, and from then on passes the input through.
    own = lanes.backlog - lanes.upstream
    busy = jnp.where(slope < gap, jnp.minimum(lanes.upstream / (gap - slope), duration), duration)
    return _line_above(level, own, gap, busy) + _line_above(level, own + gap * busy, slope, duration - busy)


def _line_above(level: Array, backlog: Array, slope: Array, duration: Array) -> Array:
    crossing = jnp.clip((level - backlog) / jnp.where(slope == 0, 1.0, slope), 0.0, duration)
    return jnp.where(slope > 0, duration - crossing, jnp.where(slope < 0, crossing, duration * (backlog >= level)))
