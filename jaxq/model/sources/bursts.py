"""Traffic that is a sum of bursts at one rate: on/off sources, and their Poisson limit."""

import abc
import math
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxq.errors import InputError
from jaxq.model.base import Number, Whole
from jaxq.model.laws.base import Distribution, Law, TailKind
from jaxq.model.laws.discrete import Geometric
from jaxq.model.sources.base import Rate, Traffic
from jaxq.numerics.tracing import Real, is_known, is_traced
from jaxq.units import Dimension, Units

MOST_SOURCES = 1_000_000
Period = Annotated[Distribution, Law(Dimension.TIME)]


class Bursts(Traffic):
    """A class of independent bursts, each of which sends at `rate` while it lasts."""

    # Its place among the classes of a sum.
    _order: ClassVar[int] = 0
    # Whether it only stands in for a phase of another kind of source, so that no theorem covers it.
    _is_stand_in: ClassVar[bool] = False

    if TYPE_CHECKING:

        @property
        def rate(self) -> Real: ...
    else:
        rate: eqx.AbstractVar[Real]

    @property
    @abc.abstractmethod
    def _duration(self) -> Distribution: ...

    @property
    def _periods(self) -> tuple[Distribution, ...]:
        """That of a burst, and of any pause that its source must make before the next."""
        return (self._duration,)

    @property
    @abc.abstractmethod
    def _mean_active(self) -> Real:
        """The mean number of bursts in progress."""

    @property
    @abc.abstractmethod
    def _most_active(self) -> Real: ...

    @property
    def _room(self) -> Any:
        """The most bursts at once that compiled code must allow for. Unlike their number, it is never traced."""
        return self._most_active

    @property
    @abc.abstractmethod
    def _lift(self) -> Real:
        """By how much one very long burst raises the mean rate."""

    @property
    def mean_rate(self) -> Real:
        return self.rate * self._mean_active

    @property
    def hurst(self) -> Real:
        return _hurst(self._duration)

    @property
    def _burst_time(self) -> Real:
        return self._duration.mean

    @property
    def _burst_work(self) -> Real:
        return self.rate * self._duration.mean

    @property
    def _bursts(self) -> tuple["Bursts", ...]:
        return (self,)

    def _check_mean(self, name: str, remedy: str) -> None:
        if not is_traced(mean := getattr(self, name).mean) and mean == 0:
            raise InputError(f"{type(self).__name__}.{name}", "its mean is 0", remedy)


class OnOff(Bursts):
    """`count` independent sources. Each sends at `rate` for an `on` period, then nothing for an `off` period.

    A source is on with probability E on / (E on + E off).

    Args:
        on: The law of the periods in which a source sends.
        off: That of the periods between them.
        rate: The work per unit time of one source that is on.
        count: From 1 to 1,000,000.

    Raises:
        InputError: If a parameter is out of range, or a period has a mean of 0.

    Example:
        >>> import jaxq as jq
        >>> sources = jq.OnOff(jq.Pareto(alpha=1.3, minimum=1), jq.Exponential(mean=83.3), rate=2, count=10)
        >>> print(f"{sources.mean_rate:.3f} {sources.peak_rate} {sources.hurst:.2f}")
        0.989 20.0 0.85
    """

    on: Period
    off: Period
    rate: Rate
    count: Annotated[int, Whole(1, MOST_SOURCES)] = eqx.field(default=1, static=True)

    _load: ClassVar[str] = "count"

    def __check_init__(self) -> None:
        for name in ("on", "off"):
            self._check_mean(name, "Give a mean above 0, or use Constant for an unbroken stream")

    @property
    def on_probability(self) -> Real:
        """The share of time for which one source is on."""
        return self.on.mean / (self.on.mean + self.off.mean)

    @property
    def peak_rate(self) -> Real:
        return self.count * self.rate

    @property
    def hurst(self) -> Real:
        return jnp.maximum(_hurst(self.on), _hurst(self.off))

    @property
    def _duration(self) -> Distribution:
        return self.on

    @property
    def _periods(self) -> tuple[Distribution, ...]:
        return self.on, self.off

    @property
    def _mean_active(self) -> Real:
        return self.count * self.on_probability

    @property
    def _most_active(self) -> Real:
        return self.count

    @property
    def _lift(self) -> Real:
        return self.rate * self.off.mean / (self.on.mean + self.off.mean)

    def _is_memoryless(self, *, in_slots: bool) -> bool:
        is_geometric = in_slots and isinstance(self.on, Geometric) and isinstance(self.off, Geometric)
        return is_geometric or (self.on._is_memoryless() and self.off._is_memoryless())

    @property
    def _is_phase_type(self) -> bool:
        return bool(self.on._erlangs() and self.off._erlangs())

    def _token_bucket(self, *, in_slots: bool) -> tuple[float, float]:
        on, off, peak = float(self.on.support()[1]), float(self.off.support()[0]), float(self.peak_rate)
        on, off = (np.ceil(on), np.floor(off)) if in_slots else (on, off)
        return (peak * on * off / (on + off), peak * on / (on + off)) if on < math.inf else (0.0, peak)

    def _is_regenerative(self, *, in_slots: bool) -> bool:
        """A lone source is off at each new low."""
        return self.count == 1 and self.off._is_memoryless(in_slots=in_slots)

    def _poisson_limit(self) -> Traffic:
        return Flows(self._mean_active / self.on.mean, self.on, self.rate)

    def _for_users(self) -> Traffic:
        return OnOff(self.on, self.off, self.rate, int(self.count))


