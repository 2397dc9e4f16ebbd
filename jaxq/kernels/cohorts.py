"""Counts how many of a class's bursts are in progress at each tick of a time grid, at a cost that ignores their number.

The periods that begin between two ticks are a cohort. They are alike, so the number that end by the next tick is
binomial. Periods with no memory all belong to one cohort.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxq.kernels.bits import uniforms
from jaxq.kernels.devices import kernel, lane_count
from jaxq.kernels.sampler import look_up
from jaxq.numerics.xla import as_one_loop, made_once, on_cpu

# Below this mean a binomial is inverted, with terms for all but 2e-6 of it.
_SMALL, _TERMS = 6.0, 20
COHORT_BLOCK = 8


class CohortTables(NamedTuple):
    """The chances of one class of `count` sources, under each tilt. Flows are sources that never run out.

    Attributes:
        count: The number of sources.
        first: That a source is on at time 0.
        leaving: For the on periods, and then any off periods: that one in each cohort ends by the next tick.
        entering: Likewise: that its source is then on. For flows, that one of the `count` begins.
    """

    count: Float[Any, ""]
    first: Float[Any, " tilts"]
    leaving: tuple[Float[Any, "ticks cohorts tilts"], ...]
    entering: Float[Any, "ticks phases tilts"]


@kernel()
def active_counts(
    tables: CohortTables, key: Array, path: Int[Array, " paths"], tilt: Int[Array, " paths"], paths: Array, ticks: Array
) -> Float[Array, "ticks+1 paths"]:
    """The number that are on at time 0 and at so many `ticks`, for so many of the `paths`. The rest means nothing."""
    width = min(lane_count(), len(path))

    def tile(index: Array, counts: Array) -> Array:
        lanes = (lax.dynamic_slice_in_dim(own, index * width, width) for own in (path, tilt))
        return lax.dynamic_update_slice_in_dim(
            counts, as_one_loop(_counts, tables, key, *lanes, ticks), index * width, 1
        )

    return lax.fori_loop(0, -(-paths // width), tile, jnp.zeros((len(tables.entering) + 1, len(path)), jnp.float32))


def _counts(tables: CohortTables, key: Array, path: Array, tilt: Array, ticks: Array) -> Array:
    room, phases, tilts = tables.entering.shape

    def drawn(trials: Array, table: Array, row: Any, stream: int) -> Array:
        """For some rows of a table, from the given one on. Each entry of each table has a random number of its own."""
        rows = row + jnp.arange(len(trials), dtype=jnp.int32)[:, None]
        uniform = made_once(uniforms(key, path, jnp.int64(row) + (stream << 28), len(trials)))
        return made_once(binomial(uniform, trials, made_once(look_up(table.ravel(), rows * tilts + tilt[None]))))

    def aged(cohorts: Array, phase: int, tick: Array) -> tuple[Array, Array]:
        size = min(COHORT_BLOCK, len(cohorts)) if on_cpu() else len(cohorts)

        def block(index: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
            before = lax.dynamic_slice_in_dim(both[0], index * size, size, allow_negative_indices=False)
            gone = drawn(before, tables.leaving[phase], tick * len(cohorts) + index * size, 2 + phase)
            before, gone = as_one_loop(lambda *own: (own[0] - own[1], own[1]), before, gone)
            return lax.dynamic_update_slice_in_dim(both[0], before, index * size, 0), both[1] + gone

        blocks = np.int32(1) if size == len(cohorts) else tick // size + 1
        cohorts, gone = lax.fori_loop(np.int32(0), blocks, block, (cohorts, jnp.zeros_like(cohorts[:size])))
        return cohorts, gone.sum(0)

    def step(tick: Array, carry: tuple[list[Array], Array, Array]) -> tuple[list[Array], Array, Array]:
        by_phase, active, counts = carry
        by_phase, gone = map(list, zip(*(aged(own, phase, tick) for phase, own in enumerate(by_phase)), strict=True))
        trials = jnp.stack(gone) if phases > 1 else jnp.full_like(active[None], tables.count)
        on = drawn(trials, tables.entering, tick * phases, 1).sum(0)
        active = active - gone[0] + on
        # Only the last tick's cohort has no row, and it is not needed.
        for phase, new in enumerate([on, trials.sum(0) - on][:phases]):
            by_phase[phase] = _added(by_phase[phase], jnp.minimum(tick + 1, len(by_phase[phase]) - 1), new)
        return by_phase, active, lax.dynamic_update_index_in_dim(counts, active, tick + 1, 0)

    (active,) = drawn(jnp.full((1, len(path)), tables.count), tables.first, 0, 0)
    by_phase = [
        _added(jnp.zeros((table.shape[1], len(path)), jnp.float32), 0, own)
        for table, own in zip(tables.leaving, (active, tables.count - active), strict=False)
    ]
    counts = _added(jnp.zeros((room + 1, len(path)), jnp.float32), 0, active)
    # With a count that is not fixed, the host would wait for an accelerator at every tick.
    return lax.fori_loop(np.int32(0), ticks if on_cpu() else np.int32(room), step, (by_phase, active, counts))[2]


def _added(rows: Array, index: Any, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, lax.dynamic_index_in_dim(rows, index) + row[None], index, 0)


def binomial(uniform: Array, trials: Array, chance: Array) -> Array:
    """The count that is exceeded with a probability of `uniform`, in float32.

    A small mean is inverted term by term. A large one takes the expansion of Cornish and Fisher to second order, with
    Sheppard's correction for rounding, which leaves each probability right to about 1e-3 of itself near the mean.
    """
    is_flipped = chance > 0.5
    chance = jnp.minimum(chance, 1 - chance)
    # In one loop, these would be partly scalar, and would wait on each other. It took four times as long.
    log_none = made_once(trials * jnp.log1p(-chance))
    term, above = made_once(jnp.exp(log_none)), made_once(-jnp.expm1(log_none) - uniform)
    mean, odds, small = trials * chance, chance / (1 - chance), jnp.zeros_like(above)
    for count in range(_TERMS):
        small += jnp.where(above > 0, np.float32(1), np.float32(0))
        term *= (trials - count) * odds * np.float32(1 / (count + 1))
        above -= term
    z = made_once(np.float32(2**0.5) * lax.erf_inv(jnp.clip(1 - 2 * uniform, -1 + 2**-24, 1 - 2**-24)))
    spread, skew, flat = jnp.sqrt(mean * (1 - chance)), 1 - 2 * chance, 1 - 6 * chance * (1 - chance)
    second = z * (flat * (z * z - 3) * (1 / 24) - skew * skew * (2 * z * z - 5) * (1 / 36) - 1 / 24) / spread
    # The mean is split so that float32 rounds the sum fairly.
    large = jnp.floor(mean) + jnp.floor(
        (mean - jnp.floor(mean)) + spread * z + skew * (z * z - 1) * (1 / 6) + second + 0.5
    )
    drawn = jnp.clip(jnp.where(mean < _SMALL, small, large), 0, trials)
    return jnp.where(is_flipped, trials - drawn, drawn)


class Passage(NamedTuple):
    """For each path: when it reached the level or else infinity, whether it still may, its first slope, and its S."""

    time: Float[Any, " paths"]
    is_inside: Bool[Any, " paths"]
    first_slope: Float[Any, " paths"]
    heights: Float[Any, "ticks paths"]


@kernel()
def passage(
    counts: list[Array], rates: Array, drain: Array, times: Array, margins: Array, level: Array, floor: Array
) -> Passage:
    """The rate is taken as straight between ticks, so S is a parabola there. The barriers move in by the `margins`."""
    slopes = sum(rate * own.astype(float) for rate, own in zip(rates, counts, strict=True)) - drain

    def step(carry: tuple[Array, ...], cell: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        (height, is_inside, found), (begin, end, margin, before, after) = carry, cell
        there = height + (end - begin) * (before + after) / 2
        turn = jnp.where(before * after < 0, height + (end - begin) * before**2 / (2 * (before - after)), there)
        reaches = is_inside & (end > begin) & (jnp.maximum(turn, there) >= level - margin)
        reaches &= (before >= 0) | (turn >= floor + margin)
        # A path that does not fall is as safe as it was, though it may be on the floor.
        is_inside &= ~reaches & (
            (end == begin) | (jnp.minimum(before, after) >= 0) | (jnp.minimum(turn, there) >= floor + margin)
        )
        return (there, is_inside, jnp.where(reaches, end, found)), there

    zeros = jnp.zeros_like(slopes[0])
    cells = times[:-1], times[1:], margins, slopes[:-1], slopes[1:]
    (_, is_inside, found), heights = as_one_loop(
        lambda first, cells: lax.scan(step, first, cells), (zeros, zeros == 0, zeros + jnp.inf), cells
    )
    return Passage(found, is_inside, slopes[0], heights)
