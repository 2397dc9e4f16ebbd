"""Ways to overflow in which Markov sources run above their mean beside the long bursts.

Under the tilt θ a source sends at Λ′(θ). Keeping that up for a time T has a probability of about
exp(−T · (θΛ′(θ) − Λ(θ))).
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.asymptotics.combinations import combinations
from jaxq.asymptotics.ways import Ways, ways_among, ways_to_fill
from jaxq.model.base import Real
from jaxq.model.bursts import Bursts, burst_classes
from jaxq.model.compiling import compiled
from jaxq.model.markov import Markov, markov_sources
from jaxq.model.special import log_difference
from jaxq.model.traffic import Traffic

_TILTS = 32


def all_ways(traffic: Traffic, headroom: Real, level: Real) -> Ways:
    """The terms of the smooth formula."""
    classes, sources = burst_classes(traffic), markov_sources(traffic)
    if not sources:
        return ways_to_fill(classes, headroom, level, minimal=False)
    return _leaning_ways(classes, sources, headroom, level)


@compiled
def _leaning_ways(classes: tuple[Bursts, ...], sources: tuple[Markov, ...], headroom: Real, level: Real) -> Ways:
    most = jnp.stack([source._most_tilt for source in sources])
    theta = jnp.append(0.0, jnp.geomspace(0.1 / (level + 100 / most.min()), most.max() / 3, _TILTS - 1))
    lift, cost, start_cost = jnp.stack([_lean(own, jnp.minimum(theta, own._most_tilt)) for own in sources]).sum(0)
    listed = combinations(classes, headroom, level, minimal=False)
    ways = jax.vmap(lambda lift: ways_among(listed, classes, headroom - lift, level, minimal=False))(lift)

    def log_chance(cost: Array, start_cost: Array) -> Array:
        return -cost[:, None] * level / ways.excess - start_cost[:, None]

    next_up = log_chance(jnp.roll(cost, -1), jnp.roll(start_cost, -1)).at[-1].set(-jnp.inf)
    log_probability = ways.log_probability + log_difference(log_chance(cost, start_cost), next_up)
    return Ways(
        long=ways.long.reshape(ways.excess.size, len(classes)),
        excess=ways.excess.ravel(),
        log_probability=log_probability.ravel(),
        theta=jnp.repeat(theta, ways.excess.shape[1]),
        is_critical=ways.is_critical[0],
    )


def _lean(source: Markov, theta: Array) -> Array:
    """For each tilt: the rise in the mean rate, and its cost per unit time and at the start."""

    def climb(guess: Array, theta: Array) -> tuple[Array, Array]:
        _, log_vector, rate, cost = source._leaning(theta, guess)
        return log_vector, jnp.stack([rate, cost])

    rate, cost = lax.scan(climb, jnp.zeros(len(source._moves)), theta)[1].T
    return jnp.stack([rate - source.mean_rate, cost, cost * source._burst_time])
