"""The verb `decay_exponent`."""

import jax.numpy as jnp
from jax import Array

from jaxq.asymptotics.evaluation import evaluate, unless_overloaded
from jaxq.asymptotics.large_buffer.bursts import classes_with, least_exponent
from jaxq.asymptotics.terms.combinations import least_exponent_sum
from jaxq.errors import InputError
from jaxq.model import (
    LindleyQueue,
    Link,
    Measure,
    Queue,
    Registry,
    Tail,
    TailKind,
    TandemQueue,
    check_queue,
    check_stable,
    in_its_units,
)
from jaxq.numerics.tracing import is_known


@in_its_units
def decay_exponent(queue: Queue) -> Array:
    """The β with which P(Q > x) falls like x^−β under power tails, if the buffer were infinite.

    For on/off sources and flows it is the least Σ mᵢ(alphaᵢ − 1) over the combinations m of long bursts that overflow.
    Where that takes several at once this is all that theory gives: the constant in front needs `estimate`.

    Args:
        queue: The queue. Its buffer is ignored.

    Returns:
        β, as a JAX array.

    Raises:
        InputError: If the tail is not a power, or the capacity is critical.

    Example:
        >>> import jaxq as jq
        >>> print(jq.decay_exponent(jq.LindleyQueue(jq.Lomax(alpha=2.5, scale=1), jq.Exponential(mean=2))))
        1.5
    """
    check_queue(queue)
    return evaluate(_exponent, queue._resized(queue._capacities[-1], jnp.inf), Tail(0.0))


def _exponent(queue: Queue, measure: Measure) -> Array:
    check_stable(queue, measure)
    return unless_overloaded(lambda queue, _: power_of(queue), queue, measure, 0.0)


power_of = Registry[Array]("queue", "no theorem gives the exponent for {}", "Use estimate")


@power_of.register(LindleyQueue)
def _lindley(queue: LindleyQueue) -> Array:
    if queue.work.tail_kind() != TailKind.POWER:
        raise InputError("work", "it has no power tail, so neither has the backlog", "Use asymptotic or estimate")
    return jnp.asarray(queue.work.tail_exponent() - 1)


@power_of.register(Link)
def _link(queue: Link) -> Array:
    if not (alphas := queue.traffic._levy.power_exponents):
        return least_exponent(queue)
    classes = classes_with(queue, TailKind.POWER)
    by_bursts = least_exponent_sum(classes, queue.capacity - queue.mean_rate) if classes else jnp.inf
    return jnp.stack([*(alpha - 1 for alpha in alphas), by_bursts]).min()


@power_of.register(TandemQueue)
def _tandem(queue: TandemQueue) -> Array:
    if is_known(queue._stays_empty()):
        raise InputError("capacities", "the last node never queues, so it has no tail", "Leave it out")
    return _link(queue._whole)
