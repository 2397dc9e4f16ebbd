"""Changes of measure, and the sufficient statistics from which the weight of a path under any of them follows.

Most draws belong to a row, such as "later on periods of class 2". A twist multiplies the hazard of the row's
exponential H by a factor γⱼ on each bin j. It also sets parameters, such as a chance of starting on or an arrival rate,
each of which acts on a path through a few statistics. So

    log (twisted / true density) = Σⱼ endsⱼ · log γⱼ − exposureⱼ · (γⱼ − 1) + a linear function of the statistics,

where `ends` counts the draws that ended in a bin and `exposure` is the length of H that draws spent in it. This is
linear in a path's statistics, so one matrix product weighs a batch under every twist of a mixture.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.kernels.devices import least, plus_product, scattered
from jaxq.kernels.sampler import last_knot_below, look_up
from jaxq.numerics.tracing import numbers_for
from jaxq.numerics.xla import as_one_loop

EDGES = np.array([0, 0.25, *np.arange(0.5, 5, 0.5), *range(5, 14), *range(14, 24, 2), 24, 27, 30, 33, 36, 40, 45])
BINS = len(EDGES)
# The last bin has no end. Nothing passes it, so its width counts for nothing.
WIDTHS = np.append(np.diff(EDGES), 0.0)
# Bins only widen. So a bin's number is the least of some lines, one for each width: their values at 0, and slopes.
_LINES = [
    (float(first - EDGES[first] / width), float(1 / width))
    for width, first in zip(*np.unique(np.diff(EDGES), return_index=True), strict=True)
]
# A draw that stops in the bin of a row has passed so much of the bin of each column.
_PASSED = (np.tri(BINS, k=-1) * WIDTHS).astype(np.float32)
_BLOCK = 16


class TwistTables(NamedTuple):
    """Several twists, flat over (twist, row, bin), in the form that a kernel draws from."""

    knots: Array | np.ndarray
    offsets: Array | np.ndarray
    slopes: Array | np.ndarray
    params: Array | np.ndarray


class Proposal(NamedTuple):
    """The twist that each lane draws from, as a stream sees it whose rows and parameters begin at the given places."""

    tables: TwistTables
    twist: Array
    first_row: int = 0
    first_param: int = 0

    def hazard(self, exponential: Array, row: Array) -> Array:
        """H under the twist of `row`, from a standard exponential."""
        rows = len(self.tables.knots) // (len(self.tables.params) * BINS)
        twist = self.twist.reshape((1,) * (row.ndim - 1) + self.twist.shape)
        first = (twist * rows + self.first_row + row) * BINS
        if row.ndim == 1:
            return _inverted(self.tables, first, exponential)
        # Fused with what comes before it, each look at the table would work all of that out again.
        return as_one_loop(_inverted, self.tables, first.ravel(), exponential.ravel()).reshape(row.shape)

    def params(self, param_count: int) -> Array:
        """Shape (parameters, lanes)."""
        return look_up(self.tables.params[:, self.first_param : self.first_param + param_count], self.twist).T

    def shifted(self, rows: int, param_count: int) -> "Proposal":
        return self._replace(first_row=self.first_row + rows, first_param=self.first_param + param_count)


def _inverted(tables: TwistTables, first: Array, exponential: Array) -> Array:
    cell = last_knot_below(exponential, tables.knots, first, BINS)
    return look_up(tables.offsets, cell) + look_up(tables.slopes, cell) * exponential


def twist_tables(factors: np.ndarray, params: np.ndarray) -> TwistTables:
    """The tables for hazard `factors` of shape (twists, rows, bins) and `params` of shape (twists, parameters)."""
    knots = _knots(factors)
    knots, offsets, slopes = (
        _whole_blocks(own.astype(np.float32)).ravel() for own in (knots, EDGES - knots / factors, 1 / factors)
    )
    return TwistTables(knots, offsets, slopes, _whole_blocks(params))


def _whole_blocks(table: np.ndarray, fill: float = 0.0) -> np.ndarray:
    return numbers_for(table).concatenate([table, np.full((-len(table) % _BLOCK, *table.shape[1:]), fill, table.dtype)])


class HazardCounts(NamedTuple):
    """Flat over (path, row, bin): the number of draws that ended there, and the sum of their H."""

    ends: Array
    total: Array

    def add(self, rows: int, path: Array, row: Array, hazard: Array, is_taken: Array, sign: int = 1) -> "HazardCounts":
        """With the draws that are taken, of a walk with so many `rows`. A `sign` of −1 takes them back."""
        if not row.size:
            return self
        hazard = jnp.where(is_taken, hazard, 0.0)
        # The others add 0 to various cells. In one, each would wait for the last.
        idle = jnp.arange(row.size, dtype=jnp.int32).reshape(row.shape) & (BINS - 1)
        cell = path * rows * BINS + jnp.where(is_taken, _cell_of(row, hazard), idle)
        entries = HazardCounts(sign * is_taken.ravel().astype(jnp.int32), sign * hazard.ravel().astype(float))
        return scattered(self, cell.ravel(), entries, add=True)

    @property
    def exposure(self) -> Array:
        """To each bin: that of the draws which stopped in it, and its whole width for each that went further."""
        stops, total = (part.reshape(-1, BINS) for part in self)
        within = jnp.maximum(total - stops * EDGES[None], 0.0).astype(jnp.float32)
        return plus_product(within, stops.astype(jnp.float32), _PASSED)


def _cell_of(row: Array, hazard: Array) -> Array:
    """Where a draw is counted within its path's counts. Lines vectorise, where a table would not."""
    place = least([at_zero + slope * hazard for at_zero, slope in _LINES]).clip(0, BINS - 1)
    # The low bits of the float 2²³ + n are n.
    return row * BINS + (lax.bitcast_convert_type(jnp.floor(place) + np.float32(2**23), jnp.int32) & (BINS - 1))


