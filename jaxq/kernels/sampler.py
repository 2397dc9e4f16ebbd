"""A draw is X = g(H): H is standard exponential and g inverts the cumulative hazard −log P(X > x)."""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxq.errors import InputError
from jaxq.model import Distribution
from jaxq.numerics.compiling import compiled
from jaxq.numerics.pytrees import Pytree
from jaxq.numerics.tracing import is_traced, numbers_for
from jaxq.numerics.xla import made_once, on_cpu

# Draws are float32, and are held below this so that they stay finite.
LARGEST_DRAW = 1e36
_KNOTS = 4096
# A round of splits costs the same however few they are, and so many at once place the knots as well as one by one.
_LEAST_SPLITS = 128
# A guide has so many cells that most hold one knot or none.
_CELLS = 32_768
_LARGEST_HAZARD = 200.0
# Closest where the mass is, so that the mean is right to about 1e-5.
_FIXED_HAZARDS = np.concatenate(
    [np.geomspace(1e-14, 1e-5, 64), 50 * np.linspace(0, 1, 1665)[1:] ** 2, np.geomspace(51, _LARGEST_HAZARD, 64)]
)


class Sampler(Pytree):
    """The map between hazards and values of one law, in float32."""

    @abc.abstractmethod
    def value(self, hazard: Array) -> Array: ...

    @abc.abstractmethod
    def hazard(self, value: Array) -> Array: ...


class ClosedForm(Sampler):
    law: Distribution
    excess: bool = eqx.field(static=True)

    def value(self, hazard: Array) -> Array:
        inverse = self.law.inverse_excess_hazard() if self.excess else self.law.inverse_hazard()
        assert inverse is not None
        return jnp.minimum(inverse(hazard), LARGEST_DRAW).astype(jnp.float32)

    def hazard(self, value: Array) -> Array:
        return _hazard(self.law, self.excess, value).astype(jnp.float32)


