"""Formulas for Lévy input: one large jump under heavy tails, and Cramér's tilt under light ones."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxq.asymptotics.terms.cramer import ROUGH_CELLS, on_grid
from jaxq.errors import InputError
from jaxq.model import Traffic
from jaxq.numerics.compiling import compiled
from jaxq.numerics.special import rising_root
from jaxq.numerics.tracing import Real

Curve = Callable[[Array], Array]


def excess_growth(traffic: Traffic, cap: Real | None = None) -> Curve:
    """θ ↦ log E e^(θ · work) − θ · mean work, in a unit of time, for the Lévy part with its jumps held to `cap`."""
    levy = traffic._levy
    grids = [on_grid(own.size) if cap is None else on_grid(own.size, cap, ROUGH_CELLS) for own in levy.jumps]
    variance = levy.variance
    if cap is not None:
        variance += sum(
            own.intensity(1) * own.alpha / (2 - own.alpha) * cap ** (2 - own.alpha) for own in levy.power_jumps
        )

    def growth(theta: Array) -> Array:
        total = variance * theta**2 / 2
        for jumps, grid in zip(levy.jumps, grids, strict=True):
            total += jumps.rate * (grid.mgf(theta) - 1) - theta * jumps.mean_rate
        for own in levy.power_jumps:
            total += own.intensity(-1) * jnp.exp(gammaln(2 - own.alpha)) / (own.alpha - 1) * theta**own.alpha
        return total

    return growth


def tilt_scale(traffic: Traffic, headroom: Real) -> Array:
    """A first guess at any θ that matters."""
    guesses = [1 / part.size.mean for part in traffic._levy.jumps]
    guesses += [(headroom / part.scale**part.alpha) ** (1 / (part.alpha - 1)) for part in traffic._levy.power_jumps]
    return jnp.asarray(guesses[0] if guesses else headroom / traffic._levy.variance)


def cramer_root(growth: Curve, headroom: Real, guess: Array) -> Array:
    return rising_root(lambda theta: growth(theta) / theta - headroom, guess)


def tilt_for_rate(growth: Curve, rate: Real, guess: Array) -> Array:
    """The θ under which the input runs at `rate` above its mean."""
    # The slope is at least the chord, which still shows where `growth` is held down against overflow.
    return rising_root(lambda theta: jnp.maximum(jax.grad(growth)(theta), growth(theta) / theta) - rate, guess)


@compiled
def largest_of_many(traffic: Traffic, level: Real) -> Real:
    return level / 2 + 2 * sum(part.size.mean for part in traffic._levy.jumps) + 1e-30


def log_many_jumps(traffic: Traffic, headroom: Real, level: Real, gap: Real | None, horizon: Real | None) -> Array:
    """Chernoff's bound on a rise to `level` with no jump over half of it, by the `horizon`, behind a `gap`."""
    growth = excess_growth(traffic, largest_of_many(traffic, level))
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
    if traffic._modulated or (traffic._levy.jumps_down and traffic._levy.jumps):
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
    jumps_up = bool(traffic._levy.jumps)
    return theta, jnp.log(headroom / (jax.grad(growth)(theta) - headroom)) * jumps_up
