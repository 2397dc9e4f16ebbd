"""Special functions in logs, with finite values and gradients far beyond where the plain ones underflow."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special

from jaxq.numerics.compiling import compiled
from jaxq.numerics.tracing import Real

_FRACTION_DEPTH = 30
_FEW_TERMS = 17


def safe_log(x: Real) -> Array:
    """log x, and −inf with a zero gradient where x ≤ 0."""
    positive = jnp.asarray(x) > 0
    return jnp.where(positive, jnp.log(jnp.where(positive, x, 1.0)), -jnp.inf)


def rising_root(curve: Callable[[Array], Array], guess: Array, log_range: float = 40.0) -> Array:
    """The x > 0 at which `curve` turns positive, within a factor of e^log_range of `guess`."""

    def halve(centre: Array, stride: Array) -> tuple[Array, None]:
        return centre + jnp.where(lax.stop_gradient(curve(jnp.exp(centre))) < 0, stride, -stride), None

    strides = log_range / 2 ** jnp.arange(1.0, 50.0)
    root = jnp.exp(lax.scan(halve, lax.stop_gradient(jnp.clip(jnp.log(guess), -200, 200)), strides)[0])
    # One Newton step that moves nothing gives the root its derivatives.
    value, slope = jax.value_and_grad(curve)(root)
    slope = lax.stop_gradient(slope)
    return root - (value - lax.stop_gradient(value)) / jnp.where(slope > 0, slope, jnp.inf)


def log_sum(terms: Array, axis: int = 0, weights: Real = 1.0) -> Array:
    """log Σ weights · exp(terms), with a zero gradient where every term is −inf."""
    top = lax.stop_gradient(terms).max(axis, keepdims=True)
    shift, is_empty = jnp.where(jnp.isfinite(top), top, 0.0), top == -jnp.inf
    total = (weights * jnp.exp(jnp.where(is_empty, 0.0, terms - shift))).sum(axis, keepdims=True)
    return jnp.where(is_empty, -jnp.inf, jnp.log(total) + shift).squeeze(axis)


def short_log_sum(terms: Array, weights: Array) -> Array:
    """`log_sum` of a flat array. A few terms are added one by one, which under `vmap` runs along the vectors."""
    if len(terms) > _FEW_TERMS:
        return log_sum(terms, weights=weights)
    top = lax.stop_gradient(functools.reduce(jnp.maximum, list(terms)))
    shift, is_empty = jnp.where(jnp.isfinite(top), top, 0.0), top == -jnp.inf
    pairs = zip(list(terms), list(weights), strict=True)
    total = sum(weight * jnp.exp(jnp.where(is_empty, 0.0, term - shift)) for term, weight in pairs)
    return jnp.where(is_empty, -jnp.inf, jnp.log(total) + shift)


def log_gamma_tails(shape: Real, z: Array) -> tuple[Array, Array]:
    """log P(G > z) and log E(G − z)⁺ for a gamma variable G of unit scale."""
    switch = shape + 4 * jnp.sqrt(shape) + 4
    is_far = z > switch
    near, far = jnp.where(is_far | (z <= 0), shape, z), jnp.where(is_far, z, switch)

    survival = special.gammaincc(shape, near)
    stop_loss = (shape - near) * survival + jnp.exp(shape * jnp.log(near) - near - special.gammaln(shape))

    # Legendre's continued fraction. Its remainder gives the mean overshoot, 1 − rest, with no cancellation.
    def deepen(rest: Array, n: Array) -> tuple[Array, None]:
        return n * (n - shape) / (far + 2 * n + 1 - shape - rest), None

    rest, _ = jax.lax.scan(deepen, jnp.zeros_like(far), jnp.arange(_FRACTION_DEPTH, 0, -1, dtype=far.dtype))
    log_far = shape * jnp.log(far) - far - special.gammaln(shape) - jnp.log(far + 1 - shape - rest)
    return (
        jnp.where(is_far, log_far, jnp.where(z > 0, jnp.log(survival), 0.0)),
        jnp.where(is_far, log_far + jnp.log1p(-rest), jnp.log(jnp.where(z > 0, stop_loss, shape))),
    )


def log_mills_ratio(z: Array) -> Array:
    """log of P(Z > z) / density(z) for a standard normal Z."""
    switch = 4.0
    near, far = jnp.where(z > switch, switch, z), jnp.where(z > switch, z, switch)

    def deepen(rest: Array, n: Array) -> tuple[Array, None]:
        return n / (far + rest), None

    rest, _ = jax.lax.scan(deepen, jnp.zeros_like(far), jnp.arange(_FRACTION_DEPTH, 0, -1, dtype=far.dtype))
    direct = special.log_ndtr(-near) + near**2 / 2 + jnp.log(2 * jnp.pi) / 2
    return jnp.where(z > switch, -jnp.log(far + rest), direct)


@compiled
def log_hurwitz_zeta(s: Real, start: Real) -> Array:
    """log Σ (start + k)^−s over k ≥ 0, for s > 1 and start ≥ 1, by Euler–Maclaurin summation."""
    terms = 12
    end = start + terms
    tail, rising = end / (s - 1) + 0.5, s / end
    for order, coefficient in enumerate((1 / 12, -1 / 720, 1 / 30240, -1 / 1209600, 1 / 47900160)):
        tail += coefficient * rising
        rising *= (s + 2 * order + 1) / end * (s + 2 * order + 2) / end
    head = jax.vmap(lambda k: jnp.exp(-s * jnp.log1p(k / start)))(jnp.arange(float(terms))).sum(0)
    return jnp.log(head + tail * jnp.exp(-s * jnp.log1p(terms / start))) - s * jnp.log(start)


def log_difference(larger: Array, smaller: Array) -> Array:
    """log (e^larger − e^smaller), and −inf where that is not positive."""
    is_positive = larger > smaller
    gap = jnp.where(is_positive, smaller - jnp.where(is_positive, larger, 0.0), -1.0)
    return jnp.where(is_positive, larger + jnp.log(-jnp.expm1(gap)), -jnp.inf)


def log1p_ratio(x: Array) -> Array:
    """log(1 + x) / x, with its value and its slope right at 0 too."""
    return _ratio(jnp.log1p, x, [1 / 5, -1 / 4, 1 / 3, -1 / 2, 1])


def expm1_ratio(x: Array) -> Array:
    """(eˣ − 1) / x, likewise."""
    return _ratio(jnp.expm1, x, [1 / 120, 1 / 24, 1 / 6, 1 / 2, 1])


def _ratio(function: Callable[[Array], Array], x: Array, series: list[Any]) -> Array:
    """The series serves wherever its next term is below the rounding."""
    is_small = jnp.abs(x) < jnp.finfo(jnp.result_type(x, 1.0)).eps ** 0.2
    small, large = jnp.where(is_small, x, 0.0), jnp.where(is_small, 1.0, x)
    return jnp.where(is_small, functools.reduce(lambda own, term: own * small + term, series), function(large) / large)


def log_odds(log_chance: Array) -> Array:
    """log (p / (1 − p)), held finite at p = 1."""
    return log_chance - jnp.log(1e-9 - jnp.expm1(jnp.minimum(log_chance, 0.0)))
