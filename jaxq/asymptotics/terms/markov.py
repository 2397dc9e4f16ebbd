"""Overflow modes in which Markov sources run above their mean beside the long bursts.

Under the tilt θ a source sends at Λ′(θ). Keeping that up for a time T has a probability of about
exp(−T · (θΛ′(θ) − Λ(θ))).
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.asymptotics.terms.combinations import combinations
from jaxq.asymptotics.terms.modes import Modes, modes_among, overflow_modes
from jaxq.model import Bursts, Markov, Traffic
from jaxq.numerics.compiling import compiled
from jaxq.numerics.special import log_difference
from jaxq.numerics.tracing import Real

_TILTS = 32


def all_modes(traffic: Traffic, headroom: Real, level: Real) -> Modes:
    """The terms of the smooth formula."""
    classes, sources = traffic._bursts, traffic._chains
    if not sources:
        return overflow_modes(classes, headroom, level, minimal=False)
    return _tilted_modes(classes, sources, headroom, level)


@compiled
def _tilted_modes(classes: tuple[Bursts, ...], sources: tuple[Markov, ...], headroom: Real, level: Real) -> Modes:
    most = jnp.stack([source._most_tilt for source in sources])
    theta = jnp.append(0.0, jnp.geomspace(0.1 / (level + 100 / most.min()), most.max() / 3, _TILTS - 1))
    lift, cost, start_cost = jnp.stack([_tilt_costs(own, jnp.minimum(theta, own._most_tilt)) for own in sources]).sum(0)
    listed = combinations(classes, headroom, level, minimal=False)
    modes = jax.vmap(lambda lift: modes_among(listed, classes, headroom - lift, level, minimal=False))(lift)

    def log_chance(cost: Array, start_cost: Array) -> Array:
        return -cost[:, None] * level / modes.excess - start_cost[:, None]

    next_up = log_chance(jnp.roll(cost, -1), jnp.roll(start_cost, -1)).at[-1].set(-jnp.inf)
    log_probability = modes.log_probability + log_difference(log_chance(cost, start_cost), next_up)
    return Modes(
        long=modes.long.reshape(modes.excess.size, len(classes)),
        excess=modes.excess.ravel(),
        log_probability=log_probability.ravel(),
        theta=jnp.repeat(theta, modes.excess.shape[1]),
        is_critical=modes.is_critical[0],
    )


def _tilt_costs(source: Markov, theta: Array) -> Array:
    """For each tilt: the rise in the mean rate, and its cost per unit time and at the start."""

    def next_tilt(guess: Array, theta: Array) -> tuple[Array, Array]:
        _, log_vector, rate, cost = source._rate_function(theta, guess)
        return log_vector, jnp.stack([rate, cost])

    rate, cost = lax.scan(next_tilt, jnp.zeros(len(source._moves)), theta)[1].T
    return jnp.stack([rate - source.mean_rate, cost, cost * source._burst_time])
