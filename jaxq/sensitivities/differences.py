"""Derivatives of a traced estimate, by differences on common random numbers.

Whether a path overflows is a step function of the parameters, so differentiating the paths themselves would give 0.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# A step is to change the log of the estimate by about this. One that is thrice as large biases a slope by a fifth.
_CHANGE = 0.25
# In units of the parameter.
_LARGEST_STEP = 0.1
_MOST_TRIES = 12
# The two multiples of the step: on both sides, or on one at the end of a range.
_SIDES = np.array([[-1.0, 1.0], [1.0, 2.0], [-1.0, -2.0]])


class _Try(NamedTuple):
    number: Array
    step: Array
    slope: Array
    is_final: Array


def slopes(
    log_value: Callable[[Array], Array],
    is_in_range: Callable[[Array], Array],
    point: Array,
    centre: Array,
    entries: np.ndarray,
    scales: np.ndarray,
) -> Array:
    """Those of `log_value`, which is `centre` at the `point`, along some of its `entries`.

    Each entry has one of the least `scales`, which is infinite if nothing is known of it.
    """

    def slope(entry: Array, scale: Array) -> Array:
        def moved(shift: Array) -> Array:
            return point.at[entry].add(shift)

        def attempt(last: _Try) -> _Try:
            step, sides = _within_range(lambda shift: is_in_range(moved(shift)), last.step)
            changes = lax.map(lambda side: log_value(moved(side * step)), sides) - centre
            # That of the parabola through the three.
            found = (changes * sides[::-1] / sides * np.array([1, -1])).sum() / (sides[1] - sides[0]) / step
            change = jnp.abs(changes / sides).max()
            better = jnp.minimum(step * jnp.where(change < jnp.inf, jnp.minimum(_CHANGE / change, 30.0), 0.1), largest)
            is_final = (change < 1.5 * _CHANGE) & ((better < 2 * step) | (step < last.step))
            return _Try(last.number + 1, better, found, is_final)

        largest = _LARGEST_STEP * jnp.maximum(jnp.abs(point[entry]), scale)
        # With a light tail, an elasticity is about the log of the value or more.
        step = jnp.where(scale < jnp.inf, largest, _LARGEST_STEP) / jnp.maximum(_LARGEST_STEP * -centre / _CHANGE, 1.0)
        is_flat = ~jnp.isfinite(point[entry]) | ~jnp.isfinite(centre)
        first = _Try(jnp.int32(0), step, jnp.where(jnp.isnan(centre), jnp.nan, 0.0), is_flat)
        return lax.while_loop(lambda last: ~last.is_final & (last.number < _MOST_TRIES), attempt, first).slope

    return lax.map(lambda pair: slope(*pair), (entries, scales))


def _within_range(is_in_range: Callable[[Array], Array], step: Array) -> tuple[Array, Array]:
    """The step, halved until it is well clear of any end of the range, and its two multiples."""
    steps = step / 2.0 ** np.arange(12)
    shifts = 4 * _SIDES[:, None, :] * steps[None, :, None]
    is_clear = jax.vmap(is_in_range)(shifts.ravel()).reshape(shifts.shape).all(-1)
    sides, halvings = jnp.divmod(jnp.argmax(is_clear), len(steps))
    return steps[halvings], jnp.asarray(_SIDES)[sides]
