"""Which bursts must go on together for a buffer to fill.

A combination m says how many long bursts each class has: a binomial number for on/off sources, and a Poisson number
for flows. Each lifts the input rate above its mean, and the buffer fills when the total lift exceeds the headroom:
capacity minus mean input.

A small set of combinations is listed in full. A large one is built class by class on a grid of total lift, where the
combinations that share a cell merge into their weighted mean. A cell that holds one combination is exact, and that is
the rule when few long periods suffice.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxq.model import Bursts
from jaxq.numerics.compiling import compiled
from jaxq.numerics.special import log_sum
from jaxq.numerics.tracing import Real

_MOST_LISTED = 101_000
_CELLS = 2048
_MOST_OPTIONS = 256
_MOST_LONG_FLOWS = 2**20 - 1
# Stands in for log 0 where it is multiplied by a count that may be 0.
LOG_ZERO = -1e30


class Combinations(NamedTuple):
    """`long` has shape (combinations, classes). `log_count` is the log of the number of ways to pick the sources."""

    long: Array
    log_count: Array


def lifts(classes: Sequence[Bursts]) -> Array:
    return jnp.stack([bursts._lift for bursts in classes])


def counts_of(classes: Sequence[Bursts]) -> np.ndarray:
    """The most that each class has room for. Infinite for flows."""
    return np.array([bursts._room for bursts in classes], float)


def _actual_counts(classes: Sequence[Bursts]) -> Array:
    return jnp.asarray([bursts._most_active for bursts in classes], float)


@compiled
def log_long_probabilities(classes: Sequence[Bursts], time: Real) -> Array:
    """log P(a source has been on for longer than `time`), or log of the mean number of flows that have.

    The classes are on a new last axis.
    """

    def log_long(bursts: Bursts) -> Array:
        is_flows = bursts._room == math.inf
        log = jnp.log(bursts._mean_active / (1 if is_flows else bursts._most_active))
        return jnp.clip(log + bursts._duration.log_excess_survival(time), LOG_ZERO, None if is_flows else -1e-30)

    return jnp.stack([log_long(bursts) for bursts in classes], axis=-1)


def log_no_others(classes: Sequence[Bursts], long: Array, log_long: Array) -> Array:
    """log P(no more bursts are long than `long`, of shape (combinations, classes))."""
    nearly_1 = 1 - jnp.finfo(log_long.dtype).eps
    terms = [
        -jnp.exp(log_long[:, i])
        if bursts._room == math.inf
        else (bursts._most_active - long[:, i]) * jnp.log1p(-jnp.minimum(jnp.exp(log_long[:, i]), nearly_1))
        for i, bursts in enumerate(classes)
    ]
    return jnp.stack(terms).sum(0)


def combinations(classes: Sequence[Bursts], headroom: Real, level: Real, *, minimal: bool) -> Combinations:
    """All that may overflow. If `minimal`, a set that contains the minimum overflow set, with none of it twice."""
    counts = counts_of(classes)
    if math.prod((counts + 1).tolist()) <= _MOST_LISTED:
        long = jnp.asarray(list(np.ndindex(*counts.astype(int) + 1)), dtype=float)
        return Combinations(long, _log_choices(_actual_counts(classes)[None], long).sum(-1))
    # A merged combination is its members' weighted mean, so holding it fixed leaves first derivatives as they are.
    return _merged(*lax.stop_gradient((tuple(classes), headroom, level)), minimal)


@compiled
def least_exponent_sum(classes: Sequence[Bursts], headroom: Real) -> Array:
    """The least Σ mᵢ(alphaᵢ − 1) over the combinations that overflow; infinite if none does.

    This is a knapsack. Class by class, each cell of total lift keeps its cheapest combination with its exact lift.
    """
    cells = 16 * _CELLS
    cost, lift = jnp.full(cells + 1, jnp.inf).at[0].set(0.0), jnp.zeros(cells + 1)
    for sources, own_lift in zip(classes, lifts(classes), strict=True):
        # Bundles of 1, 2, 4, … sources can make up any number of them.
        count = int(min(sources._room, _MOST_LONG_FLOWS))
        bundles = [2**power for power in range(count.bit_length() - 1)]
        for size in [*bundles, count - sum(bundles)]:
            costs = jnp.concatenate([cost, cost + size * (sources._duration.tail_exponent() - 1)])
            totals = lax.stop_gradient(jnp.concatenate([lift, lift + size * own_lift]))
            cell = jnp.where(totals > headroom, cells, jnp.minimum(totals / headroom * cells, cells - 1)).astype(int)
            cost = jnp.full_like(cost, jnp.inf).at[cell].min(costs)
            lift = jnp.zeros_like(lift).at[cell].max(jnp.where(costs == cost[cell], totals, 0.0))
    return cost[-1]


def _merged(classes: Sequence[Bursts], headroom: Real, level: Real, minimal: bool) -> Combinations:
    counts, lift = _actual_counts(classes), lifts(classes)
    # More flows than these are too unlikely to matter.
    ample = jnp.stack([2 * bursts._mean_active for bursts in classes]) + 4 * jnp.maximum(headroom, 0.0) / lift + 40
    most_lift = jnp.where(counts < jnp.inf, counts, ample) @ lift
    most_excess = lift.min() if minimal else jnp.maximum(most_lift - headroom, lift.min())
    excess, log_odds, centre = _likeliest_excess(classes, counts, headroom, level, most_excess)
    variance = centre * (1 - centre / counts)
    overshoot = 0.0 if minimal else 3 * excess + lift.max() + 6 * jnp.sqrt(variance @ lift**2)
    cell = jnp.minimum(jnp.maximum(headroom, 0.0) + lift.max() + overshoot, most_lift) / (_CELLS - len(classes))
    width = int(min(counts_of(classes).max() + 1, _MOST_OPTIONS))

    def add_class(grid: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], Combinations]:
        log_mass, long = grid
        own = jax.nn.one_hot(i, len(classes), dtype=long.dtype)[None]
        # Classes come in falling order of lift, so a minimal combination ends with just enough of its last class.
        last = jnp.floor((headroom - long @ lift) / lift[i]) + 1
        log_choices = jnp.where(last >= 1, _log_choices(counts[i], last), -jnp.inf)
        completed = Combinations(long + jnp.maximum(last, 0.0)[:, None] * own, log_mass - long @ log_odds + log_choices)

        stride = jnp.ceil(14 * jnp.sqrt(variance[i]) / _MOST_OPTIONS + 1e-6)
        lowest = jnp.clip(jnp.round(centre[i] - stride * width / 2), 0.0, jnp.maximum(counts[i] + 1 - width, 0.0))
        options = lowest + stride * jnp.arange(width, dtype=long.dtype)
        source = jnp.arange(_CELLS)[None] - jnp.round(options * lift[i] / cell).astype(int)[:, None]
        log_option = _log_choices(counts[i], options) + options * log_odds[i] + jnp.log(stride)
        terms = jnp.where(source >= 0, log_mass[source] + log_option[:, None], -jnp.inf)
        log_mass = log_sum(terms)
        share = jnp.exp(terms - jnp.where(log_mass > -jnp.inf, log_mass, 0.0)[None])
        share = share / jnp.maximum(share.sum(0, keepdims=True), 0.5)
        return (log_mass, (share[..., None] * long[source]).sum(0) + (options @ share)[:, None] * own), completed

    empty = (jnp.full(_CELLS, -jnp.inf, lift.dtype).at[0].set(0.0), jnp.zeros((_CELLS, len(classes)), lift.dtype))
    (log_mass, long), completed = lax.scan(add_class, empty, jnp.argsort(-lift))
    if minimal:
        return Combinations(completed.long.reshape(-1, len(classes)), completed.log_count.ravel())
    return Combinations(long, log_mass - long @ log_odds)


def _likeliest_excess(
    classes: Sequence[Bursts], counts: Array, headroom: Real, level: Real, most: Array
) -> tuple[Array, Array, Array]:
    """By Chernoff's bound: the likeliest rate of filling, and there each class's log odds and long periods."""
    lift = lifts(classes)
    excess = jnp.geomspace(lift.min() / 20, 0.98 * most, 48)
    log_long = jnp.maximum(log_long_probabilities(classes, level / excess), -200.0)
    is_flows, sources = (counts == jnp.inf)[None], jnp.where(counts < jnp.inf, counts, 0.0)[None]
    log_odds = log_long - jnp.where(is_flows, 0.0, jnp.log(-jnp.expm1(log_long)))

    def at(tilt: Array, per_source: Callable[[Array], Array]) -> Array:
        tilted = log_odds + tilt[:, None] * lift[None]
        return jnp.where(is_flows, jnp.exp(jnp.minimum(tilted, 40.0)), sources * per_source(tilted))

    def long_at(tilt: Array) -> Array:
        return at(tilt, jax.nn.sigmoid)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(bracket[0] * bracket[1])
        enough = long_at(middle) @ lift > headroom + excess
        return jnp.where(enough, bracket[0], middle), jnp.where(enough, middle, bracket[1])

    ones = jnp.ones_like(excess)
    tilt, _ = lax.fori_loop(0, 24, halve, (1e-4 / lift.max() * ones, 250 / lift.min() * ones))
    cumulant = (at(tilt, jax.nn.softplus) - at(0 * tilt, jax.nn.softplus)).sum(-1)
    best = jnp.argmax(cumulant - tilt * (headroom + excess) + jnp.log(excess))
    return excess[best], log_odds[best], long_at(tilt)[best]


def _log_choices(n: Array, k: Array) -> Array:
    """log C(n, k), and its Poisson counterpart log 1 / k! for an infinite n."""
    inside = jnp.clip(k, 0.0, n)
    ordered = jnp.where(n < jnp.inf, gammaln(n + 1) - gammaln(n - inside + 1), 0.0)
    return jnp.where(k == inside, ordered - gammaln(inside + 1), -jnp.inf)
