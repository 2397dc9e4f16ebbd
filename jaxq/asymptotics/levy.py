"""Formulas for Lévy input: one large jump under heavy tails, and Cramér's tilt under light ones."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxq.asymptotics.cramer import ROUGH_CELLS, on_grid
from jaxq.errors import InputError
from jaxq.model.base import Real, is_known
from jaxq.model.compiling import compiled
from jaxq.model.distribution import TailKind
from jaxq.model.levy import CompoundPoisson, Stable, brownian_variance, fluid_parts, levy_parts
from jaxq.model.special import log_sum, rising_root
from jaxq.model.traffic import Traffic, parts_of

Curve = Callable[[Array], Array]


def has_heavy_jumps(traffic: Traffic) -> bool:
    return any(part._tail_kind() >= TailKind.SUBEXPONENTIAL for part in levy_parts(traffic))


def log_jump_excess(traffic: Traffic, level: Any) -> Array:
    """log of the rate at which jumps bring work beyond the size `level`."""
    return log_sum(jnp.stack([part._log_jump_excess(level) for part in levy_parts(traffic)]))


def excess_growth(traffic: Traffic, cap: Real | None = None) -> Curve:
    """θ ↦ log E e^(θ · work) − θ · mean work, in a unit of time, for the Lévy parts with their jumps held to `cap`."""
    jumps = [
        (part, on_grid(part.size) if cap is None else on_grid(part.size, cap, ROUGH_CELLS))
        for part in parts_of(traffic, CompoundPoisson)
    ]
    stable, variance = parts_of(traffic, Stable), brownian_variance(traffic)
    if cap is not None:
        variance += sum(part._intensity(1) * part.alpha / (2 - part.alpha) * cap ** (2 - part.alpha) for part in stable)

    def growth(theta: Array) -> Array:
        total = variance * theta**2 / 2
        for part, grid in jumps:
            total += part.arrival_rate * (grid.mgf(theta) - 1) - theta * part.mean_rate
        for own in stable:
            total += own._intensity(-1) * jnp.exp(gammaln(2 - own.alpha)) / (own.alpha - 1) * theta**own.alpha
        return total

    return growth


def tilt_scale(traffic: Traffic, headroom: Real) -> Array:
    """A first guess at any θ that matters."""
    guesses = [1 / part.size.mean for part in parts_of(traffic, CompoundPoisson)]
    guesses += [(headroom / part.scale**part.alpha) ** (1 / (part.alpha - 1)) for part in parts_of(traffic, Stable)]
    return jnp.asarray(guesses[0] if guesses else headroom / brownian_variance(traffic))


def cramer_root(growth: Curve, headroom: Real, guess: Array) -> Array:
    return rising_root(lambda theta: growth(theta) / theta - headroom, guess)


def tilt_for_rate(growth: Curve, rate: Real, guess: Array) -> Array:
    """The θ under which the input runs at `rate` above its mean."""
    # The slope is at least the chord, which still shows where `growth` is held down against overflow.
    return rising_root(lambda theta: jnp.maximum(jax.grad(growth)(theta), growth(theta) / theta) - rate, guess)


@compiled
def log_many_jumps(traffic: Traffic, headroom: Real, level: Real, gap: Real | None, horizon: Real | None) -> Array:
    """Chernoff's bound on a rise to `level` with no jump over half of it, by the `horizon`, behind a `gap`."""
    sizes = sum(part.size.mean for part in parts_of(traffic, CompoundPoisson))
    growth = excess_growth(traffic, level / 2 + 2 * sizes + 1e-30)
    guess = tilt_scale(traffic, jnp.abs(headroom) + 1e-30)
    theta = jnp.where(headroom > 0, cramer_root(growth, jnp.abs(headroom), guess), 0.0)
    log_bound = -theta * level
    if horizon is not None:
        quick = tilt_for_rate(growth, jnp.maximum(headroom + level / horizon, 1e-30), guess)
        log_bound = jnp.where(quick > theta, horizon * (growth(quick) - quick * headroom) - quick * level, log_bound)
    if gap is not None:
        slow = tilt_for_rate(growth, headroom + gap, guess)
        log_bound = jnp.where(slow < theta, level / gap * (growth(slow) - slow * headroom) - slow * level, log_bound)
    return jnp.minimum(log_bound, 0.0)


def check_one_sided(traffic: Traffic) -> None:
    """Refuses light-tailed input that Cramér's formulas here do not cover."""
    falls = any(is_known(part.beta < 1) for part in parts_of(traffic, Stable))
    if fluid_parts(traffic) or (falls and parts_of(traffic, CompoundPoisson)):
        raise InputError(
            "traffic",
            "with light tails the formula is for Lévy input alone, whose jumps all go one way",
            'Use estimate, or method="smooth"',
        )


@compiled
def cramer_lundberg(traffic: Traffic, headroom: Real) -> tuple[Array, Array]:
    """θ and log C in P(Q > x) ~ C e^(−θx). With no jumps up, C is 1."""
    growth = excess_growth(traffic)
    theta = cramer_root(growth, headroom, tilt_scale(traffic, headroom))
    jumps_up = bool(parts_of(traffic, CompoundPoisson))
    return theta, jnp.log(headroom / (jax.grad(growth)(theta) - headroom)) * jumps_up
