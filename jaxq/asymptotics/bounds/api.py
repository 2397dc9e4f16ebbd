"""The verb `bounds`."""

import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxq.asymptotics.bounds import cells, flows, on_off
from jaxq.asymptotics.evaluation import evaluate, unless_overloaded
from jaxq.asymptotics.large_buffer import levy, tandem
from jaxq.asymptotics.large_buffer.lindley import log_stop_loss
from jaxq.asymptotics.terms.cramer import walk_exponent
from jaxq.errors import InputError, check_choice
from jaxq.model import (
    DBMAP,
    Flows,
    LindleyQueue,
    Link,
    Measure,
    OnOff,
    Queue,
    Registry,
    TandemQueue,
    ceiling_of,
    check_stable,
    in_its_units,
)
from jaxq.model.base import repr_with_values
from jaxq.numerics.tracing import is_known


class Bounds(eqx.Module):
    """Two numbers with the true value between them. It unpacks as `low, high`.

    Attributes:
        low: The lower bound.
        high: The upper bound.
        asymptotic: Whether they are proved only as the level or the buffer grows.

    Example:
        >>> import jaxq as jq
        >>> link = jq.FluidQueue(jq.Brownian(), capacity=1)
        >>> low, high = jq.bounds(link, jq.Tail(5))
        >>> print(low == high)
        True
    """

    low: Array
    high: Array
    asymptotic: bool = eqx.field(static=True, default=False)

    def __repr__(self) -> str:
        return repr_with_values(self)

    def __iter__(self) -> Iterator[Array]:
        return iter((self.low, self.high))


@in_its_units
def bounds(queue: Queue, measure: Measure, *, of: str = "value") -> Bounds:
    """Proven bounds on `measure`, as JAX arrays. `jit`, `vmap` and `grad` work on every real parameter.

    Those for light-tailed work or Lévy input, and for on/off sources that must all be on to overflow, hold at every
    size. Those for flows, for a heavy-tailed source beside a `DBMAP`, and for a tandem with stable input are
    `asymptotic`. The manual's page on formulas states each.

    Args:
        queue: The queue.
        measure: What to bound.
        of: "value", or for the tail of flows "exponent": the limit of log P(Q > x) / log P(durationᵉ > x / rate) as x
            grows. That is no probability, and does not depend on the measure's level.

    Returns:
        Arrays in the shape of the measure's level.

    Raises:
        InputError: If no bound covers the queue.

    Example:
        >>> import jaxq as jq
        >>> link = jq.FluidQueue(jq.Brownian(), capacity=1)
        >>> print(f"{jq.bounds(link, jq.Tail(5)).high:.3g}")
        4.54e-05
    """
    check_choice("of", of, ("value", "exponent"))

    def formula(queue: Any, measure: Measure) -> Bounds:
        if measure._has_horizon:
            raise InputError("at", "the bounds are for the steady state", "Leave it out, or use estimate")
        if of == "value":
            return _in_range(queue, measure)

        if len(queue._capacities) > 1 or _kinds(queue) != {Flows}:
            raise InputError("of", "only one link with flows has bounds on their exponent", "Use decay_exponent")
        return Bounds(*flows.exponent_bounds(queue, measure), asymptotic=True)

    return evaluate(formula, queue, measure)


def _in_range(queue: Queue, measure: Measure) -> Bounds:
    """An overloaded queue with no end to its buffer is above every level. Otherwise the bounds then say nothing."""
    most = ceiling_of(queue, measure)
    low, high = found = unless_overloaded(bounded, queue, measure, -1.0)
    is_void = (low == -1) & (high == -1)
    low = jnp.where(is_void, most * (queue.buffer == math.inf) if not measure._is_loss else 0.0, jnp.clip(low, 0, most))
    return Bounds(low, jnp.where(is_void, most, jnp.clip(high, 0, most)), found.asymptotic)


bounded = Registry[Bounds]("queue", "no bound covers {}", "Use estimate")
bounded.register(TandemQueue)(lambda queue, measure: Bounds(*tandem.tail_bounds(queue, measure)))


@bounded.register(Link)
def _link(queue: Link, measure: Measure) -> Bounds:
    if queue.traffic._levy and not queue.traffic._modulated:
        return Bounds(*levy.lundberg_bounds(queue, measure))
    if _kinds(queue) == {Flows}:
        return Bounds(*flows.tail_bounds(queue, measure), asymptotic=True)
    if _kinds(queue) <= {OnOff} and not queue._in_steps:
        return Bounds(*on_off.all_sources_on(queue, measure))
    if _kinds(queue) == {OnOff, DBMAP} and len(queue.traffic._random_parts) == 2:
        return Bounds(*cells.loss_bounds(queue, measure), asymptotic=True)
    raise InputError("traffic", "no bound covers this sum in this queue", "Use estimate, or exact for Markov traffic")


def _kinds(queue: Queue) -> set[type]:
    return set(map(type, queue._traffic._random_parts))


@bounded.register(LindleyQueue)
def _kingman(queue: LindleyQueue, measure: Measure) -> Bounds:
    """P(Q > x) ≤ e^(−θx). Below, the drift of (Q − x)⁺ is 0, which gives E(step − x)⁺ / (headroom + E(step − x)⁺)."""
    check_stable(queue, measure)
    if not measure._is_strict or is_known(queue.work._is_heavy()) or is_known(queue.utilisation >= 1):
        raise InputError(
            "queue",
            "the only bounds for a Lindley queue are on Tail or Delay, with light-tailed work and a load below 1",
            "Use estimate, whose interval covers any queue",
        )
    level = jnp.asarray(measure._level(queue))
    beyond = jnp.exp(log_stop_loss(queue.work, level + queue.capacity))
    low = jnp.where(queue.buffer == math.inf, beyond / (queue.capacity - queue.mean_rate + beyond), 0.0)
    high = jnp.where(queue.work._is_heavy(), 1.0, jnp.exp(-walk_exponent(queue.work, queue.drain) * level))
    return Bounds(low, jnp.where((level >= queue.buffer) | queue._stays_empty(), 0.0, high))
