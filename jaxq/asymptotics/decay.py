"""The verb `decay_exponent`."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxq.asymptotics.evaluation import evaluate
from jaxq.asymptotics.link import least_exponent
from jaxq.errors import InputError
from jaxq.model.distribution import TailKind
from jaxq.model.measures import Measure, Tail, check_queue, check_stable
from jaxq.model.queues import LindleyQueue, Queue


def decay_exponent(queue: Queue) -> Array:
    """The β with which P(Q > x) falls like x^−β under power tails, if the buffer were infinite.

    For on/off sources and flows it is the least Σ mᵢ(alphaᵢ − 1) over the combinations m of long bursts that overflow.
    Where that takes several at once this is all that theory gives: the constant in front needs `estimate`.

    Raises:
        InputError: If the tail is not a power, or the capacity is critical.
    """
    check_queue(queue)
    return evaluate(_exponent, queue._resized(queue.capacity, jnp.inf), Tail(0.0))


def _exponent(queue: Any, _: Measure) -> Array:
    check_stable(queue)
    if not isinstance(queue, LindleyQueue):
        return least_exponent(queue)
    if queue.work._tail_kind() != TailKind.POWER:
        raise InputError("work", "it has no power tail, so neither has the backlog", "Use asymptotic or estimate")
    return jnp.asarray(queue.work._tail_exponent() - 1)
