"""The kinds of queue."""

import abc
import math
from typing import TYPE_CHECKING, Annotated

import equinox as eqx

from jaxq.model.base import Model, Number, Real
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
        """Offered work per unit time."""

    @property
    def utilisation(self) -> Real:
        """Mean offered work over capacity. Above 1 the queue is overloaded."""
        return self.mean_rate / self.capacity


class FluidQueue(Queue):
    """A link in continuous time: `traffic` flows into a `buffer` that drains at the rate `capacity`."""

    traffic: Annotated[Traffic, as_traffic]
    capacity: Annotated[Real, Number(Dimension.RATE, above=0)]
    buffer: Buffer = math.inf

    @property
    def mean_rate(self) -> Real:
        return self.traffic.mean_rate
