"""Runs a batch of twisted paths of a walk until each reaches its level or falls below its floor.

Path lengths are heavy-tailed. So on a CPU a few lanes work through the batch, and a lane whose path has left takes the
next. An accelerator has a lane for every path of several batches, each batch with its own key.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.kernels.bits import starting_exponentials, step_exponentials
from jaxq.kernels.devices import block_length, in_steps, kernel, lane_count, overwritten
from jaxq.kernels.twist import BINS, HazardCounts, Proposal, Statistics, TwistTables, cell_of
from jaxq.kernels.walk import Draw, Walk, lane_of, lanes_first, lanes_last, stacked, where, with_lane
from jaxq.numerics.xla import as_one_loop, on_cpu

R = TypeVar("R")
BATCH = 1024
# More lanes would idle while the longest paths end, and a longer block after each short one.
_CPU_LANES, _BLOCK = 16, 8
# This leaves room for 2¹⁶ clocks.
_ROW_BITS = 14


class Position(NamedTuple):
    """Where a path stands just after its latest event, the lowest that it has been, and the `peak` of its last step."""

    walk: Any
    time: Array
    height: Array
    lowest: Array
    peak: Array
    steps: Array


class Periods(NamedTuple):
    """Flat over (path, clock): when the running period began, or −1 for a first one, and its H."""

    began: Array
    hazard: Array


class Batch(NamedTuple):
    """Everything about some paths, which are on the first axis.

    The `periods` end in a spare path. Lanes that stand still write there, which is cheaper than a mask.
    """

    twist: Array
    position: Position
    hazard_counts: HazardCounts
    periods: Periods
    memo: Any
    overflow: Array


_Records = tuple[HazardCounts, Periods]


class Outcome(NamedTuple):
    """Whether each path reached its level, the lowest that it had been by then, and its statistics at that moment."""

    reached: Array
    lowest: Array
    stats: Statistics


class _Lanes(NamedTuple):
    """The paths in hand. A lane that has none is at the spare `slot`, and a `level` of −inf keeps it from moving."""

    slot: Array
    twist: Array
    level: Array
    floor: Array
    position: Position


@kernel(split=("keys", "twist"))
def start(walk: Walk, tables: TwistTables, keys: Array, twist: Array) -> Batch:
    """Paths at time 0, each under its own `twist`."""

    def tile(slot: Array, twist: Array) -> tuple[Any, ...]:
        randoms = starting_exponentials(*_stream(keys, slot), walk.draws_to_start)
        state, draw, height, memo, overflow, calm = walk.start(randoms, Proposal(tables, twist))
        position = Position(state, jnp.zeros(len(slot)), height, height, height, jnp.zeros(len(slot), jnp.int64))
        overflow = overflow + calm * jnp.maximum(walk.ahead(state)[1], 0.0)
        counts = as_one_loop(functools.partial(_counted, walk.rows), stacked([draw]))
        return *lanes_first((position, draw.hazard[: walk.clocks], memo)), overflow, counts

    position, hazards, memo, overflow, counts = _by_tiles(walk, tile, jnp.arange(len(twist)), twist)
    hazard_counts, hazards = jax.tree.map(jnp.ravel, (counts, jnp.pad(hazards, ((0, 1), (0, 0)))))
    batch = Batch(twist, position, hazard_counts, Periods(jnp.full(hazards.shape, -1.0), hazards), memo, overflow)
    # A weak type would not outlast `advance`, and each kernel would compile again for what that returns.
    return jax.tree.map(lambda leaf: lax.convert_element_type(leaf, leaf.dtype), batch)


@kernel(split=("keys", "batch", "level", "floor"))
def advance(
    walk: Walk, tables: TwistTables, keys: Array, batch: Batch, level: Array, floor: Array, most_steps: Array
) -> tuple[Batch, Array, Array]:
    """Runs for about `most_steps` lane-steps, or until every path has left [floor, level).

    Also gives which of them have, and the lane-steps spent.
    """
    paths = _Lanes(jnp.arange(len(level), dtype=jnp.int32), batch.twist, level, floor, batch.position)
    run = _with_refill if on_cpu() else _in_lock_step
    position, (hazard_counts, periods), spent = as_one_loop(
        run, walk, tables, keys, paths, (batch.hazard_counts, batch.periods), most_steps
    )
    is_inside = _is_inside(walk, lanes_last(position), level, floor)
    return batch._replace(position=position, hazard_counts=hazard_counts, periods=periods), ~is_inside, spent[None]


@kernel(split=("level", "floor", "batch"))
def outcome(walk: Walk, batch: Batch, level: Array, floor: Array) -> Outcome:
    """Which paths reached their level, with their statistics at that moment.

    A period that is still running then counts only for the age that it has reached, and a last jump only for the size
    that was needed. The rest has no bearing on the outcome, and scoring it would only add noise to the weight.
    """

    def tile(
        position: Position, periods: Periods, hazard_counts: HazardCounts, memo: Any, level: Array, floor: Array
    ) -> Outcome:
        position, (began, hazard), memo = lanes_last((position, periods, memo))
        _, slope = walk.ahead(position.walk)
        is_above = position.peak >= level
        # A path that has yet to slide up to the level passes through where it stands.
        lowest = jnp.where(is_above, position.lowest, jnp.minimum(position.height, position.lowest))
        reached = is_above | ((lowest >= floor) & (_next_height(walk, position) >= level))
        time = position.time + jnp.where(reached & ~is_above, (level - position.height) / slope, 0.0)
        time = walk.seen_until(position.walk, time)

        running = walk.running(position.walk, began < 0, (time[None] - jnp.maximum(began, 0.0)).astype(jnp.float32))
        drawn = running._replace(hazard=hazard)
        if jump := walk.last_jump(position.walk, level):
            drawn, running = stacked([drawn, jump[0]]), stacked([running, jump[0]._replace(hazard=jump[1])])
        cut = drawn._replace(hazard=jnp.minimum(running.hazard, drawn.hazard))
        binned = as_one_loop(functools.partial(_with_cuts, walk.rows), hazard_counts, stacked([drawn]), stacked([cut]))
        return Outcome(reached, lowest, Statistics(binned, walk.other_stats(position.walk, memo, time).T))

    periods = jax.tree.map(lambda part: part.reshape(len(level) + 1, walk.clocks)[:-1], batch.periods)
    counts = jax.tree.map(lambda part: part.reshape(len(level), walk.rows * BINS), batch.hazard_counts)
    return _by_tiles(walk, tile, batch.position, periods, counts, batch.memo, level, floor)


def _in_lock_step(
    walk: Walk, tables: TwistTables, keys: Array, paths: _Lanes, records: _Records, most_steps: Array
) -> tuple[Position, _Records, Array]:
    def goes_on(carry: tuple[_Lanes, _Records, Array]) -> Array:
        lanes, _, spent = carry
        return _is_inside(walk, lanes.position, lanes.level, lanes.floor).any() & (spent < most_steps)

    def run_block(carry: tuple[_Lanes, _Records, Array]) -> tuple[_Lanes, _Records, Array]:
        return *_block(walk, tables, keys, *carry[:2]), carry[2] + len(paths.slot) * block_length(_BLOCK)

    lanes, records, spent = lax.while_loop(goes_on, run_block, (lanes_last(paths), records, jnp.int64(0)))
    return lanes_first(lanes.position), records, spent


def _with_refill(
    walk: Walk, tables: TwistTables, keys: Array, paths: _Lanes, records: _Records, most_steps: Array
) -> tuple[Position, _Records, Array]:
    spare = len(paths.slot)
    is_due = jnp.append(_is_inside(walk, lanes_last(paths.position), paths.level, paths.floor), True)

    def pick_up(lane: Array, carry: tuple[_Lanes, Array]) -> tuple[_Lanes, Array]:
        lanes, taken = carry
        slot = lax.while_loop(lambda slot: ~is_due[slot], lambda slot: slot + 1, jnp.minimum(taken, spare))
        new = jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, slot), paths)
        new = new._replace(slot=slot[None], level=jnp.where(slot == spare, -jnp.inf, new.level))
        return with_lane(lanes, lane, lanes_last(new)), slot + 1

    def put_down(lanes: _Lanes, lane: Array, kept: Position) -> Position:
        done = lanes_first(lane_of(lanes, lane))
        return jax.tree.map(lambda old, new: lax.dynamic_update_index_in_dim(old, new, done.slot[0], 0), kept, done[-1])

    def run_block(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        lanes, kept, records, is_free, taken, spent = carry
        lanes, taken = _in_each(is_free, pick_up, (lanes, taken))
        lanes, records = _block(walk, tables, keys, lanes, records)
        is_late = spent >= most_steps
        is_free = (lanes.slot != spare) & (is_late | ~_is_inside(walk, lanes.position, lanes.level, lanes.floor))
        kept = _in_each(is_free, functools.partial(put_down, lanes), kept)
        return lanes, kept, records, is_free, jnp.where(is_late, spare, taken), spent + _CPU_LANES * _BLOCK

    lanes = lanes_last(jax.tree.map(lambda leaf: leaf[:_CPU_LANES], paths))
    first = (lanes, paths.position, records, jnp.ones(_CPU_LANES, bool), jnp.int32(0), jnp.int64(0))
    _, kept, records, _, _, spent = lax.while_loop(lambda carry: (carry[0].slot != spare).any(), run_block, first)
    return kept, records, spent


def _in_each(is_chosen: Array, change: Callable[[Array, R], R], state: R) -> R:
    """Applies `change` for each chosen lane in turn. They are kept as bits, so that the others cost nothing."""

    def lowest(carry: tuple[Array, R]) -> tuple[Array, R]:
        bits, state = carry
        return bits & (bits - 1), change(lax.population_count(~bits & (bits - 1)), state)

    bits = jnp.where(is_chosen, 1 << jnp.arange(len(is_chosen), dtype=jnp.uint32), 0).sum(dtype=jnp.uint32)
    return lax.while_loop(lambda carry: carry[0] != 0, lowest, (bits, state))[1]


def _block(walk: Walk, tables: TwistTables, keys: Array, lanes: _Lanes, records: _Records) -> tuple[_Lanes, _Records]:
    proposal, spare = Proposal(tables, lanes.twist), len(keys) * BATCH

    def step(position: Position, variates: Any) -> tuple[Position, list[Draw]]:
        go = _is_inside(walk, position, lanes.level, lanes.floor)
        time, _ = walk.ahead(position.walk)
        state, draws, jump, bridge = walk.step(position.walk, variates, proposal, go)
        low = high = height = _next_height(walk, position)
        if bridge:
            low, high, height = height + bridge.lowest, height + bridge.highest, height + bridge.rise
        height = height if jump is None else height + jump
        # A jump down counts only from the next step on, since noise may have reached the level before it.
        extremes = jnp.minimum(position.lowest, jnp.minimum(position.height, low)), jnp.maximum(high, height)
        time, height, lowest, peak = where(go, (time, height, *extremes), position[1:5])
        return Position(state, time, height, lowest, peak, position.steps + go.astype(jnp.int64)), draws

    def recorded(records: _Records, draws: list[Draw]) -> _Records:
        hazard_counts, periods = records
        for draw in draws:
            slot = jnp.broadcast_to(lanes.slot, draw.row.shape)
            hazard_counts = _with_draws(hazard_counts, walk.rows, jnp.minimum(slot, spare - 1), draw)
            if draw.clock is not None and draw.began is not None:
                place = jnp.where(draw.is_taken, slot, spare) * walk.clocks + draw.clock
                periods = overwritten(periods, place.ravel(), Periods(draw.began.ravel(), draw.hazard.ravel()))
        return hazard_counts, periods

    def recording_step(carry: tuple[Position, _Records], variates: Any) -> tuple[tuple[Position, _Records], None]:
        position, draws = step(carry[0], variates)
        return (position, recorded(carry[1], draws)), None

    def logging_step(position: Position, variates: Any) -> tuple[Position, list[Any]]:
        position, draws = step(position, variates)
        return position, list(map(_packed, draws))

    counters = *_stream(keys, lanes.slot), lanes.position.steps, block_length(_BLOCK), walk.draws_per_step
    variates = walk.variates(lanes.position.walk, step_exponentials(*counters), proposal)
    # A CPU hides the writes behind the next step's wait. An accelerator would need launches for them in every step.
    if on_cpu():
        (position, records), _ = lax.scan(recording_step, (lanes.position, records), variates, _BLOCK)
    else:
        position, logs = in_steps(logging_step, lanes.position, variates, is_small=walk.is_small)
        records = recorded(records, [_unpacked(*own) for own in logs])
    return lanes._replace(position=position), records


def _packed(draw: Draw) -> tuple[Array, Array | None]:
    """A launch takes only so many arrays, so all but the start of a draw shares one word."""
    low = (0 if draw.clock is None else draw.clock << _ROW_BITS + 1) | draw.row << 1 | draw.is_taken
    high = lax.bitcast_convert_type(draw.hazard, jnp.int32).astype(jnp.int64)
    return lax.bitcast_convert_type(high << 32 | low, jnp.float64), draw.began


def _unpacked(word: Array, began: Array | None) -> Draw:
    bits = lax.bitcast_convert_type(word, jnp.int64)
    low, hazard = bits.astype(jnp.int32), lax.bitcast_convert_type((bits >> 32).astype(jnp.int32), jnp.float32)
    clock = None if began is None else low >> _ROW_BITS + 1
    return Draw(low >> 1 & (1 << _ROW_BITS) - 1, hazard, low & 1 > 0, clock, began)


def _stream(keys: Array, slot: Array) -> tuple[Array, Array]:
    """The key of each path, and its number within its batch."""
    return (keys[0], slot) if len(keys) == 1 else (keys[slot // BATCH].T, slot % BATCH)


def _next_height(walk: Walk, position: Position) -> Array:
    time, slope = walk.ahead(position.walk)
    return position.height + slope * (time - position.time)


def _is_inside(walk: Walk, position: Position, level: Array, floor: Array) -> Array:
    """Whether the path stays in [floor, level) up to its next event. One that does not is frozen where it is."""
    low, there = jnp.minimum(position.height, position.lowest), _next_height(walk, position)
    return (position.peak < level) & (there < level) & (low >= floor) & (there >= floor)


def _by_tiles(walk: Walk, function: Callable[..., R], *paths: Any) -> R:
    """`function` on a few paths at a time, so that it works within the cache."""
    count = len(paths[-1])
    width = min(lane_count(walk.clocks), count)
    tiles = jax.tree.map(lambda leaf: leaf.reshape(count // width, width, *leaf.shape[1:]), paths)
    return jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[2:]), lax.map(lambda tile: function(*tile), tiles))


def _counted(rows: int, draw: Draw) -> HazardCounts:
    """Draws of shape (count, lanes), as counts of shape (lanes, cells)."""
    lanes = draw.row.shape[1]
    counts = HazardCounts(jnp.zeros(lanes * rows * BINS, jnp.int32), jnp.zeros(lanes * rows * BINS))
    counts = _with_draws(counts, rows, jnp.arange(lanes, dtype=jnp.int32)[None], draw)
    return HazardCounts(*(part.reshape(lanes, rows * BINS) for part in counts))


def _with_cuts(rows: int, counts: HazardCounts, whole: Draw, cut: Draw) -> Array:
    """The binned statistics of some lanes, once each `whole` draw is `cut`."""
    lanes, shape = jnp.arange(len(counts.ends), dtype=jnp.int32)[None], counts.ends.shape
    ends, total = _with_draws(jax.tree.map(jnp.ravel, counts), rows, lanes, whole, -1)
    cuts, total = _with_draws(HazardCounts(jnp.zeros_like(ends), total), rows, lanes, cut)
    return jnp.concatenate([part.reshape(shape).astype(jnp.float32) for part in (ends, cuts, total)], axis=1)


def _with_draws(counts: HazardCounts, rows: int, slot: Array, draw: Draw, sign: int = 1) -> HazardCounts:
    hazard = jnp.where(draw.is_taken, draw.hazard, 0.0)
    cell = slot * rows * BINS + cell_of(jnp.where(draw.is_taken, draw.row, 0), hazard)
    return counts.add(cell, hazard, sign * draw.is_taken.astype(jnp.float32))
