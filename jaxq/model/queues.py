"""The kinds of queue."""

import abc
import math
from typing import TYPE_CHECKING, Annotated, Any

import equinox as eqx

from jaxq.errors import InputError
from jaxq.model.base import Model, Number, Real, is_traced
from jaxq.model.composite import scaled
from jaxq.model.distribution import Distribution, Law
from jaxq.model.trace import Trace
from jaxq.model.traffic import Traffic, as_traffic
from jaxq.units import Dimension

Buffer = Annotated[Real, Number(Dimension.WORK, at_least=0, infinite=True)]


class Queue(Model):
    """Work waits in a buffer and drains at a capacity. What does not fit is lost."""

    # Each is a field in some queues and a property in others.
    if TYPE_CHECKING:

        @property
        def capacity(self) -> Real: ...
        @property
        def buffer(self) -> Real: ...
    else:
        capacity: eqx.AbstractVar[Real]
        buffer: eqx.AbstractVar[Real]

    @property
    @abc.abstractmethod
    def mean_rate(self) -> Real:
        """Offered work per unit time or step."""

    @abc.abstractmethod
    def _resized(self, capacity: Real, buffer: Real) -> "Queue":
        """The same input with another capacity and buffer."""

    @abc.abstractmethod
    def _stays_empty(self) -> Any:
        """Whether the input can never exceed the capacity."""

    @property
    def utilisation(self) -> Real:
        """Mean offered work over capacity. Above 1 the queue is overloaded."""
        return self.mean_rate / self.capacity


class Link(Queue):
    """A queue that is fed by traffic."""

    traffic: Annotated[Traffic, as_traffic]
    capacity: Annotated[Real, Number(Dimension.RATE, above=0)]
    buffer: Buffer = math.inf

    def __check_init__(self) -> None:
        for part in self.traffic.parts:
            part._check_queue(is_slotted=isinstance(self, SlottedQueue))

    @property
    def mean_rate(self) -> Real:
        return self.traffic.mean_rate

    def _resized(self, capacity: Real, buffer: Real) -> "Link":
        return type(self)(self.traffic, capacity, buffer)

    def _stays_empty(self) -> Any:
        return self.traffic.peak_rate <= self.capacity * (1 + 1e-15)


class FluidQueue(Link):
    """A link in continuous time: `traffic` flows into a `buffer` that drains at the rate `capacity`."""


class SlottedQueue(Link):
    """A link in slots of time 1: Q' = min((Q + arrivals − capacity)⁺, buffer), with Q seen between slots.

    A slot's arrivals are the rate of `traffic` at its start, such as the flows that are then in progress.
    """


class LindleyQueue(Queue):
    """A queue in steps: Q' = min((Q + work − drain)⁺, buffer), with `work` and `drain` drawn afresh each step.

    With service times as `work` and the times between arrivals as `drain`, Q is a job's wait. With claims as `work`
    and the premium earned between them as `drain`, P(Q > x) is the probability of ruin from a reserve x.
    """

    work: Annotated[Distribution, Law(Dimension.WORK)]
    drain: Annotated[Distribution, Law(Dimension.WORK)]
    buffer: Buffer = math.inf

    def __check_init__(self) -> None:
        for name, law in (("work", self.work), ("drain", self.drain)):
            if not is_traced(mean := law.mean) and mean == 0:
                raise InputError(f"LindleyQueue.{name}", "its mean is 0", "Give a law with a mean above 0")

    @property
    def capacity(self) -> Real:
        """The mean drain of a step."""
        return self.drain.mean

    @property
    def mean_rate(self) -> Real:
        return self.work.mean

    def _resized(self, capacity: Real, buffer: Real) -> "LindleyQueue":
        is_same = not is_traced((capacity, self.drain)) and capacity == self.capacity
        return LindleyQueue(self.work, self.drain if is_same else scaled(self.drain, capacity / self.capacity), buffer)

    def _stays_empty(self) -> Any:
        return self.work._support()[1] <= self.drain._support()[0]


def trace_of(queue: Queue) -> Trace | None:
    """The trace that feeds `queue`, if one does."""
    return queue.traffic if isinstance(queue, FluidQueue) and isinstance(queue.traffic, Trace) else None
