"""Changes of measure, and the tallies from which the weight of a path under any of them follows.

Every draw belongs to a row, such as "later on periods of class 2". A twist multiplies the hazard of the row's
exponential H by a factor γⱼ on each bin j, and replaces the chance of each coin that a path tosses at its start. So

    log (twisted / true density) = Σⱼ endsⱼ · log γⱼ − exposureⱼ · (γⱼ − 1) + the coins' terms,

where `ends` counts the draws that ended in a bin and `exposure` is the length of H that draws spent in it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.kernels.sampler import last_knot_below, look_up

EDGES = np.array([0, 0.25, *np.arange(0.5, 5, 0.5), *range(5, 14), *range(14, 24, 2), 24, 27, 30, 33, 36, 40, 45])
BINS = len(EDGES)
# The last bin has no end. Nothing passes it, so its width counts for nothing.
WIDTHS = np.append(np.diff(EDGES), 0.0)
_QUARTER_BIN = (np.searchsorted(EDGES, np.arange(4 * EDGES[-1] + 1) / 4, side="right") - 1).astype(np.int32)
_TABLE_BLOCK = 64


class TwistTables(NamedTuple):
    """Several twists, flat over (twist, row, bin), in the form that a kernel draws from."""

    knots: Array | np.ndarray
    offsets: Array | np.ndarray
    slopes: Array | np.ndarray
    chances: Array | np.ndarray


class Proposal(NamedTuple):
    """The twist that each lane draws from."""

    tables: TwistTables
    index: Array

    def hazard(self, exponential: Array, row: Array) -> Array:
        """H under the twist of `row`, from a standard exponential."""
        rows = len(self.tables.knots) // (len(self.tables.chances) * BINS)
        index = self.index.reshape((1,) * (row.ndim - 1) + self.index.shape)
        cell = last_knot_below(exponential, self.tables.knots, (index * rows + row) * BINS, BINS)
        return look_up(self.tables.offsets, cell) + look_up(self.tables.slopes, cell) * exponential

    def chances(self) -> Array:
        """Shape (coins, lanes)."""
        return look_up(self.tables.chances, self.index).T


def twist_tables(factors: np.ndarray, chances: np.ndarray) -> TwistTables:
    """The tables for hazard `factors` of shape (twists, rows, bins) and `chances` of shape (twists, coins)."""
    spare = -len(factors) % _TABLE_BLOCK  # so that another number of twists compiles nothing
    factors = np.pad(factors, ((0, spare), (0, 0), (0, 0)), constant_values=1.0)
    knots = np.cumsum(factors * WIDTHS, axis=-1) - factors * WIDTHS
    flat = (table.ravel().astype(np.float32) for table in (knots, EDGES - knots / factors, 1 / factors))
    return TwistTables(*flat, np.pad(chances, ((0, spare), (0, 0))))  # type: ignore[call-arg]


class Tally(NamedTuple):
    """Flat over (path, row, bin): the number of draws that stopped there, and the sum of their H."""

    stops: Array
    total: Array

    def add(self, cell: Array, hazard: Array, sign: int = 1) -> "Tally":
        stops, total = (part.at[cell.ravel()] for part in self)
        return Tally(
            stops.add(sign, mode="promise_in_bounds", wrap_negative_indices=False),
            total.add(sign * hazard.ravel().astype(float), mode="promise_in_bounds", wrap_negative_indices=False),
        )


def empty_tally(paths: int, rows: int) -> Tally:
    return Tally(jnp.zeros(paths * rows * BINS, jnp.int32), jnp.zeros(paths * rows * BINS))


def tally_cell(row: Array, hazard: Array) -> Array:
    """Where a draw is counted within its path's tally."""
    quarter = jnp.clip(4 * hazard, 0, len(_QUARTER_BIN) - 1).astype(jnp.int32)
    return row * BINS + look_up(_QUARTER_BIN, quarter)


def ends_and_exposure(ended: Tally, running: Tally, rows: int, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both of shape (paths, rows, bins), from the tallies of finished draws and of draws cut short at their age."""
    ends, ended_total, cuts, cut_total = (np.asarray(part).reshape(-1, rows, BINS)[paths] for part in ended + running)
    stops = ends + cuts
    passed = np.cumsum(stops[..., ::-1], axis=-1)[..., ::-1] - stops
    return ends.astype(float), np.maximum(ended_total + cut_total - stops * EDGES, 0.0) + passed * WIDTHS
