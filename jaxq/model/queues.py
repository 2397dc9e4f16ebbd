"""The kinds of queue."""

import abc
import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxq.errors import InputError
from jaxq.model.base import Choice, Model, Number, NumberOr, Several
from jaxq.model.laws.base import Distribution, Law
from jaxq.model.laws.composite import scaled
from jaxq.model.quantities import typed_quantity
from jaxq.model.sources.base import Superposition, Traffic, as_traffic
from jaxq.model.sources.markov import MarkovFluid, Shortfall
from jaxq.model.sources.trace import Trace
from jaxq.numerics.tracing import Real, is_known, is_traced, numbers_for
from jaxq.units import Dimension, Units

Buffer = Annotated[Real, Number(Dimension.WORK, at_least=0, infinite=True)]


class Queue(Model):
    """Work waits in a buffer and drains at a capacity. What does not fit is lost."""

    # Whether its time is a number of steps or slots.
    _in_steps: ClassVar[bool] = False
    # Whether it counts jobs, and not a backlog of work.
    _is_pool: ClassVar[bool] = False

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
        return self.mean_rate / self._capacities[-1]

    @property
    def _shown_in(self) -> Units:
        return Units(self._units, self._in_steps)

    @property
    def _traffic(self) -> Traffic:
        """A queue that states its input in another way has none."""
        return self.traffic if hasattr(self, "traffic") else Superposition(())

    @property
    def _offered_rate(self) -> Real:
        """The mean rate of what can be lost."""
        return self.mean_rate - sum(part.mean_rate for part in self._traffic.parts if not part._is_offered)

    @property
    def _has_outages(self) -> bool:
        return False

    @property
    def _drops_whole(self) -> bool:
        return False

    def _steadied(self) -> "Queue":
        """The queue with the same backlog, and a capacity that does not vary."""
        return self

    @property
    def _is_stationary(self) -> bool:
        return self._traffic._is_stationary

    @property
    def _is_limited(self) -> Any:
        """Whether it loses work, and so has a steady state at any load."""
        return self.buffer < math.inf

    @property
    def _top(self) -> Real:
        """The level at which it loses work."""
        return self.buffer

    @property
    def _sizes(self) -> dict[str, Real]:
        """What describes a design of it."""
        return {"capacity": self._capacities[-1], "buffer": self.buffer}

    def _check_measure(self, measure: Any) -> None:
        if measure._is_for_pools:
            cause = f"{type(measure).__name__} is about the jobs of a ServerPool"
            raise InputError("measure", cause, "Ask for Delay, or for the jobs of a LindleyQueue ask for Tail")

    @property
    def _peak_rate(self) -> Real:
        return self._traffic.peak_rate

    @property
    def _outrun_by(self) -> Real:
        """The capacity beyond which nothing queues."""
        return self._peak_rate

    @property
    def _capacities(self) -> Sequence[Real]:
        """One for each node."""
        return (self.capacity,)

    @property
    def _upstream(self) -> Real:
        """The slowest node before the last. To the last node the others are that one alone."""
        return math.inf

    @property
    def _whole(self) -> "Queue":
        """The queue whose backlog is that of all the nodes together, if the last is the slowest."""
        return self

    @property
    def _has_jumps(self) -> bool:
        """Whether single arrivals bring their work at once."""
        return bool(self._traffic._levy.jumps)

    @property
    def _typical_rate(self) -> Real:
        """The mean rate, or for input that may have none, a rate of the size that it swings by."""
        swings = sum(self._traffic._levy.swings)
        return numbers_for(self).where(self.mean_rate > 0, self.mean_rate, swings - self.mean_rate)

    @property
    def _typical_work(self) -> Real:
        """The work in one burst, jump or swing, for the stream in which that is least."""
        levy = self._traffic._levy
        sizes = [*(own.size.mean for own in levy.jumps), *(part._burst_work for part in self._traffic._modulated)]
        sizes = sizes or [swing**2 / self._typical_rate for swing in levy.swings]
        return functools.reduce(numbers_for(self).minimum, sizes or [self.mean_rate])

    def _growth_range(self) -> tuple[float, float]:
        """The least and the most by which the backlog can grow in a unit of time."""
        rates = np.array([self._traffic._least_rate, self._traffic.peak_rate], float)
        slowest, fastest = np.minimum(rates, self._upstream) - self.capacity
        return slowest, fastest

    def _up_to(self, node: int) -> "Queue":
        """The nodes after one have no bearing on it."""
        return self

    def _with_capacity(self, node: int, capacity: Real) -> "Queue":
        return self._resized(capacity, self.buffer)


