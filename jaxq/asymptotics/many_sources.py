"""The many-sources formula: Bahadur and Rao's estimate of P(work in T > level + capacity · T), at its likeliest T."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.asymptotics.evaluation import at_each_level
from jaxq.asymptotics.terms.cumulants import window
from jaxq.errors import InputError
from jaxq.model import Measure, Queue
from jaxq.numerics.compiling import compiled
from jaxq.numerics.precision import in_double_precision
from jaxq.numerics.special import log_sum, safe_log
from jaxq.numerics.tracing import Real

_SCALES = 16
_STEP = 1e-3
_TILT_RANGE = 16.0


class _Weights(NamedTuple):
    """What is asked for is P(overflow) times (`of_full` + `of_loss` · the rate of overflow)."""

    of_full: Real
    of_loss: Real


def has_many_sources_formula(queue: Queue) -> bool:
    traffic = queue._traffic
    has_cumulant = not (traffic._levy.may_be_heavy or traffic._levy.power_jumps)
    is_covered = has_cumulant and not any(bursts._is_stand_in for bursts in traffic._bursts)
    return len(queue._capacities) == 1 and bool(traffic._modulated) and is_covered


def log_many_sources(queue: Queue, measure: Measure) -> Array:
    """In the shape of the measure's level. A finite buffer's tail is taken to be that of an infinite one."""
    if not has_many_sources_formula(queue) or measure._has_horizon:
        raise InputError(
            "method",
            "many_sources is for the steady state of a link with on/off sources, flows or Markov traffic, and with no "
            "heavy-tailed or stable jumps",
            'Use "large_buffer" or "smooth"',
        )
    levels = jnp.asarray(measure._level(queue), float)
    if measure._is_loss:
        lost = [_log_overflow(queue, levels, _Weights(0.0, 1.0)), safe_log(queue.mean_rate - queue.capacity)]
        return log_sum(jnp.stack(lost)) - jnp.log(measure._unit(queue))
    if not measure._is_strict:
        return jnp.where(levels <= 0, 0.0, _log_overflow(queue, jnp.maximum(levels, 0.0), _Weights(1.0, 0.0)))
    tail = at_each_level(log_many_sources_tail, queue, levels)
    return jnp.where(levels >= queue.buffer, -jnp.inf, jnp.minimum(tail, 0.0))


def log_many_sources_tail(queue: Queue, level: Real) -> Array:
    """Work that a buffer of this size would have lost stays above the level until the headroom has drained it."""
    return _log_overflow(queue, jnp.asarray(level, float), _Weights(1.0, 1 / _headroom(queue)))


def _log_overflow(queue: Queue, level: Array, weights: _Weights) -> Array:
    return _at_likeliest_scale(*jax.tree.map(lambda leaf: jnp.asarray(leaf, float), (queue, level, weights)))


@compiled
@in_double_precision
def _at_likeliest_scale(queue: Queue, level: Array, weights: _Weights) -> Array:
    """Two rounds on a grid, then a parabola. At a maximum the time scale's own derivative drops out."""
    fixed = lax.stop_gradient((queue, level, weights))

    def zoom(grid: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        centre, step = grid
        points = centre + step * (jnp.arange(_SCALES) - (_SCALES - 1) / 2)
        values = jax.vmap(lambda point: _at_scale(*fixed, point))(points)
        # `argmax` cannot be lowered in 64 bits from within a 32-bit trace.
        best = jnp.clip(jnp.where(values == values.max(), jnp.arange(_SCALES), 0).max(), 1, _SCALES - 2)
        below, at, above = lax.dynamic_slice(values, (best - 1,), (3,))
        shift = jnp.clip((above - below) / 2 / jnp.maximum(2 * at - below - above, 1e-12), -1, 1)
        return (points[best], 2 * step / (_SCALES - 2)), points[best] + step * shift

    parts = fixed[0]._traffic._modulated
    time = jnp.stack([part._burst_time for part in parts]).min()
    work = jnp.stack([part._burst_work for part in parts]).min()
    typical = time / 10 + fixed[1] / (_headroom(fixed[0]) + work**2 / time / (fixed[1] + work))
    _, (_, best) = lax.scan(zoom, (jnp.log(typical), jnp.ones(())), length=2)
    return jnp.where(queue._stays_empty(), -jnp.inf, _at_scale(queue, level, weights, best))


def _at_scale(queue: Queue, level: Array, weights: _Weights, log_spare_time: Array) -> Array:
    """The time scale is the least in which the level can be reached, and some spare time."""
    headroom, peak = _headroom(queue), queue._traffic.peak_rate
    fastest = jnp.where(peak > queue.mean_rate + headroom, jnp.minimum(peak, 1e100) - queue.mean_rate - headroom, 1.0)
    time = level / fastest + queue._in_steps + jnp.exp(log_spare_time)
    windows, excess = [window(part, time) for part in queue._traffic.parts], level + headroom * time
    highest = jnp.log(jnp.stack([1e4 / excess, *(own.most_tilt for own in windows)]).min())

    def improve(carry: tuple[Array, Array], is_newton: Array) -> tuple[tuple[Array, Array], Array]:
        """Bisection for the best θ, then Newton's steps, which also give it its derivatives."""
        log_theta, stride = carry
        theta = jnp.exp(log_theta) * (1 + _STEP * jnp.array([-1, 0, 1]))
        cumulant = jax.vmap(lambda theta: sum(own.cumulant(theta) for own in windows))(theta)
        below, at, above = cumulant - theta * (excess + queue.mean_rate * time)
        slope, curvature = (above - below) / (2 * _STEP), jnp.maximum((above - 2 * at + below) / _STEP**2, 1e-6)
        # The exponent is convex and starts at 0, so above 0 it is rising, even where it is held down against overflow.
        is_falling = (slope < 0) & (at < 0)
        step = jnp.where(is_newton, jnp.clip(-slope / curvature, -0.03, 0.03), jnp.where(is_falling, stride, -stride))
        weight = weights.of_full + weights.of_loss * (level + 1 / theta[1]) / time
        # The 1 under the root keeps the estimate below Chernoff's bound where the normal approximation fails.
        log_value = jnp.minimum(at, 0.0) - jnp.log1p(2 * jnp.pi * curvature) / 2 + jnp.log(weight)
        return (jnp.minimum(log_theta + step, highest), stride / 2), log_value

    first = lax.stop_gradient((highest - _TILT_RANGE / 2, jnp.asarray(_TILT_RANGE / 4)))
    return lax.scan(improve, first, jnp.arange(12) >= 9)[1][-1]


def _headroom(queue: Queue) -> Array:
    """An overloaded link counts as one that is just stable."""
    return jnp.maximum(queue.capacity - queue.mean_rate, 1e-6 * queue.mean_rate)
