"""Changes of measure, and the sufficient statistics from which the weight of a path under any of them follows.

Most draws belong to a row, such as "later on periods of class 2". A twist multiplies the hazard of the row's
exponential H by a factor γⱼ on each bin j. It also sets parameters, such as a chance of starting on or an arrival rate,
each of which acts on a path through a few statistics. So

    log (twisted / true density) = Σⱼ endsⱼ · log γⱼ − exposureⱼ · (γⱼ − 1) + a linear function of the statistics,

where `ends` counts the draws that ended in a bin and `exposure` is the length of H that draws spent in it. This is
linear in a path's statistics, so one matrix product weighs a batch under every twist of a mixture.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.kernels.devices import local_numbers, scattered
from jaxq.kernels.sampler import last_knot_below, look_up
from jaxq.numerics.compiling import compiled
from jaxq.numerics.tracing import numbers_for

EDGES = np.array([0, 0.25, *np.arange(0.5, 5, 0.5), *range(5, 14), *range(14, 24, 2), 24, 27, 30, 33, 36, 40, 45])
BINS = len(EDGES)
# The last bin has no end. Nothing passes it, so its width counts for nothing.
WIDTHS = np.append(np.diff(EDGES), 0.0)
# Runs of equal bins: where each begins, the width of its bins, and their number.
_RUNS = [
    (float(run[0][0]), float(width), len(run))
    for width, pairs in itertools.groupby(zip(EDGES, np.diff(EDGES), strict=False), key=lambda pair: pair[1])
    for run in [list(pairs)]
]
_TABLE_BLOCK = 256
_COEFFICIENT_BLOCK = 32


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
        cell = last_knot_below(exponential, self.tables.knots, (twist * rows + self.first_row + row) * BINS, BINS)
        return look_up(self.tables.offsets, cell) + look_up(self.tables.slopes, cell) * exponential

    def params(self, param_count: int) -> Array:
        """Shape (parameters, lanes)."""
        return look_up(self.tables.params[:, self.first_param : self.first_param + param_count], self.twist).T

    def shifted(self, rows: int, param_count: int) -> "Proposal":
        return self._replace(first_row=self.first_row + rows, first_param=self.first_param + param_count)


def twist_tables(factors: np.ndarray, params: np.ndarray) -> TwistTables:
    """The tables for hazard `factors` of shape (twists, rows, bins) and `params` of shape (twists, parameters)."""
    room = len(factors) + -len(factors) % _TABLE_BLOCK  # so that another number of twists compiles nothing
    knots = _knots(factors)
    knots, offsets, slopes = (
        _padded(own.astype(np.float32), room).ravel() for own in (knots, EDGES - knots / factors, 1 / factors)
    )
    return TwistTables(knots, offsets, slopes, _padded(params, room))


def _padded(table: np.ndarray, rows: int, fill: float = 0.0) -> np.ndarray:
    return numbers_for(table).concatenate([table, np.full((rows - len(table), *table.shape[1:]), fill, table.dtype)])


class HazardCounts(NamedTuple):
    """Flat over (path, row, bin): the number of draws that ended there, and the sum of their H."""

    ends: Array
    total: Array

    def add(self, cell: Array, hazard: Array, number: Array) -> "HazardCounts":
        """With that `number` of each draw: 1, or 0 to leave it out, or −1 to take it back."""
        if not cell.size:
            return self
        entries = HazardCounts(number.ravel().astype(jnp.int32), (number * hazard).ravel().astype(float))
        return scattered(self, cell.ravel(), entries, add=True)


def cell_of(row: Array, hazard: Array) -> Array:
    """Where a draw is counted within its path's counts. Sums vectorise, where a table would not."""
    passed = (jnp.floor(jnp.clip((hazard - first) * (1 / width), 0, count)) for first, width, count in _RUNS)
    # The low bits of the float 2²³ + n are n.
    return row * BINS + (lax.bitcast_convert_type(sum(passed, np.float32(2**23)), jnp.int32) & (BINS - 1))


