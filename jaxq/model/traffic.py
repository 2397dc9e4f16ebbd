"""What all traffic has in common. It adds with `+`."""

import abc
import functools
import reprlib
from collections.abc import Sequence
from typing import Annotated, Any, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxq.errors import InputError
from jaxq.model.base import Model, Number, Real, Several
from jaxq.units import Dimension

Rate = Annotated[Real, Number(Dimension.RATE, above=0)]
TrafficT = TypeVar("TrafficT", bound="Traffic")


class Traffic(Model):
    """A stationary stream of work."""

    @property
    @abc.abstractmethod
    def mean_rate(self) -> Real:
        """Work per unit time in the long run."""

    @property
    @abc.abstractmethod
    def peak_rate(self) -> Real:
        """The highest possible rate."""

    @property
    def parts(self) -> Sequence["Traffic"]:
        """The independent streams that this is the sum of."""
        return (self,)

    @property
    def hurst(self) -> Real:
        """The H with which the variance of the work over a long time t grows like t^2H. Above ½ is long memory."""
        return 0.5

    def autocovariance(self, lag: Any) -> Array:
        """The covariance of the rate at two moments `lag` apart. `lag` may be an array."""
        raise InputError(
            "traffic", f"{type(self).__name__} has no formula for its autocovariance", "Measure it on a sample_path"
        )

    @property
    def _least_rate(self) -> Real:
        return 0.0

    @property
    def _burst_time(self) -> Real:
        """How long the rate typically stays up."""
        return 1.0

    @property
    def _burst_work(self) -> Real:
        """The work that this adds."""
        return self.mean_rate

    def _check_addable(self) -> None:
        """Refuses traffic that can only stand alone."""

    def _check_queue(self, *, is_slotted: bool) -> None:
        """Refuses a queue in which this traffic has no meaning."""

    def __add__(self, other: "Traffic") -> "Traffic":
        return Superposition((*self.parts, *as_traffic("traffic", other).parts))

    def __radd__(self, other: Any) -> "Traffic":
        # `sum` starts from 0.
        return self if isinstance(other, int) and other == 0 else as_traffic("traffic", other) + self


def as_traffic(field: str, value: Any) -> Traffic:
    """The rule for a field that holds traffic, or a list of traffic to add up."""
    if isinstance(value, list | tuple):
        first, *others = Several(as_traffic)(field, value)
        return sum(others, first)
    if not isinstance(value, Traffic):
        raise InputError(field, f"{reprlib.repr(value)} is not traffic", "Give OnOff(...), Flows(...) or a sum")
    return value


class Constant(Traffic):
    """A stream that never varies."""

    rate: Rate

    @property
    def mean_rate(self) -> Real:
        return self.rate

    @property
    def peak_rate(self) -> Real:
        return self.rate

    def autocovariance(self, lag: Any) -> Array:
        return jnp.zeros(jnp.shape(jnp.asarray(lag)))

    @property
    def _least_rate(self) -> Real:
        return self.rate


class Superposition(Traffic):
    """The sum of independent streams, as `+` builds it."""

    streams: tuple[Traffic, ...]

    def __check_init__(self) -> None:
        for stream in self.streams:
            stream._check_addable()

    @property
    def parts(self) -> Sequence[Traffic]:
        return self.streams

    @property
    def mean_rate(self) -> Real:
        return sum(stream.mean_rate for stream in self.streams)

    @property
    def peak_rate(self) -> Real:
        return sum(stream.peak_rate for stream in self.streams)

    @property
    def hurst(self) -> Real:
        return functools.reduce(jnp.maximum, (stream.hurst for stream in self.streams))

    def autocovariance(self, lag: Any) -> Array:
        return jnp.stack([stream.autocovariance(lag) for stream in self.streams]).sum(0)

    @property
    def _least_rate(self) -> Real:
        return sum(stream._least_rate for stream in self.streams)


def parts_of(traffic: Traffic, kind: type[TrafficT]) -> tuple[TrafficT, ...]:
    """The streams in `traffic` that are of one `kind`."""
    return tuple(part for part in traffic.parts if isinstance(part, kind))


def random_parts(traffic: Traffic) -> tuple[Traffic, ...]:
    return tuple(part for part in traffic.parts if not isinstance(part, Constant))


def constant_rate(traffic: Traffic) -> Real:
    """The total rate of the `Constant` streams in `traffic`."""
    return sum((part.rate for part in parts_of(traffic, Constant)), 0.0)