class Coefficients(NamedTuple):
    """Those of some twists, in `blocks` with the twists on the last axis.

    `others` are those of the other statistics, then the constant, then the top and the floor at which a twist gives a
    path up.
    """

    binned: Array | np.ndarray
    others: Array | np.ndarray
    blocks: Array | np.int32

    def reach(self, twist: Array) -> tuple[Array, Array]:
        """The top and the floor of each."""
        top, floor = (look_up(jnp.ravel(self.others[:, row]), twist) for row in (-2, -1))
        return top, floor


def coefficient_tables(coefficients: np.ndarray, tops: np.ndarray, floors: np.ndarray, rows: int) -> Coefficients:
    """From a row for each twist of a mixture."""
    numbers, edge = numbers_for((coefficients, floors)), 2 * rows * BINS
    blocks = -(-len(floors) // _BLOCK)

    def in_blocks(table: np.ndarray, fill: float) -> np.ndarray:
        return _whole_blocks(table, fill).reshape(blocks, _BLOCK, table.shape[1]).swapaxes(1, 2)

    reach = [in_blocks(tops[:, None], -np.inf), in_blocks(floors[:, None], np.inf)]
    others = [in_blocks(coefficients[:, edge:], 0.0), *reach]
    binned = in_blocks(coefficients[:, :edge].astype(np.float32), 0.0)
    return Coefficients(binned, numbers.concatenate(others, axis=1), np.int32(blocks))


def unpacked_stats(summed: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What a sum of rows of statistics amounts to. The first two have shape (rows, bins)."""
    ends, exposure = summed[: 2 * rows * BINS].reshape(2, rows, BINS)
    return ends, exposure, summed[2 * rows * BINS : -1]


def draw_counts(stats: np.ndarray, rows: int) -> np.ndarray:
    """For each row of `stats`, the number of draws that ended."""
    return stats[:, : rows * BINS].sum(1)


def ratio_coefficients(factors: np.ndarray, per_stat: np.ndarray, constant: np.ndarray) -> np.ndarray:
    """For each twist, the vector whose product with a path's statistics is the log of its density ratio."""
    parts = [*(part.reshape(len(factors), -1) for part in (np.log(factors), 1 - factors)), per_stat, constant[:, None]]
    return numbers_for(parts).concatenate(parts, axis=-1)


def _knots(factors: np.ndarray) -> np.ndarray:
    """The twisted cumulative hazard at the lower edge of each bin."""
    return np.cumsum(factors * WIDTHS, axis=-1) - factors * WIDTHS
