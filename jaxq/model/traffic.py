"""The kinds of traffic. They add with `+`."""

import abc
import math
import reprlib
from collections.abc import Sequence
from typing import Annotated, Any

import equinox as eqx
import numpy as np

from jaxq.errors import InputError
from jaxq.model.base import Model, Number, Real, Several, Whole, is_traced
from jaxq.model.distribution import Distribution, Law
from jaxq.units import Dimension

Period = Annotated[Distribution, Law(Dimension.TIME)]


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
        raise InputError(field, f"{reprlib.repr(value)} is not traffic", "Give OnOff(...), Constant(rate) or a sum")
    return value


class OnOff(Traffic):
    """`count` independent sources. Each sends at `rate` for an `on` period, then nothing for an `off` period."""

    on: Period
    off: Period
    rate: Annotated[Real, Number(Dimension.RATE, above=0)]
    count: Annotated[int, Whole(1, 100_000)] = eqx.field(default=1, static=True)

    def __check_init__(self) -> None:
        for name, law in (("on", self.on), ("off", self.off)):
            if not is_traced(mean := law.mean) and mean == 0:
                raise InputError(
                    f"OnOff.{name}", "its mean is 0", "Give a mean above 0, or use Constant for an unbroken stream"
                )

    @property
    def on_probability(self) -> Real:
        """The share of time for which one source is on."""
        return self.on.mean / (self.on.mean + self.off.mean)

    @property
    def mean_rate(self) -> Real:
        return self.peak_rate * self.on_probability

    @property
    def peak_rate(self) -> Real:
        return self.count * self.rate


class Constant(Traffic):
    """A stream that never varies."""

    rate: Annotated[Real, Number(Dimension.RATE, above=0)]

    @property
    def mean_rate(self) -> Real:
        return self.rate

    @property
    def peak_rate(self) -> Real:
        return self.rate


def _as_samples(field: str, value: Any) -> np.ndarray:
    try:
        samples = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(field, f"{reprlib.repr(value)} is not numeric", "Give an array of numbers") from None
    if samples.ndim != 1 or samples.size < 2:
        raise InputError(field, f"its shape is {samples.shape}", "Give a flat array of at least two numbers")
    if not np.isfinite(samples).all():
        raise InputError(f"{field}[{np.argmin(np.isfinite(samples))}]", "it is not finite", "Mend or drop that arrival")
    samples.flags.writeable = False
    return samples


class Trace(Traffic):
    """Measured arrivals: `sizes[i]` of work enters at once at `times[i]`."""

    times: Annotated[np.ndarray, _as_samples]
    sizes: Annotated[np.ndarray, _as_samples]

    def __check_init__(self) -> None:
        if len(self.times) != len(self.sizes):
            raise InputError(
                "Trace.sizes", f"there are {len(self.sizes)} for {len(self.times)} times", "Give one for each time"
            )
        if (early := np.flatnonzero(np.diff(self.times) < 0)).size:
            raise InputError(f"Trace.times[{early[0] + 1}]", "it is before the time above", "Sort the arrivals by time")
        if (negative := np.flatnonzero(self.sizes < 0)).size:
            raise InputError(f"Trace.sizes[{negative[0]}]", "it is negative", "Mend or drop that arrival")
        if self.duration == 0:
            raise InputError("Trace.times", "they are all the same", "Give arrivals that span some time")
        if not self.sizes.any():
            raise InputError("Trace.sizes", "they are all 0", "Give arrivals that carry some work")

    @property
    def duration(self) -> float:
        """The time from the first arrival to the last."""
        return float(self.times[-1] - self.times[0])

    @property
    def mean_rate(self) -> float:
        return float(self.sizes.sum()) / self.duration

    @property
    def peak_rate(self) -> float:
        return math.inf


class Superposition(Traffic):
    """The sum of independent streams, as `+` builds it."""

    streams: tuple[Traffic, ...]

    def __check_init__(self) -> None:
        if any(isinstance(stream, Trace) for stream in self.streams):
            raise InputError(
                "traffic",
                "a Trace is replayed alone and cannot be added to other traffic",
                "Merge traces into one, and take a constant rate off the capacity",
            )

    @property
    def parts(self) -> Sequence[Traffic]:
        return self.streams

    @property
    def mean_rate(self) -> Real:
        return sum(stream.mean_rate for stream in self.streams)

    @property
    def peak_rate(self) -> Real:
        return sum(stream.peak_rate for stream in self.streams)


def on_off_classes(traffic: Traffic) -> tuple[OnOff, ...]:
    """The classes of on/off sources in `traffic`."""
    return tuple(part for part in traffic.parts if isinstance(part, OnOff))


def constant_rate(traffic: Traffic) -> Real:
    """The total rate of the `Constant` streams in `traffic`."""
    return sum((part.rate for part in traffic.parts if isinstance(part, Constant)), 0.0)
