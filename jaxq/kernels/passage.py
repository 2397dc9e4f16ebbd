"""Runs a batch of twisted paths of a walk until each reaches its level or falls below its floor.

Path lengths are heavy-tailed, so a few lanes work through the batch, and a lane whose path has left takes the next.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.kernels.bits import starting_exponentials, step_exponentials
from jaxq.kernels.machine import as_one_loop, kernel, on_cpu
from jaxq.kernels.twist import BINS, Features, Proposal, Tally, TwistTables, empty_tally, tally_cell
from jaxq.kernels.walk import Walk

BATCH = 1024
# Lanes that stand still write to this extra slot of the tallies, which is cheaper than masking a scatter.
_SPARE = BATCH
_CPU_LANES = 64
_BLOCK = 64


class Position(NamedTuple):
    """Where a path stands just after its latest event."""

    walk: Any
    time: Array
    height: Array
    lowest: Array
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
    heads: Array
    first_slope: Array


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
    randoms = starting_exponentials(key, jnp.arange(BATCH), walk.draws_to_start)
    state, draw, heads, height = walk.start(randoms, Proposal(tables, twist))
    position = _paths_first(Position(state, jnp.zeros(BATCH), height, height, jnp.zeros(BATCH, jnp.int64)))
    tally = empty_tally(BATCH + 1, walk.rows).add(_batch_cells(walk, draw.row, draw.hazard), draw.hazard)
    first_draws = jnp.pad(_hazard_bits(draw.hazard[: walk.clocks]).T.ravel(), (0, walk.clocks))
    periods = Periods(jnp.zeros_like(first_draws), first_draws)
    return Batch(twist, position, tally, periods, heads.T, walk.ahead(state)[1])


@functools.partial(kernel, donate_argnums=3)
def advance(
    walk: Walk, tables: TwistTables, key: Array, batch: Batch, level: Array, floor: Array, most_steps: Array
) -> tuple[Batch, Array]:
    """Runs for at most about `most_steps` lane-steps. Also says whether every path has left [floor, level)."""
    width = _CPU_LANES if on_cpu() else BATCH
    inside = _is_inside(walk, _lanes_last(batch.position), level, floor)
    waiting = jnp.nonzero(inside, size=BATCH + 1, fill_value=_SPARE)[0].astype(jnp.int32)

    def run_block(carry: tuple[Batch, Array, Array, Array]) -> tuple[Batch, Array, Array, Array]:
        batch, slot, taken, spent = carry
        # An idle lane reads the last path, and a level of −inf keeps it from moving.
        own = jnp.minimum(slot, BATCH - 1)
        lanes = _Lanes(slot, jnp.where(slot == _SPARE, -jnp.inf, level[own]), floor[own])
        before = _lanes_last(jax.tree.map(lambda leaf: leaf[own], batch.position))
        after, free, (draws, begun) = as_one_loop(_block, walk, Proposal(tables, batch.twist[own]), key, lanes, before)

        position = jax.tree.map(
            lambda old, new: old.at[slot].set(new, mode="drop"), batch.position, _paths_first(after)
        )
        tally, periods = batch.tally, batch.periods
        for cell, hazard in draws:
            tally = tally.add(cell, hazard)
        for clock, latest in begun:
            periods = jax.tree.map(functools.partial(_keep_latest, clock), periods, latest)

        slot = jnp.where(free, waiting[jnp.clip(taken + jnp.cumsum(free, dtype=jnp.int32) - 1, 0, BATCH)], slot)
        taken = jnp.minimum(taken + free.sum(dtype=jnp.int32), BATCH)
        return batch._replace(position=position, tally=tally, periods=periods), slot, taken, spent + width * _BLOCK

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
    position = _lanes_last(batch.position)
    _, slope = walk.ahead(position.walk)
    is_above = position.height >= level
    reached = is_above | ((position.height >= floor) & (_next_height(walk, position) >= level))
    time = position.time + jnp.where(reached & ~is_above, (level - position.height) / slope, 0.0)

    began, latest = (part.reshape(BATCH + 1, walk.clocks)[:BATCH].T for part in batch.periods)
    age = (time[None] - lax.bitcast_convert_type(began, jnp.float64)).astype(jnp.float32)
    drawn = lax.bitcast_convert_type(latest.astype(jnp.int32), jnp.float32)
    row, outlived = walk.running(position.walk, latest >> 32 == 0, age)
    if jump := walk.last_jump(position.walk, level):
        cut = zip((row, drawn, outlived), (jump[0].row, jump[0].hazard, jump[1]), strict=True)
        row, drawn, outlived = (jnp.concatenate([periods, one[None]]) for periods, one in cut)
    outlived = jnp.minimum(outlived, drawn)
    ended = batch.tally.add(_batch_cells(walk, row, drawn), drawn, sign=-1)
    stopped = ended.add(_batch_cells(walk, row, outlived), outlived)
    binned = (part.reshape(BATCH + 1, -1) for part in (ended.stops, *stopped))
    features = Features(*binned, jnp.pad(batch.heads, ((0, 1), (0, 0))))  # type: ignore[call-arg]
    return Outcome(reached, features)


def _block(
    walk: Walk, proposal: Proposal, key: Array, lanes: _Lanes, position: Position
) -> tuple[Position, Array, Any]:
    """`_BLOCK` steps: the new position, the lanes that are free, and what to add to the tallies and the periods."""

    def step(position: Position, randoms: list[Array]) -> tuple[Position, Any]:
        go = _is_inside(walk, position, lanes.level, lanes.floor)
        time, _ = walk.ahead(position.walk)
        before_jump = _next_height(walk, position)
        state, jump, draws = walk.step(position.walk, randoms, proposal, go)
        height = jnp.where(go, before_jump + jump, position.height)
        lowest = jnp.where(go, jnp.minimum(position.lowest, jnp.minimum(before_jump, height)), position.lowest)
        steps = position.steps + go.astype(jnp.int64)

        slot = jnp.where(go, lanes.slot, _SPARE)
        tallied = [(slot * walk.rows * BINS + tally_cell(draw.row, draw.hazard), draw.hazard) for draw in draws]
        began = lax.bitcast_convert_type(time, jnp.int64)
        begun = [
            (slot * walk.clocks + draw.clock, Periods(began, (steps << 32) | _hazard_bits(draw.hazard)))
            for draw in draws
            if draw.clock is not None
        ]
        return Position(state, jnp.where(go, time, position.time), height, lowest, steps), (tallied, begun)

    randoms = step_exponentials(key, lanes.slot, position.steps, _BLOCK, walk.draws_per_step)
    position, record = lax.scan(step, position, randoms)
    return position, ~_is_inside(walk, position, lanes.level, lanes.floor), jax.tree.map(jnp.ravel, record)


def _next_height(walk: Walk, position: Position) -> Array:
    time, slope = walk.ahead(position.walk)
    return position.height + slope * (time - position.time)


def _is_inside(walk: Walk, position: Position, level: Array, floor: Array) -> Array:
    """Whether the path stays in [floor, level) up to its next event. One that does not is frozen where it is."""
    here, there = position.height, _next_height(walk, position)
    return (here < level) & (there < level) & (here >= floor) & (there >= floor)


def _keep_latest(clock: Array, kept: Array, new: Array) -> Array:
    return kept.at[clock].max(new, mode="promise_in_bounds", wrap_negative_indices=False)


def _hazard_bits(hazard: Array) -> Array:
    return lax.bitcast_convert_type(hazard, jnp.uint32).astype(jnp.int64)


def _batch_cells(walk: Walk, row: Array, hazard: Array) -> Array:
    return jnp.arange(BATCH, dtype=jnp.int32)[None] * walk.rows * BINS + tally_cell(row, hazard)


def _paths_first(position: Position) -> Position:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), position)


def _lanes_last(position: Position) -> Position:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), position)
