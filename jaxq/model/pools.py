"""A pool of servers, and what can be asked of it."""

import dataclasses
import math
from typing import Annotated, Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxq.errors import InputError
from jaxq.model.base import Maybe, Number, NumberOr, OneOrMore, Whole
from jaxq.model.laws.base import Distribution, Law
from jaxq.model.laws.composite import scaled
from jaxq.model.laws.continuous import Exponential
from jaxq.model.measures import Loss, Measure, Tail
from jaxq.model.queues import LindleyQueue, Queue
from jaxq.model.sources.trace import Trace
from jaxq.numerics.tracing import Real, is_known, is_traced
from jaxq.units import Dimension

MOST_SERVERS, MOST_PLACES, MOST_SPEEDS = 10_000, 30_000, 1024
Times = Annotated[Any, OneOrMore(Number(Dimension.TIME, at_least=0))]


@dataclasses.dataclass(frozen=True)
class Count(Whole):
    """A formula may trace it as a real number. If it may be `infinite`, that stays a float."""

    infinite: bool = False

    def __call__(self, field: str, value: Any) -> Any:
        if is_traced(value) or (self.infinite and isinstance(value, float) and value == math.inf):
            return value
        return super().__call__(field, value.item() if getattr(value, "shape", None) == () else value)

    def admits(self, value: Any) -> Any:
        return value > 0


class ReplayedPool:
    """The kind of a pool that is fed by a trace."""


class ServerPool(Queue):
    """Jobs wait in one line, first come first served, for any of several servers.

    A job's wait is the least work that any server has before it (Kiefer and Wolfowitz, 1955).

    Args:
        arrivals: The rate of a Poisson process, the law of the gaps between arrivals, or a `Trace`.
        service: The law of a job's work. None for a trace, whose sizes are the work.
        servers: From 1 to 10,000.
        waiting_room: The most jobs that can wait, not counting those in service. A job that finds it full is rejected.
        patience: The law of how long a job waits before it leaves. By default it never does.
        speed: The work that each job in service gets in a unit of time. Or a list, whose k-th entry holds while k jobs
            are in service, as under continuous batching.

    Raises:
        InputError: If a number is out of range, or the speeds are fewer than the servers.

    Example:
        >>> import jaxq as jq
        >>> centre = jq.ServerPool(arrivals=10, service=jq.Exponential(mean=1), servers=14)
        >>> print(f"{centre.utilisation:.2f} {jq.exact(centre, jq.Wait(0)).value:.3f}")
        0.71 0.174
    """

    arrivals: Annotated[Any, NumberOr(Number(Dimension.FREQUENCY, above=0), (Distribution, Trace))]
    service: Annotated[Any, Maybe(Law(Dimension.WORK))]
    servers: Annotated[Any, Count(1, MOST_SERVERS)]
    waiting_room: Annotated[Any, Count(0, MOST_PLACES, infinite=True)] = eqx.field(default=math.inf, static=True)
    patience: Annotated[Any, Maybe(Law(Dimension.TIME))] = None
    speed: Annotated[Any, OneOrMore(Number(Dimension.RATE, above=0))] = 1.0

    _is_pool: ClassVar[bool] = True
    _has_timed_work: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self._log is None and self.service is None:
            raise InputError("ServerPool.service", "it is missing", "Give the law of a job's work")
        if self._log is not None and self.service is not None:
            raise InputError("ServerPool.service", "the trace already gives each job's work", "Give None")
        if self._log is not None and (self._log.durations is not None or self.patience is not None):
            cause = "a replay needs single arrivals, and nothing that is random"
            raise InputError("ServerPool.arrivals", cause, "Give a Trace with no durations, and leave out the patience")
        for name in ("arrivals", "service"):
            if isinstance(law := getattr(self, name), Distribution) and is_known(law.mean == 0):
                raise InputError(f"ServerPool.{name}", "its mean is 0", "Give a law with a mean above 0")
        if self._has_speeds and (len(self.speed) > MOST_SPEEDS or is_known(self.servers > len(self.speed))):
            cause = f"there are {len(self.speed):,} speeds for {self.servers} servers"
            raise InputError("ServerPool.speed", cause, f"Give one for each number in service, up to {MOST_SPEEDS:,}")

    @property
    def capacity(self) -> Real:
        """The work that all the servers together do in a unit of time."""
        return self.servers * self._full_speed

    @property
    def buffer(self) -> Real:
        """The `waiting_room` counts jobs. Their work has no limit."""
        return math.inf

    @property
    def mean_rate(self) -> Real:
        return self._log.mean_rate if self._log is not None else self._arrival_rate * self.service.mean

    @property
    def _log(self) -> Trace | None:
        return self.arrivals if isinstance(self.arrivals, Trace) else None

    @property
    def _kind(self) -> type:
        return type(self) if self._log is None else ReplayedPool

    @property
    def _gaps(self) -> Distribution:
        return self.arrivals if isinstance(self.arrivals, Distribution) else Exponential(mean=1 / self.arrivals)

    @property
    def _arrival_rate(self) -> Real:
        if self._log is not None:
            return len(self._log.times) / self._log.duration
        return 1 / self.arrivals.mean if isinstance(self.arrivals, Distribution) else self.arrivals

    @property
    def _has_speeds(self) -> bool:
        return np.ndim(self.speed) > 0

    @property
    def _speeds(self) -> np.ndarray:
        """With 1, 2, … and all in service."""
        return np.asarray(self.speed[: self.servers]) if self._has_speeds else np.full(self.servers, self.speed)

    @property
    def _full_speed(self) -> Real:
        if not self._has_speeds:
            return self.speed
        if is_traced((self.servers, self.speed)):
            return jnp.interp(self.servers, jnp.arange(1.0, len(self.speed) + 1), self.speed)
        return float(self.speed[self.servers - 1])

    @property
    def _most_servers(self) -> int:
        return len(self.speed) if self._has_speeds else MOST_SERVERS

    @property
    def _service_time(self) -> Real:
        """The mean, while all are busy."""
        return self._typical_work / self._full_speed

    @property
    def _typical_work(self) -> Real:
        return self.mean_rate / self._arrival_rate

    @property
    def _is_limited(self) -> bool:
        return self.waiting_room < math.inf or self.patience is not None

    @property
    def _is_stationary(self) -> bool:
        return self._log is None

    @property
    def _top(self) -> Real:
        return 0.0

    @property
    def _peak_rate(self) -> Real:
        return math.inf

    @property
    def _sizes(self) -> dict[str, Real]:
        return {"servers": self.servers, "speed": self._full_speed, "capacity": self.capacity}

    def _check_measure(self, measure: Any) -> None:
        if isinstance(measure, Loss) and not self._is_limited:
            cause = "with no limit on the waiting room or on patience, no job is lost"
            raise InputError("waiting_room", cause, "Give the pool one of them, or ask for Wait or Response")
        if not isinstance(measure, Loss | JobTime):
            cause = f"{type(measure).__name__} is about a backlog of work, and a pool counts jobs"
            raise InputError("measure", cause, "Ask for Wait, Response or Loss")

    def _evident(self, measure: Measure) -> np.ndarray:
        levels = np.atleast_1d(np.asarray(measure._level(self), float))
        longest = 0.0 if self._stays_empty() or not self.waiting_room else math.inf
        longest = min(longest, self.patience.support()[1]) if self.patience else longest
        if self._log is not None or (measure._is_loss and not self._stays_empty()):
            longest = math.inf
        elif measure._counts_service:
            longest += self.service.support()[1] / self._speeds.min()
        return np.where(levels >= longest, 0.0, np.nan)

    def _stays_empty(self) -> Any:
        if self._log is not None or is_traced(self):
            return False
        return self.service.support()[1] / self._speeds.min() <= self.servers * self._gaps.support()[0]

    def _resized(self, capacity: Real, buffer: Real) -> "ServerPool":
        return dataclasses.replace(self, speed=self.speed * (capacity / self.capacity))

    def _with_size(self, kind: str, value: Real) -> "ServerPool":
        """For "servers", "speed" or "arrival_rate"."""
        if kind == "servers":
            return dataclasses.replace(self, servers=value if is_traced(value) else math.ceil(value - 1e-9))
        if kind == "speed":
            return dataclasses.replace(
                self, speed=self.speed * (value / self._full_speed) if self._has_speeds else value
            )
        if (log := self._log) is not None:
            return dataclasses.replace(self, arrivals=Trace(log.times * (self._arrival_rate / value), log.sizes))
        is_law = isinstance(self.arrivals, Distribution)
        return dataclasses.replace(
            self, arrivals=scaled(self.arrivals, self._arrival_rate / value) if is_law else value
        )

    def _least_stable(self) -> int | None:
        """The fewest servers that keep up."""
        speeds = np.broadcast_to(self.speed, self._most_servers)
        keeps_up = speeds * np.arange(1, len(speeds) + 1) > self.mean_rate * (1 + 1e-12)
        return int(np.argmax(keeps_up)) + 1 if keeps_up.any() else None


