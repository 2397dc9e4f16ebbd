"""Solves a formula for a size, with optax."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.asymptotics.smooth import log_smooth
from jaxq.asymptotics.surrogate import SURROGATES, surrogate_for
from jaxq.dimensioning.problem.axis import Axis, Bracket
from jaxq.numerics.compiling import compiled
from jaxq.numerics.looping import until_done
from jaxq.numerics.tracing import Real, numbers_for

# After this many steps every other one is a bisection, so the search always ends.
_PATIENCE = 16
_CLOSE = 1e-5
# A slope by a difference over this step is right to a few digits, which is all that Newton's method needs.
_STEP = 1e-5
# Where a formula is exactly 0 its log is held here, so that differences of logs stay finite.
LEAST_LOG = -1e9


class _Trial(NamedTuple):
    log_size: Array
    bracket: Bracket
    steps: Array
    is_done: Array


def _log_value(axis: Axis, log_size: Real) -> Array:
    return jnp.maximum(SURROGATES[axis.surrogate](*axis.at(jnp.exp(log_size))), LEAST_LOG)


def log_formula(axis: Axis, log_size: float) -> tuple[float, float]:
    """The log of the axis's formula, and its slope in the log of the size."""
    # Jobs of a fixed size put steps in the formula, and a difference across one is no slope.
    is_smooth = axis.surrogate == "smooth" and axis.setup.queue._traffic._modulated
    if not (is_smooth and axis.variable.kind in ("capacity", "buffer")):
        value, slope = map(float, _with_slope(axis, log_size))
        return value, slope
    # Every estimate needs this formula too. Its derivative would take longer to compile than a whole search to run.
    value, below = (max(float(log_smooth(*axis.at(math.exp(at)))), LEAST_LOG) for at in (log_size, log_size - _STEP))
    return value, (value - below) / _STEP


@compiled
def _with_slope(axis: Axis, log_size: Real) -> tuple[Array, Array]:
    return jax.jvp(lambda at: _log_value(axis, at), (jnp.asarray(log_size),), (jnp.ones_like(log_size),))


def with_best_surrogate(axis: Axis, bracket: Bracket) -> Axis:
    """The axis with the formula that suits the queue near its target."""
    log_size = solve_formula(axis, math.log(axis.target), bracket, close=1e-3)
    return dataclasses.replace(axis, surrogate=surrogate_for(*axis.at(math.exp(log_size))))


def solve_formula(
    axis: Axis, log_target: float, bracket: Bracket, start: float = math.nan, close: float = _CLOSE
) -> float:
    """The log of the size at which the formula meets `log_target`, or the nearer end of the bracket.

    The loop runs in Python, so that a search compiles its formula only once.
    """
    # NumPy's floats would compile apart from Python's.
    trial = _first_trial(float(bracket.low), float(bracket.high), float(start))
    while not trial.is_done:
        trial = _next_trial(trial, *log_formula(axis, float(trial.log_size)), float(log_target), close)
    return float(trial.log_size)


def traced_solution(axis: Axis, bracket: Bracket, start: Real = math.nan, close: float = _CLOSE) -> Array:
    """`solve_formula` for the axis's target, under `jit`, `vmap` and `grad`. It is right to about `close`."""
    fixed, ends = lax.stop_gradient((axis, bracket))

    def step(axis: Axis, trial: _Trial) -> _Trial:
        return _next_trial(trial, *_with_slope(axis, trial.log_size), jnp.log(axis.target), close)

    def solve(_: object, start: Array) -> Array:
        return until_done(step, lambda trial: trial.is_done, fixed, _first_trial(*ends, start)).log_size

    def divide(slope_times: object, change: Array) -> Array:
        slope = slope_times(jnp.ones_like(change))  # type: ignore[operator]
        return change * jnp.where(slope < 0, 1 / jnp.where(slope < 0, slope, -1.0), 0.0)

    start = jnp.asarray(start, float)
    root = lax.custom_root(lambda at: _log_value(axis, at) - jnp.log(axis.target), start, solve, divide)
    near = 2 * _above_rounding(close, root)
    return jnp.where(root > ends.high - near, bracket.high, jnp.where(root < ends.low + near, bracket.low, root))


def _first_trial(low: Real, high: Real, start: Real) -> _Trial:
    numbers = numbers_for((low, high, start))
    log_size = numbers.where((low < start) & (start < high), start, (low + high) / 2)
    # A weak type would not outlast the next trial, which would compile again for what it returns.
    log_size, low, high = (own + numbers.zeros(log_size.shape, log_size.dtype) for own in (log_size, low, high))
    return _Trial(log_size, Bracket(low, high), numbers.zeros((), np.int32), numbers.zeros((), bool))


@compiled
def _next_trial(trial: _Trial, value: Array, slope: Array, log_target: Real, close: Real) -> _Trial:
    """Polyak's step on |log formula − log target| is Newton's.

    The formula has plateaus between its critical rates, so a step that leaves the bracket is replaced by bisection.
    """
    import optax

    optimiser = optax.polyak_sgd(max_learning_rate=1e30, eps=1e-30)
    log_size, gap = trial.log_size, value - log_target
    low, high = jnp.where(gap <= 0, trial.bracket.low, log_size), jnp.where(gap <= 0, log_size, trial.bracket.high)
    update, _ = optimiser.update(jnp.sign(gap) * slope, optimiser.init(log_size), log_size, value=jnp.abs(gap))
    moved, close = optax.apply_updates(log_size, update), _above_rounding(close, log_size)
    # Far into an exponential tail Newton's steps are safe but short, so there too bisection is faster.
    is_safe = (low <= moved) & (moved <= high) & (jnp.abs(gap) < 100) & (slope < -1e-9)
    is_safe &= (trial.steps < _PATIENCE) | (trial.steps % 2 == 0)
    # Newton's error is about the square of its last step.
    is_done = (is_safe & (jnp.maximum(jnp.abs(gap), 10 * jnp.abs(update)) ** 2 < 10 * close)) | ~(high - low >= close)
    log_size = jnp.where(is_safe, moved, jnp.where(is_done, high, (low + high) / 2))
    return _Trial(log_size, Bracket(low, high), trial.steps + 1, is_done)


def _above_rounding(close: Real, log_size: Array) -> Array:
    return close + 2 * jnp.finfo(log_size.dtype).eps * jnp.abs(log_size)
