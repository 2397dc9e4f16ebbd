"""log E e^(θA) for the work A that a stream brings in a window of time. Over θ · time it is the effective bandwidth."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxq.asymptotics.terms.levy import excess_growth
from jaxq.errors import InputError
from jaxq.model import Constant, Distribution, Exponential, Flows, Levy, Markov, OnOff, Registry, SemiMarkov, Traffic
from jaxq.numerics.special import log_difference, log_sum
from jaxq.numerics.tracing import Real

_CELLS = 160
_LARGEST_EXPONENT = 300.0
_SQUARINGS = 44
# Abate and Whitt's inversion: the damping, and the weights with which Euler's method sums the alternating series.
_DAMPING = 10.0
_EULER = np.append(np.ones(14), np.cumsum([math.comb(10, k) for k in range(10)])[::-1] / 2**10)


class Cumulant(NamedTuple):
    """The cumulant as a function of θ, and the largest θ for which it may be asked."""

    cumulant: Callable[[Array], Array]
    most_tilt: Real


window = Registry[Cumulant]("traffic", "no formula covers {}", "Use estimate, which replays a Trace exactly")


@window.register(Constant, Levy)
def _levy(part: Traffic, time: Array) -> Cumulant:
    growth = excess_growth(part)
    return Cumulant(lambda theta: time * (growth(theta) + theta * part.mean_rate), jnp.inf)


@window.register(Flows)
def _flows(flows: Flows, time: Array) -> Cumulant:
    """With a = θ · rate and ρ flows on average: aρT + a²ρ ∫ (T − x) e^(ax) P(durationᵉ > x) dx up to T."""
    edges = _grid(flows.duration, time)
    points = ((edges[1:] + edges[:-1])[:, None] + jnp.diff(edges)[:, None] * np.array([[-1, 1]]) / 3**0.5).ravel() / 2
    log_weights = jnp.log(jnp.repeat(jnp.diff(edges) / 2, 2) * (time - points)) + flows.duration.log_excess_survival(
        points
    )

    def cumulant(theta: Array) -> Array:
        a = theta * flows.rate
        integral = jnp.exp(jnp.minimum(log_weights + a * points, _LARGEST_EXPONENT)).sum()
        return flows._mean_active * a * (time + a * integral)

    return Cumulant(cumulant, jnp.inf)


@window.register(OnOff)
def _on_off(sources: OnOff, time: Array) -> Cumulant:
    """A source either keeps its phase all through the window, or is like one whose periods are capped at it.

    The capped source's E e^(θA) has a Laplace transform in the length of the window, which is inverted numerically.
    """
    if isinstance(sources.on, Exponential) and isinstance(sources.off, Exponential):
        return _two_states(sources, time)
    frequencies = (jnp.arange(len(_EULER)) + 0.5) * np.pi / time
    on, off = (_capped(law, time, frequencies) for law in (sources.on, sources.off))
    cycle, p = on.mean + off.mean, sources.on_probability
    log_stays = jnp.stack(
        [jnp.log(p) + sources.on.log_excess_survival(time), jnp.log1p(-p) + sources.off.log_excess_survival(time)]
    )

    def cumulant(theta: Array) -> Array:
        a = theta * sources.rate
        shift = _growth(*lax.stop_gradient((on, off, a))) + _DAMPING / time
        s = shift + 1j * frequencies
        (_, on_gap), (off_transform, off_gap) = on.transform(shift - a), off.transform(shift)
        coupling = (a / (s * (s - a))) ** 2 * on_gap * off_gap / (off_gap + off_transform * on_gap)
        series = (off.mean / s + on.mean / (s - a) - coupling).imag @ (_EULER * (-1.0) ** np.arange(1, len(_EULER) + 1))
        share = cycle / (sources.on.mean + sources.off.mean)
        log_capped = shift * time + jnp.log(share * jnp.maximum(series / time / cycle, 1e-30))
        return sources.count * log_sum(jnp.stack([log_stays[0] + a * time, log_stays[1], log_capped]))

    return Cumulant(cumulant, _LARGEST_EXPONENT / (sources.rate * off.mean))


def _two_states(sources: OnOff, time: Array) -> Cumulant:
    """E e^(θA) is a weighted sum of two exponentials, whose rates are `spread` apart."""
    up, down = 1 / sources.off.mean, 1 / sources.on.mean

    def cumulant(theta: Array) -> Array:
        a = theta * sources.rate
        trace, spread = a - up - down, jnp.sqrt((a + up - down) ** 2 + 4 * up * down)
        larger = (spread + jnp.abs(trace)) / 2
        growth = jnp.where(trace > 0, larger, a * up / larger)
        lesser_weight = (growth - a * sources.on_probability) / spread
        return sources.count * (growth * time + jnp.log1p(lesser_weight * jnp.expm1(-spread * time)))

    return Cumulant(cumulant, _LARGEST_EXPONENT * up / sources.rate)


@window.register(Markov)
def _markov(source: Markov, time: Array) -> Cumulant:
    def cumulant(theta: Array) -> Array:
        matrix, taken_out = source._exponent_matrix(theta)
        if source._in_slots:
            return _log_power(source._phase_law, matrix, time) + taken_out * time
        steps = lax.stop_gradient(2 ** jnp.ceil(jnp.log2(1 + 8 * time * jnp.abs(matrix).sum(1).max())))
        step = identity = jnp.eye(len(matrix))
        for order in range(8, 0, -1):
            step = identity + step @ matrix * (time / steps / order)
        return _log_power(source._phase_law, step, jnp.round(steps))

    return Cumulant(cumulant, source._most_tilt if source._in_slots else jnp.inf)


class _Atoms(NamedTuple):
    """A law on points, and 1 − e^(−iωx) for each frequency and point."""

    points: Array
    log_masses: Array
    turns: Array

    @property
    def mean(self) -> Array:
        return jnp.exp(self.log_masses) @ self.points

    def transform(self, real: Array) -> tuple[Array, Array]:
        """E e^(−sX) and 1 less that, each to full precision, at s = real + iω."""
        exponent = -real * self.points
        tilted = jnp.exp(self.log_masses + exponent)
        gaps = jnp.where(
            exponent < 1,
            -jnp.exp(self.log_masses) * jnp.expm1(jnp.minimum(exponent, 1)),
            jnp.exp(self.log_masses) - tilted,
        )
        turned = lax.complex(*(self.turns @ tilted))
        return tilted.sum() - turned, gaps.sum() + turned


def _grid(law: Distribution, time: Array) -> Array:
    """From 0 to `time`: geometric below the mean, and ever finer towards the end, where a tilt puts its weight."""
    octaves = jnp.log(30 + 30 * time / law.mean)
    return jnp.append(0.0, time * jnp.exp(-octaves * jnp.linspace(1, 0, _CELLS) ** 2))


def _capped(law: Distribution, time: Array, frequencies: Array) -> _Atoms:
    """min(X, time), spread onto the grid with its mean kept."""
    points = _grid(law, time)
    log_excess = jnp.maximum(law.log_excess_survival(points), -1e30)
    log_survival = log_difference(log_excess[:-1], log_excess[1:]) + jnp.log(law.mean / jnp.diff(points))
    log_survival = jnp.concatenate([jnp.zeros(1), jnp.clip(log_survival, -1e30, 0.0), jnp.full(1, -2e30)])
    log_masses = jnp.maximum(log_difference(log_survival[:-1], log_survival[1:]), -1e30)
    angles = frequencies[:, None] * points[None]
    return _Atoms(points, jax.nn.log_softmax(log_masses), jnp.stack([2 * jnp.sin(angles / 2) ** 2, jnp.sin(angles)]))


def _growth(on: _Atoms, off: _Atoms, a: Array) -> Array:
    """The κ at which E e^((a − κ) · on) · E e^(−κ · off) = 1. Newton's steps rise to it from the mean rate."""

    def log_cycle(kappa: Array) -> Array:
        return jax.nn.logsumexp(on.log_masses + (a - kappa) * on.points) + jax.nn.logsumexp(
            off.log_masses - kappa * off.points
        )

    def improve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        value, slope = jax.value_and_grad(log_cycle)(carry[0])
        return carry[0] - value / slope, -value / slope

    first = a * on.mean / (on.mean + off.mean)
    return lax.while_loop(lambda carry: carry[1] > 0.1 / on.points[-1] + 1e-12 * a, improve, (first, jnp.inf * a))[0]


def _log_power(law: Array, matrix: Array, power: Array) -> Array:
    """log (law · matrix^power · 1) by repeated squaring. Between whole powers it is a straight line."""

    def square(carry: Any, bit: Array) -> tuple[Any, None]:
        row, log_row, squared, log_squared = carry
        moved, twice = row @ squared + 1e-300, squared @ squared
        row = jnp.where(bit, moved / moved.sum(), row)
        log_row = log_row + jnp.where(bit, log_squared + jnp.log(moved.sum()), 0.0)
        size = lax.stop_gradient(twice.max()) + 1e-300
        return (row, log_row, twice / size, 2 * log_squared + jnp.log(size)), None

    bits = (lax.stop_gradient(power).astype(int) >> jnp.arange(_SQUARINGS)) % 2 == 1
    (row, log_row, _, _), _ = lax.scan(square, (law, jnp.zeros(()), matrix, jnp.zeros(())), bits)
    return log_row + (power - jnp.floor(power)) * jnp.log((row @ matrix).sum() + 1e-300)


@window.register(SemiMarkov)
def _semi_markov(source: SemiMarkov, time: Array) -> Cumulant:
    raise InputError("method", f"{type(source).__name__} has no cumulant", 'Use "smooth"')
