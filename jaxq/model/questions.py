"""Refuses a question that has no meaning."""

import reprlib
from typing import Any

from jaxq.errors import InputError
from jaxq.model.base import is_known, rechecked
from jaxq.model.levy import is_rough
from jaxq.model.measures import (
    Exceedance,
    Loss,
    Measure,
    at_last_node,
    has_horizon,
    has_infinite_buffer,
    horizon_of,
    is_loss,
    is_strict,
)
from jaxq.model.queues import FluidQueue, LindleyQueue, Link, Queue, SlottedQueue, trace_of
from jaxq.model.tandem import TandemQueue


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
    if isinstance(queue, TandemQueue) and not is_strict(measure):
        raise InputError("measure", "a tandem's buffers are infinite, so it loses nothing", "Ask for Tail or Delay")
    if is_known(has_infinite_buffer(queue)) and not is_strict(measure):
        raise InputError(
            "buffer",
            f"it is infinite, so {type(measure).__name__} has no meaning",
            "Give the queue a finite buffer, or ask for Tail or Delay",
        )
    if isinstance(measure, Exceedance):
        check_node(queue, measure.node)
    if has_horizon(measure) and trace_of(queue):
        raise InputError("at", "a Trace has one backlog at that time, and no probability", "Leave it out")
    if (
        has_horizon(measure)
        and isinstance(queue, LindleyQueue | SlottedQueue)
        and is_known(horizon_of(measure) % 1 > 0)
    ):
        raise InputError("at", "this queue moves in steps", "Give a whole number of them")
    if is_loss(measure) and isinstance(queue, Link) and is_rough(queue.traffic):
        if is_known(queue.buffer == 0):
            raise InputError(
                "buffer", "with none, Brownian or stable input loses work without limit", "Give one above 0"
            )
        if isinstance(measure, Loss) and is_known(queue.mean_rate <= 0):
            raise InputError("measure", "the mean input is not above 0, so no share of it is lost", "Ask for LossRate")


def check_node(queue: Queue, node: int | None) -> None:
    if node is not None and node > (nodes := len(queue.capacities) if isinstance(queue, TandemQueue) else 1):
        raise InputError("node", f"there is no node {node}", f"Give a number from 1 to {nodes}")


def check_stable(queue: Queue, measure: Measure) -> None:
    """Refuses the steady state of a queue whose backlog grows without end."""
    if has_horizon(measure) or not is_known(has_infinite_buffer(queue)):
        return
    if isinstance(queue, TandemQueue):
        for node, capacity in enumerate(queue.capacities, start=1):
            _check_load(FluidQueue(queue.traffic, capacity), f"the capacity of node {node}", "it", "")
    else:
        name = "the capacity (the mean drain)" if isinstance(queue, LindleyQueue) else "the capacity"
        _check_load(queue, "capacity", name, ", or give a finite buffer")


def _check_load(queue: Queue, field: str, name: str, otherwise: str) -> None:
    if not is_known(queue._stays_empty()) and is_known(queue.utilisation >= 1 - 1e-12):
        raise InputError(
            field,
            f"the load is {float(queue.utilisation):.4g}, so an infinite buffer has no steady state",
            f"Raise {name} above {float(queue.mean_rate):.6g}{otherwise}, or ask for a Tail at a given time",
        )


def checked_question(queue: Any, measure: Any) -> tuple[Any, Any]:
    """The queue and the measure with plain, checked numbers, for a verb that runs eagerly."""
    check_question(queue, measure)
    return at_last_node(rechecked(queue), rechecked(measure))


def checked_queue(queue: Any) -> Any:
    check_queue(queue)
    return rechecked(queue)
