"""Formulas for a node behind a faster link, with Lévy input (Dębicki, Mandjes and van Uitert, 2006).

c₁ is the slowest capacity upstream, c₂ the node's own, and μ the mean input.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxq.asymptotics.evaluation import check_covered, evaluate, warn
from jaxq.asymptotics.terms.levy import cramer_root, excess_growth, tilt_for_rate, tilt_scale
from jaxq.errors import InputError
from jaxq.model import Measure, Queue, Tail, TailKind, TandemQueue
from jaxq.numerics.compiling import compiled
from jaxq.numerics.special import safe_log
from jaxq.numerics.tracing import Real, is_known

# A c₁ this near to the critical rate, as a share of its distance from the mean input, counts as critical.
_CRITICAL = 1e-6


class Regime(eqx.Module):
    """How the link upstream bears on a node's tail.

    Attributes:
        critical_rate: c₁*. A link upstream that is faster than this hardly shapes the traffic. Under heavy tails it is
            infinite.
        upstream: c₁, the slowest capacity upstream.
        decay_rate: The θ with which P(Q > x) falls like e^(−θx); 0 under heavy tails.

    Example:
        >>> import jaxq as jq
        >>> jq.regime(jq.TandemQueue(jq.Brownian(), capacities=[3, 1])).name
        'transparent'
    """

    critical_rate: Array
    upstream: Array
    decay_rate: Array

    @property
    def name(self) -> str:
        """One of "transparent" for c₁ above c₁*, "critical" at it, "shaping" below it, and "heavy_tailed"."""
        if self.critical_rate == jnp.inf:
            return "heavy_tailed"
        if abs(self.upstream - self.critical_rate) <= _CRITICAL * self.critical_rate:
            return "critical"
        return "transparent" if self.upstream > self.critical_rate else "shaping"


def regime(queue: Queue, node: int | None = None) -> Regime:
    """The critical rate of a tandem with Lévy input, and on which side of it the queue is.

    It is the mean input rate under the tilt that overflows the node alone (Dębicki, Mandjes and van Uitert, 2006,
    Proposition 4.2). `jit`, `vmap` and `grad` work on every real parameter.

    Args:
        queue: A tandem.
        node: Which node, from 1. By default the last.

    Returns:
        The critical rate, and the tail's rate of decay.

    Raises:
        InputError: If the node has no faster link upstream, or the input is not Lévy.

    Example:
        >>> import jaxq as jq
        >>> found = jq.regime(jq.TandemQueue(jq.Brownian(drift=0, sigma=1), capacities=[1.5, 1]))
        >>> print(found.name, found.critical_rate, found.decay_rate)
        shaping 2.0 2.25
    """

    def formula(queue: Any, measure: Measure) -> Regime:
        if len(queue._capacities) == 1 or is_known(queue._stays_empty()):
            raise InputError("node", "it has no faster link upstream, so no regime", "Ask about a later, slower node")
        _check_levy(queue, measure)
        if queue.traffic._levy.may_be_heavy:
            return Regime(jnp.array(jnp.inf), jnp.asarray(queue._upstream), jnp.zeros(()))
        return _light_tail(queue, 1.0)[0]

    return evaluate(formula, queue, Tail(0.0, node=node))


def log_large_buffer(queue: TandemQueue, measure: Measure) -> Array:
    _check_levy(queue, measure)
    level = jnp.asarray(measure._level(queue))
    if not queue.traffic._levy.may_be_heavy:
        if queue.traffic._levy.power_jumps:
            raise InputError("traffic", "with light tails the formula is for input that only jumps up", "Use estimate")
        return jnp.where(queue._stays_empty(), -jnp.inf, _light_tail(queue, level)[1])
    if queue.traffic._levy.jumps_down:
        warn("For beta below 1 this is the conjecture of Remark 5.6, and only a lower bound is proved: see bounds.")
    if queue.traffic._levy.tail_kind < TailKind.POWER:
        warn("Without a power tail this holds only if the tail is heavier than e^−√x: use estimate or exact.")
    return _log_heavy_tail(queue, level)


def tail_bounds(queue: TandemQueue, measure: Measure) -> tuple[Array, Array, bool]:
    """Theorem 5.3 for stable input, in the limit. For light tails, the decay rate of Proposition 4.2 at every level."""
    _check_levy(queue, measure)
    level, levy = jnp.asarray(measure._level(queue)), queue.traffic._levy
    if not queue.traffic._levy.may_be_heavy:
        high = jnp.where(queue._stays_empty(), 0.0, jnp.exp(-_light_tail(queue, 1.0)[0].decay_rate * level))
        return 0 * high, high, False
    if levy.jumps or levy.variances or len(levy.power_jumps) > 1:
        raise InputError("traffic", "with heavy tails the bounds are for Stable input alone", "Use exact or estimate")
    low = jnp.exp(_log_heavy_tail(queue, level))
    ratio = 1 + (levy.power_jumps[0].alpha - 1) * (queue.capacity - queue.mean_rate) / (
        queue._upstream - queue.mean_rate
    )
    return jnp.minimum(low, 1.0), jnp.where(levy.is_heavy, jnp.minimum(low * ratio, 1.0), 1.0), True


def stretch(queue: TandemQueue) -> Real:
    """(c₁ − μ) / (c₁ − c₂): how much of a large jump it takes to leave one unit of work at the node."""
    return jnp.maximum(queue._upstream - queue.mean_rate, gap_of(queue)) / gap_of(queue)


def gap_of(queue: TandemQueue) -> Real:
    return jnp.maximum(queue._upstream - queue.capacity, 1e-12 * queue.capacity)


def _log_heavy_tail(queue: TandemQueue, level: Array) -> Array:
    """Propositions 5.1 and 5.2, of which Theorems 5.5 and 5.7 are cases."""
    log_tail = queue.traffic._levy.log_jump_excess(level * stretch(queue)) - jnp.log(queue.capacity - queue.mean_rate)
    return jnp.where(queue._stays_empty(), -jnp.inf, log_tail)


@compiled
def _light_tail(queue: TandemQueue, level: Real) -> tuple[Regime, Array]:
    """From the transform of Theorem 3.2: its pole above c₁*, and its branch point below. Corollary 4.4 is a case."""
    headroom, gap, growth = queue.capacity - queue.mean_rate, gap_of(queue), excess_growth(queue.traffic)
    guess, slope = tilt_scale(queue.traffic, headroom), jax.grad(growth)
    pole, branch = cramer_root(growth, headroom, guess), tilt_for_rate(growth, headroom + gap, guess)
    rush, variance = slope(pole) - headroom, jax.grad(slope)(branch)
    shaped_rate = (branch * (headroom + gap) - growth(branch)) / gap
    is_critical, level = jnp.abs(gap - rush) <= _CRITICAL * rush, jnp.maximum(level, 1e-30)

    transparent = jnp.log(headroom / rush) + safe_log(1 - rush / gap) - pole * level
    critical = jnp.log(headroom / gap) + jnp.log(variance / (2 * jnp.pi * gap * level)) / 2 - pole * level
    slack = jnp.maximum(branch * headroom - growth(branch), 1e-30)
    shaping = (
        jnp.log(headroom / slack**2)
        + 1.5 * jnp.log(gap / level)
        - jnp.log(2 * jnp.pi * variance) / 2
        - shaped_rate * level
    )
    found = Regime(queue.capacity + rush, jnp.asarray(queue._upstream), jnp.where(gap > rush, pole, shaped_rate))
    return found, jnp.where(is_critical, critical, jnp.where(gap > rush, transparent, shaping))


def _check_levy(queue: TandemQueue, measure: Measure) -> None:
    check_covered(queue, measure)
    if queue.traffic._modulated or not queue.traffic._levy:
        raise InputError("traffic", "the formulas for a tandem are for Lévy input alone", "Use estimate")
