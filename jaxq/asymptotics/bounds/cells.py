"""Bounds on the loss of one heavy-tailed source beside a D-BMAP, for a large buffer (Hwang and Sohraby, 2003)."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxq.asymptotics.evaluation import check_covered
from jaxq.asymptotics.large_buffer.bursts import log_at_on_starts
from jaxq.errors import InputError
from jaxq.model import Geometric, Measure, Tail, TailKind
from jaxq.numerics.tracing import is_known


def loss_bounds(queue: Any, measure: Measure) -> tuple[Array, Array]:
    """Theorem 4.1 with the tail of Lemma 3.2, which in the limit is Theorem 4.2."""
    (source,), (cells,) = queue.traffic._bursts, queue.traffic._chains
    is_heavy = source.on.tail_kind() == TailKind.POWER and isinstance(source.off, Geometric) and source.count == 1
    silent = jnp.asarray(cells.matrices[0])
    is_covered = (source.rate == 1) & (queue.capacity == 1) & ((silent.sum(0) > 0).sum() == 1)
    if not (is_heavy and measure._is_loss and len(queue.traffic.parts) == 2) or is_known(~is_covered):
        raise InputError(
            "queue",
            "the bounds with a DBMAP are on the loss of one source with a power tail and Geometric off periods, when "
            "its rate and the capacity are 1 and every slot with no cell leads to the same phase",
            "Use exact, estimate or asymptotic",
        )
    check_covered(queue, measure)
    load = cells.mean_rate / (1 - source.on_probability)
    tail = jnp.exp(log_at_on_starts(queue._resized(queue.capacity, jnp.inf), Tail(queue.buffer)))
    middle = (1 - load) / load * tail / jnp.maximum(1 - tail, 1e-9)
    # Row i of A₀ is proportional to the chance of no cell from phase i.
    ratio = jnp.where(is_covered, silent.sum(1).min() / silent.sum(1).max(), 0.0)
    low, high = jnp.minimum(middle * ratio, 1.0), jnp.where(ratio > middle, middle / jnp.maximum(ratio, middle), 1.0)
    share = cells.mean_rate / measure._unit(queue)
    return low * share, high * share
