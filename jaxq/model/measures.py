"""What can be asked of a queue. Q is its backlog in the steady state."""

import math
import reprlib
from typing import Annotated, Any

from jaxq.errors import InputError
from jaxq.model.base import Model, Number, Real, is_traced, rechecked
from jaxq.model.queues import Queue
from jaxq.units import Dimension


class Measure(Model):
    """A number that describes a queue's overflow."""


class Loss(Measure):
    """The fraction of all offered work that is lost."""


class LossRate(Measure):
    """The work lost per unit time."""


class Full(Measure):
    """P(Q ≥ buffer − within): the share of time for which the buffer is full, or nearly."""

    within: Annotated[Real, Number(Dimension.WORK, at_least=0)] = 0.0


def check_queue(queue: Any) -> None:
    if not isinstance(queue, Queue):
        raise InputError("queue", f"{reprlib.repr(queue)} is not a queue", "Give FluidQueue(traffic, capacity, buffer)")


def check_question(queue: Any, measure: Any) -> None:
    """Refuses a `measure` that has no meaning for `queue`."""
    check_queue(queue)
    if not isinstance(measure, Measure):
        raise InputError(
            "measure", f"{reprlib.repr(measure)} is not a measure", "Give one such as Loss(), with the brackets"
        )
    if not is_traced(queue.buffer) and math.isinf(queue.buffer):
        raise InputError(
            "buffer", f"it is infinite, so {type(measure).__name__} has no meaning", "Give the queue a finite buffer"
        )


def checked_question(queue: Any, measure: Any) -> tuple[Any, Any]:
    """The queue and the measure with plain, checked numbers, for a verb that runs eagerly."""
    check_question(queue, measure)
    return rechecked(queue), rechecked(measure)


def checked_queue(queue: Any) -> Any:
    check_queue(queue)
    return rechecked(queue)
