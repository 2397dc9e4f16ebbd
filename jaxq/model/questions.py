"""Refuses a question that has no meaning."""

import dataclasses
import functools
import math
import reprlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from jaxq.errors import InputError
from jaxq.model.base import is_checked, rechecked
from jaxq.model.measures import Loss, Measure
from jaxq.model.pools import ServerPool
from jaxq.model.queues import FluidQueue, LindleyQueue, Queue, TandemQueue
from jaxq.numerics.tracing import is_known
from jaxq.units import COUNTED, Dimension, Units, shown, using

Verb = TypeVar("Verb", bound=Callable[..., Any])


def in_its_units(verb: Verb) -> Verb:
    """The messages and the result of a verb show their numbers in the units of its queue."""

    @functools.wraps(verb)
    def call(*arguments: Any, **named: Any) -> Any:
        with using(getattr(arguments[0] if arguments else named.get("queue"), "_shown_in", Units())):
            return verb(*arguments, **named)

    return cast(Verb, call)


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
    queue._check_measure(measure)
    if measure._units not in (Dimension.NONE, COUNTED, queue._units) and queue._units != Dimension.NONE:
        is_delay = (measure._units, queue._in_steps) == (Dimension.TIME, False)
        remedy = "For a time, ask for Delay" if is_delay else "Give it in the unit of the work"
        raise InputError("measure", "the unit of its level is not that of the queue's work", remedy)
    if isinstance(queue, TandemQueue) and not measure._is_strict:
        raise InputError("measure", "a tandem's buffers are infinite, so it loses nothing", "Ask for Tail or Delay")
    if is_known(queue._top == math.inf) and not measure._is_strict:
        raise InputError(
            "buffer",
            f"it is infinite, so {type(measure).__name__} has no meaning",
            "Give the queue a finite buffer, or ask for Tail or Delay",
        )
    check_node(queue, measure._node)
    if measure._has_horizon and not queue._traffic._is_stationary:
        raise InputError("at", "a Trace has one backlog at that time, and no probability", "Leave it out")
    if measure._has_horizon and queue._in_steps and is_known(measure._horizon % 1 > 0):
        raise InputError("at", "this queue moves in steps", "Give a whole number of them")
    if measure._is_loss and queue._traffic._levy.is_rough:
        if is_known(queue.buffer == 0):
            raise InputError(
                "buffer", "with none, Brownian or stable input loses work without limit", "Give one above 0"
            )
        if isinstance(measure, Loss) and is_known(queue.mean_rate <= 0):
            raise InputError("measure", "the mean input is not above 0, so no share of it is lost", "Ask for LossRate")


def check_node(queue: Queue, node: int | None) -> None:
    if node is not None and node > (nodes := len(queue._capacities)):
        raise InputError("node", f"there is no node {node}", f"Give a number from 1 to {nodes}")


def at_last_node(queue: Any, measure: Any) -> tuple[Any, Any]:
    """The same question without the nodes after the one that it is about, and with a steady capacity."""
    if measure._node is None:
        return queue._steadied(), measure
    return queue._up_to(measure.node)._steadied(), dataclasses.replace(measure, node=None)


def needs_headroom(queue: Queue, measure: Measure) -> Any:
    """Whether the question has an answer only at a load below 1."""
    return (queue._is_limited ^ True) & (not measure._has_horizon and queue._is_stationary)


def ceiling_of(queue: Queue, measure: Measure) -> Any:
    """The most that `measure` can be. Rough input can lose more than it brings on average."""
    return math.inf if measure._is_loss and queue._traffic._levy.is_rough else measure._scale(queue)


def check_one_level(queue: Queue, measure: Measure, why: str) -> None:
    if np.ndim(measure._level(queue)):
        raise InputError("measure", f"it has an array of levels, and {why}", "Give one level")


def check_stable(queue: Queue, measure: Measure) -> None:
    """Refuses the steady state of a queue whose backlog grows without end."""
    if not is_known(needs_headroom(queue, measure)):
        return
    if isinstance(queue, ServerPool):
        _check_servers(queue)
    elif isinstance(queue, TandemQueue):
        for node, capacity in enumerate(queue.capacities, start=1):
            _check_load(FluidQueue(queue.traffic, capacity), f"the capacity of node {node}", "it", "")
    else:
        name = "the capacity (the mean drain)" if isinstance(queue, LindleyQueue) else "the capacity"
        _check_load(queue, "capacity", name, ", or give a finite buffer")


def _check_servers(pool: ServerPool) -> None:
    if not is_known(pool._stays_empty()) and is_known(pool.utilisation >= 1 - 1e-12):
        least = pool._least_stable()
        raise InputError(
            "servers",
            f"the load is {float(pool.utilisation):.4g}, so waits grow without end",
            f"{f'Give at least {least:,}' if least else 'Raise the speed'}, or limit the waiting_room or the patience",
        )


def _check_load(queue: Queue, field: str, name: str, otherwise: str) -> None:
    if not is_known(queue._stays_empty()) and is_known(queue.utilisation >= 1 - 1e-12):
        load = queue._offered_rate / (queue._capacities[-1] - queue.mean_rate + queue._offered_rate)
        least = shown(queue._offered_rate, Dimension.RATE)
        raise InputError(
            field,
            f"the load is {float(load):.4g}, so an infinite buffer has no steady state",
            f"Raise {name} above {least}{otherwise}, or ask for a Tail at a given time",
        )


def checked_question(queue: Any, measure: Any, *, must_copy: bool = True) -> tuple[Any, Any]:
    """The queue and the measure with plain, checked numbers, for a verb that runs eagerly.

    A verb whose result holds neither of them needs no copy.
    """
    check_question(queue, measure)
    return at_last_node(*(rechecked(own) if must_copy or not is_checked(own) else own for own in (queue, measure)))


def checked_queue(queue: Any) -> Any:
    check_queue(queue)
    return rechecked(queue)