class Population(OnOff):
    """On/off sources whose `count` is a parameter like the rest, so that any count within `room` compiles nothing."""

    _stored_as: ClassVar[str] = "Population"

    count: Any = 1.0
    room: int = eqx.field(default=1, static=True)

    @property
    def _room(self) -> int:
        return self.room


class Flows(Bursts):
    """Flows that begin as a Poisson process of `arrival_rate`, and each send at `rate` for a `duration` (M/G/∞).

    An activity period is a stretch of time during which at least one flow is in progress.

    Args:
        arrival_rate: Flows that begin per unit time.
        duration: The law of their lengths.
        rate: The work per unit time of one flow.

    Raises:
        InputError: If a parameter is out of range, or the mean duration is 0.

    Example:
        >>> import jaxq as jq
        >>> flows = jq.Flows(arrival_rate=2, duration=jq.Pareto(alpha=1.5, minimum=1), rate=1)
        >>> print(flows.mean_rate, flows.hurst, f"{flows.autocovariance(100):.2f}")
        6.0 0.75 0.40
    """

    arrival_rate: Annotated[Real, Number(Dimension.FREQUENCY, above=0)]
    duration: Period
    rate: Rate

    _load: ClassVar[str] = "arrival_rate"
    _order: ClassVar[int] = 2

    def __check_init__(self) -> None:
        self._check_mean("duration", "Give a law with a mean above 0")

    @property
    def peak_rate(self) -> Real:
        return math.inf

    def autocovariance(self, lag: Any) -> Array:
        return self.rate * self.mean_rate * jnp.exp(self.duration.log_excess_survival(jnp.abs(jnp.asarray(lag))))

    def activity_tail(self, time: Any, *, integrated: bool = False) -> Array:
        """P(an activity period lasts longer than `time`) for a long time, or the integral of that from `time` on.

        It is e^ρ times the same for one flow, with ρ flows in progress on average (Jelenković, 2000, Theorem 10.4.11).
        """
        self._check_tail(TailKind.SUBEXPONENTIAL, "a heavy tail")
        if integrated:
            return self.duration.mean * jnp.exp(self._mean_active + self.duration.log_excess_survival(time))
        return jnp.exp(self._mean_active + self.duration.log_survival(time))

    def activity_increment_tail(self, level: Any, capacity: Real) -> Array:
        """P(an activity period brings more than `level` above `capacity`), for a high level (Theorem 10.4.14)."""
        self._check_tail(TailKind.POWER, "a power tail")
        capacity = Number(above=0)("capacity", capacity)
        if is_known((excess := self.rate + self.mean_rate - capacity) <= 0):
            raise InputError(
                "capacity",
                "one long flow and the mean of the rest do not exceed it, so the theorem does not hold",
                f"Give a capacity below {Units(self._units).show(self.rate + self.mean_rate, Dimension.RATE)}",
            )
        return self.activity_tail(jnp.asarray(level) / excess)

    @property
    def _duration(self) -> Distribution:
        return self.duration

    @property
    def _mean_active(self) -> Real:
        return self.arrival_rate * self.duration.mean

    @property
    def _most_active(self) -> float:
        return math.inf

    @property
    def _lift(self) -> Real:
        return self.rate

    def _is_memoryless(self, *, in_slots: bool) -> bool:
        return self.duration._is_memoryless(in_slots=in_slots)

    @property
    def _is_phase_type(self) -> bool:
        return bool(self.duration._erlangs())

    def _check_tail(self, needed: TailKind, words: str) -> None:
        if self.duration.tail_kind() < needed:
            raise InputError("Flows.duration", f"the theorem needs {words}", "Measure the periods on a sample_path")


def _hurst(law: Distribution) -> Real:
    alpha = law.tail_exponent()
    return jnp.maximum((3 - alpha) / 2, 0.5) if is_traced(alpha) else max((3 - alpha) / 2, 0.5)