class JobTime(Measure):
    """The share of served jobs that take longer than a time."""

    time: Times

    _is_strict: ClassVar[bool] = True
    _is_for_pools: ClassVar[bool] = True
    _level_field: ClassVar[str] = "time"
    _level_dimension: ClassVar[Dimension] = Dimension.TIME

    def _level(self, queue: Queue) -> Any:
        return self.time

    def _described(self) -> str:
        return f"{type(self).__name__}({self._level_texts()[0]})"


class Wait(JobTime):
    """The share of a pool's served jobs that wait for longer than `time` before their service begins.

    Args:
        time: A time, or an array of them.

    Raises:
        InputError: If a time is negative.

    Example:
        >>> import jaxq as jq
        >>> centre = jq.ServerPool(arrivals=10, service=jq.Exponential(mean=1), servers=14)
        >>> print(f"{jq.exact(centre, jq.Wait(5)).value:.2g}")
        3.6e-10
    """

    _label: ClassVar[str] = "wait"


class Response(JobTime):
    """The share of a pool's served jobs whose wait and service together take longer than `time`.

    Args:
        time: A time, or an array of them.

    Raises:
        InputError: If a time is negative.

    Example:
        >>> import jaxq as jq
        >>> server = jq.ServerPool(arrivals=0.5, service=jq.Exponential(mean=1), servers=1)
        >>> print(f"{jq.exact(server, jq.Response(2)).value:.3f}")
        0.368
    """

    _counts_service: ClassVar[bool] = True
    _label: ClassVar[str] = "response"


def as_one_server(queue: Any, measure: Any) -> tuple[Any, Any]:
    """The waits at a single server that loses nothing are the backlog of a `LindleyQueue`. Other questions stay."""
    if not (isinstance(measure, Wait) and queue.servers == 1 and queue._is_stationary and not queue._is_limited):
        return queue, measure
    return LindleyQueue(scaled(queue.service, 1 / queue._full_speed), queue._gaps), Tail(measure.time)
