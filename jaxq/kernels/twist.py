"""Changes of measure, and the tallies from which the weight of a path under any of them follows.

Most draws belong to a row, such as "later on periods of class 2". A twist multiplies the hazard of the row's
exponential H by a factor γⱼ on each bin j. It also sets dials, such as a chance of starting on or an arrival rate,
each of which acts on a path through a few totals. So

    log (twisted / true density) = Σⱼ endsⱼ · log γⱼ − exposureⱼ · (γⱼ − 1) + a linear function of the totals,

where `ends` counts the draws that ended in a bin and `exposure` is the length of H that draws spent in it. This is
linear in a path's features, so one matrix product weighs a batch under every twist of a mixture.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.kernels.sampler import last_knot_below, look_up
from jaxq.kernels.scatter import scattered
from jaxq.model.compiling import compiled

EDGES = np.array([0, 0.25, *np.arange(0.5, 5, 0.5), *range(5, 14), *range(14, 24, 2), 24, 27, 30, 33, 36, 40, 45])
BINS = len(EDGES)
# The last bin has no end. Nothing passes it, so its width counts for nothing.
WIDTHS = np.append(np.diff(EDGES), 0.0)
_QUARTER_BIN = (np.searchsorted(EDGES, np.arange(4 * EDGES[-1] + 1) / 4, side="right") - 1).astype(np.int32)
_TABLE_BLOCK = 256
_COEFFICIENT_BLOCK = 16


class TwistTables(NamedTuple):
    """Several twists, flat over (twist, row, bin), in the form that a kernel draws from."""

    knots: Array | np.ndarray
    offsets: Array | np.ndarray
    slopes: Array | np.ndarray
    settings: Array | np.ndarray


class Proposal(NamedTuple):
    """The twist that each lane draws from, as a stream sees it whose rows and dials begin at the given places."""

    tables: TwistTables
    twist: Array
    first_row: int = 0
    first_dial: int = 0

    def hazard(self, exponential: Array, row: Array) -> Array:
        """H under the twist of `row`, from a standard exponential."""
        rows = len(self.tables.knots) // (len(self.tables.settings) * BINS)
        twist = self.twist.reshape((1,) * (row.ndim - 1) + self.twist.shape)
        cell = last_knot_below(exponential, self.tables.knots, (twist * rows + self.first_row + row) * BINS, BINS)
        return look_up(self.tables.offsets, cell) + look_up(self.tables.slopes, cell) * exponential

    def settings(self, dials: int) -> Array:
        """Shape (dials, lanes)."""
        return look_up(self.tables.settings[:, self.first_dial : self.first_dial + dials], self.twist).T

    def shifted(self, rows: int, dials: int) -> "Proposal":
        return self._replace(first_row=self.first_row + rows, first_dial=self.first_dial + dials)


def twist_tables(factors: np.ndarray, settings: np.ndarray) -> TwistTables:
    """The tables for hazard `factors` of shape (twists, rows, bins) and `settings` of shape (twists, dials)."""
    spare = -len(factors) % _TABLE_BLOCK  # so that another number of twists compiles nothing
    factors = np.pad(factors, ((0, spare), (0, 0), (0, 0)), constant_values=1.0)
    knots = _knots(factors)
    return TwistTables(
        knots=knots.ravel().astype(np.float32),
        offsets=(EDGES - knots / factors).ravel().astype(np.float32),
        slopes=(1 / factors).ravel().astype(np.float32),
        settings=np.pad(settings, ((0, spare), (0, 0))),
    )


class Tally(NamedTuple):
    """Flat over (path, row, bin): the number of draws that stopped there, and the sum of their H."""

    stops: Array
    total: Array

    def add(self, cell: Array, hazard: Array) -> "Tally":
        if not cell.size:
            return self
        entries = Tally(jnp.ones(cell.size, jnp.int32), hazard.ravel().astype(float))
        return scattered(self, cell.ravel(), entries, add=True)


def empty_tally(paths: int, rows: int) -> Tally:
    return Tally(jnp.zeros(paths * rows * BINS, jnp.int32), jnp.zeros(paths * rows * BINS))


def tally_cell(row: Array, hazard: Array) -> Array:
    """Where a draw is counted within its path's tally."""
    quarter = jnp.clip(4 * hazard, 0, len(_QUARTER_BIN) - 1).astype(jnp.int32)
    return row * BINS + look_up(_QUARTER_BIN, quarter)


class Features(NamedTuple):
    """For each path: by row and bin its ends, its stops and their sum of H; then its totals.

    A stop is a draw that ended, or a running period cut short at its age.
    """

    ends: Array
    stops: Array
    total: Array
    totals: Array

    def log_density(self, coefficients: np.ndarray, floors: np.ndarray, lowest: np.ndarray) -> np.ndarray:
        """log Σ exp(features · coefficients) for each path, over the twists whose floors it stayed above."""
        spare = -len(coefficients) % _COEFFICIENT_BLOCK  # so that another number of twists compiles nothing
        padded = np.pad(coefficients, ((0, spare), (0, 0))), np.pad(floors, (0, spare), constant_values=np.inf)
        blocks = zip(*(np.split(part, len(part) // _COEFFICIENT_BLOCK) for part in padded), strict=True)
        parts = [_log_density(self, *block, lowest) for block in blocks]
        with np.errstate(invalid="ignore"):
            return np.logaddexp.reduce([np.asarray(part) for part in parts])

    def rows(self, paths: np.ndarray) -> np.ndarray:
        """One row of numbers for each of `paths`, ending in a 1."""
        return np.concatenate([*(np.asarray(part)[paths] for part in self), np.ones((len(paths), 1))], axis=-1)


@compiled
def _log_density(features: Features, coefficients: Array, floors: Array, lowest: Array) -> Array:
    *blocks, constant = jnp.split(coefficients.T, np.cumsum([part.shape[1] for part in features]))
    terms = constant + sum(part.astype(float) @ block for part, block in zip(features, blocks, strict=True))
    return jax.nn.logsumexp(jnp.where(lowest[:, None] >= floors[None], terms, -jnp.inf), axis=1)


def ends_exposure_totals(summed: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What a sum of feature rows amounts to. The first two have shape (rows, bins)."""
    ends, stops, total = summed[: 3 * rows * BINS].reshape(3, rows, BINS)
    passed = np.cumsum(stops[:, ::-1], axis=-1)[:, ::-1] - stops
    return ends, np.maximum(total - stops * EDGES, 0.0) + passed * WIDTHS, summed[3 * rows * BINS : -1]


def draw_counts(features: np.ndarray, rows: int) -> np.ndarray:
    """For each row of `features`, the number of draws that ended."""
    return features[:, : rows * BINS].sum(1)


def feature_coefficients(factors: np.ndarray, per_total: np.ndarray, constant: np.ndarray) -> np.ndarray:
    """For each twist, the vector whose product with a path's features is the log of its density ratio."""
    binned = [np.log(factors), factors * EDGES - _knots(factors), 1 - factors]
    return np.concatenate([*(part.reshape(len(factors), -1) for part in binned), per_total, constant[:, None]], axis=-1)


def _knots(factors: np.ndarray) -> np.ndarray:
    """The twisted cumulative hazard at the lower edge of each bin."""
    return np.cumsum(factors * WIDTHS, axis=-1) - factors * WIDTHS
