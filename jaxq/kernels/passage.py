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
from jaxq.kernels.devices import as_one_loop, kernel, lane_count, on_cpu
from jaxq.kernels.scatter import scattered
from jaxq.kernels.twist import BINS, Features, Proposal, Tally, TwistTables, empty_tally, tally_cell
from jaxq.kernels.walk import Draw, Walk, lane_of, lanes_first, lanes_last, stacked, where, with_lane

R = TypeVar("R")
BATCH = 1024
# More lanes would idle while the longest paths end, and a longer block after each short one.
_CPU_LANES, _BLOCK = 16, 8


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

    The `tally` and the `periods` end in a spare path. Lanes that stand still write there, which is cheaper than a mask.
    """

    twist: Array
    position: Position
    tally: Tally
    periods: Periods
    memo: Any
    overflow: Array


_Books = tuple[Tally, Periods]


class Outcome(NamedTuple):
    """Whether each path reached its level, and its features at that moment."""

    reached: Array
    features: Features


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
        return *lanes_first((position, draw.hazard[: walk.clocks], memo)), overflow, _tallied(walk, draw)

    position, hazards, memo, overflow, tally = _by_tiles(walk, tile, jnp.arange(len(twist)), twist)
    tally, hazards = jax.tree.map(lambda part: jnp.pad(part, ((0, 1), (0, 0))).ravel(), (tally, hazards))
    return Batch(twist, position, tally, Periods(jnp.full(hazards.shape, -1.0), hazards), memo, overflow)


@kernel(split=("keys", "batch", "level", "floor"), donate=["batch"])
def advance(
    walk: Walk, tables: TwistTables, keys: Array, batch: Batch, level: Array, floor: Array, most_steps: Array
) -> tuple[Batch, Array, Array]:
    """Runs for about `most_steps` lane-steps, or until every path has left [floor, level).

    Also gives which of them have, and the lane-steps spent.
    """
    paths = _Lanes(jnp.arange(len(level), dtype=jnp.int32), batch.twist, level, floor, batch.position)
    run = _taking_turns if on_cpu() else _in_lock_step
    position, (tally, periods), spent = as_one_loop(
        run, walk, tables, keys, paths, (batch.tally, batch.periods), most_steps
    )
    is_inside = _is_inside(walk, lanes_last(position), level, floor)
    return batch._replace(position=position, tally=tally, periods=periods), ~is_inside, spent[None]


@kernel(split=("level", "floor", "batch"))
def outcome(walk: Walk, batch: Batch, level: Array, floor: Array) -> Outcome:
    """Which paths reached their level, with their tallies at that moment.

    A period that is still running then counts only for the age that it has reached, and a last jump only for the size
    that was needed. The rest has no bearing on the outcome, and scoring it would only add noise to the weight.
    """

    def tile(position: Position, periods: Periods, tally: Tally, memo: Any, level: Array, floor: Array) -> Outcome:
        position, (began, hazard), memo = lanes_last((position, periods, memo))
        _, slope = walk.ahead(position.walk)
        is_above = position.peak >= level
        reached = is_above | (
            (jnp.minimum(position.height, position.lowest) >= floor) & (_next_height(walk, position) >= level)
        )
        time = position.time + jnp.where(reached & ~is_above, (level - position.height) / slope, 0.0)
        time = walk.seen_until(position.walk, time)

        running = walk.running(position.walk, began < 0, (time[None] - jnp.maximum(began, 0.0)).astype(jnp.float32))
        drawn = running._replace(hazard=hazard)
        if jump := walk.last_jump(position.walk, level):
            drawn, running = stacked([drawn, jump[0]]), stacked([running, jump[0]._replace(hazard=jump[1])])
        whole = _tallied(walk, drawn)
        cut = _tallied(walk, drawn._replace(hazard=jnp.minimum(running.hazard, drawn.hazard)))
        ends, totals = tally.stops - whole.stops, walk.totals(position.walk, memo, time)
        return Outcome(reached, Features(ends, ends + cut.stops, tally.total - whole.total + cut.total, totals.T))

    rows = len(level) + 1
    by_path = jax.tree.map(lambda part: part.reshape(rows, len(part) // rows)[:-1], (batch.periods, batch.tally))
    return _by_tiles(walk, tile, batch.position, *by_path, batch.memo, level, floor)


def _in_lock_step(
    walk: Walk, tables: TwistTables, keys: Array, paths: _Lanes, books: _Books, most_steps: Array
) -> tuple[Position, _Books, Array]:
    def goes_on(carry: tuple[_Lanes, _Books, Array]) -> Array:
        lanes, _, spent = carry
        return _is_inside(walk, lanes.position, lanes.level, lanes.floor).any() & (spent < most_steps)

    def run_block(carry: tuple[_Lanes, _Books, Array]) -> tuple[_Lanes, _Books, Array]:
        return *_block(walk, tables, keys, *carry[:2]), carry[2] + len(paths.slot) * _BLOCK

    lanes, books, spent = lax.while_loop(goes_on, run_block, (lanes_last(paths), books, jnp.int64(0)))
    return lanes_first(lanes.position), books, spent


def _taking_turns(
    walk: Walk, tables: TwistTables, keys: Array, paths: _Lanes, books: _Books, most_steps: Array
) -> tuple[Position, _Books, Array]:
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
        lanes, kept, books, is_free, taken, spent = carry
        lanes, taken = _in_each(is_free, pick_up, (lanes, taken))
        lanes, books = _block(walk, tables, keys, lanes, books)
        is_late = spent >= most_steps
        is_free = (lanes.slot != spare) & (is_late | ~_is_inside(walk, lanes.position, lanes.level, lanes.floor))
        kept = _in_each(is_free, functools.partial(put_down, lanes), kept)
        return lanes, kept, books, is_free, jnp.where(is_late, spare, taken), spent + _CPU_LANES * _BLOCK

    lanes = lanes_last(jax.tree.map(lambda leaf: leaf[:_CPU_LANES], paths))
    first = (lanes, paths.position, books, jnp.ones(_CPU_LANES, bool), jnp.int32(0), jnp.int64(0))
    _, kept, books, _, _, spent = lax.while_loop(lambda carry: (carry[0].slot != spare).any(), run_block, first)
    return kept, books, spent


def _in_each(is_chosen: Array, change: Callable[[Array, R], R], state: R) -> R:
    """Applies `change` for each chosen lane in turn. They are kept as bits, so that the others cost nothing."""

    def lowest(carry: tuple[Array, R]) -> tuple[Array, R]:
        bits, state = carry
        return bits & (bits - 1), change(lax.population_count(~bits & (bits - 1)), state)

    bits = jnp.where(is_chosen, 1 << jnp.arange(len(is_chosen), dtype=jnp.uint32), 0).sum(dtype=jnp.uint32)
    return lax.while_loop(lambda carry: carry[0] != 0, lowest, (bits, state))[1]


def _block(walk: Walk, tables: TwistTables, keys: Array, lanes: _Lanes, books: _Books) -> tuple[_Lanes, _Books]:
    spare = len(keys) * BATCH

    def step(carry: tuple[Position, _Books], randoms: list[Array]) -> tuple[tuple[Position, _Books], None]:
        position, (tally, periods) = carry
        go = _is_inside(walk, position, lanes.level, lanes.floor)
        time, _ = walk.ahead(position.walk)
        state, draws, jump, bridge = walk.step(position.walk, randoms, Proposal(tables, lanes.twist), go)
        low = high = height = _next_height(walk, position)
        if bridge:
            low, high, height = height + bridge.lowest, height + bridge.highest, height + bridge.rise
        height = height if jump is None else height + jump
        # A jump down counts only from the next step on, since noise may have reached the level before it.
        extremes = jnp.minimum(position.lowest, jnp.minimum(position.height, low)), jnp.maximum(high, height)
        time, height, lowest, peak = where(go, (time, height, *extremes), position[1:5])

        for draw in draws:
            tally = tally.add(_cells(walk, lanes.slot, draw, spare), draw.hazard)
            if draw.clock is not None and draw.began is not None:
                place = jnp.where(draw.is_taken, lanes.slot, spare) * walk.clocks + draw.clock
                periods = scattered(periods, place, Periods(draw.began, draw.hazard))
        return (
            Position(state, time, height, lowest, peak, position.steps + go.astype(jnp.int64)),
            (tally, periods),
        ), None

    randoms = step_exponentials(*_stream(keys, lanes.slot), lanes.position.steps, _BLOCK, walk.draws_per_step)
    (position, books), _ = lax.scan(step, (lanes.position, books), randoms, length=_BLOCK)
    return lanes._replace(position=position), books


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


def _tallied(walk: Walk, draw: Draw) -> Tally:
    """Draws of shape (count, lanes), as tallies of shape (lanes, cells)."""
    lanes = draw.row.shape[1]
    cells = _cells(walk, jnp.arange(lanes, dtype=jnp.int32)[None], draw, spare=lanes)
    tally = as_one_loop(Tally.add, empty_tally(lanes + 1, walk.rows), cells, draw.hazard)
    return Tally(*(part.reshape(lanes + 1, walk.rows * BINS)[:lanes] for part in tally))


def _cells(walk: Walk, slot: Array, draw: Draw, spare: int) -> Array:
    return jnp.where(draw.is_taken, slot, spare) * walk.rows * BINS + tally_cell(draw.row, draw.hazard)