class Axis(eqx.Module):
    """Rising knots with a guide to them (Chen and Asau, 1974).

    The bits of a float32 rise with it, so less the `lowest` and shifted they number cells of about equal ratio. The
    `guide` has the last knot below each cell, and the one that is sought is within so many `halvings` of it.
    """

    knots: Array | np.ndarray
    guide: Array | np.ndarray
    lowest: Array | np.int32
    shift: Array | np.int32
    halvings: Array | np.int32

    @classmethod
    def of(cls, knots: np.ndarray) -> "Axis":
        bits = knots.astype(np.float32).clip(0).view(np.int32).astype(np.int64)
        lowest = int(bits[bits > 0].min(initial=bits[-1]))
        shift = (int(bits[-1] - lowest) // (_CELLS - 1)).bit_length()
        guide = np.maximum(np.searchsorted(bits, lowest + (np.arange(_CELLS + 1) << shift)) - 1, 0)
        guide[0] = max(np.count_nonzero(bits == 0) - 1, 0)
        halvings = int(np.diff(guide).max()).bit_length()
        padded = np.pad(bits, (0, _KNOTS + 1 - len(bits)), "edge").astype(np.int32).view(np.float32)
        return cls(padded, guide[:-1].astype(np.int16), *np.array([lowest, shift, halvings], np.int32))

    @classmethod
    def unguided(cls, knots: Array) -> "Axis":
        """For a full table of traced knots."""
        numbers = np.array([0, 0, (_KNOTS - 1).bit_length()], np.int32)
        return cls(jnp.pad(knots.astype(jnp.float32), (0, 1), "edge"), np.zeros(1, np.int16), *numbers)

    def cell(self, x: Array) -> Array:
        """The last knot that is at most x, or the first."""
        if not on_cpu():
            return last_knot_below(x, self.knots, jnp.zeros(x.shape, jnp.int32), _KNOTS)

        def halved(turn: Array, index: Array) -> Array:
            stride = jnp.minimum(1 << (self.halvings - 1 - turn), _KNOTS - 1 - index)
            return _farther(x, self.knots, index, stride)

        bits = jnp.maximum(lax.bitcast_convert_type(x, jnp.int32), self.lowest)
        first = look_up(self.guide, jnp.minimum((bits - self.lowest) >> self.shift, len(self.guide) - 1))
        # Unrolled, each look would be a loop of its own that works out all the strides before it again.
        return lax.fori_loop(np.int32(0), self.halvings, halved, first.astype(jnp.int32))


class Table(Sampler):
    """Straight lines between knots. An atom is two knots with one value, a gap two knots with one hazard."""

    hazards: Axis
    values: Axis

    def value(self, hazard: Array) -> Array:
        return _interpolate(hazard, self.hazards, self.values.knots)

    def hazard(self, value: Array) -> Array:
        return _interpolate(value, self.values, self.hazards.knots)


class Knots(NamedTuple):
    """A table in float64, with no padding."""

    hazards: np.ndarray
    values: np.ndarray

    def table(self) -> Table:
        return Table(*map(Axis.of, self))


@functools.lru_cache(maxsize=256)
def sampler(law: Distribution, excess: bool = False) -> Sampler:
    """The sampler of `law`, or of its excess law."""
    check_law(law)
    if law.inverse_excess_hazard() if excess else law.inverse_hazard():
        return ClosedForm(jax.tree.map(np.float32, law), excess)
    return knots_of(law, excess).table()


def traced_sampler(law: Distribution, excess: bool = False) -> Sampler:
    """Like `sampler`, for a law whose parameters are traced.

    Bisection brackets the values at fixed hazards between neighbouring floats, which also finds atoms. Knots in equal
    ratios are added for where there is no mass.
    """
    if law.inverse_excess_hazard() if excess else law.inverse_hazard():
        return ClosedForm(jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.float32), law), excess)

    def value_of(bits: Array) -> Array:
        return lax.bitcast_convert_type(bits, jnp.float32).astype(float)

    def halved(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = ends[0] + (ends[1] - ends[0]) // 2
        is_short = _hazard(law, excess, value_of(middle)) < _FIXED_HAZARDS
        return jnp.where(is_short, middle, ends[0]), jnp.where(is_short, ends[1], middle)

    first = tuple(jnp.full(len(_FIXED_HAZARDS), np.float32(end).view(np.int32)) for end in (1e-36, LARGEST_DRAW))
    below, above = map(value_of, lax.fori_loop(0, 31, halved, first))
    between = jnp.geomspace(jnp.maximum(above[0], 1e-9 * law.mean), above[-1], _KNOTS - 2 * len(above) - 1)
    values = jnp.sort(jnp.concatenate([jnp.zeros(1), below, above, between]))
    hazards = lax.cummax(jnp.clip(_hazard(law, excess, values), 0.0, _LARGEST_HAZARD))
    return Table(Axis.unguided(hazards), Axis.unguided(values))


@functools.lru_cache(maxsize=256)
def knots_of(law: Distribution, excess: bool = False) -> Knots:
    check_law(law)
    return tabulate(functools.partial(hazard_of, law, excess), law)


@functools.lru_cache(maxsize=256)
def check_law(law: Distribution) -> None:
    """Refuses a user's law whose methods contradict each other, since it would give a wrong answer in silence."""
    for own in jax.tree.leaves(law, is_leaf=lambda node: node is not law and isinstance(node, Distribution)):
        if isinstance(own, Distribution):
            check_law(own)
    if type(law).__module__.startswith("jaxq."):
        return
    name, mean, (least, most) = type(law).__name__, float(law.mean), law.support()
    hazards, values = tabulate(functools.partial(hazard_of, law, False), law)
    excess = np.exp(-hazard_of(law, True, values))
    if not (np.isfinite(hazards).all() and np.isfinite(excess).all()):
        raise InputError(name, "its tails are not numbers at every x ≥ 0", "Return −inf beyond its largest value")
    areas = np.diff(values) * np.exp(-hazards[:-1]) * special.exprel(-np.diff(hazards))
    beyond = np.cumsum(areas[::-1])[::-1] / mean + excess[-1]
    # The table is far better than a hundredth up to this hazard, but for its last steps in a law that ends.
    is_seen = (hazards[:-1] < 30) & (values[:-1] < 0.99 * values[-1])
    if not np.allclose(beyond[is_seen], excess[:-1][is_seen], rtol=0.01, atol=0) or abs(beyond[0] - 1) > 1e-3:
        remedy = "Make the mean ∫ P(X > y) dy from 0, and P(Xᵉ > x) that integral from x over the mean"
        raise InputError(name, "its mean, log_tail and log_excess_tail do not agree", remedy)
    if np.interp(1e-6, hazards, values) < 0.999 * least or np.interp(30, hazards, values) > 1.001 * most:
        raise InputError(name, "it takes values outside its support", "Mend support()")
    for is_excess, inverse in enumerate((law.inverse_hazard(), law.inverse_excess_hazard())):
        table, probes = tabulate(functools.partial(hazard_of, law, bool(is_excess)), law), np.geomspace(0.013, 13, 9)
        if inverse and not np.allclose(inverse(jnp.asarray(probes)), np.interp(probes, *table), rtol=0.01, atol=0):
            raise InputError(name, "an inverse hazard does not invert its tail", "Mend it, or leave it out")


def tabulate(hazard: Callable[[np.ndarray], np.ndarray], law: Distribution) -> Knots:
    """Knots for `hazard`, which has the scale and the corners of `law`.

    Splits the worst cells until the hazard at each midpoint is right to 1e-7 · (1 + H)², or the table is full.
    """

    def evaluate(x: np.ndarray) -> np.ndarray:
        return np.clip(hazard(x), 0.0, _LARGEST_HAZARD)

    corners = np.unique(np.array(law.breakpoints(), float))[: _KNOTS // 4]
    seeds = [np.zeros(1), np.geomspace(float(law.mean) * 1e-12, LARGEST_DRAW, 200)]
    seeds += [corners * (1 - 1e-13), corners * (1 + 1e-13)]
    values = np.unique(np.concatenate(seeds))
    hazards = evaluate(values)
    while (room := _KNOTS - len(values)) > 0:
        middles = (values[:-1] + values[1:]) / 2
        found = evaluate(middles)
        error = np.abs(found - (hazards[:-1] + hazards[1:]) / 2) / (1 + hazards[:-1]) ** 2
        # A very rare early end, as of the pause in a rare train of bursts, can be what causes an overflow.
        error /= np.clip(1e3 * hazards[1:], 1e-8, 1.0)
        # Cells narrower than a float32 step, atoms among them, gain nothing from a split.
        error[np.diff(values) < 1e-7 * middles] = 0.0
        worst = np.argsort(-error)[: max(room // 8, min(room, _LEAST_SPLITS))]
        if not (worst := worst[error[worst] > 1e-7]).size:
            break
        values, hazards = np.insert(values, worst + 1, middles[worst]), np.insert(hazards, worst + 1, found[worst])
    hazards = np.maximum.accumulate(hazards)
    end = int(np.argmax(hazards)) + 1
    return Knots(hazards[:end], values[:end])


def hazard_of(law: Distribution, excess: bool, values: np.ndarray) -> np.ndarray:
    """−log P(X > value) in float64. It works in chunks of one size, so each law compiles at most once."""
    numbers = np if isinstance(values, np.ndarray) else jnp
    if numbers is np and not is_traced(law) and law._is_memoryless():
        return np.maximum(values, 0.0) / float(law.mean)
    chunks = numbers.resize(values, (-(-values.size // _KNOTS), _KNOTS))
    hazards: Any = numbers.concatenate([_compiled_hazard(law, excess, chunk) for chunk in chunks])
    return hazards[: values.size].reshape(values.shape)


def look_up(table: Array | np.ndarray, index: Array) -> Array:
    return jnp.asarray(table).at[index.astype(jnp.uint32)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def last_knot_below(x: Array, knots: Array | np.ndarray, first: Array, count: int) -> Array:
    """The last index from `first` to `first + count − 1` whose knot is at most x. `count` is a power of two.

    Both are float32.
    """
    index = first
    while count := count // 2:
        # A CPU then makes one look in all the lanes before it waits for the first.
        index = made_once(_farther(x, knots, index, count))
    return index


def _farther(x: Array, knots: Array | np.ndarray, index: Array, stride: Any) -> Array:
    # The sign bit as a mask. A comparison would be compiled to a branch, which goes wrong half the time.
    is_short = lax.bitcast_convert_type(x - look_up(knots, index + stride), jnp.int32) >> 31
    return index + (stride & ~is_short)


def choice_tables(weights: np.ndarray, most: int | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For a choice from each row by `last_knot_below`: flat knots and outcomes, and the rows' sums.

    A row has room for the `most` outcomes, or else for those that any has.
    """
    width = 1 << (max(most or int((weights > 0).sum(-1).max()), 1) - 1).bit_length()
    order = np.argsort(-weights, axis=-1, kind="stable")[:, :width]
    spare = (0, 0), (0, width - order.shape[1])
    knots, sums = choice_knots(np.pad(np.take_along_axis(weights, order, -1), spare))
    return knots, np.pad(order, spare).ravel().astype(np.int32), sums


def choice_knots(weights: Any) -> tuple[Any, Any]:
    """Those and the sums, for rows that are already in their order."""
    numbers = numbers_for(weights)
    beyond = numbers.cumsum(weights[:, ::-1], axis=-1)[:, ::-1]
    sums = numbers.maximum(beyond[:, 0], 1e-100)
    with np.errstate(divide="ignore"):
        return (numbers.log(sums[:, None]) - numbers.log(beyond)).ravel().astype(np.float32), sums


def race(exponentials: Array, chances: Array) -> Array:
    """A choice along the first axis. The exact far tail is turned towards 0, so a rare outcome keeps its chance."""
    return jnp.argmin(-jnp.log1p(-jnp.exp(-exponentials.astype(float))) / chances, axis=0).astype(jnp.int32)


def _interpolate(x: Array, axis: Axis, results: Array | np.ndarray) -> Array:
    index = axis.cell(x)
    left, right = look_up(axis.knots, index), look_up(axis.knots, index + 1)
    share = jnp.where(right > left, jnp.clip((x - left) / (right - left), 0.0, 1.0), 0.0)
    low = look_up(results, index)
    return low + share * (look_up(results, index + 1) - low)


def _hazard(law: Distribution, excess: bool, value: Array) -> Array:
    return -(law.log_excess_survival(value) if excess else law.log_survival(value))


_compiled_hazard = compiled(_hazard, static=["excess"])
