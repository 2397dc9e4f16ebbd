"""What can be asked of a queue. Q is its backlog in the steady state."""

import math
import reprlib
from typing import Annotated, Any

from jaxq.errors import InputError
from jaxq.model.base import Model, Number, OneOrMore, Real, is_known, rechecked
from jaxq.model.queues import Queue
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


class Tail(Measure):
    """P(Q > level). `level` may be an array."""

    level: Annotated[Any, OneOrMore(Number(Dimension.WORK, at_least=0))]


class Delay(Measure):
    """P(Q / capacity > time): the backlog takes longer than `time` to drain. `time` may be an array."""

    time: Annotated[Any, OneOrMore(Number(Dimension.TIME, at_least=0))]


def is_loss(measure: Measure) -> bool:
    """Whether `measure` counts lost work. The others are probabilities that Q is above a level."""
    return isinstance(measure, Loss | LossRate)


def is_strict(measure: Measure) -> bool:
    """Whether Q must be above the level, and not just at it."""
    return isinstance(measure, Tail | Delay)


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


def check_queue(queue: Any) -> None:
    if not isinstance(queue, Queue):
        raise InputError(
            "queue", f"{reprlib.repr(queue)} is not a queue", "Give one such as FluidQueue(traffic, capacity)"
        )


def check_measure(measure: Any) -> None:
    if not isinstance(measure, Measure):
        raise InputError(
            "measure", f"{reprlib.repr(measure)} is not a measure", "Give one such as Loss(), with the brackets"
        )


def check_question(queue: Any, measure: Any) -> None:
    """Refuses a `measure` that has no meaning for `queue`."""
    check_queue(queue)
    check_measure(measure)
    if is_known(has_infinite_buffer(queue)) and not is_strict(measure):
        raise InputError(
            "buffer",
            f"it is infinite, so {type(measure).__name__} has no meaning",
            "Give the queue a finite buffer, or ask for Tail or Delay",
        )


def check_stable(queue: Queue) -> None:
    """Refuses a queue whose backlog grows without end."""
    if not is_known(has_infinite_buffer(queue)) or is_known(queue._stays_empty()):
        return
    if is_known(queue.utilisation >= 1 - 1e-12):
        raise InputError(
            "capacity",
            f"the load is {float(queue.utilisation):.4g}, so an infinite buffer has no steady state",
            f"Raise the capacity{'' if hasattr(queue, 'traffic') else ' (the mean drain)'} above "
            f"{float(queue.mean_rate):.6g}, or give a finite buffer",
        )


def checked_question(queue: Any, measure: Any) -> tuple[Any, Any]:
    """The queue and the measure with plain, checked numbers, for a verb that runs eagerly."""
    check_question(queue, measure)
    return rechecked(queue), rechecked(measure)


def checked_queue(queue: Any) -> Any:
    check_queue(queue)
    return rechecked(queue)
