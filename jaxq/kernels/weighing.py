"""Finds the paths of a batch that have reached their level, and weighs them under a mixture of twists."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.kernels.devices import local_numbers
from jaxq.kernels.loop import Batch, Position, next_height, unpacked
from jaxq.kernels.sampler import look_up
from jaxq.kernels.twist import BINS, Coefficients, HazardCounts
from jaxq.kernels.walk import Draw, Walk, lanes_last, stacked
from jaxq.numerics.xla import as_one_loop, made_once, on_cpu

R = TypeVar("R")
_rows = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
# The paths in one matrix product on a CPU.
_WEIGHED_AT_ONCE = 256


class Statistics(NamedTuple):
    """Those of the paths that reached their level. Each stands in the row of its own number plus its `shift`.

    Any other path has finite numbers that mean nothing.

    `binned` has by row and bin the ends, and then the exposure. A running period adds only exposure, up to its age.
    """

    binned: Array
    other_stats: Array
    shift: Array

    def rows(self, paths: np.ndarray) -> Any:
        """One row of numbers for each of `paths`, ending in a 1."""
        numbers = local_numbers(paths)
        places = paths + numbers.asarray(self.shift)[paths]
        parts = [numbers.asarray(part)[places] for part in (self.binned, self.other_stats)]
        return numbers.concatenate([*parts, numbers.ones((*paths.shape, 1))], axis=-1)


class Outcome(NamedTuple):
    """For each path.

    Attributes:
        lowest: The lowest that it had been by the time it reached its level. NaN if it did not.
        log_density: Its log density under the mixture, over the true one.
        stats: Its statistics at that moment.
        duration: The time that it took.
    """

    lowest: Array
    log_density: Array
    stats: Statistics
    duration: Array


def outcome(walk: Walk, coefficients: Coefficients, batch: Batch, level: Array, floor: Array, top: Any) -> Outcome:
    """A path with a `level` of −inf is left out. So is a twist that gives its paths up below the `top`."""
    lowest, order, place, count, (binned, other_stats) = as_one_loop(_reached, walk, batch, level, floor)
    width = min(_WEIGHED_AT_ONCE, len(level)) if on_cpu() else len(level)
    weigh = functools.partial(_log_density, coefficients, top)
    log_density = _by_tiles(weigh, width, count, binned, other_stats, look_up(lowest, order))
    stats = Statistics(binned, other_stats, place - _numbers(place))
    return Outcome(lowest, look_up(log_density, place), stats, _time_at(walk, lanes_last(batch.position), level))


def _time_at(walk: Walk, position: Position, level: Array) -> Array:
    """For the paths that reach it."""
    _, slope = walk.ahead(position.walk)
    return position.time + jnp.where(position.peak < level, (level - position.height) / slope, 0.0)


def _reached(walk: Walk, batch: Batch, level: Array, floor: Array) -> tuple[Any, ...]:
    position = lanes_last(batch.position)
    is_above = position.peak >= level
    # A path that has yet to slide up to the level passes through where it stands.
    lowest = jnp.where(is_above, position.lowest, jnp.minimum(position.height, position.lowest))
    reached = (level > -jnp.inf) & (lowest >= floor) & (is_above | (next_height(walk, position) >= level))
    order, place, count = _chosen_first(reached)

    periods = jax.tree.map(lambda part: part.reshape(len(level) + 1, walk.clocks), batch.periods)
    counts = jax.tree.map(lambda part: part.reshape(len(level), walk.rows * BINS), batch.hazard_counts)
    parts = (batch.position, batch.first, periods, batch.memo, level), counts

    def tile(paths: Array) -> tuple[Array, Array]:
        own, own_counts = jax.tree.map(lambda leaf: _rows(leaf, paths[0] if on_cpu() else 0, len(paths)), parts)
        return _statistics(walk, own_counts, *lanes_last(own))

    # One path at a time, a CPU has its vectors run along the clocks and bins.
    stats = _by_tiles(tile, 1 if on_cpu() else len(level), count, order)
    if not on_cpu():
        # What a path that failed has counted may be infinite.
        stats = jax.tree.map(lambda part: jnp.where(reached[:, None], part, 0.0), stats)
    return jnp.where(reached, lowest, jnp.nan), order, place, count, stats


def _statistics(
    walk: Walk, counts: HazardCounts, position: Position, first: Array, periods: Any, memo: Any, level: Array
) -> tuple[Array, Array]:
    """At the moment when each lane reaches its `level`.

    A period that is still running then counts only for the age that it has reached, and a last jump only for the size
    that was needed. The rest has no bearing on the outcome, and scoring it would only add noise to the weight.
    """
    (began, hazard), early = periods, unpacked(first, None)
    time, is_first = walk.seen_until(position.walk, _time_at(walk, position, level)), began < 0
    running = walk.running(position.walk, is_first, (time[None] - jnp.maximum(began, 0.0)).astype(jnp.float32))

    goes_on = jnp.pad(is_first & running.is_taken, ((0, len(first) - walk.clocks), (0, 0)))
    ended = early._replace(is_taken=early.is_taken & ~goes_on)
    whole = [Draw(running.row, hazard, running.is_taken & ~is_first)]
    cut = [
        running._replace(hazard=jnp.minimum(running.hazard, jnp.where(is_first, early.hazard[: len(began)], hazard)))
    ]
    if jump := walk.last_jump(position.walk, level):
        whole.append(jump[0])
        cut.append(jump[0]._replace(hazard=jnp.minimum(jump[0].hazard, jump[1])))

    lanes, shape = _numbers(level)[None], counts.ends.shape
    counts = jax.tree.map(jnp.ravel, counts).add(walk.rows, lanes, *ended[:3])
    counts = counts.add(walk.rows, lanes, *stacked(whole)[:3], sign=-1)
    parts = counts.ends, counts.add(walk.rows, lanes, *stacked(cut)[:3]).exposure
    binned = jnp.concatenate([part.reshape(shape).astype(jnp.float32) for part in parts], axis=1)
    return binned, walk.other_stats(position.walk, memo, time).T


def _log_density(coefficients: Coefficients, top: Any, binned: Array, other_stats: Array, lowest: Array) -> Array:
    """log Σ exp(statistics · coefficients) for each path, over the twists that would not have given it up."""

    def add(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        per_bin, others = (jnp.asarray(own)[index] for own in coefficients[:2])
        # A twist under which a path is likely has terms of a few units, so float32 holds their sum to about 1e-5.
        terms = jnp.matmul(binned, per_bin, precision="highest").astype(float) + other_stats @ others[:-3]
        constant, tops, floors = others[-3:, :, None]
        # With the paths on the last axis, they fill the vectors.
        terms = made_once(jnp.where((lowest[None] >= floors) & (tops >= top), terms.T + constant, -jnp.inf))
        largest = functools.reduce(jnp.maximum, terms, carry[0])
        scaled = made_once(jnp.exp((terms - largest[None]).astype(jnp.float32)))
        return largest, functools.reduce(jnp.add, scaled, carry[1] * jnp.exp((carry[0] - largest).astype(jnp.float32)))

    first = jnp.full(len(lowest), np.finfo(float).min), jnp.zeros(len(lowest), jnp.float32)
    # The twists for lower levels come first.
    lowest_block = jnp.argmax((jnp.asarray(coefficients.others)[:, -2] >= top).any(1)).astype(jnp.int32)
    largest, total = lax.fori_loop(lowest_block, coefficients.blocks, add, first)
    return largest + jnp.log(total)


def _chosen_first(is_chosen: Array) -> tuple[Array, Array, Array]:
    """An order of the paths, the place of each chosen one in it, and how many places hold them all.

    A CPU is then spared the others. An accelerator has lanes to spare.
    """
    if not on_cpu():
        return _numbers(is_chosen), _numbers(is_chosen), jnp.int32(len(is_chosen))

    def placed(carry: tuple[Array, Array], path: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        order, count = carry
        order = lax.dynamic_update_index_in_dim(order, path[0], count, 0, allow_negative_indices=False)
        return (order, count + path[1]), count

    paths = _numbers(is_chosen), is_chosen.astype(jnp.int32)
    (order, count), place = lax.scan(placed, (paths[0], jnp.int32(0)), paths)
    return order, place, count


def _by_tiles(function: Callable[..., R], width: int, count: Array, *arrays: Array) -> R:
    """`function` of `width` rows at a time, to work within the cache. Rows after the first `count` may be 0."""
    if width == (size := len(arrays[0])):
        return function(*arrays)

    def add(index: Array, found: R) -> R:
        new = function(*(_rows(own, index * width, width) for own in arrays))
        return jax.tree.map(lambda old, own: lax.dynamic_update_slice_in_dim(old, own, index * width, 0), found, new)

    # Both calls are then traced as one.
    function = jax.jit(function)
    shapes = jax.eval_shape(function, *(own[:width] for own in arrays))
    empty = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape[1:]), leaf.dtype), shapes)
    return lax.fori_loop(0, (count + width - 1) // width, add, empty)


def _numbers(paths: Array) -> Array:
    return jnp.arange(len(paths), dtype=jnp.int32)
