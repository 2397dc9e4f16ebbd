"""Runs a batch of twisted paths of a walk until each reaches its level or falls below its floor.

Path lengths are heavy-tailed, so a few lanes work through the batch, and a lane whose path has left takes the next.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.kernels.bits import starting_exponentials, step_exponentials
from jaxq.kernels.machine import as_one_loop, kernel, on_cpu
from jaxq.kernels.twist import BINS, Features, Proposal, Tally, TwistTables, empty_tally, tally_cell
from jaxq.kernels.walk import Draw, Walk, lanes_first, lanes_last, stacked, where

R = TypeVar("R")
BATCH = 1024
# Lanes that stand still write to this extra slot of the tallies, which is cheaper than masking a scatter.
_SPARE = BATCH
_CPU_LANES = 64


class Position(NamedTuple):
    """Where a path stands just after its latest event, the lowest that it has been, and the `peak` of its last step."""

    walk: Any
    time: Array
    height: Array
    lowest: Array
    peak: Array
    steps: Array


class Periods(NamedTuple):
    """Flat over (path, clock): the bits of the time at which the running period began, and its step number and H.

    Both only grow, so `max` keeps the latest in whatever order a device scatters.
    """

    began: Array
    draw: Array


class Batch(NamedTuple):
    """Everything about `BATCH` paths, which are on the first axis."""

    twist: Array
    position: Position
    tally: Tally
    periods: Periods
    memo: Any
    overflow: Array


class Outcome(NamedTuple):
    """Whether each path reached its level, and its features at that moment."""

    reached: Array
    features: Features


class _Lanes(NamedTuple):
    slot: Array
    level: Array
    floor: Array


@kernel
def start(walk: Walk, tables: TwistTables, key: Array, twist: Array) -> Batch:
    """Paths at time 0, each under its own `twist`."""

    def tile(path: Array, twist: Array) -> tuple[Any, ...]:
        # As a function of their own the draws are made once, and not again in every loop that reads them.
        randoms = as_one_loop(functools.partial(starting_exponentials, count=walk.draws_to_start), key, path)
        state, draw, height, memo, overflow, calm = walk.start(randoms, Proposal(tables, twist))
        position = Position(state, jnp.zeros(len(path)), height, height, height, jnp.zeros(len(path), jnp.int64))
        first_draws = _hazard_bits(draw.hazard[: walk.clocks])
        overflow = overflow + calm * jnp.maximum(walk.ahead(state)[1], 0.0)
        return *lanes_first((position, first_draws, memo)), overflow, _tallied(walk, draw)

    position, first_draws, memo, overflow, tally = _by_tiles(tile, jnp.arange(BATCH), twist)
    tally, first_draws = jax.tree.map(lambda part: jnp.pad(part, ((0, 1), (0, 0))).ravel(), (tally, first_draws))
    return Batch(twist, position, tally, Periods(jnp.zeros_like(first_draws), first_draws), memo, overflow)


@functools.partial(kernel, donate_argnums=3)
def advance(
    walk: Walk, tables: TwistTables, key: Array, batch: Batch, level: Array, floor: Array, most_steps: Array
) -> tuple[Batch, Array]:
    """Runs for at most about `most_steps` lane-steps. Also says whether every path has left [floor, level)."""
    width = _width()
    inside = _is_inside(walk, lanes_last(batch.position), level, floor)
    waiting = jnp.nonzero(inside, size=BATCH + 1, fill_value=_SPARE)[0].astype(jnp.int32)

    def run_block(carry: tuple[Batch, Array, Array, Array]) -> tuple[Batch, Array, Array, Array]:
        batch, slot, taken, spent = carry
        # An idle lane reads the last path, and a level of −inf keeps it from moving.
        own = jnp.minimum(slot, BATCH - 1)
        lanes = _Lanes(slot, jnp.where(slot == _SPARE, -jnp.inf, level[own]), floor[own])
        before = lanes_last(jax.tree.map(lambda leaf: leaf[own], batch.position))
        after, free, (draws, begun) = as_one_loop(_block, walk, tables, batch.twist[own], key, lanes, before)

        position = jax.tree.map(lambda old, new: old.at[slot].set(new, mode="drop"), batch.position, lanes_first(after))
        tally, periods = batch.tally, batch.periods
        for cell, hazard in draws:
            tally = tally.add(cell, hazard)
        for clock, latest in begun:
            periods = jax.tree.map(functools.partial(_keep_latest, clock), periods, latest)

        slot = jnp.where(free, waiting[jnp.clip(taken + jnp.cumsum(free, dtype=jnp.int32) - 1, 0, BATCH)], slot)
        taken = jnp.minimum(taken + free.sum(dtype=jnp.int32), BATCH)
        return (
            batch._replace(position=position, tally=tally, periods=periods),
            slot,
            taken,
            spent + width * _block_length(walk),
        )

    batch, slot, _, _ = lax.while_loop(
        lambda carry: jnp.any(carry[1] != _SPARE) & (carry[3] < most_steps),
        run_block,
        (batch, waiting[:width], jnp.int32(width), jnp.int64(0)),
    )
    return batch, jnp.all(slot == _SPARE)


@kernel
def outcome(walk: Walk, batch: Batch, level: Array, floor: Array) -> Outcome:
    """Which paths reached their level, with their tallies at that moment.

    A period that is still running then counts only for the age that it has reached, and a last jump only for the size
    that was needed. The rest has no bearing on the outcome, and scoring it would only add noise to the weight.
    """

    def tile(position: Position, periods: Periods, tally: Tally, memo: Any, level: Array, floor: Array) -> Outcome:
        position, (began, latest), memo = lanes_last((position, periods, memo))
        _, slope = walk.ahead(position.walk)
        is_above = position.peak >= level
        reached = is_above | (
            (jnp.minimum(position.height, position.lowest) >= floor) & (_next_height(walk, position) >= level)
        )
        time = position.time + jnp.where(reached & ~is_above, (level - position.height) / slope, 0.0)
        time = walk.seen_until(position.walk, time)

        age = (time[None] - lax.bitcast_convert_type(began, jnp.float64)).astype(jnp.float32)
        running = walk.running(position.walk, latest >> 32 == 0, age)
        drawn = running._replace(hazard=lax.bitcast_convert_type(latest.astype(jnp.int32), jnp.float32))
        if jump := walk.last_jump(position.walk, level):
            drawn, running = stacked([drawn, jump[0]]), stacked([running, jump[0]._replace(hazard=jump[1])])
        whole = _tallied(walk, drawn)
        cut = _tallied(walk, drawn._replace(hazard=jnp.minimum(running.hazard, drawn.hazard)))
        ends, totals = tally.stops - whole.stops, walk.totals(position.walk, memo, time)
        return Outcome(reached, Features(ends, ends + cut.stops, tally.total - whole.total + cut.total, totals.T))

    by_path = jax.tree.map(
        lambda part: part.reshape(BATCH + 1, len(part) // (BATCH + 1))[:BATCH], (batch.periods, batch.tally)
    )
    return _by_tiles(tile, batch.position, *by_path, batch.memo, level, floor)


def _block(
    walk: Walk, tables: TwistTables, twist: Array, key: Array, lanes: _Lanes, position: Position
) -> tuple[Position, Array, Any]:
    """A block of steps: the new position, the lanes that are free, and what to add to the tallies and the periods."""

    def step(position: Position, randoms: list[Array]) -> tuple[Position, Any]:
        go = _is_inside(walk, position, lanes.level, lanes.floor)
        time, _ = walk.ahead(position.walk)
        state, draws, jump, bridge = walk.step(position.walk, randoms, Proposal(tables, twist), go)
        low = high = height = _next_height(walk, position)
        if bridge:
            low, high, height = height + bridge.lowest, height + bridge.highest, height + bridge.rise
        height = height if jump is None else height + jump
        # A jump down counts only from the next step on, since noise may have reached the level before it.
        extremes = jnp.minimum(position.lowest, jnp.minimum(position.height, low)), jnp.maximum(high, height)
        time, height, lowest, peak = where(go, (time, height, *extremes), position[1:5])
        steps = position.steps + go.astype(jnp.int64)

        tallied = [(_cells(walk, lanes.slot, draw), draw.hazard) for draw in draws]
        begun = [
            (
                jnp.where(draw.is_taken, lanes.slot, _SPARE) * walk.clocks + draw.clock,
                Periods(lax.bitcast_convert_type(draw.began, jnp.int64), (steps << 32) | _hazard_bits(draw.hazard)),
            )
            for draw in draws
            if draw.clock is not None and draw.began is not None
        ]
        return Position(state, time, height, lowest, peak, steps), (tallied, begun)

    randoms = step_exponentials(key, lanes.slot, position.steps, _block_length(walk), walk.draws_per_step)
    position, record = lax.scan(step, position, randoms)
    return position, ~_is_inside(walk, position, lanes.level, lanes.floor), jax.tree.map(jnp.ravel, record)


def _next_height(walk: Walk, position: Position) -> Array:
    time, slope = walk.ahead(position.walk)
    return position.height + slope * (time - position.time)


def _is_inside(walk: Walk, position: Position, level: Array, floor: Array) -> Array:
    """Whether the path stays in [floor, level) up to its next event. One that does not is frozen where it is."""
    low, there = jnp.minimum(position.height, position.lowest), _next_height(walk, position)
    return (position.peak < level) & (there < level) & (low >= floor) & (there >= floor)


def _keep_latest(clock: Array, kept: Array, new: Array) -> Array:
    return kept.at[clock].max(new, mode="promise_in_bounds", wrap_negative_indices=False)


def _hazard_bits(hazard: Array) -> Array:
    return lax.bitcast_convert_type(hazard, jnp.uint32).astype(jnp.int64)


def _by_tiles(function: Callable[..., R], *paths: Any) -> R:
    """`function` on a few paths at a time, so that it works within the cache."""
    tiles = jax.tree.map(lambda leaf: leaf.reshape(BATCH // _width(), _width(), *leaf.shape[1:]), paths)
    return jax.tree.map(lambda leaf: leaf.reshape(BATCH, *leaf.shape[2:]), lax.map(lambda tile: function(*tile), tiles))


def _width() -> int:
    return _CPU_LANES if on_cpu() else BATCH


def _tallied(walk: Walk, draw: Draw) -> Tally:
    """Draws of shape (count, lanes), as tallies of shape (lanes, cells)."""
    lanes = draw.row.shape[1]
    cells = _cells(walk, jnp.arange(lanes, dtype=jnp.int32)[None], draw, spare=lanes)
    tally = empty_tally(lanes + 1, walk.rows).add(cells, draw.hazard)
    return Tally(*(part.reshape(lanes + 1, walk.rows * BINS)[:lanes] for part in tally))


def _cells(walk: Walk, slot: Array, draw: Draw, spare: int = _SPARE) -> Array:
    return jnp.where(draw.is_taken, slot, spare) * walk.rows * BINS + tally_cell(draw.row, draw.hazard)


def _block_length(walk: Walk) -> int:
    """A lane's clocks are copied in and out for each block, so many of them call for a long one."""
    return max(64, min(walk.clocks // 8, 512))