class Statistics(NamedTuple):
    """For each path: by row and bin its ends, its cuts and the sum of H of both; then its other statistics.

    A cut is a running period, cut short at its age.
    """

    binned: Array
    other_stats: Array

    def log_density(self, blocks: list["Coefficients"], lowest: Array) -> Any:
        """log Σ exp(statistics · coefficients) for each path, over the twists whose floors it stayed above."""
        numbers = local_numbers(self)
        with np.errstate(invalid="ignore"):
            return functools.reduce(
                numbers.logaddexp, (numbers.asarray(log_density(self, own, lowest)) for own in blocks)
            )

    def rows(self, paths: np.ndarray | slice = slice(None)) -> Any:
        """One row of numbers for each of `paths`, ending in a 1."""
        numbers = local_numbers()
        parts = [numbers.asarray(part)[paths] for part in self]
        return numbers.concatenate([*parts, numbers.ones((*parts[0].shape[:-1], 1))], axis=-1)


class Coefficients(NamedTuple):
    """Those of some twists, which are on the last axis, and the floor at which each gives a path up."""

    binned: Array | np.ndarray
    other_stats: Array | np.ndarray
    constant: Array | np.ndarray
    floors: Array | np.ndarray


def coefficient_blocks(coefficients: np.ndarray, floors: np.ndarray, rows: int) -> list[Coefficients]:
    """They are of one size, so that another number of twists compiles nothing."""
    blocks, edge = [], 3 * rows * BINS
    for first in range(0, len(floors), _COEFFICIENT_BLOCK):
        own = slice(first, first + _COEFFICIENT_BLOCK)
        part, own_floors = _padded(coefficients[own], _COEFFICIENT_BLOCK).T, floors[own]
        binned = part[:edge].astype(np.float32)
        blocks.append(Coefficients(binned, part[edge:-1], part[-1], _padded(own_floors, _COEFFICIENT_BLOCK, np.inf)))
    return jax.device_put(blocks)


@functools.partial(compiled, is_kernel=True)
def log_density(stats: Statistics, block: Coefficients, lowest: Array) -> Array:
    """Over one block of twists."""
    # A twist under which a path is likely has terms of a few units, so float32 holds their sum to about 1e-5.
    binned = jnp.matmul(stats.binned, block.binned, precision="highest")
    terms = block.constant[None] + stats.other_stats @ block.other_stats + binned.astype(float)
    terms = jnp.where(lowest[:, None] >= block.floors[None], terms, -jnp.inf)
    largest = terms.max(1)
    return largest + jnp.log(jnp.exp((terms - jnp.nan_to_num(largest)[:, None]).astype(jnp.float32)).sum(1))


def unpacked_stats(summed: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What a sum of rows of statistics amounts to. The first two have shape (rows, bins)."""
    ends, cuts, total = summed[: 3 * rows * BINS].reshape(3, rows, BINS)
    stops = ends + cuts
    passed = np.cumsum(stops[:, ::-1], axis=-1)[:, ::-1] - stops
    return ends, np.maximum(total - stops * EDGES, 0.0) + passed * WIDTHS, summed[3 * rows * BINS : -1]


def draw_counts(stats: np.ndarray, rows: int) -> np.ndarray:
    """For each row of `stats`, the number of draws that ended."""
    return stats[:, : rows * BINS].sum(1)


def ratio_coefficients(factors: np.ndarray, per_stat: np.ndarray, constant: np.ndarray) -> np.ndarray:
    """For each twist, the vector whose product with a path's statistics is the log of its density ratio."""
    per_stop = factors * EDGES - _knots(factors)
    binned = [np.log(factors) + per_stop, per_stop, 1 - factors]
    parts = [*(part.reshape(len(factors), -1) for part in binned), per_stat, constant[:, None]]
    return numbers_for(parts).concatenate(parts, axis=-1)


def _knots(factors: np.ndarray) -> np.ndarray:
    """The twisted cumulative hazard at the lower edge of each bin."""
    return np.cumsum(factors * WIDTHS, axis=-1) - factors * WIDTHS