class Link(Queue):
    """A queue that is fed by traffic."""

    traffic: Annotated[Traffic, as_traffic]
    capacity: Annotated[Real, Number(Dimension.RATE, above=0)]
    buffer: Buffer = math.inf

    def __check_init__(self) -> None:
        for part in self.traffic.parts:
            part._check_queue(is_slotted=self._in_steps)

    def __post_init__(self) -> None:
        if self._in_steps and any(isinstance(own, str) for own in (self.capacity, self.buffer)):
            raise InputError("SlottedQueue", "it takes no units", "Give times in slots, and work in cells")
        super().__post_init__()

    def _before_rule(self, name: str) -> Any:
        """A buffer may be given as the time in which it drains."""
        if name == "buffer" and isinstance(self.buffer, str):
            number, dimension = typed_quantity(f"{type(self).__name__}.buffer", self.buffer, Dimension.WORK)
            return number * self._capacities[0] if dimension == Dimension.TIME else self.buffer
        return getattr(self, name)

    @property
    def mean_rate(self) -> Real:
        return self.traffic.mean_rate

    @property
    def _kind(self) -> type:
        """A queue that is fed by a trace has little in common with a random one."""
        return Trace if isinstance(self.traffic, Trace) else type(self)

    def _resized(self, capacity: Real, buffer: Real) -> "Link":
        return dataclasses.replace(self, capacity=capacity, buffer=buffer)

    def _stays_empty(self) -> Any:
        return self.traffic.peak_rate <= self.capacity * (1 + 1e-15)


class WholeDrops:
    """The kind of a random link that drops arrivals whole. Its backlog is no reflected walk."""


class FluidQueue(Link):
    """A link in continuous time: `traffic` flows into a `buffer` that drains at the rate `capacity`.

    dQ/dt = input rate − capacity, while 0 < Q < buffer.

    Args:
        traffic: Any traffic, or a list to add up.
        capacity: Work per unit time, such as 5 or "10 Gbit/s". Or a `MarkovFluid`, for outages or fading.
        buffer: The most work that can wait, such as 1000, "4 MB" or "5 ms". By default there is no limit.
        drop: "excess" loses only the part of an arrival that does not fit. "whole" loses all of it, as a router or a
            token bucket does; the traffic must then be `CompoundPoisson` or a `Trace`.

    Raises:
        InputError: If a size is out of range, or the traffic is in slots or does not suit the `drop`.

    Example:
        >>> import jaxq as jq
        >>> jq.FluidQueue(jq.Constant(3), capacity=4, buffer=100).utilisation
        0.75
    """

    capacity: Annotated[Any, NumberOr(Number(Dimension.RATE, above=0), (MarkovFluid,))]
    drop: Annotated[str, Choice(("excess", "whole"))] = eqx.field(default="excess", static=True)

    def __check_init__(self) -> None:
        traffic = self.traffic
        if self._has_outages and (isinstance(traffic, Trace) or self._drops_whole):
            cause = "one that varies cannot be replayed, or drop arrivals whole"
            raise InputError("FluidQueue.capacity", cause, "Give a number, or random traffic and the default drop")
        are_jumps = all(part._levy.jumps and not part._levy.is_rough for part in traffic.parts)
        if self._drops_whole and not (traffic.durations is None if isinstance(traffic, Trace) else are_jumps):
            cause = "only work that comes at once can be dropped whole, and nothing may come beside it"
            raise InputError("FluidQueue.drop", cause, "Leave it out, or give CompoundPoisson or a Trace of arrivals")

    @property
    def _has_outages(self) -> bool:
        return isinstance(self.capacity, MarkovFluid)

    @property
    def _drops_whole(self) -> bool:
        return self.drop == "whole"

    @property
    def _kind(self) -> type:
        is_dropping = self._drops_whole and self._is_stationary and not is_known(self.buffer == math.inf)
        return WholeDrops if is_dropping else super()._kind

    @property
    def _capacities(self) -> Sequence[Real]:
        """One that varies counts by its mean."""
        return (self.capacity.mean_rate if self._has_outages else self.capacity,)

    @property
    def _outrun_by(self) -> Real:
        if not self._has_outages:
            return self._peak_rate
        return self._peak_rate * self.capacity.mean_rate / (self.capacity._least_rate + 1e-100)

    def _resized(self, capacity: Real, buffer: Real) -> "Link":
        if self._has_outages:
            capacity = dataclasses.replace(self.capacity, rates=self.capacity.rates * (capacity / self._capacities[0]))
        return super()._resized(capacity, buffer)

    def _stays_empty(self) -> Any:
        return self._outrun_by <= self._capacities[0] * (1 + 1e-15)

    def _check_measure(self, measure: Any) -> None:
        super()._check_measure(measure)
        if self._has_outages and measure._level_dimension == Dimension.TIME:
            raise InputError("measure", "where the capacity varies, a backlog has no one delay", "Ask for Tail")

    def _steadied(self) -> Queue:
        if not self._has_outages:
            return self
        peak, rates = self.capacity.rates.max(), self.capacity.rates
        shortfall = [] if is_known(rates.min() == peak) else [Shortfall(self.capacity.generator, peak - rates)]
        return FluidQueue(Superposition((*self.traffic.parts, *shortfall)), peak, self.buffer)


