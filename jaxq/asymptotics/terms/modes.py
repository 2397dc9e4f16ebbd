"""Large-buffer formulas for on/off sources (Jelenković and Momčilović, 2003), and their Poisson limit for flows."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxq.asymptotics.terms.combinations import (
    LOG_ZERO,
    Combinations,
    combinations,
    lifts,
    log_long_probabilities,
    log_no_others,
)
from jaxq.model import Bursts
from jaxq.numerics.compiling import compiled
from jaxq.numerics.special import log_sum, short_log_sum
from jaxq.numerics.tracing import Real

# A fill rate this small a share of the rates that it is the difference of is taken as 0.
CRITICAL = 1e-10
_FEW = 64


class Modes(NamedTuple):
    """The terms of a formula: each combination of long bursts, its rate of filling and its log probability.

    `theta` is the tilt of the Markov sources that goes with it.
    """

    long: Array
    excess: Array
    log_probability: Array
    theta: Array
    is_critical: Array

    def log_full(self) -> Array:
        return _without_stand_in(log_sum(self.log_probability))

    def log_loss_rate(self) -> Array:
        return _without_stand_in(short_log_sum(self.log_probability, self.excess))


@functools.partial(compiled, static=["minimal"])
def overflow_modes(classes: Sequence[Bursts], headroom: Real, level: Real, *, minimal: bool) -> Modes:
    """The modes in which `classes` raise the backlog to `level`, when the capacity is `headroom` above the mean input.

    With `minimal` these are the terms of Theorem 3.1, over the minimum overflow set (Definition 3.1). Without, they
    are every overflowing combination with its binomial probability: the same limit, but continuous in the capacity.
    """
    listed = combinations(classes, headroom, level, minimal=minimal)
    among = functools.partial(modes_among, classes=classes, headroom=headroom, level=level, minimal=minimal)
    if not classes or len(listed.long) > _FEW:
        return among(listed)
    # One at a time, so that under `vmap` the links lie along the vectors.
    modes = lax.map(among, jax.tree.map(lambda leaf: leaf[:, None], listed))
    return jax.tree.map(lambda leaf: leaf[:, 0] if leaf.ndim > 1 else leaf.any(), modes)


def modes_among(
    listed: Combinations, classes: Sequence[Bursts], headroom: Real, level: Real, *, minimal: bool
) -> Modes:
    if not classes:
        excess, zero = -jnp.asarray(headroom)[None], jnp.zeros(1)
        return Modes(
            jnp.zeros((1, 0)),
            jnp.where(excess > 0, excess, 1.0),
            jnp.where(excess > 0, zero, -jnp.inf),
            zero,
            jnp.array(False),
        )
    lift = lifts(classes)
    long, log_count = listed
    excess = long @ lift - headroom
    smallest_lift = jnp.where(long > 0, lift[None], jnp.inf).min(-1)
    rounding = CRITICAL * (jnp.abs(headroom) + sum(bursts.mean_rate for bursts in classes) + lift.max())
    is_whole = (long == jnp.round(long)).all(-1) & (log_count > -jnp.inf)
    is_critical = is_whole & ((jnp.abs(excess) <= rounding) | (jnp.abs(excess - smallest_lift) <= rounding))

    overflows = (excess > rounding) & (log_count > -jnp.inf)
    if minimal:
        overflows &= excess <= smallest_lift + rounding
    excess = jnp.where(overflows, excess, lift[0])
    log_long = log_long_probabilities(classes, level / excess)
    log_probability = jnp.where(overflows, log_count, 0.0) + (long * log_long).sum(-1)
    if not minimal:
        log_probability += log_no_others(classes, long, log_long)
    return Modes(long, excess, jnp.where(overflows, log_probability, -jnp.inf), 0 * excess, is_critical.any())


def _without_stand_in(log_value: Array) -> Array:
    return jnp.where(log_value < LOG_ZERO / 10, -jnp.inf, log_value)
