"""What all traffic has in common. It adds with `+`."""

import abc
import functools
import math
import reprlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxq.errors import InputError
from jaxq.model.base import Model, Number, Several
from jaxq.model.sources.triplet import Triplet
from jaxq.numerics.tracing import Real
from jaxq.units import Dimension

if TYPE_CHECKING:
    from jaxq.model.sources.bursts import Bursts
    from jaxq.model.sources.markov import Markov

Rate = Annotated[Real, Number(Dimension.RATE, above=0)]


class Traffic(Model):
    """A stream of work.

    Formulas and solvers do not ask for its kind. It states what it adds to each of the processes that they are written
    for: `_bursts`, `_chains` and `_levy`.
    """

    # Whether it has a rate that varies at random, and whether it goes on for ever in a steady state.
    _is_modulated: ClassVar[bool] = True
    _is_stationary: ClassVar[bool] = True
    # False if it stands for capacity that is missing.
    _is_offered: ClassVar[bool] = True
    # The field that says how much of it there is, if a design can vary that.
    _load: ClassVar[str] = ""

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

    @property
    def _least_burst_work(self) -> Real:
        """The same on its quickest time scale, if it has several."""
        return self._burst_work

    @property
    def _bursts(self) -> tuple["Bursts", ...]:
        """The classes of periods in which it sends above its mean."""
        return ()

    @property
    def _chains(self) -> tuple["Markov", ...]:
        return ()

    @property
    def _levy(self) -> Triplet:
        """Its part with independent increments."""
        return Triplet()

    @property
    def _modulated(self) -> tuple["Traffic", ...]:
        return tuple(part for part in self.parts if part._is_modulated)

    @property
    def _random_parts(self) -> tuple["Traffic", ...]:
        return tuple(part for part in self.parts if part._is_modulated or part._levy)

    @property
    def _steady_rate(self) -> Real:
        """That of the parts that are not random."""
        return sum((part._levy.drift for part in self.parts if not (part._is_modulated or part._levy)), 0.0)

    @property
    def _source_count(self) -> Real:
        return sum(getattr(part, "count", 0) for part in self.parts)

    @property
    def _total_work(self) -> float:
        return math.inf

    def _is_memoryless(self, *, in_slots: bool) -> bool:
        """Whether a Markov chain drives it, in continuous time or in slots."""
        return False

    @property
    def _is_phase_type(self) -> bool:
        """Whether all its periods are mixtures of Erlang laws."""
        return False

    def _token_bucket(self, *, in_slots: bool) -> tuple[float, float]:
        """A burst σ and a rate ρ such that no time t ever brings more work than σ + ρt."""
        return 0.0, float(self.peak_rate)

    def _is_regenerative(self, *, in_slots: bool) -> bool:
        """Whether it starts afresh each time that its work, less a capacity, sinks to a new low."""
        return not self._is_modulated

    def _poisson_limit(self) -> "Traffic":
        """With any on/off sources as flows of the same mean rate."""
        return self

    def _for_users(self) -> "Traffic":
        """As an instance of a public class."""
        return self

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
    """A stream that never varies.

    Args:
        rate: Work per unit time, above 0.

    Raises:
        InputError: If a parameter is out of range.

    Example:
        >>> import jaxq as jq
        >>> (jq.Constant(2) + jq.Constant(3)).mean_rate
        5.0
    """

    rate: Rate

    _is_modulated: ClassVar[bool] = False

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

    @property
    def _levy(self) -> Triplet:
        return Triplet(self.rate)

    def _is_memoryless(self, *, in_slots: bool) -> bool:
        return True


class Superposition(Traffic):
    """The sum of independent streams, as `+` builds it."""

    _stored_as: ClassVar[str] = "Superposition"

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

    @property
    def _bursts(self) -> tuple["Bursts", ...]:
        return tuple(sorted((own for stream in self.streams for own in stream._bursts), key=lambda own: own._order))

    @property
    def _chains(self) -> tuple["Markov", ...]:
        return tuple(own for stream in self.streams for own in stream._chains)

    @property
    def _levy(self) -> Triplet:
        return sum((stream._levy for stream in self.streams), Triplet())

    def _is_regenerative(self, *, in_slots: bool) -> bool:
        """Beside other random traffic, a source can be in any state at a new low."""
        first, *others = self._random_parts or [Constant(1.0)]
        return not self._modulated or (not others and first._is_regenerative(in_slots=in_slots))