class SlottedQueue(Link):
    """A link in slots of time 1: Q' = min((Q + arrivals − capacity)⁺, buffer), with Q seen between slots.

    A slot's arrivals are the rate of `traffic` at its start, such as the flows that are then in progress.

    Args:
        traffic: Traffic with a rate, or a `DBMAP`.
        capacity: Work per slot.
        buffer: The most work that can wait. By default there is no limit.

    Raises:
        InputError: If a size is out of range, or the traffic is Lévy input or a trace.

    Example:
        >>> import jaxq as jq
        >>> switch = jq.SlottedQueue(jq.DBMAP([[[0.7]], [[0.2]], [[0.1]]]), capacity=1, buffer=5)
        >>> print(f"{jq.exact(switch, jq.Loss()).value:.2g}")
        1.3e-05
    """

    _in_steps: ClassVar[bool] = True


class LindleyQueue(Queue):
    """A queue in steps: Q' = min((Q + work − drain)⁺, buffer), with `work` and `drain` drawn afresh each step.

    With service times as `work` and the times between arrivals as `drain`, Q is a job's wait. With claims as `work`
    and the premium earned between them as `drain`, P(Q > x) is the probability of ruin from a reserve x.

    Args:
        work: The law of what a step adds.
        drain: The law of what it takes away.
        buffer: The most work that can wait. By default there is no limit.

    Raises:
        InputError: If the buffer is negative, or a law has a mean of 0.

    Example:
        >>> import jaxq as jq
        >>> jq.LindleyQueue(work=jq.Exponential(mean=1), drain=jq.Exponential(mean=2)).utilisation
        0.5
    """

    work: Annotated[Distribution, Law(Dimension.WORK)]
    drain: Annotated[Distribution, Law(Dimension.WORK)]
    buffer: Buffer = math.inf

    _in_steps: ClassVar[bool] = True
    _has_timed_work: ClassVar[bool] = True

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

    @property
    def _peak_rate(self) -> Real:
        return self.work.support()[1]

    @property
    def _outrun_by(self) -> Real:
        """A random drain may be small, however large its mean."""
        return math.inf

    @property
    def _has_jumps(self) -> bool:
        return True

    def _growth_range(self) -> tuple[float, float]:
        work, drain = self.work.support(), self.drain.support()
        return float(work[0] - drain[1]), float(work[1] - drain[0])

    def _resized(self, capacity: Real, buffer: Real) -> "LindleyQueue":
        is_same = not is_traced((capacity, self.drain)) and capacity == self.capacity
        return LindleyQueue(self.work, self.drain if is_same else scaled(self.drain, capacity / self.capacity), buffer)

    def _stays_empty(self) -> Any:
        return self.work.support()[1] <= self.drain.support()[0]


class TandemQueue(Queue):
    """`traffic` enters node 1, and each node drains into the next at its own rate in `capacities`.

    The buffers are infinite. `capacity` is that of the last node.

    Args:
        traffic: Any random traffic in continuous time.
        capacities: Two or more, from the first node on.

    Raises:
        InputError: If there is only one capacity, or the traffic is a trace or in slots.

    Example:
        >>> import jaxq as jq
        >>> row = jq.TandemQueue(jq.Brownian(), capacities=[1.5, 1])
        >>> print(f"{jq.exact(row, jq.Tail(8)).value:.2g}")
        4e-10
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
    def _capacities(self) -> Sequence[Real]:
        return self.capacities

    @property
    def _upstream(self) -> Real:
        earlier = self.capacities[:-1]
        return functools.reduce(jnp.minimum, earlier) if is_traced(earlier) else min(earlier)

    @property
    def _whole(self) -> FluidQueue:
        return FluidQueue(self.traffic, self.capacity)

    def _up_to(self, node: int) -> Queue:
        capacities = self.capacities[:node]
        return TandemQueue(self.traffic, capacities) if node > 1 else FluidQueue(self.traffic, capacities[0])

    def _resized(self, capacity: Real, buffer: Real) -> "TandemQueue":
        return self._with_capacity(len(self.capacities), capacity)

    def _with_capacity(self, node: int, capacity: Real) -> "TandemQueue":
        return TandemQueue(self.traffic, (*self.capacities[: node - 1], capacity, *self.capacities[node:]))

    def _stays_empty(self) -> Any:
        return (self._upstream <= self.capacity) | self._whole._stays_empty()


def trace_of(queue: Queue) -> Trace | None:
    """The trace that feeds `queue`, if one does."""
    return queue.traffic if isinstance(queue, FluidQueue) and isinstance(queue.traffic, Trace) else None
