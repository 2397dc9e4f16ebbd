"""The verb `decay_exponent`."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxq.asymptotics.combinations import least_exponent_sum
from jaxq.asymptotics.evaluation import evaluate
from jaxq.asymptotics.link import least_exponent
from jaxq.errors import InputError
from jaxq.model.base import is_known
from jaxq.model.bursts import burst_classes
from jaxq.model.distribution import TailKind
from jaxq.model.levy import levy_parts
from jaxq.model.measures import Measure, Tail
from jaxq.model.questions import check_queue, check_stable
from jaxq.model.queues import LindleyQueue, Link, Queue
from jaxq.model.tandem import TandemQueue


def decay_exponent(queue: Queue) -> Array:
    """The β with which P(Q > x) falls like x^−β under power tails, if the buffer were infinite.

    For on/off sources and flows it is the least Σ mᵢ(alphaᵢ − 1) over the combinations m of long bursts that overflow.
    Where that takes several at once this is all that theory gives: the constant in front needs `estimate`.

    Raises:
        InputError: If the tail is not a power, or the capacity is critical.
    """
    check_queue(queue)
    return evaluate(_exponent, queue._resized(queue.capacity, jnp.inf), Tail(0.0))


def _exponent(queue: Any, measure: Measure) -> Array:
    check_stable(queue, measure)
    if isinstance(queue, TandemQueue) and is_known(queue._stays_empty()):
        raise InputError("capacities", "the last node never queues, so it has no tail", "Leave it out")
    if not isinstance(queue, LindleyQueue):
        return _link_exponent(queue._whole if isinstance(queue, TandemQueue) else queue)
    if queue.work._tail_kind() != TailKind.POWER:
        raise InputError("work", "it has no power tail, so neither has the backlog", "Use asymptotic or estimate")
    return jnp.asarray(queue.work._tail_exponent() - 1)


def _link_exponent(queue: Link) -> Array:
    jumps = [part._tail_exponent() - 1 for part in levy_parts(queue.traffic) if part._tail_kind() == TailKind.POWER]
    if not jumps:
        return least_exponent(queue)
    classes = [bursts for bursts in burst_classes(queue.traffic) if bursts._duration._tail_kind() == TailKind.POWER]
    return jnp.stack(
        [*jumps, least_exponent_sum(classes, queue.capacity - queue.mean_rate) if classes else jnp.inf]
    ).min()
