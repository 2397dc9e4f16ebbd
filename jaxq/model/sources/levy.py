"""Traffic with independent increments. It has no rate: its work arrives in jumps, or as noise."""

import math
from typing import Annotated, ClassVar

from jaxq.errors import InputError
from jaxq.model.base import Number
from jaxq.model.laws.base import Distribution, Law
from jaxq.model.sources.base import Traffic
from jaxq.model.sources.triplet import Jumps, PowerJumps, Triplet
from jaxq.numerics.tracing import Real, is_traced
from jaxq.units import Dimension

Drift = Annotated[Real, Number(Dimension.RATE)]


class Levy(Traffic):
    """Each kind states its `_levy` triplet, and every layer works from that."""

    _is_modulated: ClassVar[bool] = False

    @property
    def peak_rate(self) -> Real:
        return math.inf

    @property
    def _least_rate(self) -> Real:
        return -math.inf

    def _check_queue(self, *, is_slotted: bool) -> None:
        if is_slotted:
            raise InputError(
                "traffic",
                f"{type(self).__name__} input has no rate at the start of a slot",
                "Use a FluidQueue, or a DBMAP or a LindleyQueue for independent slots",
            )


class CompoundPoisson(Levy):
    """Jobs or claims that arrive as a Poisson process of `arrival_rate`. Each brings work of `size` at once.

    Args:
        arrival_rate: Arrivals per unit time.
        size: The law of the work that each brings.

    Raises:
        InputError: If the rate is not above 0, or the mean size is 0.

    Example:
        >>> import jaxq as jq
        >>> jq.CompoundPoisson(arrival_rate=0.5, size=jq.Exponential(mean=3)).mean_rate
        1.5
    """

    arrival_rate: Annotated[Real, Number(Dimension.FREQUENCY, above=0)]
    size: Annotated[Distribution, Law(Dimension.WORK)]

    _load: ClassVar[str] = "arrival_rate"

    def __check_init__(self) -> None:
        if not is_traced(mean := self.size.mean) and mean == 0:
            raise InputError("CompoundPoisson.size", "its mean is 0", "Give a law with a mean above 0")

    @property
    def mean_rate(self) -> Real:
        return self.arrival_rate * self.size.mean

    @property
    def _least_rate(self) -> Real:
        return 0.0

    @property
    def _levy(self) -> Triplet:
        return Triplet(jumps=(Jumps(self.arrival_rate, self.size),))


class Brownian(Levy):
    """The work in a time t is normal, with mean `drift` · t and standard deviation `sigma` · √t.

    Args:
        drift: The mean rate.
        sigma: Above 0.

    Raises:
        InputError: If a parameter is out of range.

    Example:
        >>> import jaxq as jq
        >>> link = jq.FluidQueue(jq.Brownian(drift=0, sigma=1), capacity=1)
        >>> print(f"{jq.exact(link, jq.Tail(5)).value:.3g}")
        4.54e-05
    """

    drift: Drift = 0.0
    sigma: Annotated[Real, Number(above=0, otherwise="leaves no noise, which is what Constant is for")] = 1.0

    @property
    def mean_rate(self) -> Real:
        return self.drift

    @property
    def _levy(self) -> Triplet:
        return Triplet(self.drift, variances=(self.sigma**2,))


class Stable(Levy):
    """The work in a time t is S_alpha(`scale` · t^(1/alpha), `beta`, `drift` · t), as in Samorodnitsky and Taqqu.

    It jumps only up if `beta` is 1, and only down if it is −1. An `alpha` of 2 would be `Brownian`.

    Args:
        alpha: The exponent of its jumps, between 1 and 2.
        beta: Their skewness, from −1 to 1.
        scale: Above 0.
        drift: The mean rate.

    Raises:
        InputError: If a parameter is out of range.

    Example:
        >>> import jaxq as jq
        >>> print(jq.decay_exponent(jq.FluidQueue(jq.Stable(alpha=1.5, beta=1), capacity=2)))
        0.5
    """

    alpha: Annotated[Real, Number(above=1, below=2, otherwise="gives an infinite mean or Brownian input")]
    beta: Annotated[Real, Number(at_least=-1, at_most=1)]
    scale: Annotated[Real, Number(above=0)] = 1.0
    drift: Drift = 0.0

    @property
    def mean_rate(self) -> Real:
        return self.drift

    @property
    def _levy(self) -> Triplet:
        return Triplet(self.drift, power_jumps=(PowerJumps(self.alpha, self.beta, self.scale),))
