"""Links in a row."""

import functools
import math
from collections.abc import Sequence
from typing import Annotated, Any

import jax.numpy as jnp

from jaxq.errors import InputError
from jaxq.model.base import Number, Real, Several, is_traced
from jaxq.model.queues import FluidQueue, Queue
from jaxq.model.trace import Trace
from jaxq.model.traffic import Traffic, as_traffic
from jaxq.units import Dimension


class TandemQueue(Queue):
    """`traffic` enters node 1, and each node drains into the next at its own rate in `capacities`.

    The buffers are infinite. `capacity` is that of the last node.
    """

    traffic: Annotated[Traffic, as_traffic]
    capacities: Annotated[Sequence[Real], Several(Number(Dimension.RATE, above=0))]

    def __check_init__(self) -> None:
        if len(self.capacities) < 2:
            raise InputError("TandemQueue.capacities", "there is only one", "Give two or more, or use a FluidQueue")
        if isinstance(self.traffic, Trace):
            raise InputError("traffic", "a Trace is replayed through one link only", "Use a FluidQueue")
        for part in self.traffic.parts:
            part._check_queue(is_slotted=False)

    @property
    def capacity(self) -> Real:
        return self.capacities[-1]

    @property
    def buffer(self) -> Real:
        return math.inf

    @property
    def mean_rate(self) -> Real:
        return self.traffic.mean_rate

    @property
    def _upstream(self) -> Real:
        """The slowest node before the last. To the last node the others are that one alone."""
        earlier = self.capacities[:-1]
        return functools.reduce(jnp.minimum, earlier) if is_traced(earlier) else min(earlier)

    @property
    def _whole(self) -> FluidQueue:
        """The link whose backlog is that of all the nodes together, if the last is the slowest."""
        return FluidQueue(self.traffic, self.capacity)

    def _up_to(self, node: int) -> "TandemQueue | FluidQueue":
        """The nodes after one have no bearing on it."""
        capacities = self.capacities[:node]
        return TandemQueue(self.traffic, capacities) if node > 1 else FluidQueue(self.traffic, capacities[0])

    def _resized(self, capacity: Real, buffer: Real) -> "TandemQueue":
        return self._with_capacity(len(self.capacities), capacity)

    def _with_capacity(self, node: int, capacity: Real) -> "TandemQueue":
        return TandemQueue(self.traffic, (*self.capacities[: node - 1], capacity, *self.capacities[node:]))

    def _stays_empty(self) -> Any:
        return (self._upstream <= self.capacity) | self._whole._stays_empty()
