"""The verb `bounds`."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxq.asymptotics import cell_bounds, flow_bounds, levy_link, on_off_bounds, tandem
from jaxq.asymptotics.cramer import walk_exponent
from jaxq.asymptotics.evaluation import evaluate
from jaxq.asymptotics.lindley import log_stop_loss
from jaxq.errors import InputError, check_choice
from jaxq.model.base import is_known
from jaxq.model.bursts import Flows, OnOff
from jaxq.model.levy import Levy
from jaxq.model.markov import DBMAP
from jaxq.model.measures import Measure, has_horizon, has_infinite_buffer, is_strict, level_of
from jaxq.model.questions import check_stable
from jaxq.model.queues import FluidQueue, LindleyQueue, Queue
from jaxq.model.tandem import TandemQueue
from jaxq.model.traffic import random_parts


class Bounds(eqx.Module):
    """The true value is between `low` and `high`. If `asymptotic`, that is proved only as the level or buffer grows."""

    low: Array
    high: Array
    asymptotic: bool = eqx.field(static=True, default=False)

    def __iter__(self) -> Iterator[Array]:
        return iter((self.low, self.high))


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

    Raises:
        InputError: If no bound covers the queue.
    """
    check_choice("of", of, ("value", "exponent"))

    def formula(queue: Any, measure: Measure) -> Bounds:
        kinds = [] if isinstance(queue, LindleyQueue) else [type(part) for part in random_parts(queue.traffic)]
        if has_horizon(measure):
            raise InputError("at", "the bounds are for the steady state", "Leave it out, or use estimate")
        if isinstance(queue, TandemQueue) and of == "value":
            return Bounds(*tandem.tail_bounds(queue, measure))
        if set(kinds) == {Flows} and not isinstance(queue, TandemQueue):
            bounded = flow_bounds.tail_bounds if of == "value" else flow_bounds.exponent_bounds
            return Bounds(*bounded(queue, measure), asymptotic=True)
        if of == "exponent":
            raise InputError("of", "only one link with flows has bounds on their exponent", "Use decay_exponent")
        if isinstance(queue, LindleyQueue):
            return Bounds(*_kingman(queue, measure))
        if isinstance(queue, FluidQueue) and set(kinds) <= {OnOff}:
            return Bounds(*on_off_bounds.all_sources_on(queue, measure))
        if all(issubclass(kind, Levy) for kind in kinds) and kinds:
            return Bounds(*levy_link.lundberg_bounds(queue, measure))
        if kinds in ([OnOff, DBMAP], [DBMAP, OnOff]):
            return Bounds(*cell_bounds.loss_bounds(queue, measure), asymptotic=True)
        raise InputError(
            "traffic", "no bound covers this sum in this queue", "Use estimate, or exact for Markov traffic"
        )

    return evaluate(formula, queue, measure)


def _kingman(queue: LindleyQueue, measure: Measure) -> tuple[Array, Array]:
    """P(Q > x) ≤ e^(−θx). Below, the drift of (Q − x)⁺ is 0, which gives E(step − x)⁺ / (headroom + E(step − x)⁺)."""
    check_stable(queue, measure)
    if not is_strict(measure) or is_known(queue.work._is_heavy()) or is_known(queue.utilisation >= 1):
        raise InputError(
            "queue",
            "the only bounds for a Lindley queue are on Tail or Delay, with light-tailed work and a load below 1",
            "Use estimate, whose interval covers any queue",
        )
    level = jnp.asarray(level_of(queue, measure))
    beyond = jnp.exp(log_stop_loss(queue.work, level + queue.capacity))
    low = jnp.where(has_infinite_buffer(queue), beyond / (queue.capacity - queue.mean_rate + beyond), 0.0)
    high = jnp.where(queue.work._is_heavy(), 1.0, jnp.exp(-walk_exponent(queue.work, queue.drain) * level))
    return (low, jnp.where((level >= queue.buffer) | queue._stays_empty(), 0.0, high))
