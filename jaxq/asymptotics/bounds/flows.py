"""Bounds on the tail of a queue of flows, in the limit of a high level (Liu, Nain, Towsley and Zhang, 1997).

The paper's flows have rate 1, so work is counted in units of their rate. G₁ is the excess law of their duration.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import poisson

from jaxq.asymptotics.evaluation import check_covered
from jaxq.errors import InputError
from jaxq.model import Distribution, Link, Measure, Mixture, TailKind
from jaxq.numerics.special import log_sum
from jaxq.numerics.tracing import Real, is_known

_TERMS = 4096


class _Pooled(NamedTuple):
    """One class of flows with the same sum, and the number of long flows that it takes to exceed the `headroom`."""

    duration: Distribution
    rate: Real
    active: Real
    headroom: Real
    needed: Array
    is_one_rate: Array


def tail_bounds(queue: Link, measure: Measure) -> tuple[Array, Array]:
    """Proposition 3.2 below, which is 0 but for power tails, and Proposition 4.1 above, for subexponential ones."""
    flows = _pooled(queue, measure)
    time = jnp.asarray(measure._level(queue)) / flows.rate
    high = (flows.active + flows.active / flows.headroom) * jnp.exp(flows.duration.log_excess_survival(time))
    high = jnp.where(flows.is_one_rate & flows.duration._is_heavy(), jnp.minimum(high, 1.0), 1.0)
    # The constant is E ⌊flows / needed⌋^needed, from (29). Terms that are left out only lower it.
    count = jnp.maximum(flows.needed, jnp.floor(flows.active + flows.needed) - _TERMS // 2) + jnp.arange(_TERMS)
    log_constant = log_sum(poisson.logpmf(count, flows.active) + flows.needed * jnp.log(count // flows.needed))
    log_low = log_constant + flows.needed * flows.duration.log_excess_survival(time / (flows.needed - flows.headroom))
    is_power = flows.duration.tail_kind() == TailKind.POWER
    return jnp.where(flows.is_one_rate & is_power, jnp.minimum(jnp.exp(log_low), high), 0.0), high


def exponent_bounds(queue: Link, measure: Measure) -> tuple[Array, Array]:
    """On the limit of log P(Q > x) / log G₁(x): (44) and Duffield's (3) below, and Proposition 3.1 above."""
    flows = _pooled(queue, measure)
    law, nu = flows.duration, flows.duration.hazard_exponent()
    if is_known(nu == jnp.inf):
        raise InputError("duration", "it has a largest value, so it gives no scale for an exponent", "Use estimate")
    duffield = flows.headroom - 1 / (law.tail_exponent() - 1) if law.tail_kind() == TailKind.POWER else 0.0
    low = jnp.where(law._is_heavy(), jnp.maximum(duffield, 1.0), 0.0)
    # By (39), the least m / (m − headroom)^ν over whole m ≥ needed. For ν ≥ 1 that is reached only as m grows.
    turn = flows.headroom / (1 - jnp.where(nu < 1, nu, 0.0))
    long = jnp.maximum(jnp.floor(turn) + jnp.arange(2), flows.needed)
    high = jnp.where(nu < 1, (long / (long - flows.headroom) ** nu).min(), jnp.where(nu == 1, 1.0, 0.0))
    return jnp.where(flows.is_one_rate, low, 0.0), jnp.where(flows.is_one_rate, high, jnp.inf)


def _pooled(queue: Link, measure: Measure) -> _Pooled:
    """The superposition rule of section 5."""
    if not measure._is_strict:
        raise InputError("measure", "the bounds for flows are on Tail and Delay", "Use estimate or asymptotic")
    check_covered(queue, measure)
    classes: Any = queue.traffic._bursts
    rate, arrivals = classes[0].rate, sum(flows.arrival_rate for flows in classes)
    is_one_rate = jnp.stack([flows.rate == rate for flows in classes]).all()
    if is_known(~is_one_rate):
        raise InputError("traffic", "the bounds are for classes of flows with one rate", "Use estimate or asymptotic")
    duration = Mixture(
        weights=[flows.arrival_rate / arrivals for flows in classes], components=[flows.duration for flows in classes]
    )
    headroom = (queue.capacity - queue.mean_rate) / rate
    return _Pooled(duration, rate, arrivals * duration.mean, headroom, jnp.floor(headroom + 1e-9) + 1, is_one_rate)
