"""What can be asked of a queue. Q is its backlog, in the steady state unless a time is given."""

import dataclasses
import math
from typing import Annotated, Any

import equinox as eqx

from jaxq.model.base import Maybe, Model, Number, OneOrMore, Real, Whole
from jaxq.model.queues import Queue
from jaxq.model.tandem import TandemQueue
from jaxq.units import Dimension


class Measure(Model):
    """A number that describes a queue's overflow."""


class Loss(Measure):
    """The fraction of all offered work that is lost."""


class LossRate(Measure):
    """The work lost per unit time, or per step."""


class Full(Measure):
    """P(Q ≥ buffer − within): the share of time for which the buffer is full, or nearly."""

    within: Annotated[Real, Number(Dimension.WORK, at_least=0)] = 0.0


class Exceedance(Measure):
    """The chance that a backlog is above a level."""

    node: Annotated[int | None, Maybe(Whole(1, 10**6))] = eqx.field(default=None, static=True, kw_only=True)
    at: Annotated[Real | None, Maybe(Number(Dimension.TIME, at_least=0))] = eqx.field(default=None, kw_only=True)


class Tail(Exceedance):
    """P(Q > level). `level` may be an array.

    In a tandem it is at the last node, or at `node`, counted from 1. With `at`, it is at that time after an empty
    start, and the queue may be overloaded: this is also the probability of ruin by that time from a reserve of `level`.
    """

    level: Annotated[Any, OneOrMore(Number(Dimension.WORK, at_least=0))]


class Delay(Exceedance):
    """P(Q / capacity > time): the backlog takes longer than `time` to drain. The rest is as for `Tail`."""

    time: Annotated[Any, OneOrMore(Number(Dimension.TIME, at_least=0))]


def describe(measure: Measure) -> str:
    """As it would be written in Python, for one level."""
    if not isinstance(measure, Tail | Delay):
        return type(measure).__name__
    level = measure.time if isinstance(measure, Delay) else measure.level
    return f"{type(measure).__name__}({level:.5g}{f', node={measure.node}' if measure.node else ''})"


def is_loss(measure: Measure) -> bool:
    """Whether `measure` counts lost work. The others are probabilities that Q is above a level."""
    return isinstance(measure, Loss | LossRate)


def is_strict(measure: Measure) -> bool:
    """Whether Q must be above the level, and not just at it."""
    return isinstance(measure, Exceedance)


def horizon_of(measure: Measure) -> Real:
    """The time since an empty start."""
    return measure.at if isinstance(measure, Exceedance) and measure.at is not None else math.inf


def has_horizon(measure: Measure) -> bool:
    return isinstance(measure, Exceedance) and measure.at is not None


def at_last_node(queue: Any, measure: Any) -> tuple[Any, Any]:
    """The same question without the nodes after the one that it is about."""
    if not isinstance(measure, Exceedance) or measure.node is None:
        return queue, measure
    return queue._up_to(measure.node) if isinstance(queue, TandemQueue) else queue, dataclasses.replace(
        measure, node=None
    )


def level_of(queue: Queue, measure: Measure) -> Any:
    """The backlog, or array of backlogs, that `measure` is about."""
    if isinstance(measure, Tail):
        return measure.level
    if isinstance(measure, Delay):
        return measure.time * queue.capacity
    return queue.buffer - measure.within if isinstance(measure, Full) else queue.buffer


def loss_unit(queue: Queue, measure: Measure) -> Real:
    """What a loss rate is divided by to give `measure`."""
    return queue.mean_rate if isinstance(measure, Loss) else 1.0


def has_infinite_buffer(queue: Queue) -> Any:
    return queue.buffer == math.inf
