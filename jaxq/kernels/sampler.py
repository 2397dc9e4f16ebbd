"""A draw is X = g(H): H is standard exponential and g inverts the cumulative hazard −log P(X > x)."""

import abc
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.model.compiling import compiled
from jaxq.model.distribution import Distribution

# Draws are float32, and are held below this so that they stay finite.
LARGEST_DRAW = 1e36
_KNOTS = 4096
_LARGEST_HAZARD = 200.0


class Sampler(eqx.Module):
    """The map between hazards and values of one law, in float32."""

    @abc.abstractmethod
    def value(self, hazard: Array) -> Array: ...

    @abc.abstractmethod
    def hazard(self, value: Array) -> Array: ...


class ClosedForm(Sampler):
    law: Distribution
    excess: bool = eqx.field(static=True)

    def value(self, hazard: Array) -> Array:
        inverse = self.law._inverse_excess_hazard() if self.excess else self.law._inverse_hazard()
        assert inverse is not None
        return jnp.minimum(inverse(hazard), LARGEST_DRAW).astype(jnp.float32)

    def hazard(self, value: Array) -> Array:
        return _hazard(self.law, self.excess, value).astype(jnp.float32)


class Table(Sampler):
    """Straight lines between knots. An atom is two knots with one value, a gap two knots with one hazard."""

    hazards: Array | np.ndarray
    values: Array | np.ndarray

    def value(self, hazard: Array) -> Array:
        return _interpolate(hazard, self.hazards, self.values)

    def hazard(self, value: Array) -> Array:
        return _interpolate(value, self.values, self.hazards)


class Knots(NamedTuple):
    """A table in float64, with no padding."""

    hazards: np.ndarray
    values: np.ndarray

    def table(self) -> Table:
        return Table(*(np.pad(part, (0, _KNOTS - len(part)), "edge").astype(np.float32) for part in self))


@functools.lru_cache(maxsize=256)
def sampler(law: Distribution, excess: bool = False) -> Sampler:
    """The sampler of `law`, or of its excess law."""
    if law._inverse_excess_hazard() if excess else law._inverse_hazard():
        return ClosedForm(jax.tree.map(np.float32, law), excess)
    return knots_of(law, excess).table()


@functools.lru_cache(maxsize=256)
def knots_of(law: Distribution, excess: bool = False) -> Knots:
    return tabulate(functools.partial(hazard_of, law, excess), law)


def tabulate(hazard: Callable[[np.ndarray], np.ndarray], law: Distribution) -> Knots:
    """Knots for `hazard`, which has the scale and the corners of `law`.

    Splits the worst cells until the hazard at each midpoint is right to 1e-7 · (1 + H)², or the table is full.
    """

    def evaluate(x: np.ndarray) -> np.ndarray:
        return np.clip(hazard(x), 0.0, _LARGEST_HAZARD)

    corners = np.unique(np.array(law._corners(), float))[: _KNOTS // 4]
    seeds = [np.zeros(1), np.geomspace(float(law.mean) * 1e-12, LARGEST_DRAW, 200)]
    seeds += [corners * (1 - 1e-13), corners * (1 + 1e-13)]
    values = np.unique(np.concatenate(seeds))
    hazards = evaluate(values)
    while (room := _KNOTS - len(values)) > 0:
        middles = (values[:-1] + values[1:]) / 2
        found = evaluate(middles)
        error = np.abs(found - (hazards[:-1] + hazards[1:]) / 2) / (1 + hazards[:-1]) ** 2
        # Cells narrower than a float32 step, atoms among them, gain nothing from a split.
        error[np.diff(values) < 1e-7 * middles] = 0.0
        worst = np.argsort(-error)[: max(room // 8, 1)]
        if not (worst := worst[error[worst] > 1e-7]).size:
            break
        values, hazards = np.insert(values, worst + 1, middles[worst]), np.insert(hazards, worst + 1, found[worst])
    hazards = np.maximum.accumulate(hazards)
    end = int(np.argmax(hazards)) + 1
    return Knots(hazards[:end], values[:end])


def hazard_of(law: Distribution, excess: bool, values: np.ndarray) -> np.ndarray:
    """−log P(X > value) in float64. It works in chunks of one size, so each law compiles once."""
    chunks = np.resize(values, (-(-values.size // _KNOTS), _KNOTS))
    hazards = np.concatenate([_compiled_hazard(law, excess, chunk) for chunk in chunks])
    return hazards[: values.size].reshape(values.shape)


def look_up(table: Array | np.ndarray, index: Array) -> Array:
    return jnp.asarray(table).at[index.astype(jnp.uint32)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def last_knot_below(x: Array, knots: Array | np.ndarray, first: Array, count: int) -> Array:
    """The last index from `first` to `first + count − 1` whose knot is at most x. `count` is a power of two.

    Both are float32.
    """
    index = first
    while count := count // 2:
        # The sign bit as a mask. A comparison would be compiled to a branch, which goes wrong half the time.
        is_short = lax.bitcast_convert_type(x - look_up(knots, index + count), jnp.int32) >> 31
        index += count & ~is_short
    return index


def _interpolate(x: Array, knots: Array | np.ndarray, results: Array | np.ndarray) -> Array:
    index = jnp.minimum(last_knot_below(x, knots, jnp.zeros(x.shape, jnp.int32), _KNOTS), _KNOTS - 2)
    left, right = look_up(knots, index), look_up(knots, index + 1)
    share = jnp.where(right > left, jnp.clip((x - left) / (right - left), 0.0, 1.0), 0.0)
    low = look_up(results, index)
    return low + share * (look_up(results, index + 1) - low)


def _hazard(law: Distribution, excess: bool, value: Array) -> Array:
    return -(law.log_excess_survival(value) if excess else law.log_survival(value))


_compiled_hazard = compiled(_hazard, static=["excess"])
